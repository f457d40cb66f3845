"""What a fit knows of its series. New rows pass through here: matched, placed, transformed and filled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.labels import time_form
from bctx_fast.data.series import Observed, Shape, as_vector, check_sizes, is_usable
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.imputation import WINDOW, carried_forward, filled, latest
from bctx_fast.features.overlap import count_repeats, in_terms_of, jump_note, usual_reach
from bctx_fast.features.record import Frontier, Record, block_of, moved_on
from bctx_fast.features.transform import Transform
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import Part
from bctx_fast.utils.times import is_dated, is_intraday, show
from bctx_fast.utils.types import Floats, Ints, State

_CLOCKS_AHEAD = 512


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


class History(Part):
    """Its attributes are replaced and never changed, so a shallow copy is a snapshot."""

    kind = "history"

    def __init__(self, columns: Columns, calendar: Calendar, keep: bool, alphabet: Alphabet | None = None) -> None:
        self.columns, self.complete, self.alphabet = columns, keep, alphabet
        self.frontier = Frontier(calendar)
        self.transform: Transform | None = None
        # A fit made by the command takes transformed values from Python, and raw ones only from files.
        self.takes_raw = True
        self.record: Record | None = None
        self.first_label: Any = None
        self.ticks = self.reads_clock = False
        # The latest values, for stand-ins, and the last row of the context.
        self.recent = np.zeros(0)
        self.last_context: Floats | None = None
        self._reach, self._clocks = 0.0, (None, 0, np.zeros(0, np.int64))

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
        history.transform, history.reads_clock = transform, reads_clock(history.calendar)
        return history, history.prepare(data)

    def to_state(self) -> State:
        record = self.record and self.record.joined()
        return {
            "name": self.columns.name,
            "exog_names": self.columns.exog,
            "has_context": self.columns.has_context,
            "context_names": self.columns.context,
            "alphabet": self.alphabet and self.alphabet.labels,
            "calendar": self.calendar,
            "transform": self.transform and tuple(self.transform),
            "takes_raw": self.takes_raw,
            "complete": self.complete,
            "rows": record and record.block,
            "labels": record.labels[0] if record and record.labels else None,
            "first_label": self.first_label,
            "last_labels": self.frontier.labels,
            "unlabelled": self.frontier.unlabelled,
            "ticks": self.ticks,
            "reads_clock": self.reads_clock,
            "recent": self.recent,
            "last_context": self.last_context,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        columns = Columns(state["name"], state["exog_names"], state["has_context"], state["context_names"])
        labels, last = state["labels"], state["last_labels"]
        calendar = state["calendar"] or Calendar.of(last if labels is None else labels)
        history = cls(columns, calendar, state["complete"], state["alphabet"] and Alphabet(state["alphabet"]))
        history.frontier = Frontier(calendar, last, state["unlabelled"])
        history.transform = state["transform"] and Transform(*state["transform"])
        if state["rows"] is not None:
            history.record = Record(state["rows"], () if labels is None else (labels,))
        history.takes_raw, history.first_label = state["takes_raw"], state["first_label"]
        history.ticks, history.reads_clock = state["ticks"], state["reads_clock"]
        history.recent, history.last_context = state["recent"], state["last_context"]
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
        labels = self._own_labels(data.labels)
        data = data._replace(labels=labels)
        overlaps = labels is not None and self.calendar.form is not None and len(labels) > 0
        if overlaps and (self.frontier.unlabelled or labels[0] <= self.frontier.labels[-1]):
            data, transform = self._unseen(data, transform)
        if not len(data.values):
            return Admitted(data)
        if transform is not None and transform.name != "log" and math.isnan(transform.last):
            raise InputError("The fit does not know its last raw value. Give dated values that include its last day.")
        data, after, notes = self._prepared(data, transform)
        if self.transform is not None and not raw:
            after = self.transform.after(self.transform.levels(np.nan_to_num(data.unfilled())))
        if self.alphabet is None and (note := jump_note(self.recent, data.unfilled(), self.transform)):
            notes += (note,)
        return Admitted(data, after, notes)

    def admit_one(self, value: float) -> Admitted:
        """`admit`, quickly, for an ordinary number with no label, exog or context."""
        data = Observed(np.array([value]))
        if self.transform is None and not self.reads_clock and abs(value - self.recent.item(-1)) < self._reach:
            return Admitted(data)
        self._reach = self._reach or usual_reach(self.recent)
        transform = self.transform
        if transform is not None and self.takes_raw and value > 0:
            data, transform = Observed(transform.forward(data.values)), Transform(transform.name, value)
        if (transform is None or transform.last == value) and abs(data.values[0] - self.recent[-1]) < self._reach:
            return Admitted(data._replace(clock=self.next_clocks(1)), transform)
        self._reach = 0.0
        return self.admit(Observed(np.array([value])), self.takes_raw)

    def _own_labels(self, labels: Any) -> Any:
        """These labels if they carry on from the fit's; a fresh 0, 1, 2 does not."""
        own = self.frontier.labels
        if labels is None or own is None or not len(labels):
            return None
        if is_dated(own):
            return in_terms_of(own, labels) if is_dated(labels) else None
        if own.dtype.kind not in "iu":
            return labels
        same_times = self.calendar.form is not None and time_form(labels) == self.calendar.form
        return labels if labels.dtype.kind in "iu" and (same_times or labels[0] > own[-1]) else None

    def _unseen(self, data: Observed, transform: Transform | None) -> tuple[Observed, Transform | None]:
        held, raw, last = self._held(), data.values, self.frontier.labels[-1]
        if not held.labels.notna().any():
            return data.part(int(data.labels.searchsorted(last, "right"))), transform
        modelled = data
        if transform is not None:
            values = Transform(transform.name).forward(raw, data.labels)
            modelled = data._replace(values=values)
        seen = count_repeats(held, modelled, self.first_label[0], self.ticks)
        if transform is not None and seen and data.labels[seen - 1] == held.labels[-1]:
            if math.isnan(transform.last):
                transform = transform.after(raw[:seen])
            elif not transform.stale and abs(raw[seen - 1] - transform.last) > 1e-12 * abs(transform.last):
                if not (self.ticks and data.labels[0] == last):
                    raise InputError(
                        f"The value for {show(last)} was revised: the fit read {transform.last}, and the new data "
                        f"has {raw[seen - 1]}. Fit the revised series again."
                    )
                seen = 0
        if self.ticks and data.labels[0] == last and 0 < seen < int(np.sum(held.labels[-4096:] == last)):
            # A batch that repeated the ticks of this time would have them all.
            seen = 0 if transform is not None or len(raw) > seen else seen
        return data.part(seen), transform

    def prepare(self, data: Observed) -> Admitted:
        """Raw rows that are all new: placed on the calendar, transformed, and with stand-ins."""
        return self._prepared(data, self.transform)

    def _prepared(self, data: Observed, transform: Transform | None) -> Admitted:
        missing, note = check_sizes(data), ""
        if data.labels is not None and self.calendar.grid is not None:
            before = self.frontier.labels
            if self.frontier.unlabelled:
                before = self.frontier.filler().dropna()
            counts, labels, note = self.calendar.gaps(
                data.labels, before if before is not None and len(before) else None
            )
            if counts is not None:
                data, missing = _with_absent_rows(data, counts, labels), True
        if transform is not None and len(data.values):
            raw = data.values
            data = data._replace(values=as_vector(transform.forward(raw, data.labels)))
            transform = transform.after(raw)
            if not len(self.recent):
                present = ~np.isnan(data.values)
                data = data.part(int(present.argmax()) if present.any() else len(present))
            missing = check_sizes(Observed(data.values, skipped=data.skipped)) or missing
        if missing:
            data, note = self._filled(data, note)
        if self.reads_clock and len(data.values):
            clock = self.next_clocks(len(data.values)) if data.labels is None else self.calendar.clock(data.labels)
            data = data._replace(clock=clock)
        return Admitted(data, transform, (note,) if note else ())

    def _filled(self, data: Observed, note: str) -> tuple[Observed, str]:
        if data.exog is not None:
            data = data._replace(exog=carried_forward(data.exog, None))
        unknown = 0
        if data.context is not None:
            rows = np.isnan(data.context).reshape(len(data.values), -1).any(axis=1)
            unknown, context = (
                int(np.sum(rows & ~np.isnan(data.values))),
                carried_forward(data.context, self.last_context),
            )
            data = data._replace(context=context if data.context_names else as_vector(context))
        if unknown:
            note = (
                f"The context is missing in {unknown:,} row{'s' * (unknown > 1)}, and keeps its last value there. "
                f"{note}"
            )
        if count := int(np.isnan(data.values).sum()):
            at = int(np.isnan(data.values).argmax())
            first = show(data.labels[at]) if time_form(data.labels) else f"position {data.skipped + at}"
            values, doubt = filled(self.recent, data.values, self.alphabet is not None)
            data = data._replace(values=values, imputed_variance=doubt)
            counted = f"{count:,} values are missing, the first at" if count > 1 else "1 value is missing, at"
            note = f"{counted} {first}. A missing value keeps its place, and is not scored. {note}"
        return data, note.strip()

    def next_clocks(self, n: int) -> Ints | None:
        """The local times of the next rows. Irregular times stay at the last one."""
        if not self.reads_clock:
            return None
        (calendar, labels, skip), (known, first, clocks) = self.frontier, self._clocks
        if known is not labels or not first <= skip <= first + len(clocks) - n:
            size = n + (_CLOCKS_AHEAD if skip else 0)
            future = self.frontier.future(size)
            first, clocks = skip, calendar.clock(labels[-1:]).repeat(size) if future is None else calendar.clock(future)
            self._clocks = (labels, first, clocks)
        return clocks[skip - first : skip - first + n]

    def append(self, admitted: Admitted, private: bool = False) -> None:
        data, self.transform = admitted.data, admitted.transform
        labels, fresh = data.labels, not len(self.recent)
        if (
            labels is data.exog is data.context is data.imputed_variance
            and len(data.values) == 1
            and self.complete
            and not fresh
        ):
            (calendar, last, unlabelled), values = self.frontier, data.values.copy()
            self.frontier, self.recent = (
                Frontier(calendar, last, unlabelled + 1),
                np.concatenate((self.recent[1 - WINDOW :], values)),
            )
            self.record = self.record and self.record.appended(values[None], (), True)
            return
        if labels is not None and fresh:
            self.first_label = labels[:1].copy()
        if labels is not None and self.calendar.form is not None and not self.ticks:
            self.ticks = bool(not labels.is_unique or (not fresh and labels[0] == self.frontier.labels[-1]))
            self.ticks |= (
                self.calendar.unit == "local"
                and self.calendar.grid is None
                and self.calendar.offset is None
                and is_intraday(labels)
            )
        self.frontier, recorded = moved_on(self.frontier, labels, len(data.values))
        self.recent = latest(self.recent, data.unfilled())
        if data.context is not None:
            self.last_context = data.context[-1:].copy()
        if self.complete or self.calendar.form is not None:
            block = block_of(data, self.complete, private)
            if self.record is not None:
                self.record = self.record.appended(block, recorded, self.complete)
            else:
                self.record = Record(block, recorded) if self.complete else Record(block, recorded).trimmed()

    def _held(self) -> Observed:
        """The rows as recorded."""
        assert self.record is not None
        self.record = self.record.joined()
        (name, exog_names, has_context, context_names), block, labels = self.columns, self.record.block, None
        if self.record.labels:
            labels = self.record.labels[0]
            labels = labels.append(self.frontier.filler()) if self.frontier.unlabelled else labels
            labels = labels[len(labels) - block.shape[1] :]
        rest = block[1 + len(exog_names) :]
        exog = np.ascontiguousarray(block[1 : 1 + len(exog_names)].T) if exog_names else None
        context = np.ascontiguousarray(rest.T) if context_names else as_vector(rest[0]) if has_context else None
        return Observed(as_vector(block[0]), exog, context, labels, name, exog_names, 0, context_names)

    def everything(self, needed_by: str) -> Observed:
        """The whole series, as the posterior met it."""
        if not self.complete:
            raise InputError(
                f"{needed_by} needs the series, which this fit did not keep (keep_data=False, or a long stream). "
                "Fit an array again with keep_data=True."
            )
        data = self._held()
        if not is_usable(data.values):
            absent = np.isinf(data.values)
            values, doubt = filled(np.zeros(0), np.where(absent, np.nan, data.values), self.alphabet is not None)
            data = data._replace(values=values, imputed_variance=doubt, absent=absent if absent.any() else None)
        if self.reads_clock:
            # Values that came without labels had the calendar's next ones.
            labels, clock = data.labels, self.calendar.clock(data.labels).copy()
            edges = np.flatnonzero(np.diff(labels.isna(), prepend=False, append=False)).reshape(-1, 2)
            for start, stop in edges.tolist():
                guess = self.calendar.following(labels[:start][-64:].dropna(), stop - start)
                clock[start:stop] = clock[start - 1] if guess is None else self.calendar.clock(guess)
            data = data._replace(clock=clock)
        return data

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
        return Past, tuple(self._replace(record=self.record and self.record.joined().trimmed()))

    def labels(self) -> Any:
        """Those of `recent`, where they are known."""
        record = self.record and self.record.joined()
        if record is None or not record.labels:
            return None
        labels = record.labels[0][-len(self.recent) :].append(self.frontier.filler())[-len(self.recent) :]
        return labels if len(labels) == len(self.recent) else None


def _with_absent_rows(data: Observed, counts: Ints, labels: Any) -> Observed:
    places = np.arange(len(counts)) + counts.cumsum()
    absent = np.ones(places[-1] + 1, bool)
    absent[places] = False

    def spread(column: Any) -> Any:
        if column is None:
            return None
        whole = np.full((len(absent), *column.shape[1:]), np.nan)
        whole[places] = column
        return whole

    order = np.argsort(np.concatenate((places, np.flatnonzero(absent))))
    whole = data._replace(values=as_vector(spread(data.values)), exog=spread(data.exog), context=spread(data.context))
    return whole._replace(labels=data.labels.append(labels)[order], absent=absent)
