"""The report of one backtest. Its page adds baselines that suit the series."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from bctx_fast import baselines
from bctx_fast.evaluation.forecasters import name_of
from bctx_fast.evaluation.pages.assessment import Assessment
from bctx_fast.evaluation.pages.chapters import (
    calibration_chapters,
    excess_loss_charts,
    mean_scores_table,
    rival_risk_chapter,
    sums_tables,
)
from bctx_fast.evaluation.pages.outlook import final_fit, next_risk_chapter, states_chapters
from bctx_fast.evaluation.pages.risk import breaches_table, tests_chapters
from bctx_fast.evaluation.pages.risk_tests import alpha_warnings, risk_tests
from bctx_fast.evaluation.pages.settings import backtest_command, models_table, one_series_settings
from bctx_fast.evaluation.pages.standing import standing_by_losses
from bctx_fast.evaluation.pages.steps import own_steps_chapter, rival_steps_chapter
from bctx_fast.evaluation.pages.wording import SCORES_NOTE, subject_of
from bctx_fast.evaluation.rolling import Job, run_job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import Losses, score_table, usual_loss
from bctx_fast.features.calendar import Calendar
from bctx_fast.models.discrete import BCT
from bctx_fast.report.charts import pens_of
from bctx_fast.report.findings import Report
from bctx_fast.report.records import Chapter, Verdict
from bctx_fast.results.fit import Fit
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

_FACT_NAMES = {"mse": "mean squared error", "log_score": "log score", "log_loss": "log loss", "accuracy": "accuracy"}


@dataclass(frozen=True, eq=False)
class BacktestPage:
    """Makes the report of a backtest from the job that it ran."""

    job: Job

    def __call__(self, run: Backtest, alpha: float) -> Report:
        """The report, with the value at risk at the tail probability alpha if the series is of returns."""
        job = self.job
        found = Assessment(job, run, alpha)
        name = name_of(job.model)
        # The next forecast and the states share one fit, which other printed reports do not need.
        fit = cache(partial(final_fit, job))

        chapters = [next_risk_chapter(job, fit(), alpha)] if found.risk else []
        chapters += own_chapters(found, name)
        return Report(
            title=f"Backtest of {name} on {subject_of(job)}",
            headline=found.headline,
            verdicts=found.verdicts,
            warnings=list(dict.fromkeys([*alpha_warnings(alpha), *run._warnings])),
            settings=one_series_settings(job, run),
            command=backtest_command(job, alpha),
            _chapters=chapters,
            _details=lambda: _details(found, name, fit()),
            _figures=found.figures,
            _setting_tables=[models_table({name: (job, run)})],
        )


def job_of(run: Backtest) -> Job:
    assert isinstance(run._page, BacktestPage)
    return run._page.job


def own_chapters(found: Assessment, name: str) -> list[Chapter]:
    """The tests of the value at risk, the one-step scores, and the scores by step."""
    run = found.run
    pen = pens_of([name])[name]
    chapters = tests_chapters(found.risk, pen)
    facts = {"test values": found.scores["n"], "from, to": [run.index[0], run.index[-1]]}
    shown = ("mse", "log_score") if found.job.alphabet is None else ("log_loss", "accuracy")
    facts |= {_FACT_NAMES[key]: found.scores[key] for key in shown}
    chapters.append(Chapter("One step ahead", tables=[facts]))
    if run.horizon > 1:
        chapters.append(own_steps_chapter(found.step_scores, found.coverages, name, pen))
    return chapters


def _details(found: Assessment, name: str, fit: Fit[Any] | None) -> list[Chapter]:
    """What only the page and the exported tables have: each breach, the baselines, and the states."""
    job = found.job
    peers, notes = _baseline_runs(job, _baselines(found), found.run)
    runs = {name: found.run} | {peer: run for peer, (_, run) in peers.items()}
    pens = pens_of(runs)

    with collect_warnings():
        chapters = [Chapter("Breaches", tables=list(map(breaches_table, found.risk)))] if found.risk else []
        chapters += calibration_chapters({name: found.run}, pens)
        if found.risk and peers:
            tested = {name: found.risk} | {peer: risk_tests(job, runs[peer], found.alpha) for peer in peers}
            chapters.append(rival_risk_chapter("Value at risk against the baselines", tested, pens)._replace(note=""))

        loss = usual_loss(runs) if job.alphabet is None else "log"
        horizon = found.run.horizon
        standing = standing_by_losses(Losses.of(runs, loss), loss, horizon > 1)
        tables = [mean_scores_table(score_table(runs, None), horizon), *sums_tables(runs)]
        if peers:
            tables += [*standing.tables, models_table(peers, "baselines")]
            notes.insert(0, standing.headline)
        charts = excess_loss_charts(runs, loss, standing.order[0], pens)
        chapters.append(Chapter("Scores against the baselines", SCORES_NOTE, tables, charts=charts, verdicts=notes))
        if horizon > 1 and peers:
            chapters.append(rival_steps_chapter([runs], loss, pens))
        return chapters + states_chapters(job, fit, name)


def _baselines(found: Assessment) -> dict[str, object]:
    """The usual baselines for symbols, for returns, or for other series."""
    job = found.job
    if job.alphabet is not None:
        return {"frequencies alone": BCT(0, job.alphabet.labels)}
    if found.risk:
        return {
            "GJR-t": baselines.GARCH(o=1, dist="t"),
            "RiskMetrics EWMA": baselines.EWMA(),
            "historical simulation": baselines.HistoricalSimulation(),
        }
    models: dict[str, object] = {"naive forecast": baselines.Naive()}
    if cycles := calendar_cycles(Calendar.of(job.data.labels), job.data.labels):
        models["seasonal naive forecast"] = baselines.SeasonalNaive(round(cycles[0].rows))
    return models


def _baseline_runs(
    job: Job, models: Mapping[str, object], own: Backtest
) -> tuple[dict[str, tuple[Job, Backtest]], list[Verdict]]:
    """Each baseline's job and backtest, and a note of each failure and of each warning that `own` did not give."""
    values_alone = job.data._replace(exog=None, context=None, exog_names=(), context_names=())
    plan = job.plan._replace(hold_back=None)
    runs = {}
    notes = []
    for name, model in models.items():
        peer = Job(model, values_alone, job.alphabet, plan)
        try:
            with collect_warnings():
                run = run_job(peer, n_jobs=-1, executor=None)
        except InputError as error:
            notes.append(f"The baseline {name} failed, and is left out. {error}")
            continue
        runs[name] = (peer, run)
        notes += [f"{name}: {note}" for note in dict.fromkeys(run._warnings) if note not in own._warnings]
    return runs, [Verdict(note, "doubtful") for note in notes]
