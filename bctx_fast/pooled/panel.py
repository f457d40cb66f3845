"""Many series on one axis of dates, and how users' frames and dicts become that."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import as_times, time_form
from bctx_fast.data.series import Observed, Shape, gather, is_pandas
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.panel.batch import Outcome, attempt
from bctx_fast.panel.frames import is_long, series_items
from bctx_fast.panel.items import Item
from bctx_fast.pooled.dates import as_days, need_aligning_by_day
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import is_dated, show
from bctx_fast.utils.types import Bools, Floats, Ints, State

# The fields of a panel whose first two axes are dates and series, with what stands in a cell that nobody gave.
_TABLES = {"values": np.nan, "given": False, "exog": np.nan, "context": np.nan}


class Panel(NamedTuple):
    """Every table has a row for each date and a column for each series. Dates align the rows."""

    names: tuple[Any, ...]
    # A pandas index in increasing order: times, or row numbers.
    labels: Any
    # NaN where a series has no value.
    values: Floats
    # Whether the series had a row for this date, be its value NaN or not.
    given: Bools
    # Each has a third axis, for its own columns.
    exog: Floats | None = None
    context: Floats | None = None
    exog_names: tuple[str, ...] = ()
    context_names: tuple[str, ...] = ()
    # If not, the labels are only the positions of series that came as arrays.
    has_labels: bool = True

    def to_state(self) -> State:
        return self._asdict()

    def _tables(self) -> dict[str, Any]:
        return {field: table for field in _TABLES if (table := getattr(self, field)) is not None}

    def dates(self, start: int, stop: int | None = None) -> "Panel":
        """A view of some rows."""
        tables = {field: table[start:stop] for field, table in self._tables().items()}
        return self._replace(labels=self.labels[start:stop], **tables)

    def until_last_value(self) -> "Panel":
        """A view without the last dates on which no series has a value, unless it has no value at all."""
        for row in range(len(self.labels), 0, -1):
            if not np.isnan(self.values[row - 1]).all():
                return self.dates(0, row)
        return self

    def series(self, columns: Sequence[int] | Ints) -> "Panel":
        """A copy of some columns."""
        tables = {field: table.take(columns, axis=1) for field, table in self._tables().items()}
        return self._replace(names=tuple(self.names[j] for j in columns), **tables)

    def widened(self, names: tuple[Any, ...], labels: Any) -> "Panel":
        """A copy with more series and dates, which are empty. The new series come after its own."""
        is_extended = labels[: len(self.labels)].equals(self.labels)
        rows = slice(len(self.labels)) if is_extended else labels.get_indexer(self.labels)
        tables: dict[str, Any] = {}
        for field, table in self._tables().items():
            tables[field] = np.full((len(labels), len(names), *table.shape[2:]), _TABLES[field])
            tables[field][rows, : len(self.names)] = table
        return self._replace(names=names, labels=labels, **tables)


class Reading(NamedTuple):
    """A panel, and by name the reason for each series that was left out and the warnings of the others."""

    panel: Panel
    errors: dict[Any, str]
    warnings: dict[Any, list[str]]


def canonical_order(names: Sequence[Any]) -> list[int]:
    """Positions that sort names of any types. Work is done in this order, so the user's order has no effect."""
    return sorted(range(len(names)), key=lambda j: (str(names[j]), type(names[j]).__name__))


def read_panel(data: Any, exog: Any, context: Any, shape: Shape, by_day: bool | None = None) -> Reading:
    """Whatever `fit_many` takes, or one row of a wide frame, on the union of its dates.

    Series with no labels are aligned by position. A series that cannot be read is left out, with its reason.
    `by_day` says whether each timestamp stands for its date in its own zone. By default it does if the series are
    daily, and differ in their zones or closing hours.
    """
    if is_pandas(data, "Series") and not is_long(data):
        data = _row_as_frame(data)
    if _is_plain_wide_frame(data) and shape.encode is None and not _is_by_series(exog) and not _is_by_series(context):
        panel = _from_wide_frame(data, exog, context, shape)
        return Reading(panel._replace(labels=as_days(panel.labels)) if by_day else panel, {}, {})

    items = series_items(data, exog, context)
    outcomes = _read_items(items, shape)
    if by_day is None:
        by_day = need_aligning_by_day([each.result.labels for each in outcomes.values() if each.error is None])
    warnings = {name: outcome.warnings for name, outcome in outcomes.items() if outcome.warnings}
    if by_day:
        outcomes |= {name: attempt(_by_day, each.result) for name, each in outcomes.items() if each.error is None}
    errors = {name: str(outcome.error) for name, outcome in outcomes.items() if outcome.error is not None}
    found = {name: outcome.result for name, outcome in outcomes.items() if name not in errors}
    errors |= _without_companions(found, "exog") | _without_companions(found, "context") | _off_the_axis(found)
    found = {name: series for name, series in found.items() if name not in errors}
    if not found:
        name, reason = next(iter(errors.items()))
        raise InputError(f"No series could be read. {name!r}: {reason}")
    has_labels = any(is_pandas(items[name].y, "Series") for name in found)
    return Reading(_aligned(found)._replace(has_labels=has_labels), errors, warnings)


def _read_items(items: Mapping[Any, Item], shape: Shape) -> dict[Any, Outcome]:
    """Each series, with the columns of exog and of the context that `shape` names, or else that most series have."""
    outcomes = {name: attempt(_read_item, name, item, shape) for name, item in items.items()}
    names = [name for name, outcome in outcomes.items() if outcome.error is None]
    columns = {}
    for position in canonical_order(names):
        series = outcomes[names[position]].result
        columns[names[position]] = series.exog_names, series.context_names
    exog_names = _most_common([own for own, _ in columns.values()])
    context_names = _most_common([own for _, own in columns.values()])
    shape = shape._replace(exog_names=exog_names or None, context_names=context_names or None)
    for name, own in columns.items():
        if own != (exog_names, context_names):
            outcomes[name] = attempt(_read_item, name, items[name], shape)
    return outcomes


def _most_common(columns: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The names of columns that most series have, of those that have any. A tie goes to the first."""
    counts = Counter(filter(None, columns))
    return max(counts, key=counts.__getitem__, default=())


def _by_day(series: Observed) -> Observed:
    return series._replace(labels=as_days(series.labels))


def _row_as_frame(row: Any) -> Any:
    if time_form(as_times(row.index)) or (pd.api.types.is_integer_dtype(row.index) and row.name is None):
        raise InputError("A pooled model takes many series: a dict, a wide DataFrame, or a long one. This is one.")
    return pd.DataFrame(row.to_numpy()[None], None if row.name is None else [row.name], row.index)


def _is_plain_wide_frame(data: Any) -> bool:
    """Whether it can be taken as one block, which spares thousands of calls in a daily update."""
    if not is_pandas(data, "DataFrame") or data.index.nlevels > 1 or "unique_id" in data.columns:
        return False
    is_numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in set(data.dtypes))
    return is_numeric and data.columns.is_unique and data.shape[1] > 0


def _is_by_series(companion: Any) -> bool:
    return isinstance(companion, Mapping) or is_long(companion)


def _from_wide_frame(frame: Any, exog: Any, context: Any, shape: Shape) -> Panel:
    """All series share the labels, exog and context of the first."""
    first = _read_series(None, frame.iloc[:, 0], exog, context, shape)
    values = frame.to_numpy(np.float64)

    def shared(table: Floats | None) -> Floats | None:
        return None if table is None else np.broadcast_to(table[:, None], (*values.shape, table.shape[1]))

    given = np.ones(values.shape, bool)
    return Panel(
        tuple(frame.columns.tolist()),
        first.labels,
        values,
        given,
        exog=shared(first.exog),
        context=shared(first.context),
        exog_names=first.exog_names,
        context_names=first.context_names,
    )


def _read_item(name: Any, item: Item, shape: Shape) -> Observed:
    return _read_series(name, *item.read(), shape)


def _read_series(name: Any, y: Any, exog: Any, context: Any, shape: Shape) -> Observed:
    """One series, with labels that can be aligned, and with its context as a table."""
    exog = _named_for_all(exog, name, "exog")
    context = _named_for_all(context, name, "context")
    series = gather(y, exog, context, shape)
    if series.context is not None and not shape.wide_context:
        series = series._replace(context=series.context[:, None], context_names=("context",))
    labels = pd.RangeIndex(len(series.values)) if series.labels is None else series.labels
    if not is_dated(labels) and labels.dtype.kind not in "iufm":
        raise InputError(f"Labels such as {labels[0]!r} have no order to align series by. Use dates or row numbers.")
    if not labels.is_unique:
        raise InputError(
            f"{show(labels[labels.duplicated()][0])} occurs twice, and a pooled model takes one value for each date. "
            "Resample ticks to bars."
        )
    if not labels.is_monotonic_increasing:
        raise InputError("The row numbers are out of order. Sort the series with sort_index().")
    return series._replace(labels=labels)


def _named_for_all(companion: Any, name: Any, what: str) -> Any:
    """A column of a wide frame is named after its series, and the model needs one name for all series."""
    is_named_after_series = is_pandas(companion, "Series") and name is not None and companion.name == name
    return companion.rename(what) if is_named_after_series else companion


def _without_companions(found: Mapping[Any, Observed], what: str) -> dict[Any, str]:
    """The series that lack the exog, or the context, that others have."""
    lacking = [name for name, series in found.items() if getattr(series, what) is None]
    if len(lacking) == len(found):
        return {}
    return dict.fromkeys(lacking, f"It has no {what}, and the other series have. Give it the same columns.")


def _kind_of(labels: Any) -> str:
    if not is_dated(labels):
        return "row numbers"
    return "times with a zone" if getattr(labels, "tz", None) is not None else f"{labels.inferred_type} labels"


def _off_the_axis(found: Mapping[Any, Observed]) -> dict[Any, str]:
    """The series whose labels are of another kind than most have."""
    kinds = {name: _kind_of(series.labels) for name, series in found.items() if len(series.labels)}
    usual = max(sorted(set(kinds.values())), key=list(kinds.values()).count, default=None)
    return {
        name: f"It has {kind}, and the other series have {usual}. Give all the same kind of index."
        for name, kind in kinds.items()
        if kind != usual
    }


def _aligned(found: Mapping[Any, Observed]) -> Panel:
    """Place each series on the union of all labels. Times with different zones take that of the first name."""
    names = tuple(found)
    in_order = [found[names[j]] for j in canonical_order(names)]
    first = next((series for series in in_order if len(series.labels)), in_order[0])
    labels = first.labels
    for series in in_order:
        if len(series.labels) and not series.labels.equals(labels):
            labels = labels.union(in_terms_of(labels, series.labels) if is_dated(labels) else series.labels)

    def empty(table: Floats | None) -> Floats | None:
        return None if table is None else np.full((len(labels), len(names), table.shape[1]), np.nan)

    values = np.full((len(labels), len(names)), np.nan)
    given = np.zeros(values.shape, bool)
    exog = empty(first.exog)
    context = empty(first.context)
    for column, series in enumerate(found.values()):
        rows = labels.get_indexer(series.labels)
        values[rows, column] = series.values
        given[rows, column] = True
        if exog is not None:
            exog[rows, column] = series.exog
        if context is not None:
            context[rows, column] = series.context
    return Panel(names, labels, values, given, exog, context, first.exog_names, first.context_names)
