"""What a pooled fit keeps of its panel, and how new rows are matched with that."""

from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Shape
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.features.record import Frontier
from bctx_fast.pooled.panel import Panel, canonical_order
from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_dated, show
from bctx_fast.utils.types import Bools, Floats, Ints, State

# Without keep_data, this many dates are kept: to recognise repeats, and to start a series that joins late.
REMEMBERED_DATES = 256
# The calendar continues from this many of the last labels.
_RECENT_LABELS = 64
# Two readings of one value may differ by this share of it.
_ROUNDING = 1e-12


class Merged(NamedTuple):
    """A history with new rows in it. By name: the first value that contradicts one held, and any warning."""

    history: "PanelHistory"
    revisions: dict[Any, str]
    warnings: dict[Any, str]


class PanelHistory(NamedTuple):
    """The raw rows of a panel. A row's number counts from the first date of the fit, whether that is kept or not."""

    # Series are in the order in which they came, and those that came together in canonical order.
    kept: Panel
    # The number of the first row that is kept.
    first_row: int
    keeps_all: bool
    calendar: Calendar
    transform: str | None
    alphabet: Alphabet | None
    # Whether the context is a table, as a forest's is.
    wide_context: bool

    @classmethod
    def begin(cls, panel: Panel, keep: bool, transform: str | None, shape: Shape, calendar: Calendar) -> Self:
        panel = _with_covariates_filled(panel.series(canonical_order(panel.names)), 0)
        alphabet = shape.encode if isinstance(shape.encode, Alphabet) else None
        return cls(panel, 0, keep, calendar, transform, alphabet, shape.wide_context)

    def to_state(self) -> State:
        alphabet = None if self.alphabet is None else self.alphabet.labels
        return self._asdict() | {"kept": self.kept.to_state(), "alphabet": alphabet}

    @classmethod
    def from_state(cls, state: State) -> Self:
        alphabet = None if state["alphabet"] is None else Alphabet(state["alphabet"])
        return cls(**state)._replace(kept=Panel(**state["kept"]), alphabet=alphabet)

    @property
    def n_dates(self) -> int:
        """The number of dates taken in, which is also the number of the next row."""
        return self.first_row + len(self.kept.labels)

    @property
    def shape(self) -> Shape:
        """What new rows must look like."""
        context_names = self.kept.context_names if self.wide_context else ()
        return Shape(self.alphabet, self.kept.exog_names or None, self.wide_context, context_names or None)

    @property
    def frontier(self) -> Frontier:
        return Frontier(self.calendar, self.kept.labels[-_RECENT_LABELS:])

    def clock(self, labels: Any) -> Ints | None:
        """The local times of these labels in seconds, if the calendar has any."""
        return self.calendar.clock(labels) if self.calendar.has_clock else None

    def until(self, stop: int) -> Self:
        """A view of the rows before `stop`, of a history that keeps all."""
        return self._replace(kept=self.kept.dates(0, stop - self.first_row))

    def trimmed(self) -> Self:
        """Without the dates that need not be kept."""
        dropped = len(self.kept.labels) - REMEMBERED_DATES
        if self.keeps_all or dropped <= 0:
            return self
        last = self.kept.dates(dropped)
        return self._replace(kept=last.series(range(len(last.names))), first_row=self.first_row + dropped)

    def merged(self, new: Panel, last_rows: Ints, revise: bool) -> Merged:
        """Add later dates and new names, and values that come late. `last_rows` has each series' last row in use.

        A series that contradicts what is held is named. With `revise` its values replace the old ones, and without,
        all its rows in `new` are passed over.
        """
        self._check_companions(new)
        new = new._replace(labels=self._own_labels(new))
        kept = self.kept
        later = int(new.labels.searchsorted(kept.labels[-1], "right"))
        joining = [new.names[j] for j in canonical_order(new.names) if new.names[j] not in self._columns]
        whole = kept.widened((*kept.names, *joining), kept.labels.append(new.labels[later:]))
        history = self._replace(kept=whole)

        columns = np.array([history._columns[name] for name in new.names])
        rows = whole.labels.get_indexer(new.labels)
        warnings = self._unknown_dates(new, rows)
        cells = np.ix_(rows[rows >= 0], columns)
        values = new.values[rows >= 0]
        is_settled = self.first_row + cells[0] <= np.append(last_rows, [-1] * len(joining))[columns]
        is_revised = is_settled & ~np.isnan(values) & ~np.isclose(values, whole.values[cells], _ROUNDING, 0.0)
        revisions = _described_revisions(
            new.names, whole.labels[cells[0].ravel()], whole.values[cells], values, is_revised
        )

        # A blank never erases a value that is held.
        is_taken = new.given[rows >= 0] & (~np.isnan(values) | np.isnan(whole.values[cells]))
        if not revise:
            is_taken &= ~is_settled & ~is_revised.any(axis=0)
        for field in ("values", "given", "exog", "context"):
            if (table := getattr(whole, field)) is not None:
                block = table[cells]
                block[is_taken] = getattr(new, field)[rows >= 0][is_taken]
                table[cells] = block
        first_changed = int(cells[0].min(initial=len(whole.labels)))
        return Merged(history._replace(kept=_with_covariates_filled(whole, first_changed)), revisions, warnings)

    @property
    def _columns(self) -> dict[Any, int]:
        return {name: column for column, name in enumerate(self.kept.names)}

    def _check_companions(self, new: Panel) -> None:
        for what in ("exog", "context"):
            if getattr(new, what) is None and getattr(self.kept, what) is not None:
                raise InputError(f"This fit has {what}, so update needs {what}= with a row for each value.")
            if getattr(new, what) is not None and getattr(self.kept, what) is None:
                raise InputError(f"This fit was made without {what}. Leave it out of update.")

    def _own_labels(self, new: Panel) -> Any:
        """New labels in the terms of the fit's. Rows with no dates, or numbered afresh, get the calendar's next."""
        own, labels = self.kept.labels, new.labels
        if is_dated(labels):
            if not is_dated(own):
                raise InputError("The new rows have dates, and the fit has row numbers. Give both the same kind.")
            return in_terms_of(own, labels)
        if new.has_labels and len(labels) and not is_dated(own):
            is_numbered_afresh = labels[0] == 0 and labels[-1] < own[-1]
            if not is_numbered_afresh:
                return labels
        following = self.frontier.future(len(labels))
        if following is None:
            raise InputError("The fit's times are irregular, so it cannot tell those of new rows. Give them an index.")
        return following

    def _unknown_dates(self, new: Panel, rows: Ints) -> dict[Any, str]:
        """A warning for each series with a value on a past date that the fit does not have."""
        is_forgotten = (new.labels < self.kept.labels[0]) & (self.first_row > 0)
        is_lost = ((rows < 0) & ~is_forgotten)[:, None] & ~np.isnan(new.values)
        return {
            new.names[column]: (
                f"Its value for {show(new.labels[is_lost[:, column].argmax()])} is left out, as the fit has passed "
                "that date and has no row for it. Fit the whole panel again to include it."
            )
            for column in np.flatnonzero(is_lost.any(axis=0))
        }


def _described_revisions(names: tuple[Any, ...], labels: Any, old: Floats, new: Floats, where: Bools) -> dict[Any, str]:
    revisions = {}
    for column in np.flatnonzero(where.any(axis=0)):
        row = int(where[:, column].argmax())
        revisions[names[column]] = (
            f"The value for {show(labels[row])} was revised: the fit holds {old[row, column]}, and the new data has "
            f"{new[row, column]}. Its new values were left out. Update with revise=True (--revise) to take them."
        )
    return revisions


def latest_rows(is_present: Bools) -> Ints:
    """For each cell, the last row at or before it that is present in its column, or -1. Time is the first axis."""
    rows = np.arange(len(is_present), dtype=np.int32).reshape(-1, *[1] * (is_present.ndim - 1))
    return np.maximum.accumulate(np.where(is_present, rows, np.int32(-1)), axis=0)


def _with_covariates_filled(panel: Panel, first: int) -> Panel:
    """From row `first` on, a blank in exog or the context takes the last value above it, or else 0. Works in place."""
    for table in (panel.exog, panel.context):
        if table is not None and np.isnan(table[first:]).any():
            rows = table[max(first - 1, 0) :]
            source = latest_rows(~np.isnan(rows)).clip(0)
            rows[:] = np.nan_to_num(np.take_along_axis(rows, source, axis=0))
    return panel


def unusable_values(panel: Panel, transform: str | None) -> tuple[Bools, dict[Any, str]]:
    """The cells that no model can take, and for each series that has any, what is wrong with its first."""
    is_observed = ~np.isnan(panel.values)
    too_large = f"infinite or past the limit of {MAX_MAGNITUDE:g}. Correct it, or make it NaN"
    faults: dict[str, Any] = {f"is {too_large}": np.abs(panel.values) > MAX_MAGNITUDE}
    if transform not in (None, "diff"):
        faults[f"is not above 0, as the {transform} transform needs. Correct it, or make it NaN"] = panel.values <= 0
    if panel.exog is not None:
        is_bad_exog = ~(np.abs(panel.exog) <= MAX_MAGNITUDE)
        faults["has exog that is NaN or infinite. Fill it"] = is_observed & is_bad_exog.any(axis=2)
    if panel.context is not None:
        faults[f"has a context that is {too_large}"] = (np.abs(panel.context) > MAX_MAGNITUDE).any(axis=2)
    is_unusable = np.zeros(panel.values.shape, bool)
    reasons: dict[Any, str] = {}
    for fault, is_faulty in faults.items():
        is_unusable |= is_faulty
        for column in np.flatnonzero(is_faulty.any(axis=0)):
            row = int(is_faulty[:, column].argmax())
            value = panel.values[row, column]
            reasons.setdefault(panel.names[column], f"The value for {show(panel.labels[row])} ({value:g}) {fault}.")
    return is_unusable, reasons


def blanked(panel: Panel, is_unusable: Bools) -> Panel:
    """These cells as missing values, with their exog and context."""
    if not is_unusable.any():
        return panel
    tables: dict[str, Any] = {"values": np.where(is_unusable, np.nan, panel.values)}
    for field in ("exog", "context"):
        if (table := getattr(panel, field)) is not None:
            tables[field] = np.where(is_unusable[..., None] | np.isinf(table), np.nan, table)
    return panel._replace(**tables)
