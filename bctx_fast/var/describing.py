"""From a tree of vector autoregressions to words and tables."""

from itertools import product
from typing import Any

import numpy as np

from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.search import Context, locate
from bctx_fast.features.history import History
from bctx_fast.features.transform import NAMES
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.summary import Summary, Tables, summarise
from bctx_fast.report.text import figure
from bctx_fast.report.words import States, lagged_meaning, state_label, symbol_key, symbol_words
from bctx_fast.results.describing import Vocabulary, best_trees_table, shown_states
from bctx_fast.results.trees import state_name
from bctx_fast.results.units import Subject
from bctx_fast.utils.lazy import pd
from bctx_fast.var.base import VARBase
from bctx_fast.var.columns import Columns
from bctx_fast.var.forecasting import parts_of
from bctx_fast.var.history import FrameHistory

# How much a summary shows: the equations of this many states, if there are at most so many series.
_MOST_STATES = 6
_MOST_SERIES = 8
# A key lists at most this many symbols.
_MOST_SYMBOLS = 16


class FrameVocabulary(Vocabulary):
    """What the symbols of one or several named series are called."""

    def __init__(self, tracker: Tracker, history: FrameHistory, columns: Columns) -> None:
        _, _, contexts = parts_of(tracker)
        self._thresholds = contexts.by_series
        self._labels = [columns.labels[position] for position in contexts.on]
        # That of the first series in the context.
        self.history = history.histories[columns.modelled[contexts.on[0]]]
        super().__init__(tracker.tree(), self.history, Subject())

    def _name_lags(self, view: TreeView, history: History) -> None:
        by_series = [symbol_words(thresholds, None) for thresholds in self._thresholds]
        if len(by_series) == 1:
            (words,) = by_series
            self.key = symbol_key(words, self._thresholds[0], "upper")
            self._noun = f"{self._labels[0]} value"
        else:
            named = [[f"{label} {word}" for word in own] for label, own in zip(self._labels, by_series, strict=True)]
            words = [f"({', '.join(bands)})" for bands in product(*named)]
            self.key = symbol_key(words[:_MOST_SYMBOLS], None, "upper")
            if len(words) > _MOST_SYMBOLS:
                self.key += ", ..."
            self._noun = "row"
        self.words = [words] * view.trie.depth

    def conditions(self, context: Context) -> list[str]:
        return [lagged_meaning(self.words[0], self._noun, context)] if context else []

    def cuts(self) -> str:
        """Such as "gdp, cut at 0.5; inflation, cut at 2, 4"."""
        pairs = zip(self._labels, self._thresholds, strict=True)
        return "; ".join(f"{label}, cut at {figure(thresholds)}" for label, thresholds in pairs)

    def states(self) -> States:
        return shown_states(self._view, self.history, vocabulary=self)


def _transforms_in_words(history: FrameHistory) -> str:
    transform = history.transform
    if isinstance(transform, dict):
        return ", ".join(f"{NAMES[own]} of {name}" for name, own in transform.items() if own)
    return NAMES[transform] if transform else ""


def _facts(tracker: Tracker, history: FrameHistory, columns: Columns, vocabulary: FrameVocabulary) -> dict[str, Any]:
    """The lines at the top of a summary."""
    tree, base, _ = parts_of(tracker)
    facts: dict[str, Any] = {"series": list(map(str, history.names))}
    if modelled_as := _transforms_in_words(history):
        facts["modelled as"] = modelled_as
    if columns.determined:
        facts["outside the tree"] = "; ".join(map(columns.relation_in_words, columns.determined))
    facts["model"] = f"BCTVAR: {base.description}, depth {tree.trie.depth}"
    if tree.trie.depth:
        facts["context"] = vocabulary.cuts()
        facts["symbols"] = vocabulary.key
    facts["rows scored"] = tracker.nobs
    if tracker.rows > tracker.nobs:
        facts["rows with a gap"] = tracker.rows - tracker.nobs
    facts["log evidence"] = tracker.log_evidence
    if tree.trie.depth:
        facts["gain over one VAR"] = f"{tracker.log_evidence - tree.trie.scores[ROOT, PE]:,.2f} nats"
    return facts


def _equations(base: VARBase, node: int) -> "pd.DataFrame":
    """A column for each series: its coefficients, then its noise's deviation and correlations."""
    posterior = base.posterior(node)
    covariance = posterior.modal_covariance
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviations, deviations)
    rows = [*base.regressor_names(), "noise deviation", *(f"correlation with {label}" for label in base.labels[:-1])]
    table = pd.DataFrame(np.vstack((posterior.mean, deviations, correlation[:-1])), rows, list(base.labels))
    return table.map(lambda value: float(f"{value:.3g}"))


def summary_of(tracker: Tracker, history: FrameHistory, columns: Columns) -> Summary:
    """The summary of a fit: its facts, its MAP tree, the equations of its fullest states, and the best trees."""
    tree, base, _ = parts_of(tracker)
    vocabulary = FrameVocabulary(tracker, history, columns)
    facts = _facts(tracker, history, columns, vocabulary)
    states = vocabulary.states()

    # Each table comes with whether its index is shown.
    tables: Tables = {states.title: (states.table, True)}
    most = _MOST_STATES if len(base.labels) <= _MOST_SERIES else 0
    fullest = np.argsort(-states.table["count"].to_numpy(), kind="stable")[:most]
    for leaf in (states.leaves[row] for row in sorted(fullest)):
        node, _ = locate(tree.trie, leaf)
        label = state_label(state_name(leaf, tree.trie.m))
        tables[f"Equations in state {label}: {vocabulary.meaning(leaf)}"] = (_equations(base, node), True)
    if len(fullest) < len(states.leaves):
        facts["equations not shown"] = "see fit.coefficients(state) and fit.covariance(state)"
    tables["Best trees"] = (best_trees_table(tracker.tree()), False)
    return summarise(facts, tables)
