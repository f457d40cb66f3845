"""The candidates of `AutoBCTAR`, and their evidence. docs/seasons.md gives the reasons."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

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
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.types import Floats

Points = tuple[int, ...]

DEPTH = 4
TREE_ORDER = 5
# (prior variance of lag 1, the power of the lag that divides it, lam), in units of the noise.
_SHAPES = ((0.3, 0.0, 0.5), (1.0, 2.0, 0.5), (0.1, 1.0, 0.5), (10.0, 1.0, 0.05))
# (prior variance, tau) of states about the linear fit.
_ABOUT_ROOT = ((0.02, 3.0), (0.15, 3.0))
_LINEAR_MODELS, _ROOTS = 24, 2
# The intercept's prior variance, over that of lag 1.
_INTERCEPT_VARIANCE = 0.3
# Linear models, free states and states about the root are equally likely beforehand.
_LOG_THIRD = -math.log(3)
_PAIR_SHARE = 0.15
# Single thresholds are tried at every 4th of these percentiles and pairs at every 8th, then near the best.
_PERCENTILES = np.linspace(10, 90, 65)
_STRIDES = {1: 4, 2: 8}
# Nats by which a view's best linear model may trail and still be searched for trees.
_HOPELESS = 15.0
# Nats by which the best thresholds must lead the typical ones to be worth refining.
_SHARP = 4.0
# A sign of states: a tree that gains this many nats on its own root, and comes this near the best model without.
_SIGN, _NEAR = 0.3, 12.0


class View:
    """The series or its differences, with or without an intercept."""

    def __init__(self, data: Observed, hold_back: int, differenced: bool, intercept: bool) -> None:
        self.data, self.hold_back, self.differenced, self.intercept = data, hold_back, differenced, intercept
        self.modelled = data
        if differenced:
            moves = Transform("diff", data.values[0]).forward(data.values[1:])
            self.modelled = data.part(1)._replace(values=as_vector(moves))
        self.y, self.exog = self.modelled.values, NO_EXOG if data.exog is None else data.exog[differenced:]
        self.units: Any = resolve_prior(None, self.y, data.exog, intercept)

    @cached_property
    def grid(self) -> Floats:
        return np.percentile(self.modelled.present(self.modelled.signal), _PERCENTILES)

    def prior(self, order: int, variance: float, decay: float, lam: float, tau: float = 1.5) -> NormalInverseGamma:
        lags = [variance / lag**decay for lag in range(1, order + 1)]
        cov = (*[variance * _INTERCEPT_VARIANCE] * self.intercept, *lags, *[variance] * self.exog.shape[1])
        return replace(self.units, tau=tau, lam=lam, cov=cov)

    def scoring(
        self, priors: list[NormalInverseGamma], orders: list[int], depth: int, grid: Floats
    ) -> Callable[..., Floats]:
        """A function from grid positions (and a depth) to the evidence of each prior and order."""
        shared = build_system(priors[0], orders[-1], self.intercept, self.y, self.exog)
        scorers = [Scorer.of(shared, prior, orders, self.exog.shape[1], self.intercept) for prior in priors]
        start = self.hold_back - self.differenced
        sweep = Sweep(SortedSeries.of(self.modelled, grid, orders[-1], depth, start), scorers)

        def evidences(points: Points, depth: int = depth) -> Floats:
            sweep.move_to(points)
            return sweep.evidences([(depth, None)])[0]

        return evidences

    def tree(self, order: int, prior: NormalInverseGamma, thresholds: tuple[float, ...], depth: int) -> Tracker:
        system = build_system(prior, order, self.intercept, self.y, self.exog)
        base = ARBase(order, self.intercept, self.data.exog_names, prior, system)
        pipeline = Pipeline(Lags(order), Quantised(thresholds, "upper", depth), self.differenced)
        return TreePosterior(pipeline, base, None).train(self.data, self.hold_back)


class Candidates(NamedTuple):
    """`log_joint` has a row for each set of thresholds, and a column for each base: (order, prior)."""

    view: View
    depth: int
    thresholds: list[tuple[float, ...]]
    base: Callable[[int], tuple[int, NormalInverseGamma]]
    log_joint: Floats


def _order_prior(top: int) -> Floats:
    weights = 1 / np.maximum(np.arange(top + 1), 1)
    return np.log(weights / weights.sum() / (4 * len(_SHAPES)))


def linear_models(
    data: Observed, hold_back: int, top: int, intercepts: tuple[bool, ...] = (True, False)
) -> tuple[list[View], Floats]:
    """The views, and the log of prior times evidence by view, shape and order."""
    views = [View(data, hold_back, *kind) for kind in product((False, True), intercepts)]
    orders = list(range(top + 1))
    found = [view.scoring([view.prior(top, *s) for s in _SHAPES], orders, 0, np.zeros(1))((0,)) for view in views]
    return views, np.reshape(found, (len(views), len(_SHAPES), -1)) + _order_prior(top)


def shows_states(views: list[View], linear: Floats, would_count: Callable[[float], bool]) -> bool:
    """Whether, at a few thresholds, free states gain on their own root and come near the best linear model.

    `would_count` says whether trees of some evidence would get any weight.
    """
    needed = float(linear.max()) - _NEAR
    for number in sorted(
        {int(linear[:2].max(axis=(1, 2)).argmax()), 2 + int(linear[2:].max(axis=(1, 2)).argmax())},
        key=lambda n: -linear[n].max(),
    ):
        view, orders = views[number], list(range(min(TREE_ORDER + 1, linear.shape[2])))
        if linear[number].max() < linear.max() - _HOPELESS:
            continue
        evidences = view.scoring(
            [view.prior(orders[-1], *shape) for shape in _SHAPES], orders, min(DEPTH, view.hold_back - 1), view.grid
        )
        root = evidences((32,), 0).max()
        for points in ((8,), (20,), (32,), (44,), (56,), (16, 48)):
            if (best := evidences(points).max()) > root + _SIGN and best > needed and would_count(best):
                return True
    return False


def search(views: list[View], linear: Floats, with_states: bool) -> Iterator[Candidates]:
    depth, top = min(DEPTH, views[0].hold_back - 1), linear.shape[2] - 1
    for view, table in zip(views, linear, strict=True):
        if with_states and table.max() > linear.max() - _HOPELESS:
            yield _free_states(view, depth, _order_prior(top)[: TREE_ORDER + 1])
    ranked = np.argsort(-linear, axis=None, kind="stable")[:_LINEAR_MODELS]
    # The few best linear models stand for them all as centres.
    boost = np.logaddexp.reduce(linear.ravel()) - np.logaddexp.reduce(linear.ravel()[ranked[:_ROOTS]])
    for rank, (number, shape, order) in enumerate(np.column_stack(np.unravel_index(ranked, linear.shape)).tolist()):
        view, log_joint = views[number], linear[number, shape, order] + _LOG_THIRD * with_states
        base = (order, view.prior(order, *_SHAPES[shape]))
        yield Candidates(view, 0, [(view.units.center,)], [base].__getitem__, np.array([[log_joint]]))
        if with_states and rank < _ROOTS:
            yield _states_about_root(view, depth, *base, log_joint + boost)


def _free_states(view: View, depth: int, order_prior: Floats) -> Candidates:
    def base(column: int) -> tuple[int, NormalInverseGamma]:
        shape, order = divmod(column, len(order_prior))
        return order, view.prior(order, *_SHAPES[shape])

    orders, grid = list(range(len(order_prior))), view.grid
    evidences = view.scoring([view.prior(orders[-1], *shape) for shape in _SHAPES], orders, depth, grid)
    log_prior = np.tile(order_prior, len(_SHAPES)) + _LOG_THIRD
    thresholds, log_joint = _over_thresholds(lambda points: evidences(points) + log_prior, grid)
    return Candidates(view, depth, thresholds, base, log_joint)


def _states_about_root(view: View, depth: int, order: int, linear: NormalInverseGamma, log_joint: float) -> Candidates:
    """The centre has seen the data, so only the tree's gain over its own root counts as evidence."""
    root: Any = view.tree(order, linear, (0.0,), 0).tree().base
    mean, variance = root.standard_estimates(ROOT)
    priors = [replace(view.prior(order, spread, 1.0, tau * variance, tau), mean=mean) for spread, tau in _ABOUT_ROOT]
    grid = view.grid
    evidences = view.scoring(priors, [order], depth, grid)
    log_prior = log_joint - evidences((0,), 0) - math.log(len(priors))
    thresholds, table = _over_thresholds(lambda points: evidences(points) + log_prior, grid)
    return Candidates(view, depth, thresholds, lambda column: (order, priors[column]), table)


def _over_thresholds(score: Callable[[Points], Floats], grid: Floats) -> tuple[list[tuple[float, ...]], Floats]:
    """One threshold or two: a coarse grid, then one threshold at a time about the best. Repeats are tried once."""
    first = np.searchsorted(grid, grid).tolist()
    found: dict[Points, Floats] = {}
    for count, stride in _STRIDES.items():
        rows = {points: score(points) for points in combinations(sorted(set(first[::stride])), count)}
        if not rows:
            continue
        log_share = math.log((_PAIR_SHARE if count == 2 else 1 - _PAIR_SHARE) / len(rows))
        peaks = [row.max() for row in rows.values()]
        for axis in range(count if max(peaks) > np.median(peaks) + _SHARP else 0):
            best = max(rows, key=lambda points: rows[points].max())
            for point in first[max(best[axis] - stride + 1, 0) : best[axis] + stride]:
                points = (*best[:axis], point, *best[axis + 1 :])
                if points not in rows and list(points) == sorted(set(points)):
                    # Together, these stand for about one coarse point.
                    rows[points] = score(points) - math.log(stride)
        found |= {points: row + log_share for points, row in rows.items()}
    return [tuple(grid[list(points)].tolist()) for points in found], np.array(list(found.values()))
