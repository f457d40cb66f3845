"""From a tree of vector autoregressions to words and tables."""

from typing import Any

import numpy as np

from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.search import locate
from bctx_fast.features.transform import NAMES
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.summary import Summary, Tables, summarise
from bctx_fast.results.describing import best_trees_table, shown_states
from bctx_fast.utils.lazy import pd
from bctx_fast.var.base import VARBase
from bctx_fast.var.columns import Columns
from bctx_fast.var.forecasting import parts_of
from bctx_fast.var.history import FrameHistory

# How much a summary shows: the equations of this many states, if there are at most so many series.
_MOST_STATES = 6
_MOST_SERIES = 8


def _transforms_in_words(history: FrameHistory) -> str:
    transform = history.transform
    if isinstance(transform, dict):
        return ", ".join(f"{NAMES[own]} of {name}" for name, own in transform.items() if own)
    return NAMES[transform] if transform else ""


def _facts(tracker: Tracker, history: FrameHistory, columns: Columns, key: str) -> dict[str, Any]:
    """The lines at the top of a summary."""
    tree, base, contexts = parts_of(tracker)
    facts: dict[str, Any] = {"series": list(map(str, history.names))}
    if modelled_as := _transforms_in_words(history):
        facts["modelled as"] = modelled_as
    if columns.determined:
        facts["outside the tree"] = "; ".join(map(columns.relation_in_words, columns.determined))
    facts["model"] = f"BCTVAR: {base.description}, depth {tree.trie.depth}"
    if tree.trie.depth:
        facts["context"] = contexts.cuts_in_words()
        facts["symbols"] = key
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
    states = shown_states(tracker.tree(), history.histories[0])
    facts = _facts(tracker, history, columns, states.key)

    # Each table comes with whether its index is shown.
    tables: Tables = {states.title: (states.table, True)}
    most = _MOST_STATES if len(base.labels) <= _MOST_SERIES else 0
    fullest = np.argsort(-states.table["count"].to_numpy(), kind="stable")[:most]
    for row in sorted(fullest):
        node, _ = locate(tree.trie, states.leaves[row])
        state = states.table.iloc[row]
        tables[f"Equations in state {state.name}: {state['meaning']}"] = (_equations(base, node), True)
    if len(fullest) < len(states.leaves):
        facts["equations not shown"] = "see fit.coefficients(state) and fit.covariance(state)"
    tables["Best trees"] = (best_trees_table(tracker.tree()), False)
    return summarise(facts, tables)
