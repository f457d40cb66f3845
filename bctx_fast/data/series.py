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

_FEW, _MANY = 20, 100_000
Encoder = Callable[[Any], Floats]


class Observed(NamedTuple):
    """A checked series with what goes with it. `values` is read-only, and may be the user's own memory."""

    values: Floats
    exog: Floats | None = None
    # One series, or for a forest a table.
    context: Floats | None = None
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

    @property
    def is_complete(self) -> bool:
        """Whether no value was imputed."""
        return self.imputed_variance is None

    @property
    def has_covariates(self) -> bool:
        """Whether exog or a context goes with the values."""
        return self.exog is not None or self.context is not None

    @property
    def is_plain(self) -> bool:
        """Whether these are values alone: no labels, exog, context or imputed values."""
        return self.labels is None and self.exog is None and self.context is None and self.imputed_variance is None

    @property
    def signal(self) -> Floats:
        """What is quantised, unless the regressors make their own signal."""
        return self.values if self.context is None else self.context

    @property
    def scored(self) -> Bools | None:
        """None if every row is."""
        return None if self.imputed_variance is None else self.imputed_variance == 0

    def present(self, column: Any) -> Any:
        """`column` without the rows whose value is missing."""
        return column if self.imputed_variance is None else column[self.imputed_variance == 0]

    def given(self, column: Any) -> Any:
        """`column` without the rows that the user did not give."""
        return column if self.absent is None or column is None else column[~self.absent]

    def unfilled(self) -> Floats:
        return (
            self.values if self.imputed_variance is None else np.where(self.imputed_variance > 0, np.nan, self.values)
        )

    def part(self, start: int, stop: int | None = None) -> "Observed":
        rows = slice(start, stop)
        columns: tuple[Any, ...] = (
            self.exog,
            self.context,
            self.labels,
            self.imputed_variance,
            self.absent,
            self.clock,
        )
        exog, context, labels, doubt, absent, clock = (None if column is None else column[rows] for column in columns)
        skipped = self.skipped + start - (0 if self.absent is None else int(self.absent[:start].sum()))
        names = (self.name, self.exog_names, skipped, self.context_names)
        return Observed(self.values[rows], exog, context, labels, *names, doubt, absent, clock)

    def chunks(self, size: int) -> Iterator["Observed"]:
        """Without labels, and with a pause for Ctrl-C between them."""
        if len(self.values) <= size:
            yield self
            return
        bare = self._replace(labels=None, absent=None)
        for start in range(0, len(self.values), size):
            checkpoint()
            yield bare.part(start, start + size)


def is_pandas(value: Any, *kinds: str) -> bool:
    """Never imports pandas: if it is not loaded, nothing is one of its types."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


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
    return np.array([_as_float(item, position, what) for position, item in enumerate(items)]).reshape(array.shape)


def _as_float(item: Any, position: int, what: str) -> float:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, complex):
        kind = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__}"
        raise InputError(f"{what} holds {kind} at position {position}: {item!r:.40}. Convert it to numbers.")
    return float(item)  # type: ignore[arg-type]


def as_vector(data: Any, what: str = "The series", encode: Encoder | None = None) -> Floats:
    values = as_floats(data, what) if encode is None else encode(data)
    if values.ndim > 1:
        raise InputError(
            f"{what} has {'two' if values.ndim == 2 else values.ndim} dimensions, shape {values.shape}. "
            "Give one column; fit_many takes several series."
        )
    return read_only(values)


def read_only(values: Floats) -> Floats:
    """A contiguous view of the one type that kernels are compiled for."""
    values = np.ascontiguousarray(values).view()
    values.setflags(write=False)
    return values


def as_table(given: Any, what: str, rows: int, known: tuple[str, ...] | None = None) -> tuple[Floats, tuple[str, ...]]:
    """A table of exog or context, and its names. `known` gives the columns that a fit already has."""
    columns = getattr(given, "columns", None)
    if columns is None and getattr(given, "name", None) and (known is None or len(known) == 1):
        columns = [given.name] if known is None else known
    table = as_floats(given, what)
    if table.ndim > 2:
        raise InputError(f"{what} has {table.ndim} dimensions. Give a row for each time and a column for each series.")
    if table.ndim < 2:
        table = table.reshape((1, -1) if rows == 1 else (-1, 1))
    plain_names = tuple(f"{what}{j + 1}" for j in range(table.shape[1]))
    names = plain_names if columns is None else tuple(map(str, columns))
    if len(table) != rows:
        raise InputError(f"{what} has {len(table):,} rows for {rows:,} values. Give one row for each.")
    if not names or len(set(names)) < len(names):
        raise InputError(f"{what} needs at least one column, and no two with the same name.")
    if known is not None:
        by_name = columns is not None and known != plain_names
        if len(names) != len(known) or (by_name and set(names) != set(known)):
            raise InputError(f"{what} has the columns {list(names)}, but the fit has {list(known)}. Give the same.")
        table, names = table[:, [names.index(name) for name in known]] if by_name else table, known
    return np.require(table, requirements=["C", "W"]), names


class Shape(NamedTuple):
    """What a model or a fit expects of its data."""

    encode: Encoder | None = None
    exog_names: tuple[str, ...] | None = None
    # Whether the context is a table, and its columns if they are known.
    wide_context: bool = False
    context_names: tuple[str, ...] | None = None


def _aligned(other: Any, what: str, index: Any, labels: Any) -> Any:
    """Dated rows are matched by their dates. Undated ones stand as they are."""
    if labels is None or not is_pandas(other, "Series", "DataFrame") or other.index.equals(index):
        return other
    own = as_times(other.index)
    if time_form(labels) and not time_form(own):
        return other
    if time_form(labels) == time_form(own) is not None and own.is_unique:
        rows = own.get_indexer(labels)
        if (rows >= 0).all():
            return other.iloc[rows]
    raise InputError(f"{what} has a different index from the series. Align them with {what}.reindex(y.index).")


def gather(y: Any, exog: Any, context: Any, shape: Shape) -> Observed:
    """Line up a series with its exog and context. Missing values are still there."""
    values, labels = as_vector(y, encode=shape.encode), None
    if is_pandas(y, "Series"):
        labels = checked_index(y.index)
        exog, context = _aligned(exog, "exog", y.index, labels), _aligned(context, "context", y.index, labels)
    exog_names: tuple[str, ...] = ()
    context_names: tuple[str, ...] = ()
    if exog is not None:
        exog, exog_names = as_table(exog, "exog", len(values), shape.exog_names)
    if context is not None and shape.wide_context:
        context, context_names = as_table(context, "context", len(values), shape.context_names)
    elif context is not None:
        context = as_vector(context, "context", shape.encode)
        if len(context) != len(values):
            raise InputError(f"context has {len(context):,} values for {len(values):,}. Give one for each.")
    return Observed(values, exog, context, labels, getattr(y, "name", None), exog_names, 0, context_names)


def _arrays(data: Observed) -> list[tuple[str, Floats]]:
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
    if array.ndim == 1 and len(array) > _MANY:
        squares = sum(by_blocks(lambda rows: _sum_of_squares(array[rows]), len(array)))
        if squares <= MAX_MAGNITUDE**2:
            return True
    return array.size == 0 or bool(array.min() >= -MAX_MAGNITUDE and array.max() <= MAX_MAGNITUDE)


def complete_span(data: Observed) -> tuple[int, int]:
    """The rows left once leading and trailing ones with a NaN are trimmed."""
    start, stop = 0, len(data.values)
    for _, array in _arrays(data._replace(context=None) if data.context_names else data):
        if len(array) and (np.isnan(array[0]).any() or np.isnan(array[-1]).any()):
            present: Any = ~np.isnan(array.reshape(len(array), -1)).any(axis=1)
            if not present.any():
                return 0, 0
            start, stop = (
                max(start, int(present.argmax())),
                min(stop, len(array) - int(present[::-1].argmax())),
            )
    return start, max(start, stop)


def check_sizes(data: Observed, allow_missing: bool = True) -> bool:
    """Refuse infinity and huge values, and return whether any is missing. Exog may be missing only with its value."""
    missing = False
    for what, array in _arrays(data):
        if is_usable(array):
            continue
        bad, missing = ~(np.abs(array) <= MAX_MAGNITUDE), True
        if allow_missing:
            bad &= ~(np.isnan(array) & (np.isnan(data.values)[:, None] if what == "exog" else True))
        if not bad.any():
            continue
        spot = tuple(np.argwhere(bad)[0])
        value, where = array[spot], f"position {spot[0] + data.skipped}"
        if data.labels is not None and data.labels.dtype.kind != "i":
            where += f" ({data.labels[spot[0]]})"
        if np.isfinite(value):
            raise InputError(f"{what} has {value:g} at {where}, past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
        raise InputError(f"{what} has {'NaN' if np.isnan(value) else 'infinity'} at {where}. Drop or fill that value.")
    return missing


def observe(y: Any, exog: Any, context: Any, shape: Shape) -> Observed:
    """`gather`, without the incomplete rows at either end."""
    data = gather(y, exog, context, shape)
    span = complete_span(data)
    return data if span == (0, len(data.values)) else data.part(*span)


def check_length(data: Observed, hold_back: int, scored: int = 1) -> None:
    n = len(data.values) - (
        0 if data.imputed_variance is None else int(np.count_nonzero(data.imputed_variance[hold_back:]))
    )
    if n < hold_back + scored:
        raise InputError(
            f"Too few values: {n} given, and this model needs at least {hold_back + scored} "
            f"(the first {hold_back} are context only). Give a longer series, or lower the depth and order."
        )


def check_varies(values: Floats) -> None:
    if abs(values[0] - values[-1]) > 1 / MAX_MAGNITUDE:
        return
    spread = values.max() - values.min()
    if spread == 0:
        raise InputError(f"The series is constant (every value is {values[0]:g}). Give one that varies.")
    if spread < 1 / MAX_MAGNITUDE:
        raise InputError(f"The series varies by only {spread:g}, under the limit of {1 / MAX_MAGNITUDE:g}. Rescale it.")


def warn_if_few(data: Observed, hold_back: int, candidates: int) -> None:
    scored = (
        len(data.present(np.arange(len(data.values)) >= hold_back).nonzero()[0]) if len(data.values) < 10_000 else _FEW
    )
    if scored < _FEW and candidates > 1:
        warn(
            f"Only {scored} values are scored (the first {hold_back} are context), too few to choose among "
            f"{candidates:,} candidates. Give a longer series, or lower the depth and order."
        )
