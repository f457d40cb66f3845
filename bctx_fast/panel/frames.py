"""Between the user's frames of many series and dicts of series by name."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from bctx_fast.data.labels import as_times, is_panel, series_first
from bctx_fast.data.series import is_pandas, is_single_series
from bctx_fast.panel.items import ABSENT, TIME, Covariate, Item, Series, in_frame_order
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import is_dated, is_intraday
from bctx_fast.utils.types import Ints

# A long frame names the series, the time and the value of each row in these columns.
LONG_COLUMNS = ("unique_id", TIME, "y")
_KEY_COLUMNS = LONG_COLUMNS[:2]


class _LongFrame(NamedTuple):
    """A long or stacked frame, taken apart. Its rows stay in the user's order."""

    # The columns other than unique_id, indexed by ds.
    table: "pd.DataFrame"
    # The index that the user's frame had.
    row_labels: "pd.Index"
    # The positions of each series' rows, by name, in order of first appearance.
    rows: dict[Hashable, Ints]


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


def is_long(data: Any) -> bool:
    """Whether each row names its series, in the column unique_id or in the index."""
    has_names = hasattr(type(data), "columns") and "unique_id" in data.columns
    return has_names or _has_panel_index(series_first(data))


def series_items(data: Any, exog: Any, context: Any) -> dict[Hashable, Item]:
    """Each series of a dict, a wide frame, a long frame or a stacked series, with its covariates, by name.

    Only a fault of the whole panel is raised here. Those of one series come from its `Item.read`.
    """
    long = None
    row_labels = {}
    if isinstance(data, Mapping):
        series = dict(data)
    elif is_long(data):
        long = _long_frame(data, "A long frame")
        values = _values_of(long.table, is_stacked="unique_id" not in getattr(data, "columns", ()))
        series = {name: values.iloc[rows].rename(name) for name, rows in long.rows.items()}
        row_labels = {name: long.row_labels[rows] for name, rows in long.rows.items()}
    elif hasattr(data, "columns"):
        series = _split_wide(_as_frame(data))
    else:
        raise InputError("Give many series as a dict, a wide DataFrame, or a long one with unique_id, ds and y.")
    if not series:
        raise InputError("There are no series here. Give at least one.")
    exogs = covariates_by_name(exog, series, "exog", long)
    contexts = covariates_by_name(context, series, "context", long)
    return {name: Item(y, exogs[name], contexts[name], row_labels.get(name)) for name, y in series.items()}


def named_series(data: Any) -> dict[Hashable, Any]:
    """The values of each series, by name. Those of a long frame are still in the frame's order."""
    return {name: item.y for name, item in series_items(data, None, None).items()}


def _as_frame(data: Any) -> "pd.DataFrame":
    """A pandas or polars frame as a pandas one, with no two columns alike."""
    frame = data if is_pandas(data, "DataFrame") else data.to_pandas()
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"Two columns are named {repeated!r}. Rename one.")
    return frame


def _indexed_by_time(frame: "pd.DataFrame", times: "pd.Series | pd.Index") -> "pd.DataFrame":
    """The columns that are no keys, indexed by these times."""
    # Series share their times, so each distinct one is parsed once.
    codes, distinct = pd.factorize(times, use_na_sentinel=False)
    distinct = pd.Index(distinct)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = pd.Index(distinct.to_numpy())
    index = as_times(distinct)[codes].rename(TIME)
    return frame[[name for name in frame.columns if name not in _KEY_COLUMNS]].set_axis(index)


def _long_frame(data: Any, what: str) -> _LongFrame:
    """Take apart something that `is_long`. `what` names it in errors."""
    frame = data.to_frame(data.name or "y") if is_pandas(data, "Series") else _as_frame(data)
    if "unique_id" in frame.columns:
        has_times_in_index = frame.index.name == TIME or is_dated(frame.index)
        if TIME not in frame.columns and not has_times_in_index:
            raise InputError(f"{what} needs the columns unique_id and ds, and this one has no ds.")
        names = frame["unique_id"]
        times = frame.get(TIME, frame.index)
    else:
        keys = series_first(frame).index
        names = keys.get_level_values(0).to_series()
        times = keys.get_level_values(1)
    names = names.reset_index(drop=True)
    is_unnamed = names.isna()
    if is_unnamed.any():
        raise InputError(f"unique_id is missing in row {is_unnamed.argmax()}. Name that row's series.")
    codes, distinct = pd.factorize(names)
    positions = names.groupby(codes).indices
    rows = {name: positions[code] for code, name in enumerate(distinct.tolist())}
    return _LongFrame(_indexed_by_time(frame, times), frame.index, rows)


def _values_of(table: "pd.DataFrame", is_stacked: bool) -> "pd.Series":
    if "y" in table.columns:
        return table["y"]
    if not is_stacked:
        raise InputError("A long frame needs the columns unique_id, ds and y, and this one has no y.")
    if table.shape[1] != 1:
        raise InputError(f"This frame has the columns {list(table.columns)}. Choose one, or name the values y.")
    return table.iloc[:, 0]


def _split_wide(frame: "pd.DataFrame") -> dict[Hashable, "pd.Series"]:
    """Each column is a series, except ds or a lone column of dates, which labels the rows."""
    time_columns = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if TIME in frame.columns:
        time_columns = [TIME]
    if len(time_columns) == 1:
        frame = frame.set_index(time_columns[0])
    if frame.index.name == TIME and not frame.index.is_unique and not is_intraday(as_times(frame.index)):
        raise InputError(
            "This frame has several rows for one ds, and no column unique_id. "
            "Give that name to the column that tells the series apart, or keep one row for each time."
        )
    return dict(frame.items())


def covariates_by_name(
    given: Any, names: Iterable[Hashable], what: str, long: _LongFrame | None = None
) -> dict[Hashable, Covariate]:
    """Each series' exog or context, which `what` names.

    That is its entry of a dict, its rows of a long frame, its rows of a table that goes row for row with the `long`
    frame of the series, or else the one table that all share.
    """
    if given is None:
        return dict.fromkeys(names, ABSENT)
    if isinstance(given, Mapping):
        return {name: Covariate(_own_table(given.get(name), what)) for name in names}
    if is_long(given):
        own = _long_frame(given.rename(given.name or what) if is_pandas(given, "Series") else given, f"A long {what}")
        return _split_covariate(_covariate_columns(own.table, what), own.rows, names)
    table = _own_table(given, what)
    if long is not None and _goes_row_for_row(table, long):
        table = in_frame_order(table, what, long.row_labels).set_axis(long.table.index)
        return _split_covariate(table, long.rows, names)
    return dict.fromkeys(names, Covariate(table, is_shared=True))


def _own_table(given: Any, what: str) -> Any:
    """A table that has ds, as a column or as its index, is indexed by those times. Anything else stays as it is."""
    if is_pandas(given, "Series", "DataFrame") and given.index.name == TIME:
        return given.set_axis(as_times(given.index))
    if not hasattr(type(given), "columns") or TIME not in given.columns:
        return given
    frame = _as_frame(given)
    return _covariate_columns(_indexed_by_time(frame, frame[TIME]), what)


def _covariate_columns(table: "pd.DataFrame", what: str) -> "pd.DataFrame | pd.Series":
    """Beside other columns, y is the series itself and no covariate. A context of one column is a Series."""
    if table.shape[1] > 1:
        table = table.drop(columns="y", errors="ignore")
    if table.shape[1] == 0:
        raise InputError(f"{what} has no columns besides unique_id and ds. Add its values, or leave it out.")
    return table.iloc[:, 0] if what == "context" and table.shape[1] == 1 else table


def _goes_row_for_row(table: Any, long: _LongFrame) -> bool:
    """Whether the table has a row for each row of the long frame, and not one for each time."""
    if not hasattr(table, "__len__") or isinstance(table, str) or len(table) != len(long.row_labels):
        return False
    if not is_pandas(table, "Series", "DataFrame"):
        return True
    if table.index.equals(long.row_labels) or table.index.equals(long.table.index):
        return True
    has_times = table.index.name == TIME or is_dated(table.index) or table.index.isin(long.table.index).all()
    return not has_times


def _split_covariate(table: Any, rows: Mapping[Hashable, Ints], names: Iterable[Hashable]) -> dict[Hashable, Covariate]:
    return {name: Covariate(table.iloc[rows[name]] if name in rows else None) for name in names}


def is_wide(data: Any) -> bool:
    """Whether this is a frame with a column for each series."""
    return hasattr(data, "columns") and not is_long(data)


def without_padding(item: Series) -> Series:
    """Drop the rows before the first and after the last value of a wide frame's column."""
    present = item.y.notna().to_numpy().nonzero()[0]
    rows = slice(present[0], present[-1] + 1) if len(present) else slice(0, 0)

    def trimmed(part: Any) -> Any:
        return None if part is None else getattr(part, "iloc", part)[rows]

    return Series(trimmed(item.y), trimmed(item.exog), trimmed(item.context))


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
