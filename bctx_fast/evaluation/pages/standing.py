"""Which model is ahead, and the one rule by which a report says so."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.evaluation.compare import Comparison
from bctx_fast.evaluation.losses import Loss
from bctx_fast.evaluation.pages.wording import (
    CLEAR_SIGNIFICANCE,
    SIGNIFICANCE,
    decimals,
    loss_words,
    p_cell,
    p_phrase,
    simulated_score,
    some_of,
)
from bctx_fast.evaluation.standings import Losses
from bctx_fast.report.records import Table, Verdict
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

CONFIDENCE = 0.9
# A headline counts any more rivals than this, and the table names them.
_MOST_RIVALS_NAMED = 3
_RULE = (
    f'A model is "ahead" if it is alone in the confidence set and every test against it has p < {SIGNIFICANCE}, and '
    f'"clearly ahead" if every one has p < {CLEAR_SIGNIFICANCE}. The {CONFIDENCE:.0%} confidence set holds the truly '
    f"best model in at least about {CONFIDENCE:.0%} of samples. It drops a model on weaker evidence, at about "
    f"p < {1 - CONFIDENCE:.1f}, so a model may be alone in it and not ahead."
)
_IN_SET = f"in the {CONFIDENCE:.0%} confidence set"


class Standing(NamedTuple):
    """The models in order, with the tests behind that order."""

    headline: Verdict
    verdicts: list[Verdict]
    # The first has a row for each model, the best first.
    tables: list[Table]
    # None where there are too few origins for one.
    confidence_set: list[Any] | None
    # As `Race.diebold_mariano` or `Comparison.to_frame` gives them.
    tests: "pd.DataFrame"
    warnings: list[str]

    @property
    def order(self) -> list[Any]:
        return list(self.tests.index)


def lead_in_words(claim: str, p_values: Mapping[Any, float], confidence_set: list[Any] | None) -> Verdict:
    """Finish a claim such as "gjr ranks first" by `_RULE`. `p_values` has each other model's test against it."""
    if confidence_set is None or any(map(math.isnan, p_values.values())):
        return Verdict(f"{claim}, but there are too few origins to tell whether that is chance.")
    rivals = [model for model, p_value in p_values.items() if p_value >= SIGNIFICANCE or model in confidence_set]
    if rivals:
        named = some_of(rivals) if len(rivals) <= _MOST_RIVALS_NAMED else f"{len(rivals)} other models"
        return Verdict(f"{claim}, but {named} may be as good.")
    lead = "clearly ahead" if max(p_values.values()) < CLEAR_SIGNIFICANCE else "ahead"
    others = "the rest" if len(p_values) > 1 else next(iter(p_values))
    return Verdict(f"{claim}, and is {lead} of {others}.")


def _set_verdict(confidence_set: list[Any]) -> Verdict:
    members = some_of(confidence_set)
    return Verdict(f"The {CONFIDENCE:.0%} model confidence set, of those that may be the best: {members}.")


def _membership(models: Any, confidence_set: list[Any]) -> list[str]:
    return ["yes" if model in confidence_set else "no" for model in models]


def _losses_headline(tests: "pd.DataFrame", loss: Loss, confidence_set: list[Any] | None) -> Verdict:
    """From `Losses.against_best`."""
    best = tests.index[0]
    if len(tests) == 1:
        return Verdict(f"Only {best} is scored by the {loss_words(loss)}, so nothing is compared.")
    is_finite = np.isfinite(tests["mean_loss"])
    if not is_finite.any():
        return Verdict(f"No model has a finite mean {loss_words(loss)}, so none leads. Try another loss.", "doubtful")
    # A model with an infinite loss has no test, and needs none.
    p_values = tests["p_value"].where(is_finite, 0.0).iloc[1:].to_dict()
    return lead_in_words(f"{best} has the lowest {loss_words(loss)}", p_values, confidence_set)


def standing_by_losses(losses: Losses, loss: Loss, is_simulated: bool) -> Standing:
    """On one series: Diebold-Mariano tests against the model with the lowest mean loss.

    `is_simulated` says that the backtests have steps after the first.
    """
    tests = losses.against_best()
    others = list(tests.index[1:])
    try:
        confidence_set = losses.confidence_set(CONFIDENCE)
        warnings = []
    except InputError as error:
        confidence_set = None
        warnings = [str(error)]

    headline = _losses_headline(tests, loss, confidence_set)
    verdicts = []
    if others and not math.isnan(tests["p_value"].iloc[1]):
        p_value = p_phrase(p_cell(tests["p_value"].iloc[1]))
        verdicts.append(Verdict(f"The next is {others[0]}; the Diebold-Mariano test of equal losses gives {p_value}."))

    mean = f"mean {loss_words(loss)}"
    frame = tests.rename(columns={"mean_loss": mean, "p_value": "p-value"})
    if others and confidence_set:
        verdicts.append(_set_verdict(confidence_set))
        frame[_IN_SET] = _membership(frame.index, confidence_set)
    caption = "Diebold-Mariano tests against the best"
    if is_simulated and not callable(loss):
        caption += ", on each origin's mean loss over the steps"
    table = Table("standing", caption, frame, _RULE)
    table = table.with_formats({"statistic": decimals(2), "p-value": p_cell})
    if is_simulated:
        table = table.with_formats({mean: simulated_score})
    return Standing(headline, verdicts, [table], confidence_set, tests, warnings)


def standing_by_ranks(ranks: Comparison, loss: Loss) -> Standing:
    """On many series: Nemenyi tests against the model with the best mean rank, once Friedman's test has rejected."""
    tests = ranks.to_frame()
    order = np.argsort(ranks.ranks.to_numpy(), kind="stable")
    models = tests.index.rename("model")
    pairwise = ranks.pairwise.to_numpy()[np.ix_(order, order)]
    np.fill_diagonal(pairwise, math.nan)
    confidence_set = ranks._may_be_best()

    p_values = dict(zip(models[1:], np.maximum(pairwise[0, 1:], ranks.p_value), strict=True))
    headline = lead_in_words(f"{models[0]} ranks first by the {loss_words(loss)}", p_values, confidence_set)
    friedman = f"Friedman's test that all rank equally on {ranks.n_series:,} series: {p_phrase(p_cell(ranks.p_value))}."

    columns = {
        "mean rank": ranks.ranks.to_numpy()[order],
        "Nemenyi p against the first": pairwise[0],
        _IN_SET: _membership(models, confidence_set),
    }
    table = Table("standing", f"Mean ranks by the {loss_words(loss)}", pd.DataFrame(columns, models), _RULE)
    table = table.with_formats({"mean rank": decimals(2), "Nemenyi p against the first": p_cell})
    verdicts = [Verdict(friedman), _set_verdict(confidence_set)]
    return Standing(headline, verdicts, [table, _pairs_table(pairwise, models)], confidence_set, tests, [])


def _pairs_table(pairwise: Any, models: "pd.Index") -> Table:
    """Models are numbered, as their names would not fit across the top."""
    numbers = range(1, len(models) + 1)
    rows = pd.Index([f"{number}. {model}" for number, model in zip(numbers, models, strict=True)], name="model")
    frame = pd.DataFrame(pairwise, rows, [f"vs {number}" for number in numbers])
    note = "Each is the p-value of equal mean ranks, for the row's model and the model with the column's number."
    table = Table("pairs", "Nemenyi p-values of each pair", frame, note)
    return table.with_formats(dict.fromkeys(frame.columns, p_cell))
