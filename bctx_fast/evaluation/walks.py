"""Walking one of our models through a segment's test rows: exact one-step forecasts, and simulated later steps."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.data.streams import join
from bctx_fast.distributions.calibration import corrected_scores
from bctx_fast.distributions.families import Family
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Ahead, PathStore
from bctx_fast.evaluation.distributions import Replay, SegmentPits, Stretch
from bctx_fast.evaluation.levels import Starts, summarise
from bctx_fast.evaluation.plan import Plan, scored_values
from bctx_fast.evaluation.samples import WIDTH
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.simulated import root_variance
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints

# Walks of more chunks than this keep no mixtures, to bound their memory.
_KEPT_CHUNKS = 4
# Kept mixtures are joined this many at a time, so that a quantile takes few calls.
_JOINED_MIXTURES = 512
# Origins take turns with this many sets of random numbers, which cost as much to make as the paths do.
_NOISES = 32
# Sets of more numbers than this are not kept, to bound their memory.
_MOST_REUSED = 1 << 17


class Walked(NamedTuple):
    """One-step forecasts of a segment's own rows. `figures` has three rows: means, variances and log densities."""

    figures: Floats
    stretch: Stretch
    discrete: bool


def _family_of(tracker: Tracker, test: Observed) -> Family:
    return tracker.next_step(Request(future=Future(test.exog, None, test.clock))).family


def one_step(tracker: Tracker, test: Observed, refit_every: int, use_map: bool) -> Walked:
    """Forecast each test row from the one before. The tracker takes the rows in.

    A long walk keeps only its scores, and is replayed when quantiles are asked for.
    """
    n = len(test.values)
    unlabelled = test._replace(labels=None)
    tracker.check_room(test)
    discrete = _family_of(tracker, test).discrete

    posterior = tracker.posterior
    replay = None
    if posterior.walks and n > _KEPT_CHUNKS * posterior.steps_per_chunk and not posterior.is_one_distribution:
        replay = Replay(tracker.copy(), join([unlabelled]), refit_every, use_map)

    figures = np.empty((3, n))
    mixtures = []
    done = 0
    with Progress("Backtesting", n) as progress:
        for steps in tracker.walk_forward(unlabelled, refit_every, use_map, scores_only=replay is not None):
            rows = slice(done, done + len(steps.mean))
            figures[0, rows] = steps.mean
            figures[1, rows] = steps.variance
            figures[2, rows] = steps.log_density
            if replay is None and steps.mixture is not None:
                mixtures.append(steps.mixture.compact())
            done = rows.stop
            progress.advance(len(steps.mean))
    starts = range(0, len(mixtures), _JOINED_MIXTURES)
    joined = [Mixture.chain(mixtures[start : start + _JOINED_MIXTURES]) for start in starts]
    return Walked(figures, Stretch(replay or joined), discrete)


class _ReusedNoise(Noise):
    """Gives the same draws each time that it is rewound."""

    def __init__(self, plan: Plan, seed: list[int]) -> None:
        super().__init__(plan.paths, plan.horizon, seed)
        self._scores, self._keys = super().take(plan.paths)
        self._given = 0
        self._sorted_pits: Floats | None = None

    def rewound(self, sorted_pits: Floats | None, seed: list[int]) -> "_ReusedNoise":
        self._given = 0
        self._sorted_pits = sorted_pits
        self.rng = np.random.default_rng(seed)
        return self

    def take(self, n: int) -> tuple[Floats, Ints]:
        own = slice(self._given, self._given + n)
        self._given += n
        if self._sorted_pits is None:
            return self._scores[:, own].copy(), self._keys[own]
        return corrected_scores(self._sorted_pits, self._scores[:, own]), self._keys[own]


class Simulation(NamedTuple):
    """What the origins of a segment share. `tracker` stands at the start of `test`."""

    tracker: Tracker
    test: Observed
    plan: Plan
    # Off a calendar's grid, future times are not known, and all stay at that of the row before the origin.
    clock_before: Ints | None
    pits: SegmentPits | None = None

    def request_at(self, origin: int) -> Request:
        plan, test = self.plan, self.test
        rows = slice(origin, origin + plan.horizon)
        clock = None
        if self.clock_before is not None:
            clock = self.clock_before[origin].repeat(plan.horizon)
        elif test.clock is not None:
            clock = test.clock[rows]
        exog = None if test.exog is None else test.exog[rows]
        return Request(plan.horizon, plan.paths, plan.use_map, 0, Future(exog, None, clock))

    def sorted_pits_at(self, origin: int) -> Floats | None:
        return None if self.pits is None else self.pits.sorted_at(origin)


def _noise_at(shared: Simulation, origin: int, turn: int, reused: dict[int, _ReusedNoise]) -> Noise:
    """An origin's random numbers. `reused` keeps a set for each turn."""
    plan = shared.plan
    seed = [plan.seed, shared.test.skipped + origin]
    sorted_pits = shared.sorted_pits_at(origin)
    if plan.paths * plan.horizon > _MOST_REUSED:
        return Noise(plan.paths, plan.horizon, seed, sorted_pits)
    if turn not in reused:
        reused[turn] = _ReusedNoise(plan, [*seed, 1])
    return reused[turn].rewound(sorted_pits, seed)


def _root_variance(tracker: Tracker, request: Request) -> float:
    return root_variance(tracker.next_step(request))


class Origins(NamedTuple):
    """Increasing test rows to simulate from, and for a backtest of levels, where the transform stands at each."""

    rows: Ints
    starts: Starts | None


def simulate_origins(shared: Simulation, task: Origins) -> Floats:
    """Simulate from each of these origins. Returns their summaries, shape (origins, horizon + 1, WIDTH)."""
    origins, starts = task
    test, plan = shared.test, shared.plan
    tracker = shared.tracker.copy()
    family = _family_of(tracker, test)
    actual = scored_values(test, plan)
    summaries = np.empty((len(origins), plan.horizon + 1, WIDTH))
    reused: dict[int, _ReusedNoise] = {}
    learnt = 0
    with Progress("Simulating", len(origins)) as progress:
        for number, origin in enumerate(progress.track(origins.tolist())):
            last_refit = origin - origin % plan.refit_every
            if last_refit > learnt:
                tracker.absorb(test.part(learnt, last_refit))
                learnt = last_refit
            # Since the last refit, the cursor has moved on and the nodes have not.
            tracker_at_origin = tracker
            if origin > last_refit:
                tracker_at_origin = tracker.fork()
                tracker_at_origin.foresee(test.part(last_refit, origin), False)

            request = shared.request_at(origin)
            store = PathStore(plan.horizon, plan.paths)
            tracker_at_origin.simulate(request, _noise_at(shared, origin, number % _NOISES, reused), store)
            drawn = Ahead(store.paths.samples, None, family, store.paths.parameters)
            summaries[number] = summarise(
                drawn._replace(never_negative=tracker_at_origin.never_negative),
                actual[origin : origin + plan.horizon],
                None if starts is None else starts.at(number),
                partial(_root_variance, tracker_at_origin, request),
                plan.calibrate,
            )
    return summaries
