"""What a posterior asks of a base model: the statistics of nodes, indexed like the trie, and nothing that moves."""

import copy
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bctx_fast.distributions.families import Family
from bctx_fast.engine.routing import ROOT, sum_children
from bctx_fast.engine.trie import Trie, grown
from bctx_fast.features.pipeline import Rows
from bctx_fast.utils.jit import dispatched, jit
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints, Parameters

# Nodes in one kernel call, so that Ctrl-C is heard.
_SCORED_TOGETHER = 1 << 19
ALL_SCORED = np.zeros(0, bool)


class Estimate(NamedTuple):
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
    plug_in: bool
    # Whether steps past the first are kept from exploding.
    tame: bool
    exog: Floats | None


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
    family: Family
    description: str
    prior: Any = None
    # The attributes that have a row for each node.
    tables: ClassVar[tuple[str, ...]]
    # Whether `walk` is there.
    walks = False
    # Whether a row's gain in log Pe is its log density under the predictive.
    gains_are_densities = False

    @property
    def bytes_per_node(self) -> int:
        return sum(getattr(self, name).strides[0] for name in self.tables)

    def make_room(self, trie: Trie, spare: int = 0) -> None:
        if len(getattr(self, self.tables[0])) < trie.size + spare:
            cheap = trie.capacity * self.bytes_per_node < 1 << 28
            rows = trie.capacity if cheap else min(trie.capacity, 2 * trie.size + spare)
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
        """The predictive of each row at each node of its path, flattened."""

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
    def count(self, node: int) -> int: ...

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
        return []

    def check_precision(self, y: Floats, nodes: Ints) -> None:
        """Refuse rows that have left these nodes' statistics unsound."""
        return


class AdditiveBase(Base):
    """Statistics that add over children, so that an update is O(depth) and shards merge."""

    stats: Floats
    tables: ClassVar[tuple[str, ...]] = ("stats",)

    def score(self, trie: Trie, nodes: Ints) -> None:
        for stop in range(len(nodes), 0, -_SCORED_TOGETHER):
            part = nodes[max(0, stop - _SCORED_TOGETHER) : stop] if len(nodes) > _SCORED_TOGETHER else nodes
            sum_children(trie.children, part, self.stats)
            self.score_statistics(trie, part)

    @abstractmethod
    def score_statistics(self, trie: Trie, nodes: Ints) -> None: ...
