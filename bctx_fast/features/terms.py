"""Writing a program of signals, term by term."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features import program as ops
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.program import Code, Program
from bctx_fast.utils.types import Floats

_WEEK_OFFSET = 3 * 86_400


class Term(NamedTuple):
    register: int
    # Whether it is known before the value of its row.
    ahead: bool
    reads: int = 0


class Column(NamedTuple):
    """A term that is known before its row, as a reader meets it. The form says how its thresholds are put in words."""

    term: Term
    name: str
    form: str = "value"


class Terms:
    """Asking twice for one term gives one register. `calendar` says whether a row's own time is known before it."""

    def __init__(self, data: Observed, calendar: Calendar) -> None:
        self.data, self.calendar = data, calendar
        self._blank = [0.0] * (ops.COLUMNS + len(data.exog_names) + len(data.context_names))
        self._lines: list[tuple[list[int], float, bool]] = []
        self._known: dict[tuple[Any, ...], Term] = {}
        self.value, self.zero = Term(ops.VALUE, False, ops.READS_VALUE), self._constant(0.0)
        self.exog = {name: Term(ops.COLUMNS + j, True) for j, name in enumerate(data.exog_names)}
        first = ops.COLUMNS + len(self.exog)
        self.context = {name: Term(first + j, False, ops.READS_CONTEXT) for j, name in enumerate(data.context_names)}

    def _constant(self, number: float) -> Term:
        self._blank.append(number)
        return Term(len(self._blank) - 1, True)

    def _write(
        self, code: int, a: Term, b: Term | None = None, c: float = 0.0, length: int = 0, state: Sequence[float] = ()
    ) -> Term:
        b = b or self.zero
        if (key := (code, a, b, c, length, tuple(state[:2]))) not in self._known:
            term = Term(len(self._blank), code >= ops.LAG or (a.ahead and b.ahead), a.reads | b.reads)
            line = [code, term.register, a.register, b.register, term.register + 1, length, term.reads]
            self._lines.append((line, c, term.ahead))
            self._blank += [0.0, *state]
            self._known[key] = term
        return self._known[key]

    def plus(self, a: Term, b: Term, weight: float = 1.0) -> Term:
        return self._write(ops.ADD, a, b, weight)

    def minus(self, a: Term, b: Term) -> Term:
        return a if b == self.zero else self.plus(a, b, -1.0)

    def shifted(self, a: Term, number: float) -> Term:
        return self.plus(a, self._constant(number))

    def times(self, a: Term, b: Term) -> Term:
        return self._write(ops.TIMES, a, b)

    def over(self, a: Term, b: Term, floor: float) -> Term:
        return self._write(ops.OVER, a, b, floor)

    def log(self, a: Term, floor: float) -> Term:
        return self._write(ops.LOG, a, c=floor)

    def clipped(self, a: Term, reach: float) -> Term:
        return self._write(ops.CLIP, a, c=reach)

    def equals(self, a: Term, number: float) -> Term:
        return self._write(ops.EQUALS, a, c=number)

    def size(self, a: Term) -> Term:
        return self._write(ops.SIZE, a, state=[0.0])

    def last_sign(self, a: Term) -> Term:
        return self._write(ops.LAST_SIGN, a, state=[0.0])

    def lag(self, a: Term, k: int = 1, start: float = 0.0) -> Term:
        return self._write(ops.LAG, a, length=k, state=[0.0, *[start] * k])

    def smooth(self, a: Term, halflife: float, start: float = 0.0, weight: float = 0.0) -> Term:
        """The average of earlier rows, as if `weight` rows at `start` came first."""
        return self._write(ops.SMOOTH, a, c=0.5 ** (1 / halflife), state=[start, weight])

    def profile(
        self, a: Term, slots: tuple[Term, int], halflife: float, start: float = 0.0, weight: float = 0.0
    ) -> Term:
        """The average of earlier rows in the same slot. A half-life of 0 gives the last of them."""
        decay = 0.5 ** (1 / halflife) if halflife else 0.0
        return self._write(ops.PROFILE, a, slots[0], decay, slots[1], [start, weight] * slots[1])

    def filled(self, a: Term, expected: Callable[[Term], Term]) -> Term:
        """A term of the context, which takes `expected(itself)` where future rows are not given."""
        if (known := self._known.get((ops.FILL, a))) is not None:
            return known
        term = self._known[ops.FILL, a] = self._write(ops.FILL, a)
        line = self._lines[-1][0]
        line[ops.SECOND] = expected(term).register
        return term

    @property
    def time(self) -> Term:
        """Off a grid, a row's own time is news, so it gets the one before."""
        own = Term(ops.TIME, True)
        return (
            own if self.calendar.is_regular or self.data.clock is None else self.lag(own, 1, float(self.data.clock[0]))
        )

    def slots(self, seconds: float, count: int) -> tuple[Term, int]:
        """The time in steps of this length, counted round a cycle that starts on a Monday."""
        if ("monday",) not in self._known:
            self._known["monday",] = self.shifted(self.time, _WEEK_OFFSET)
        return self._write(ops.SLOT, self._known["monday",], c=seconds, length=count), count

    def months(self) -> tuple[Term, int]:
        return self._write(ops.MONTH, self.time), 13

    def rows(self, period: int) -> tuple[Term, int]:
        return self._write(ops.SLOT, Term(ops.ROW, True), c=1.0, length=period), period

    def program(self, columns: Sequence[Column]) -> Program:
        """Only what these columns need."""
        assert all(column.term.ahead for column in columns)
        by_register, needed = {line[0][ops.OUT]: line for line in self._lines}, set()
        waiting = [column.term.register for column in columns]
        while waiting:
            if (register := waiting.pop()) in by_register and register not in needed:
                needed.add(register)
                waiting += by_register[register][0][ops.FIRST : ops.SECOND + 1]
        lines = [by_register[register] for register in sorted(needed)]
        before, after = ([line for line in lines if line[2] == ahead] for ahead in (True, False))
        ordered = before + after + [line for line in lines if line[0][ops.CODE] >= ops.SIZE]
        operations = np.array([line[0] for line in ordered], np.int32).reshape(-1, ops.READS + 1)
        outputs = np.array([column.term.register for column in columns], np.int32)
        code = Code(
            operations, np.array([line[1] for line in ordered], float), len(before), len(lines), outputs, len(self.exog)
        )
        return Program(code, np.array(self._blank), [c.name for c in columns], [c.form for c in columns])

    def table(self, columns: Sequence[Column], first: int) -> Floats:
        """These columns on the training rows, from `first` on."""
        program = self.program(columns)
        return program.run(self.data, first)[0]
