"""One tree of a forest, as a trie with estimates that a reader can use."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bctx_fast.bases.normal import NormalEstimates
from bctx_fast.engine.passes import PE
from bctx_fast.engine.trie import Trie
from bctx_fast.features.questions import Questions
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.kernels import (
    CHANCE_LINK,
    COVARIANCE,
    DEPTH,
    FIRST_NODE,
    OFFSET,
    REGRESSORS,
    SCALE_LINK,
    UNIT,
    WEIGHTS,
)
from bctx_fast.forest.nodes import COUNT, LOG_PE, MEAN, OUTCOME
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats


def _names(booster: Booster, columns: Iterable[int]) -> list[str]:
    names, forms = booster.program.names, booster.program.forms
    return ["const", *("log " * forms[j].startswith("log") + names[j] for j in columns)]


class _Normal(NormalEstimates):
    def __init__(self, booster: Booster, names: list[str]) -> None:
        super().__init__(names)
        self._booster = booster

    def settings(self) -> dict[str, Any]:
        return {"df": self._booster.link.df} if self._booster.link.kind == SCALE_LINK else {}


class RootEstimates(_Normal):
    """The weight of each regressor, measured from its training mean."""

    def __init__(self, booster: Booster, nobs: int) -> None:
        super().__init__(booster, _names(booster, range(REGRESSORS, REGRESSORS + len(booster.limits) - 1)))
        self._nobs = nobs

    def count(self, node: int) -> int:
        return self._nobs

    def posterior(self, node: int) -> tuple[Floats, Floats]:
        root = self._booster.root[:, : len(self.names)]
        units = np.append(1.0, root[UNIT, 1:])
        return root[WEIGHTS] * units, root[COVARIANCE:] * np.outer(units, units)


class NodeEstimates(_Normal):
    """What a state adds to the earlier stages' forecast. Inputs are measured from their training means."""

    def __init__(self, booster: Booster, tree: int, nodes: Floats, subject: str) -> None:
        mixing = booster.trees.mixing[tree, :WIDTH]
        used = np.flatnonzero(mixing.any(axis=1))
        names = _names(booster, booster.trees.inputs[tree])
        super().__init__(booster, [names[j] for j in used])
        self._nodes, self._mixing, self._subject = nodes, mixing[used], subject

    def count(self, node: int) -> int:
        return int(self._nodes[node, COUNT])

    def posterior(self, node: int) -> tuple[Floats, Floats]:
        row = self._nodes[node]
        return self._mixing @ row[MEAN : MEAN + WIDTH], self._mixing @ row[:MEAN].reshape(WIDTH, WIDTH) @ self._mixing.T

    def effect(self, node: int) -> str:
        """What has followed this state, beside what has followed all."""
        if not self.count(node):
            return "not met yet"
        own, usual = (self._nodes[j, OUTCOME] / self._nodes[j, COUNT] for j in (node, 1))
        if self._booster.link.kind == SCALE_LINK:
            return f"volatility {own / usual:.2f} times usual"
        if self._booster.link.kind == CHANCE_LINK:
            return f"{self._subject}: {own:.0%}, usually {usual:.0%}"
        noun = "change" if self._booster.program.forms[OFFSET] == "level" else "value"
        return (
            f"mean {noun} {abs(own - usual):.3g} {'above' if own >= usual else 'below'} usual"
            if node > 1
            else f"mean {noun} {usual:.3g}"
        )


def view_of(booster: Booster, tree: int | None, subject: str, nobs: int) -> TreeView:
    if tree is None:
        return TreeView(Trie((), 0.5), RootEstimates(booster, nobs), Questions([]), f"linear {subject}")
    first, depth = booster.trees.shapes[tree, [FIRST_NODE, DEPTH]].tolist()
    nodes, trie, heap = booster.trees.nodes[first:][: 2 << depth], Trie((2,) * depth, 0.5), np.arange(2 << depth)
    trie.reserve(len(heap))
    trie.size, trie.parent[:], trie.level[1:], trie.scores[:, PE] = (
        len(heap),
        heap // 2,
        np.log2(heap[1:]),
        nodes[:, LOG_PE],
    )
    trie.children[1 : 1 << depth] = (heap * (nodes[:, COUNT] > 0))[2:].reshape(-1, 2)
    trie.refresh(trie.all_nodes())
    return TreeView(trie, NodeEstimates(booster, tree, nodes, subject), booster.questions(tree), subject)
