"""The flat trie and its scores."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.engine import passes, routing
from bctx_fast.engine.census import Census, most_nodes
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.engine.routing import ROOT, Links
from bctx_fast.utils.checks import MAX_NODES, MAX_TREE_BYTES
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Bools, Floats, Ints, State, Symbols

_MOST_SHORTCUTS = 1 << 20
_MOST_RESERVED_LINKS = 1 << 23


def grown(table: Any, rows: int) -> Any:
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
    """The contexts seen so far, with log Pe and the results of both passes at each."""

    kind = "trie"

    def __init__(self, widths: tuple[int, ...], beta: float | None) -> None:
        """`widths` is the number of symbols at each level."""
        self.widths, self.depth, self.beta = widths, len(widths), beta
        self.rules = passes.tree_rules(widths, beta)
        self.size = ROOT + 1
        self.children = np.zeros((self.size, max(widths, default=2)), np.int32)
        self.parent = np.zeros(self.size, np.int32)
        self.level = np.zeros(self.size, np.int16)
        self.scores = np.zeros((self.size, 4))

    def _tables(self) -> dict[str, Any]:
        return {name: getattr(self, name)[: self.size] for name in ("children", "parent", "level", "scores")}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | self._tables()

    def to_state(self) -> State:
        size = self.size
        links = {"children": self.children[:size], "parent": self.parent[:size], "level": self.level[:size]}
        return {"widths": self.widths, "beta": self.beta, **links, "scores": self.scores[:size]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        trie = cls(state["widths"], state["beta"])
        trie.children, trie.parent, trie.level = state["children"], state["parent"], state["level"]
        trie.scores, trie.size = state["scores"], len(state["scores"])
        # Kernels trust their indices.
        links = np.append(trie.children, trie.parent)
        whole = len(trie.children) == len(trie.parent) == len(trie.level) == trie.size
        if not whole or links.min() < 0 or links.max() >= trie.size or trie.level.max() > trie.depth:
            raise TypeError("its tree is inconsistent")
        return trie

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
        """Refuse, before allocating, n more values that would take the trie past its limits."""
        limit = min(MAX_NODES, MAX_TREE_BYTES // (base_bytes + 4 * self.m + 38))
        if self.size + n * self.depth <= limit or most_nodes(self.m, self.depth, held + n) <= limit:
            return
        census = Census(self.depth)
        if any(self.size + census.add(chunk.symbols, chunk.stride) > limit for chunk in contexts()):
            raise InputError(
                f"With depth {self.depth} and {self.m} symbols, these values would pass the limit of "
                f"{limit:,} nodes for this model. Use a smaller depth, a lower order or fewer thresholds."
            )

    def reserve(self, rows: int) -> None:
        if rows > len(self.parent):
            tables = (
                grown(self.children, rows),
                grown(self.parent, rows),
                grown(self.level, rows),
                grown(self.scores, rows),
            )
            vars(self).update(zip(("children", "parent", "level", "scores"), tables, strict=True))

    def forget(self, size: int) -> None:
        """Drop the nodes made since the trie had this size."""
        self.children[self.children >= size] = 0
        self.children[size:], self.scores[size:], self.size = 0, 0.0, size

    def prepare(self, n: int) -> tuple[Ints, int]:
        """Get ready for a batch of n values: returns a table of shortcuts for `route`, and their reach."""
        if self.size == ROOT + 1:
            # Zero pages cost nothing until they are touched, and copying to grow does.
            likely = min(most_nodes(self.m, self.depth, n), _MOST_RESERVED_LINKS // self.m)
            self.reserve(ROOT + likely + self.depth)
        reach = shortcut_reach(self.m, self.depth, n)
        return np.zeros(self.m**reach, np.int32), reach

    def grow_in_order(self, contexts: Iterable[Contexts], shortcuts: Ints) -> None:
        """Make at once, in an empty trie, the nodes that `route` would make one by one."""
        for chunk in contexts:
            routing.mark_contexts(chunk.symbols, self.m, self.depth, shortcuts)
        self.reserve(ROOT + most_nodes(self.m, self.depth, int(np.count_nonzero(shortcuts))) + self.depth)
        self.size = routing.grow_marked(self.links, self.depth, shortcuts)

    def route(self, contexts: Contexts, scored: Bools | None, shortcuts: tuple[Ints, int] | None = None) -> Ints:
        """The deepest node of each row, made if it is new; UNSEEN for a row that is not scored."""
        (symbols, stride, n), done = contexts, 0
        rolling = shortcuts is not None and scored is None and len(symbols) == n + self.depth and stride == 1
        leaves = np.ones(n, np.int32) if scored is None else scored.astype(np.int32)
        while True:
            if shortcuts is not None and rolling:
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
        paths = np.empty((len(leaves), self.depth + 1), np.int32)
        routing.climb(self.parent, leaves, paths)
        return paths

    def nodes_above(self, leaves: Ints) -> Ints:
        """These leaves and all their ancestors, in ascending order."""
        if len(leaves) == 1 and leaves[0]:
            return self.paths_to(leaves)[0]
        return np.unique(self.paths_to(np.unique(leaves[leaves > 0])))

    def all_nodes(self) -> Ints:
        return np.arange(ROOT, self.size, dtype=np.int32)

    def refresh(self, nodes: Ints) -> None:
        passes.refresh(self.children, self.level, self.scores, self.rules, nodes)

    def weigh(self, paths: Ints, use_map: bool) -> Floats:
        log_weights = np.empty(paths.shape)
        passes.weigh_paths(self.children, self.scores, self.rules, paths, use_map, log_weights)
        return log_weights

    def map_states(self, paths: Ints) -> Ints:
        """The MAP node on each path. Only a row that was not scored can reach one with no data, and stops short."""
        return np.maximum.accumulate(paths, axis=1)[np.arange(len(paths)), self.weigh(paths, True).argmax(axis=1)]

    def walk(self, paths: Ints, gains: Floats, block: int, use_map: bool) -> tuple[Floats, Floats]:
        """Each step's log weights and the evidence it saw, taking in `gains` after each block."""
        log_weights, evidence = np.empty(paths.shape), np.empty(len(paths))
        passes.walk(self.arrays, paths, gains, block, use_map, log_weights, evidence)
        return log_weights, evidence
