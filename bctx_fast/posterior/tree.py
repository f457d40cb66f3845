"""The posterior of one context tree: a pipeline makes rows, a trie routes them, and a base model scores its nodes."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from bctx_fast.bases.base import Base
from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Contexts, Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.trail import is_valid_trail
from bctx_fast.posterior import shards
from bctx_fast.posterior.adding import CHUNK, add_by_rows, add_quickly, chunks_of_rows, route
from bctx_fast.posterior.gaps import Gaps
from bctx_fast.posterior.protocol import FEWEST_STEPS_PER_CHUNK, Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.simulation import TreeSimulator
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# A base that keeps its rows walks an update in, if the fit holds this many times as many values as the update.
_WALK_IN_RATIO = 4


class TreePosterior(Posterior):
    """A context tree with a base model in each node.

    `absorb` adds rows and scores the nodes that they reach. To pool many series, call `add_rows` for each with its
    own cursor, and then `rescore` once.
    """

    kind = "tree"

    def __init__(self, pipeline: Pipeline, base: Base, beta: float | None) -> None:
        self.pipeline = pipeline
        self.base = base
        self.trie = Trie(pipeline.contexts.widths, beta)
        self.nobs = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"base": self.base.trimmed(self.trie.size)}

    def to_state(self) -> State:
        base = self.base.trimmed(self.trie.size)
        return {"pipeline": self.pipeline, "trie": self.trie, "base": base, "nobs": self.nobs}

    @classmethod
    def from_state(cls, state: State) -> Self:
        tree = cls(state["pipeline"], state["base"], None)
        tree.trie = state["trie"]
        tree.nobs = state["nobs"]
        tree.base.attach(tree.trie)
        return tree

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.trie = self.trie.copy()
        twin.base = self.base.trimmed(self.trie.size, own=True)
        return twin

    # Describing

    @property
    def log_evidence(self) -> float:
        return self.trie.log_evidence

    @property
    def walks(self) -> bool:  # type: ignore[override]
        return self.base.walks

    @property
    def steps_per_chunk(self) -> int:  # type: ignore[override]
        """Each forecast has a component for every level, which may hold a number for every symbol."""
        numbers = 2 * CHUNK if self.base.is_additive else CHUNK // 4
        numbers_per_step = (self.trie.depth + 1) * self.trie.m
        return max(FEWEST_STEPS_PER_CHUNK, numbers // numbers_per_step)

    @property
    def scores_per_chunk(self) -> int:
        return CHUNK // 2 if self.base.walks_scores else self.steps_per_chunk

    @property
    def can_shard(self) -> bool:
        """Whether statistics add, and a few values before a shard are all that its rows need."""
        return self.base.is_additive and self.pipeline.regressors.lookback is not None

    def tree(self, member: int | None = None) -> TreeView:
        checks.whole("member", member or 0, 0, 0)
        description = self.base.description
        if self.pipeline.differenced:
            description += " on differences"
        return TreeView(self.trie, self.base, self.pipeline.contexts, description, self.pipeline.signal_name)

    def members(self) -> list[Member]:
        view = self.tree()
        return [Member(view.description, self.trie.depth, view.thresholds, self.log_evidence, 0.0, 1.0)]

    def unused_symbols(self, cursor: Cursor) -> list[int]:
        root_children = self.trie.children[ROOT].tolist()
        if self.trie.depth == 0 or all(root_children):
            return []
        return [symbol for symbol, child in enumerate(root_children) if not child and symbol not in cursor.symbols]

    # Cursors

    def start(self) -> Cursor:
        return self.pipeline.start()

    def accepts(self, cursor: Cursor) -> bool:
        gaps_are_valid = 0 <= cursor.unknown <= self.trie.depth and is_valid_trail(cursor)
        return super().accepts(cursor) and gaps_are_valid and cursor.symbols.max(initial=0) < self.trie.m

    def skip(self, cursor: Cursor, data: Observed) -> Cursor:
        """The cursor after these values, which serve only as the past of later ones."""
        if not len(data.values):
            return cursor
        gaps = Gaps.among(self, cursor, data)
        _, after = self.pipeline.advance(cursor, data)
        return after if gaps is None else gaps.noted_in(after)

    # Learning

    def train(self, data: Observed, hold_back: int) -> Tracker:
        """Learn from one series, whose first `hold_back` values are context only."""
        tracker = Tracker(self, self.skip(self.start(), data.part(0, hold_back)))
        tracker.absorb(data.part(hold_back))
        return tracker

    def check_room(self, cursor: Cursor, data: Observed) -> None:
        def contexts() -> Iterator[Contexts]:
            return (rows.contexts for rows, _ in chunks_of_rows(self.pipeline, cursor, data))

        self.trie.check_room(len(data.values), self.nobs, self.base.bytes_per_node, contexts)

    def add_rows(self, cursor: Cursor, data: Observed) -> Cursor:
        """Add rows of any series, and return its next cursor. The posterior is stale until `rescore` is called."""
        self.check_room(cursor, data)
        after = self._add_unscored(cursor, data)
        return self._taken_in(cursor, data, after)

    def rescore(self, nodes: Ints | None = None) -> None:
        """Compute log Pe, and run the weighting and maximising passes, at these nodes (ascending) or at all."""
        if nodes is None:
            nodes = self.trie.all_nodes()
        self.base.score(self.trie, nodes)
        self.trie.refresh(nodes)

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        """Add each value to its deepest node, then score the nodes above those again."""
        n = len(data.values)
        is_one_plain_value = n == 1 and data.imputed_variance is None and data.context is None
        follows_gap = cursor.unknown or cursor.trail is not None
        if is_one_plain_value and not follows_gap and journal is not None and self.base.fuses_with(self.pipeline):
            after = self._absorb_one(cursor, data, journal)
            if after is not None:
                return after

        self.check_room(cursor, data)
        if journal is not None:
            journal.keep(self)
            journal.on_failure(self.trie.forget, self.trie.size)
        if self.base.walks and not self.base.is_additive and _WALK_IN_RATIO * n < self.nobs:
            return self._absorb_by_walking(cursor, data, journal)

        if self._reaches_most_nodes(n):
            self._keep(journal, None)
            after = self._add_unscored(cursor, data)
            nodes = self.trie.all_nodes()
        else:
            nodes, after = self._add_tracing(cursor, data, journal)
        self.rescore(nodes)
        if journal is not None:
            self.base.check_precision(data.values, nodes)
        return self._taken_in(cursor, data, after)

    def _reaches_most_nodes(self, n: int) -> bool:
        """Whether, after n more values, scoring every node is as cheap as finding those that changed."""
        if self.nobs == 0:
            return True
        nodes_below_root = self.trie.size - ROOT - 1
        return self.base.is_additive and n > 1 and n * self.trie.depth >= nodes_below_root

    def _absorb_one(self, cursor: Cursor, data: Observed, journal: Journal) -> Cursor | None:
        """The base's fused update. None if it declines this value."""
        value = data.values.item()
        after = self.base.absorb_one(self.trie, self.pipeline, cursor, value, journal)
        if after is None:
            self.check_room(cursor, data)
            self._make_room_for_path()
            after = self.base.absorb_one(self.trie, self.pipeline, cursor, value, journal)
        if after is not None:
            journal.on_failure(setattr, self, "nobs", self.nobs)
            self.nobs += 1
        return after

    def _make_room_for_path(self) -> None:
        trie = self.trie
        if trie.size + trie.depth > trie.capacity:
            trie.reserve(2 * trie.size + trie.depth)
        self.base.make_room(trie, spare=trie.depth)

    def _absorb_by_walking(self, cursor: Cursor, data: Observed, journal: Journal | None) -> Cursor:
        """For a base that follows its rows one at a time, where scoring afresh would read them all."""
        after = cursor
        for rows, after in chunks_of_rows(self.pipeline, cursor, data, self.steps_per_chunk):  # noqa: B007
            paths = self._make_paths(rows)
            self._keep(journal, np.unique(paths))
            _, gains = self.base.walk(self.trie, paths, rows, 1, False)
            self.trie.walk(paths, gains.reshape(paths.shape), 1, False)
        return self._taken_in(cursor, data, after)

    def _add_unscored(self, cursor: Cursor, data: Observed) -> Cursor:
        if len(data.values) > shards.SHARD and self.can_shard:
            return shards.add_in_memory(self, cursor, data)
        return add_quickly(self, cursor, data)

    def _add_tracing(self, cursor: Cursor, data: Observed, journal: Journal | None) -> tuple[Ints, Cursor]:
        """Add rows, and also return the nodes on their paths, in ascending order."""
        reached = []

        def trace(leaves: Ints) -> None:
            reached.append(self.trie.nodes_above(leaves))
            self._keep(journal, reached[-1])

        cursor = add_by_rows(self, cursor, data, before_adding=trace)
        nodes = reached[0] if len(reached) == 1 else np.unique(np.concatenate(reached))
        return nodes, cursor

    def _make_paths(self, rows: Rows) -> Ints:
        """Make the nodes of these rows, and return each row's path: shape (rows, depth + 1), root first."""
        leaves = route(self, rows)
        if rows.scored is None:
            return self.trie.paths_to(leaves)
        # A missing value has no leaf, but is still forecast from the nodes that it reaches.
        return self.trie.find_paths(rows.contexts)

    def _keep(self, journal: Journal | None, nodes: Ints | None) -> None:
        """Note these nodes, or all, before they change.

        The holders are noted each time too, since a later chunk may move the tables to larger ones.
        """
        if journal is None:
            return
        journal.keep(self.trie)
        journal.keep(self.base)
        journal.keep_rows(self.trie.scores, nodes)
        self.base.keep(journal, nodes)

    def _taken_in(self, cursor: Cursor, data: Observed, after: Cursor) -> Cursor:
        """Count rows that the nodes have learnt from, and note their gaps. Returns `after`, with those of its own."""
        self._count(data)
        gaps = Gaps.among(self, cursor, data)
        if gaps is None:
            return after
        if gaps.trail is not None:
            self.base.note_gaps(gaps.trail)
        return gaps.noted_in(after)

    def _count(self, data: Observed) -> None:
        missing = 0 if data.imputed_variance is None else int(np.count_nonzero(data.imputed_variance))
        self.nobs += len(data.values) - missing

    # Forecasting

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        follows_gap = cursor.unknown or cursor.trail is not None
        if not follows_gap and not request.use_map and self.base.fuses_with(self.pipeline):
            return self.base.forecast_one(self.trie, self.pipeline, cursor)
        gaps = Gaps.among(self, cursor, request.future.first_row()) if follows_gap else None
        return self.predict(self.pipeline.next_row(cursor, request.future), request.use_map, gaps)

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        deepest_first = self.pipeline.next_row(cursor, future).contexts.symbols[: self.trie.depth]
        return tuple(reversed(deepest_first.tolist()))

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        gaps = Gaps.among(self, cursor, data)
        rows, cursor = self.pipeline.advance(cursor, data)
        mixture = self.predict(rows, use_map, gaps).above(-np.inf)
        if gaps is not None:
            cursor = gaps.noted_in(cursor)
        log_evidence = np.full(mixture.n, self.log_evidence)
        return Steps.of(mixture, mixture.log_density(data.values), log_evidence), cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        """Forecast each value one step ahead, and learn after every `block` of them."""
        is_prequential = block == 1 and not use_map
        gaps = Gaps.among(self, cursor, data)
        if scores_only and is_prequential and self.base.walks_scores:
            has_missing = data.imputed_variance is not None and data.imputed_variance.any()
            if gaps is None and not has_missing:
                return self._walk_scores(cursor, data)
            if len(data.values) > self.steps_per_chunk:
                return self._walk_scores_around_gaps(cursor, data)

        bridged = None if gaps is None else gaps.bridged(self, block, use_map)
        rows, after = self.pipeline.advance(cursor, data)
        paths = self._make_paths(rows)
        cursor = self._taken_in(cursor, data, after)
        parameters, gains = self.base.walk(self.trie, paths, rows, block, use_map)
        log_weights, log_evidence = self.trie.walk(paths, gains.reshape(paths.shape), block, use_map)
        if gaps is not None:
            gaps.widen(self, log_weights, parameters, bridged)
        mixture = self._mixture(log_weights, parameters, rows)
        if gaps is None and is_prequential and self.base.gains_are_densities:
            return Steps.of(mixture, mixture.mix_log_densities(gains), log_evidence), cursor
        mixture = mixture.above(-np.inf)
        return Steps.of(mixture, mixture.log_density(data.values), log_evidence), cursor

    def _walk_scores(self, cursor: Cursor, data: Observed) -> tuple[Steps, Cursor]:
        """The base's walk that builds no mixtures. No value may be missing."""
        before = self.log_evidence
        rows, cursor = self.pipeline.advance(cursor, data)
        leaves = route(self, rows)
        self._count(data)
        mean, variance, log_density = self.base.walk_scores(self.trie, leaves, rows)
        if rows.shift is not None:
            mean = mean + rows.shift
        log_evidence = np.concatenate(([before], before + log_density[:-1].cumsum()))
        return Steps(None, mean, variance, log_density, log_evidence), cursor

    def _walk_scores_around_gaps(self, cursor: Cursor, data: Observed) -> tuple[Steps, Cursor]:
        """Walk in smaller chunks, so that only those with a missing value build mixtures."""
        parts = []
        for chunk in data.chunks(self.steps_per_chunk):
            steps, cursor = self.walk(cursor, chunk, block=1, use_map=False, scores_only=True)
            parts.append(steps._replace(mixture=None))
        return Steps.chain(parts), cursor

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        simulator = TreeSimulator(self.trie, self.base, self.pipeline, cursor, request)
        for batch in simulator.paths(noise):
            store.add(batch)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        cursor = self.skip(self.start(), series.part(0, hold_back))
        states = []
        mixtures = []
        for rows, _ in chunks_of_rows(self.pipeline, cursor, series.part(hold_back), self.steps_per_chunk):
            nodes = self.trie.map_states(self.trie.find_paths(rows.contexts))
            parameters = self.base.predict(nodes[:, None], rows, True)
            states.append(nodes)
            mixtures.append(self._mixture(np.zeros((len(nodes), 1)), parameters, rows))
        return np.concatenate(states), Mixture.chain(mixtures)

    def predict(self, rows: Rows, use_map: bool, gaps: Gaps | None = None) -> Mixture:
        """The predictive of each row, from the nodes as they are."""
        paths = self.trie.find_paths(rows.contexts)
        log_weights = self.trie.weigh(paths, use_map)
        parameters = self.base.predict(paths, rows, use_map)
        if gaps is not None:
            gaps.widen(self, log_weights, parameters, gaps.bridged(self, 0, use_map))
        return self._mixture(log_weights, parameters, rows)

    def _mixture(self, log_weights: Floats, parameters: Parameters, rows: Rows) -> Mixture:
        """The predictives on the series' own scale. `log_weights` has shape (rows, components)."""
        if rows.shift is not None:
            parameters["loc"] += rows.shift.repeat(log_weights.shape[1])
        if rows.widening is not None:
            parameters["scale"] *= rows.widening.repeat(log_weights.shape[1])
        return Mixture.of(self.base.family, log_weights, parameters)
