"""From a posterior to words and tables."""

import textwrap
from itertools import islice
from typing import Any

from bctx_fast.engine.search import Context, best_trees, locate
from bctx_fast.features.history import History
from bctx_fast.features.quantizers import Quantised
from bctx_fast.features.questions import Questions
from bctx_fast.features.transform import NAMES
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.summary import Summary, summarise
from bctx_fast.report.text import Figures, figure, table_text
from bctx_fast.report.words import (
    States,
    asked_meaning,
    condition_lines,
    counted,
    lagged_meaning,
    state_label,
    symbol_key,
    symbol_words,
)
from bctx_fast.results.asking import importance_of, questions_of
from bctx_fast.results.conditions import conditions_of, question_words
from bctx_fast.results.trees import leaves_of, parameter_table, parse_state, tree_of
from bctx_fast.results.units import Subject
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import pd

# How much a summary shows. A forest's states take a sentence each, so fewer of them fit.
_MOST_STATES = 40
_MOST_FOREST_STATES = 10
_MOST_SIGNALS = 10
_BEST_TREES = 3
_STATES_WIDTH = 80
_MEANING_WIDTH = 70
FOREST_LEVELS = 3


def subject_of(history: History) -> Subject:
    return Subject(history.columns.name, None if history.transform is None else history.transform.name)


class Vocabulary:
    """What one tree's symbols and states are called.

    `words` has, for each level, a word for each symbol, and `key` explains the symbols.
    """

    words: list[list[str]]
    key: str

    def __init__(self, view: TreeView, history: History, subject: Subject | None = None) -> None:
        self._view = view
        self.subject = subject or subject_of(history)
        if isinstance(view.contexts, Questions):
            self._name_questions(view.contexts)
        else:
            self._name_lags(view, history)

    def conditions(self, context: Context) -> list[str]:
        """All that holds in a state. Lags make a single condition, and the root has none."""
        if isinstance(self._view.contexts, Questions):
            return conditions_of(self._view.contexts.questions, context, self.subject)
        return [lagged_meaning(self.words[0], self._noun, context)] if context else []

    def meaning(self, context: Context) -> str:
        """A state on one line."""
        return asked_meaning(self.conditions(context))

    def effect(self, context: Context) -> str:
        """What has followed a state, where its base model can say so in a few words."""
        effect = getattr(self._view.base, "effect", None)
        if effect is None:
            return ""
        node, _ = locate(self._view.trie, context)
        return effect(node, self.subject.spelt)

    def _name_questions(self, contexts: Questions) -> None:
        asked = [question_words(question, self.subject) for question in contexts.questions]
        self.words = [["no", "yes"]] * len(asked)
        self.key = "\n".join(f"{level}. {question}?" for level, question in enumerate(asked, 1))

    def _name_lags(self, view: TreeView, history: History) -> None:
        if (own := view.contexts.wording()) is not None:
            self.words = [own.words] * view.trie.depth
            self.key = own.key
            self._noun = own.noun
            return
        assert isinstance(view.contexts, Quantised)
        labels = None if history.alphabet is None else history.alphabet.labels
        if history.columns.has_context:
            noun = "context value"
        elif labels:
            noun = "symbol"
        elif view.thresholds == (0.0,):
            noun = "move"
        else:
            noun = view.signal_name
        words = symbol_words(view.thresholds, labels)
        self.words = [words] * view.trie.depth
        self.key = symbol_key(words, None if labels else view.thresholds, view.contexts.ties)
        self._noun = noun


def is_asking(view: TreeView) -> bool:
    """Whether the tree is a forest's, whose levels are questions and not lags."""
    return isinstance(view.contexts, Questions)


def _shown_leaves(view: TreeView, levels: int) -> tuple[list[Context], str]:
    """The MAP tree's leaves, cut to `levels` and to the fullest of them, and a title that says so."""

    def count(leaf: Context) -> int:
        node, _ = locate(view.trie, leaf)
        return view.base.count(node)

    leaves = leaves_of(view.trie)
    title = f"Most probable tree (posterior {tree_of(view.trie, leaves).posterior:.3g})"
    if max(map(len, leaves)) > levels:
        title += f", cut at level {levels}"
        leaves = sorted({leaf[:levels] for leaf in leaves})
    most = _MOST_FOREST_STATES if is_asking(view) else _MOST_STATES
    if len(leaves) > most:
        title += f": the {most} fullest of its {len(leaves):,} states"
        leaves = sorted(sorted(leaves, key=count, reverse=True)[:most])
    return leaves, title


def shown_states(
    view: TreeView, history: History, levels: int = checks.MAX_DEPTH, vocabulary: Vocabulary | None = None
) -> States:
    """As many states of the MAP tree as a reader can take in, with their meanings and estimates."""
    leaves, title = _shown_leaves(view, levels)
    vocabulary = vocabulary or Vocabulary(view, history)
    params = parameter_table(view, leaves, 0.95, vocabulary.subject)
    # The table may list the states in another order.
    leaves = [parse_state(state, view.trie.m) for state in params.index]
    params = params.rename(state_label)

    table = pd.DataFrame({"count": params["count"], "meaning": list(map(vocabulary.meaning, leaves))})
    if vocabulary.effect(()):
        table.insert(1, "effect", list(map(vocabulary.effect, leaves)))
        estimated = []
    else:
        # After the count, each parameter has three columns: its estimate and the ends of its interval.
        estimated = list(range(1, params.shape[1], 3))
    conditions = list(map(vocabulary.conditions, leaves))
    return States(title, vocabulary.key, leaves, vocabulary.words, table, params.iloc[:, estimated], conditions)


def _facts(model_name: str, tracker: Tracker, history: History, key: str) -> dict[str, Any]:
    """The lines at the top of a summary."""
    view = tracker.tree()
    facts: dict[str, Any] = {}
    if history.columns.name is not None:
        facts["series"] = history.columns.name
    if history.transform is not None:
        facts["modelled as"] = NAMES[history.transform.name]
    facts["model"] = f"{model_name}: {view.description}, depth {view.trie.depth}"
    facts |= tracker.findings()
    if key and view.trie.depth and not is_asking(view):
        facts["symbols"] = key
    facts["values scored"] = tracker.nobs
    if tracker.rows > tracker.nobs:
        facts["values missing"] = tracker.rows - tracker.nobs
    facts["log evidence"] = tracker.log_evidence
    facts |= view.base.settings()
    if unconverged := view.base.unconverged():
        facts["warning"] = f"the estimate did not converge at {counted(len(unconverged), 'node')}; see fit.unconverged"
    return facts


def best_trees_table(view: TreeView) -> "pd.DataFrame":
    trees = [tree_of(view.trie, leaves) for leaves in islice(best_trees(view.trie), _BEST_TREES)]
    states = [" ".join(map(state_label, tree.states)) for tree in trees]
    shortened = [textwrap.shorten(line, _STATES_WIDTH, placeholder=" ...") for line in states]
    return pd.DataFrame({"posterior": [tree.posterior for tree in trees], "states": shortened})


def _asked_states_text(states: States) -> str:
    """A forest's table of states, in which a meaning runs on to further lines where it is long."""
    rows: list[dict[str, str]] = []
    for (state, row), conditions in zip(states.table.iterrows(), states.conditions, strict=True):
        first, *later = condition_lines(conditions, _MEANING_WIDTH)
        rows.append({"state": state, **row, "count": Figures(figure(row["count"])), "meaning": first})
        # A space, since an empty state would be shown as the root.
        blanks = dict.fromkeys(rows[-1], " ") | {"count": Figures()}
        rows += [blanks | {"meaning": line} for line in later]
    return table_text(pd.DataFrame(rows, dtype=object), index=False)


def summary_of(model_name: str, tracker: Tracker, history: History, subject: Subject) -> Summary:
    """The summary of a fit: its facts, and tables of its leading tree."""
    view = tracker.tree()
    is_forest = is_asking(view)
    levels = FOREST_LEVELS if is_forest else checks.MAX_DEPTH
    states = shown_states(view, history, levels, Vocabulary(view, history, subject))
    estimates = states.estimates.map(lambda value: float(f"{value:.4g}"))

    # Each table comes with whether its index is shown.
    tables = {}
    if is_forest and view.trie.depth:
        shares = importance_of(questions_of(tracker, subject)).head(_MOST_SIGNALS).to_frame()
        tables["What the trees ask about"] = (shares.round(3), True)
    elif is_forest:
        # A linear root alone has one state and many regressors.
        estimates = estimates.T.rename_axis("regressor")
    tables[states.title] = (states.table, True)
    tables["Estimates"] = (estimates, True)
    if not is_forest:
        tables["Best trees"] = (best_trees_table(view), False)
    texts = {states.title: _asked_states_text(states)} if is_forest else {}
    return summarise(_facts(model_name, tracker, history, states.key), tables, texts)
