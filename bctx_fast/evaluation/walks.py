"""One segment of a backtest, for a model of ours."""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.data.streams import join
from bctx_fast.distributions.calibration import WINDOW, corrected_scores
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Ahead, PathStore
from bctx_fast.evaluation.distributions import Replay, Stretch
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.samples import WIDTH, summarise_paths
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints

# Longer walks keep no mixtures.
_KEPT_CHUNKS = 4
# Origins take turns with this many sets of random numbers, which cost as much to make as the paths do.
_NOISES, _MOST_REUSED = 32, 1 << 17


class Walked(NamedTuple):
    """One-step forecasts of a segment's own rows: a row each of means, variances and log densities."""

    figures: Floats
    stretch: Stretch
    discrete: bool


def one_step(tracker: Tracker, test: Observed, refit_every: int, use_map: bool) -> Walked:
    """A long walk keeps only its scores, and is made again when quantiles are asked for."""
    n, bare = len(test.values), test._replace(labels=None)
    tracker.check_room(test)
    discrete = tracker.next_step(Request(future=Future(test.exog, None, test.clock))).family.discrete
    replay = None
    if (
        tracker.posterior.walks
        and n > _KEPT_CHUNKS * tracker.posterior.steps_per_chunk
        and not tracker.posterior.is_one_distribution
    ):
        replay = Replay(tracker.copy(), join([bare]), refit_every, use_map)
    figures, mixtures, done = np.empty((3, n)), [], 0
    with Progress("Backtesting", n) as progress:
        for steps in tracker.walk_forward(bare, refit_every, use_map, scores_only=replay is not None):
            rows = slice(done, done := done + len(steps.mean))
            figures[0, rows], figures[1, rows], figures[2, rows] = steps.mean, steps.variance, steps.log_density
            if replay is None and steps.mixture is not None:
                mixtures.append(steps.mixture.compact())
            progress.advance(len(steps.mean))
    parts = [Mixture.chain(mixtures[at : at + 512]) for at in range(0, len(mixtures), 512)]
    return Walked(figures, Stretch(replay or parts), discrete)


class _Reused(Noise):
    """Gives the same draws each time that it is rewound."""

    def __init__(self, plan: Plan, seed: list[int]) -> None:
        super().__init__(plan.paths, plan.horizon, seed)
        self._scores, self._keys = super().take(plan.paths)

    def rewound(self, ranked: Floats | None, seed: list[int]) -> "_Reused":
        self._taken, self._ranked, self.rng = 0, ranked, np.random.default_rng(seed)
        return self

    def take(self, n: int) -> tuple[Floats, Ints]:
        own = slice(self._taken, self._taken + n)
        self._taken += n
        scores = self._scores[:, own]
        return scores.copy() if self._ranked is None else corrected_scores(self._ranked, scores), self._keys[own]


class Simulation(NamedTuple):
    """A posterior at the start of `test`. With calibration: the transforms, and how many come before each test row."""

    tracker: Tracker
    test: Observed
    plan: Plan
    # Off a calendar's grid, future times are not known, and all stay at that of the row before.
    clock_before: Ints | None
    pits: Floats | None = None
    ends: Ints | None = None


def simulate_origins(shared: Simulation, origins: Ints) -> Floats:
    """Summaries by origin and step."""
    (_, test, plan, clock_before, pits, ends), tracker = shared, shared.tracker.copy()
    actual, taken, noises = test.unfilled(), 0, dict[int, _Reused]()
    family = tracker.next_step(Request(future=Future(test.exog, None, test.clock))).family
    summaries = np.empty((len(origins), plan.horizon + 1, WIDTH))
    with Progress("Simulating", len(origins)) as progress:
        for number, origin in enumerate(progress.track(origins.tolist())):
            if (due := origin - origin % plan.refit_every) > taken:
                tracker.absorb(test.part(taken, due))
            view, taken, rows = tracker, due, slice(origin, origin + plan.horizon)
            if origin > due:
                (view := tracker.fork()).foresee(test.part(due, origin), False)
            clock = (
                None
                if test.clock is None
                else test.clock[rows]
                if clock_before is None
                else clock_before[origin].repeat(plan.horizon)
            )
            request = Request(
                plan.horizon,
                plan.paths,
                plan.use_map,
                0,
                Future(None if test.exog is None else test.exog[rows], None, clock),
            )
            ranked = (
                None if pits is None or ends is None else np.sort(pits[max(ends[origin] - WINDOW, 0) : ends[origin]])
            )
            seed, turn = [plan.seed, test.skipped + origin], number % _NOISES
            if plan.paths * plan.horizon > _MOST_REUSED:
                noise = Noise(plan.paths, plan.horizon, seed, ranked)
            else:
                noises[turn] = noises.get(turn) or _Reused(plan, [*seed, 1])
                noise = noises[turn].rewound(ranked, seed)
            view.simulate(request, noise, store := PathStore(plan.horizon, plan.paths))
            summaries[number] = summarise_paths(
                Ahead(store.paths.samples, None, family, store.paths.parameters), actual[rows]
            )
    return summaries
