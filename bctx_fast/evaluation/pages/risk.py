"""The tables and charts of the value at risk and the expected shortfall."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bctx_fast.evaluation.pages.risk_tests import ES_ALPHA, RiskTests
from bctx_fast.evaluation.pages.wording import (
    RESULTS,
    SIGNIFICANCE,
    decimals,
    named_rows,
    p_cell,
    percent,
    simulated_p_cell,
)
from bctx_fast.report.digits import within_error
from bctx_fast.report.records import Chapter, Chart, Pen, Table
from bctx_fast.report.score_plots import VALUE_PEN, draw_breaches, draw_running
from bctx_fast.report.words import counted

# The columns of the p-values of `RiskTests.checks`, which has the traffic light after them.
_P_COLUMNS = ("Kupiec p", "independence p", "conditional coverage p", "Acerbi-Szekely p")
_MOST_BREACHES_SHOWN = 100


def risk_note(alpha: float) -> str:
    """What the tests are, and how they make a verdict."""
    return (
        f"A breach is a loss beyond the {percent(alpha)} value at risk. Kupiec tests their number. Christoffersen "
        "tests their independence, and both together (conditional coverage). Acerbi and Szekely test whether the "
        f"{percent(ES_ALPHA)} expected shortfall is too low, with a simulated p-value. Basel's traffic light counts "
        f"the breaches among the last 250. A forecast fails if any p-value is under {SIGNIFICANCE} or the zone is red, "
        "and is doubtful if the zone is yellow or there are few forecasts. The tests are not corrected for their "
        "number, so a right model fails one more often than 1 time in 20."
    )


def _early_end_note(horizon: Mapping[Any, RiskTests]) -> str:
    endings = {tests.early_end for tests in horizon.values()}
    if len(endings) == 1:
        return endings.pop()
    return "The tests of some stop before their latest values."


def _overlap_note(tests: RiskTests) -> str:
    return "Sums overlap, so only those that share no step are tested." if tests.run._targets.overlap else ""


def tests_table(tests: RiskTests) -> Table:
    """A row for each test of one forecast."""
    rows = {
        check.name: {"statistic": check.statistic, "p-value": check.p_value, "result": RESULTS[check.tone]}
        for check in tests.checks
    }
    light = tests.checks[-1]
    rows[light.name]["result"] = f"{RESULTS[light.tone]}: {light.finding}"
    table = Table(
        name=f"tests_{tests.steps}_step",
        caption=f"Tests of the {tests.span} {percent(tests.alpha)} value at risk",
        frame=named_rows(rows, "test"),
        note=_overlap_note(tests),
        written={"p-value": [check.p_text for check in tests.checks]},
        tones=[check.tone for check in tests.checks],
    )
    return table.with_formats({"statistic": decimals(2)})


def breaches_table(tests: RiskTests, most_rows: int = _MOST_BREACHES_SHOWN) -> Table:
    """A row for each breach. A simulated limit, and the excess over it, have the digits that its error allows."""
    frame = tests.breaches()
    errors = tests.limit_errors()
    written = {name: list(map(within_error, frame[name], errors)) for name in ("value at risk", "excess")}
    caption = f"{counted(len(frame), 'breach', 'breaches')} of the {tests.span} value at risk"
    if len(frame) > 1:
        caption += ", the latest first"
    note = "Each sum is labelled by its last step. Its limit is simulated." if tests.steps > 1 else ""
    return Table(f"breaches_{tests.steps}_step", caption, frame, note, written, most_rows=most_rows)


def breaches_chart(tests: RiskTests, pen: Pen) -> Chart:
    """The forecasts that were tested, so that the marks are the breaches that were counted."""
    rows = tests.tested_rows
    limit = f"{tests.span} {percent(tests.alpha)} value at risk"
    run = tests.run
    draw = partial(
        draw_breaches,
        labels=run.index[rows],
        actual=run.actual[rows],
        value_at_risk=tests.value_at_risk[rows],
        pen=pen,
    )
    return Chart(f"The {limit}, with a triangle at each breach", draw, {f"{tests.span} outcome": VALUE_PEN, limit: pen})


def tests_chapters(horizons: Sequence[RiskTests], pen: Pen) -> list[Chapter]:
    """For each horizon, its tests and its chart. The first chapter explains the tests."""
    chapters = [
        Chapter(f"The {tests.span} value at risk", "", [tests_table(tests)], charts=[breaches_chart(tests, pen)])
        for tests in horizons
    ]
    if chapters:
        chapters[0] = chapters[0]._replace(note=risk_note(horizons[0].alpha))
    return chapters


def _row(tests: RiskTests) -> dict[str, Any]:
    p_values = dict(zip(_P_COLUMNS, [check.p_value for check in tests.checks], strict=False))
    counts = {"breaches": tests.coverage.breaches, "expected": tests.coverage.expected}
    return {"result": RESULTS[tests.tone], **counts, **p_values, "Basel zone": tests.light.zone}


def by_horizon(tested: Mapping[Any, Sequence[RiskTests]]) -> list[dict[Any, RiskTests]]:
    """From the tests of each model or series: for each horizon, those of all that have it."""
    horizons: dict[int, dict[Any, RiskTests]] = {}
    for name, own in tested.items():
        for tests in own:
            horizons.setdefault(tests.steps, {})[name] = tests
    return list(horizons.values())


def side_by_side(horizon: Mapping[Any, RiskTests], row_title: str) -> Table:
    """A row of tests for each model or series, at one horizon."""
    first = next(iter(horizon.values()))
    notes = [
        "Independence and conditional coverage are Christoffersen's tests.",
        _overlap_note(first),
        _early_end_note(horizon),
    ]
    table = Table(
        name=f"risk_{first.steps}_step",
        caption=f"The {first.span} {percent(first.alpha)} value at risk of each {row_title}",
        frame=named_rows({name: _row(tests) for name, tests in horizon.items()}, row_title),
        note=" ".join(filter(None, notes)),
        tones=[tests.tone for tests in horizon.values()],
    )
    formats = dict.fromkeys(_P_COLUMNS, p_cell) | {_P_COLUMNS[-1]: simulated_p_cell}
    return table.with_formats({**formats, "expected": decimals(1)})


def excess_breaches_chart(horizon: Mapping[Any, RiskTests], pens: Mapping[Any, Pen]) -> Chart:
    """Each model's running count of breaches, less those expected."""
    first = next(iter(horizon.values()))
    excess = {}
    for name, tests in horizon.items():
        excess[name] = np.zeros(len(tests.run.actual))
        excess[name][tests.tested_rows] -= tests.alpha
        excess[name][tests.breach_rows] += 1
    draw = partial(draw_running, labels=first.run.index, lines=excess, pens=pens)
    return Chart(f"{first.span} breaches beyond those expected", draw, {name: pens[name] for name in horizon})
