"""The report of a race, on one series or on many."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from bctx_fast.evaluation.compare import Comparison, compare
from bctx_fast.evaluation.losses import Loss, loss_name
from bctx_fast.evaluation.pages.backtest import job_of
from bctx_fast.evaluation.pages.chapters import (
    calibration_chapters,
    excess_loss_charts,
    mean_scores_table,
    rival_risk_chapter,
    sums_tables,
)
from bctx_fast.evaluation.pages.outlook import final_fit, states_chapters
from bctx_fast.evaluation.pages.risk import by_horizon, risk_note
from bctx_fast.evaluation.pages.risk_tests import (
    PRICES_VERDICT,
    RiskTests,
    alpha_warnings,
    is_of_returns,
    mistakes_prices,
    risk_tests,
)
from bctx_fast.evaluation.pages.settings import (
    data_facts,
    data_table,
    many_series_settings,
    models_table,
    one_series_settings,
)
from bctx_fast.evaluation.pages.standing import CONFIDENCE, Standing, standing_by_losses, standing_by_ranks
from bctx_fast.evaluation.pages.steps import rival_steps_chapter
from bctx_fast.evaluation.pages.wording import (
    LOSS_NAMES,
    RESULTS,
    SCORES_NOTE,
    loss_words,
    named_rows,
    percent,
    simulated_score,
    some_of,
    subject_of,
)
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import Losses
from bctx_fast.models.base import Model
from bctx_fast.report.charts import pens_of
from bctx_fast.report.findings import Report
from bctx_fast.report.records import Chapter, Chart, Pen, Table, Verdict, worst
from bctx_fast.report.score_plots import draw_ranks, ranks_height
from bctx_fast.report.words import counted, listed
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings

# States are shown for this many of our models, the best first.
_MODELS_WITH_STATES = 2

_Runs = Mapping[Any, Backtest]
# At one horizon: by model, and then by series.
_TestsByModel = dict[Any, dict[Any, RiskTests]]


class Outcome(NamedTuple):
    """How a race ended."""

    # For each series that every model finished, each model's backtest.
    series: Mapping[Any, _Runs]
    scores: "pd.DataFrame"
    # Whether many series were given, however many are left.
    is_of_many: bool
    failed_models: list[Any]
    # For each series that takes no part, the models that failed on it.
    left_out: Mapping[Any, list[Any]]

    @property
    def first_runs(self) -> _Runs:
        return next(iter(self.series.values()))


def race_report(outcome: Outcome, loss: Loss, alpha: float) -> Report:
    """Which model is the best by `loss`, and for returns whose value at risk holds."""
    if not callable(loss):
        checks.one_of("A report's loss", loss, LOSS_NAMES)
    losses = {name: Losses.of(runs, loss) for name, runs in outcome.series.items()}
    pens = pens_of(outcome.first_runs)
    if len(outcome.series) == 1:
        report = _one_series_report(outcome, losses, loss, alpha, pens)
    else:
        report = _many_series_report(outcome, losses, loss, alpha, pens)
    if any(map(_are_prices, outcome.series.values())):
        # A lead over a model that misreads the series shows nothing, so it is not the headline.
        report = replace(report, headline=PRICES_VERDICT, verdicts=[report.headline, *report.verdicts])
    return replace(report, warnings=[*alpha_warnings(alpha), *report.warnings])


def _title(outcome: Outcome, subject: str) -> str:
    """It counts all that entered, and the verdicts say what took no part."""
    models = len(outcome.first_runs) + len(outcome.failed_models)
    if outcome.is_of_many:
        subject = f"{len(outcome.series) + len(outcome.left_out):,} series"
    return f"A race of {counted(models, 'model')} on {subject}"


def _omissions(outcome: Outcome) -> list[Verdict]:
    """What was left out, and for whose failure."""
    lines = []
    if outcome.failed_models:
        lines.append(f"{some_of(outcome.failed_models)} failed, and took no part.")
    by_cause: dict[str, list[Any]] = {}
    for series, models in outcome.left_out.items():
        cause = "every model" if len(models) == len(outcome.first_runs) else some_of(models)
        by_cause.setdefault(cause, []).append(series)
    for cause, names in by_cause.items():
        pronoun = "it is" if len(names) == 1 else "they are"
        lines.append(f"As {cause} failed on {some_of(names)}, {pronoun} left out for all the models.")
    if outcome.left_out:
        given = len(outcome.series) + len(outcome.left_out)
        lines.append(
            f"Scores and tests use {len(outcome.series):,} of the {given:,} series: {some_of(outcome.series)}."
        )
    return [Verdict(line, "doubtful") for line in lines]


def _without_loss(runs: _Runs, compared: Any, loss: Loss) -> list[str]:
    absent = [repr(name) for name in runs if name not in compared]
    return (
        [f"{listed(absent)} cannot have the {loss_name(loss)} loss, and took no part in this comparison."]
        if absent
        else []
    )


def _figures(outcome: Outcome, loss: Loss, tests: "pd.DataFrame", confidence_set: list[Any] | None) -> dict[str, Any]:
    return {
        "scores": outcome.scores.to_dict("index"),
        "loss": loss_name(loss),
        "tests": tests.reset_index().to_dict("records"),
        "confidence_set": confidence_set,
        "left_out": dict(outcome.left_out),
    }


def _tests_by_series(losses: Mapping[Any, Losses]) -> "pd.DataFrame":
    return pd.concat({name: each.against_best() for name, each in losses.items()}, names=["unique_id"])


def _models_table(runs: _Runs) -> Table:
    return models_table({name: (job_of(run), run) for name, run in runs.items()})


def _are_prices(runs: _Runs) -> bool:
    return any(mistakes_prices(job_of(run), run) for run in runs.values())


def _tested(runs: _Runs, alpha: float) -> dict[Any, list[RiskTests]]:
    """Each model's tests of its value at risk, if any model takes the series as returns."""
    if _are_prices(runs) or not any(is_of_returns(job_of(run), run) for run in runs.values()):
        return {}
    real_valued = {name: run for name, run in runs.items() if job_of(run).alphabet is None and run._has("crps")}
    return {name: risk_tests(job_of(run), run, alpha) for name, run in real_valued.items()}


def _risk_verdict(horizon: Mapping[Any, RiskTests]) -> Verdict:
    first = next(iter(horizon.values()))
    findings = []
    for tone, words in (("bad", "fails for"), ("doubtful", "is doubtful for"), ("good", "passes for")):
        if models := [name for name, tests in horizon.items() if tests.tone == tone]:
            findings.append(f"{words} {some_of(models)}")
    text = f"The {first.span} {percent(first.alpha)} value at risk {'; it '.join(findings)}."
    return Verdict(text, worst(tests.tone for tests in horizon.values()))


def _one_series_report(
    outcome: Outcome, losses: Mapping[Any, Losses], loss: Loss, alpha: float, pens: Mapping[Any, Pen]
) -> Report:
    """The standing by Diebold-Mariano tests, and every model's tests of its value at risk."""
    runs = outcome.first_runs
    first = next(iter(runs.values()))
    (own_losses,) = losses.values()
    standing = standing_by_losses(own_losses, loss, first.horizon > 1)
    tables = [mean_scores_table(outcome.scores, first.horizon), *standing.tables]
    compared = {name: runs[name] for name in standing.order}
    charts = excess_loss_charts(compared, loss, standing.order[0], pens)
    chapters = [Chapter("Scores", SCORES_NOTE, tables, charts=charts)]

    verdicts = [*standing.verdicts, *_omissions(outcome)]
    if tested := _tested(runs, alpha):
        chapters.append(rival_risk_chapter("Tests of the value at risk", tested, pens))
        verdicts += map(_risk_verdict, by_horizon(tested))

    tests = _tests_by_series(losses) if outcome.is_of_many else standing.tests
    return Report(
        title=_title(outcome, subject_of(job_of(first))),
        headline=standing.headline,
        verdicts=verdicts,
        warnings=[*_without_loss(runs, own_losses.table, loss), *standing.warnings],
        settings=one_series_settings(job_of(first), first),
        _chapters=chapters,
        _details=partial(_one_series_details, runs, standing, loss, pens),
        _figures=partial(_figures, outcome, loss, tests, standing.confidence_set),
        _setting_tables=[_models_table(runs)],
    )


def _one_series_details(runs: _Runs, standing: Standing, loss: Loss, pens: Mapping[Any, Pen]) -> list[Chapter]:
    """Scores by step, calibration, and the states of the best of our models."""
    chapters = []
    if next(iter(runs.values())).horizon > 1:
        steps = rival_steps_chapter([runs], loss, pens)
        chapters.append(steps._replace(tables=[*steps.tables, *sums_tables(runs)]))
    chapters += calibration_chapters(runs, pens)
    ours = [name for name in standing.order if isinstance(runs[name].model, Model)]
    with collect_warnings():
        for place, name in enumerate(ours[:_MODELS_WITH_STATES], start=1):
            job = job_of(runs[name])
            chapters += states_chapters(job, final_fit(job), name, f"states_{place}")
    return chapters


def _many_series_report(
    outcome: Outcome, losses: Mapping[Any, Losses], loss: Loss, alpha: float, pens: Mapping[Any, Pen]
) -> Report:
    """The standing by ranks, if at least two models have the loss on every series."""
    runs = outcome.first_runs
    first = next(iter(runs.values()))
    means = named_rows({name: each.table.mean() for name, each in losses.items()}, "series").dropna(axis="columns")
    scores = mean_scores_table(outcome.scores, first.horizon, len(outcome.series))
    chapters = [Chapter("Scores", SCORES_NOTE, [scores])]
    verdicts = _omissions(outcome)
    if horizons := _tests_by_horizon(outcome, alpha):
        tables = [_risk_counts_table(horizon) for horizon in horizons]
        chapters.append(Chapter("Tests of the value at risk", risk_note(alpha), tables))
        failures = [verdict for horizon in horizons for verdict in _risk_failures(horizon)]
        verdicts = [*failures, *verdicts]

    if len(means.columns) > 1:
        ranks = compare(means, False, CONFIDENCE)
        standing = standing_by_ranks(ranks, loss)
        chapters.insert(0, Chapter("Ranks", "", standing.tables, charts=[_ranks_chart(ranks, pens)]))
        headline = standing.headline
        verdicts = [*standing.verdicts, *verdicts]
        figures = partial(_figures, outcome, loss, standing.tests, standing.confidence_set)
    else:
        headline = Verdict(f"No two models have the {loss_words(loss)} on every series, so none are ranked.")
        figures = partial(_figures, outcome, loss, _tests_by_series(losses), list(means.columns))

    firsts = {name: next(iter(own.values())) for name, own in outcome.series.items()}
    data = {name: data_facts(job_of(run), run) for name, run in firsts.items()}
    return Report(
        title=_title(outcome, ""),
        headline=headline,
        verdicts=verdicts,
        warnings=_without_loss(runs, means, loss),
        settings=many_series_settings(job_of(first), len(outcome.series)),
        _chapters=chapters,
        _details=partial(_many_series_details, outcome, means, loss, pens),
        _figures=figures,
        _setting_tables=[_models_table(runs), data_table(data)],
    )


def _ranks_chart(ranks: Comparison, pens: Mapping[Any, Pen]) -> Chart:
    ordered = ranks.ranks.sort_values(kind="stable")
    draw = partial(draw_ranks, ranks=ordered, distance=ranks.critical_distance, pens=pens)
    caption = f"Mean ranks. Models whose bars do not overlap differ, by Nemenyi's test at {ranks.level:.0%}"
    return Chart(caption, draw, height_inches=ranks_height(ordered.index))


def _many_series_details(outcome: Outcome, means: "pd.DataFrame", loss: Loss, pens: Mapping[Any, Pen]) -> list[Chapter]:
    """Scores by step, and each series' mean loss."""
    horizon = next(iter(outcome.first_runs.values())).horizon
    chapters = []
    table = Table("loss_by_series", f"Mean {loss_words(loss)} on each series", means)
    if horizon > 1:
        chapters.append(rival_steps_chapter(list(outcome.series.values()), loss, pens))
        table = table.with_formats(dict.fromkeys(means.columns, simulated_score))
    return [*chapters, Chapter("Each series", tables=[table])]


def _tests_by_horizon(outcome: Outcome, alpha: float) -> list[_TestsByModel]:
    """For each horizon, each model's tests on each series of returns."""
    horizons: dict[int, _TestsByModel] = {}
    for series, runs in outcome.series.items():
        for model, own in _tested(runs, alpha).items():
            for tests in own:
                horizons.setdefault(tests.steps, {}).setdefault(model, {})[series] = tests
    return list(horizons.values())


def _first_tests(horizon: _TestsByModel) -> RiskTests:
    return next(tests for own in horizon.values() for tests in own.values())


def _risk_failures(horizon: _TestsByModel) -> list[Verdict]:
    """For each model whose value at risk fails on some series, a verdict that names them."""
    first = _first_tests(horizon)
    subject = f"The {first.span} {percent(first.alpha)} value at risk"
    verdicts = []
    for model, own in horizon.items():
        failed = [series for series, tests in own.items() if tests.tone == "bad"]
        if failed:
            verdicts.append(Verdict(f"{subject} of {model} fails on {some_of(failed)}.", "bad"))
    return verdicts


def _risk_counts_table(horizon: _TestsByModel) -> Table:
    """For each model, on how many series its value at risk has each result."""
    first = _first_tests(horizon)
    rows = {}
    for model, own in horizon.items():
        counts = Counter(tests.tone for tests in own.values())
        rows[model] = {RESULTS[tone]: counts[tone] for tone in ("good", "doubtful", "bad")}
    caption = f"The number of series by the result of the {first.span} {percent(first.alpha)} value at risk"
    return Table(f"risk_{first.steps}_step", caption, named_rows(rows, "model"))
