"""Checking users' series, and turning them into contiguous float64."""

import numbers
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import as_times, checked_index, time_form
from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint, warn
from bctx_fast.utils.types import Bools, Floats, Ints
from bctx_fast.utils.workers import by_blocks

# Fewer scored values than this are too few to choose among models.
_FEW_SCORED = 20
# A series this long is taken to have enough scored values, without counting them.
_SURELY_ENOUGH = 10_000
# From this length, one threaded pass over the values is tried before their minimum and maximum.
_LONG_SERIES = 100_000
# Turns a user's labels into the numbers that stand for them.
Encoder = Callable[[Any], Floats]


class Observed(NamedTuple):
    """A checked series with what goes with it. `values` is read-only, and may be the user's own memory."""

    # Shape (n,).
    values: Floats
    # Shape (n, regressors).
    exog: Floats | None = None
    # Shape (n,), or for a forest (n, columns).
    context: Floats | None = None
    # The pandas index, if the series had one.
    labels: Any = None
    name: Any = None
    exog_names: tuple[str, ...] = ()
    # How many of the user's rows came before these, so that positions can be given as the user counts them.
    skipped: int = 0
    context_names: tuple[str, ...] = ()
    # The rest is filled in by `History`. First, the variance of each imputed value, and 0 for an observed one.
    imputed_variance: Floats | None = None
    # The rows that the calendar expected, and the user did not give.
    absent: Bools | None = None
    # Local time in seconds, for models that read the clock.
    clock: Ints | None = None
    # The values before their transform.
    raw: Floats | None = None

    @property
    def is_complete(self) -> bool:
        """Whether no value was imputed."""
        return self.imputed_variance is None

    @property
    def has_covariates(self) -> bool:
        """Whether exog or a context goes with the values."""
        return self.exog is not None or self.context is not None

    @property
    def signal(self) -> Floats:
        """What is quantised, unless the regressors make their own signal."""
        return self.values if self.context is None else self.context

    @property
    def scored(self) -> Bools | None:
        """Which rows were observed, and so count in the likelihood; None if all were."""
        return None if self.imputed_variance is None else self.imputed_variance == 0

    def present(self, column: Any) -> Any:
        """`column` without the rows whose value is missing."""
        return column if self.imputed_variance is None else column[self.imputed_variance == 0]

    def given(self, column: Any) -> Any:
        """`column` without the rows that the user did not give."""
        return column if self.absent is None or column is None else column[~self.absent]

    def unfilled(self) -> Floats:
        """The values, with NaN in place of the imputed ones."""
        if self.imputed_variance is None:
            return self.values
        return np.where(self.imputed_variance > 0, np.nan, self.values)

    def part(self, start: int, stop: int | None = None) -> "Observed":
        """The rows from `start` up to `stop`, as views."""
        rows = slice(start, stop)
        given_before = start if self.absent is None else start - int(self.absent[:start].sum())
        return Observed(
            values=self.values[rows],
            exog=_sliced(self.exog, rows),
            context=_sliced(self.context, rows),
            labels=_sliced(self.labels, rows),
            name=self.name,
            exog_names=self.exog_names,
            skipped=self.skipped + given_before,
            context_names=self.context_names,
            imputed_variance=_sliced(self.imputed_variance, rows),
            absent=_sliced(self.absent, rows),
            clock=_sliced(self.clock, rows),
            raw=_sliced(self.raw, rows),
        )

    def chunks(self, size: int) -> Iterator["Observed"]:
        """Parts of at most `size` rows. If there are several they have no labels, and Ctrl-C is heard between them."""
        if len(self.values) <= size:
            yield self
            return
        bare = self._replace(labels=None, absent=None)
        for start in range(0, len(self.values), size):
            checkpoint()
            yield bare.part(start, start + size)


def _sliced(column: Any, rows: slice) -> Any:
    return None if column is None else column[rows]


def is_pandas(value: object, *kinds: str) -> bool:
    """Never imports pandas: if it is not loaded, nothing is one of its types."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def is_single_series(data: Any) -> bool:
    """Whether this is a pandas or polars frame of just the columns ds (the times) and y (the values)."""
    if not hasattr(type(data), "columns"):  # Asked of a Series itself, that would be looked up among its labels.
        return False
    return len(data.columns) == 2 and set(map(str, data.columns)) == {"ds", "y"}


def as_series(data: Any) -> Any:
    """A frame of ds and y as a pandas Series. Anything else is returned as it is."""
    if not is_single_series(data):
        return data
    frame = data if is_pandas(data, "DataFrame") else data.to_pandas()
    return frame.set_index("ds")["y"]


def as_floats(data: Any, what: str = "The series") -> Floats:
    """Any array-like of numbers as float64, with missing values as NaN."""
    if isinstance(data, str | bytes):
        raise InputError(f"{what} is text. Give numbers; read_series(path) reads a file, and BCT takes symbols.")
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, as_floats(data.data, what))
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths. Give one number for each time.") from None
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "cmM":
        kind = "complex numbers" if array.dtype.kind == "c" else "dates or times"
        raise InputError(f"{what} holds {kind}. Give real numbers; dates belong in a pandas index.")
    items = np.asarray(data, object).ravel()
    values = [_as_float(item, position, what) for position, item in enumerate(items)]
    return np.array(values).reshape(array.shape)


def _as_float(item: Any, position: int, what: str) -> float:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, complex):
        kind = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__}"
        raise InputError(f"{what} holds {kind} at position {position}: {item!r:.40}. Convert it to numbers.")
    return float(item)  # type: ignore[arg-type]


def as_vector(data: Any, what: str = "The series", encode: Encoder | None = None) -> Floats:
    """One series as read-only float64 of shape (n,). `what` names it in errors."""
    values = as_floats(data, what) if encode is None else encode(data)
    if values.ndim > 1:
        dimensions = "two" if values.ndim == 2 else values.ndim
        raise InputError(
            f"{what} has {dimensions} dimensions, shape {values.shape}. "
            "Give one column, or a frame of just ds and y; fit_many takes several series."
        )
    return read_only(values)


def read_only(values: Floats) -> Floats:
    """A contiguous view of the one type that kernels are compiled for."""
    values = np.ascontiguousarray(values).view()
    values.setflags(write=False)
    return values


def as_table(given: Any, what: str, rows: int, known: tuple[str, ...] | None = None) -> tuple[Floats, tuple[str, ...]]:
    """Exog or a context as float64 of shape (rows, columns), and the columns' names.

    `known` gives the columns that a fit already has. Named columns are put in that order.
    """
    table = as_floats(given, what)
    if table.ndim > 2:
        raise InputError(f"{what} has {table.ndim} dimensions. Give a row for each time and a column for each series.")
    if table.ndim < 2:
        table = table.reshape(1, -1) if rows == 1 else table.reshape(-1, 1)
    if len(table) != rows:
        raise InputError(f"{what} has {len(table):,} rows for {rows:,} values. Give one row for each.")

    own_names = _column_names(given, known)
    default_names = tuple(f"{what}{j + 1}" for j in range(table.shape[1]))
    names = default_names if own_names is None else own_names
    if not names or len(set(names)) < len(names):
        raise InputError(f"{what} needs at least one column, and no two with the same name.")
    if known is not None:
        by_name = own_names is not None and known != default_names
        if len(names) != len(known) or (by_name and set(names) != set(known)):
            raise InputError(f"{what} has the columns {list(names)}, but the fit has {list(known)}. Give the same.")
        if by_name:
            table = table[:, [names.index(name) for name in known]]
        names = known
    return np.require(table, requirements=["C", "W"]), names


def _column_names(given: Any, known: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """A frame's columns, or a Series' name. A named Series stands for a fit's only column, whatever its name."""
    columns = getattr(given, "columns", None)
    if columns is not None:
        return tuple(map(str, columns))
    if not getattr(given, "name", None):
        return None
    if known is None:
        return (str(given.name),)
    return known if len(known) == 1 else None


class Shape(NamedTuple):
    """What a model or a fit expects of its data."""

    encode: Encoder | None = None
    exog_names: tuple[str, ...] | None = None
    # Whether the context is a table, and its columns if they are known.
    wide_context: bool = False
    context_names: tuple[str, ...] | None = None


def _aligned(other: Any, what: str, index: Any, labels: Any) -> Any:
    """Exog or a context in the order of a series, which came with `index` and has the checked `labels`.

    Dated rows are matched by their dates. Undated ones stand as they are.
    """
    if not is_pandas(other, "Series", "DataFrame") or other.index.equals(index):
        return other
    other_labels = as_times(other.index)
    form = time_form(labels)
    other_form = time_form(other_labels)
    if form is not None and other_form is None:
        return other
    if form is not None and form == other_form and other_labels.is_unique:
        rows = other_labels.get_indexer(labels)
        if (rows >= 0).all():
            return other.iloc[rows]
    raise InputError(f"{what} has a different index from the series. Align them with {what}.reindex(y.index).")


def gather(y: Any, exog: Any, context: Any, shape: Shape) -> Observed:
    """Line up a series with its exog and context. Missing values are still there."""
    series = as_series(y)
    values = as_vector(series, encode=shape.encode)
    labels = None
    if is_pandas(series, "Series"):
        labels = checked_index(series.index)
        index = getattr(y, "index", labels)  # A polars frame has none.
        exog = _aligned(exog, "exog", index, labels)
        context = _aligned(context, "context", index, labels)

    exog_names: tuple[str, ...] = ()
    if exog is not None:
        exog, exog_names = as_table(exog, "exog", len(values), shape.exog_names)
    context_names: tuple[str, ...] = ()
    if context is not None and shape.wide_context:
        context, context_names = as_table(context, "context", len(values), shape.context_names)
    elif context is not None:
        context = as_vector(context, "context", shape.encode)
        if len(context) != len(values):
            raise InputError(f"context has {len(context):,} values for {len(values):,}. Give one for each.")
    name = getattr(series, "name", None)
    return Observed(values, exog, context, labels, name, exog_names, context_names=context_names)


def _arrays(data: Observed) -> list[tuple[str, Floats]]:
    """The values, exog and context that are present, each with its name in messages."""
    named = (("The series", data.values), ("exog", data.exog), ("context", data.context))
    return [(what, array) for what, array in named if array is not None]


@jit(reorder=True)
def _sum_of_squares(values: Floats) -> float:
    total = 0.0
    for t in range(len(values)):
        total += values[t] * values[t]
    return total


def is_usable(array: Floats) -> bool:
    """Whether every entry is a number of a size that can be squared."""
    if array.ndim == 1 and len(array) > _LONG_SERIES:
        squares = sum(by_blocks(lambda rows: _sum_of_squares(array[rows]), len(array)))
        if squares <= MAX_MAGNITUDE**2:
            return True
    return array.size == 0 or bool(array.min() >= -MAX_MAGNITUDE and array.max() <= MAX_MAGNITUDE)


def complete_span(data: Observed) -> tuple[int, int]:
    """The start and stop of the rows left once leading and trailing ones with a NaN are trimmed."""
    if data.context_names:  # A forest's context may have gaps anywhere.
        data = data._replace(context=None)
    start = 0
    stop = len(data.values)
    for _, array in _arrays(data):
        if len(array) and (np.isnan(array[0]).any() or np.isnan(array[-1]).any()):
            complete = np.flatnonzero(~np.isnan(array.reshape(len(array), -1)).any(axis=1))
            if not len(complete):
                return 0, 0
            start = max(start, int(complete[0]))
            stop = min(stop, int(complete[-1]) + 1)
    return start, max(start, stop)


def check_sizes(data: Observed, allow_missing: bool = True) -> bool:
    """Refuse infinity and huge values, and return whether any is missing. Exog may be missing only with its value."""
    any_missing = False
    for what, array in _arrays(data):
        if is_usable(array):
            continue
        any_missing = True
        bad = ~(np.abs(array) <= MAX_MAGNITUDE)
        if allow_missing:
            excused = np.isnan(array)
            if what == "exog":
                excused &= np.isnan(data.values)[:, None]
            bad &= ~excused
        if bad.any():
            spot = tuple(np.argwhere(bad)[0])
            raise _unusable_value(data, what, array[spot], row=spot[0])
    return any_missing


def _unusable_value(data: Observed, what: str, value: float, row: int) -> InputError:
    where = f"position {row + data.skipped}"
    if data.labels is not None and data.labels.dtype.kind != "i":
        where += f" ({data.labels[row]})"
    if np.isfinite(value):
        return InputError(f"{what} has {value:g} at {where}, past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
    kind = "NaN" if np.isnan(value) else "infinity"
    return InputError(f"{what} has {kind} at {where}. Drop or fill that value.")


def observe(y: Any, exog: Any, context: Any, shape: Shape) -> Observed:
    """`gather`, without the incomplete rows at either end."""
    data = gather(y, exog, context, shape)
    span = complete_span(data)
    return data if span == (0, len(data.values)) else data.part(*span)


def check_length(data: Observed, hold_back: int, scored: int = 1) -> None:
    """Refuse a series with fewer than `scored` observed values after the first `hold_back`."""
    n = len(data.values)
    if data.imputed_variance is not None:
        n -= int(np.count_nonzero(data.imputed_variance[hold_back:]))
    if n < hold_back + scored:
        raise InputError(
            f"Too few values: {n} given, and this model needs at least {hold_back + scored} "
            f"(the first {hold_back} are context only). Give a longer series, or lower the depth and order."
        )


def check_varies(values: Floats) -> None:
    """Refuse a constant series. Nearly always its two ends differ, which spares a pass over it."""
    if abs(values[0] - values[-1]) > 1 / MAX_MAGNITUDE:
        return
    spread = values.max() - values.min()
    if spread == 0:
        raise InputError(f"The series is constant (every value is {values[0]:g}). Give one that varies.")
    if spread < 1 / MAX_MAGNITUDE:
        raise InputError(f"The series varies by only {spread:g}, under the limit of {1 / MAX_MAGNITUDE:g}. Rescale it.")


def warn_if_few(data: Observed, hold_back: int, candidates: int) -> None:
    """Warn if too few values are scored to choose among `candidates` models."""
    if candidates <= 1 or len(data.values) >= _SURELY_ENOUGH:
        return
    positions = data.present(np.arange(len(data.values)))
    scored = int(np.count_nonzero(positions >= hold_back))
    if scored < _FEW_SCORED:
        warn(
            f"Only {scored} values are scored (the first {hold_back} are context), too few to choose among "
            f"{candidates:,} candidates. Give a longer series, or lower the depth and order."
        )
