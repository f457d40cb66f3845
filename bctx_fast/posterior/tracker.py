"""A posterior that follows one series: what was learnt, with that series' cursor."""

from collections.abc import Iterator
from typing import Any, Self

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Ints, State


class Tracker(Part):
    """What fits and backtests hold. It passes its cursor to the posterior, and keeps the one that comes back.

    `rows` counts the rows of this series that were taken in: missing values too, and not those held back.
    `never_negative` says that forecasts are floored at 0. A model sets it, and the first negative value clears it.
    """

    kind = "tracker"

    def __init__(self, posterior: Posterior, cursor: Cursor, rows: int = 0, never_negative: bool = False) -> None:
        self.posterior = posterior
        self.cursor = cursor
        self.rows = rows
        self.never_negative = never_negative

    def to_state(self) -> State:
        return {
            "posterior": self.posterior,
            "cursor": self.cursor.to_state(),
            "rows": self.rows,
            "never_negative": self.never_negative,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        cursor = Cursor.from_state(state["cursor"])
        if not state["posterior"].accepts(cursor):
            raise TypeError("its cursor does not suit its model")
        # Older files have a floor only in the cursor of a seasonal family.
        never_negative = state.get("never_negative", state["posterior"].never_negative(cursor))
        return cls(state["posterior"], cursor, state["rows"], never_negative)

    def copy(self) -> Self:
        return type(self)(self.posterior.copy(), self.cursor, self.rows, self.never_negative)

    def fork(self) -> Self:
        """A view that shares the posterior, and moves its own cursor."""
        return type(self)(self.posterior, self.cursor, self.rows, self.never_negative)

    @property
    def log_evidence(self) -> float:
        return self.posterior.log_evidence

    @property
    def nobs(self) -> int:
        return self.posterior.nobs

    def floor_at_zero(self, training: Observed) -> None:
        """Floor forecasts at 0 from here on, unless one of the training values is negative."""
        self.never_negative = True
        self._watch_floor(training)

    def _watch_floor(self, data: Observed) -> None:
        if self.never_negative and (data.unfilled() < 0).any():
            self.never_negative = False

    def tree(self, member: int | None = None) -> TreeView:
        return self.posterior.tree(member)

    def members(self) -> list[Member]:
        return self.posterior.members()

    def findings(self) -> dict[str, Any]:
        return self.posterior.findings(self.cursor)

    def check_room(self, data: Observed) -> None:
        self.posterior.check_room(self.cursor, data)

    def absorb(self, data: Observed, journal: Journal | None = None) -> None:
        """Learn from these rows. With a journal, the change can be undone."""
        if journal is not None:
            journal.on_failure(self._go_back, self.cursor, self.rows, self.never_negative)
        self.cursor = self.posterior.absorb(self.cursor, data, journal)
        self.rows += len(data.values)
        if self.never_negative:
            self._watch_floor(data)

    def _go_back(self, cursor: Cursor, rows: int, never_negative: bool) -> None:
        self.cursor = cursor
        self.rows = rows
        self.never_negative = never_negative

    def foresee(self, data: Observed, use_map: bool) -> Steps:
        """Forecast each value one step ahead, and learn nothing."""
        steps, self.cursor = self.posterior.foresee(self.cursor, data, use_map)
        self._watch_floor(data)
        return steps

    def walk_forward(self, data: Observed, block: int, use_map: bool, scores_only: bool = False) -> Iterator[Steps]:
        """One-step forecasts of `data`, a chunk at a time. The posterior learns after every `block` values."""
        posterior = self.posterior
        can_skip_mixtures = scores_only and block == 1 and not use_map
        chunk = posterior.scores_per_chunk if can_skip_mixtures else posterior.steps_per_chunk
        if not posterior.walks or block > chunk:
            yield from self._foresee_then_absorb(data, block, chunk, use_map)
            return
        whole_blocks = chunk - chunk % block
        for part in data.chunks(whole_blocks):
            steps, self.cursor = posterior.walk(self.cursor, part, block, use_map, scores_only)
            self.rows += len(part.values)
            self._watch_floor(part)
            yield steps

    def _foresee_then_absorb(self, data: Observed, block: int, chunk: int, use_map: bool) -> Iterator[Steps]:
        """Forecast each block from a second cursor, `chunk` steps at a time, and then learn from it."""
        for rows in data.chunks(block):
            fork = self.fork()
            for part in rows.chunks(chunk):
                yield fork.foresee(part, use_map)
            self.absorb(rows)

    def next_step(self, request: Request) -> Mixture:
        return self.posterior.next_step(self.cursor, request)

    def next_context(self, future: Future, member: int) -> tuple[int, ...]:
        return self.posterior.next_context(self.cursor, future, member)

    def simulate(self, request: Request, noise: Noise, store: PathStore) -> None:
        self.posterior.simulate(self.cursor, request, noise, store)

    def paths(self, request: Request) -> Paths:
        """Simulate from the request's own seed."""
        store = PathStore(request.horizon, request.paths)
        noise = Noise(request.paths, request.horizon, request.seed, request.ranked)
        self.simulate(request, noise, store)
        return store.paths

    def forecast(self, request: Request) -> tuple[Mixture, Paths | None]:
        """The exact next step, and simulated paths if there are more steps."""
        first = self.posterior.next_step(self.cursor, request)
        paths = self.paths(request) if request.horizon > 1 else None
        return first, paths

    def in_sample(self, series: Observed, member: int | None = None) -> tuple[Ints, Mixture]:
        """For each row of the whole series that was taken in: its MAP node, and its distribution there."""
        hold_back = len(series.values) - self.rows
        return self.posterior.in_sample(series, hold_back, member)
