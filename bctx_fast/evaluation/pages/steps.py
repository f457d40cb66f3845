"""Error and coverage, step by step."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bctx_fast.evaluation.compare import at_step
from bctx_fast.evaluation.losses import Loss
from bctx_fast.evaluation.pages.wording import (
    SCORE_NAMES,
    SIGNIFICANCE,
    decimals,
    loss_words,
    simulated_score,
)
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import usual_loss
from bctx_fast.report.records import Chapter, Chart, Pen, Table, Verdict
from bctx_fast.report.score_plots import draw_by_step
from bctx_fast.report.text import figure
from bctx_fast.report.words import counted, listed
from bctx_fast.utils.lazy import pd

_COVERAGE = 0.9
# A coverage within this much of its target is about right, however long the backtest.
_COVERAGE_TOLERANCE = 0.01
# A coverage that is within chance still shows little if it is further off than this,
_WIDEST_CHANCE = 0.05
# or if it rests on fewer separate forecasts than this. They should miss 2.5 times, as is asked of a value at risk.
_FEWEST_SEPARATE = 25
_RIGHT = "about right"
_UNCLEAR = "unclear"
_COVERAGE_RULE = (
    f"Intervals are {_RIGHT} if their coverage is within {_COVERAGE_TOLERANCE} of {_COVERAGE}, or within "
    f"chance at the {SIGNIFICANCE:.0%} level, allowing for the number of steps and for forecasts that overlap. "
    f"They are {_UNCLEAR} if such a coverage is over {_WIDEST_CHANCE} off, or rests on fewer than {_FEWEST_SEPARATE} "
    "separate forecasts. Those of discrete values hold more than 90% by construction, and are never too wide."
)
_DIGITS_NOTE = "Steps after the first are simulated, so their scores have three digits."


def coverages(run: Backtest) -> "pd.DataFrame":
    """A row for each step that has intervals.

    It has their `coverage`, its `gap` from the target, the number `n` of values, and their `quality` in words.
    """
    from scipy.special import ndtri

    # Bonferroni's correction, as the verdict follows the worst step.
    critical_score = -ndtri(SIGNIFICANCE / (2 * run.horizon))
    rows = {}
    for step, each in enumerate(at_step(run, None), start=1):
        if not each._has("crps"):
            continue
        coverage = each._coverage_90()
        gap = coverage - _COVERAGE
        if each._distributions.discrete:
            gap = min(gap, 0.0)
        separate = max(len(each._non_overlapping(each.actual)), 1)
        rows[step] = (coverage, gap, len(each._present(each.actual)), _quality(gap, separate, critical_score))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="step"), ["coverage", "gap", "n", "quality"])


def _quality(gap: float, separate: int, critical_score: float) -> str:
    """By `_COVERAGE_RULE`. `separate` is the number of forecasts that do not overlap."""
    chance = critical_score * math.sqrt(_COVERAGE * (1 - _COVERAGE) / separate)
    if abs(gap) >= max(_COVERAGE_TOLERANCE, chance):
        return "too narrow" if gap < 0 else "too wide"
    if abs(gap) > _WIDEST_CHANCE or separate < _FEWEST_SEPARATE:
        return _UNCLEAR
    return _RIGHT


def _tone_of(quality: str) -> str:
    return "good" if quality == _RIGHT else "doubtful"


def coverage_verdicts(table: "pd.DataFrame") -> tuple[Verdict, list[Verdict]]:
    """From `coverages`: a headline for all the steps, and a verdict on the first, the worst and the last."""
    doubted = table[table["quality"] != _RIGHT]
    rejected = doubted[doubted["quality"] != _UNCLEAR]
    worst_steps = next(steps for steps in (rejected, doubted, table) if len(steps))
    worst_step = worst_steps["gap"].abs().idxmax()
    told = sorted({table.index[0], worst_step, table.index[-1]})
    verdicts = [_step_verdict(step, *table.loc[step]) for step in told]

    quality = table.loc[worst_step, "quality"]
    if len(table) == 1:
        finding = quality
    elif len(doubted):
        counts = doubted["quality"].value_counts()
        finding = listed(f"{each} at {count}" for each, count in counts.items()) + f" of the {len(table)} steps"
    else:
        finding = f"{_RIGHT} at each of the {len(table)} steps"
    return Verdict(f"The 90% intervals are {finding}.", _tone_of(quality)), verdicts


def _step_verdict(step: int, coverage: float, gap: float, n: int, quality: str) -> Verdict:
    finding = quality
    if quality == _UNCLEAR:
        finding = "there are too few separate forecasts to tell whether that is right"
    elif quality == _RIGHT and abs(gap) >= _COVERAGE_TOLERANCE:
        finding = "within chance of 90%"
    text = f"{counted(step, 'step')} ahead they held {coverage:.1%} of {counted(n, 'value')}: {finding}."
    return Verdict(text, _tone_of(quality))


def _step_table(name: str, caption: str, frame: "pd.DataFrame") -> Table:
    """A table of scores, of which only those of the first step are exact."""
    written = {
        column: [figure(scores.iloc[0].item()), *map(simulated_score, scores.iloc[1:])]
        for column, scores in frame.select_dtypes("number").items()
    }
    return Table(name, caption, frame, _DIGITS_NOTE, written)


def _chart(caption: str, frame: "pd.DataFrame", pens: Mapping[Any, Pen], ylabel: str, target: float | None) -> Chart:
    draw = partial(draw_by_step, table=frame, pens=pens, ylabel=ylabel, target=target)
    return Chart(caption, draw, {name: pens[name] for name in frame.columns})


def _coverage_chart(frame: "pd.DataFrame", pens: Mapping[Any, Pen]) -> Chart:
    return _chart("Coverage of the 90% intervals, by step", frame, pens, "share of values held", _COVERAGE)


def own_steps_chapter(scores: "pd.DataFrame", covered: "pd.DataFrame", name: Any, pen: Pen) -> Chapter:
    """One model's `Backtest.scores` and `coverages`, as a table and as charts."""
    frame = scores.rename(columns=SCORE_NAMES).dropna(axis="columns", how="all")
    pens = {name: pen}
    errors = frame["MAE"].to_frame(name)
    charts = [_chart("Mean absolute error, by step", errors, pens, "mean absolute error", 0.0)]
    if len(covered):
        frame["intervals"] = covered["quality"]
        charts.append(_coverage_chart(covered["coverage"].to_frame(name), pens))
    table = _step_table("steps", "Scores by step", frame).with_formats({SCORE_NAMES["coverage_90"]: decimals(3)})
    return Chapter("Error and coverage by step", _COVERAGE_RULE if len(covered) else "", [table], charts=charts)


def rival_steps_chapter(series: list[Mapping[Any, Backtest]], loss: Loss, pens: Mapping[Any, Pen]) -> Chapter:
    """Each model's loss and coverage by step, as means over the series."""
    if callable(loss):
        # A function is of the whole backtest, and may mean something else on one step.
        loss = usual_loss(series[0])
    losses = _by_step(series, partial(Backtest._mean_loss, loss=loss))
    title = f"Mean {loss_words(loss)}, by step"
    tables = [_step_table("loss_by_step", title, losses)]
    charts = [_chart(title, losses, pens, loss_words(loss), None)]
    if not all(run._targets.alphabet for run in series[0].values()):
        covered = _by_step(series, Backtest._coverage_90)
        if len(covered.columns):
            charts.append(_coverage_chart(covered, pens))
            table = Table("coverage_by_step", charts[-1].caption, covered)
            tables.append(table.with_formats(dict.fromkeys(covered.columns, decimals(3))))
    return Chapter("The models by step", tables=tables, charts=charts)


def _by_step(series: list[Mapping[Any, Backtest]], score: Callable[[Backtest], float]) -> "pd.DataFrame":
    """A row for each step, and a column for each model that has this score."""
    # Shape (series, models, steps).
    scores = [[list(map(score, at_step(run, None))) for run in runs.values()] for runs in series]
    means = np.mean(scores, axis=0).T
    steps = pd.RangeIndex(1, len(means) + 1, name="step")
    frame = pd.DataFrame(means, steps, pd.Index(list(series[0]), tupleize_cols=False))
    return frame.dropna(axis="columns", how="all")
