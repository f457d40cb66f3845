"""From a posterior to words and tables."""

import textwrap
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from bctx_fast.engine.search import Context, best_trees, locate
from bctx_fast.features.history import History
from bctx_fast.features.quantizers import Quantised
from bctx_fast.features.questions import Questions
from bctx_fast.features.transform import NAMES
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.records import States
from bctx_fast.report.summary import Summary, summarise
from bctx_fast.report.words import answer, asked_meaning, lagged_meaning, state_label, symbol_key, symbol_words
from bctx_fast.results.asking import importance_of, questions_of
from bctx_fast.results.trees import leaves_of, parameter_table, parse_state, tree_of
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import pd

_MOST_STATES, _MOST_ANSWERS = 40, 10
_TREES = 3


class Vocabulary:
    """What one tree's symbols and states are called."""

    def __init__(self, view: TreeView, history: History) -> None:
        contexts, labels = view.contexts, None if history.alphabet is None else history.alphabet.labels
        self.meaning: Callable[[Context], str]
        if isinstance(contexts, Questions):
            asked = [(question.signal, question.form, question.threshold) for question in contexts.questions]
            self.words, self.meaning = [["no", "yes"]] * len(asked), partial(asked_meaning, asked)
            self.key = "\n".join(
                f"{n}. {answer(signal, form, cut, None)}?" for n, (signal, form, cut) in enumerate(asked, 1)
            )
            return
        assert isinstance(contexts, Quantised)
        words, noun = symbol_words(view.thresholds, labels), view.signal_name
        if history.columns.has_context or labels or view.thresholds == (0.0,):
            noun = "context value" if history.columns.has_context else "symbol" if labels else "move"
        self.words, self.key = (
            [words] * view.trie.depth,
            symbol_key(words, None if labels else view.thresholds, contexts.ties),
        )
        self.meaning = partial(lagged_meaning, words, noun)


def is_asking(view: TreeView) -> bool:
    return isinstance(view.contexts, Questions)


def effect_of(view: TreeView, context: Context) -> str:
    """What has followed a state, where its base model can say so in a few words."""
    effect = getattr(view.base, "effect", None)
    return "" if effect is None else effect(locate(view.trie, context)[0])


def shown_states(view: TreeView, history: History, levels: int = checks.MAX_DEPTH) -> States:
    """As many states of the MAP tree as a reader can take in."""
    leaves, vocabulary = leaves_of(view.trie), Vocabulary(view, history)
    most = _MOST_ANSWERS if is_asking(view) else _MOST_STATES
    title = f"Most probable tree (posterior {tree_of(view.trie, leaves).posterior:.3g})"
    if max(map(len, leaves)) > levels:
        title, leaves = f"{title}, cut at level {levels}", sorted({leaf[:levels] for leaf in leaves})
    if len(leaves) > most:
        title += f": the {most} fullest of its {len(leaves):,} states"
        leaves = sorted(sorted(leaves, key=lambda leaf: -view.base.count(locate(view.trie, leaf)[0]))[:most])
    params = parameter_table(view, leaves, 0.95)
    leaves = [parse_state(state, view.trie.m) for state in params.index]
    params = params.rename(state_label)
    table = pd.DataFrame({"count": params["count"], "meaning": list(map(vocabulary.meaning, leaves))})
    if effect_of(view, ()):
        table.insert(1, "effect", [effect_of(view, leaf) for leaf in leaves])
        params = params[["count"]]
    return States(title, vocabulary.key, leaves, vocabulary.words, table, params.iloc[:, 1::3])


def summary_of(model_name: str, tracker: Tracker, history: History) -> Summary:
    view, name, transform = tracker.tree(), history.columns.name, history.transform
    states = shown_states(view, history, 3 if is_asking(view) else checks.MAX_DEPTH)
    facts: dict[str, Any] = {} if name is None else {"series": name}
    facts |= {} if transform is None else {"modelled as": NAMES[transform.name]}
    facts |= {"model": f"{model_name}: {view.description}, depth {view.trie.depth}"} | tracker.findings()
    facts |= {"symbols": states.key} if view.trie.depth and not is_asking(view) else {}
    facts |= {"values scored": tracker.nobs}
    facts |= {"values missing": tracker.rows - tracker.nobs} if tracker.rows > tracker.nobs else {}
    facts |= {"log evidence": tracker.log_evidence} | view.base.settings()
    if stalled := view.base.unconverged():
        facts["warning"] = f"the estimate did not converge at {len(stalled)} nodes; see fit.unconverged"
    trees = [tree_of(view.trie, leaves) for leaves in islice(best_trees(view.trie), _TREES)]
    listed = [textwrap.shorten(" ".join(map(state_label, tree.states)), 80, placeholder=" ...") for tree in trees]
    tables = {
        states.title: (states.table, True),
        "Estimates": (states.estimates.map(lambda value: float(f"{value:.4g}")), True),
        "Best trees": (pd.DataFrame({"posterior": [tree.posterior for tree in trees], "states": listed}), False),
    }
    if is_asking(view):
        del tables["Best trees"]
        if view.trie.depth:
            shares = importance_of(questions_of(tracker)).head(_MOST_ANSWERS).to_frame()
            tables = {"What the trees ask about": (shares.round(3), True)} | tables
        else:
            tables["Estimates"] = (tables["Estimates"][0].T.rename_axis("regressor"), True)
    return summarise(facts, tables)
