"""How the value at risk of today's positions would have fared on past dates, beside two baselines."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bctx_fast import baselines
from bctx_fast.evaluation.backtest import backtest
from bctx_fast.evaluation.book.risk import BookRisk
from bctx_fast.evaluation.pages.backtest import job_of
from bctx_fast.evaluation.pages.chapters import calibration_chapters, rival_risk_chapter
from bctx_fast.evaluation.pages.risk import breaches_chart, breaches_table
from bctx_fast.evaluation.pages.risk_tests import RiskTests
from bctx_fast.evaluation.pages.wording import named_rows, percent, some_of
from bctx_fast.evaluation.rolling import run_job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.joint.fit import JointFit
from bctx_fast.report.charts import pens_of
from bctx_fast.report.digits import within_error
from bctx_fast.report.records import Chapter, Table, Verdict
from bctx_fast.report.text import figure
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings

OWN = "this model"
# The backtest has the last half of the dates, up to four years of them, in which 10 breaches are expected at 1%.
_MOST_TEST_DATES = 1000
# The GARCH margins of DCC need 100 training values.
_FEWEST_TEST_DATES = 101
# DCC keeps a full matrix for each test date, which for 500 positions would take 2 GB.
_MOST_DCC_POSITIONS = 200
_BREACHES_SHOWN = 20
# A past date's value at risk comes from fewer scenarios than today's, and has an error of about this share.
_LIMIT_ERROR = 0.01
# Means are shown to three digits, which an error of this share allows.
_MEAN_ERROR = 0.005


class BookBacktest(NamedTuple):
    """The one-step tests of each model by its name, starting with `OWN`."""

    tests: dict[str, RiskTests]
    # What was left out, and why.
    notes: list[str]

    @property
    def tone(self) -> str:
        return self.tests[OWN].tone

    @property
    def verdicts(self) -> list[Verdict]:
        own = self.tests[OWN].verdict
        return [own._replace(text=f"Backtest of the {own.text}"), *(Verdict(note, "doubtful") for note in self.notes)]

    def figures(self) -> dict[str, Any]:
        return {name: tests.figures() for name, tests in self.tests.items()}

    def chapters(self) -> list[Chapter]:
        own = self.tests[OWN]
        pens = pens_of(self.tests)
        dates = own.run.index
        note = (
            f"Today's amounts, bought afresh on each date from {figure(dates[0])} to {figure(dates[-1])}. "
            "Each forecast is from earlier dates alone. DCC has GJR-t margins and a t copula, and historical "
            "simulation draws from the book's last 250 profits. Here a value at risk is named by its tail: "
            f"{percent(own.alpha)} for {percent(1 - own.alpha)}."
        )
        rivals = rival_risk_chapter("Backtest", {name: [tests] for name, tests in self.tests.items()}, pens)
        tables = [table._replace(note=rivals.note) for table in rivals.tables]
        charts = [breaches_chart(own, pens[OWN]), *rivals.charts]
        return [
            Chapter("Backtest", note, [*tables, self._losses_table()], charts=charts),
            Chapter("Breaches", tables=[self._breaches_table()]),
            *calibration_chapters({name: tests.run for name, tests in self.tests.items()}, pens),
        ]

    def _breaches_table(self) -> Table:
        table = breaches_table(self.tests[OWN], _BREACHES_SHOWN)
        errors = _LIMIT_ERROR * table.frame["value at risk"].abs()
        return table._replace(written={name: list(map(within_error, own, errors)) for name, own in table.frame.items()})

    def _losses_table(self) -> Table:
        """The quantile loss is (alpha - [profit < q]) (profit - q), where q is minus the value at risk."""
        rows = {}
        for name, tests in self.tests.items():
            margin = tests.run.actual + tests.value_at_risk
            loss = (tests.alpha - (margin < 0)) * margin
            rows[name] = {"mean value at risk": np.nanmean(tests.value_at_risk), "quantile loss": np.nanmean(loss)}
        note = "A lower quantile loss is better. It charges both for breaches and for a limit that is too wide."
        table = Table("losses", "What each model's limits cost", named_rows(rows, "model"), note)
        return table.with_formats(dict.fromkeys(table.frame, lambda mean: within_error(mean, _MEAN_ERROR * abs(mean))))


def book_backtest(fit: JointFit, risk: BookRisk, workers: Mapping[str, Any]) -> BookBacktest:
    """Backtest the book on the fit's own panel. A baseline that fails is left out, with a note."""
    kept = fit._history.kept
    prices = pd.DataFrame(kept.values, kept.labels, pd.Index(kept.names, tupleize_cols=False))
    test_dates = min(_MOST_TEST_DATES, len(prices) // 2)
    if test_dates < _FEWEST_TEST_DATES:
        raise InputError(f"That needs {2 * _FEWEST_TEST_DATES} dates, and there are {len(prices)}.")
    request = risk.request
    options = {"transform": fit.transform, "seed": request.seed, **workers}
    amounts = {name: amount for name, amount in risk.amounts.items() if amount}
    notes = []

    def rival_dcc() -> Backtest:
        if len(amounts) > _MOST_DCC_POSITIONS:
            raise InputError(f"It takes up to {_MOST_DCC_POSITIONS} positions, and the book has {len(amounts):,}.")
        run = backtest(baselines.DCC(), prices[list(amounts)], len(prices) - test_dates, **options).portfolio(amounts)
        if run.actual.shape != own.actual.shape:
            raise InputError("The positions' prices end before those of the other series.")
        if not np.allclose(run.actual, own.actual, equal_nan=True):
            notes.append("DCC needs more values to start a series, so on some dates its book lacks a position.")
        return run

    def rival_simulation() -> Backtest:
        plan = job.plan._replace(calibrate=False)
        return run_job(job._replace(model=baselines.HistoricalSimulation(), plan=plan), n_jobs=-1, executor=None)

    # The fit has given the warnings of these values.
    with collect_warnings():
        joint = backtest(fit.model, prices, len(prices) - test_dates, calibrate=request.calibrate, **options)
        own = joint.portfolio(amounts)
        job = job_of(own)
        tests = {OWN: RiskTests.of(job, own, 1, request.alpha)}
        for name, rival in {"DCC": rival_dcc, "historical simulation": rival_simulation}.items():
            try:
                tests[name] = RiskTests.of(job, rival(), 1, request.alpha)
            except InputError as cause:
                notes.append(f"The baseline {name} is left out. {cause}")
    first_means = dict(zip(joint.names, joint.mean[0], strict=True))
    if late := [name for name in amounts if np.isnan(first_means[name])]:
        notes.insert(0, f"The backtest's book lacks {some_of(late)} until there are enough prices.")
    return BookBacktest(tests, notes)
