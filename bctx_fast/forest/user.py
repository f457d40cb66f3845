"""A forest with a user's base model: ordinary trees over learnt questions, averaged equally."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bctx_fast.bases.custom import user_base
from bctx_fast.bases.user import BaseModel, checked_statistics, is_additive
from bctx_fast.data.series import Observed
from bctx_fast.engine.trie import Contexts
from bctx_fast.features import automatic
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.program import Program
from bctx_fast.features.questions import Question, Questions
from bctx_fast.features.signals import Lag, columns_of
from bctx_fast.features.terms import Terms
from bctx_fast.forest.histograms import Binned
from bctx_fast.forest.posterior import IN_SAMPLE
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.training import MOST_ROWS, Given
from bctx_fast.posterior.average import Average
from bctx_fast.posterior.protocol import Posterior
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, State

USER_RECIPE = Recipe(trees=4, depth=4, share=0.5, doubles_when_short=False)
# A base with no additive form reads its rows again for each question, so it chooses on this many.
_MOST_REREAD = 3000
_MOST_CUTS = 7


class UserForest(Average):
    """The training values count as the trees' mean evidence, and later ones by the forest's one-step density."""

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
            gains = np.array([member.log_evidence for member in self.posteriors]) - before
            self._log_evidence += float(np.logaddexp.reduce(self.log_priors + gains))
        return cursor


class _Scorer:
    """The log Pe of any training rows, from summed statistics where the base has them."""

    def __init__(self, base: BaseModel, y: Floats, z: Floats) -> None:
        self._base, self._y, self._z = base, y, z
        self._statistics = checked_statistics(base, y, z) if is_additive(base) else None

    def node(self, rows: Ints, parent: Any) -> tuple[float, Any]:
        if self._statistics is None:
            return self._base.score(self._y[rows], self._z[rows], parent)
        return self._base.score_statistics(self._statistics[rows].sum(axis=0), parent)

    def splits(self, rows: Ints, bins: Ints, cuts: Ints, state: Any) -> Floats:
        """Both children's log Pe at each cut; NaN where one would be empty."""
        found, bins = np.full(len(cuts), np.nan), bins[rows]
        useful = [(j, cut) for j, cut in enumerate(cuts.tolist()) if bins.min() <= cut < bins.max()]
        if self._statistics is None:
            for j, cut in useful:
                found[j] = self.node(rows[bins <= cut], state)[0] + self.node(rows[bins > cut], state)[0]
            return found
        sums = np.array([np.bincount(bins, column) for column in self._statistics[rows].T]).T
        for j, cut in useful:
            sides = sums[: cut + 1].sum(axis=0), sums[cut + 1 :].sum(axis=0)
            found[j] = sum(self._base.score_statistics(side, state)[0] for side in sides)
        return found


def _questions(
    scorer: _Scorer, binned: Binned, program: Program, recipe: Recipe, rng: Any, share: float
) -> list[Question]:
    everything, askable, questions, surplus = np.arange(binned.bins.shape[1]), np.flatnonzero(binned.counts), [], [0.0]
    leaves = [(everything, *scorer.node(everything, None))]
    for _ in range(recipe.depth if len(askable) else 0):
        tried: list[tuple[float, int, int]] = []
        for signal in rng.permutation(askable)[: min(max(round(share * len(askable)), 4), 64)].tolist():
            checkpoint()
            count = int(binned.counts[signal])
            every = is_additive(scorer._base) or count <= _MOST_CUTS
            cuts = np.arange(count) if every else np.linspace(0, count - 1, _MOST_CUTS + 2)[1:-1].round().astype(int)
            gains = [scorer.splits(rows, binned.bins[signal], cuts, state) - log_pe for rows, log_pe, state in leaves]
            gain = (np.logaddexp(np.nan_to_num(gains), 0) - math.log(2)).sum(axis=0)
            tried += zip(gain.tolist(), [signal] * len(cuts), cuts.tolist(), strict=True)
        gain, signal, cut = max(tried)
        column, threshold = int(binned.columns[signal]), float(binned.cuts[signal, cut])
        questions.append(Question(column, threshold, gain, program.names[column], program.forms[column]))
        surplus.append(surplus[-1] + gain - math.log(len(tried)))
        parts = [
            (rows[(binned.bins[signal, rows] > cut) == side], state) for rows, _, state in leaves for side in (0, 1)
        ]
        leaves = [(rows, *scorer.node(rows, state)) for rows, state in parts if len(rows)]
    return questions[: int(np.argmax(surplus))] if max(surplus) > 3 else []


def grow_user_forest(base: BaseModel, terms: Terms, hold_back: int, given: Given, recipe: Recipe) -> Tracker:
    """The table has the base's own lags, then the user's regressors, which join exog, and then the signals."""
    data, features = terms.data, automatic.for_mean(terms)
    lags, extra = (
        columns_of([Lag(k + 1) for k in range(base.order)], terms, False),
        columns_of(given.regressors or (), terms, False),
    )
    signals = (
        features.regressors + features.signals if given.signals is None else columns_of(given.signals, terms, False)
    )
    program, training = terms.program(lags + extra + signals), data.present(data.values)
    first = max(hold_back, len(data.values) - (MOST_ROWS if is_additive(base) else _MOST_REREAD))
    rows, table, runner = data.part(first), program.run(data, first)[0], user_base(base, training, len(extra))
    z = runner.design(Rows(rows.values, table, rows.exog, Contexts(np.zeros(0, np.uint8), 0, 0)))
    scorer, rng = _Scorer(runner.base, rows.present(rows.values), rows.present(z)), np.random.default_rng(recipe.seed)
    binned = Binned.of(rows.present(table), range(len(lags + extra), program.width), program.forms)
    grown = [_questions(scorer, binned, program, recipe, rng, recipe.share if n else 1.0) for n in range(recipe.trees)]
    grown = sorted(filter(None, grown), key=lambda questions: -sum(question.gain for question in questions)) or [[]]
    members = [
        TreePosterior(Pipeline(program, Questions(questions)), user_base(base, training, len(extra)), 0.5).train(
            data, hold_back
        )
        for questions in grown
    ]
    return UserForest.tracking(members, float(np.mean([member.log_evidence for member in members])))
