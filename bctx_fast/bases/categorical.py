"""The categorical base model: the classic discrete BCT."""

import math

import numpy as np

from bctx_fast._distributions.families import Categorical
from bctx_fast._distributions.special import log_gamma
from bctx_fast._engine.draws import draw_state, gamma, scramble
from bctx_fast._engine.passes import PE
from bctx_fast._engine.routing import ROOT
from bctx_fast._engine.trie import Trie
from bctx_fast._jit import jit
from bctx_fast._types import Floats, Ints, Parameters, Symbols
from bctx_fast.bases.nodes import AdditiveNodes, Estimate, Journey, Paths


class CategoricalNodes(AdditiveNodes):
    """Counts of each symbol. The series arrives as the values of `support`, one for each label."""

    description = "categorical"
    signal_name = "symbol"

    def __init__(self, support: Floats, labels: list[str], concentration: float) -> None:
        self.support, self.labels, self.prior = support, labels, concentration
        self.stats = np.zeros((ROOT + 1, len(support)))
        self.bytes_per_node = self.stats.strides[0]
        self.memory = np.zeros(0)

    @property
    def family(self) -> Categorical:  # type: ignore[override]
        return Categorical(self.support)

    def advance(self, y: Floats, exog: Floats | None) -> Ints:
        return np.searchsorted(self.support, y)

    def add(self, trie: Trie, leaves: Ints, rows: Ints) -> None:
        self.make_room(trie)
        _count(self.stats, leaves, rows)

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        _score(self.stats, nodes, self.prior, trie.scores)

    def predict(self, paths: Ints, rows: Ints, plug_in: bool) -> Parameters:
        return self.walk(paths, rows, 0, plug_in)[0]

    def walk(self, paths: Ints, rows: Ints, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        # The Dirichlet mode gives an unseen symbol probability 0, so the posterior mean is plugged in.
        probabilities, gains = np.empty((paths.size, len(self.support))), np.empty(paths.size)
        _walk(self.stats, paths, rows, self.prior, block, probabilities, gains)
        return {"p": probabilities}, gains

    def simulate(self, trie: Trie, journey: Journey) -> Paths:
        samples = journey.rng.random((journey.paths, journey.horizon))
        average = np.zeros((journey.horizon, len(self.support)))
        _simulate(
            trie.children, trie.scores, trie.rules, self.stats, self.prior, self.support,
            journey.symbols, journey.given_context, journey.keys(), journey.use_map, samples, average,
        )  # fmt: skip
        return Paths(samples, {"p": average})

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
        counts[leaves[t], symbols[t]] += 1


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
            for level in range(width):
                node = paths[t, level]
                chance = (counts[node, symbols[t]] + concentration) / _total(counts, node, concentration)
                gains[t * width + level] = math.log(chance)
                counts[node, symbols[t]] += 1


@jit()
def _simulate(
    children: Ints,
    scores: Floats,
    rules: Floats,
    counts: Floats,
    concentration: float,
    support: Floats,
    symbols: Symbols,
    given_context: bool,
    keys: Ints,
    use_map: bool,
    samples: Floats,
    average: Floats,
) -> None:
    """Turn the uniforms in `samples` into paths, and average each step's probabilities over them."""
    m, depth = len(support), len(rules) - 1
    weights = np.empty(m)
    for path in range(len(samples)):
        for t in range(samples.shape[1]):
            node, _, key = draw_state(children, scores, rules, symbols, depth + t, keys[path], use_map)
            total = 0.0
            for symbol in range(m):
                shape = counts[node, symbol] + concentration
                weights[symbol] = shape if use_map else gamma(scramble(key, symbol), shape)
                total += weights[symbol]
            chosen, below = 0, 0.0
            for symbol in range(m):
                average[t, symbol] += weights[symbol] / (total * len(samples))
                if below <= samples[path, t] * total:
                    chosen = symbol
                below += weights[symbol]
            samples[path, t] = support[chosen]
            if not given_context:
                symbols[depth + t] = chosen
