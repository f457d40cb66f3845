"""What is found of one backtest. Each figure is worked out once, and only if it is asked for."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from bctx_fast.evaluation.pages.risk_tests import (
    PRICES_VERDICT,
    RiskTests,
    is_of_returns,
    mistakes_prices,
    risk_headline,
    risk_tests,
)
from bctx_fast.evaluation.pages.steps import coverage_verdicts, coverages
from bctx_fast.evaluation.rolling import Job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.symbol_run import SymbolBacktest
from bctx_fast.report.records import Verdict
from bctx_fast.utils.lazy import pd


@dataclass(frozen=True, eq=False)
class Assessment:
    """A backtest with its job. `alpha` is the tail probability of its value at risk."""

    job: Job
    run: Backtest
    alpha: float

    @cached_property
    def risk(self) -> list[RiskTests]:
        """The tests at each horizon. There are none unless the series is of returns."""
        if not is_of_returns(self.job, self.run) or mistakes_prices(self.job, self.run):
            return []
        return risk_tests(self.job, self.run, self.alpha)

    @cached_property
    def coverages(self) -> "pd.DataFrame":
        """By step. Symbols have no intervals, so they have no rows."""
        table = coverages(self.run)
        return table if self.job.alphabet is None else table.iloc[:0]

    @cached_property
    def step_scores(self) -> "pd.DataFrame":
        return self.run.scores()

    @cached_property
    def judgement(self) -> tuple[Verdict, list[Verdict]]:
        """The headline, and the verdicts that it rests on."""
        run = self.run
        if isinstance(run, SymbolBacktest):
            hits = f"One step ahead, the likeliest symbol was right {run.accuracy:.1%} of the time"
            return Verdict(f"{hits}, with a log loss of {run.log_loss:.4g}."), []
        if mistakes_prices(self.job, run):
            return PRICES_VERDICT, []
        if self.risk:
            return risk_headline(self.risk), [tests.verdict for tests in self.risk]
        if len(self.coverages):
            return coverage_verdicts(self.coverages)
        error = math.sqrt(run.mse)
        return Verdict(f"One step ahead, the point forecasts have a root mean squared error of {error:.4g}."), []

    @property
    def headline(self) -> Verdict:
        return self.judgement[0]

    @property
    def verdicts(self) -> list[Verdict]:
        return self.judgement[1]

    @cached_property
    def scores(self) -> dict[str, Any]:
        """The one-step scores that take no quantiles, by their keys in JSON."""
        run = self.run
        scores = {"n": len(run.actual), "mse": run.mse, "log_score": run.log_score if run._has("log") else math.nan}
        if isinstance(run, SymbolBacktest):
            scores |= {"log_loss": run.log_loss, "accuracy": run.accuracy}
        return scores

    def figures(self) -> dict[str, Any]:
        """For JSON, which has the counts of breaches for any series, and under "risk" all the tests for returns."""
        run = self.run
        figures = dict(self.scores)
        if run._has("crps"):
            figures["var_test"] = asdict(run.var_test(self.alpha))
            figures["traffic_light"] = asdict(run.traffic_light(self.alpha))
        if run.horizon > 1:
            figures["scores"] = self.step_scores.reset_index().to_dict("records")
            if self.job.alphabet is None and run.cumulative()._has("crps"):
                figures["cumulative_var_test"] = asdict(run.cumulative().var_test(self.alpha))
        return figures | {"risk": [tests.figures() for tests in self.risk]}
