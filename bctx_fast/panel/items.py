"""One series of a panel with its covariates: put in order of time, matched row by row, and counted once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import as_times
from bctx_fast.data.series import is_pandas
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_dated, is_intraday, show
from bctx_fast.utils.types import Bools, Ints

# The name of the times of a long frame.
TIME = "ds"
# NumPy's kinds of dtype for dates, durations and numbers.
_ORDERED_KINDS = "Mmiuf"


class Series(NamedTuple):
    """A series and its covariates, as `Model.fit` takes them."""

    y: Any
    exog: Any
    context: Any


class Covariate(NamedTuple):
    """One series' exog or context, as it was taken from the user's argument."""

    # None if the series has none. Rows that came from a long frame are indexed by their ds, in the frame's order.
    rows: Any = None
    # Whether every series was given these same rows.
    is_shared: bool = False

    @property
    def is_long(self) -> bool:
        return is_pandas(self.rows, "Series", "DataFrame") and self.rows.index.name == TIME

    def ahead(self, what: str, last_labels: "pd.Index | None", steps: int) -> Any:
        """The rows for a forecast of `steps` values, of a series that ends with `last_labels`.

        A forecast picks dated rows by their dates. Numbered rows of a long frame are picked here.
        """
        if not self.is_long:
            return self.rows
        rows = _once_in_order(self.rows, what)
        if last_labels is None or not _is_numbered(rows.index) or not _is_numbered(last_labels):
            return rows
        return rows[rows.index > last_labels[-1]].iloc[:steps]


ABSENT = Covariate()


@dataclass(frozen=True)
class Item:
    """One series of a panel, as the user gave it. `read` does all that may fail, so that a bad series fails alone."""

    y: Any
    exog: Covariate = ABSENT
    context: Covariate = ABSENT
    # For a series of a long frame, the frame's own index at its rows. `y` is then indexed by ds, in the frame's order.
    row_labels: "pd.Index | None" = None

    @property
    def size(self) -> int:
        """The length of the series, or 1 if it has none."""
        return len(self.y) if hasattr(self.y, "__len__") else 1

    def read(self, ticks: bool = False) -> Series:
        """The series, oldest first, with a row of its covariates for each value.

        `ticks` says that the series is known to have several values at one time, so that equal rows are no copies.
        """
        exog = self._matched(self.exog, "exog")
        context = self._matched(self.context, "context")
        if self.row_labels is None or _is_strictly_increasing(self.y.index):
            return Series(self.y, exog, context)
        parts = (self.y, exog, context)
        rows = _rows_in_order([part for part in parts if part is not None], "The series", ticks)
        return Series(*(None if part is None else part.iloc[rows] for part in parts))

    def _matched(self, covariate: Covariate, what: str) -> Any:
        """The covariate, row for row with `y` if either of them came from a long frame."""
        if covariate.rows is None:
            return None
        if self.row_labels is not None:
            return self._matched_with_long(covariate, what, self.row_labels)
        if not covariate.is_long:
            return covariate.rows
        if is_pandas(self.y, "Series"):
            times = as_times(self.y.index)
            if is_dated(times) == is_dated(covariate.rows.index):
                return _at_times(covariate.rows, self.y.set_axis(times), what).set_axis(self.y.index)
        rows = _once_in_order(covariate.rows, what)
        has_own_index = is_pandas(self.y, "Series") and len(rows) == len(self.y)
        return rows.set_axis(self.y.index) if has_own_index else rows

    def _matched_with_long(self, covariate: Covariate, what: str, row_labels: "pd.Index") -> Any:
        """Rows go by their times, else by the long frame's own index, else by position."""
        times = self.y.index
        table = _as_pandas(covariate.rows, what, len(times))
        if covariate.is_long:
            return _at_times(table, self.y, what)

        if is_pandas(covariate.rows, "Series", "DataFrame"):
            own_times = as_times(table.index)
            has_times = is_dated(own_times) and is_dated(times)
            has_times = has_times or (_is_numbered(times) and bool(times.isin(own_times).all()))
            by_time = _at_times(table.set_axis(own_times), self.y, what) if has_times else None
            by_label = None if covariate.is_shared else _at_labels(table, row_labels, times)
            if by_time is not None and by_label is not None and not by_time.equals(by_label):
                raise InputError(
                    f"The index of {what} may be ds or the long frame's own, which are in a different order. "
                    f"Give {what} as a long frame, with the columns unique_id and ds."
                )
            if by_time is not None or by_label is not None:
                return by_label if by_time is None else by_time

        if len(table) != len(times):
            raise InputError(f"{what} has {len(table):,} rows for {len(times):,} values. Give one row for each.")
        if covariate.is_shared and _has_order(times) and not times.is_monotonic_increasing:
            raise InputError(
                f"The rows of this series are not in order of ds, and the {what} that all series share has no times "
                "to match them by. Index it by ds, or sort the frame."
            )
        return table.set_axis(times)


def in_frame_order(given: Any, what: str, row_labels: "pd.Index") -> "pd.Series | pd.DataFrame":
    """A table with a row for each row of a long frame. It goes by the frame's labels if it has them all."""
    table = _as_pandas(given, what, len(row_labels))
    by_label = _at_labels(table, row_labels, row_labels) if table is given else None
    return table if by_label is None else by_label


def _has_order(times: "pd.Index") -> bool:
    return times.dtype.kind in _ORDERED_KINDS or is_dated(times)


def _is_numbered(labels: "pd.Index") -> bool:
    return labels.dtype.kind in "iuf"


def _is_strictly_increasing(times: "pd.Index") -> bool:
    return times.is_monotonic_increasing and times.is_unique


def _as_pandas(given: Any, what: str, rows: int) -> "pd.Series | pd.DataFrame":
    """Any array-like as a Series or a frame. Columns that had no names get those that a fit would give them."""
    if is_pandas(given, "Series", "DataFrame"):
        return given
    if hasattr(given, "to_pandas"):
        return given.to_pandas()
    if isinstance(given, str):
        return pd.Series(list(given))
    try:
        array = np.ma.atleast_1d(given)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths. Give the same columns for each time.") from None
    if array.ndim > 2:
        raise InputError(f"{what} has {array.ndim} dimensions. Give a row for each time and a column for each series.")
    if array.ndim == 1 and (rows > 1 or len(array) == 1):
        return pd.Series(array)
    # An update of one value may give its row as a flat list.
    array = np.ma.atleast_2d(array)
    if array.shape[1] == 1:
        return pd.Series(array[:, 0])
    return pd.DataFrame(array, columns=[f"{what}{j + 1}" for j in range(array.shape[1])])


def _at_labels(table: Any, row_labels: "pd.Index", times: "pd.Index") -> Any:
    """The rows that have the long frame's own labels, indexed by `times`; None if the table lacks some."""
    if table.index.equals(row_labels):
        return table.set_axis(times)
    if not table.index.is_unique or not row_labels.is_unique:
        return None
    rows = table.index.get_indexer(row_labels)
    return table.iloc[rows].set_axis(times) if (rows >= 0).all() else None


def _at_times(table: Any, y: "pd.Series", what: str) -> Any:
    """The table's row at each time of `y`. It may lack those where the series has no value."""
    if table.index.equals(y.index):
        return table
    table = _once_in_order(table, what)
    if not table.index.is_unique:
        raise InputError(f"Rows of {what} share a time, so they match only in the series' own order. Give them so.")
    is_lacking = (table.index.get_indexer(y.index) < 0) & y.notna().to_numpy()
    if is_lacking.any():
        raise InputError(f"{what} has no row for {show(y.index[is_lacking.argmax()])}. Give one for each value.")
    return table.reindex(y.index)


def _once_in_order(table: Any, what: str) -> Any:
    return table if _is_strictly_increasing(table.index) else table.iloc[_rows_in_order([table], what)]


def _rows_in_order(parts: list[Any], what: str, ticks: bool = False) -> Ints:
    """The positions of the rows to keep, oldest first. `parts` are Series or frames with one index, of times.

    A row that is a copy of another is dropped. Rows of one time that differ are ticks if they are within a day and
    follow one another, and are refused otherwise.
    """
    times = parts[0].index
    rows = np.arange(len(times))
    if _has_order(times):
        if times.hasnans:
            raise InputError(f"{what} has a row with no ds. Drop that row, or give its time.")
        is_newest_first = times.is_monotonic_decreasing and times[0] > times[-1]
        rows = rows[::-1] if is_newest_first else times.argsort(kind="stable")
    if times.is_unique:
        return rows

    is_repeat = times.duplicated()
    is_copy = _are_copies(parts)
    differs = is_repeat & ~is_copy
    is_apart = is_repeat & np.append(False, times[1:] != times[:-1])
    if ticks or (differs.any() and is_intraday(times[rows])):
        if not is_apart.any():
            return rows
        differs = is_apart
    if differs.any():
        raise InputError(
            f"{what} has several rows for ds = {show(times[differs.argmax()])}. Keep one for each time, "
            "or put every column that tells the series apart into unique_id."
        )
    warn(f"{what} repeats {is_copy.sum():,} of its rows exactly. Each is counted once.")
    return rows[~is_copy[rows]]


def _are_copies(parts: list[Any]) -> Bools:
    """Whether each row has the time and all the values of an earlier one."""
    columns = [parts[0].index.to_series(), *parts]
    table = pd.concat([column.reset_index(drop=True) for column in columns], axis=1, ignore_index=True)
    return table.duplicated().to_numpy()
