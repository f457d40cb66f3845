"""The trie of contexts as flat arrays, with the CTW scores of each node."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bctx_fast.engine import passes, routing
from bctx_fast.engine.census import Census, most_nodes
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.engine.routing import ROOT, UNSEEN, Links
from bctx_fast.utils.checks import MAX_NODES, MAX_TREE_BYTES
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Bools, Floats, Ints, State, Symbols

# Caps on memory, in 4-byte entries: of the table of shortcuts, and of the links reserved before a first batch.
_MOST_SHORTCUTS = 1 << 20
_MOST_RESERVED_LINKS = 1 << 23
# A node holds a link to each child, and besides those its parent (4 bytes), level (2) and four scores (32).
_BYTES_PER_LINK = 4
_OTHER_NODE_BYTES = 38


def grown(table: NDArray[Any], rows: int) -> NDArray[Any]:
    """`table` with at least `rows` rows; new ones are zero."""
    if len(table) >= rows:
        return table
    larger = np.zeros((rows, *table.shape[1:]), table.dtype)
    larger[: len(table)] = table
    return larger


def shortcut_reach(m: int, depth: int, n: int) -> int:
    """How many symbols a table of shortcuts may cover, for its size to follow n."""
    return min(depth, int(math.log(min(2 * n, _MOST_SHORTCUTS), m)))


class Contexts(NamedTuple):
    """The contexts of n rows; `routing` gives the layout."""

    symbols: Symbols
    stride: int
    n: int


class Trie(Part):
    """The contexts seen so far, with log Pe and the results of both recursions at each.

    Each table has a row for each node, of which the first `size` are in use. `routing` describes `children`, `parent`
    and `level`, and `passes` describes `scores` and `rules`.
    """

    kind = "trie"

    def __init__(self, widths: tuple[int, ...], beta: float | None) -> None:
        """`widths` is the number of symbols at each level."""
        self.widths = widths
        self.depth = len(widths)
        self.beta = beta
        self.rules = passes.tree_rules(widths, beta)
        self.size = ROOT + 1
        self.children = np.zeros((self.size, max(widths, default=2)), np.int32)
        self.parent = np.zeros(self.size, np.int32)
        self.level = np.zeros(self.size, np.int16)
        self.scores = np.zeros((self.size, 4))

    def _tables(self) -> dict[str, NDArray[Any]]:
        """The rows in use of each table."""
        size = self.size
        return {
            "children": self.children[:size],
            "parent": self.parent[:size],
            "level": self.level[:size],
            "scores": self.scores[:size],
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | self._tables()

    def to_state(self) -> State:
        return {"widths": self.widths, "beta": self.beta, **self._tables()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        trie = cls(state["widths"], state["beta"])
        trie.adopt(Links(state["children"], state["parent"], state["level"]), state["scores"])
        if not trie._indices_are_valid():
            raise TypeError("its tree is inconsistent")
        return trie

    def adopt(self, links: Links, scores: Floats) -> None:
        """Take tables that are already filled, without copying or checking them."""
        self.children, self.parent, self.level = links
        self.scores = scores
        self.size = len(scores)

    def _indices_are_valid(self) -> bool:
        """Kernels do not check bounds, so loaded tables are checked once."""
        if not len(self.children) == len(self.parent) == len(self.level) == self.size:
            return False
        links = np.append(self.children, self.parent)
        return bool(links.min() >= 0 and links.max() < self.size and self.level.max() <= self.depth)

    def copy(self) -> Self:
        twin = copy.copy(self)
        vars(twin).update({name: table.copy() for name, table in self._tables().items()})
        return twin

    @property
    def m(self) -> int:
        """The most symbols of any level."""
        return self.children.shape[1]

    @property
    def capacity(self) -> int:
        return len(self.parent)

    @property
    def log_evidence(self) -> float:
        return float(self.scores[ROOT, passes.PW])

    @property
    def links(self) -> Links:
        return Links(self.children, self.parent, self.level)

    @property
    def arrays(self) -> TreeArrays:
        return TreeArrays(self.children, self.scores, self.rules)

    def check_room(self, n: int, held: int, base_bytes: int, contexts: Callable[[], Iterable[Contexts]]) -> None:
        """Refuse, before allocating, n more values that would take the trie past its limits.

        It has `held` values already, and the base model takes `base_bytes` for each node. `contexts` gives those of the
        new values, and is called only if the simple bounds do not settle the matter.
        """
        node_bytes = base_bytes + _BYTES_PER_LINK * self.m + _OTHER_NODE_BYTES
        limit = min(MAX_NODES, MAX_TREE_BYTES // node_bytes)
        if self.size + n * self.depth <= limit or most_nodes(self.m, self.depth, held + n) <= limit:
            return
        census = Census(self.depth)
        if any(self.size + census.add(chunk.symbols, chunk.stride) > limit for chunk in contexts()):
            raise InputError(
                f"With depth {self.depth} and {self.m} symbols, these values would pass the limit of "
                f"{limit:,} nodes for this model. Use a smaller depth, a lower order or fewer thresholds."
            )

    def reserve(self, rows: int) -> None:
        """Make room for this many nodes."""
        if rows > len(self.parent):
            # In one step, so that Ctrl-C or a lack of memory cannot leave tables of different lengths.
            vars(self).update(
                children=grown(self.children, rows),
                parent=grown(self.parent, rows),
                level=grown(self.level, rows),
                scores=grown(self.scores, rows),
            )

    def forget(self, size: int) -> None:
        """Drop the nodes made since the trie had this size."""
        self.children[self.children >= size] = UNSEEN
        self.children[size:] = UNSEEN
        self.scores[size:] = 0.0
        self.size = size

    def prepare(self, n: int) -> tuple[Ints, int]:
        """Get ready for a batch of n values: returns a table of shortcuts for `route`, and their reach."""
        is_empty = self.size == ROOT + 1
        if is_empty:
            # Zero pages cost nothing until they are touched, and copying to grow does.
            likely = min(most_nodes(self.m, self.depth, n), _MOST_RESERVED_LINKS // self.m)
            self.reserve(ROOT + likely + self.depth)
        reach = shortcut_reach(self.m, self.depth, n)
        return np.zeros(self.m**reach, np.int32), reach

    def grow_in_order(self, contexts: Iterable[Contexts], shortcuts: Ints) -> None:
        """Make at once, in an empty trie, the nodes that `route` would make one by one."""
        for chunk in contexts:
            routing.mark_contexts(chunk.symbols, self.m, self.depth, shortcuts)
        distinct = int(np.count_nonzero(shortcuts))
        self.reserve(ROOT + most_nodes(self.m, self.depth, distinct) + self.depth)
        self.size = routing.grow_marked(self.links, self.depth, shortcuts)

    def route(self, contexts: Contexts, scored: Bools | None, shortcuts: tuple[Ints, int] | None = None) -> Ints:
        """The deepest node of each row, made if it is new; UNSEEN for a row that is not scored.

        `shortcuts`, from `prepare`, speed this up where contexts overlap and all rows are scored.
        """
        symbols, stride, n = contexts
        can_roll = scored is None and stride == 1 and len(symbols) == n + self.depth
        leaves = np.ones(n, np.int32) if scored is None else scored.astype(np.int32)
        done = 0
        while True:
            if shortcuts is not None and can_roll:
                self.size, done = routing.route(self.links, self.size, symbols, *shortcuts, leaves, done)
            else:
                self.size, done = routing.route_each(self.links, self.size, symbols, stride, self.depth, leaves, done)
            if done == n:
                return leaves
            self.reserve(2 * self.capacity + self.depth)

    def find_paths(self, contexts: Contexts) -> Ints:
        """The nodes on each row's path, root first, leaving the trie as it is."""
        paths = np.empty((contexts.n, self.depth + 1), np.int32)
        routing.find_paths(self.children, contexts.symbols, contexts.stride, paths)
        return paths

    def paths_to(self, leaves: Ints) -> Ints:
        """The nodes from the root to each leaf, shape (leaves, depth + 1)."""
        paths = np.empty((len(leaves), self.depth + 1), np.int32)
        routing.climb(self.parent, leaves, paths)
        return paths

    def nodes_above(self, leaves: Ints) -> Ints:
        """These leaves and all their ancestors, in ascending order."""
        if len(leaves) == 1 and leaves[0] != UNSEEN:
            return self.paths_to(leaves)[0]
        return np.unique(self.paths_to(np.unique(leaves[leaves != UNSEEN])))

    def all_nodes(self) -> Ints:
        return np.arange(ROOT, self.size, dtype=np.int32)

    def refresh(self, nodes: Ints) -> None:
        """Run both recursions over `nodes` (in ascending order), whose log Pe has changed."""
        passes.refresh(self.children, self.level, self.scores, self.rules, nodes)

    def weigh(self, paths: Ints, use_map: bool) -> Floats:
        """The log posterior probability that each node of each path is the state."""
        log_weights = np.empty(paths.shape)
        passes.weigh_paths(self.children, self.scores, self.rules, paths, use_map, log_weights)
        return log_weights

    def map_states(self, paths: Ints) -> Ints:
        """The MAP node on each path. Only a row that was not scored can reach one with no data, and stops short."""
        levels = self.weigh(paths, use_map=True).argmax(axis=1)
        deepest_seen = np.maximum.accumulate(paths, axis=1)
        return deepest_seen[np.arange(len(paths)), levels]

    def walk(self, paths: Ints, gains: Floats, block: int, use_map: bool) -> tuple[Floats, Floats]:
        """Each step's log weights and the evidence it saw, taking in `gains` after each block."""
        log_weights = np.empty(paths.shape)
        evidence = np.empty(len(paths))
        passes.walk(self.arrays, paths, gains, block, use_map, log_weights, evidence)
        return log_weights, evidence
