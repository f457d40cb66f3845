"""One context tree with its base model: values in, mixtures out."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bctx_fast import _checks
from bctx_fast._data.series import Observed
from bctx_fast._distributions.mixture import Mixture
from bctx_fast._engine.routing import ROOT
from bctx_fast._engine.trie import Trie
from bctx_fast._runtime import checkpoint
from bctx_fast._types import Floats, Ints, Symbols
from bctx_fast.bases.nodes import AdditiveNodes, Journey, Nodes, Paths, clone, join_paths
from bctx_fast.quantizers import cuts_of, quantize

# Values in a chunk: small enough to stay in cache, and large enough to hide Python's share.
CHUNK = 32_768
_SCORED_TOGETHER = 1 << 19
_SIMULATED_TOGETHER = 1 << 21


class Steps(NamedTuple):
    """One-step forecasts of some values."""

    mixture: Mixture
    log_density: Floats
    # The evidence of what had been taken in before each step.
    log_evidence: Floats


class Outlook(NamedTuple):
    """A checked request for a forecast, with any future exog and context."""

    horizon: int
    paths: int
    use_map: bool
    seed: Any
    exog: Floats | None
    context: Floats | None


class Core:
    def __init__(self, nodes: Nodes, thresholds: tuple[float, ...], ties: str, depth: int, beta: float | None) -> None:
        self.nodes, self.thresholds, self.ties = nodes, thresholds, ties
        self.cuts = cuts_of(thresholds, ties)
        self.trie = Trie(len(thresholds) + 1, depth, beta)
        self.recent_symbols = np.zeros(depth, np.uint8)
        self.nobs = 0

    def __getstate__(self) -> dict[str, Any]:
        nodes = copy.copy(self.nodes)
        if isinstance(nodes, AdditiveNodes):
            nodes.stats = nodes.stats[: self.trie.size]
        return vars(self) | {"nodes": nodes}

    @property
    def lead(self) -> "Core":
        return self

    @property
    def log_evidence(self) -> float:
        return self.trie.log_evidence

    @property
    def additive(self) -> bool:
        return isinstance(self.nodes, AdditiveNodes)

    @property
    def steps_per_chunk(self) -> int:
        """How many forecasts to stage at once: each has a component for every level."""
        return max(16, 2 * CHUNK // ((self.trie.depth + 1) * self.trie.m))

    def copy(self) -> "Core":
        twin = copy.copy(self)
        twin.trie, twin.nodes = clone(self.trie), clone(twin.nodes)
        return twin

    def train(self, data: Observed, hold_back: int) -> "Core":
        if hold_back:
            self._advance(data.part(0, hold_back))
        self.absorb(data.part(hold_back))
        return self

    def absorb(self, data: Observed) -> None:
        """Add each value to its deepest node, then score the nodes above those again."""
        trie, n = self.trie, len(data.values)
        self.check_room(data)
        if n == 1 and self.nobs:
            rows, symbols = self._advance(data)
            leaves = trie.route(symbols, np.zeros(1, np.int32), 0)
            self.nodes.add(trie, leaves, rows)
            self._score(trie.paths_to(leaves)[0])
            self.nobs += 1
            return
        rescore_all = self.nobs == 0 or (self.additive and n * trie.depth > trie.size)
        shortcuts, reach = trie.prepare(n)
        reached = []
        for chunk in _chunks(data, CHUNK):
            rows, symbols = self._advance(chunk)
            leaves = trie.route(symbols, shortcuts, reach)
            self.nodes.add(trie, leaves, rows)
            if not rescore_all:
                reached.append(leaves)
        self._score(trie.all_nodes() if rescore_all else trie.nodes_above(np.concatenate(reached)))
        self.nobs += n

    def _score(self, nodes: Ints) -> None:
        if not self.additive or len(nodes) <= _SCORED_TOGETHER:
            self.nodes.score(self.trie, nodes)
            self.trie.refresh(nodes)
            return
        for stop in range(len(nodes), 0, -_SCORED_TOGETHER):
            checkpoint()
            self._score(nodes[max(0, stop - _SCORED_TOGETHER) : stop])

    def check_room(self, data: Observed) -> None:
        def symbols() -> Iterator[Symbols]:
            scout = self.scout()
            return (scout._advance(chunk)[1] for chunk in _chunks(data, CHUNK))

        self.trie.check_room(len(data.values), self.nobs, self.nodes.bytes_per_node, symbols)

    def _advance(self, data: Observed) -> tuple[Any, Symbols]:
        """Move the lags and the context past these values; returns their rows and symbols."""
        rows = self.nodes.advance(data.values, data.exog)
        signal = self.nodes.signal(data.values, rows) if data.context is None else data.context
        symbols = np.concatenate((self.recent_symbols, quantize(self.cuts, signal)))
        self.recent_symbols = symbols[len(signal) :].copy()
        return rows, symbols

    def unused_symbols(self) -> list[int]:
        first_steps = self.trie.children[ROOT].tolist()
        if self.trie.depth == 0 or all(first_steps):
            return []
        return [s for s, child in enumerate(first_steps) if not child and s not in self.recent_symbols]

    def look_forward(self, outlook: Outlook) -> tuple[Mixture, Paths | None]:
        """The exact next step, and simulated paths if there are more steps."""
        rows = self.nodes.upcoming(None if outlook.exog is None else outlook.exog[:1])
        first = self._mixture(self.trie.look_up(self.recent_symbols, 1), rows, outlook.use_map)
        return first, self.simulate(outlook) if outlook.horizon > 1 and outlook.paths else None

    def _mixture(self, paths: Ints, rows: Any, use_map: bool) -> Mixture:
        return Mixture.of(self.nodes.family, self.trie.weigh(paths, use_map), self.nodes.predict(paths, rows, use_map))

    def simulate(self, outlook: Outlook) -> Paths:
        horizon, paths, use_map, seed, exog, context = outlook
        rng = _checks.generator(seed)
        symbols = np.concatenate((self.recent_symbols, np.zeros(horizon, np.uint8)))
        if context is not None:
            symbols[self.trie.depth :][: len(context)] = quantize(self.cuts, context)
        parts, batch = [], max(1, _SIMULATED_TOGETHER // horizon)
        for start in range(0, paths, batch):
            checkpoint()
            size = min(batch, paths - start)
            journey = Journey(size, horizon, use_map, rng, exog, self.cuts, symbols, context is not None)
            parts.append(self.nodes.simulate(self.trie, journey))
        return join_paths(parts, self.nodes.family)

    def walk(self, data: Observed, block: int, use_map: bool) -> Steps:
        """Forecast each value, and take them in after every `block`. For additive statistics only."""
        assert isinstance(self.nodes, AdditiveNodes)
        trie = self.trie
        rows, symbols = self._advance(data)
        paths = trie.paths_to(trie.route(symbols, *trie.prepare(len(data.values))))
        self.nodes.make_room(trie)
        parameters, gains = self.nodes.walk(paths, rows, block, use_map)
        log_weights, evidence = trie.walk(paths, gains.reshape(paths.shape), block, use_map)
        self.nobs += len(paths)
        mixture = Mixture.of(self.nodes.family, log_weights, parameters)
        if block == 1 and not use_map:
            return Steps(mixture, mixture.mix_log_densities(gains), evidence)
        mixture = mixture.above(-np.inf)
        return Steps(mixture, mixture.log_density(data.values), evidence)

    def scout(self) -> "Core":
        """A view that shares the nodes, and moves its own lags and context."""
        return copy.copy(self)

    def look_ahead(self, data: Observed, use_map: bool) -> Steps:
        """Forecast each value from the nodes as they are. Call it on a scout."""
        rows, symbols = self._advance(data)
        mixture = self._mixture(self.trie.look_up(symbols, len(data.values)), rows, use_map).above(-np.inf)
        return Steps(mixture, mixture.log_density(data.values), np.full(mixture.n, self.log_evidence))

    def replay(self, data: Observed) -> Iterator[tuple[Ints, Any]]:
        """For chunks of the scored values: each one's node in the MAP tree, and their rows."""
        view = self.scout()
        view.nodes = view.nodes.rewound()
        if hold_back := len(data.values) - self.nobs:
            view._advance(data.part(0, hold_back))
        for chunk in _chunks(data.part(hold_back), self.steps_per_chunk):
            rows, symbols = view._advance(chunk)
            paths = self.trie.look_up(symbols, len(chunk.values))
            levels = self.trie.weigh(paths, True).argmax(axis=1)
            yield paths[np.arange(len(paths)), levels], rows


def _chunks(data: Observed, size: int) -> Iterator[Observed]:
    if len(data.values) <= size:
        yield data
        return
    unlabelled = data._replace(labels=None)
    for start in range(0, len(data.values), size):
        checkpoint()
        yield unlabelled.part(start, start + size)
