"""What a pooled fit keeps of its panel, and how new rows are matched with that."""

from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Shape
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.features.record import RECENT_LABELS, Frontier
from bctx_fast.features.transform import checked_transform
from bctx_fast.pooled.dates import are_plain_days, first_leap
from bctx_fast.pooled.panel import Panel, canonical_order
from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_dated, show
from bctx_fast.utils.types import Bools, Floats, Ints, State

# Without keep_data, this many dates are kept: to recognise repeats, and to start a series that joins late.
REMEMBERED_DATES = 256
# A series counts as trading if it has a value on one of this many dates.
_TRADING_DATES = 5
# Two readings of one value may differ by this share of it.
_ROUNDING = 1e-12


class Merged(NamedTuple):
    """A history with new rows in it. By name: why a series' new values were passed over, and its warnings."""

    history: "PanelHistory"
    errors: dict[Any, str]
    warnings: dict[Any, list[str]]
    # Whether `revise` changed a date that had passed, so that what was learnt is out of date.
    is_revised: bool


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
        return Frontier(self.calendar, self.kept.labels[-RECENT_LABELS:])

    @property
    def is_by_day(self) -> bool:
        """Whether its labels are plain dates, so that a new timestamp stands for its date in its own zone."""
        return are_plain_days(self.kept.labels[-RECENT_LABELS:])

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

        With `revise`, new values replace those held, and past dates that the fit lacks are inserted. Without it, a
        series that contradicts what is held is named, and all its rows in `new` are passed over.
        """
        self._check_companions(new)
        new = new._replace(labels=self._own_labels(new))
        new, strays = self._without_strays(new.until_last_value())
        new = new.until_last_value()
        kept = self.kept
        later = int(new.labels.searchsorted(kept.labels[-1], "right"))
        labels = kept.labels.append(new.labels[later:])
        if revise:
            labels = _with_dates_inserted(labels, new.dates(0, later))
        known = set(kept.names)
        joining = [new.names[j] for j in canonical_order(new.names) if new.names[j] not in known]
        whole = kept.widened((*kept.names, *joining), labels)

        rows = labels.get_indexer(new.labels)
        warnings = self._date_warnings(new, rows, later)
        last_settled = np.full(len(whole.names), -1)
        if not revise:
            last_settled[: len(last_rows)] = last_rows - self.first_row
        revisions = _lay_over(whole, new, rows, last_settled)
        whole = _with_covariates_filled(whole, int(rows[rows >= 0].min(initial=len(labels))))
        is_revised = revise and _past_differs(kept, whole)
        return Merged(self._replace(kept=whole), strays | revisions, warnings, is_revised)

    def _without_strays(self, new: Panel) -> tuple[Panel, dict[Any, str]]:
        """The new rows without those that a few series have far beyond the panel's dates, and a reason for each."""
        later = int(new.labels.searchsorted(self.kept.labels[-1], "right"))
        recent = self.kept.dates(-REMEMBERED_DATES)
        labels = recent.labels.append(new.labels[later:])
        leap = first_leap(labels, len(recent.labels))
        if leap is None:
            return new, {}
        known = set(recent.names)
        whole = recent.widened((*recent.names, *(name for name in new.names if name not in known)), labels)
        _lay_over(whole, new, labels.get_indexer(new.labels), np.full(len(whole.names), -1))
        _, reasons = without_strays(whole, len(recent.labels))
        if not reasons:
            return new, {}
        return new.dates(0, later + leap - len(recent.labels)), reasons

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

    def _date_warnings(self, new: Panel, rows: Ints, later: int) -> dict[Any, list[str]]:
        """For each series with a value on a past date that the fit lacks, or after dates that the update skips.

        `rows` has the row of each new date, or -1. The new dates from `later` on follow the fit's last.
        """
        is_forgotten = (new.labels < self.kept.labels[0]) & (self.first_row > 0)
        is_lost = ((rows < 0) & ~is_forgotten)[:, None] & ~np.isnan(new.values)
        remedy = "Update with revise=True (--revise)" if self.keeps_all else "Fit the whole panel again"
        warnings = {}
        for column in np.flatnonzero(is_lost.any(axis=0)):
            warnings[new.names[column]] = [
                f"Its value for {show(new.labels[is_lost[:, column].argmax()])} is left out, as the fit has passed "
                f"that date and has no row for it. {remedy} to include it."
            ]
        if skip := self.calendar.gaps(new.labels[later:], self.kept.labels[-1:]).note:
            for column in np.flatnonzero(~np.isnan(new.values[later:]).all(axis=0)):
                warnings.setdefault(new.names[column], []).append(f"{skip} The panel takes it as one step.")
        return warnings


def checked_history(
    panel: Panel, training_dates: int, transform: str | None, shape: Shape
) -> tuple[PanelHistory, dict[Any, str]]:
    """The panel's history, and the reason for each series that has a value which no model can take.

    Such a value in the training dates leaves its series out. A later one is only taken as missing, since an
    earlier forecast must not depend on it.
    """
    checked_transform(transform)
    if shape.encode is not None and transform is not None:
        raise InputError("A model of symbols takes no transform. Turn the values into symbols first.")
    is_unusable, errors = unusable_values(panel, transform)
    is_sound = ~is_unusable[:training_dates].any(axis=0)
    if not is_sound.any():
        name, reason = next(iter(errors.items()))
        raise InputError(f"No series can be used. {name!r}: {reason}")
    panel = blanked(panel, is_unusable)
    if not is_sound.all():
        panel = panel.series(np.flatnonzero(is_sound))
    calendar = Calendar.of(panel.labels[:training_dates])
    return PanelHistory.begin(panel, keep=True, transform=transform, shape=shape, calendar=calendar), errors


def without_strays(panel: Panel, first: int) -> tuple[Panel, dict[Any, str]]:
    """The panel without its last dates, if they lie far beyond the others and at most half of the series have them.

    Such a date is a slip, such as a wrong year. If the panel moved on to it, every later row would lie in its past.
    Only the rows from `first` on are judged. Also returns the reason for each series that loses a value.
    """
    leap = first_leap(panel.labels, first)
    if leap is None:
        return panel, {}
    is_beyond = ~np.isnan(panel.values[leap:])
    leaping = np.flatnonzero(is_beyond.any(axis=0))
    is_trading = ~np.isnan(panel.values[leap - _TRADING_DATES : leap]).all(axis=0)
    if 2 * len(leaping) > is_trading.sum():
        return panel, {}
    reasons = {
        panel.names[column]: (
            f"Its value for {show(panel.labels[leap + is_beyond[:, column].argmax()])} is left out, as that is long "
            f"after the other series' last date, {show(panel.labels[leap - 1])}. Correct the date, or give their rows "
            "with it."
        )
        for column in leaping
    }
    return panel.dates(0, leap), reasons


def _with_dates_inserted(labels: Any, new: Panel) -> Any:
    """The labels, with those on which `new` has a value."""
    lacking = new.labels[~np.isnan(new.values).all(axis=1)].difference(labels)
    return labels.union(lacking) if len(lacking) else labels


def _lay_over(whole: Panel, new: Panel, rows: Ints, last_settled: Ints) -> dict[Any, str]:
    """Write the new rows into `whole`, each at its place in `rows` unless that is -1.

    Each series of `whole` keeps its rows up to `last_settled`. One whose new values contradict those takes no new
    row at all. Returns the first contradiction of each such series.
    """
    column_of = {name: column for column, name in enumerate(whole.names)}
    columns = np.array([column_of[name] for name in new.names])
    is_placed = rows >= 0
    cells = np.ix_(rows[is_placed], columns)
    values = new.values[is_placed]
    held = whole.values[cells]
    is_settled = cells[0] <= last_settled[columns]
    is_revised = is_settled & ~np.isnan(values) & ~np.isclose(values, held, _ROUNDING, 0.0)

    # A blank never erases a value that is held.
    is_taken = new.given[is_placed] & (~np.isnan(values) | np.isnan(held))
    is_taken &= ~is_settled & ~is_revised.any(axis=0)
    for field in ("values", "given", "exog", "context"):
        if (table := getattr(whole, field)) is not None:
            block = table[cells]
            block[is_taken] = getattr(new, field)[is_placed][is_taken]
            table[cells] = block
    return _described_revisions(new.names, new.labels[is_placed], held, values, is_revised)


def _past_differs(old: Panel, new: Panel) -> bool:
    """Whether `new`, which has all the series and dates of `old`, differs from it on or before its last date."""
    past = new.dates(0, len(old.labels))
    if not past.labels.equals(old.labels):
        return True
    old = old.widened(new.names, old.labels)
    if not np.allclose(past.values, old.values, _ROUNDING, 0.0, equal_nan=True):
        return True
    has_value = ~np.isnan(old.values)
    return any(
        not np.allclose(table[has_value], held[has_value], _ROUNDING, 0.0)
        for table, held in ((past.exog, old.exog), (past.context, old.context))
        if table is not None and held is not None
    )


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
