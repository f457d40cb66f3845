"""Writing a program of signals, term by term. No series is needed.

A number that belongs to one series, such as its scale, is a `Parameter`. It is kept in the starting memory, so one
program serves many series:

    terms = TermBuilder()
    level = terms.smooth(terms.value, 8, start=Parameter("first value"))
    program = terms.program([Column(terms.log(level, Parameter("floor")), "log level")])
    memories = terms.starting_memory({"first value": firsts, "floor": floors})    # a row for each series
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.features import program as ops
from bctx_fast.features import wild
from bctx_fast.features.cycles import DAY_SECONDS, Cycle
from bctx_fast.features.ewma import decay_of
from bctx_fast.features.program import Code, Program
from bctx_fast.utils.types import Floats

# Time 0 fell on a Thursday, three days after the start of a week.
_SINCE_MONDAY = 3 * DAY_SECONDS
# Months are numbered from 1, so slot 0 stays empty.
_MONTH_SLOTS = 13
# The name of the parameter that holds the first row's time, in seconds, where times are irregular.
FIRST_TIME = "first time"


class Parameter(NamedTuple):
    """A number that differs from one series to another, with its value for the program's own starting memory.

    Parameters of different names never share a place, so the code does not depend on which values happen to be equal.
    """

    name: str
    value: float = 0.0

    def times(self, factor: float) -> "Parameter":
        """A parameter of its own, with a name such as "0.02 * mean absolute value"."""
        return Parameter(f"{factor:g} * {self.name}", factor * self.value)


Number = float | Parameter


class Term(NamedTuple):
    """A quantity that has a value in each row."""

    register: int
    # Whether it is known before the value of its row.
    ahead: bool
    # The flags of what it depends on: READS_VALUE, READS_IMPUTED and READS_CONTEXT.
    reads: int = 0


class Slots(NamedTuple):
    """The slot of a cycle that each row falls in, from 0 to `size` - 1."""

    term: Term
    size: int


class Column(NamedTuple):
    """A term that is known before its row, as a reader meets it. The form says how its thresholds are put in words."""

    term: Term
    name: str
    form: str = "value"


class _Operation(NamedTuple):
    code: int
    result: Term
    first: Term
    second: Term
    constant: float
    length: int

    def row(self) -> list[int]:
        """Its row of `Code.operations`. Its state follows its register."""
        out = self.result.register
        return [self.code, out, self.first.register, self.second.register, out + 1, self.length, self.result.reads]


def _flags_of(code: int, operands: int) -> int:
    """What an operation depends on, given the flags of its operands."""
    if code == ops.IMPUTE:
        return operands & ~ops.READS_VALUE | ops.READS_IMPUTED
    # The size of a forecast is no forecast of the size.
    if code == ops.SIZE and operands & ops.READS_IMPUTED:
        return operands | ops.READS_VALUE
    return operands


class TermBuilder:
    """Writes terms, and then the program that computes some of them. Asking twice for one term gives one register.

    Floors, bounds and start values go into the memory. Half-lives, lags and the weights of sums go into the code.

    `first_time` is None if each row's time is known before the row. Where times are irregular it is the time of the
    first row, in seconds, and each row reads the time of the one before.
    """

    def __init__(
        self, exog_names: Sequence[str] = (), context_names: Sequence[str] = (), first_time: float | None = None
    ) -> None:
        first_context = ops.COLUMNS + len(exog_names)
        self._exog_width = len(exog_names)
        self._first_time = first_time
        self._memory = [0.0] * (first_context + len(context_names))
        # By the register that each writes.
        self._operations: dict[int, _Operation] = {}
        # For a term that shows part of an operation's state, that operation's register.
        self._owners: dict[int, int] = {}
        self._known: dict[Hashable, Term] = {}
        self._places: defaultdict[str, list[slice]] = defaultdict(list)
        # The value of each parameter in use.
        self.parameters: dict[str, float] = {}

        self.value = Term(ops.VALUE, False, ops.READS_VALUE)
        self.zero = self.number(0.0)
        self.exog = {name: Term(ops.COLUMNS + j, True) for j, name in enumerate(exog_names)}
        self.context = {name: Term(first_context + j, False, ops.READS_CONTEXT) for j, name in enumerate(context_names)}

    def _allocate(self, numbers: Sequence[Number], repeats: int = 1) -> None:
        """Append these numbers to the memory, `repeats` times over, and note where the parameters are."""
        start = len(self._memory)
        values = [number.value if isinstance(number, Parameter) else number for number in numbers]
        self._memory += values * repeats
        for offset, number in enumerate(numbers):
            if isinstance(number, Parameter):
                self.parameters[number.name] = number.value
                self._places[number.name].append(slice(start + offset, len(self._memory), len(numbers)))

    def _write(
        self,
        code: int,
        a: Term,
        b: Term | None = None,
        constant: float = 0.0,
        length: int = 0,
        state: tuple[Number, ...] = (),
    ) -> Term:
        """The term of an operation, which is added unless it is there already.

        `state` is the start of its state. A lag has it for each row, and a profile for each slot: `length` times.
        """
        b = self.zero if b is None else b
        key = (code, a, b, constant, length, state)
        if key in self._known:
            return self._known[key]
        is_ahead = code in ops.LOOKING_BACK or (a.ahead and b.ahead)
        term = Term(len(self._memory), is_ahead, _flags_of(code, a.reads | b.reads))
        self._memory.append(0.0)
        if code == ops.LAG:
            # The place of the oldest value.
            self._memory.append(0.0)
        self._allocate(state, max(length, 1))
        self._operations[term.register] = _Operation(code, term, a, b, constant, length)
        self._known[key] = term
        return term

    def number(self, number: Number) -> Term:
        """A register that keeps this number."""
        key = ("number", number)
        if key not in self._known:
            self._known[key] = Term(len(self._memory), True)
            self._allocate([number])
        return self._known[key]

    def plus(self, a: Term, b: Term, weight: float = 1.0) -> Term:
        """a + weight * b."""
        return self._write(ops.ADD, a, b, weight)

    def minus(self, a: Term, b: Term) -> Term:
        return a if b == self.zero else self.plus(a, b, -1.0)

    def shifted(self, a: Term, number: Number) -> Term:
        """a + number."""
        return self.plus(a, self.number(number))

    def times(self, a: Term, b: Term) -> Term:
        return self._write(ops.TIMES, a, b)

    def over(self, a: Term, b: Term, floor: Number) -> Term:
        """a / (b + floor)."""
        return self._write(ops.OVER, a, b if floor == 0 else self.shifted(b, floor))

    def log(self, a: Term, floor: Number) -> Term:
        """log(max(a, 0) + floor)."""
        return self._write(ops.LOG, a, self.number(floor))

    def clipped(self, a: Term, bound: Number) -> Term:
        """a, kept between -bound and bound."""
        return self._write(ops.CLIP, a, self.number(bound))

    def equals(self, a: Term, number: Number) -> Term:
        """1 where a is this number, and 0 elsewhere."""
        return self._write(ops.EQUALS, a, self.number(number))

    def size(self, a: Term) -> Term:
        """The absolute value of a. Where a is imputed, it is the recent mean absolute value."""
        return self._write(ops.SIZE, a, state=(0.0,))

    def last_sign(self, a: Term) -> Term:
        """The sign of a in the latest earlier row where it was not 0."""
        return self._write(ops.LAST_SIGN, a, state=(0.0,))

    def lag(self, a: Term, k: int = 1, start: Number = 0.0) -> Term:
        """a as it was k rows ago, which is `start` in the first k rows."""
        return self._write(ops.LAG, a, length=k, state=(start,))

    def smooth(self, a: Term, halflife: float, start: Number = 0.0, weight: float = 0.0) -> Term:
        """The EWMA of a over earlier rows, as if `weight` rows at `start` came first."""
        return self._write(ops.SMOOTH, a, constant=decay_of(halflife), state=(start, weight))

    def profile(self, a: Term, slots: Slots, halflife: float, start: Number = 0.0, weight: float = 0.0) -> Term:
        """The EWMA of a over earlier rows in the same slot. A half-life of 0 gives the last of them."""
        return self._write(ops.PROFILE, a, slots.term, decay_of(halflife), slots.size, (start, weight))

    def filled(self, a: Term, expected: Callable[[Term], Term]) -> Term:
        """A term of the context, which takes `expected(itself)` where future rows are not given.

        The first `expected` that is given for a term is the one that holds.
        """
        key = (ops.FILL, a)
        if key not in self._known:
            term = self._write(ops.FILL, a)
            self._known[key] = term
            # The expectation reads the term's own past, so it can only be written after the term.
            self.expect(term, expected(term))
        return self._known[key]

    def imputed(self, a: Term, reach: Number) -> Term:
        """a, or where the value is unknown a forecast within `reach` of it. Until `expect` gives one, that is a."""
        return self._write(ops.IMPUTE, a, a, state=(reach,))

    def expect(self, term: Term, expectation: Term) -> None:
        """Set what a term of `filled` or `imputed` takes where it is unknown."""
        self._operations[term.register] = self._operations[term.register]._replace(second=expectation)

    def capped(self, a: Term, bound: Number, start: Number | None = None) -> Term:
        """a, clipped at an adaptive bound of at least `bound`. With a `start`, its steps are clipped instead."""
        if start is None:
            return self._write(ops.CAP, a, state=(bound, 0.0, 0.0))
        return self._write(ops.CAP, a, constant=1.0, state=(bound, 0.0, start))

    def guarded(self, a: Term, bound: Number, start: Number, rate: float, excuse: Term) -> tuple[Term, Term]:
        """a less its level shifts, and their sum before the row: see `wild.guard`.

        Terms that are written later take the value for unknown in a row where it is suspect. None is where
        `excuse` is above 1.
        """
        term = self._write(ops.GUARD, a, excuse, rate, state=(bound, 0.0, start, *wild.GUARD_AT_REST))
        return term, self._state_of(term, wild.SHIFT)

    def paused(self, a: Term, zeros: int) -> tuple[Term, Term]:
        """a, and a flag that is 0 after this many zeros in a row. Later terms take further zeros for unknown."""
        term = self._write(ops.PAUSE, a, constant=float(zeros), state=(1.0, 0.0))
        return term, self._state_of(term, 0)

    def _state_of(self, term: Term, place: int) -> Term:
        """One number of an operation's state. It changes with the value, so only terms that are ahead may read it."""
        register = term.register + 1 + place
        self._owners[register] = term.register
        return Term(register, True)

    @property
    def time(self) -> Term:
        """The latest local time that is known before a row, in seconds."""
        own = Term(ops.TIME, True)
        if self._first_time is None:
            return own
        return self.lag(own, 1, Parameter(FIRST_TIME, self._first_time))

    def slots(self, seconds: float, count: int) -> Slots:
        """The time in steps of this length, counted round a cycle that starts on a Monday."""
        since_monday = self.shifted(self.time, _SINCE_MONDAY)
        return Slots(self._write(ops.SLOT, since_monday, constant=seconds, length=count), count)

    def months(self) -> Slots:
        return Slots(self._write(ops.MONTH, self.time), _MONTH_SLOTS)

    def rows(self, period: int) -> Slots:
        """The row's number, counted round a cycle of `period` rows."""
        return Slots(self._write(ops.SLOT, Term(ops.ROW, True), constant=1.0, length=period), period)

    def slots_of(self, cycle: Cycle) -> Slots:
        """The slots of a cycle that follows the clock. Those of a year are its months."""
        return self.months() if cycle.name == "year" else self.slots(cycle.length / cycle.slots, cycle.slots)

    def _needed_by(self, columns: Sequence[Column]) -> list[_Operation]:
        """The operations that these columns depend on, in the order in which they were written."""
        needed = set()
        waiting = [column.term.register for column in columns]
        while waiting:
            register = waiting.pop()
            register = self._owners.get(register, register)
            if register in self._operations and register not in needed:
                needed.add(register)
                operation = self._operations[register]
                waiting += [operation.first.register, operation.second.register]
        return [self._operations[register] for register in sorted(needed)]

    def program(self, columns: Sequence[Column]) -> Program:
        """The program whose rows are these columns. It has only the operations that they need."""
        assert all(column.term.ahead for column in columns)
        needed = self._needed_by(columns)
        before = [operation for operation in needed if operation.result.ahead]
        after = [operation for operation in needed if not operation.result.ahead]
        with_state = [operation for operation in needed if operation.code in ops.REMEMBERING]
        ordered = before + after + with_state
        code = Code(
            operations=np.array([operation.row() for operation in ordered], np.int32).reshape(-1, ops.READS + 1),
            constants=np.array([operation.constant for operation in ordered], float),
            before=len(before),
            after=len(needed),
            outputs=np.array([column.term.register for column in columns], np.int32),
            exog_width=self._exog_width,
        )
        names = [column.name for column in columns]
        forms = [column.form for column in columns]
        return Program(code, np.array(self._memory), names, forms)

    def starting_memory(self, parameters: Mapping[str, float | Floats]) -> Floats:
        """The starting memory of a series with these values of all the parameters, for the terms written so far.

        Numbers give one memory. Arrays of shape (series,) give a table of shape (series, memory).
        """
        series_shape = np.broadcast_shapes(*map(np.shape, parameters.values()))
        memory = np.tile(self._memory, (*series_shape, 1))
        for name, places in self._places.items():
            for place in places:
                memory[..., place] = np.expand_dims(parameters[name], -1)
        return memory
