"""The daily job: carrying a saved fit on from a new file, counting nothing twice."""

import hashlib
from typing import Any

from bctx_fast.data.series import gather
from bctx_fast.features.transform import Transform
from bctx_fast.results.fit import Fit
from bctx_fast.results.requests import check_companions
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_dated

_REMEMBERED_FILES = 1000
# A shorter file may repeat an old one by chance, so it is compared only with the latest.
_DISTINCTIVE = 3
_INTEGER_FORMS = {"yyyy": "%Y", "yyyymm": "%Y%m", "yyyymmdd": "%Y%m%d"}


def remember(fit: Fit[Any], raw: Any, source: dict[str, Any]) -> None:
    """Note on the fit how its series was read."""
    files = [] if is_dated(raw.index) else [*source.get("files", []), [len(raw), _digest(raw)]]
    fit._source = {
        "flags": source["flags"],
        "usual": source["usual"],
        "files": files[:1] + files[1:][-_REMEMBERED_FILES:],
    }
    fit._history.takes_raw = False


def append(fit: Fit[Any], raw: Any, source: dict[str, Any], transform: str | None, context: Any = None) -> int:
    """Update the fit with what is new in `raw`, and return how many values that was."""
    history, before = fit._history, fit._tracker.rows
    own, takes_raw, was_read = history.frontier.labels, history.takes_raw, fit._source is not None
    if is_dated(raw.index) != is_dated(own) and not (is_dated(raw.index) and history.calendar.form):
        has = ("has dates", "has none") if is_dated(raw.index) else ("has no dates", "has")
        raise InputError(f"The new file {has[0]}, and the saved fit {has[1]}. Give a file like the first.")
    check_companions(history, "--append", None, context, history.columns.has_context)
    if is_dated(raw.index):
        new = raw.set_axis(_like(own, raw.index, history.calendar.form))
    else:
        if seen := _seen(raw, source.get("files", [])):
            warn(f"Skipped the first {seen:,} values, which repeat a file that this fit has already read.")
        new = raw.to_numpy()[seen:]
    if history.transform is None and transform is not None:
        # A fit that Python made from values which were already transformed.
        history.transform, takes_raw = Transform(transform), False
    if context is not None:
        context = context.iloc[len(raw) - len(new) :].reset_index(drop=True)
        context = context.set_axis(new.index) if is_dated(raw.index) else context
    fit._take(history.admit(gather(new, None, context, history.shape), raw=True))
    if fit._tracker.rows > before:
        remember(fit, raw, source)
    history.takes_raw = takes_raw and not was_read
    return fit._tracker.rows - before


def _like(own: Any, dates: Any, form: str | None) -> Any:
    """A file's dates, in the form of a fit's labels."""
    if form == "periods":
        return dates.to_period(own.freq)
    if form in _INTEGER_FORMS:
        return dates.strftime(_INTEGER_FORMS[form]).astype(int)
    return dates.tz_localize(own.tz, ambiguous="infer") if own.tz is not None and dates.tz is None else dates


def _digest(raw: Any) -> str:
    return hashlib.sha256(raw.to_numpy("<f8").tobytes()).hexdigest()[:32]


def _seen(raw: Any, files: list[list[Any]]) -> int:
    """Without dates, a file is known by its values: the longest earlier file that this one starts with."""
    comparable = [file for file in files[:-1] if file[0] >= _DISTINCTIVE] + files[-1:]
    return max((n for n, digest in comparable if n <= len(raw) and _digest(raw.iloc[:n]) == digest), default=0)
