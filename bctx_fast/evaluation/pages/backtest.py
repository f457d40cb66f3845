"""The report of one backtest, beside baselines that suit its series."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from bctx_fast import baselines
from bctx_fast.evaluation.forecasters import name_of
from bctx_fast.evaluation.pages.chapters import (
    calibration_chapters,
    scores_chapter,
    settings_chapter,
    standing,
    states_chapters,
)
from bctx_fast.evaluation.pages.risk import is_of_returns, risk_note, risk_table, risk_verdict
from bctx_fast.evaluation.pages.wording import png, subject_of
from bctx_fast.evaluation.rolling import Job, run_job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import usual_loss
from bctx_fast.evaluation.symbol_run import SymbolBacktest
from bctx_fast.features.calendar import Calendar
from bctx_fast.models.discrete import BCT
from bctx_fast.report.records import Chapter, Page
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

_COVERAGE = 0.9
# A coverage is about right within two binomial standard errors, or within this much however long the backtest.
_COVERAGE_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class BacktestPage:
    """Makes the report of a backtest from the job that it ran."""

    job: Job

    def __call__(self, run: Backtest, alpha: float) -> Page:
        """The page, with the value at risk at the tail probability alpha if the series is of returns."""
        job = self.job
        name = name_of(job.model)
        shows_risk = is_of_returns(job, run) and run._has("crps")
        with collect_warnings():
            runs = {name: run} | _baseline_runs(job, run)
            verdict, tone = risk_verdict(run, alpha) if shows_risk else _coverage_verdict(run)
            loss = usual_loss(runs) if job.alphabet is None else "log"
            sentences, ranking = standing(runs, loss)
            if len(runs) > 1:
                verdict.append(f"Among the baselines: {sentences[0]}")

            chapters = [_breaches_chapter(run, runs, alpha)] if shows_risk else []
            chapters += calibration_chapters({name: run})
            chapters.append(scores_chapter(runs, loss, ranking, "Scores against the baselines"))
            chapters += states_chapters(job, name)
        chapters.append(settings_chapter(job, runs))
        return Page(f"Backtest of {name} on {subject_of(job)}", verdict, tone, chapters)


def job_of(run: Backtest) -> Job:
    assert isinstance(run._page, BacktestPage)
    return run._page.job


def _baselines(job: Job, run: Backtest) -> dict[str, object]:
    """The usual baselines for symbols, for returns, or for other series."""
    if job.alphabet is not None:
        return {"frequencies alone": BCT(0, job.alphabet.labels)}
    if is_of_returns(job, run):
        return {
            "GJR-t": baselines.GARCH(o=1, dist="t"),
            "EWMA": baselines.EWMA(),
            "historical": baselines.HistoricalSimulation(),
        }
    models: dict[str, object] = {"naive": baselines.Naive()}
    if cycles := calendar_cycles(Calendar.of(job.data.labels), job.data.labels):
        models["seasonal naive"] = baselines.SeasonalNaive(round(cycles[0].rows))
    return models


def _baseline_runs(job: Job, run: Backtest) -> dict[str, Backtest]:
    values_alone = job.data._replace(exog=None, context=None, exog_names=(), context_names=())
    plan = job.plan._replace(hold_back=None)
    runs = {}
    for name, model in _baselines(job, run).items():
        with suppress(InputError):  # A series too short for a baseline still gets its report.
            runs[name] = run_job(Job(model, values_alone, job.alphabet, plan), n_jobs=-1, executor=None)
    return runs


def _coverage_verdict(run: Backtest) -> tuple[list[str], str]:
    """The sentence that opens a report on anything but returns, and its tone."""
    if isinstance(run, SymbolBacktest):
        line = f"The likeliest symbol was right {run.accuracy:.1%} of the time, with a log loss of {run.log_loss:.4g}."
        return [line], ""
    if not run._has("crps"):
        return [f"The point forecasts have a root mean squared error of {math.sqrt(run.mse):.4g}."], ""

    coverage = run._coverage_90()
    n = len(run._present(run.actual))
    standard_error = math.sqrt(_COVERAGE * (1 - _COVERAGE) / n)
    if abs(coverage - _COVERAGE) < max(_COVERAGE_TOLERANCE, 2 * standard_error):
        quality = "about right"
        tone = "good"
    else:
        quality = "too narrow" if coverage < _COVERAGE else "too wide"
        tone = "doubtful"
    return [f"The 90% intervals are {quality}: they held {coverage:.1%} of {n:,} values."], tone


def _breaches_chapter(run: Backtest, runs: Mapping[str, Backtest], alpha: float) -> Chapter:
    rows = dict(runs)
    if run.horizon > 1:
        rows |= {f"{name}, {run.horizon} steps": each.cumulative() for name, each in runs.items()}
    table = risk_table(rows, alpha, "model")
    return Chapter("Breaches", risk_note(alpha, run.horizon), [table], [png(run.plot(alpha))])
