"""The seasonal family behind the posterior's protocol. Past the training values, everything is filtered forward."""

import copy
import math
from typing import Any, Self

import numpy as np

from bctx_fast.bases.normal import NormalEstimates
from bctx_fast.data.series import Observed
from bctx_fast.distributions.bent import BentT, bent, log_slope, unbent
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.features.quantizers import Quantised
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.simulation import batches, run
from bctx_fast.seasons import bank as banks
from bctx_fast.seasons.bank import DRIFT, EXOG, FADING, LEVEL, LOWEST, Bank, Season
from bctx_fast.seasons.cycles import Cycle
from bctx_fast.seasons.paths import seasonal_stepper
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, State

_FAMILY = BentT()


def no_season(n: int) -> Season:
    slots = np.zeros((n, 0), np.int64)
    return Season(np.zeros(0), np.zeros(0), np.zeros(0), slots, slots, np.zeros((n, 0)))


class Seasonal(Posterior):
    """`season` has a column for each slot: its index, and the variances of that and of its steps.

    `chances` says how sure each cycle is. `start` is the first row's level and exog, for a replay.
    """

    kind = "seasonal"
    walks = True
    steps_per_chunk, scores_per_chunk = 4096, 8192

    def __init__(
        self,
        bank: Bank,
        bend: float,
        slopes: Floats,
        cycles: list[Cycle],
        chances: list[float],
        season: Floats,
        first_row: Floats,
        nobs: int,
        log_evidence: float,
    ) -> None:
        self.bank, self.bend, self.slopes, self.cycles, self.chances = bank, bend, slopes, cycles, chances
        self.season, self.first_row = season, first_row
        self.nobs, self._log_evidence = nobs, log_evidence

    def to_state(self) -> State:
        season = {"cycles": list(map(tuple, self.cycles)), "chances": self.chances, "season": self.season}
        counts = {"nobs": self.nobs, "log_evidence": self._log_evidence}
        bank = {name: table for name, table in self.bank._asdict().items() if name != "state"}
        return bank | {"bend": self.bend, "slopes": self.slopes, "start": self.first_row} | season | counts

    @classmethod
    def from_state(cls, state: State) -> Self:
        state["state"] = np.zeros((0, 0))
        bank, cycles = Bank(*map(state.pop, Bank._fields)), [Cycle(*cycle) for cycle in state.pop("cycles")]
        if sum(cycle.slots for cycle in cycles) != state["season"].shape[1]:
            raise TypeError("its season is inconsistent")
        return cls(bank, cycles=cycles, first_row=state.pop("start"), **state)

    def start(self) -> Cursor:
        state = np.zeros(self.bank.precisions.shape)
        state[:, LEVEL] = self.first_row[0]
        state[:, FADING] = 1 - self.bank.rates
        state[:, EXOG:] = self.first_row[1:]
        return Cursor(state, floor=0.0 if self.bend else -math.inf)

    def _bank_at(self, cursor: Cursor) -> Bank:
        settings = self.bank.settings.copy()
        settings[LOWEST] = cursor.floor
        return self.bank._replace(state=cursor.memory.copy(), settings=settings)

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    @property
    def periods(self) -> tuple[float, ...]:
        rows = [cycle.rows for cycle, chance in zip(self.cycles, self.chances, strict=True) if chance > 0.5]
        return tuple(int(period) if period == int(period) else period for period in rows)

    def tree(self, member: int | None = None) -> TreeView:
        ranked = np.argsort(-self.bank.log_weights, kind="stable")
        estimates = _Estimates(self, int(ranked[checks.whole("member", member or 0, 0, len(ranked) - 1)]))
        return TreeView(Trie((), None), estimates, Quantised((0.0,), "upper", 0), estimates.description)

    def members(self) -> list[Member]:
        ranked = np.sort(self.bank.log_weights)[::-1].tolist()
        return [
            Member(self.tree(rank).description, 0, (0.0,), self.log_evidence, own, math.exp(own))
            for rank, own in enumerate(ranked)
        ]

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        estimates = [_Estimates(self, member) for member in range(len(self.bank.rates))]
        growth, error = np.exp(self.bank.log_weights) @ [each.growth() for each in estimates]
        level = np.exp(self.bank.log_weights) @ cursor.memory[:, LEVEL]
        step = float(growth * np.exp(log_slope(level, self.bend)))
        return {
            "scale": "square root" if self.bend else "the series' own",
            "season": " and ".join(f"period {period:g}" for period in self.periods) or "none",
            "trend": f"{'rising' if step > 0 else 'falling'} by {abs(step):.3g} a step, damped"
            if abs(growth) > 1.5 * error
            else "none that is clear",
            "states": "none",
        }

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.bank, twin.season = Bank(*(table.copy() for table in self.bank)), self.season.copy()
        return twin

    def _season(self, cursor: Cursor, n: int, clock: Ints | None) -> Season:
        if not self.cycles:
            return no_season(n)
        places = np.column_stack([cycle.places(cursor.position, n, clock) for cycle in self.cycles])
        slots, below = np.array([cycle.slots for cycle in self.cycles]), np.floor(places).astype(np.int64)
        first = slots.cumsum() - slots
        return Season(*self.season, first + below % slots, first + (below + 1) % slots, places - below)  # type: ignore[call-arg]

    def _run(self, cursor: Cursor, data: Observed, learn: bool) -> tuple[Floats, Mixture, Cursor]:
        """Move past these rows, on copies, so that what held the old arrays still has them."""
        n, own = len(data.values), self.copy()
        exog = np.zeros((n, 0)) if data.exog is None else data.exog
        values = unbent(data.unfilled(), self.bend)
        out = np.empty((6, n, len(self.bank.rates)))
        shift = exog @ self.slopes
        bank = own._bank_at(cursor)
        banks.walk(bank, own._season(cursor, n, data.clock), values - shift, exog, learn, out)
        if learn:
            self.bank, self.season = own.bank, own.season
        cursor = Cursor(bank.state, position=cursor.position + n, floor=float(bank.settings[LOWEST]))
        parameters = {"loc": (out[1] + shift[:, None]).ravel(), "scale": out[2].ravel(), "df": out[3].ravel()}
        return out, Mixture.of(_FAMILY, out[0], parameters | {"bend": np.full(out[0].size, self.bend)}), cursor

    def _steps(self, cursor: Cursor, data: Observed, learn: bool) -> tuple[tuple[Mixture, Floats, Floats], Cursor]:
        out, mixture, cursor = self._run(cursor, data, learn)
        log_density = np.logaddexp.reduce(out[0] + out[4], axis=1) - log_slope(
            unbent(data.values, self.bend), self.bend
        )
        gains = learn * (log_density if data.scored is None else np.where(data.scored, log_density, 0.0))
        evidence = np.cumsum(np.append(self._log_evidence, gains))
        if learn:
            self.nobs += len(data.present(gains))
            self._log_evidence = float(evidence[-1])
        return (mixture, log_density, evidence[:-1]), cursor

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        if journal is not None:
            journal.keep(self)
        for chunk in data.chunks(16 * self.steps_per_chunk):
            cursor = self._steps(cursor, chunk, True)[1]
        return cursor

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        figures, cursor = self._steps(cursor, data, False)
        return Steps.of(*figures), cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        if block > 1:
            return super().walk(cursor, data, block, use_map)
        figures, cursor = self._steps(cursor, data, True)
        return Steps.of(*figures), cursor

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        return self._run(cursor, request.future.first_row(math.nan), False)[1]

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        return ()

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        exog = np.zeros((request.horizon, 0)) if request.future.exog is None else request.future.exog
        season = self._season(cursor, request.horizon, request.future.clock)
        stepper = seasonal_stepper(self._bank_at(cursor), season, exog, self.slopes, self.bend)
        for scores, keys in batches(request._replace(use_map=False), noise):
            loc, scale = run(stepper, scores, keys)
            constants = {"df": np.full((1, 1), stepper.df), "bend": np.full((1, 1), self.bend)}
            store.add(Paths(scores, {"loc": loc, "scale": scale} | constants))

    def replay(self, data: Observed) -> tuple[Floats, Mixture, Floats]:
        """The whole series again, with the estimates as they are now: the bank's output, the forecasts, the indices."""
        cursor = self.start()
        values, _, _, below, above, shares = self._season(cursor, len(data.values), data.clock)
        return *self._run(cursor, data, False)[:2], ((1 - shares) * values[below] + shares * values[above]).sum(axis=1)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        n = len(series.values)
        return np.full(n - hold_back, ROOT), self.replay(series)[1].only(np.arange(n) >= hold_back)

    def components(self, data: Observed) -> dict[str, Floats]:
        """In the series' units. They add up to it."""
        out, _, indices = self.replay(data)
        levels = np.vstack(
            (
                out[5, 1:],
                out[5, -1:] + self.bank.rates * (unbent(data.values[-1], self.bend) - out[1, -1]) * (data.exog is None),
            )
        )
        level = (np.exp(out[0]) * levels).sum(axis=1) + (0.0 if data.exog is None else data.exog @ self.slopes)
        trend, both = bent(level, self.bend), bent(level + indices, self.bend)
        return {"trend": trend, "season": both - trend, "remainder": data.unfilled() - both}


class _Estimates(NormalEstimates):
    """One member's regression."""

    def __init__(self, family: Seasonal, member: int) -> None:
        bank, k = family.bank, family.bank.precisions.shape[1]
        super().__init__(["drift", "start", "lag1", "lag2", *(f"exog{j + 1}" for j in range(k - EXOG))])
        self._nobs, self._rate, self._mean, factor = family.nobs, bank.rates[member], np.empty(k), np.zeros((k, k))
        self._variance = banks.solve(bank, member, factor, self._mean)[0]
        self._mean[EXOG:] += family.slopes
        self._factor = factor
        self.description = f"level at rate {self._rate:g}{', season' * bool(family.periods)}"

    def count(self, node: int) -> int:
        return self._nobs

    def posterior(self, node: int) -> tuple[Floats, Floats]:
        return self._mean, self._variance * np.linalg.inv(self._factor @ self._factor.T)

    def growth(self) -> tuple[float, float]:
        """The level's steady change a step, and its standard error."""
        factor = self._rate / (1 - self._mean[2:EXOG].sum())
        return factor * self._mean[DRIFT], factor * math.sqrt(self.posterior(ROOT)[1][DRIFT, DRIFT])
