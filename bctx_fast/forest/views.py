"""One tree of a forest, as a trie with estimates that a reader can use."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bctx_fast.bases.normal import NormalEstimates
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Trie
from bctx_fast.features.questions import Questions
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.kernels import COVARIANCE, DEPTH, FIRST_NODE, OFFSET, REGRESSORS, UNIT, WEIGHTS
from bctx_fast.forest.likelihood import Outcomes
from bctx_fast.forest.nodes import BETA, COUNT, LOG_PE, MEAN, OUTCOME
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats


def _coefficient_names(booster: Booster, columns: Iterable[int]) -> list[str]:
    names = ["const"]
    for column in columns:
        prefix = "log " if booster.forms[column].startswith("log") else ""
        names.append(prefix + booster.names[column])
    return names


def _has_offset(booster: Booster) -> bool:
    return booster.forms[OFFSET] == "level"


def _questions_of(booster: Booster, tree: int) -> Questions:
    """A tree's questions. Those about the root's forecast get its name and form from the likelihood."""
    likelihood = booster.likelihood
    has_offset = _has_offset(booster)
    questions = list(booster.questions(tree).questions)
    for level, question in enumerate(questions):
        if question.form == "forecast":
            name = likelihood.forecast_name(has_offset)
            questions[level] = question._replace(signal=name, form=likelihood.forecast_form(has_offset))
    return Questions(questions)


class _BoosterEstimates(NormalEstimates):
    def __init__(self, booster: Booster, names: list[str]) -> None:
        super().__init__(names)
        self._booster = booster

    def settings(self) -> dict[str, Any]:
        return self._booster.likelihood.settings()


class RootEstimates(_BoosterEstimates):
    """The weight of each regressor, measured from its training mean."""

    def __init__(self, booster: Booster, nobs: int) -> None:
        regressors = range(REGRESSORS, REGRESSORS + len(booster.limits) - 1)
        super().__init__(booster, _coefficient_names(booster, regressors))
        self._nobs = nobs

    def count(self, node: int) -> int:
        return self._nobs

    def posterior(self, node: int) -> tuple[Floats, Floats]:
        root = self._booster.root[:, : len(self.names)]
        units = np.append(1.0, root[UNIT, 1:])
        return root[WEIGHTS] * units, root[COVARIANCE:] * np.outer(units, units)


class NodeEstimates(_BoosterEstimates):
    """What a state adds to the earlier stages' forecast. Inputs are measured from their training means."""

    def __init__(self, booster: Booster, tree: int, nodes: Floats, subject: str) -> None:
        mixing = booster.trees.mixing[tree, :WIDTH]
        used = np.flatnonzero(mixing.any(axis=1))
        names = _coefficient_names(booster, booster.trees.inputs[tree])
        super().__init__(booster, [names[j] for j in used])
        self._nodes = nodes
        self._mixing = mixing[used]
        self._subject = subject

    def count(self, node: int) -> int:
        return int(self._nodes[node, COUNT])

    def posterior(self, node: int) -> tuple[Floats, Floats]:
        mean = self._nodes[node, MEAN : MEAN + WIDTH]
        covariance = self._nodes[node, :MEAN].reshape(WIDTH, WIDTH)
        return self._mixing @ mean, self._mixing @ covariance @ self._mixing.T

    def effect(self, node: int, spelt: Callable[[str, float], str]) -> str:
        """What has followed this state, beside what has followed all. `spelt` is as in `Outcomes`."""
        if not self.count(node):
            return "not met yet"
        outcomes = Outcomes(
            own=self._mean_outcome(node),
            usual=self._mean_outcome(ROOT),
            subject=self._subject,
            is_root=node == ROOT,
            has_offset=_has_offset(self._booster),
            spelt=spelt,
        )
        return self._booster.likelihood.effect(outcomes)

    def _mean_outcome(self, node: int) -> float:
        return self._nodes[node, OUTCOME] / self._nodes[node, COUNT]


def _trie_of(nodes: Floats, depth: int) -> Trie:
    """A trie whose nodes have the same numbers as in the heap. Those without data are not linked."""
    heap = np.arange(len(nodes))
    trie = Trie((2,) * depth, BETA)
    trie.reserve(len(heap))
    trie.size = len(heap)
    trie.parent[:] = heap // 2
    trie.level[ROOT:] = np.log2(heap[ROOT:])
    trie.scores[:, PE] = nodes[:, LOG_PE]
    links = np.where(nodes[:, COUNT] > 0, heap, 0)
    trie.children[ROOT : 1 << depth] = links[2 * ROOT :].reshape(-1, 2)
    trie.refresh(trie.all_nodes())
    return trie


def view_of(booster: Booster, tree: int | None, subject: str, nobs: int) -> TreeView:
    """One of the booster's trees, or with None its linear root."""
    if tree is None:
        return TreeView(Trie((), BETA), RootEstimates(booster, nobs), Questions([]), f"linear {subject}")
    first = int(booster.trees.shapes[tree, FIRST_NODE])
    depth = int(booster.trees.shapes[tree, DEPTH])
    nodes = booster.trees.nodes[first : first + (2 << depth)]
    estimates = NodeEstimates(booster, tree, nodes, subject)
    return TreeView(_trie_of(nodes, depth), estimates, _questions_of(booster, tree), subject)
