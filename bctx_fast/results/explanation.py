"""The states behind the next forecast."""

import numpy as np
import pandas as pd

from bctx_fast.engine.trie import Contexts
from bctx_fast.features.history import History
from bctx_fast.features.parts import Future
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.html import table_html
from bctx_fast.report.text import printable
from bctx_fast.report.words import asked_meaning, condition_lines, counted
from bctx_fast.results.describing import Vocabulary
from bctx_fast.results.trees import state_name
from bctx_fast.results.units import Subject

# How many states are printed as text, and as HTML.
_SHOWN = 8
_SHOWN_IN_HTML = 16
_CONDITIONS_WIDTH = 100
# As wide as a weight and the space after it.
_INDENT = " " * 8
# States with less of their tree's weight are left out.
_NEGLIGIBLE = 1e-12


class Explanation(pd.DataFrame):
    """A DataFrame that prints its heaviest rows as whole sentences."""

    def __repr__(self) -> str:
        if not {"weight", "conditions", "effect"} <= set(self.columns):
            return super().__repr__()
        weights = self.groupby(["conditions", "effect"], sort=False)["weight"].sum().sort_values(ascending=False)
        lines = []
        for (conditions, effect), weight in weights.head(_SHOWN).items():
            words = condition_lines(conditions, _CONDITIONS_WIDTH)
            if effect:
                words.insert(0, f"{effect}, when" if conditions else f"{effect}:")
            lines.append(f"{weight:6.1%}  {words[0]}")
            lines += [_INDENT + line for line in words[1:]]
        rest = weights.iloc[_SHOWN:]
        if len(rest):
            lines.append(f"{rest.sum():6.1%}  {counted(len(rest), 'other state')}")
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        return table_html(self.head(_SHOWN_IN_HTML).drop(columns="conditions", errors="ignore"), index=False)


def explain(
    tracker: Tracker,
    history: History,
    future: Future,
    subject: Subject | None = None,
    vocabulary: Vocabulary | None = None,
) -> Explanation:
    """Each prefix of the next context, in each tree, weighted by the probability that it is the next value's state.

    The states are put in the words of `vocabulary`, or else in those of their tree about `subject`.
    """
    rows = []
    for member, candidate in enumerate(tracker.members()):
        view = tracker.tree(member)
        context = tracker.next_context(future, member)
        oldest_first = np.array(context[::-1], np.uint8)
        path = view.trie.find_paths(Contexts(oldest_first, 1, 1))
        leaf_probabilities = np.exp(view.trie.weigh(path, False)[0])
        own = vocabulary or Vocabulary(view, history, subject)
        for level, probability in enumerate(leaf_probabilities.tolist()):
            if probability > _NEGLIGIBLE:
                state = context[:level]
                weight = probability * candidate.posterior
                conditions = tuple(own.conditions(state))
                words = (asked_meaning(conditions), own.effect(state), conditions)
                rows.append((member, state_name(state, view.trie.m), weight, *words))
    table = pd.DataFrame(rows, columns=["tree", "state", "weight", "meaning", "effect", "conditions"])
    return Explanation(table.sort_values("weight", ascending=False, kind="stable", ignore_index=True))
