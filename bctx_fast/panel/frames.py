"""Between the user's frames of many series and dicts of series by name."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from bctx_fast.data.labels import as_times, is_panel, series_first
from bctx_fast.data.series import is_pandas, is_single_series
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import is_dated

# A long frame names the series, the time and the value of each row in these columns.
LONG_COLUMNS = ("unique_id", "ds", "y")
_KEY_COLUMNS = LONG_COLUMNS[:2]
# NumPy's kinds of dtype for dates and numbers.
_ORDERED_KINDS = "Miuf"


class Item(NamedTuple):
    """One series with its covariates, as the user gave them."""

    y: Any
    exog: Any
    context: Any


def _has_panel_index(data: Any) -> bool:
    """Whether this is a pandas object with an index of (series, time)."""
    return is_pandas(data, "Series", "DataFrame") and is_panel(data.index)


def is_many(data: Any) -> bool:
    """Whether a job on `data` gives a result for each series, rather than one result."""
    if isinstance(data, Mapping):
        return True
    data = series_first(data)
    if is_pandas(data, "Series"):
        return is_panel(data.index) and len(data.index.unique(0)) > 1
    return hasattr(data, "columns") and not is_single_series(data)


def named_series(data: Any) -> dict[Hashable, Any]:
    """A dict, a wide frame, a long frame or a stacked series, as a dict of series."""
    data = series_first(data)
    if isinstance(data, Mapping):
        series = dict(data)
    elif _has_panel_index(data):
        series = _split_frame(_as_long(data))
    elif hasattr(data, "columns"):
        series = _split_frame(data if is_pandas(data, "DataFrame") else data.to_pandas())
    else:
        raise InputError("Give many series as a dict, a wide DataFrame, or a long one with unique_id, ds and y.")
    if not series:
        raise InputError("There are no series here. Give at least one.")
    return series


def _as_long(data: "pd.Series | pd.DataFrame") -> "pd.DataFrame":
    """A series or a frame with an index of (series, time), as a long frame."""
    if data.ndim == 1:
        values = data
    elif "y" in data.columns:
        values = data["y"]
    elif data.shape[1] == 1:
        values = data.iloc[:, 0]
    else:
        raise InputError(f"This frame has the columns {list(data.columns)}. Choose one, or name the values y.")
    return values.rename("y").rename_axis(_KEY_COLUMNS).reset_index()


def _split_frame(frame: "pd.DataFrame") -> dict[Hashable, "pd.Series"]:
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"Two columns are named {repeated!r}. Rename one.")
    return _split_long(frame) if "unique_id" in frame.columns else _split_wide(frame)


def _split_wide(frame: "pd.DataFrame") -> dict[Hashable, "pd.Series"]:
    """Each column is a series, except a lone column of dates, which labels the rows."""
    date_columns = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if len(date_columns) == 1:
        frame = frame.set_index(date_columns[0])
    return dict(frame.items())


def _split_long(frame: "pd.DataFrame") -> dict[Hashable, "pd.Series"]:
    """The series in order of first appearance, each sorted by time. The rows may come in any order."""
    for name in LONG_COLUMNS:
        if name not in frame.columns:
            raise InputError(f"A long frame needs the columns unique_id, ds and y, and this one has no {name}.")
    is_unnamed = frame["unique_id"].isna()
    if is_unnamed.any():
        raise InputError(f"unique_id is missing in row {is_unnamed.argmax()}. Name that row's series.")
    names = frame["unique_id"].unique().tolist()

    if frame["ds"].dtype.kind not in _ORDERED_KINDS:
        # Series share their times, so each distinct one is parsed once.
        codes, distinct = pd.factorize(frame["ds"], use_na_sentinel=False)
        frame = frame.assign(ds=as_times(pd.Index(distinct))[codes])
    if frame["ds"].dtype.kind in _ORDERED_KINDS or is_dated(pd.Index(frame["ds"])):
        frame = frame.sort_values("ds", kind="stable")

    values = frame.set_index("ds")["y"]
    rows = frame.groupby("unique_id", sort=False, observed=True).indices
    return {name: values.iloc[rows[name]].rename(name) for name in names}


def covariates_by_name(given: Any, names: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Each series' exog or context: its entry of a dict, its rows of a stacked frame, or the one that all share."""
    given = series_first(given)
    if _has_panel_index(given):
        present = given.index.levels[0]
        return {name: given.xs(name) if name in present else None for name in names}
    if isinstance(given, Mapping):
        return {name: given.get(name) for name in names}
    return dict.fromkeys(names, given)


def series_items(data: Any, exog: Any, context: Any) -> dict[Hashable, Item]:
    """Each series with its covariates, by name."""
    series = named_series(data)
    exogs = covariates_by_name(exog, series)
    contexts = covariates_by_name(context, series)
    return {name: Item(y, exogs[name], contexts[name]) for name, y in series.items()}


def is_wide(data: Any) -> bool:
    """Whether this is a frame with a column for each series."""
    return hasattr(data, "columns") and "unique_id" not in data.columns and not _has_panel_index(series_first(data))


def without_padding(item: Item) -> Item:
    """Drop the rows before the first and after the last value of a wide frame's column."""
    present = item.y.notna().to_numpy().nonzero()[0]
    rows = slice(present[0], present[-1] + 1) if len(present) else slice(0, 0)

    def trimmed(part: Any) -> Any:
        return None if part is None else getattr(part, "iloc", part)[rows]

    return Item(trimmed(item.y), trimmed(item.exog), trimmed(item.context))


def stack(frames: Mapping[Any, "pd.DataFrame"]) -> "pd.DataFrame":
    """One long frame, with each frame's name in the column unique_id and its times in ds."""
    if not frames:
        return pd.DataFrame(columns=_KEY_COLUMNS)
    table = pd.concat(frames.values())
    rows_are_times = table.index.name != "candidate"
    if rows_are_times:
        table.insert(0, "ds", table.index)
    table.insert(0, "unique_id", [name for name, frame in frames.items() for _ in range(len(frame))])
    return table.reset_index(drop=True)
