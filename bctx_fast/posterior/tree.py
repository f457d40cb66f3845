"""One context tree with its base model: values in, mixtures out."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from bctx_fast.bases.ar.base import ARBase, window_of
from bctx_fast.bases.ar.levelled import walk_levels
from bctx_fast.bases.base import AdditiveBase, Base
from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Contexts, Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.quantizers import Quantised
from bctx_fast.posterior import ar_tree, shards
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.simulation import simulate_tree
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Values in a chunk: small enough to stay in cache, and large enough to hide Python's share.
CHUNK = 32_768
# A trie with more possible leaves than this does not stay in the cache.
_LARGE_TABLE = 50_000


class TreePosterior(Posterior):
    kind = "tree"

    def __init__(self, pipeline: Pipeline, base: Base, beta: float | None) -> None:
        self.pipeline, self.base, self.trie = pipeline, base, Trie(pipeline.contexts.widths, beta)
        self.nobs = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"base": self.base.trimmed(self.trie.size)}

    def to_state(self) -> State:
        base = self.base.trimmed(self.trie.size)
        return {"pipeline": self.pipeline, "trie": self.trie, "base": base, "nobs": self.nobs}

    @classmethod
    def from_state(cls, state: State) -> Self:
        tree = cls(state["pipeline"], state["base"], None)
        tree.trie, tree.nobs = state["trie"], state["nobs"]
        tree.base.attach(tree.trie)
        return tree

    def start(self) -> Cursor:
        return self.pipeline.start()

    def accepts(self, cursor: Cursor) -> bool:
        return super().accepts(cursor) and cursor.symbols.max(initial=0) < self.trie.m

    @property
    def log_evidence(self) -> float:
        return self.trie.log_evidence

    @property
    def walks(self) -> bool:  # type: ignore[override]
        return self.base.walks

    @property
    def steps_per_chunk(self) -> int:  # type: ignore[override]
        """Each forecast has a component for every level."""
        return max(
            16,
            (2 * CHUNK if isinstance(self.base, AdditiveBase) else CHUNK // 4) // ((self.trie.depth + 1) * self.trie.m),
        )

    @property
    def scores_per_chunk(self) -> int:
        return CHUNK // 2 if isinstance(self.base, ARBase) else self.steps_per_chunk

    def tree(self, member: int | None = None) -> TreeView:
        checks.whole("member", member or 0, 0, 0)
        description = self.base.description + " on differences" * self.pipeline.differenced
        return TreeView(self.trie, self.base, self.pipeline.contexts, description, self.pipeline.signal_name)

    def members(self) -> list[Member]:
        view = self.tree()
        return [Member(view.description, self.trie.depth, view.thresholds, self.log_evidence, 0.0, 1.0)]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.trie, twin.base = self.trie.copy(), self.base.trimmed(self.trie.size, own=True)
        return twin

    def skip(self, cursor: Cursor, data: Observed) -> Cursor:
        """The cursor after these values, which serve only as the past of later ones."""
        return self.pipeline.advance(cursor, data)[1] if len(data.values) else cursor

    def train(self, data: Observed, hold_back: int) -> Tracker:
        tracker = Tracker(self, self.skip(self.start(), data.part(0, hold_back)))
        tracker.absorb(data.part(hold_back))
        return tracker

    def check_room(self, cursor: Cursor, data: Observed) -> None:
        n = len(data.values)
        self.trie.check_room(n, self.nobs, self.base.bytes_per_node, lambda: self._contexts(cursor, data))

    def _contexts(self, cursor: Cursor, data: Observed) -> Iterator[Contexts]:
        for chunk in data.chunks(CHUNK):
            rows, cursor = self.pipeline.advance(cursor, chunk)
            yield rows.contexts

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        """Add each value to its deepest node, then score the nodes above those again."""
        trie, base, n = self.trie, self.base, len(data.values)
        ordinary = n == 1 and data.imputed_variance is None and data.context is None
        if ordinary and journal is not None and ar_tree.is_plain_ar(self):
            after = ar_tree.take_one(self, cursor, data, journal)
            if after is not None:
                return after
        self.check_room(cursor, data)
        if journal is not None:
            journal.keep(self)
            journal.on_failure(trie.forget, trie.size)
        if base.walks and not isinstance(base, AdditiveBase) and 4 * n < self.nobs:
            return self._walk_in(cursor, data, journal)
        if not self.nobs or (isinstance(base, AdditiveBase) and n > 1 and n * trie.depth >= trie.size - 2):
            if journal is not None:
                self._keep(journal, None)
            if n > shards.SHARD and shards.can_shard(self):
                cursor = shards.add_sharded(self, cursor, data)
            else:
                cursor = self.add_all(cursor, data)
            nodes = trie.all_nodes()
        else:
            nodes, cursor = self.add_rows(cursor, data, journal, noting=True)
        self.rescore(nodes)
        if journal is not None:
            base.check_precision(data.values, nodes)
        self._count(data)
        return cursor

    def rescore(self, nodes: Ints) -> None:
        self.base.score(self.trie, nodes)
        self.trie.refresh(nodes)

    def add_all(self, cursor: Cursor, data: Observed) -> Cursor:
        """`add_rows`, by the quickest way."""
        if ar_tree.suits_dense(self, data):
            return ar_tree.add_dense(self, cursor, data)
        return self.add_rows(cursor, data)[1]

    def add_rows(
        self, cursor: Cursor, data: Observed, journal: Journal | None = None, noting: bool = False
    ) -> tuple[Ints, Cursor]:
        """Give each row to its deepest node. With `noting`, also returns the nodes at and above those."""
        trie, n, reached = self.trie, len(data.values), [np.zeros(0, np.int32)]
        shortcuts = trie.prepare(n) if n > 16 else None
        whole = shortcuts is not None and shortcuts[1] == trie.depth and len(shortcuts[0]) > _LARGE_TABLE
        if (
            shortcuts
            and whole
            and trie.size == ROOT + 1
            and data.imputed_variance is None
            and type(self.pipeline.contexts) is Quantised
        ):
            trie.grow_in_order(self._contexts(cursor, data), shortcuts[0])
        for chunk in data.chunks(CHUNK):
            rows, cursor = self.pipeline.advance(cursor, chunk)
            leaves = trie.route(rows.contexts, rows.scored, shortcuts)
            self.base.make_room(trie)
            if noting:
                reached.append(trie.nodes_above(leaves))
            if journal is not None:
                self._keep(journal, reached[-1])
            self.base.add(trie, leaves, rows)
        return reached[-1] if len(reached) < 3 else np.unique(np.concatenate(reached)), cursor

    def _walk_in(self, cursor: Cursor, data: Observed, journal: Journal | None) -> Cursor:
        """For a base that follows its rows one at a time, where scoring afresh would read them all."""
        for chunk in data.chunks(self.steps_per_chunk):
            rows, cursor = self.pipeline.advance(cursor, chunk)
            paths = self._enter(rows, chunk)
            if journal is not None:
                self._keep(journal, np.unique(paths))
            self.trie.walk(paths, self.base.walk(self.trie, paths, rows, 1, False)[1].reshape(paths.shape), 1, False)
        return cursor

    def _leaves(self, rows: Rows, data: Observed) -> Ints:
        """Count these rows as taken in, and make their nodes."""
        n = len(data.values)
        leaves = self.trie.route(rows.contexts, rows.scored, self.trie.prepare(n) if n > 16 else None)
        self.base.make_room(self.trie)
        self._count(data)
        return leaves

    def _enter(self, rows: Rows, data: Observed) -> Ints:
        leaves = self._leaves(rows, data)
        return self.trie.paths_to(leaves) if rows.scored is None else self.trie.find_paths(rows.contexts)

    def _keep(self, journal: Journal, nodes: Ints | None) -> None:
        """Later chunks may move the tables to larger ones, and leave these as they were."""
        journal.keep(self.trie)
        journal.keep(self.base)
        journal.keep_rows(self.trie.scores, nodes)
        self.base.keep(journal, nodes)

    def _count(self, data: Observed) -> None:
        missing = 0 if data.imputed_variance is None else int(np.count_nonzero(data.imputed_variance))
        self.nobs += len(data.values) - missing

    def unused_symbols(self, cursor: Cursor) -> list[int]:
        first_steps = self.trie.children[ROOT].tolist()
        if self.trie.depth == 0 or all(first_steps):
            return []
        return [s for s, child in enumerate(first_steps) if not child and s not in cursor.symbols]

    def _mixture(self, log_weights: Floats, parameters: Parameters, rows: Rows) -> Mixture:
        if rows.shift is not None:
            parameters["loc"] += rows.shift.repeat(log_weights.shape[1])
        return Mixture.of(self.base.family, log_weights, parameters)

    def _predict(self, rows: Rows, use_map: bool) -> Mixture:
        paths = self.trie.find_paths(rows.contexts)
        return self._mixture(self.trie.weigh(paths, use_map), self.base.predict(paths, rows, use_map), rows)

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        if not request.use_map and ar_tree.is_plain_ar(self):
            return ar_tree.next_step(self, cursor)
        return self._predict(self.pipeline.next_row(cursor, request.future), request.use_map)

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        return tuple(self.pipeline.next_row(cursor, future).contexts.symbols[: self.trie.depth][::-1].tolist())

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        rows, cursor = self.pipeline.advance(cursor, data)
        mixture = self._predict(rows, use_map).above(-np.inf)
        return Steps.of(mixture, mixture.log_density(data.values), np.full(mixture.n, self.log_evidence)), cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        if scores_only and block == 1 and not use_map and isinstance(self.base, ARBase):
            if data.imputed_variance is None or not data.imputed_variance.any():
                return self._walk_scores(self.base, cursor, data)
            if len(data.values) > self.steps_per_chunk:
                parts = []
                for part in data.chunks(self.steps_per_chunk):
                    steps, cursor = self.walk(cursor, part, 1, False, True)
                    parts.append(steps[1:])
                return Steps(None, *map(np.concatenate, zip(*parts, strict=True))), cursor
        rows, cursor = self.pipeline.advance(cursor, data)
        trie, paths = self.trie, self._enter(rows, data)
        parameters, gains = self.base.walk(trie, paths, rows, block, use_map)
        log_weights, evidence = trie.walk(paths, gains.reshape(paths.shape), block, use_map)
        mixture = self._mixture(log_weights, parameters, rows)
        if block == 1 and not use_map and self.base.gains_are_densities:
            return Steps.of(mixture, mixture.mix_log_densities(gains), evidence), cursor
        mixture = mixture.above(-np.inf)
        return Steps.of(mixture, mixture.log_density(data.values), evidence), cursor

    def _walk_scores(self, base: ARBase, cursor: Cursor, data: Observed) -> tuple[Steps, Cursor]:
        before = self.log_evidence
        rows, cursor = self.pipeline.advance(cursor, data)
        leaves = self._leaves(rows, data)
        mean, variance, log_density = walk_levels(window_of(rows), base.system, base.stats, self.trie, leaves)
        evidence = np.concatenate(([before], before + log_density[:-1].cumsum()))
        return Steps(None, mean if rows.shift is None else mean + rows.shift, variance, log_density, evidence), cursor

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        for batch in simulate_tree(self.trie, self.base, self.pipeline, cursor, request, noise):
            store.add(batch)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        cursor = self.skip(self.start(), series.part(0, hold_back))
        states, parts = [], []
        for chunk in series.part(hold_back).chunks(self.steps_per_chunk):
            rows, cursor = self.pipeline.advance(cursor, chunk)
            paths = self.trie.find_paths(rows.contexts)
            states.append(self.trie.map_states(paths))
            parameters = self.base.predict(states[-1][:, None], rows, True)
            parts.append(self._mixture(np.zeros((len(paths), 1)), parameters, rows))
        return np.concatenate(states), Mixture.chain(parts)
