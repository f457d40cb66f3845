"""The states behind the next forecast."""

import numpy as np
import pandas as pd

from bctx_fast.engine.trie import Contexts
from bctx_fast.features.history import History
from bctx_fast.features.parts import Future
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.html import table_html
from bctx_fast.report.text import printable
from bctx_fast.results.describing import Vocabulary, effect_of
from bctx_fast.results.trees import state_name

_SHOWN = 8
# States with less of their tree's weight are left out.
_NEGLIGIBLE = 1e-12


class Explanation(pd.DataFrame):
    """A DataFrame that prints its heaviest rows as whole sentences."""

    def __repr__(self) -> str:
        if not {"weight", "meaning", "effect"} <= set(self.columns):
            return super().__repr__()
        weights = self.groupby(["meaning", "effect"], sort=False)["weight"].sum().sort_values(ascending=False)
        lines = [f"{weight:6.1%}  {': '.join(filter(None, words))}" for words, weight in weights.head(_SHOWN).items()]
        rest = weights.iloc[_SHOWN:]
        return "\n".join(map(printable, lines + [f"{rest.sum():6.1%}  {len(rest)} other states"] * (len(rest) > 0)))

    def _repr_html_(self) -> str:
        return table_html(self.head(2 * _SHOWN), index=False)


def explain(tracker: Tracker, history: History, future: Future) -> Explanation:
    rows = []
    for member, line in enumerate(tracker.members()):
        view, context = tracker.tree(member), tracker.next_context(future, member)
        path = view.trie.find_paths(Contexts(np.array(context[::-1], np.uint8), 1, 1))
        meaning = Vocabulary(view, history).meaning
        for level, weight in enumerate(np.exp(view.trie.weigh(path, False)[0]).tolist()):
            if weight > _NEGLIGIBLE:
                state = context[:level]
                rows.append(
                    (
                        member,
                        state_name(state, view.trie.m),
                        weight * line.posterior,
                        meaning(state),
                        effect_of(view, state),
                    )
                )
    return Explanation(sorted(rows, key=lambda row: -row[2]), columns=["tree", "state", "weight", "meaning", "effect"])
