"""The seasonal family behind the posterior's protocol. Past the training values, everything is filtered forward.

The family models w, where a value is y = w + bend * max(w, 0)^2. Well above 1 / bend, w follows the square root of y,
and a bend of 0 is the series' own scale. The density of y is that of w over the slope dy/dw.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.distributions.sqrt_t import SqrtT, from_sqrt_scale, log_slope, to_sqrt_scale
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.parts import Future
from bctx_fast.features.quantizers import Quantised
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.simulation import batches, run
from bctx_fast.seasons.bank import EXOG, LEVEL, Bank, Season, Settings, Trace, place
from bctx_fast.seasons.dormant import first_move, held_still, wake
from bctx_fast.seasons.estimates import MemberEstimates
from bctx_fast.seasons.gaps import STATE_SIZE
from bctx_fast.seasons.memory import EXTRA_VARIANCE, OFFSET, first_memory
from bctx_fast.seasons.paths import seasonal_stepper
from bctx_fast.seasons.screen import Screen
from bctx_fast.seasons.surprises import HELD, Watch
from bctx_fast.seasons.trend import centred_level
from bctx_fast.seasons.tuning import SCREENING, WatchRules
from bctx_fast.seasons.walking import walk
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, State

_FAMILY = SqrtT()
# `absorb` keeps no forecasts, so it takes more rows at once than a backtest does.
ABSORBED_AT_ONCE = 65_536
# `summary()` reports a trend that is this many standard errors from 0.
_CLEAR_TREND = 1.5
_NO_SCREENING = WatchRules(gate=math.inf, rate=0.0)


def exog_or_empty(exog: Floats | None, rows: int) -> Floats:
    return np.zeros((rows, 0)) if exog is None else exog


class Filtered(NamedTuple):
    """What the filter found in some rows, and the cursor after them."""

    # Its `loc` includes the effect of exog, and its `level` does not.
    trace: Trace
    screen: Screen
    cursor: Cursor


class Seasonal(Posterior):
    """Seasonal indices, and a bank of regressions about smoothed levels.

    slopes: the exog coefficients that all members share.
    chances: for each cycle, the posterior probability that it has a season.
    season: (3, slots): each slot's index, its variance, and the variance of its steps.
    first_row: the level and the exog of the first training row, from which the series can be replayed.
    first_offset: the first training value less its cleaned value, which differ if the level has shifted since.
    screens: whether new values are judged. A fit from a file of format 2 has no record of what is usual to judge by.

    Its cursor's memory is the members' state. The two parts hold the watch's memory, and the state's covariances.
    """

    kind = "seasonal"
    walks = True
    steps_per_chunk = 4096
    scores_per_chunk = 8192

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
        first_offset: float = 0.0,
        screens: bool = False,
    ) -> None:
        self.bank = bank
        self.bend = bend
        self.slopes = slopes
        self.cycles = cycles
        self.chances = chances
        self.season = season
        self.first_row = first_row
        self.first_offset = first_offset
        self.screens = screens
        self.nobs = nobs
        self._log_evidence = log_evidence

    def to_state(self) -> State:
        return self.bank._asdict() | {
            "settings": self.bank.settings.to_saved(),
            "bend": self.bend,
            "slopes": self.slopes,
            "start": self.first_row,
            "first_offset": self.first_offset,
            "screens": self.screens,
            "cycles": [tuple(cycle) for cycle in self.cycles],
            "chances": self.chances,
            "season": self.season,
            "nobs": self.nobs,
            "log_evidence": self._log_evidence,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        state["settings"] = Settings.from_saved(state["settings"])
        bank = Bank(*map(state.pop, Bank._fields))
        cycles = [Cycle(*cycle) for cycle in state.pop("cycles")]
        if sum(cycle.slots for cycle in cycles) != state["season"].shape[1]:
            raise TypeError("its season is inconsistent")
        return cls(bank, cycles=cycles, first_row=state.pop("start"), **state)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.bank = self.bank.copy()
        twin.season = self.season.copy()
        return twin

    def start(self) -> Cursor:
        state = self.bank.first_state(self.first_row[0], self.first_row[1:])
        watch = first_memory()
        watch[OFFSET] = self.first_offset
        covariances = np.zeros((len(state), STATE_SIZE, STATE_SIZE))
        return Cursor(state, floor=0.0 if self.bend else -math.inf, parts=(Cursor(watch), Cursor(covariances)))

    def _whole(self, cursor: Cursor) -> Cursor:
        """A cursor from a file of format 2 has no parts. It is given those of a series with no surprise and no gap."""
        return cursor if cursor.parts else cursor._replace(parts=self.start().parts)

    def accepts(self, cursor: Cursor) -> bool:
        return super().accepts(self._whole(cursor))

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    @property
    def periods(self) -> tuple[float, ...]:
        rows = [cycle.rows for cycle, chance in zip(self.cycles, self.chances, strict=True) if chance > 0.5]
        return tuple(int(period) if period == int(period) else period for period in rows)

    def _estimates(self, member: int) -> MemberEstimates:
        return MemberEstimates(self.bank, member, self.slopes, self.nobs, bool(self.periods))

    def _ranking(self) -> list[int]:
        """The members, most probable first."""
        return np.argsort(-self.bank.log_weights, kind="stable").tolist()

    def tree(self, member: int | None = None) -> TreeView:
        """A member as a tree of one state, which has no thresholds."""
        ranking = self._ranking()
        rank = checks.whole("member", member or 0, 0, len(ranking) - 1)
        estimates = self._estimates(ranking[rank])
        return TreeView(Trie((), None), estimates, Quantised((), "upper", 0), estimates.description)

    def members(self) -> list[Member]:
        log_weights = self.bank.log_weights.tolist()
        return [
            Member(
                base=self._estimates(member).description,
                depth=0,
                thresholds=(),
                log_evidence=self.log_evidence,
                log_prior=log_weights[member],
                posterior=math.exp(log_weights[member]),
            )
            for member in self._ranking()
        ]

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        return {
            "scale": "square root" if self.bend else "the series' own",
            "season": " and ".join(f"period {period:g}" for period in self.periods) or "none",
            "trend": self._trend_in_words(cursor),
            "states": "none",
        }

    def _trend_in_words(self, cursor: Cursor) -> str:
        weights = np.exp(self.bank.log_weights)
        growth, error = weights @ [self._estimates(member).growth() for member in range(len(weights))]
        if abs(growth) <= _CLEAR_TREND * error:
            return "none that is clear"
        level = weights @ cursor.memory[:, LEVEL]
        change = float(growth * np.exp(log_slope(level, self.bend)))
        direction = "rising" if change > 0 else "falling"
        return f"{direction} by {abs(change):.3g} a step, damped"

    def _season(self, cursor: Cursor, rows: int, clock: Ints | None) -> Season:
        """The indices, as views of `self.season`, with the places of the next rows."""
        if not self.cycles:
            return Season.none(rows)
        season = Season.unplaced(self.season, rows, len(self.cycles))
        first_slot = 0
        for column, cycle in enumerate(self.cycles):
            places = cycle.places(cursor.position, rows, clock)
            place(places, first_slot, cycle.slots, column, season.below, season.above, season.shares)
            first_slot += cycle.slots
        return season

    def _filter(self, cursor: Cursor, data: Observed, learn: bool) -> Filtered:
        """Move past these rows. Learning stops at each row where a dormant regressor first moves, to wake it."""
        cursor = self._whole(cursor)
        row = first_move(self.bank, cursor.memory, data) if learn else None
        if row is None:
            return self._filter_at_once(cursor, data, learn)
        parts = []
        if row > 0:
            parts.append(self._filter_at_once(cursor, data.part(0, row), learn))
            cursor = parts[-1].cursor
        parts.append(self._filter_first_move(cursor, data.part(row, row + 1)))
        if row + 1 < len(data.values):
            parts.append(self._filter(parts[-1].cursor, data.part(row + 1), learn))
        traces, screens, cursors = zip(*parts, strict=True)
        trace = Trace(*map(np.concatenate, zip(*traces, strict=True)))
        return Filtered(trace, Screen.chain(screens), cursors[-1])

    def _filter_first_move(self, cursor: Cursor, row: Observed) -> Filtered:
        """Forecast one row without the regressors that first move in it, and then learn from it with them."""
        assert row.exog is not None
        trace, screen, _ = self._filter_at_once(cursor, row, learn=False)
        weights = np.exp(trace.log_weight[0])
        residual = to_sqrt_scale(row.values, self.bend)[0] - weights @ trace.loc[0]
        self.bank, slopes = wake(self.bank, cursor.memory, row.exog[0], residual, weights @ trace.scale[0])
        self.slopes = self.slopes + slopes

        # The levels hold the effect of the regressors' constant values, which the new slopes would count again.
        counted_twice = slopes @ cursor.memory[0, EXOG:]
        state = cursor.memory.copy()
        state[:, LEVEL] -= counted_twice
        self.first_row = np.append(self.first_row[0] - counted_twice, self.first_row[1:])
        after = self._filter_at_once(cursor._replace(memory=state), row, learn=True).cursor
        return Filtered(trace, screen._replace(verdicts=np.full(1, HELD)), after)

    def _filter_at_once(self, cursor: Cursor, data: Observed, learn: bool) -> Filtered:
        """Run the `walk` kernel over these rows, on the square-root scale and less the effect of exog."""
        rows = len(data.values)
        # The kernel works on copies: a journal may hold the present arrays, and unpickled ones may be read-only.
        twin = self.copy()
        state = cursor.memory.copy()
        memory = cursor.parts[0].memory.copy()
        covariances = cursor.parts[1].memory.copy()

        exog = held_still(self.bank, state, exog_or_empty(data.exog, rows))
        exog_effects = exog @ self.slopes
        values = to_sqrt_scale(data.unfilled(), self.bend) - exog_effects
        season = twin._season(cursor, rows, data.clock)
        watch = Watch.of(memory, rows, self.bend, SCREENING.watch if self.screens else _NO_SCREENING)
        trace = Trace.empty(rows, len(self.bank.rates))
        floor = walk(twin.bank, season, state, covariances, watch, cursor.floor, values, exog, learn, trace)
        if learn:
            self.bank, self.season = twin.bank, twin.season
        if data.exog is not None:
            trace.loc[:] += exog_effects[:, None]
            watch.locs[:] += exog_effects
        screen = Screen.of(watch, data)
        parts = (Cursor(memory), Cursor(covariances))
        return Filtered(trace, screen, Cursor(state, position=cursor.position + rows, floor=floor, parts=parts))

    def _mixture(self, trace: Trace) -> Mixture:
        parameters = {
            "loc": trace.loc.ravel(),
            "scale": trace.scale.ravel(),
            "df": trace.df.ravel(),
            "bend": np.full(trace.loc.size, self.bend),
        }
        return Mixture.of(_FAMILY, trace.log_weight, parameters)

    def _log_density(self, trace: Trace, data: Observed) -> Floats:
        """Of each value in the series' units, averaged over the trace's members."""
        log_jacobian = log_slope(to_sqrt_scale(data.values, self.bend), self.bend)
        return np.logaddexp.reduce(trace.log_weight + trace.log_density, axis=1) - log_jacobian

    def _add_evidence(self, log_density: Floats, data: Observed) -> Floats:
        """Count the scored rows. Returns the evidence before each row."""
        gains = log_density if data.scored is None else np.where(data.scored, log_density, 0.0)
        evidence = np.concatenate(([self._log_evidence], gains)).cumsum()
        self.nobs += len(data.present(gains))
        self._log_evidence = float(evidence[-1])
        return evidence[:-1]

    def steps(self, cursor: Cursor, data: Observed, learn: bool, use_map: bool) -> tuple[Steps, Screen, Cursor]:
        """One-step forecasts of these rows, and the verdicts on them."""
        trace, screen, cursor = self._filter(cursor, data, learn)
        log_density = self._log_density(trace, data)
        # The evidence is that of all members, whichever of them forecast.
        evidence = self._add_evidence(log_density, data) if learn else np.full(len(log_density), self._log_evidence)
        if use_map:
            trace = _most_probable(trace)
            log_density = self._log_density(trace, data)
        return Steps.of(self._mixture(trace), log_density, evidence), screen, cursor

    def learn(self, cursor: Cursor, data: Observed) -> tuple[Screen, Cursor]:
        """Learn from these rows, and return the verdicts on them."""
        trace, screen, cursor = self._filter(cursor, data, learn=True)
        self._add_evidence(self._log_density(trace, data), data)
        return screen, cursor

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        if journal is not None:
            journal.keep(self)
        for chunk in data.chunks(ABSORBED_AT_ONCE):
            _, cursor = self.learn(cursor, chunk)
        return cursor

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        steps, _, cursor = self.steps(cursor, data, learn=False, use_map=use_map)
        return steps, cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        if block > 1:
            return super().walk(cursor, data, block, use_map)
        steps, _, cursor = self.steps(cursor, data, learn=True, use_map=use_map)
        return steps, cursor

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        trace = self._filter(cursor, request.future.first_row(math.nan), learn=False).trace
        return self._mixture(_most_probable(trace) if request.use_map else trace)

    def next_screen(self, cursor: Cursor, future: Future) -> Screen | None:
        """The screen of the next row; None if shifts and surprises have no bearing on it."""
        memory = self._whole(cursor).parts[0].memory
        if not memory[OFFSET] and not memory[EXTRA_VARIANCE]:
            return None
        return self._filter(cursor, future.first_row(math.nan), learn=False).screen

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        return ()

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        cursor = self._whole(cursor)
        exog = held_still(self.bank, cursor.memory, exog_or_empty(request.future.exog, request.horizon))
        season = self._season(cursor, request.horizon, request.future.clock)
        stepper = seasonal_stepper(self.bank, season, cursor, exog, self.slopes, self.bend, request.use_map)
        for scores, keys in batches(request, noise):
            loc, scale = run(stepper, scores, keys)
            constants = {"df": np.full((1, 1), stepper.df), "bend": np.full((1, 1), self.bend)}
            store.add(Paths(scores, {"loc": loc, "scale": scale} | constants))

    def replay(self, series: Observed) -> Filtered:
        """The whole series again, with the present estimates. A series that has been negative has no floor at all."""
        cursor = self.start()
        if (series.unfilled() < 0).any():
            cursor = cursor._replace(floor=-math.inf)
        return self._filter(cursor, series, learn=False)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        """The series replayed with the present estimates, averaged over the members."""
        rows = len(series.values)
        trace = self.replay(series).trace
        return np.full(rows - hold_back, ROOT), self._mixture(trace).only(np.arange(rows) >= hold_back)

    def components(self, series: Observed) -> dict[str, Floats]:
        """The trend, season and remainder in the series' units, by a replay with the present estimates.

        The trend is the members' average level, freed of its delay, plus the effect of exog.
        """
        trace, screen, cursor = self.replay(series)
        levels = np.vstack((trace.level[1:], cursor.memory[:, LEVEL]))
        shifted = screen.shifts_so_far()
        level = shifted.copy()
        for member, weight in enumerate(np.exp(self.bank.log_weights)):
            growth, _ = self._estimates(member).growth()
            level += weight * centred_level(levels[:, member] - shifted, self.bank.rates[member], growth)
        if series.exog is not None:
            level += series.exog @ self.slopes
        trend = from_sqrt_scale(level, self.bend)
        fitted = from_sqrt_scale(level + screen.seasons, self.bend)
        return {"trend": trend, "season": fitted - trend, "remainder": series.unfilled() - fitted}


def _most_probable(trace: Trace) -> Trace:
    """A trace of one member: at each row, the one with the most weight before that row's value."""
    best = trace.log_weight.argmax(axis=1, keepdims=True)
    chosen = Trace(*(np.take_along_axis(table, best, axis=1) for table in trace))
    return chosen._replace(log_weight=np.zeros(best.shape))
