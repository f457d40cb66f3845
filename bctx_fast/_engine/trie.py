"""The flat trie and its scores."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bctx_fast._checks import MAX_NODES, MAX_TREE_BYTES
from bctx_fast._engine import passes, routing
from bctx_fast._engine.census import Census, most_nodes
from bctx_fast._engine.routing import ROOT
from bctx_fast._types import Floats, Ints, Symbols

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


class Trie:
    """The contexts seen so far, with log Pe and the results of both passes at each."""

    def __init__(self, m: int, depth: int, beta: float | None) -> None:
        self.depth = depth
        self.rules = passes.tree_rules(m, depth, beta)
        self.size = ROOT + 1
        self.children = np.zeros((self.size, m), np.int32)
        self.parent = np.zeros(self.size, np.int32)
        self.level = np.zeros(self.size, np.int16)
        self.scores = np.zeros((self.size, 4))

    def __getstate__(self) -> dict[str, Any]:
        tables = ("children", "parent", "level", "scores")
        return vars(self) | {name: getattr(self, name)[: self.size] for name in tables}

    @property
    def m(self) -> int:
        return self.children.shape[1]

    @property
    def capacity(self) -> int:
        return len(self.parent)

    @property
    def log_evidence(self) -> float:
        return float(self.scores[ROOT, passes.PW])

    def check_room(self, n: int, held: int, base_bytes: int, symbols: Callable[[], Iterable[Symbols]]) -> None:
        """Refuse, before allocating, n more values that would take the trie past its limits."""
        limit = min(MAX_NODES, MAX_TREE_BYTES // (base_bytes + 4 * self.m + 38))
        if self.size + n * self.depth <= limit or most_nodes(self.m, self.depth, held + n) <= limit:
            return
        census = Census(self.depth)
        if any(self.size + census.add(chunk) > limit for chunk in symbols()):
            raise ValueError(
                f"With depth {self.depth} and {self.m} symbols, these values would pass the limit of "
                f"{limit:,} nodes for this model. Use a smaller depth, a lower order or fewer thresholds."
            )

    def reserve(self, rows: int) -> None:
        self.children, self.parent = grown(self.children, rows), grown(self.parent, rows)
        self.level, self.scores = grown(self.level, rows), grown(self.scores, rows)

    def prepare(self, n: int) -> tuple[Ints, int]:
        """Get ready for a batch of n values: returns a table of shortcuts for `route`, and their reach."""
        if self.size == ROOT + 1:
            # Zero pages cost nothing until they are touched, and copying to grow does.
            likely = min(most_nodes(self.m, self.depth, n), _MOST_RESERVED_LINKS // self.m)
            self.reserve(ROOT + likely + self.depth)
        reach = shortcut_reach(self.m, self.depth, n)
        return np.zeros(self.m**reach, np.int32), reach

    def route(self, symbols: Symbols, shortcuts: Ints, reach: int) -> Ints:
        """The deepest node of each value, made if it is new."""
        leaves = np.empty(len(symbols) - self.depth, np.int32)
        done = 0
        while True:
            self.size, done = routing.route(
                self.children, self.parent, self.level, self.size, symbols, shortcuts, reach, leaves, done
            )
            if done == len(leaves):
                return leaves
            self.reserve(2 * self.capacity + self.depth)

    def look_up(self, symbols: Symbols, n: int) -> Ints:
        paths = np.empty((n, self.depth + 1), np.int32)
        routing.look_up(self.children, symbols, paths)
        return paths

    def paths_to(self, leaves: Ints) -> Ints:
        paths = np.empty((len(leaves), self.depth + 1), np.int32)
        routing.climb(self.parent, leaves, paths)
        return paths

    def nodes_above(self, leaves: Ints) -> Ints:
        """These leaves and all their ancestors, in ascending order."""
        return np.unique(self.paths_to(np.unique(leaves)))

    def all_nodes(self) -> Ints:
        return np.arange(ROOT, self.size, dtype=np.int32)

    def refresh(self, nodes: Ints) -> None:
        passes.refresh(self.children, self.level, self.scores, self.rules, nodes)

    def weigh(self, paths: Ints, use_map: bool) -> Floats:
        log_weights = np.empty(paths.shape)
        passes.weigh_paths(self.children, self.scores, self.rules, paths, use_map, log_weights)
        return log_weights

    def walk(self, paths: Ints, gains: Floats, block: int, use_map: bool) -> tuple[Floats, Floats]:
        """Each step's log weights and the evidence it saw, taking in `gains` after each block."""
        log_weights, evidence = np.empty(paths.shape), np.empty(len(paths))
        passes.walk(self.children, self.scores, self.rules, paths, gains, block, use_map, log_weights, evidence)
        return log_weights, evidence
