"""The categorical base model: the classic discrete BCT.

A state's probabilities have a Dirichlet(a, ..., a) prior. With n_j of its n values equal to symbol j of m,

    log Pe = log Gamma(m a) - log Gamma(n + m a) + sum_j [log Gamma(n_j + a) - log Gamma(a)],

and the predictive probability of symbol j is (n_j + a) / (n + m a).
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.base import AdditiveBase, Drawing, Estimate, Visit, draw_value
from bctx_fast.distributions.families import Categorical
from bctx_fast.distributions.paths import MEAN_PROBABILITIES
from bctx_fast.distributions.special import log_gamma
from bctx_fast.engine.draws import gamma, scramble
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# The symbol of a row that is not scored.
_MISSING = -1


class CategoricalBase(AdditiveBase):
    """Counts of each symbol. The series arrives as the values of `support`, one for each label."""

    kind = "categorical"
    description = "categorical"
    walks = True
    gains_are_densities = True

    def __init__(self, support: Floats, labels: list[str], concentration: float, stats: Floats | None = None) -> None:
        self.support = support
        self.labels = labels
        self.prior = concentration
        self.stats = np.zeros((ROOT + 1, len(support))) if stats is None else stats

    def to_state(self) -> State:
        return {"support": self.support, "labels": self.labels, "concentration": self.prior, "stats": self.stats}

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        _count(self.stats, leaves, np.searchsorted(self.support, rows.y))

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        parameters, _ = self._visit(paths, np.zeros(0, np.int64), 0)
        return parameters

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        symbols = np.searchsorted(self.support, rows.y)
        if rows.scored is not None:
            symbols = np.where(rows.scored, symbols, _MISSING)
        return self._visit(paths, symbols, block)

    def _visit(self, paths: Ints, symbols: Ints, block: int) -> tuple[Parameters, Floats]:
        # The Dirichlet mode gives an unseen symbol probability 0, so the posterior mean is plugged in.
        probabilities = np.empty((paths.size, len(self.support)))
        gains = np.zeros(paths.size)
        _walk(self.stats, paths, symbols, self.prior, block, probabilities, gains)
        return {"p": probabilities}, gains

    def sampler(self, trie: Trie, drawing: Drawing) -> "CategoricalSampler":
        m = len(self.support)
        totals = np.zeros((drawing.horizon, m))
        return CategoricalSampler(self.stats, self.prior, self.support, drawing.plug_in, np.empty(m), totals)

    def conditionals(self, sampler: "CategoricalSampler", loc: Floats, scale: Floats) -> Parameters:
        """Each step's probabilities, averaged over the paths."""
        paths = loc.shape[1]
        return {MEAN_PROBABILITIES: sampler.totals / paths}

    @property
    def family(self) -> Categorical:  # type: ignore[override]
        return Categorical(self.support)

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        _score(self.stats, nodes, self.prior, trie.scores)

    def count(self, node: int) -> int:
        return int(self.stats[node].sum())

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        """Posterior means, with equal-tailed intervals of each probability's beta marginal."""
        from scipy.special import betaincinv

        weights = self.stats[node] + self.prior
        others = weights.sum() - weights
        lower = betaincinv(weights, others, (1 - level) / 2)
        upper = betaincinv(weights, others, (1 + level) / 2)
        return dict(zip(self._names(), map(Estimate, weights / weights.sum(), lower, upper), strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        return dict(zip(self._names(), rng.dirichlet(self.stats[node] + self.prior), strict=True))

    def _names(self) -> list[str]:
        return [f"p({label})" for label in self.labels]


@jit()
def _count(counts: Floats, leaves: Ints, symbols: Ints) -> None:
    for t in range(len(leaves)):
        if leaves[t] != UNSEEN:
            counts[leaves[t], symbols[t]] += 1


@jit()
def _score(counts: Floats, nodes: Ints, concentration: float, scores: Floats) -> None:
    """Write log Pe to scores[node, PE] for each of these nodes."""
    m = counts.shape[1]
    each = log_gamma(concentration)
    together = log_gamma(m * concentration)
    for node in nodes:
        n = 0.0
        total = 0.0
        for symbol in range(m):
            if counts[node, symbol] > 0:
                n += counts[node, symbol]
                total += log_gamma(counts[node, symbol] + concentration) - each
        scores[node, PE] = total + together - log_gamma(n + m * concentration)


@jit(inline=True)
def _total(counts: Floats, node: int, concentration: float) -> float:
    """n + m a, for this node."""
    total = 0.0
    for symbol in range(counts.shape[1]):
        total += counts[node, symbol] + concentration
    return total


@jit()
def _walk(
    counts: Floats, paths: Ints, symbols: Ints, concentration: float, block: int, out: Floats, gains: Floats
) -> None:
    """Forecast each row at each node of its path, and count the rows after every `block`; or never, if that is 0.

    `out` has shape (paths.size, m), and gets the probabilities. `gains` gets each row's gain in log Pe at each node.
    """
    n, width = paths.shape
    stride = block or n
    for first in range(0, n, stride):
        last = min(first + stride, n)
        for slot in range(first * width, last * width):
            node = paths[slot // width, slot % width]
            total = _total(counts, node, concentration)
            for symbol in range(counts.shape[1]):
                out[slot, symbol] = (counts[node, symbol] + concentration) / total
        if block == 0:
            continue
        for t in range(first, last):
            if symbols[t] == _MISSING:
                continue
            for level in range(width):
                node = paths[t, level]
                chance = (counts[node, symbols[t]] + concentration) / _total(counts, node, concentration)
                gains[t * width + level] = math.log(chance)
                counts[node, symbols[t]] += 1


class CategoricalSampler(NamedTuple):
    """What `draw_value` needs to draw symbols."""

    counts: Floats
    concentration: float
    support: Floats
    plug_in: bool
    # Room for one state's unnormalised probabilities.
    weights: Floats
    # Each step's probabilities, summed over the paths.
    totals: Floats


@draw_value.register(CategoricalSampler)
def _draw_value(sampler: CategoricalSampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    """Draw the state's probabilities from their Dirichlet posterior, as gamma variates, and then a symbol."""
    weights = sampler.weights
    total = 0.0
    for symbol in range(len(weights)):
        shape = sampler.counts[visit.node, symbol] + sampler.concentration
        weights[symbol] = shape if sampler.plug_in else gamma(scramble(visit.key, symbol), shape)
        total += weights[symbol]
    chosen = pick_symbol(weights, total, score, sampler.totals[visit.step])
    return float(sampler.support[chosen]), 0.0, 0.0


@jit(inline=True)
def pick_symbol(weights: Floats, total: float, score: float, totals: Floats) -> int:
    """The symbol at this normal score. Adds the probabilities to `totals`."""
    normal_cdf = 0.5 * math.erfc(-score * math.sqrt(0.5))
    aim = normal_cdf * total
    chosen = 0
    below = 0.0
    for symbol in range(len(weights)):
        totals[symbol] += weights[symbol] / total
        if below <= aim:
            chosen = symbol
        below += weights[symbol]
    return chosen
