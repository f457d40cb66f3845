"""What a fit knows of its series. New rows pass through here: matched, placed, transformed and imputed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.labels import counts_time, time_form
from bctx_fast.data.series import Observed, Shape, as_vector, check_sizes, is_usable
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.doubts import doubt_of, doubtful_rows, in_series, place_of, safe_step
from bctx_fast.features.exog_doubts import exog_doubts
from bctx_fast.features.imputation import WINDOW, carried_forward, filled, latest, with_absent_rows
from bctx_fast.features.overlap import in_terms_of, unseen_rows
from bctx_fast.features.record import RECENT_LABELS, Frontier, Record, block_of, moved_on
from bctx_fast.features.screening import is_ordinary
from bctx_fast.features.transform import Transform
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import Part
from bctx_fast.utils.times import is_dated, is_intraday
from bctx_fast.utils.types import Bools, Floats, Ints, State

# While values come without labels, their times are worked out this many ahead, as pandas is slow for one.
_CLOCKS_AHEAD = 512
# A new value that is doubtful beside the recent ones is judged again beside this many kept ones.
_LONG_MEMORY = 50_000
# This share of a Unix count is under 20 seconds, in any unit.
_TRADE_STEP = 1e-8


class Columns(NamedTuple):
    """What the series is called, and what comes with it. Context names mean that the context is a table."""

    name: Any = None
    exog: tuple[str, ...] = ()
    has_context: bool = False
    context: tuple[str, ...] = ()


class Admitted(NamedTuple):
    """Rows ready for a posterior, and what to warn of once they are in."""

    data: Observed
    transform: Transform | None = None
    notes: tuple[str, ...] = ()


class _Clocks(NamedTuple):
    """Local times that were worked out ahead: those of the unlabelled values from number `first` after `labels`."""

    labels: Any = None
    first: int = 0
    times: Ints = np.zeros(0, np.int64)


class History(Part):
    """A series' columns, calendar, transform and rows. `admit` prepares new rows, and `append` takes them in.

    Its attributes are replaced and never changed, so a shallow copy is a snapshot.
    """

    kind = "history"

    def __init__(self, columns: Columns, calendar: Calendar, keep: bool, alphabet: Alphabet | None = None) -> None:
        self.columns = columns
        # Whether the record has every row.
        self.complete = keep
        self.alphabet = alphabet
        self.frontier = Frontier(calendar)
        self.transform: Transform | None = None
        # A fit made by the command takes transformed values from Python, and raw ones only from files.
        self.takes_raw = True
        self.record: Record | None = None
        # With a transform and a complete record: the raw value of each of the last rows, after the one before them.
        self.raw: Record | None = None
        self.first_label: Any = None
        # How many of the user's rows came before the first that was taken in.
        self.skipped = 0
        # For each regressor, the one value that it has had, or NaN once it has moved. None before any row.
        self.still_exog: Floats | None = None
        # Whether several rows may share a time.
        self.ticks = False
        self.reads_clock = False
        # The latest values, to impute from, and the last row of the context.
        self.recent = np.zeros(0)
        self.last_context: Floats | None = None
        # A step smaller than this raises no doubt. It is 0 until it is needed, and again after a larger step.
        self._safe_step = 0.0
        self._clocks = _Clocks()

    @classmethod
    def begin(
        cls,
        data: Observed,
        keep: bool,
        alphabet: Alphabet | None,
        transform: Transform | None,
        reads_clock: Callable[[Calendar], bool],
    ) -> tuple[Self, Admitted]:
        """An empty history for this series, and its rows. `append` them once a posterior has taken them."""
        columns = Columns(data.name, data.exog_names, data.context is not None, data.context_names)
        history = cls(columns, Calendar.of(data.labels), keep, alphabet)
        history.transform = transform
        history.reads_clock = reads_clock(history.calendar)
        is_clear = alphabet is None and is_ordinary(data.values)
        admitted = history._prepared(data, transform, is_clear)
        doubt = None if is_clear or alphabet is not None else doubt_of(data)
        notes = admitted.notes if doubt is None else (*admitted.notes, doubt)
        notes = (*notes, *exog_doubts(data))
        return history, admitted._replace(notes=notes) if notes else admitted

    def to_state(self) -> State:
        """The saved record. docs/format.md describes its keys."""
        record = self.record and self.record.joined()
        return {
            "name": self.columns.name,
            "exog_names": self.columns.exog,
            "has_context": self.columns.has_context,
            "context_names": self.columns.context,
            "alphabet": self.alphabet and self.alphabet.labels,
            "calendar": self.calendar,
            "transform": self.transform and (self.transform.name, self.transform.last, self.transform.stale),
            "takes_raw": self.takes_raw,
            "complete": self.complete,
            "rows": record and record.block,
            "labels": record.labels[0] if record and record.labels else None,
            "raw": self.raw and self.raw.joined().block,
            "first_label": self.first_label,
            "skipped": self.skipped,
            "still_exog": self.still_exog,
            "last_labels": self.frontier.labels,
            "unlabelled": self.frontier.unlabelled,
            "ticks": self.ticks,
            "reads_clock": self.reads_clock,
            "recent": self.recent,
            "last_context": self.last_context,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        """The history from a saved record, with defaults for the keys that older formats lack."""
        columns = Columns(state["name"], state["exog_names"], state["has_context"], state["context_names"])
        labels = state["labels"]
        last_labels = state["last_labels"]
        calendar = state["calendar"] or Calendar.of(last_labels if labels is None else labels)
        alphabet = state["alphabet"] and Alphabet(state["alphabet"])
        history = cls(columns, calendar, state["complete"], alphabet)
        history.frontier = Frontier(calendar, last_labels, state["unlabelled"])
        history.transform = state["transform"] and Transform(*state["transform"])
        if state["rows"] is not None:
            history.record = Record(state["rows"], () if labels is None else (labels,))
        history.takes_raw = state["takes_raw"]
        history.first_label = state["first_label"]
        history.ticks = state["ticks"]
        history.reads_clock = state["reads_clock"]
        history.recent = state["recent"]
        history.last_context = state["last_context"]
        # Files before format 3 lack the rest.
        if state.get("raw") is not None:
            history.raw = Record(state["raw"])
        loses_first_row = history.transform is not None and history.transform.takes_differences
        history.skipped = state.get("skipped", int(loses_first_row))
        history.still_exog = state.get("still_exog")
        if history.still_exog is None and columns.exog:
            history.still_exog = np.full(len(columns.exog), math.nan)
            if history.complete:
                exog = state["rows"][1 : 1 + len(columns.exog)].T
                history.still_exog = _still_values(exog[0], exog)
        return history

    @property
    def calendar(self) -> Calendar:
        return self.frontier.calendar

    @property
    def shape(self) -> Shape:
        return Shape(self.alphabet, self.columns.exog or None, bool(self.columns.context), self.columns.context or None)

    def admit(self, data: Observed, raw: bool) -> Admitted:
        """The rows of an update that are new. `raw` says whether they still need the transform."""
        transform = self.transform if raw else None
        data = data._replace(labels=self._own_labels(data.labels))
        if self._may_overlap(data.labels):
            data, transform = self._unseen(data, transform)
        if not len(data.values):
            return Admitted(data)
        if transform is not None and transform.takes_differences and math.isnan(transform.last):
            raise InputError("The fit does not know its last raw value. Give dated values that include its last day.")
        rows, after, notes = self._prepared(data, transform)
        if self.transform is not None and not raw:
            levels = self.transform.levels(np.nan_to_num(rows.unfilled()))
            after = self.transform.after(levels)
            rows = rows._replace(raw=np.where(np.isnan(rows.unfilled()), math.nan, levels))
        doubt = doubt_of(data, self._doubtful_rows(data, transform)) if self.alphabet is None else None
        return Admitted(rows, after, notes if doubt is None else (*notes, doubt))

    def _doubtful_rows(self, data: Observed, transform: Transform | None) -> Ints:
        """The positions of the doubtful values among new ones, which are raw if there is a transform."""
        rows = _doubtful_after(self.recent, None, data, transform)
        if len(rows) and self.record is not None:
            held = self._held()
            held = held.part(max(0, len(held.values) - _LONG_MEMORY))
            earlier = np.where(np.isinf(held.values), math.nan, held.values)
            rows = _doubtful_after(earlier, held.exog, data, transform)
        return rows

    def admit_one(self, value: float) -> Admitted:
        """`admit`, quickly, for an ordinary number with no label, exog or context."""
        values = np.array([value])
        transform = self.transform
        needs_nothing = transform is None and not self.reads_clock
        if needs_nothing and abs(value - self.recent.item(-1)) < self._safe_step:
            return Admitted(Observed(values))

        self._safe_step = self._safe_step or safe_step(self.recent)
        raw = None
        if transform is not None and self.takes_raw and value > 0:
            raw = values
            values = transform.forward(raw)
            transform = Transform(transform.name, value)
        transform_is_current = transform is None or raw is not None
        if transform_is_current and abs(values[0] - self.recent[-1]) < self._safe_step:
            clock = self.next_clocks(1) if self.reads_clock else None
            return Admitted(Observed(values, clock=clock, raw=raw), transform)

        self._safe_step = 0.0
        return self.admit(Observed(np.array([value])), self.takes_raw)

    def _unseen(self, data: Observed, transform: Transform | None) -> tuple[Observed, Transform | None]:
        """The rows that the fit has not seen, and the transform that they start from."""
        last_label = self.frontier.labels[-1]
        if self.record is None:
            return data.part(int(data.labels.searchsorted(last_label, "right"))), transform
        return unseen_rows(self._held(), data, transform, self.first_label[0], last_label, self.ticks)

    def _own_labels(self, labels: Any) -> Any:
        """These labels if they carry on from the fit's, and otherwise None. A fresh 0, 1, 2 does not."""
        own = self.frontier.labels
        if labels is None or own is None or not len(labels):
            return None
        if is_dated(own):
            return in_terms_of(own, labels) if is_dated(labels) else None
        if own.dtype.kind not in "iu":
            return labels
        if labels.dtype.kind not in "iu":
            return None
        # Only the first tells, since numbers that were taken for years may run past the last year.
        same_times = self.calendar.form is not None and time_form(labels[:1]) == self.calendar.form
        return labels if same_times or _count_time(own, labels) or labels[0] > own[-1] else None

    def _may_overlap(self, labels: Any) -> bool:
        """Whether some of these labels may be times that the fit has seen."""
        if labels is None:
            return False
        if self.calendar.form is None and not _count_time(self.frontier.labels, labels):
            return False
        if self.calendar.form is None and _may_be_another_trade(self.frontier.labels, labels[0]):
            return False
        return bool(self.frontier.unlabelled or labels[0] <= self.frontier.labels[-1])

    def prepare(self, data: Observed) -> Admitted:
        """Raw rows that are all new: placed on the calendar, transformed, and with missing values imputed."""
        return self._prepared(data, self.transform)

    def _prepared(self, data: Observed, transform: Transform | None, is_clear: bool = False) -> Admitted:
        """As `prepare`, with this transform. The result holds the transform as it stands after the rows.

        `is_clear` says that the values are known to be present and usable, which spares a pass over them.
        """
        has_missing = check_sizes(data) if data.has_covariates or not is_clear else False
        note = ""
        if data.labels is not None and self.calendar.grid is not None:
            counts, labels, note = self.calendar.gaps(data.labels, self._labels_before())
            if counts is not None:
                data = with_absent_rows(data, counts, labels)
                has_missing = True
        if transform is not None and len(data.values):
            raw = data.values
            data = data._replace(values=as_vector(transform.across_gaps(raw, data.labels, self.recent)), raw=raw)
            if not len(self.recent):
                data = _from_first_value(data)
                # The first change starts from the last raw value before it.
                dropped = raw[: len(raw) - len(data.values)]
                self.transform = transform.after(dropped) if len(dropped) else transform
            transform = transform.after(raw)
            has_missing = check_sizes(Observed(data.values, skipped=data.skipped)) or has_missing
        if has_missing:
            data, context_note = self._with_companions_filled(data)
            data, values_note = self._with_values_imputed(data)
            note = " ".join(filter(None, (values_note, context_note, note)))
        if self.reads_clock and len(data.values):
            clock = self.next_clocks(len(data.values)) if data.labels is None else self.calendar.clock(data.labels)
            data = data._replace(clock=clock)
        return Admitted(data, transform, (note,) if note else ())

    def _labels_before(self) -> Any:
        """The labels just before any new rows, or None if they are not known."""
        labels = self.frontier.filler().dropna() if self.frontier.unlabelled else self.frontier.labels
        return labels if labels is not None and len(labels) else None

    def _with_companions_filled(self, data: Observed) -> tuple[Observed, str]:
        """The rows with exog and the context carried forward over their gaps, and a note on those of the context."""
        if data.exog is not None:
            data = data._replace(exog=carried_forward(data.exog, None))
        if data.context is None:
            return data, ""
        lacks_context = np.isnan(data.context).reshape(len(data.values), -1).any(axis=1)
        count = int(np.sum(lacks_context & ~np.isnan(data.values)))
        context = carried_forward(data.context, self.last_context)
        data = data._replace(context=context if data.context_names else as_vector(context))
        if not count:
            return data, ""
        rows = "1 row" if count == 1 else f"{count:,} rows"
        return data, f"The context is missing in {rows}, and keeps its last value there."

    def _with_values_imputed(self, data: Observed) -> tuple[Observed, str]:
        """The rows with their missing values imputed, and a note on those."""
        missing = np.isnan(data.values)
        count = int(missing.sum())
        if not count:
            return data, ""
        at = int(missing.argmax())
        first = place_of(data, at)
        counted = f"{count:,} values are missing, the first at" if count > 1 else "1 value is missing, at"
        values, variance = filled(self.recent, data.values, self.alphabet is not None)
        data = data._replace(values=values, imputed_variance=variance)
        return data, f"{in_series(data.name)}{counted} {first}. A missing value keeps its place, and is not scored."

    def next_clocks(self, n: int) -> Ints | None:
        """The local times of the next rows. Irregular times stay at the last one."""
        if not self.reads_clock:
            return None
        calendar, labels, unlabelled = self.frontier
        known = self._clocks
        start = unlabelled - known.first
        are_known = known.labels is labels and 0 <= start <= len(known.times) - n
        if are_known:
            return known.times[start : start + n]
        size = n + _CLOCKS_AHEAD if unlabelled else n
        future = self.frontier.future(size)
        times = calendar.clock(labels[-1:]).repeat(size) if future is None else calendar.clock(future)
        self._clocks = _Clocks(labels, unlabelled, times)
        return times[:n]

    def append(self, admitted: Admitted, private: bool = False) -> None:
        """Take in rows that a posterior has taken. `private` says that nobody else can change them."""
        data = admitted.data
        if admitted.transform is not None and self.complete:
            self._append_raw(data)
        self.transform = admitted.transform
        # A live loop's single value takes the shortest way, with no call to spare.
        is_bare = data.labels is None and data.exog is None and data.context is None and data.imputed_variance is None
        if is_bare and self.complete and self.record is not None and data.values.size == 1:
            calendar, labels, unlabelled = self.frontier
            self.frontier = Frontier(calendar, labels, unlabelled + 1)
            self.recent = np.concatenate((self.recent[1 - WINDOW :], data.values))
            self.record = self.record.appended(data.values[None].copy(), (), True)
            return
        is_first = not len(self.recent)
        labels = data.labels
        if is_first:
            self.skipped = data.skipped
        if data.exog is not None:
            self.still_exog = _still_values(data.exog[0] if self.still_exog is None else self.still_exog, data.exog)
        if labels is not None and is_first:
            self.first_label = labels[:1].copy()
        if labels is not None and self.calendar.form is not None and not self.ticks:
            self.ticks = self._are_ticks(labels, is_first)
        self.frontier, recorded = moved_on(self.frontier, labels, len(data.values))
        self.recent = latest(self.recent, data.unfilled())
        if data.context is not None:
            self.last_context = data.context[-1:].copy()
        # A dated fit that keeps no data still records its last rows, to recognise repeats.
        if self.complete or self.calendar.form is not None:
            block = block_of(data, self.complete, private)
            if self.record is not None:
                self.record = self.record.appended(block, recorded, self.complete)
            else:
                self.record = Record(block, recorded) if self.complete else Record(block, recorded).trimmed()

    def _append_raw(self, data: Observed) -> None:
        """Keep the raw values of these rows, from which a revision starts."""
        if data.raw is None or self.transform is None:
            self.raw = None
            return
        before = self.raw or Record(np.array([[self.transform.last]]))
        self.raw = before.appended(data.raw[None].copy(), (), True)

    def raw_values(self, values: Floats) -> tuple[Floats, Bools]:
        """The raw value before the record's rows and that of each, shape (n + 1,), and which of the n are lost.

        `values` are the n recorded ones. Where raw values were not kept they are worked back from their changes, as
        far as the last gap.
        """
        assert self.transform is not None
        kept = np.array([self.transform.last]) if self.raw is None else self.raw.joined().block[0]
        earlier = values[: len(values) + 1 - len(kept)]
        # Missing values after the last known one leave it as it is.
        known = len(earlier) - int(np.isnan(earlier[::-1]).argmin()) if len(earlier) else 0
        levels = np.full(len(values) + 1, math.nan)
        anchor = Transform(self.transform.name, float(kept[0]))
        levels[: known + 1] = anchor.levels_before(np.append(math.nan, earlier[:known]))
        levels[len(earlier) + 1 :] = kept[1:]
        is_lost = np.isnan(levels[1:]) & ~np.isnan(values)
        return levels, is_lost

    def _are_ticks(self, labels: Any, is_first: bool) -> bool:
        """Whether these new times repeat, or are irregular times of day, which may repeat later."""
        repeats_last = not is_first and labels[0] == self.frontier.labels[-1]
        if repeats_last or not labels.is_unique:
            return True
        return self.calendar.unit == "local" and not self.calendar.is_regular and bool(is_intraday(labels))

    def _held(self) -> Observed:
        """The rows as recorded: NaN is a missing value, and infinity an absent row."""
        assert self.record is not None
        self.record = self.record.joined()
        block = self.record.block
        name, exog_names, has_context, context_names = self.columns
        labels = None
        if self.record.labels:
            labels = self.record.labels[0]
            if self.frontier.unlabelled:
                labels = labels.append(self.frontier.filler())
            labels = labels[len(labels) - block.shape[1] :]
        first_context = 1 + len(exog_names)
        exog = np.ascontiguousarray(block[1:first_context].T) if exog_names else None
        context = None
        if context_names:
            context = np.ascontiguousarray(block[first_context:].T)
        elif has_context:
            context = as_vector(block[first_context])
        return Observed(as_vector(block[0]), exog, context, labels, name, exog_names, context_names=context_names)

    def everything(self, needed_by: str) -> Observed:
        """The whole series, as the posterior met it. `needed_by` begins the message if it was not kept."""
        if not self.complete:
            raise InputError(
                f"{needed_by} needs the series, which this fit did not keep (keep_data=False, or a long stream). "
                "Fit an array again with keep_data=True."
            )
        data = self._held()
        if not is_usable(data.values):
            absent = np.isinf(data.values)
            values, variance = filled(np.zeros(0), np.where(absent, np.nan, data.values), self.alphabet is not None)
            data = data._replace(values=values, imputed_variance=variance, absent=absent if absent.any() else None)
        if self.reads_clock:
            data = data._replace(clock=self._clock_as_met(data.labels))
        return data

    def _clock_as_met(self, labels: Any) -> Ints:
        """The local time of each recorded row. Values that came without labels had the calendar's next ones."""
        clock = self.calendar.clock(labels).copy()
        unlabelled_runs = np.flatnonzero(np.diff(labels.isna(), prepend=False, append=False)).reshape(-1, 2)
        for start, stop in unlabelled_runs.tolist():
            guess = self.calendar.following(labels[:start][-RECENT_LABELS:].dropna(), stop - start)
            clock[start:stop] = clock[start - 1] if guess is None else self.calendar.clock(guess)
        return clock

    def past(self) -> "Past":
        return Past(self.columns.name, self.recent, self.frontier, self.record, self.transform, self.alphabet)


class Past(NamedTuple):
    """What a forecast keeps of its history, to label its steps and to draw what came before."""

    name: Any
    recent: Floats
    frontier: Frontier
    record: Record | None
    transform: Transform | None
    alphabet: Alphabet | None

    def __reduce__(self) -> tuple[Any, ...]:
        record = self.record and self.record.joined().trimmed()
        return Past, tuple(self._replace(record=record))

    def labels(self) -> Any:
        """Those of `recent`, where they are known."""
        record = self.record and self.record.joined()
        if record is None or not record.labels:
            return None
        n = len(self.recent)
        labels = record.labels[0][-n:].append(self.frontier.filler())[-n:]
        return labels if len(labels) == n else None


def _count_time(*indexes: Any) -> bool:
    """Whether these are all rising numbers that stand for times, as those in the column ds of a long frame do."""

    def stands_for_times(index: Any) -> bool:
        return (index.name == "ds" and index.dtype.kind in "iu") or counts_time(index)

    return all(stands_for_times(index) and index.is_monotonic_increasing and index.is_unique for index in indexes)


def _may_be_another_trade(own: Any, label: Any) -> bool:
    """Whether a label repeats the last of some Unix counts that come as closely as trades, which can share a time."""
    if label != own[-1] or own.name == "ds":
        return False
    return bool((np.diff(own) < _TRADE_STEP * label).any())


def _still_values(before: Floats, exog: Floats) -> Floats:
    """For each regressor, its value `before` if it has that in every row of `exog`, and otherwise NaN."""
    could_be_still = exog[-1] == before
    if not could_be_still.any():
        return np.full(len(before), math.nan)
    return np.where((exog == before).all(axis=0), before, math.nan)


def _doubtful_after(earlier: Floats, exog: Floats | None, data: Observed, transform: Transform | None) -> Ints:
    """The doubtful rows of `data`, beside the earlier modelled values and their exog. With a transform it is raw."""
    if transform is not None:
        earlier = transform.rough_levels_before(earlier)
    if exog is not None and data.exog is not None:
        exog = np.concatenate((exog, data.exog))
    rows = doubtful_rows(np.concatenate((earlier, data.values)), exog) - len(earlier)
    return rows[rows >= 0]


def _from_first_value(data: Observed) -> Observed:
    """Without the leading rows that have no value, as the first of a differenced series has none."""
    present = ~np.isnan(data.values)
    return data.part(int(present.argmax()) if present.any() else len(present))
