"""Segmenting with a context tree model, whose whole tree may change."""

from itertools import pairwise
from typing import Any

import numpy as np

from bctx_fast.changes.search import Segmentations, search
from bctx_fast.changes.segmenter import Description, Segmenter, Span
from bctx_fast.changes.series import Series, trained_like
from bctx_fast.changes.trees import TreeEvidence
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.report.records import Table
from bctx_fast.results.describing import Vocabulary, shown_states
from bctx_fast.results.fit import Fit
from bctx_fast.results.trees import Tree
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

_REMEDY = "Use BCTAR, BCT, or BCTX with a base that defines `statistics`; or give no model."
# A page or a terminal lists this many states.
_MOST_STATES = 40


def checked_model(model: Any) -> Model:
    if isinstance(model, type):
        raise InputError(f"change_points needs a model, and was given its class. Write {model.__name__}().")
    if not isinstance(model, Model):
        raise InputError(
            f"change_points needs a model of one series, such as BCTAR(), and was given {model!r:.40}. "
            "Segment each series apart, or give the others as exog."
        )
    return model


def _additive_tree(model: Model, tracker: Tracker) -> TreePosterior:
    """The model's posterior, if the evidence of any run of rows follows from their sums."""
    posterior = tracker.posterior
    name = type(model).__name__
    if not isinstance(posterior, TreePosterior):
        raise InputError(
            f"{name} cannot be segmented: it learns its structure from the whole series, and is not one tree model "
            f"with an evidence for each segment. {_REMEDY}"
        )
    if not posterior.base.is_additive:
        raise InputError(
            f"{name} cannot be segmented: its base model has no statistics that add over rows, so each of thousands "
            f"of possible segments would need a fit of its own. {_REMEDY} That finds changes of variance too."
        )
    return posterior


class Dynamics(Segmenter):
    """Each segment has a tree and parameters of its own. Thresholds and priors come from the whole series."""

    def __init__(self, model: Model, series: Series) -> None:
        self.series = series
        self.wild_rows = np.zeros(0, np.int64)
        self._model = model
        self._whole = model._train_on(series.history, series.data, None)
        self._posterior = _additive_tree(model, self._whole)
        model._review(self._whole)
        self._hold_back = len(series.data.values) - self._whole.rows
        rows = np.arange(len(series.data.values))
        observed = series.data.present(rows)
        self.places = observed[observed >= self._hold_back]

    def search(self, penalty: float | None, min_length: int) -> Segmentations:
        return search(TreeEvidence(self._posterior, self.series.data, self._hold_back), penalty, min_length)

    def fit(self, span: Span) -> Fit:
        """It holds back the values before the segment, so that its evidence is the segment's."""
        start, stop = span
        start = max(start - self._hold_back, 0)
        tracker = trained_like(self._posterior, self.series.data.part(start, stop), self._hold_back)
        return self.series.fit_of(self._model, tracker, start, stop)

    def describe(self, spans: list[Span]) -> list[Description]:
        fits = [self.fit(span) for span in spans]
        trees = [fit.map_tree() for fit in fits]
        changes = ["", *(_change_words(before, after) for before, after in pairwise(trees))]
        descriptions = []
        for span, fit, tree, change in zip(spans, fits, trees, changes, strict=True):
            figures = {"states": len(tree.states), "depth": tree.depth, "log_evidence": fit.log_evidence}
            line = None
            if self.series.history.alphabet is None:
                values = self.series.data.part(*span).unfilled()
                figures = {"mean": float(np.nanmean(values)), "deviation": float(np.nanstd(values)), **figures}
                line = np.full(2, figures["mean"])
            descriptions.append(Description(figures, _tree_words(tree), change, line))
        return descriptions

    def settings(self) -> dict[str, Any]:
        view = self._whole.tree()
        settings = {"model": f"{type(self._model).__name__}: {view.description}, depth {view.trie.depth}"}
        if view.trie.depth:
            settings["symbols"] = Vocabulary(view, self.series.history).key
        return settings

    def tables(self, spans: list[Span]) -> list[Table]:
        """The states of each segment's MAP tree, with their meanings and estimates."""
        frames = []
        for number, span in enumerate(spans):
            states = shown_states(self.fit(span)._tracker.tree(), self.series.history)
            frame = pd.concat([states.table, states.estimates], axis=1).rename_axis("state").reset_index()
            frames.append(frame.set_axis(pd.Index([number] * len(frame), name="segment")))
        return [Table("states", "The most probable tree of each segment", pd.concat(frames), most_rows=_MOST_STATES)]


def _tree_words(tree: Tree) -> str:
    if tree.depth == 0:
        return "one state"
    past = "value" if tree.depth == 1 else f"{tree.depth} values"
    return f"{len(tree.states)} states, set by the last {past}"


def _change_words(before: Tree, after: Tree) -> str:
    if before.states == after.states:
        return "the parameters change, in the same tree"
    if len(before.states) == len(after.states):
        return "the tree changes its shape"
    verb = "grows" if len(after.states) > len(before.states) else "shrinks"
    return f"the tree {verb} from {len(before.states)} to {len(after.states)} states".replace(" 1 states", " 1 state")
