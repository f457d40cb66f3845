"""The candidate trees of `AutoBCTAR`, and their evidence.

There are three kinds: linear models, trees with free states, and trees whose states are shrunk to a linear fit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple, cast

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.priors import NormalInverseGamma
from bctx_fast.bases.ar.sweep import Scorer, SortedSeries, Sweep
from bctx_fast.bases.ar.system import NO_EXOG, build_system
from bctx_fast.bases.ar.units import resolve_prior
from bctx_fast.data.series import Observed, as_vector
from bctx_fast.engine.routing import ROOT
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised
from bctx_fast.features.transform import Transform
from bctx_fast.posterior.average import normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.seasons.training import TrainingSeries
from bctx_fast.utils.types import Floats

# A set of thresholds, as increasing positions in a grid.
Points = tuple[int, ...]


class Shrinkage(NamedTuple):
    """A prior in units of the noise: lag j has variance `variance / j^decay`; `lam` and `tau` are the noise's prior."""

    variance: float
    decay: float
    lam: float
    tau: float = 1.5


class SearchTuning(NamedTuple):
    """What is searched, and how far. The design was settled on simulated series and on those of statsmodels."""

    # With fewer scored values than these, no autoregression is tried, and no threshold is searched for.
    min_values_for_lags: int = 12
    min_values_for_states: int = 50

    depth: int = 4
    # The largest order of free states, and of a linear model. Each lag needs this many values.
    max_tree_order: int = 5
    max_order: int = 26
    values_per_lag: int = 5
    # The default `hold_back` leaves room for the orders that hold this share of the linear models' posterior.
    orders_covered: float = 0.98

    shrinkages: tuple[Shrinkage, ...] = (
        Shrinkage(variance=0.3, decay=0.0, lam=0.5),
        Shrinkage(variance=1.0, decay=2.0, lam=0.5),
        Shrinkage(variance=0.1, decay=1.0, lam=0.5),
        Shrinkage(variance=10.0, decay=1.0, lam=0.05),
    )
    # The intercept's prior variance, over that of lag 1.
    intercept_share: float = 0.3
    # The prior variances of states about a linear fit, and the `tau` that holds their noise near its own.
    variances_about_root: tuple[float, ...] = (0.02, 0.15)
    tau_about_root: float = 3.0
    # How many of the best linear models are candidates, and how many of those are centres for states.
    linear_models: int = 24
    roots: int = 2

    # The prior probability of two thresholds, as against one.
    pair_share: float = 0.15
    # Single thresholds are tried at every 4th point of the grid and pairs at every 8th, and then near the best.
    single_stride: int = 4
    pair_stride: int = 8
    # Nats by which the best thresholds must lead the typical ones to be worth refining.
    sharp_peak: float = 4.0
    # Nats by which a view's best linear model may trail, and the view still be searched for trees.
    max_view_deficit: float = 15.0
    # A sign of states: a trial tree that gains this many nats on its root, and is this near the best linear model.
    min_trial_gain: float = 0.3
    max_trial_deficit: float = 12.0

    # How many candidates are kept, with states and without.
    max_members: int = 48
    max_linear_members: int = 12
    # No candidate is the truth, so the posterior is overconfident. The first weights are this power of it.
    temper: float = 0.7


SEARCH = SearchTuning()

_PERCENTILES = np.linspace(10, 90, 65)
# The trial's thresholds: percentiles 20, 35, 50, 65 and 80 alone, and then 30 and 70 together.
_TRIAL_POINTS = ((8,), (20,), (32,), (44,), (56,), (16, 48))
_MEDIAN = (32,)
# The three kinds of candidate are equally likely beforehand.
_LOG_KIND_PRIOR = -math.log(3)
# Levels or differences, with or without an intercept.
_VIEWS = 4


class View:
    """The series or its differences, with or without an intercept. Every view scores the same rows."""

    def __init__(self, data: Observed, hold_back: int, differenced: bool, intercept: bool) -> None:
        self.data = data
        self.hold_back = hold_back
        self.differenced = differenced
        self.intercept = intercept
        self.modelled = data
        if differenced:
            differences = Transform("diff", data.values[0]).forward(data.values[1:])
            self.modelled = data.part(1)._replace(values=as_vector(differences))
        self.y = self.modelled.values
        self.exog = NO_EXOG if self.modelled.exog is None else self.modelled.exog
        # The default prior, which carries the centre and the scale of the data.
        self.units = cast(NormalInverseGamma, resolve_prior(None, self.y, data.exog, intercept))
        self.depth = min(SEARCH.depth, hold_back - 1)

    @cached_property
    def grid(self) -> Floats:
        """The thresholds to choose from."""
        return np.percentile(self.modelled.present(self.modelled.signal), _PERCENTILES)

    def prior(self, order: int, shrinkage: Shrinkage) -> NormalInverseGamma:
        variance = shrinkage.variance
        of_intercept = [variance * SEARCH.intercept_share] if self.intercept else []
        of_lags = [variance / lag**shrinkage.decay for lag in range(1, order + 1)]
        of_exog = [variance] * self.exog.shape[1]
        prior = replace(self.units, tau=shrinkage.tau, lam=shrinkage.lam, cov=(*of_intercept, *of_lags, *of_exog))
        if self.differenced or not of_exog:
            return prior
        zeros = [0.0] * (len(of_intercept) + order)
        return replace(prior, mean=(*zeros, *self._exog_means))

    @cached_property
    def _exog_means(self) -> list[float]:
        """The whole series' slopes, in the prior's units. A state that never saw a rare event then still expects it."""
        slopes = TrainingSeries(self.data, 0.0).slopes(self.y)
        return (slopes * np.array(self.units.exog_scale) / cast(float, self.units.scale)).tolist()

    def sweep(self, priors: list[NormalInverseGamma], orders: list[int], depth: int, grid: Floats) -> Sweep:
        """A sweep with a column for each prior and order. The priors are for the last order, which is the largest."""
        shared = build_system(priors[0], orders[-1], self.intercept, self.y, self.exog)
        scorers = [Scorer.of(shared, prior, orders, self.exog.shape[1], self.intercept) for prior in priors]
        hold_back = self.hold_back - 1 if self.differenced else self.hold_back
        return Sweep(SortedSeries.of(self.modelled, grid, orders[-1], depth, hold_back), scorers)

    def standard_sweep(self, max_order: int, depth: int, grid: Floats) -> Sweep:
        """A sweep with a column for each of the standard shrinkages, and each order from 0."""
        priors = [self.prior(max_order, shrinkage) for shrinkage in SEARCH.shrinkages]
        return self.sweep(priors, list(range(max_order + 1)), depth, grid)

    def fit(self, order: int, prior: NormalInverseGamma, thresholds: tuple[float, ...], depth: int) -> Tracker:
        system = build_system(prior, order, self.intercept, self.y, self.exog)
        base = ARBase(order, self.intercept, self.data.exog_names, prior, system)
        pipeline = Pipeline(Lags(order), Quantised(thresholds, "upper", depth), self.differenced)
        return TreePosterior(pipeline, base, None).train(self.data, self.hold_back)


def _evidences(sweep: Sweep, points: Points, depth: int) -> Floats:
    """The log evidence of each column of a sweep, at these thresholds."""
    sweep.move_to(points)
    return sweep.evidences([(depth, None)])[0]


class Candidates(NamedTuple):
    """Some trees of one view and depth."""

    view: View
    depth: int
    thresholds: list[tuple[float, ...]]
    # The order and the prior of a column. Few columns are ever fitted, so their priors are made on demand.
    base: Callable[[int], tuple[int, NormalInverseGamma]]
    # (sets of thresholds, columns): the log of prior times evidence.
    log_joint: Floats

    def fit(self, number: int) -> Tracker:
        """The candidate at this flat position of `log_joint`."""
        row, column = divmod(number, self.log_joint.shape[1])
        order, prior = self.base(column)
        return self.view.fit(order, prior, self.thresholds[row], self.depth)


class LinearModels(NamedTuple):
    """The autoregressions with no states."""

    # Those of the levels come first, and then as many of the differences.
    views: list[View]
    # (views, shrinkages, orders from 0): the log of prior times evidence.
    log_joint: Floats

    @property
    def max_order(self) -> int:
        return self.log_joint.shape[2] - 1

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_joint.ravel()))

    def _posterior(self) -> Floats:
        return np.exp(normalised(self.log_joint.ravel())).reshape(self.log_joint.shape)

    def probability_of_levels(self) -> float:
        """The posterior probability that the series needs no differencing."""
        return float(self._posterior()[: len(self.views) // 2].sum())

    def order_quantile(self, level: float) -> int:
        """The lowest order at which the cumulative posterior reaches `level`."""
        return int(np.searchsorted(self._posterior().sum(axis=(0, 1)).cumsum(), level))

    def promising_views(self) -> dict[View, float]:
        """The views that are worth a search for states, each with the log joint of its best linear model."""
        bests = self.log_joint.max(axis=(1, 2)).tolist()
        needed = max(bests) - SEARCH.max_view_deficit
        return {view: best for view, best in zip(self.views, bests, strict=True) if best > needed}


def _log_priors(max_order: int) -> Floats:
    """Of each order from 0, in one view and with one shrinkage. An order p above 0 has weight 1 / p."""
    weights = 1 / np.maximum(np.arange(max_order + 1), 1)
    return np.log(weights / weights.sum() / (_VIEWS * len(SEARCH.shrinkages)))


def linear_models(
    data: Observed, hold_back: int, max_order: int, intercepts: tuple[bool, ...] = (True, False)
) -> LinearModels:
    """Score every view, shrinkage and order with no states."""
    views = [View(data, hold_back, *choice) for choice in product((False, True), intercepts)]
    # At depth 0 any threshold will do.
    evidences = [_evidences(view.standard_sweep(max_order, 0, np.zeros(1)), (0,), 0) for view in views]
    table = np.reshape(evidences, (len(views), len(SEARCH.shrinkages), max_order + 1))
    return LinearModels(views, table + _log_priors(max_order))


def shows_states(linear: LinearModels, would_count: Callable[[float], bool]) -> bool:
    """Whether, at a few thresholds, free states gain on their own root and come near the best linear model.

    The better view of the levels and the better view of the differences are tried. `would_count` says whether trees of
    some log evidence would get any weight.
    """
    promising = linear.promising_views()
    best_of_each: dict[bool, View] = {}
    for view in sorted(promising, key=lambda view: -promising[view]):
        best_of_each.setdefault(view.differenced, view)
    near_linear = linear.log_joint.max() - SEARCH.max_trial_deficit
    for view in best_of_each.values():
        sweep = view.standard_sweep(min(SEARCH.max_tree_order, linear.max_order), view.depth, view.grid)
        needed = max(_evidences(sweep, _MEDIAN, 0).max() + SEARCH.min_trial_gain, near_linear)
        for points in _TRIAL_POINTS:
            best = _evidences(sweep, points, view.depth).max()
            if best > needed and would_count(best):
                return True
    return False


def search(linear: LinearModels, with_states: bool) -> Iterator[Candidates]:
    """The best linear models, and with `with_states` both kinds of tree."""
    if with_states:
        log_priors = _log_priors(linear.max_order)[: SEARCH.max_tree_order + 1]
        for view in linear.promising_views():
            yield _free_states(view, log_priors)

    ranking = np.argsort(-linear.log_joint, axis=None, kind="stable")[: SEARCH.linear_models]
    # The few best linear models stand for them all as centres, and so take the weight of them all.
    root_boost = linear.log_evidence - np.logaddexp.reduce(linear.log_joint.ravel()[ranking[: SEARCH.roots]])
    log_kind_prior = _LOG_KIND_PRIOR if with_states else 0.0
    positions = np.column_stack(np.unravel_index(ranking, linear.log_joint.shape)).tolist()
    for rank, (number, shrinkage, order) in enumerate(positions):
        view = linear.views[number]
        prior = view.prior(order, SEARCH.shrinkages[shrinkage])
        log_joint = linear.log_joint[number, shrinkage, order] + log_kind_prior
        yield _no_states(view, order, prior, log_joint)
        if with_states and rank < SEARCH.roots:
            yield _states_about_root(view, order, prior, log_joint + root_boost)


def _no_states(view: View, order: int, prior: NormalInverseGamma, log_joint: float) -> Candidates:
    thresholds = (cast(float, view.units.center),)
    return Candidates(view, 0, [thresholds], lambda column: (order, prior), np.array([[log_joint]]))


def _free_states(view: View, order_log_priors: Floats) -> Candidates:
    """Trees whose states are independent beforehand, for each shrinkage and order."""
    orders = len(order_log_priors)

    def base(column: int) -> tuple[int, NormalInverseGamma]:
        shrinkage, order = divmod(column, orders)
        return order, view.prior(order, SEARCH.shrinkages[shrinkage])

    sweep = view.standard_sweep(orders - 1, view.depth, view.grid)
    log_priors = np.tile(order_log_priors, len(SEARCH.shrinkages)) + _LOG_KIND_PRIOR
    thresholds, log_joint = _over_thresholds(view, sweep, log_priors)
    return Candidates(view, view.depth, thresholds, base, log_joint)


def _states_about_root(view: View, order: int, root_prior: NormalInverseGamma, root_log_joint: float) -> Candidates:
    """Trees whose states are shrunk to a linear fit.

    That centre has seen the data, so a tree gets the linear model's log joint, plus only its gain over its own root.
    """
    root = cast(ARBase, view.fit(order, root_prior, (0.0,), 0).tree().base)
    mean, noise = root.standard_estimates(ROOT)
    tau = SEARCH.tau_about_root
    shrinkages = [Shrinkage(variance, decay=1.0, lam=tau * noise, tau=tau) for variance in SEARCH.variances_about_root]
    priors = [replace(view.prior(order, shrinkage), mean=mean) for shrinkage in shrinkages]
    sweep = view.sweep(priors, [order], view.depth, view.grid)
    log_priors = root_log_joint - _evidences(sweep, (0,), 0) - math.log(len(priors))
    thresholds, log_joint = _over_thresholds(view, sweep, log_priors)
    return Candidates(view, view.depth, thresholds, lambda column: (order, priors[column]), log_joint)


def _over_thresholds(view: View, sweep: Sweep, log_priors: Floats) -> tuple[list[tuple[float, ...]], Floats]:
    """Sets of one threshold or two, and the log joint (sets, columns). `log_priors` are those of the columns."""

    def score(points: Points) -> Floats:
        return _evidences(sweep, points, view.depth) + log_priors

    # Tied percentiles all stand for the first of them, so that each is tried once.
    distinct = np.searchsorted(view.grid, view.grid).tolist()
    plans = ((1, SEARCH.single_stride, 1 - SEARCH.pair_share), (2, SEARCH.pair_stride, SEARCH.pair_share))
    found: dict[Points, Floats] = {}
    for count, stride, share in plans:
        coarse = sorted(set(distinct[::stride]))
        rows = {points: score(points) for points in combinations(coarse, count)}
        if not rows:
            continue
        log_share = math.log(share / len(rows))
        peaks = [row.max() for row in rows.values()]
        if max(peaks) > np.median(peaks) + SEARCH.sharp_peak:
            for axis in range(count):
                _refine(rows, axis, distinct, stride, score)
        found |= {points: row + log_share for points, row in rows.items()}
    return [tuple(view.grid[list(points)].tolist()) for points in found], np.array(list(found.values()))


def _refine(
    rows: dict[Points, Floats], axis: int, distinct: list[int], stride: int, score: Callable[[Points], Floats]
) -> None:
    """Add the sets that differ from the best in one threshold, by less than a stride."""
    best = max(rows, key=lambda points: rows[points].max())
    for point in distinct[max(best[axis] - stride + 1, 0) : best[axis] + stride]:
        points = (*best[:axis], point, *best[axis + 1 :])
        is_increasing = list(points) == sorted(set(points))
        if is_increasing and points not in rows:
            # A fine point has this share of a coarse one's prior.
            rows[points] = score(points) - math.log(stride)
