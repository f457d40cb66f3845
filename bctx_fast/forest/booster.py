"""One quantity of a forest's predictive, with its signals, root and trees."""

import copy
from typing import Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program import Program
from bctx_fast.features.questions import Question, Questions
from bctx_fast.forest import kernels
from bctx_fast.forest.kernels import DEPTH, FIRST_NODE, Frozen, Link, Trees
from bctx_fast.forest.nodes import NODE, blank_nodes, collapse
from bctx_fast.utils import simd
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, State

# Past this many rows, an update notes all nodes and not each that it meets.
_FEW_ROWS = 32
_UNKNOWN = np.array([np.nan])
NO_TREES = Trees(
    np.zeros((0, 3), np.int64), np.zeros((0, 0), np.int64), np.zeros((0, 0)), np.zeros((0, simd.WIDTH - 1), np.int64),
    np.zeros((0, simd.WIDTH + 2, simd.WIDTH)), np.zeros(0), np.zeros((0, NODE)),
)  # fmt: skip


class Booster(Part):
    """`gains` has the evidence that each question brought, and `span` the range of the training forecasts."""

    kind = "booster"

    def __init__(self, program: Program, link: Link, root: Floats, limits: Floats) -> None:
        self.program, self.link, self.root, self.limits = program, link, root, limits
        self.trees, self.gains, self.span = NO_TREES, np.zeros((0, 0)), (0.0, 0.0)

    def to_state(self) -> State:
        parts = {"program": self.program, "link": tuple(self.link), "root": self.root, "limits": self.limits}
        return parts | self.trees._asdict() | {"gains": self.gains, "span": self.span}

    @classmethod
    def from_state(cls, state: State) -> Self:
        booster = cls(state["program"], Link(*state["link"]), state["root"], state["limits"])
        trees = booster.trees = Trees(*(state[name] for name in Trees._fields))
        booster.gains, booster.span = state["gains"], state["span"]
        # Kernels trust their indices.
        ends = trees.shapes[:, FIRST_NODE] + (2 << trees.shapes[:, DEPTH])
        sound = np.append(trees.columns, trees.inputs).max(initial=0) < booster.program.width
        if not sound or ends.max(initial=0) > len(trees.nodes):
            raise TypeError("its forest is inconsistent")
        return booster.copy()

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.root, twin.trees = self.root.copy(), self.trees._replace(nodes=simd.aligned(self.trees.nodes))
        return twin

    def advance(self, cursor: Cursor, data: Observed) -> tuple[Floats, Cursor]:
        """Move past these rows, and return their table."""
        table, _, memory = self.program.advance(cursor.memory, data)
        return table, Cursor(memory)

    def walk(self, table: Floats, targets: Floats, journal: Journal | None = None, with_root: bool = True) -> Floats:
        """Forecast each row, and then learn from its target unless that is NaN."""
        if journal is not None:
            journal.keep_rows(self.root, None)
            journal.keep_rows(
                self.trees.nodes, kernels.nodes_met(self.trees, table) if len(table) <= _FEW_ROWS else None
            )
        forecasts = np.empty(len(table))
        kernels.walk_root(
            self.link, self.root, self.limits, table, targets if with_root else targets * np.nan, forecasts
        )
        kernels.walk_trees(self.link, self.trees, table, targets, forecasts)
        return forecasts

    def foresee(self, table: Floats, use_map: bool) -> Floats:
        if not use_map:
            return self.walk(table, _UNKNOWN.repeat(len(table)))
        forecasts = np.empty(len(table))
        kernels.frozen_forecasts(self.frozen(True), table, forecasts)
        return forecasts

    def frozen(self, use_map: bool) -> Frozen:
        weights = np.zeros((len(self.trees.nodes), simd.WIDTH))
        for first, depth, _ in self.trees.shapes.tolist():
            collapse(self.trees.nodes[first:], depth, use_map, weights[first:])
        return Frozen(self.root, self.limits, self.trees._replace(nodes=weights), np.empty(len(self.limits)))

    def forget(self) -> None:
        """Go back to before the first row."""
        self.trees = self.trees._replace(nodes=blank_nodes(len(self.trees.nodes)))

    def questions(self, tree: int) -> Questions:
        depth, names, forms = self.trees.shapes[tree, DEPTH], self.program.names, self.program.forms
        lines = (table[tree, :depth].tolist() for table in (self.trees.columns, self.trees.cuts, self.gains))
        return Questions([Question(j, cut, gain, names[j], forms[j]) for j, cut, gain in zip(*lines, strict=True)])
