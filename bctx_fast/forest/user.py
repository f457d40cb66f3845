"""A forest on a user's base model, or on that of a tree model: ordinary trees over learnt questions, averaged."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.base import AdditiveBase
from bctx_fast.bases.custom import UserSumBase, user_base
from bctx_fast.bases.user import BaseModel
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.engine.trie import Contexts
from bctx_fast.features import automatic
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.program import Program
from bctx_fast.features.questions import Question, Questions
from bctx_fast.features.signals import Lag, columns_of
from bctx_fast.features.terms import Terms
from bctx_fast.forest.evidence import RereadingScorer, SummingScorer
from bctx_fast.forest.histograms import Binned
from bctx_fast.forest.lagged import LaggedPipeline, LaggedTree, with_window
from bctx_fast.forest.nodes import BETA
from bctx_fast.forest.posterior import IN_SAMPLE
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.search import FIRST_HURDLE, QuestionSearch, Scorer
from bctx_fast.forest.training import MOST_ROWS, Given
from bctx_fast.posterior.average import Average
from bctx_fast.posterior.protocol import Posterior
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import State

_RECIPE = Recipe(trees=4, depth=4, share=0.5, doubles_when_short=False)
# A base with no additive form reads its rows again for each question, so it chooses on this many.
_MOST_REREAD = 3000
# The search holds each row's statistics. A tree model's base may have hundreds, so their total is limited.
_MOST_STATISTICS = 1 << 24
_NO_CONTEXTS = Contexts(np.zeros(0, np.uint8), 0, 0)


class UserForest(Average):
    """Trees with equal weights.

    The training values count as the trees' mean evidence, and later ones by the forest's one-step density.
    """

    kind = "user's forest"

    def __init__(self, members: Sequence[Posterior], log_evidence: float) -> None:
        super().__init__(members, np.full(len(members), -math.log(len(members))), 0.0)
        self._log_evidence = log_evidence

    def to_state(self) -> State:
        return {"members": self.posteriors, "log_evidence": self._log_evidence}

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        return {"forest": f"{len(self.posteriors)} trees; this is the most important", "note": IN_SAMPLE}

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        if journal is not None:
            journal.keep(self)
        for row in data.chunks(1):
            before = np.array([member.log_evidence for member in self.posteriors])
            cursor = super().absorb(cursor, row, journal)
            after = np.array([member.log_evidence for member in self.posteriors])
            self._log_evidence += float(np.logaddexp.reduce(self.log_priors + (after - before)))
        return cursor


class _Table(NamedTuple):
    """The rows that questions are chosen on. The table has the lags, the user's regressors, and then the signals."""

    program: Program
    data: Observed
    rows: Rows
    # Only of the rows whose value is present.
    binned: Binned


def grow_user_forest(base: BaseModel, terms: Terms, hold_back: int, given: Given) -> Tracker:
    """A forest on a `BaseModel`. The user's regressors join exog."""
    training = terms.data.present(terms.data.values)
    extra = len(columns_of(given.regressors or (), terms, False))
    runner = user_base(base, training, extra)
    table = _table(terms, None, base.order, given, hold_back, MOST_ROWS if runner.is_additive else _MOST_REREAD)
    scorer: Scorer
    if isinstance(runner, UserSumBase):
        scorer = SummingScorer(table.binned, runner, table.rows)
    else:
        y = table.data.present(table.rows.y)
        z = table.data.present(runner.design(table.rows))
        scorer = RereadingScorer(table.binned, runner.base, y, z)

    def blank_tree(questions: Questions) -> TreePosterior:
        return TreePosterior(Pipeline(table.program, questions), user_base(base, training, extra), BETA)

    return _grow(table, scorer, blank_tree, terms.data, hold_back, given)


def grow_lagged_forest(
    base: AdditiveBase, order: int, terms: Terms, alphabet: Alphabet | None, hold_back: int, given: Given
) -> Tracker:
    """A forest on the base of a tree model, which reads `order` lags. Only the base's settings are used."""
    most_rows = min(MOST_ROWS, _MOST_STATISTICS // base.stats.shape[1])
    table = _table(terms, alphabet, order, given, hold_back, most_rows)
    scorer = SummingScorer(table.binned, base, with_window(table.rows, order))

    def blank_tree(questions: Questions) -> TreePosterior:
        return LaggedTree(LaggedPipeline(table.program, questions, order), base.blank(), BETA)

    return _grow(table, scorer, blank_tree, terms.data, hold_back, given)


def _table(terms: Terms, alphabet: Alphabet | None, order: int, given: Given, hold_back: int, most: int) -> _Table:
    """The table of the latest `most` rows."""
    lags = [Lag(k) for k in range(1, order + 1)]
    regressors = columns_of([*lags, *(given.regressors or ())], terms, False)
    if given.signals is None:
        features = automatic.for_mean(terms) if alphabet is None else automatic.for_symbols(terms, alphabet)
        signals = features.regressors + features.signals
    else:
        signals = columns_of(given.signals, terms, False)
    program = terms.program(regressors + signals)
    first = max(hold_back, len(terms.data.values) - most)
    data = terms.data.part(first)
    table, _ = program.run(terms.data, first)
    binned = Binned.of(data.present(table), range(len(regressors), program.width), program.forms)
    return _Table(program, data, Rows(data.values, table, data.exog, _NO_CONTEXTS, data.scored), binned)


def _grow(
    table: _Table,
    scorer: Scorer,
    blank_tree: Callable[[Questions], TreePosterior],
    data: Observed,
    hold_back: int,
    given: Given,
) -> Tracker:
    """Choose each tree's questions, and train the trees on the whole series, greatest gain first."""
    names = table.program.names
    forms = table.program.forms
    recipe = given.recipe(_RECIPE, len(data.values))
    search = QuestionSearch(table.binned, forms, recipe, np.random.default_rng(recipe.seed))
    # No tree builds on another, so each must pass the first hurdle.
    attempts = (search.choose(scorer, FIRST_HURDLE, exhaustive=number == 0) for number in range(recipe.trees))
    grown = [found.splits for found in attempts if found is not None]
    kept = sorted(grown, key=lambda splits: -sum(split.gain for split in splits))
    members = []
    for splits in kept or [[]]:
        questions = [Question(column, cut, gain, names[column], forms[column]) for column, cut, gain in splits]
        members.append(blank_tree(Questions(questions)).train(data, hold_back))
    return UserForest.tracking(members, float(np.mean([member.log_evidence for member in members])))
