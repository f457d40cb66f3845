"""A fit in words and figures."""

import textwrap
from html import escape
from typing import Any

from bctx_fast.fit import Fit
from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import facts_text, table_text
from bctx_fast.report.words import meaning, state_label, symbol_key
from bctx_fast.trees import Tree

_MOST_STATES = 40
_TREES = 3


class Summary(str):
    """Text that a notebook shows as HTML."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def estimates_only(params: Any) -> Any:
    """`params()` without its counts and intervals."""
    return params.iloc[:, 1::3]


def shown_states(fit: Fit, tree: Tree) -> tuple[str, Any]:
    """A title for the MAP tree, and the parameters of as many of its states as a reader can take in."""
    title, params = f"Most probable tree (posterior {tree.posterior:.3g})", fit.params(tree)
    if len(params) <= _MOST_STATES:
        return title, params
    title += f": the {_MOST_STATES} fullest of its {len(params):,} states"
    return title, params.nlargest(_MOST_STATES, "count").sort_index()


def summarise(fit: Fit) -> Summary:
    import pandas as pd

    lead, trees = fit._core.lead, fit.top_trees(_TREES)
    facts: dict[str, Any] = {} if fit._history.name is None else {"series": fit._history.name}
    facts |= {"model": f"{type(fit.model).__name__}: {lead.nodes.description}, depth {lead.trie.depth}"}
    if lead is not fit._core:
        candidates = fit.candidates()
        facts["averaging"] = f"{len(candidates)} candidates; this is the likeliest, at {candidates['posterior'][0]:.1%}"
    facts |= {"symbols": symbol_key(fit)} if lead.trie.depth else {}
    facts |= {"values scored": fit.nobs, "log evidence": fit.log_evidence} | fit.settings
    if stalled := fit.unconverged:
        facts["warning"] = f"the estimate did not converge at {len(stalled)} nodes; see fit.unconverged"
    title, params = shown_states(fit, trees[0])
    meanings = [meaning(fit, state) for state in params.index]
    params = params.rename(state_label)
    listed = [textwrap.shorten(" ".join(map(state_label, tree.states)), 80, placeholder=" ...") for tree in trees]
    tables = {
        title: (pd.DataFrame({"count": params["count"], "meaning": meanings}), True),
        "Estimates": (estimates_only(params).map(lambda value: float(f"{value:.4g}")), True),
        "Best trees": (
            pd.DataFrame({"posterior": [tree.posterior for tree in trees], "states": listed}),
            False,
        ),
    }
    tables = {name: table for name, table in tables.items() if table[0].shape[1]}
    summary = Summary(
        "\n\n".join([facts_text(facts), *(f"{name}\n{table_text(*table)}" for name, table in tables.items())])
    )
    summary.html = facts_html(facts) + "".join(
        f"<h4>{escape(name)}</h4>{table_html(*table)}" for name, table in tables.items()
    )
    return summary
