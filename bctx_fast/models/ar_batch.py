"""Training BCTAR on many short series with one kernel call and one block of memory."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.batch import Batch, Shared, fit_batch
from bctx_fast.bases.ar.kernels import ANCHOR, SCALE, System
from bctx_fast.bases.ar.priors import DEFAULT_PRIOR, NormalInverseGamma, Prior
from bctx_fast.bases.ar.system import noise_array, plain_basis, prior_arrays
from bctx_fast.data.series import as_vector
from bctx_fast.engine.census import most_nodes
from bctx_fast.engine.passes import tree_rules
from bctx_fast.engine.routing import Links
from bctx_fast.engine.trie import shortcut_reach
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised, Thresholds, cuts_of, median
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.types import Floats, Ints

# The tables are sized for the most nodes that the series could make, so a batch that might pass this is not made.
_MOST_BYTES = 1 << 28
_SCORES_PER_NODE = 4


class _NodeTables(NamedTuple):
    """A row for each node of every series' tree, the trees one after another."""

    stats: Floats
    scores: Floats
    links: Links

    def rows(self, rows: slice) -> "_NodeTables":
        children, parent, level = self.links
        return _NodeTables(self.stats[rows], self.scores[rows], Links(children[rows], parent[rows], level[rows]))


def _allocate(nodes: int, n_symbols: int, order: int) -> _NodeTables | None:
    """Zeroed tables, or None if they would be too large.

    They share one block, which gets huge pages. Many small blocks would spend their time in page faults.
    """
    columns = order + 2  # The constant, the lags and y.
    # The widest types come first, which keeps every table aligned.
    layouts: list[tuple[tuple[int, ...], DTypeLike]] = [
        ((nodes, columns * (columns + 1) // 2), np.float64),
        ((nodes, _SCORES_PER_NODE), np.float64),
        ((nodes, n_symbols), np.int32),
        ((nodes,), np.int32),
        ((nodes,), np.int16),
    ]
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layouts]
    if sum(sizes) > _MOST_BYTES:
        return None
    block = np.zeros(sum(sizes), np.uint8)
    tables: list[NDArray] = []
    offset = 0
    for (shape, dtype), size in zip(layouts, sizes, strict=True):
        tables.append(np.ndarray(shape, dtype, block, offset))
        offset += size
    stats, scores, children, parent, level = tables
    return _NodeTables(stats, scores, Links(children, parent, level))


@dataclass(frozen=True)
class ARBatchTrainer:
    """The settings of a `BCTAR`, as a function that trains it on many series. Results equal those of separate fits."""

    order: int
    depth: int
    thresholds: tuple[float, ...] | None
    intercept: bool
    prior: NormalInverseGamma
    beta: float | None
    ties: str

    @classmethod
    def of(
        cls,
        order: int,
        depth: int,
        thresholds: Thresholds,
        intercept: bool,
        prior: Prior | None,
        beta: float | None,
        ties: str,
    ) -> Self | None:
        """None for settings that the kernel does not take: `Quantiles` and `KnownVariance`."""
        prior = prior or DEFAULT_PRIOR
        if isinstance(thresholds, tuple | None) and isinstance(prior, NormalInverseGamma):
            return cls(order, depth, thresholds, intercept, prior, beta, ties)
        return None

    def __call__(self, values: Floats, offsets: Ints, hold_back: int) -> list[Tracker | None]:
        """Train on each series `values[offsets[i] : offsets[i + 1]]`.

        A series gets None if it needs a fit of its own, to deal with its values or to warn.
        """
        lengths = np.diff(offsets).tolist()
        thresholds = self._thresholds_of_each(values, offsets)
        n_symbols = len(thresholds[0]) + 1
        nodes = sum(most_nodes(n_symbols, self.depth, length) + 1 for length in lengths) + self.depth
        tables = _allocate(nodes, n_symbols, self.order)
        if tables is None:
            return [None] * len(lengths)

        batch = self._batch(values, offsets, thresholds)
        shared = self._shared(n_symbols, hold_back)
        sizes = fit_batch(batch, shared, tables.links, tables.scores, tables.stats)

        trackers: list[Tracker | None] = []
        first_node = 0
        for series, size in enumerate(sizes.tolist()):
            if size == 0:
                trackers.append(None)
                continue
            system = System(batch.bases[series], shared.prior, batch.noises[series])
            own_tables = tables.rows(slice(first_node, first_node + size))
            first_node += size
            tree = self._posterior(thresholds[series], system, own_tables, lengths[series] - hold_back)
            end = offsets.item(series + 1)
            cursor = Cursor(values[end - self.order : end], batch.symbols[end - self.depth : end])
            needs_warning = bool(tree.unused_symbols(cursor))
            trackers.append(None if needs_warning else Tracker(tree, cursor, tree.nobs))
        return trackers

    def _thresholds_of_each(self, values: Floats, offsets: Ints) -> list[tuple[float, ...]]:
        """The given thresholds, or each series' median. Medians of equally long series take one call."""
        lengths = np.diff(offsets)
        if self.thresholds is not None:
            return [self.thresholds] * len(lengths)
        with np.errstate(invalid="ignore"):
            if (lengths == lengths[0]).all():
                medians = median(values.reshape(len(lengths), -1)).tolist()
            else:
                medians = [float(median(values[start:stop])) for start, stop in pairwise(offsets)]
        return [(value,) for value in medians]

    def _batch(self, values: Floats, offsets: Ints, thresholds: list[tuple[float, ...]]) -> Batch:
        """The kernel's arguments that differ by series."""
        count = len(thresholds)
        n_symbols = len(thresholds[0]) + 1
        # The kernel overwrites a centre or a scale that comes from the data.
        template = replace(self.prior, center=self.prior.center or 0.0, scale=self.prior.scale or 1.0)
        reaches = [shortcut_reach(n_symbols, self.depth, length) for length in np.diff(offsets).tolist()]
        return Batch(
            values=as_vector(values),
            offsets=offsets,
            cuts=cuts_of(thresholds, self.ties),  # type: ignore[arg-type]
            bases=np.tile(plain_basis(template, self.order, 0), (count, 1, 1)),
            noises=np.tile(noise_array(template, self.intercept), (count, 1)),
            reaches=np.array(reaches),
            symbols=np.empty(len(values), np.uint8),
        )

    def _shared(self, n_symbols: int, hold_back: int) -> Shared:
        root, packed_prior = prior_arrays(self.prior, self.order, 0, self.intercept)
        return Shared(
            hold_back=hold_back,
            own_center=self.prior.center is None,
            own_scale=self.prior.scale is None,
            rules=tree_rules((n_symbols,) * self.depth, self.beta),
            root=root,
            prior=packed_prior,
        )

    def _posterior(
        self, thresholds: tuple[float, ...], system: System, tables: _NodeTables, nobs: int
    ) -> TreePosterior:
        """One series' posterior, around its rows of the tables that the kernel filled."""
        prior = replace(self.prior, center=system.basis.item(ANCHOR, -1), scale=system.noise.item(SCALE))
        base = ARBase(self.order, self.intercept, (), prior, system, tables.stats)
        pipeline = Pipeline(Lags(self.order), Quantised(thresholds, self.ties, self.depth))
        tree = TreePosterior(pipeline, base, self.beta)
        tree.trie.adopt(tables.links, tables.scores)
        tree.nobs = nobs
        return tree
