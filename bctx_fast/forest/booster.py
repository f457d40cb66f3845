"""One quantity of a forest's predictive: a linear root and its trees. It reads tables, and knows no series."""

import copy
from typing import Self

import numpy as np

from bctx_fast.features.questions import Question, Questions
from bctx_fast.forest import kernels
from bctx_fast.forest.kernels import CENTER, DEPTH, FIRST_NODE, REGRESSORS, UNIT, Frozen, Trees
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.nodes import MIXING_ROWS, NODE, blank_nodes, collapse
from bctx_fast.utils import simd
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, State

# Past this many rows, an update's journal keeps all nodes and not each that it meets.
_FEW_ROWS = 32
_UNKNOWN = np.array([np.nan])
NO_TREES = Trees(
    shapes=np.zeros((0, 3), np.int64),
    columns=np.zeros((0, 0), np.int64),
    cuts=np.zeros((0, 0)),
    inputs=np.zeros((0, simd.WIDTH - 1), np.int64),
    mixing=np.zeros((0, MIXING_ROWS, simd.WIDTH)),
    rates=np.zeros(0),
    nodes=np.zeros((0, NODE)),
)


class Booster(Part):
    """Forecasts on the scale of its likelihood's link. `names` and `forms` describe the columns of its tables.

    Tables and targets are C-contiguous float64 arrays. The rows of a table may come from any number of series.
    """

    kind = "booster"

    def __init__(
        self, likelihood: Likelihood, root: Floats, limits: Floats, names: list[str], forms: list[str]
    ) -> None:
        self.likelihood = likelihood
        self.root = root
        self.limits = limits
        self.names = names
        self.forms = forms
        self.trees = NO_TREES
        # The evidence that each question brought, by tree and level.
        self.gains = np.zeros((0, 0))
        # The lowest and the highest training forecast.
        self.span = (0.0, 0.0)
        # The largest absolute value of each standardised regressor in training. Files of format 2 have none.
        self.extents: Floats | None = None
        # For the mean of a series that keeps to one range: the lowest and the highest target so far.
        self.bounds: Floats | None = None

    def to_state(self) -> State:
        return {
            "likelihood": self.likelihood,
            "root": self.root,
            "limits": self.limits,
            "names": self.names,
            "forms": self.forms,
            **self.trees._asdict(),
            "gains": self.gains,
            "span": self.span,
            "extents": self.extents,
            "bounds": self.bounds,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        booster = cls(state["likelihood"], state["root"], state["limits"], state["names"], state["forms"])
        booster.trees = Trees(*(state[name] for name in Trees._fields))
        booster.gains = state["gains"]
        booster.span = state["span"]
        booster.extents = state.get("extents")
        booster.bounds = state.get("bounds")
        booster._check_indices()
        # The copy's nodes are aligned for SIMD.
        return booster.copy()

    def _check_indices(self) -> None:
        """Kernels trust their indices."""
        trees = self.trees
        last_regressor = REGRESSORS + len(self.limits) - 2
        last_column = np.append(trees.columns, trees.inputs).max(initial=last_regressor)
        ends = trees.shapes[:, FIRST_NODE] + (2 << trees.shapes[:, DEPTH])
        if last_column >= len(self.names) or ends.max(initial=0) > len(trees.nodes):
            raise TypeError("its forest is inconsistent")

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.root = self.root.copy()
        twin.trees = self.trees._replace(nodes=simd.aligned(self.trees.nodes))
        return twin

    def walk(self, table: Floats, targets: Floats, journal: Journal | None = None, with_root: bool = True) -> Floats:
        """Forecast each row, and then learn from its target unless that is NaN. `with_root`: the root learns too."""
        if journal is not None:
            changing = kernels.nodes_met(self.trees, table) if len(table) <= _FEW_ROWS else None
            journal.keep(self)
            journal.keep_rows(self.root, None)
            journal.keep_rows(self.trees.nodes, changing)
        if self.bounds is not None:
            self.bounds = kernels.stretched(self.bounds, targets)
        address = self.likelihood.address
        nuisance = self.likelihood.nuisance
        root_targets = targets if with_root else _UNKNOWN.repeat(len(table))
        forecasts = np.empty(len(table))
        are_ratios = self.likelihood.responses_are_ratios
        kernels.walk_root(address, nuisance, self.root, self.limits, table, root_targets, forecasts, are_ratios)
        kernels.walk_trees(address, nuisance, self.trees, table, targets, forecasts)
        return forecasts

    def foresee(self, table: Floats, use_map: bool = False) -> Floats:
        """Forecast each row, and learn nothing. With `use_map`, each tree uses only its MAP subtree."""
        if not use_map:
            return self.walk(table, _UNKNOWN.repeat(len(table)))
        forecasts = np.empty(len(table))
        kernels.frozen_forecasts(self.frozen(True), table, forecasts)
        return forecasts

    def frozen(self, use_map: bool) -> Frozen:
        coefficients = np.zeros((len(self.trees.nodes), simd.WIDTH))
        for first, depth, _ in self.trees.shapes.tolist():
            collapse(self.trees.nodes[first:], depth, use_map, coefficients[first:])
        return Frozen(self.root, self.limits, self.trees._replace(nodes=coefficients), np.empty(len(self.limits)))

    def forget(self) -> None:
        """Put the nodes back to their priors. The root and the questions stay."""
        self.trees = self.trees._replace(nodes=blank_nodes(len(self.trees.nodes)))

    def standardised(self, rows: Floats) -> Floats:
        """The root's regressors in a row or a table, less their centres and in their units."""
        size = len(self.limits)
        return (rows[..., REGRESSORS : REGRESSORS + size - 1] - self.root[CENTER, 1:size]) * self.root[UNIT, 1:size]

    def questions(self, tree: int) -> Questions:
        questions = []
        for level in range(self.trees.shapes[tree, DEPTH]):
            column = int(self.trees.columns[tree, level])
            cut = float(self.trees.cuts[tree, level])
            gain = float(self.gains[tree, level])
            questions.append(Question(column, cut, gain, self.names[column], self.forms[column]))
        return Questions(questions)
