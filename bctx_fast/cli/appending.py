"""The daily job: updating a saved fit from a new file, counting no value twice.

A fit made by the command line remembers its source: the reading flags, the layout that was detected, and, if the
series has no dates, the length and digest of each file read. A dated series skips old rows by their dates.
"""

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bctx_fast.cli.inputs import InputOptions, Loaded, Source, WorkOptions, context_for
from bctx_fast.cli.pooling import check_aligned, panel_of, report_series
from bctx_fast.data.series import gather
from bctx_fast.features.doubts import Doubt
from bctx_fast.features.history import History
from bctx_fast.features.transform import Transform
from bctx_fast.panel.items import Series
from bctx_fast.panel.many import ManyFits
from bctx_fast.pooled.fit import PooledFit
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.panel import Panel
from bctx_fast.pooled.series import calendar_history
from bctx_fast.results.fit import Fit
from bctx_fast.results.requests import check_companions
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.times import is_dated

if TYPE_CHECKING:
    import pandas as pd

    from bctx_fast.joint.fit import JointFit
    from bctx_fast.models.base import Model
    from bctx_fast.pooled.model import Pooled

# The first file is remembered, and this many of the latest.
_REMEMBERED_FILES = 1000
# A file with fewer values may repeat an old one by chance, so it is compared only with the latest.
_FEWEST_DISTINCTIVE = 3
_INTEGER_DATE_FORMATS = {"yyyy": "%Y", "yyyymm": "%Y%m", "yyyymmdd": "%Y%m%d"}


class Changes(NamedTuple):
    """How many of a fit's values a file corrected, and how many it added."""

    corrected: int
    added: int


def remember(fit: Fit[Any], raw: "pd.Series", source: Source) -> None:
    """Note on the fit how its series was read."""
    fit._source = _source_after(source, raw)
    fit._history.takes_raw = False


def remember_panel(fit: "PooledFit | JointFit", loaded: Loaded) -> None:
    """Note on a fit of a panel how its series were read. The first file's flags and layout stay."""
    source = fit._source or _source_of_all(loaded)
    first = next(iter(loaded.raw.values()))
    fit._source = _source_after(source, first if is_dated(first.index) else _side_by_side(loaded.raw))


def _source_of_all(loaded: Loaded) -> Source:
    """That of the series read last, by which all the others have settled what they can of the layout."""
    return list(loaded.sources.values())[-1]


def _source_after(source: Source, raw: "pd.Series | pd.DataFrame") -> Source:
    """The source, with these values among its files if they have no dates."""
    files = []
    if not is_dated(raw.index):
        all_files: list[list[Any]] = [*source.get("files", []), [len(raw), _digest(raw)]]
        first, *later = all_files
        files = [first, *later[-_REMEMBERED_FILES:]]
    return source | {"files": files}


def append_file(
    saved: Fit[Any] | ManyFits | PooledFit,
    path: str | None,
    reading: InputOptions,
    work: WorkOptions,
    strict: bool,
    revise: bool,
) -> tuple[Loaded, set[str]]:
    """Update saved fits from a file, if one is given. Returns what was read, and the series that it changed.

    With `strict`, a doubtful value in any series is an error. With `revise`, the file may correct held values.
    """
    many = not isinstance(saved, Fit)
    first = next(iter(saved.values()), None) if isinstance(saved, ManyFits) else saved
    if path is None or first is None:
        return Loaded(many), set()
    source = first._source or {"flags": {}, "usual": {}}
    transform_is_settled = first._source or first.transform or isinstance(first, PooledFit)
    if transform_is_settled and reading.transform not in (None, first.transform):
        raise InputError(f"The saved fit uses the transform {first.transform}. Leave --transform out.")

    name = saved._history.columns.name if isinstance(saved, Fit) else None
    loaded = _options_as_before(source, reading, many, name).read(path, source["usual"], allow_absent=many)
    if loaded.many and not many:
        raise InputError("The saved file holds one fit. Choose its series with a single --column.")
    loaded.many = many

    with collect_warnings() as notes:
        if isinstance(saved, PooledFit):
            changes = _append_pooled(saved, loaded, work, revise)
        else:
            changes = _append_each(saved, loaded, source, reading.transform, revise)
    doubts = [note for note in notes if isinstance(note, Doubt)]
    if strict and doubts:
        raise InputError(
            f"Nothing was saved, because of --strict. {' '.join(doubts)} If the data is right, leave --strict out."
        )
    for note in notes:
        warn(note)
    _report(list(changes.values()), revise)
    return loaded, {name for name, change in changes.items() if change.corrected or change.added}


def append_to_book(
    fit: "JointFit", path: str, reading: InputOptions, work: WorkOptions, strict: bool, revise: bool
) -> tuple[Loaded, set[str]]:
    """As `append_file`, for a joint fit. With `strict`, a value that is unreadable or revised is an error too."""
    source = fit._source or {"flags": {}, "usual": {}}
    loaded = _options_as_before(source, reading, True, None).read(path, source["usual"], allow_absent=True)
    loaded.many = True
    if strict and loaded.errors:
        name, reason = next(iter(loaded.errors.items()))
        raise InputError(
            f"Nothing was saved, as {name!r} cannot be read. {reason} To go on without it, use --no-strict."
        )

    def update(rows: dict[Any, Series], workers: dict[str, Any]) -> None:
        fit.update({name: own.y for name, own in rows.items()}, revise=revise, strict=strict, **workers)

    changes = _append_panel(fit, loaded, None, update, work, revise)
    _report(list(changes.values()), revise)
    return loaded, {name for name, change in changes.items() if change.corrected or change.added}


def _append_each(
    saved: Fit[Any] | ManyFits, loaded: Loaded, source: Source, transform: str | None, revise: bool
) -> dict[str, Changes]:
    """Update each series' own fit."""

    def append_one(name: str) -> Changes:
        fit = saved.fits.get(name) if isinstance(saved, ManyFits) else saved
        if fit is None:
            raise InputError("The saved file has no fit of this name. Fit it first.")
        return _append(fit, _rows_of(name, loaded, fit.model), fit._source or source, transform, revise)

    return loaded.each(append_one)


def _rows_of(name: str, loaded: Loaded, model: "Model | Pooled | None") -> Series:
    """Without a `model`, there is no context."""
    context = None if model is None else context_for(model, loaded.contexts.get(name))
    return Series(loaded.raw[name], loaded.exogs.get(name), context)


def _append_pooled(fit: PooledFit, loaded: Loaded, work: WorkOptions, revise: bool) -> dict[Any, Changes]:
    def update(rows: dict[Any, Series], workers: dict[str, Any]) -> None:
        values = {name: own.y for name, own in rows.items()}
        exogs = {name: own.exog for name, own in rows.items()} if loaded.exogs else None
        contexts = {name: own.context for name, own in rows.items()} if loaded.contexts else None
        fit.update(values, exogs, contexts, revise=revise, **workers)

    return _append_panel(fit, loaded, fit.model, update, work, revise)


def _append_panel(
    fit: "PooledFit | JointFit",
    loaded: Loaded,
    model: "Pooled | None",
    update: Callable[[dict[Any, Series], dict[str, Any]], None],
    work: WorkOptions,
    revise: bool,
) -> dict[Any, Changes]:
    """Update a fit with all the series at once. A name that it has never seen starts a new series.

    `update` gives the fit each series' unread rows, with these workers. `model` is the one that takes their context.
    """
    before = panel_of(fit).history
    # A fit that Python made may have names that are not text.
    names = {str(name): name for name in before.kept.names}
    loaded.check_any()
    _check_dates_agree(before, next(iter(loaded.raw.values())))
    _check_columns(calendar_history(before), loaded.exogs or None, loaded.contexts or None)
    repeated = _repeated_panel_rows(fit, loaded, revise)

    unread = {}
    for text in loaded.raw:
        rows = _rows_of(text, loaded, model)
        # An undated revision keeps its row numbers, which say what it corrects.
        if is_dated(rows.y.index) or not revise:
            rows = _unread_rows(before, rows, repeated)
        unread[names.get(text, text)] = rows
    with work.workers() as workers, collect_warnings():
        update(unread, workers)
    report_series(fit, loaded)

    changes = _panel_changes(before.kept, panel_of(fit).history.kept)
    if any(change.corrected or change.added for change in changes.values()):
        remember_panel(fit, loaded)
    return changes


def _repeated_panel_rows(fit: "PooledFit | JointFit", loaded: Loaded, revise: bool) -> int:
    """How many of an undated file's first rows the fit has read. Refuses a file whose rows cannot be placed."""
    if is_dated(next(iter(loaded.raw.values())).index):
        return 0
    check_aligned(loaded)
    history = panel_of(fit).history
    table = _side_by_side(loaded.raw)
    if unknown := sorted(set(table) - set(map(str, fit._order))):
        raise InputError(f"Without dates, the new series {unknown[0]!r} cannot be aligned. Fit the whole panel again.")
    if not revise:
        return _count_repeated(table, (fit._source or {}).get("files", []))
    if len(table) < history.n_dates:
        raise InputError(f"Without dates, --revise needs the whole panel, of {history.n_dates:,} rows or more.")
    return 0


def _side_by_side(raw: "dict[str, pd.Series]") -> "pd.DataFrame":
    """Undated series as one table, whatever the order of the file's columns."""
    import pandas as pd

    return pd.DataFrame({name: raw[name] for name in sorted(raw)})


def _panel_changes(before: Panel, after: Panel) -> dict[Any, Changes]:
    """What an update did to each series. It puts new dates and new series after the old ones."""
    rows = before.labels.get_indexer(after.labels)
    old = np.full(after.values.shape, np.nan)
    old[rows >= 0, : len(before.names)] = before.values[rows[rows >= 0]]
    was_held = ~np.isnan(old)
    corrected = (was_held & (after.values != old)).sum(axis=0)
    added = (~was_held & ~np.isnan(after.values)).sum(axis=0)
    return {name: Changes(int(corrected[j]), int(added[j])) for j, name in enumerate(after.names)}


def _report(changes: list[Changes], revise: bool) -> None:
    added = sum(change.added for change in changes)
    warn("Added 1 new value." if added == 1 else f"Added {added:,} new values.")
    if revise:
        corrected = sum(change.corrected for change in changes)
        warn("Corrected 1 value." if corrected == 1 else f"Corrected {corrected:,} values.")


def _options_as_before(source: Source, reading: InputOptions, many: bool, name: Any) -> InputOptions:
    """Read a new file as the first was read, unless flags say otherwise. `name` is that of the fitted series."""
    given = {flag: value for flag, value in asdict(reading).items() if value}
    flags = source["flags"] | given
    if not flags.get("column"):
        if many:
            flags["all_columns"] = True
        elif isinstance(name, str) and not flags.get("series"):
            flags["column"] = [name]
    return InputOptions(**flags)


def _append(fit: Fit[Any], rows: Series, source: Source, transform: str | None, revise: bool) -> Changes:
    """Update the fit with what is new in `rows` and, with `revise`, with what they correct."""
    raw = rows.y
    history = fit._history
    _check_dates_agree(history, raw)
    _check_columns(history, rows.exog, rows.context)
    # An undated revision is the whole series, so none of it is skipped.
    repeated = _count_repeated(raw, [] if revise else source.get("files", []))
    new = _unread_rows(history, rows, repeated)

    # A fit that Python made with a transform goes on taking raw values there.
    takes_raw = history.takes_raw and fit._source is None
    if history.transform is None and transform is not None:
        # Python made this fit from values that were already transformed.
        history.transform = Transform(transform)
        takes_raw = False
    given = gather(new.y, new.exog, new.context, history.shape)._replace(name=raw.name)
    if revise:
        changes = Changes(*fit._revise(given, raw=True))
    else:
        rows_before = fit._tracker.rows
        fit._take(history.admit(given, raw=True))
        changes = Changes(0, fit._tracker.rows - rows_before)
    if changes.corrected or changes.added:
        remember(fit, raw, source)
    fit._history.takes_raw = takes_raw
    return changes


def future_exog(saved: Fit[Any] | ManyFits | PooledFit, path: str | None, reading: InputOptions) -> Any:
    """The exog of the steps ahead, from a file laid out as the fit's own was. None for a fit without exog."""
    first = next(iter(saved.values()), None) if isinstance(saved, ManyFits) else saved
    if first is None:
        return None
    history = calendar_history(first._panel.history) if isinstance(first, PooledFit) else first._history
    names = list(history.columns.exog)
    if path is None:
        if names:
            raise InputError(f"This fit has exog ({', '.join(names)}). Give a file of its next rows with --future.")
        return None
    if not names:
        raise InputError("--future gives the next rows of exog, and this fit has none. Leave it out.")
    source = first._source or {"flags": {}, "usual": {}}
    options = _options_as_before(source, reading, not isinstance(saved, Fit), None)
    exog = options.read_future(path, names, source["usual"])
    if isinstance(exog, dict) and isinstance(saved, Fit):
        return exog.get(history.columns.name)
    if isinstance(exog, dict) and isinstance(saved, PooledFit):
        return {name: exog[str(name)] for name in saved.names if str(name) in exog}
    return exog


def _check_columns(history: History, exog: object, context: object) -> None:
    """Refuse a file that lacks the fit's exog or context, or has one that the fit lacks."""
    if exog is None and history.columns.exog:
        raise InputError("This fit has exog. Name its columns in the new file with --exog-column.")
    check_companions(history, "--append", exog, context, history.columns.has_context)


def _check_dates_agree(history: History | PanelHistory, raw: "pd.Series") -> None:
    fit_has_dates = is_dated(history.frontier.labels)
    if is_dated(raw.index):
        # With a calendar's form, such as yyyymm, a fit's labels are dates too.
        if not fit_has_dates and not history.calendar.form:
            raise InputError("The new file has dates, and the saved fit has none. Give a file like the first.")
    elif fit_has_dates:
        raise InputError("The new file has no dates, and the saved fit has. Give a file like the first.")


def _unread_rows(history: History | PanelHistory, rows: Series, repeated: int) -> Series:
    """The rows to update with. Dated rows all stay, because the fit skips those that it has."""
    if is_dated(rows.y.index):
        labels = _as_labels(rows.y.index, history)
        return Series(*(None if part is None else part.set_axis(labels) for part in rows))
    unread = Series(*(None if part is None else part.iloc[repeated:].reset_index(drop=True) for part in rows))
    return unread._replace(y=unread.y.to_numpy())


def _as_labels(dates: "pd.DatetimeIndex", history: History | PanelHistory) -> "pd.Index":
    """A file's dates, in the form of a fit's labels."""
    labels = history.frontier.labels
    form = history.calendar.form
    if form == "periods":
        return dates.to_period(labels.freq)
    if form in _INTEGER_DATE_FORMATS:
        return dates.strftime(_INTEGER_DATE_FORMATS[form]).astype(int)
    if labels.tz is not None and dates.tz is None:
        return dates.tz_localize(labels.tz, ambiguous="infer", nonexistent="shift_forward")
    return dates


def _digest(raw: "pd.Series | pd.DataFrame") -> str:
    return hashlib.sha256(raw.to_numpy("<f8").tobytes()).hexdigest()[:32]


def _count_repeated(raw: "pd.Series | pd.DataFrame", files: list[list[Any]]) -> int:
    """The length of the longest earlier file that `raw` starts with, with a warning if there is one.

    Without dates, a file is known by its values. With dates, no files are remembered.
    """
    distinctive = [[length, digest] for length, digest in files[:-1] if length >= _FEWEST_DISTINCTIVE]
    matches = [
        length
        for length, digest in distinctive + files[-1:]
        if length <= len(raw) and _digest(raw.iloc[:length]) == digest
    ]
    repeated = max(matches, default=0)
    if repeated:
        warn(f"Skipped the first {repeated:,} values, which repeat a file that this fit has already read.")
    return repeated
