"""What a posterior asks of a base model, the model inside each state.

A base holds tables with a row for each node of the trie, and nothing of any one series. Log Pe is the log marginal
likelihood of a node's values under the base model.
"""

import copy
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.families import Family
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.engine.routing import ROOT, sum_children
from bctx_fast.engine.trie import Trie, grown
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.trail import Trail
from bctx_fast.utils.jit import dispatched, jit
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints, Parameters, Symbols

# Nodes in one kernel call, so that Ctrl-C is heard.
_SCORED_TOGETHER = 1 << 19
# Up to this many bytes, tables take the trie's whole capacity at once. Past it they grow by doubling.
_CHEAP_TABLE_BYTES = 1 << 28
# Tells a kernel that no row is missing.
ALL_SCORED = np.zeros(0, bool)


class Estimate(NamedTuple):
    """A parameter with its credible interval."""

    value: float
    lower: float
    upper: float


class Visit(NamedTuple):
    """A simulated path's arrival at a state."""

    node: int
    # The deepest node on the way there that has data.
    seen: int
    # Keys for draws that belong to this state, and to the path.
    key: np.uint64
    path_key: np.uint64
    step: int


class Drawing(NamedTuple):
    """How a batch of paths is drawn."""

    horizon: int
    # Whether to use point estimates of the parameters, and not posterior draws.
    plug_in: bool
    # Whether steps past the first are kept from exploding.
    tame: bool
    exog: Floats | None


class Origin(NamedTuple):
    """Where simulated paths start."""

    tree: TreeArrays
    # The regressors' memory.
    memory: Floats
    # The last `depth` symbols and room for the horizon. Without cuts they are given.
    symbols: Symbols
    cuts: Floats


@dispatched
def draw_value(sampler: Any, visit: Visit, row: Floats, score: float) -> None:
    """Turn a standard normal score into a value; returns that, and the loc and scale it was drawn with."""


@jit(inline=True)
def well_filled(parent: Ints, counts: Floats, node: int, least: float) -> int:
    """`node`, or its nearest ancestor with this many values; failing that, the root."""
    while node > ROOT and counts[node] < least:
        node = np.int64(parent[node])  # type: ignore[assignment]
    return node


class Base(Part):
    """A base model. Subclass `AdditiveBase` if it has sufficient statistics, and `RowBase` if not.

    The abstract methods, with `sampler` or `draw_step`, are enough for every use. `walk` and the methods under
    "Optional fast paths" only add speed.
    """

    family: Family
    description: str
    prior: Any = None
    # The attributes that have a row for each node.
    tables: ClassVar[tuple[str, ...]]
    # Whether a node's statistics are the sum of its children's. Only `AdditiveBase` sets this.
    is_additive: ClassVar[bool] = False
    # Whether it defines `walk`.
    walks = False
    # Whether it defines `walk_scores`.
    walks_scores = False
    # Whether a row's gain in log Pe is its log density under the predictive.
    gains_are_densities = False
    # Whether it defines the methods under "Imputed lags".
    has_bridge = False

    @property
    def bytes_per_node(self) -> int:
        return sum(getattr(self, name).strides[0] for name in self.tables)

    @property
    def capacity(self) -> int:
        """The number of nodes that the tables have room for."""
        return len(getattr(self, self.tables[0]))

    def make_room(self, trie: Trie, spare: int = 0) -> None:
        """Grow the tables to hold the trie's nodes, and `spare` more."""
        if self.capacity >= trie.size + spare:
            return
        rows = trie.capacity
        if rows * self.bytes_per_node >= _CHEAP_TABLE_BYTES:
            rows = min(rows, 2 * trie.size + spare)
        # All tables change in one call, so that Ctrl-C cannot leave them with different lengths.
        vars(self).update({name: grown(getattr(self, name), rows) for name in self.tables})

    def keep(self, journal: Journal, nodes: Ints | None) -> None:
        """Note these nodes, or all, before they change."""
        for name in self.tables:
            journal.keep_rows(getattr(self, name), nodes)

    def trimmed(self, size: int, own: bool = False) -> Self:
        """A view of the first `size` nodes, or with `own` a copy."""
        twin = copy.copy(self)
        for name in self.tables:
            table = getattr(self, name)[:size]
            setattr(twin, name, table.copy() if own else table)
        return twin

    def attach(self, trie: Trie) -> None:
        """After loading: check the tables against the trie, and remake whatever was not saved."""
        if any(len(getattr(self, name)) != trie.size for name in self.tables):
            raise TypeError("its tree is inconsistent")

    @abstractmethod
    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        """Give each row to its deepest node. A row that is not scored has the leaf UNSEEN."""

    @abstractmethod
    def score(self, trie: Trie, nodes: Ints) -> None:
        """Write log Pe for `nodes` into the trie. They come in ascending order: parents first."""

    @abstractmethod
    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        """The predictive of each row at each node of its path, as flat arrays of `paths.size` entries.

        `paths` has shape (rows, depth + 1). With `plug_in`, point estimates stand for the parameters' posterior.
        """

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        """`predict`, taking in the rows after each block; also each row's gain in log Pe at each node."""
        raise NotImplementedError

    def sampler(self, trie: Trie, drawing: Drawing) -> Any:
        """A NamedTuple for `draw_value`. A base without one is stepped from Python, by `draw_step`."""
        return None

    def conditionals(self, sampler: Any, loc: Floats, scale: Floats) -> Parameters:
        """The distributions that `draw_value` drew from."""
        return {"loc": loc, "scale": scale}

    def draw_step(self, visits: Visit, rows: Floats, drawing: Drawing, drawn: dict[Any, Any]) -> Parameters:
        """The predictives of one step of many paths. `drawn` lasts as long as the paths do."""
        raise NotImplementedError

    @abstractmethod
    def count(self, node: int) -> int:
        """The number of values at this node."""

    @abstractmethod
    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        """Parameters with credible intervals. `seen` is the node, or its nearest ancestor with data."""

    @abstractmethod
    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        """One posterior draw of the parameters."""

    def settings(self) -> dict[str, Any]:
        """What was taken from the training data, as arguments of the model."""
        return {}

    def unconverged(self) -> list[int]:
        """The nodes whose estimates did not converge."""
        return []

    def check_precision(self, y: Floats, nodes: Ints) -> None:
        """Refuse rows that have left these nodes' statistics unsound."""
        return

    # Imputed lags. Without these methods, a base takes an imputed lag for an observed one.

    def note_gaps(self, trail: Trail) -> None:
        """Be told which of the rows that it learns from have an imputed lag."""
        return

    def bridge(self, trail: Trail, block: int, plug_in: bool) -> Parameters:
        """The Student t of each new row with an imputed lag, and NaN for the others, as from a `walk`.

        The base does not change. A block of 0 means that the rows are not learnt from.
        """
        raise NotImplementedError

    def impose(self, parameters: Parameters, slots: Ints, bridged: Parameters) -> None:
        """Make these entries of `parameters` follow the forecasts that `bridge` gave."""
        raise NotImplementedError

    def lag_errors(self, trail: Trail, plug_in: bool) -> tuple[Floats, Floats]:
        """The mean and the covariance of the errors in the lags of the trail's one new row, most recent first."""
        raise NotImplementedError

    # Optional fast paths. The posterior asks whether one applies, and otherwise takes the general route.

    def fuses_with(self, pipeline: Pipeline) -> bool:
        """Whether `absorb_one` and `forecast_one` can do this pipeline's work together with the trie's and its own."""
        return False

    def absorb_one(
        self, trie: Trie, pipeline: Pipeline, cursor: Cursor, value: float, journal: Journal
    ) -> Cursor | None:
        """Add one value, rescore its path, and return the next cursor; or change nothing, and return None.

        It declines if the trie or the tables have no room for a new path.
        """
        raise NotImplementedError

    def forecast_one(self, trie: Trie, pipeline: Pipeline, cursor: Cursor) -> Mixture:
        """The predictive of the value after the cursor, averaged over all trees."""
        raise NotImplementedError

    def draw_together(self, sampler: Any, origin: Origin, scores: Floats, keys: Ints) -> tuple[Floats, Floats] | None:
        """The paths that `sampler` gives, averaged over all trees, with many stepped at once; or None.

        The scores, of shape (horizon, paths), become the values. Returns their loc and scale.
        """
        return None

    def direct_span(self, trie: Trie, pipeline: Pipeline, data: Observed) -> range | None:
        """The rows that `add_direct` can take, if any. They start after as many values as a cursor remembers."""
        return None

    def add_direct(self, trie: Trie, pipeline: Pipeline, y: Floats, span: range) -> None:
        """Route and add these rows, reading their lags and contexts straight from `y`."""
        raise NotImplementedError

    def walk_scores(self, trie: Trie, leaves: Ints, rows: Rows) -> Floats:
        """Forecast each row and then take it in, keeping the trie's scores fresh. No row is missing.

        Returns the forecasts' means, variances and log densities, in shape (3, rows).
        """
        raise NotImplementedError


class AdditiveBase(Base):
    """Statistics that add over children, so that an update is O(depth) and shards merge."""

    # Shape (nodes, statistics). A base that learns their number from its first rows has no columns until then.
    stats: Floats
    tables: ClassVar[tuple[str, ...]] = ("stats",)
    is_additive: ClassVar[bool] = True

    def score(self, trie: Trie, nodes: Ints) -> None:
        # Children come after their parents, so the batches run backwards.
        for stop in range(len(nodes), 0, -_SCORED_TOGETHER):
            batch = nodes[max(0, stop - _SCORED_TOGETHER) : stop]
            sum_children(trie.children, batch, self.stats)
            self.score_statistics(trie, batch)

    @abstractmethod
    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        """Write log Pe for `nodes` into the trie, from their rows of `stats`."""

    def blank(self) -> Self:
        """A base with the same settings and no data, for a new trie."""
        twin = self.trimmed(ROOT + 1, own=True)
        twin.stats[:] = 0.0
        return twin

    def merge(self, nodes: Ints, stats: Floats) -> None:
        """Add a shard's statistics, a row for each of these distinct nodes."""
        if stats.shape[1] == 0:
            return
        if self.stats.shape[1] == 0:
            self.stats = np.zeros((len(self.stats), stats.shape[1]))
        self.stats[nodes] += stats
