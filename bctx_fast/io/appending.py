"""The daily job: carrying a saved fit on from a new file, counting nothing twice."""

import hashlib
import math
from typing import Any

import pandas as pd

from bctx_fast._data.dates import is_dated, show
from bctx_fast._runtime import warn
from bctx_fast.fit import Fit
from bctx_fast.io.transforms import transformed

_REMEMBERED_FILES = 1000
# A shorter file may repeat an old one by chance, so it is compared only with the latest.
_DISTINCTIVE = 3


def remember(fit: Fit, raw: Any, source: dict[str, Any]) -> None:
    """Note on the fit how it was read, and where its raw series stopped."""
    files = [] if is_dated(raw.index) else [*source.get("files", []), [len(raw), _digest(raw)]]
    files = files[:1] + files[1:][-_REMEMBERED_FILES:]
    fit._source = source | {"last_raw": float(raw.iloc[-1]), "nobs": fit.nobs, "files": files}


def append(fit: Fit, raw: Any, source: dict[str, Any]) -> int:
    """Update the fit with what is new in `raw`, and return how many values that was."""
    if is_dated(raw.index) != fit._history.dated:
        has = ("has dates", "has none") if is_dated(raw.index) else ("has no dates", "has")
        raise ValueError(f"The new file {has[0]}, and the saved fit {has[1]}. Give a file like the first.")
    # An update from Python leaves the remembered raw value behind.
    last_raw = source.get("last_raw") if source.get("nobs") == fit.nobs else None
    before, transform = fit.nobs, source.get("transform")
    if fit._history.dated:
        fit.update(transformed(_joined(fit, raw, last_raw, transform), transform))
    else:
        seen = _seen(raw, source.get("files", []))
        if seen:
            warn(f"Skipped the first {seen:,} values, which repeat a file that this fit has already read.")
        new = raw.iloc[seen:].tolist()
        if new and transform not in (None, "log"):
            new.insert(0, _needed(last_raw))
        fit.update(transformed(pd.Series(new, dtype=float), transform).to_numpy())
    if fit.nobs > before:
        remember(fit, raw, source)
    return fit.nobs - before


def _needed(last_raw: float | None) -> float:
    if last_raw is None:
        raise ValueError(
            "The saved fit does not know its last raw value. Give a dated file that includes its last day."
        )
    return last_raw


def _joined(fit: Fit, raw: Any, last_raw: float | None, transform: str | None) -> Any:
    """The new rows, with the fit's last raw value among them where the transform needs it."""
    labels = fit._history.frontier.labels
    if isinstance(labels, pd.PeriodIndex):
        raw = raw.to_period(labels.freq)
    elif labels.tz is not None and raw.index.tz is None:
        raw = raw.tz_localize(labels.tz)
    raw = raw.set_axis(fit._history._in_own_terms(raw.index))
    last, same_day = labels[-1], raw[raw.index == labels[-1]]
    if (
        len(same_day) == 1
        and last_raw is not None
        and not fit._history.ticks
        and not math.isclose(same_day.iloc[0], last_raw, rel_tol=1e-12)
    ):
        raise ValueError(
            f"The value for {show(last)} was revised: the fit read {last_raw}, and the new file has "
            f"{same_day.iloc[0]}. Fit the revised file again."
        )
    if transform in (None, "log") or (raw.index[0] <= last < raw.index[-1] and len(same_day)) or raw.index[-1] <= last:
        return raw
    return pd.concat([pd.Series([_needed(last_raw)], labels[-1:]), raw[raw.index > last]])


def _digest(raw: Any) -> str:
    return hashlib.sha256(raw.to_numpy("<f8").tobytes()).hexdigest()[:32]


def _seen(raw: Any, files: list[list[Any]]) -> int:
    """Without dates, a file is known by its values: the longest earlier file that this one starts with."""
    comparable = [file for file in files[:-1] if file[0] >= _DISTINCTIVE] + files[-1:]
    return max((n for n, digest in comparable if n <= len(raw) and _digest(raw.iloc[:n]) == digest), default=0)
