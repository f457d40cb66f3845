"""The report of one model's backtests of many series: a row for each, the worst first, with details below."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from bctx_fast.evaluation.forecasters import name_of
from bctx_fast.evaluation.pages.assessment import Assessment
from bctx_fast.evaluation.pages.backtest import job_of
from bctx_fast.evaluation.pages.outlook import final_fit, next_risk_chapter
from bctx_fast.evaluation.pages.risk import breaches_chart, breaches_table, by_horizon, risk_note, side_by_side
from bctx_fast.evaluation.pages.risk_tests import alpha_warnings
from bctx_fast.evaluation.pages.settings import data_facts, data_table, many_series_settings, models_table
from bctx_fast.evaluation.pages.steps import own_steps_chapter
from bctx_fast.evaluation.pages.wording import RESULTS, by_series, decimals, named_rows, percent, some_of
from bctx_fast.evaluation.run import Backtest
from bctx_fast.report.charts import pens_of
from bctx_fast.report.findings import Report
from bctx_fast.report.records import TONES, Chapter, Table, Verdict, worst
from bctx_fast.report.words import listed
from bctx_fast.results.predictions import checked_alpha
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

# Only the first so many series have charts, which take most of a page's time and size.
_SERIES_WITH_CHARTS = 8
_BREACHES_SHOWN = 5
_NO_BACKTEST = "no backtest"
_SCORE_NAMES = {"n": "test values", "mse": "MSE", "log_score": "log score", "log_loss": "log loss"}


def panel_report(
    runs: Mapping[Any, Backtest], errors: Mapping[Any, str], warnings: Mapping[Any, Sequence[str]], alpha: float
) -> Report:
    """From the backtest of each series that has one, why each other has none, and each one's warnings."""
    if not runs:
        raise InputError(f"Every series failed, so there is no report. The first: {next(iter(errors.values()), '')}")
    alpha = checked_alpha(alpha)
    given = {name: Assessment(job_of(run), run, alpha) for name, run in runs.items()}
    found = dict(sorted(given.items(), key=lambda item: -TONES.index(item[1].headline.tone)))
    first = next(iter(found.values()))
    model = name_of(first.job.model)

    chapters = [Chapter("Each series", "Failures come first.", [_overview(found, errors)])]
    horizons = by_horizon({name: each.risk for name, each in found.items()})
    if horizons:
        tables = [side_by_side(horizon, "series") for horizon in horizons]
        chapters.append(Chapter("Tests of the value at risk", risk_note(alpha), tables))
    data = {name: data_facts(each.job, each.run) for name, each in given.items()}
    return Report(
        title=f"Backtests of {model} on {len(runs) + len(errors):,} series",
        headline=_headline(found, errors),
        verdicts=_verdicts(found),
        warnings=list(dict.fromkeys([*alpha_warnings(alpha), *by_series(warnings)])),
        failures={str(name): error for name, error in errors.items()},
        settings=many_series_settings(first.job, len(runs) + len(errors)),
        _chapters=chapters,
        _details=lambda: _details(found, model),
        _figures=lambda: {"series": {name: _figures(each) for name, each in given.items()}},
        _setting_tables=[models_table({model: (first.job, first.run)}), data_table(data)],
    )


def _figures(found: Assessment) -> dict[str, Any]:
    verdicts = [verdict._asdict() for verdict in found.verdicts]
    return found.figures() | {"headline": found.headline._asdict(), "verdicts": verdicts}


def _headline(found: Mapping[Any, Assessment], errors: Mapping[Any, str]) -> Verdict:
    """How many series have each result. A series with no backtest makes the tone doubtful at best."""
    counts = Counter(each.headline.tone for each in found.values())
    words = {"bad": ("fails", "fail"), "doubtful": ("is doubtful", "are doubtful"), "good": ("passes", "pass")}
    words[""] = ("is scored without a test", "are scored without a test")
    parts = [f"{count:,} {words[tone][0] if count == 1 else words[tone][1]}" for tone, count in counts.items()]
    tones = list(counts)
    if errors:
        parts.append(f"{len(errors):,} could not be backtested")
        tones.append("doubtful")
    return Verdict(f"Of {len(found) + len(errors):,} series, {listed(parts)}.", worst(tones))


def _verdicts(found: Mapping[Any, Assessment]) -> list[Verdict]:
    """The series that did not pass, by horizon for returns, and otherwise by their headline."""
    groups: dict[Verdict, list[Any]] = {}
    for name, each in found.items():
        for tests in each.risk:
            state = "fails" if tests.tone == "bad" else "is doubtful"
            claim = f"The {tests.span} {percent(tests.alpha)} value at risk {state}"
            groups.setdefault(Verdict(claim, tests.tone), []).append(name)
        if not each.risk:
            groups.setdefault(each.headline, []).append(name)
    return [
        Verdict(f"{claim.removesuffix('.')}: {some_of(names)}.", tone)
        for (claim, tone), names in groups.items()
        if tone in ("bad", "doubtful")
    ]


def _overview(found: Mapping[Any, Assessment], errors: Mapping[Any, str]) -> Table:
    rows: dict[Any, dict[str, Any]] = {name: {"result": _NO_BACKTEST} for name in errors}
    for name, each in found.items():
        scores = {_SCORE_NAMES.get(key, key): score for key, score in each.scores.items()}
        rows[name] = {"result": RESULTS[each.headline.tone], **scores}
    tones = ["bad"] * len(errors) + [each.headline.tone for each in found.values()]
    caption = "The result of each series, and its one-step scores"
    table = Table("series", caption, named_rows(rows, "series"), tones=tones)
    return table.with_formats({"test values": decimals(0)})


def _details(found: Mapping[Any, Assessment], model: str) -> list[Chapter]:
    """The next forecasts in one table, a chapter for each series, and then all the breaches for export."""
    chapters = _next_chapters(found)
    for place, (name, each) in enumerate(found.items()):
        chapter = _series_chapter(name, each, model)
        chapters.append(chapter if place < _SERIES_WITH_CHARTS else chapter._replace(charts=()))
    for horizon in by_horizon({name: each.risk for name, each in found.items()}):
        table = breaches_table(next(iter(horizon.values())))
        frame = _stacked({name: tests.breaches() for name, tests in horizon.items()})
        chapters.append(Chapter("", tables=[Table(table.name, table.caption, frame)], is_shown=False))
    return chapters


def _stacked(frames: Mapping[Any, "pd.DataFrame"]) -> "pd.DataFrame":
    """The frames one below another, with each one's index as a column, and its series' name as the index."""
    names = [name for name, frame in frames.items() for _ in range(len(frame))]
    stacked = pd.concat([frame.reset_index() for frame in frames.values()])
    return stacked.set_axis(pd.Index(names, name="series", tupleize_cols=False))


def _next_chapters(found: Mapping[Any, Assessment]) -> list[Chapter]:
    """One table of the next risk of each series of returns that has a next forecast."""
    own = {
        name: next_risk_chapter(each.job, final_fit(each.job), each.alpha) for name, each in found.items() if each.risk
    }
    tables = {name: chapter.tables[0] for name, chapter in own.items() if chapter.tables}
    if not tables:
        return list(own.values())[:1]
    first = next(iter(tables.values()))
    written = {
        column: [cell for table in tables.values() for cell in table.written[column]] for column in first.written
    }
    frame = _stacked({name: table.frame for name, table in tables.items()})
    # A series that stopped before the others has an older forecast.
    frame["after"] = [found[name].risk[0].last_label for name in frame.index]
    table = Table("next", "The risk after each series' last value", frame, written=written)
    notes = [Verdict(f"{name}: {chapter.note}") for name, chapter in own.items() if name not in tables]
    return [Chapter("The next forecasts", "Losses in the units of each modelled series.", [table], verdicts=notes)]


def _series_chapter(name: Any, found: Assessment, model: str) -> Chapter:
    """Its title is the series' name, so that the series' rows link to it."""
    pen = pens_of([model])[model]
    tables = [breaches_table(tests, _BREACHES_SHOWN) for tests in found.risk]
    charts = [breaches_chart(tests, pen) for tests in found.risk]
    if found.run.horizon > 1 and not found.risk:
        steps = own_steps_chapter(found.step_scores, found.coverages, model, pen)
        tables += steps.tables
        charts += steps.charts
    verdicts = found.verdicts if found.risk else [found.headline, *found.verdicts]
    # Without names they are not exported, which would take a file for each series.
    unnamed = [table._replace(name="") for table in tables]
    return Chapter(str(name), tables=unnamed, charts=charts, verdicts=verdicts)
