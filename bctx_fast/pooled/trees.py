"""Exact trees that learn from every series of a panel: the series' statistics add."""

import copy
import math
from itertools import pairwise
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast.data.series import read_only
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.engine.trie import Contexts
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.quantizers import Quantised
from bctx_fast.pooled.learner import Learner, Walk
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.units import WILD, Units
from bctx_fast.posterior.adding import route, skip
from bctx_fast.posterior.average import Average
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints, State, Symbols


class _Table(NamedTuple):
    """What a tree needs of some rows, in a form that can be put in any order. Each field has an entry for each row."""

    y: Floats
    # The regressors; or, for a base that reads a window of the series, the lags from the oldest and then y.
    regressors: Floats
    is_window: bool
    exog: Floats | None
    symbols: Symbols
    learns: Bools

    @property
    def repeats(self) -> int:
        """How many rows of `rows` stand for each of these."""
        return self.regressors.shape[1] if self.is_window else 1

    def rows(self, own: slice) -> Rows:
        """Some of them, as a tree takes them.

        Windows of different series cannot overlap, so they are laid end to end, and all but the last row of each is
        left unscored.
        """
        regressors = self.regressors[own]
        repeats = self.repeats
        y = self.y[own]
        scored = np.zeros((len(y), repeats), bool)
        scored[:, -1] = self.learns[own]
        if self.is_window:
            y = regressors.ravel()
            regressors = np.concatenate((np.zeros(repeats - 1), y))
        exog = None if self.exog is None else self.exog[own].repeat(repeats, axis=0)
        symbols = self.symbols[own].repeat(repeats, axis=0)
        contexts = Contexts(symbols.ravel(), symbols.shape[1], len(symbols))
        return Rows(read_only(y), regressors, exog, contexts, scored.ravel())


def are_tame(windows: Floats) -> Bools:
    """For each row of lags and a value, in standard units: whether none of them is wild.

    Least squares would let one wild value of one series set the coefficients of all.
    """
    spread = np.ptp(windows, axis=1) if windows.shape[1] > 1 else np.abs(windows[:, 0])
    return spread <= WILD


class PooledTrees(Learner):
    """One tree, or the equally weighted trees of a forest on a user's base, with a cursor for each series.

    With `standardised`, the series are in standard units. `thresholds_have_units` says that the tree's thresholds are
    in the data's own all the same, so that each series has its own in standard units.
    """

    kind = "pooled trees"
    posterior: TreePosterior | Average

    def __init__(self, posterior: TreePosterior | Average, standardised: bool, thresholds_have_units: bool) -> None:
        self.posterior = posterior
        self.standardised = standardised
        self.thresholds_have_units = thresholds_have_units
        self.cursors: list[Cursor] = []
        self.log_jacobian = 0.0

    def to_state(self) -> State:
        return vars(self) | {"cursors": [cursor.to_state() for cursor in self.cursors]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        learner = cls(state["posterior"], state["standardised"], state["thresholds_have_units"])
        learner.cursors = [Cursor.from_state(cursor) for cursor in state["cursors"]]
        learner.log_jacobian = state["log_jacobian"]
        if not all(map(learner.posterior.accepts, learner.cursors)):
            raise TypeError("its series do not suit its tree")
        return learner

    @property
    def _trees(self) -> list[TreePosterior]:
        if isinstance(self.posterior, Average):
            return cast(list[TreePosterior], self.posterior.posteriors)
        return [self.posterior]

    def _tree_cursors(self, series: int) -> tuple[Cursor, ...]:
        """One series' cursor in each tree."""
        cursor = self.cursors[series]
        return cursor.parts if isinstance(self.posterior, Average) else (cursor,)

    def _joined(self, tree_cursors: list[Cursor]) -> Cursor:
        """The inverse of `_tree_cursors`."""
        return Cursor(parts=tuple(tree_cursors)) if isinstance(self.posterior, Average) else tree_cursors[0]

    @property
    def log_evidence(self) -> float:
        return float(np.mean([tree.log_evidence for tree in self._trees])) + self.log_jacobian

    def widened(self, count: int) -> Self:
        twin = copy.copy(self)
        twin.posterior = self.posterior.copy()
        twin.cursors = self.cursors + [self.posterior.start()] * (count - len(self.cursors))
        return twin

    def tracker(self, series: int, units: Units) -> Tracker:
        posterior = copy.copy(self.posterior)
        if isinstance(posterior, TreePosterior):
            posterior.pipeline = self._pipeline_of(posterior, series, units)
        return Tracker(posterior, self.cursors[series])

    def _pipeline_of(self, tree: TreePosterior, series: int, units: Units) -> Pipeline:
        """The tree's pipeline, with any thresholds that have units brought to this series' standard ones."""
        contexts = tree.pipeline.contexts
        if not self.thresholds_have_units or not isinstance(contexts, Quantised):
            return tree.pipeline
        thresholds = units.of_signal(np.array(contexts.thresholds), series)
        return Pipeline(tree.pipeline.regressors, Quantised(tuple(thresholds.tolist()), contexts.ties, tree.trie.depth))

    def walk(self, rows: PanelRows, stop: int, units: Units, walk: Walk | None) -> Mixture | None:
        """See `Learner.walk`. Each series' cursor makes its rows, and the trees then take those in order of date."""
        trees = self._trees
        by_series = rows.by_series()
        if not by_series:
            return None
        tables = []
        moved = []
        for number, tree in enumerate(trees):
            starts = {i: self._tree_cursors(i)[number] for i in by_series}
            table, cursors = self._table(tree, rows, by_series, starts, units)
            tables.append(table)
            moved.append(cursors)
        for i in by_series:
            self.cursors[i] = self._joined([cursors[i] for cursors in moved])
        self.log_jacobian -= float(np.log(rows.units[tables[0].learns]).sum())

        if walk is not None and not walk.learns:
            return None
        if walk is None:
            for tree, table in zip(trees, tables, strict=True):
                _learn(tree, table.rows(slice(None)))
            return None
        edges = rows.edges(walk.every, walk.first)
        mixtures = [_walk_dates(tree, table, edges, walk.use_map) for tree, table in zip(trees, tables, strict=True)]
        return Mixture.blend(mixtures, np.full((len(trees), len(rows.series)), -math.log(len(trees))))

    def _table(
        self, tree: TreePosterior, rows: PanelRows, by_series: dict[int, Ints], starts: dict[int, Cursor], units: Units
    ) -> tuple[_Table, dict[int, Cursor]]:
        """The rows as this tree reads them, and each series' cursor after them."""
        parts = []
        cursors = {}
        for i, positions in by_series.items():
            checkpoint()
            part, cursors[i] = _series_table(self._pipeline_of(tree, i, units), starts[i], rows.only(positions))
            parts.append(part)
        by_date = np.argsort(np.concatenate(list(by_series.values())))
        regressors = np.concatenate([part.regressors for part in parts])[by_date]
        symbols = np.concatenate([part.symbols for part in parts])[by_date]
        is_window = parts[0].is_window
        learns = rows.learns
        if is_window:
            regressors[:, -1] = rows.data.values
            if self.standardised:
                learns = learns & are_tame(regressors)
        return _Table(rows.data.values, regressors, is_window, rows.data.exog, symbols, learns), cursors


def _series_table(pipeline: Pipeline, cursor: Cursor, rows: PanelRows) -> tuple[_Table, Cursor]:
    """One series' rows. A row that does not move the cursor has the same past as the next one that does."""
    moving = np.flatnonzero(rows.moves)
    # Any rows after the last that moves have no such next one, so one of them is read too.
    read = moving if rows.moves[-1] else np.append(moving, len(rows.moves) - 1)
    data = rows.only(read).data
    if data.context is not None and pipeline.contexts.cuts is not None:
        data = data._replace(context=read_only(data.context[:, 0]), context_names=())
    own, after = pipeline.advance(cursor, data)
    if not rows.moves[-1]:
        after = skip(pipeline, cursor, data.part(0, len(moving)))

    n = len(data.values)
    # For each row, the place among those that were read of the one with the same past.
    source: Ints = np.cumsum(rows.moves) - rows.moves
    is_window = own.regressors.ndim == 1
    regressors = sliding_window_view(own.regressors, len(own.regressors) - n + 1) if is_window else own.regressors
    depth = len(pipeline.contexts.widths)
    symbols = own.contexts.symbols[source[:, None] * own.contexts.stride + np.arange(depth)]
    return _Table(rows.data.values, regressors[source], is_window, rows.data.exog, symbols, rows.learns), after


def _learn(tree: TreePosterior, rows: Rows) -> None:
    """Add the scored rows to the tree's statistics, and weigh the nodes above them again."""
    assert rows.scored is not None
    if not rows.scored.any():
        return
    tree.trie.check_room(len(rows.y), tree.nobs, tree.base.bytes_per_node, lambda: [rows.contexts])
    leaves = route(tree, rows)
    tree.base.add(tree.trie, leaves, rows)
    tree.rescore(tree.trie.nodes_above(leaves))
    tree.nobs += int(rows.scored.sum())


def _walk_dates(tree: TreePosterior, table: _Table, edges: Ints, use_map: bool) -> Mixture:
    """Forecast the rows between each two edges, and then learn from them."""
    mixtures = []
    for start, stop in pairwise(edges.tolist()):
        checkpoint()
        rows = table.rows(slice(start, stop))
        is_last = np.arange(len(rows.y)) % table.repeats == table.repeats - 1
        mixtures.append(tree.predict(rows, use_map).only(is_last).above(-np.inf))
        _learn(tree, rows)
    return Mixture.chain(mixtures)
