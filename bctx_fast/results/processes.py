"""The entropy rate of the process that one tree with given parameters describes.

A tree is the list of its leaves, and its parameters have a row for each leaf, in the order of the base model's `draw`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.search import Context
from bctx_fast.features.lags import Lags
from bctx_fast.features.parts import Future, Regressors, fill_row, push
from bctx_fast.features.volatility import VolatilityFilter
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.results.variance_draws import draw_coefficients
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# A chain's stationary distribution is solved for up to this many states. Beyond, simulating it is quicker.
_MOST_SOLVED_STATES = 400
# A drawn probability can underflow to 0, which could cut a chain in two.
_LEAST_PROBABILITY = 1e-12
# The first values of a path are not counted, as they depend on its start.
_BURN_IN = 1000
# A path has exploded once it is this many of the series' deviations from its start.
_EXPLODED = 1e8
_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)


# From a node, its nearest ancestor with data and a generator to one draw of the node's parameters.
Drawer = Callable[[int, int, np.random.Generator], Floats]


class Process(Protocol):
    @property
    def draw(self) -> Drawer: ...

    def entropy_rate(self, leaves: list[Context], parameters: Floats, rng: np.random.Generator) -> float:
        """In nats a value, or NaN if the process explodes."""


def _branches(leaves: list[Context], m: int) -> Ints:
    """The tree as a table of shape (inner nodes, m), root first. An entry is an inner node, or -1 - i for leaf i."""
    inner = sorted({leaf[:length] for leaf in leaves for length in range(len(leaf))})
    numbers = {node: row for row, node in enumerate(inner)} | {leaf: -1 - row for row, leaf in enumerate(leaves)}
    return np.array([[numbers[(*node, symbol)] for symbol in range(m)] for node in inner], np.int64).reshape(-1, m)


@jit(inline=True)
def _leaf_at(branches: Ints, symbols: Ints, t: int) -> int:
    """The leaf that symbols[t - 1], symbols[t - 2], ... lead to."""
    node = 0 if len(branches) else -1
    while node >= 0:
        t -= 1
        node = branches[node, symbols[t]]
    return -1 - node


class Chain(NamedTuple):
    """Symbols. With the stationary probability pi_s of each state, H = -sum_s pi_s sum_j p_sj log p_sj."""

    draw: Drawer
    m: int
    steps: int

    def entropy_rate(self, leaves: list[Context], parameters: Floats, rng: np.random.Generator) -> float:
        probabilities = np.maximum(parameters, _LEAST_PROBABILITY)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        entropies = -(probabilities * np.log(probabilities)).sum(axis=1)
        states = _markov_states(leaves, self.m)
        if len(states) <= _MOST_SOLVED_STATES:
            return float(_solved_shares(states, leaves, probabilities) @ entropies)
        depth = max(map(len, leaves))
        uniforms = rng.random(depth + _BURN_IN + self.steps)
        return _chain_mean(_branches(leaves, self.m), probabilities.cumsum(axis=1), entropies, depth, uniforms)


def _markov_states(leaves: list[Context], m: int) -> list[Context]:
    """The leaves of the smallest tree that holds this one, and in which a state and a symbol fix the next state.

    That is so once every inner node, less its latest symbol, is an inner node too.
    """
    inner = {leaf[:length] for leaf in leaves for length in range(len(leaf))}
    closed = {node[start:] for node in inner for start in range(len(node) + 1)}
    children = {(*node, symbol) for node in closed for symbol in range(m)}
    return sorted(children - closed) or [()]


def _place_of_prefix(context: Context, places: dict[Context, int]) -> int:
    return next(places[context[:length]] for length in range(len(context) + 1) if context[:length] in places)


def _solved_shares(states: list[Context], leaves: list[Context], probabilities: Floats) -> Floats:
    """Each leaf's stationary probability, from pi P = pi and sum(pi) = 1 over the Markov states."""
    leaf_places = {leaf: place for place, leaf in enumerate(leaves)}
    state_places = {state: place for place, state in enumerate(states)}
    leaf_of_state = [_place_of_prefix(state, leaf_places) for state in states]
    equations = -np.eye(len(states))
    for origin, state in enumerate(states):
        for symbol, probability in enumerate(probabilities[leaf_of_state[origin]].tolist()):
            equations[_place_of_prefix((symbol, *state), state_places), origin] += probability
    # One equation follows from the others, so the sum takes its place.
    equations[0] = 1.0
    totals = np.zeros(len(states))
    totals[0] = 1.0
    return np.bincount(leaf_of_state, np.linalg.solve(equations, totals), len(leaves)).astype(float)


@jit(heap=True)
def _chain_mean(branches: Ints, cumulative: Floats, entropies: Floats, depth: int, uniforms: Floats) -> float:
    """The mean of entropies[state] along a path, which draws each symbol from its state's cumulative probabilities."""
    symbols = np.zeros(len(uniforms), np.int64)
    last_symbol = cumulative.shape[1] - 1
    total = 0.0
    for t in range(depth, len(uniforms)):
        leaf = _leaf_at(branches, symbols, t)
        while symbols[t] < last_symbol and uniforms[t] >= cumulative[leaf, symbols[t]]:
            symbols[t] += 1
        if t >= depth + _BURN_IN:
            total += float(entropies[leaf])
    return total / (len(uniforms) - depth - _BURN_IN)


class Weights(NamedTuple):
    """The location and the squared scale of each leaf, as linear functions. Each has shape (leaves, 1 + regressors)."""

    location: Floats
    squared_scale: Floats


class LocationScale(NamedTuple):
    """Real values y = location + scale * e. With the entropy h(e) of the errors, H = h(e) + E[log scale]."""

    draw: Drawer
    regressors: Regressors
    weights_of: Callable[[Floats], Weights]
    errors: Errors
    cuts: Floats
    # The regressors' memory at the start of a path, and a typical value and deviation of the series.
    memory: Floats
    centre: float
    deviation: float
    steps: int

    def entropy_rate(self, leaves: list[Context], parameters: Floats, rng: np.random.Generator) -> float:
        weights = self.weights_of(parameters)
        has_one_scale = len(leaves) == 1 and not weights.squared_scale[:, 1:].any()
        if has_one_scale:
            return _entropy_of(self.errors) + 0.5 * math.log(weights.squared_scale[0, 0])
        depth = max(map(len, leaves))
        errors = _draw_errors(self.errors, depth + _BURN_IN + self.steps, rng)
        part = self.regressors.compiled(Future())
        tree = _PathTree(_branches(leaves, len(self.cuts) + 1), depth, self.cuts)
        reach = _EXPLODED * self.deviation
        log_scale = _mean_log_scale(part, self.memory.copy(), tree, weights, errors, self.centre, reach)
        return _entropy_of(self.errors) + log_scale


class _PathTree(NamedTuple):
    branches: Ints
    depth: int
    cuts: Floats


def _entropy_of(errors: Errors) -> float:
    """At unit scale. The skew stretches one half by as much as it shrinks the other, which leaves the entropy."""
    from scipy.special import betaln, digamma

    df = errors.df
    if math.isinf(df):
        return _NORMAL_ENTROPY
    return float((df + 1) / 2 * (digamma((df + 1) / 2) - digamma(df / 2)) + 0.5 * math.log(df) + betaln(df / 2, 0.5))


def _draw_errors(errors: Errors, n: int, rng: np.random.Generator) -> Floats:
    draws = rng.standard_normal(n) if math.isinf(errors.df) else rng.standard_t(errors.df, n)
    if not errors.skew:
        return draws
    is_above = rng.random(n) < (1 + errors.skew) / 2
    return np.abs(draws) * np.where(is_above, 1 + errors.skew, errors.skew - 1)


@jit(heap=True)
def _mean_log_scale(
    part: Any, memory: Floats, tree: _PathTree, weights: Weights, errors: Floats, centre: float, reach: float
) -> float:
    """The mean log scale along the path that these errors drive, or NaN if it goes `reach` from `centre`."""
    symbols = np.zeros(len(errors), np.int64)
    row = np.empty(weights.location.shape[1] - 1)
    total = 0.0
    for t in range(tree.depth, len(errors)):
        leaf = _leaf_at(tree.branches, symbols, t)
        fill_row(part, memory, t, row)
        location = weights.location[leaf, 0]
        squared_scale = weights.squared_scale[leaf, 0]
        for j in range(len(row)):
            location += weights.location[leaf, j + 1] * row[j]
            squared_scale += weights.squared_scale[leaf, j + 1] * row[j]
        value = location + math.sqrt(squared_scale) * errors[t]
        if not abs(value - centre) < reach:
            return math.nan
        signal = push(part, memory, t, value)
        for cut in tree.cuts:
            symbols[t] += signal >= cut
        if t >= tree.depth + _BURN_IN:
            total += 0.5 * math.log(squared_scale)
    return total / (len(errors) - tree.depth - _BURN_IN)


def _drawer_of(view: TreeView) -> Drawer:
    return lambda node, seen, rng: np.array(list(view.base.draw(node, seen, rng).values()))


def chain_process(view: TreeView, steps: int) -> Chain:
    return Chain(_drawer_of(view), len(view.thresholds) + 1, steps)


def ar_process(view: TreeView, steps: int) -> LocationScale:
    """Paths start at the middle threshold, which lies among the values."""
    base = cast(ARBase, view.base)
    first = 0 if base.intercept else 1

    def weights_of(parameters: Floats) -> Weights:
        location = np.zeros((len(parameters), 1 + base.order))
        squared_scale = np.zeros_like(location)
        location[:, first:] = parameters[:, :-1]
        squared_scale[:, 0] = parameters[:, -1]
        return Weights(location, squared_scale)

    centre = float(np.median(view.thresholds)) if view.thresholds else 0.0
    root = base.posterior(ROOT)
    deviation = math.sqrt(root.rate / root.shape)
    memory = np.full(base.order, centre)
    draw = _drawer_of(view)
    return LocationScale(draw, Lags(base.order), weights_of, Errors(), _cuts(view), memory, centre, deviation, steps)


def variance_process(view: TreeView, steps: int) -> LocationScale:
    """The regressors are those of the variance and then those of the mode, all in units of the training deviation."""
    base = cast(VarianceBase, view.base)
    regressors = VolatilityFilter(base.order, base.unit)
    first_locator = 1 + regressors.size

    def weights_of(parameters: Floats) -> Weights:
        location = np.zeros((len(parameters), 1 + regressors.width))
        variance = np.zeros_like(location)
        location[:, first_locator : first_locator + len(base.errors.location)] = base.errors.location
        variance[:, :first_locator] = parameters * base.unit**2
        return Weights(location * base.unit, variance / base.errors.variance)

    draw = partial(draw_coefficients, base)
    memory = regressors.start()
    return LocationScale(draw, regressors, weights_of, base.errors, _cuts(view), memory, 0.0, base.unit, steps)


def _cuts(view: TreeView) -> Floats:
    assert view.contexts.cuts is not None
    return view.contexts.cuts
