"""The report of a race, on one series or on many."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bctx_fast.evaluation.compare import Comparison
from bctx_fast.evaluation.pages.backtest import job_of
from bctx_fast.evaluation.pages.chapters import (
    calibration_chapters,
    scores_chapter,
    settings_chapter,
    standing,
    states_chapters,
)
from bctx_fast.evaluation.pages.risk import SIGNIFICANCE, is_of_returns, risk_note, risk_table
from bctx_fast.evaluation.pages.wording import LOSS_NAMES, SCORE_NAMES, SCORES_NOTE, p_phrase, percent, png, subject_of
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import Losses
from bctx_fast.models.base import Model
from bctx_fast.report.records import Chapter, Page
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats

# States are shown for this many of our models, the best first.
_MODELS_WITH_STATES = 2


def one_series_page(runs: Mapping[Any, Backtest], loss: str, alpha: float) -> Page:
    """Which model is the best by `loss`, and for returns whose value at risk holds."""
    checks.one_of("A report's loss", loss, LOSS_NAMES)
    first = next(iter(runs.values()))
    job = job_of(first)
    verdict, ranking = standing(runs, loss)

    chapters = []
    with_distributions = {name: run for name, run in runs.items() if run._has("crps")}
    if with_distributions and is_of_returns(job, first):
        chapters.append(_breaches_chapter(with_distributions, alpha))
        verdict.append(_kupiec_verdict(with_distributions, alpha))
    chapters += calibration_chapters(runs)
    chapters.append(scores_chapter(runs, loss, ranking, "Scores"))
    ours = [name for name in ranking.index if isinstance(runs[name].model, Model)]
    for name in ours[:_MODELS_WITH_STATES]:
        chapters += states_chapters(job_of(runs[name]), name)
    chapters.append(settings_chapter(job, runs))
    return Page(f"A race of {len(runs)} models on {subject_of(job)}", verdict, "", chapters)


def _breaches_chapter(runs: Mapping[Any, Backtest], alpha: float) -> Chapter:
    """The tests of each model's value at risk, and its running count of breaches beyond those expected."""
    from bctx_fast.report.score_plots import plot_running

    first = next(iter(runs.values()))
    tables = [risk_table(runs, alpha, "one step")]
    sums = {name: run.cumulative() for name, run in runs.items() if run.cumulative()._has("crps")}
    if first.horizon > 1 and sums:
        tables.append(risk_table(sums, alpha, f"sums of {first.horizon} steps"))

    excess: dict[Any, Floats] = {}
    for name, run in runs.items():
        breached = run.actual < -run.value_at_risk(alpha)
        excess[name] = breached - np.where(np.isnan(run.actual), 0.0, alpha)
    picture = png(plot_running(first.index, excess, "One-step breaches beyond those expected", "running total"))
    return Chapter("Breaches", risk_note(alpha, first.horizon), tables, [picture])


def _kupiec_verdict(runs: Mapping[Any, Backtest], alpha: float) -> str:
    rejected = [str(name) for name, run in runs.items() if run.var_test(alpha).kupiec_p_value < SIGNIFICANCE]
    finding = f"fails Kupiec's test for {', '.join(rejected)}" if rejected else "passes Kupiec's test for all"
    return f"The one-step {percent(alpha)} value at risk {finding}."


def many_series_page(
    series: Mapping[Any, Mapping[Any, Backtest]], scores: "pd.DataFrame", loss: str, ranks: Comparison | None
) -> Page:
    """Which model ranks first over the series. `ranks` is None if there is only one model."""
    checks.one_of("A report's loss", loss, LOSS_NAMES)
    chapters = []
    if ranks is None:
        verdict = [f"One model ran on {len(series)} series."]
    else:
        verdict = _ranks_verdict(ranks, loss)
        table = ranks.to_frame().round(3).rename_axis("model")
        chapters.append(Chapter("Ranks", "Rank 1 is the best on a series.", [table], [png(ranks.plot())]))

    note = f"{SCORES_NOTE} These are means over the series, so the largest weigh most."
    chapters.append(Chapter("Scores", note, [scores.rename(columns=SCORE_NAMES)]))
    mean_losses = pd.DataFrame({name: Losses.of(runs, loss).table.mean() for name, runs in series.items()})
    chapters.append(Chapter(f"Mean {LOSS_NAMES[loss]} on each series", "", [mean_losses.T.rename_axis("series")]))

    first_runs = next(iter(series.values()))
    settings = settings_chapter(job_of(next(iter(first_runs.values()))), first_runs)
    chapters.append(settings._replace(title="Settings, and the first series"))
    return Page(f"A race of {len(first_runs)} models on {len(series)} series", verdict, "", chapters)


def _ranks_verdict(ranks: Comparison, loss: str) -> list[str]:
    best, *rivals = map(str, ranks._may_be_best())
    rest = f"but {' and '.join(rivals)} may be as good" if rivals else "and is clearly ahead of the rest"
    return [
        f"{best} ranks first by the {LOSS_NAMES[loss]}, {rest}.",
        f"Friedman's test that all are as good: {p_phrase(ranks.p_value)}.",
    ]
