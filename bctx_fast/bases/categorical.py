"""The categorical base model: the classic discrete BCT."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.base import AdditiveBase, Drawing, Estimate, Visit, draw_value
from bctx_fast.distributions.families import Categorical
from bctx_fast.distributions.paths import CHANCES
from bctx_fast.distributions.special import log_gamma
from bctx_fast.engine.draws import gamma, scramble
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Parameters, State


class CategoricalBase(AdditiveBase):
    """Counts of each symbol. The series arrives as the values of `support`, one for each label."""

    description = "categorical"

    kind = "categorical"
    walks = gains_are_densities = True

    def __init__(self, support: Floats, labels: list[str], concentration: float, stats: Floats | None = None) -> None:
        self.support, self.labels, self.prior = support, labels, concentration
        self.stats = np.zeros((ROOT + 1, len(support))) if stats is None else stats

    def to_state(self) -> State:
        return {"support": self.support, "labels": self.labels, "concentration": self.prior, "stats": self.stats}

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        _count(self.stats, leaves, np.searchsorted(self.support, rows.y))

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        return self._visit(paths, np.zeros(0, np.int64), 0)[0]

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        symbols = np.searchsorted(self.support, rows.y)
        return self._visit(paths, symbols if rows.scored is None else np.where(rows.scored, symbols, -1), block)

    def _visit(self, paths: Ints, symbols: Ints, block: int) -> tuple[Parameters, Floats]:
        # The Dirichlet mode gives an unseen symbol probability 0, so the posterior mean is plugged in.
        probabilities, gains = np.empty((paths.size, len(self.support))), np.zeros(paths.size)
        _walk(self.stats, paths, symbols, self.prior, block, probabilities, gains)
        return {"p": probabilities}, gains

    def sampler(self, trie: Trie, drawing: Drawing) -> "CategoricalSampler":
        m = len(self.support)
        totals = np.zeros((drawing.horizon, m))
        return CategoricalSampler(self.stats, self.prior, self.support, drawing.plug_in, np.empty(m), totals)

    def conditionals(self, sampler: Any, loc: Floats, scale: Floats) -> Parameters:
        return {CHANCES: sampler.totals / loc.shape[1]}

    @property
    def family(self) -> Categorical:  # type: ignore[override]
        return Categorical(self.support)

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        _score(self.stats, nodes, self.prior, trie.scores)

    def count(self, node: int) -> int:
        return int(self.stats[node].sum())

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        from scipy.special import betaincinv

        weights = self.stats[node] + self.prior
        lower, upper = (betaincinv(weights, weights.sum() - weights, (1 + side * level) / 2) for side in (-1, 1))
        return dict(zip(self._names(), map(Estimate, weights / weights.sum(), lower, upper), strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        return dict(zip(self._names(), rng.dirichlet(self.stats[node] + self.prior), strict=True))

    def _names(self) -> list[str]:
        return [f"p({label})" for label in self.labels]


@jit()
def _count(counts: Floats, leaves: Ints, symbols: Ints) -> None:
    for t in range(len(leaves)):
        counts[leaves[t], symbols[t]] += leaves[t] != UNSEEN


@jit()
def _score(counts: Floats, nodes: Ints, concentration: float, scores: Floats) -> None:
    m = counts.shape[1]
    each, together = log_gamma(concentration), log_gamma(m * concentration)
    for node in nodes:
        n = total = 0.0
        for symbol in range(m):
            if counts[node, symbol] > 0:
                n += counts[node, symbol]
                total += log_gamma(counts[node, symbol] + concentration) - each
        scores[node, PE] = total + together - log_gamma(n + m * concentration)


@jit(inline=True)
def _total(counts: Floats, node: int, concentration: float) -> float:
    total = 0.0
    for symbol in range(counts.shape[1]):
        total += counts[node, symbol] + concentration
    return total


@jit()
def _walk(
    counts: Floats, paths: Ints, symbols: Ints, concentration: float, block: int, out: Floats, gains: Floats
) -> None:
    n, width = paths.shape
    for first in range(0, n, block or n):
        last = min(first + (block or n), n)
        for slot in range(first * width, last * width):
            node = paths[slot // width, slot % width]
            total = _total(counts, node, concentration)
            for symbol in range(counts.shape[1]):
                out[slot, symbol] = (counts[node, symbol] + concentration) / total
        for t in range(first, last if block else first):
            for level in range(width if symbols[t] >= 0 else 0):
                node = paths[t, level]
                chance = (counts[node, symbols[t]] + concentration) / _total(counts, node, concentration)
                gains[t * width + level] = math.log(chance)
                counts[node, symbols[t]] += 1


class CategoricalSampler(NamedTuple):
    counts: Floats
    concentration: float
    support: Floats
    plug_in: bool
    weights: Floats
    # Each step's probabilities, summed over the paths.
    totals: Floats


@draw_value.register(CategoricalSampler)
def _draw_value(sampler: CategoricalSampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    weights, total = sampler.weights, 0.0
    for symbol in range(len(weights)):
        shape = sampler.counts[visit.node, symbol] + sampler.concentration
        weights[symbol] = shape if sampler.plug_in else gamma(scramble(visit.key, symbol), shape)
        total += weights[symbol]
    return float(sampler.support[pick_symbol(weights, total, score, sampler.totals[visit.step])]), 0.0, 0.0


@jit(inline=True)
def pick_symbol(weights: Floats, total: float, score: float, totals: Floats) -> int:
    """The symbol at this normal score. Adds the probabilities to `totals`."""
    chosen, below, aim = 0, 0.0, 0.5 * math.erfc(-score * math.sqrt(0.5)) * total
    for symbol in range(len(weights)):
        totals[symbol] += weights[symbol] / total
        if below <= aim:
            chosen = symbol
        below += weights[symbol]
    return chosen
