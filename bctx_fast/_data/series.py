"""Checking users' series, and turning them into contiguous float64."""

import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bctx_fast._checks import MAX_MAGNITUDE
from bctx_fast._types import Floats

Encoder = Callable[[Any], Floats]


class Observed(NamedTuple):
    """A checked series with what goes with it. `values` is read-only, and may be the user's own memory."""

    values: Floats
    exog: Floats | None = None
    context: Floats | None = None
    labels: Any = None
    name: Any = None
    exog_names: tuple[str, ...] = ()
    # How many leading rows were trimmed, so that positions can be given as the user counts them.
    skipped: int = 0

    @property
    def signal(self) -> Floats:
        """What is quantised, unless the base model makes its own signal."""
        return self.values if self.context is None else self.context

    def part(self, start: int, stop: int | None = None) -> "Observed":
        rows = slice(start, stop)
        exog, context, labels = (None if a is None else a[rows] for a in (self.exog, self.context, self.labels))
        return Observed(self.values[rows], exog, context, labels, self.name, self.exog_names, self.skipped + start)


def is_pandas(value: Any, *kinds: str) -> bool:
    """Never imports pandas: if it is not loaded, nothing is one of its types."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def as_floats(data: Any, what: str = "The series") -> Floats:
    """Any array-like of numbers as float64, with missing values as NaN."""
    if isinstance(data, str | bytes):
        raise ValueError(f"{what} is text. Give numbers; read_series(path) reads a file, and BCT takes symbols.")
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, as_floats(data.data, what))
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths. Give one number for each time.") from None
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "cmM":
        kind = "complex numbers" if array.dtype.kind == "c" else "dates or times"
        raise ValueError(f"{what} holds {kind}. Give real numbers; dates belong in a pandas index.")
    items = np.asarray(data, object).ravel()
    return np.array([_as_float(item, position, what) for position, item in enumerate(items)]).reshape(array.shape)


def _as_float(item: Any, position: int, what: str) -> float:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, complex):
        kind = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__}"
        raise ValueError(f"{what} holds {kind} at position {position}: {item!r:.40}. Convert it to numbers.")
    return float(item)  # type: ignore[arg-type]


def as_vector(data: Any, what: str = "The series", encode: Encoder | None = None) -> Floats:
    values = as_floats(data, what) if encode is None else encode(data)
    if values.ndim > 1:
        raise ValueError(
            f"{what} has {'two' if values.ndim == 2 else values.ndim} dimensions, shape {values.shape}. "
            "Give one column; fit_many takes several series."
        )
    values = np.ascontiguousarray(values).view()
    values.flags.writeable = False
    return values


def as_exog(exog: Any, rows: int, known: tuple[str, ...] | None = None) -> tuple[Floats, tuple[str, ...]]:
    """A table of regressors and their names. `known` gives the columns that a fit already has."""
    columns = getattr(exog, "columns", None)
    if columns is None and getattr(exog, "name", None) and (known is None or len(known) == 1):
        columns = [exog.name] if known is None else known
    table = as_floats(exog, "exog")
    if table.ndim > 2:
        raise ValueError(f"exog has {table.ndim} dimensions. Give a row for each time and a column for each regressor.")
    if table.ndim < 2:
        table = table.reshape((1, -1) if rows == 1 else (-1, 1))
    plain_names = tuple(f"exog{j + 1}" for j in range(table.shape[1]))
    names = plain_names if columns is None else tuple(map(str, columns))
    if len(table) != rows:
        raise ValueError(f"exog has {len(table):,} rows for {rows:,} values. Give one row for each.")
    if not names or len(set(names)) < len(names):
        raise ValueError("exog needs at least one column, and no two with the same name.")
    if known is not None:
        by_name = columns is not None and known != plain_names
        if len(names) != len(known) or (by_name and set(names) != set(known)):
            raise ValueError(f"exog has the columns {list(names)}, but the fit has {list(known)}. Give the same.")
        table, names = table[:, [names.index(name) for name in known]] if by_name else table, known
    return np.require(table, requirements=["C", "W"]), names


def gather(
    y: Any, exog: Any, context: Any, encode: Encoder | None = None, exog_names: tuple[str, ...] | None = None
) -> Observed:
    """Line up a series with its exog and context. Missing values are still there."""
    values = as_vector(y, encode=encode)
    labels = y.index if is_pandas(y, "Series") else None
    for what, other in (("exog", exog), ("context", context)):
        if labels is not None and is_pandas(other, "Series", "DataFrame") and not other.index.equals(labels):
            raise ValueError(f"{what} has a different index from the series. Align them with {what}.reindex(y.index).")
    names: tuple[str, ...] = ()
    if exog is not None:
        exog, names = as_exog(exog, len(values), exog_names)
    if context is not None:
        context = as_vector(context, "context", encode)
        if len(context) != len(values):
            raise ValueError(f"context has {len(context):,} values for {len(values):,}. Give one for each.")
    if labels is not None:
        from bctx_fast._data.dates import checked_index

        labels = checked_index(labels)
    return Observed(values, exog, context, labels, getattr(y, "name", None), names)


def _arrays(data: Observed) -> list[tuple[str, Floats]]:
    named = (("The series", data.values), ("exog", data.exog), ("context", data.context))
    return [(what, array) for what, array in named if array is not None]


def _usable(array: Floats) -> bool:
    return array.size == 0 or bool(array.min() >= -MAX_MAGNITUDE and array.max() <= MAX_MAGNITUDE)


def complete_span(data: Observed) -> tuple[int, int]:
    """The rows left once leading and trailing ones with a NaN are trimmed."""
    start, stop = 0, len(data.values)
    for _, array in _arrays(data):
        if len(array) and (np.isnan(array[0]).any() or np.isnan(array[-1]).any()):
            present: Any = ~np.isnan(array.reshape(len(array), -1)).any(axis=1)
            if not present.any():
                return 0, 0
            start, stop = (
                max(start, int(present.argmax())),
                min(stop, len(array) - int(present[::-1].argmax())),
            )
    return start, max(start, stop)


def check_finite(data: Observed) -> Observed:
    for what, array in _arrays(data):
        if _usable(array):
            continue
        spot = tuple(np.argwhere(~(np.abs(array) <= MAX_MAGNITUDE))[0])
        value, where = array[spot], f"position {spot[0] + data.skipped}"
        if data.labels is not None and data.labels.dtype.kind != "i":
            where += f" ({data.labels[spot[0]]})"
        if np.isfinite(value):
            raise ValueError(f"{what} has {value:g} at {where}, past the limit of {MAX_MAGNITUDE:g}. Rescale it.")
        raise ValueError(f"{what} has {'NaN' if np.isnan(value) else 'infinity'} at {where}. Drop or fill that value.")
    return data


def observe(y: Any, exog: Any = None, context: Any = None, encode: Encoder | None = None) -> Observed:
    data = gather(y, exog, context, encode)
    span = complete_span(data)
    return check_finite(data if span == (0, len(data.values)) else data.part(*span))


def check_length(n: int, hold_back: int, scored: int = 1) -> None:
    if n < hold_back + scored:
        raise ValueError(
            f"Too few values: {n} given, and this model needs at least {hold_back + scored} "
            f"(the first {hold_back} are context only). Give a longer series, or lower the depth and order."
        )


def check_varies(values: Floats) -> None:
    if abs(values[0] - values[-1]) > 1 / MAX_MAGNITUDE:
        return
    spread = values.max() - values.min()
    if spread == 0:
        raise ValueError(f"The series is constant (every value is {values[0]:g}). Give one that varies.")
    if spread < 1 / MAX_MAGNITUDE:
        raise ValueError(f"The series varies by only {spread:g}, under the limit of {1 / MAX_MAGNITUDE:g}. Rescale it.")
