"""The tests of a value at risk at one horizon, each made once, and the verdict that follows the worst of them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.evaluation.coverage import EsTest, TrafficLight, VarTest
from bctx_fast.evaluation.pages.wording import (
    RESULTS,
    SIGNIFICANCE,
    p_cell,
    p_phrase,
    percent,
    simulated_p_cell,
    span_name,
)
from bctx_fast.evaluation.rolling import Job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.features.transform import are_returns
from bctx_fast.models.returns import LEAST_ROWS_TO_TELL_PRICES, look_like_prices
from bctx_fast.report.records import Verdict, worst
from bctx_fast.report.text import figure
from bctx_fast.report.words import counted, listed
from bctx_fast.results.predictions import checked_alpha
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats, Ints

# Basel's tail probability for the expected shortfall.
ES_ALPHA = 0.025
# With fewer breaches expected than in Basel's 250 days at 1%, passing the tests shows little.
_FEWEST_EXPECTED = 2.5
_ZONE_TONES = {"green": "good", "yellow": "doubtful", "red": "bad"}


class Check(NamedTuple):
    """The outcome of one test."""

    name: str
    statistic: float
    p_value: float
    p_text: str
    tone: str
    # What it found, which is told if the tone is not good.
    finding: str


@dataclass(frozen=True, eq=False)
class RiskTests:
    """Every test of the one-step forecasts, or of those of the sums over several steps."""

    run: Backtest
    steps: int
    # Such as "10-day".
    span: str
    # The number of simulated paths behind each forecast, or None where they are exact.
    paths: int | None
    coverage: VarTest
    light: TrafficLight
    # None where some expected shortfall is not a loss.
    shortfall: EsTest | None
    # The label of the series' last value, which the tests may stop short of.
    last_label: Any

    @classmethod
    def of(cls, job: Job, run: Backtest, steps: int, alpha: float) -> "RiskTests":
        coverage = run.var_test(alpha)
        shortfall = None
        if coverage.n:
            with suppress(InputError):
                shortfall = run.es_test(ES_ALPHA)
        paths = job.plan.paths if steps > 1 else None
        light = run.traffic_light(alpha)
        return cls(run, steps, span_name(job, steps), paths, coverage, light, shortfall, _last_label(job))

    @property
    def alpha(self) -> float:
        return self.coverage.alpha

    @cached_property
    def checks(self) -> list[Check]:
        """Kupiec's test, Christoffersen's two, that of the shortfall, and the traffic light, in that order."""
        test = self.coverage
        excess = "many" if test.breaches > test.expected else "few"
        return [
            _exact_check("Kupiec test", test.kupiec_statistic, test.kupiec_p_value, f"too {excess} breaches"),
            _exact_check(
                "Christoffersen independence test",
                test.independence_statistic,
                test.independence_p_value,
                "breaches depend on the one before",
            ),
            _exact_check(
                "Christoffersen conditional coverage test",
                test.christoffersen_statistic,
                test.christoffersen_p_value,
                "their number and timing together are unlikely",
            ),
            self._shortfall_check(),
            self._light_check(),
        ]

    def _shortfall_check(self) -> Check:
        name = "Acerbi-Szekely shortfall test"
        if self.shortfall is None:
            return Check(name, math.nan, math.nan, "-", "doubtful", "not made, as some shortfall is not a loss")
        p_value = self.shortfall.p_value
        text = simulated_p_cell(p_value)
        finding = f"losses pass the {percent(ES_ALPHA)} expected shortfall ({p_phrase(text)})"
        return Check(name, self.shortfall.statistic, p_value, text, _tone_of(p_value), finding)

    def _light_check(self) -> Check:
        light = self.light
        finding = f"{light.zone} zone, with {_breaches(light.breaches)} in the last {light.n:,}"
        return Check("Basel traffic light", math.nan, math.nan, "-", _ZONE_TONES[light.zone], finding)

    @property
    def _has_few_forecasts(self) -> bool:
        return self.coverage.expected < _FEWEST_EXPECTED

    @property
    def tone(self) -> str:
        least = "doubtful" if self._has_few_forecasts else "good"
        return worst([least, *(check.tone for check in self.checks)])

    @property
    def finding(self) -> str:
        """What follows "The value at risk" in a sentence."""
        if self.tone == "good":
            return "passes its tests"
        if self.tone == "bad":
            return "fails " + listed([f"the {check.name}" for check in self.checks if check.tone == "bad"])
        if self.light.zone == "yellow":
            return "is in Basel's yellow zone"
        if self._has_few_forecasts:
            return "is not rejected, but so few forecasts can show little"
        return "is not rejected, but its shortfall could not be tested"

    @property
    def verdict(self) -> Verdict:
        """The count of breaches, and what each test that did not pass found."""
        test = self.coverage
        tested = counted(test.n, "forecast" if self.steps == 1 else "separate span")
        sentences = [
            f"{self.span} value at risk: {RESULTS[self.tone]}.",
            f"It had {_breaches(test.breaches)} in {tested}, against {test.expected:,.1f} expected.",
        ]
        sentences += [f"{check.name}: {check.finding}." for check in self.checks if check.tone != "good"]
        if self._has_few_forecasts:
            sentences.append("With so few expected, the tests have little power.")
        if self.early_end:
            sentences.append(self.early_end)
        return Verdict(" ".join(sentences), self.tone)

    @property
    def early_end(self) -> str:
        """A sentence, if the latest values are not tested. Origins stop where no whole horizon follows them."""
        if not len(self.tested_rows):
            return ""
        last_tested = self.run.index[self.tested_rows[-1]]
        if last_tested == self.last_label:
            return ""
        return f"Values after {figure(last_tested)} are not tested."

    @cached_property
    def tested_rows(self) -> Ints:
        """The positions of the forecasts that the tests use."""
        return self.run._non_overlapping(np.arange(len(self.run.actual)))

    @cached_property
    def value_at_risk(self) -> Floats:
        return self.run.value_at_risk(self.alpha)

    @cached_property
    def breach_rows(self) -> Ints:
        """The positions of the tested forecasts that were breached, the latest first."""
        rows = self.tested_rows[::-1]
        return rows[self.run.actual[rows] < -self.value_at_risk[rows]]

    def breaches(self) -> "pd.DataFrame":
        """Each breach's loss and limit, by the label of its last value."""
        rows = self.breach_rows
        labels = self.run.index[rows].to_flat_index()
        loss = -self.run.actual[rows]
        limit = self.value_at_risk[rows]
        title = "date" if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) else "row"
        return pd.DataFrame({"loss": loss, "value at risk": limit, "excess": loss - limit}, labels.rename(title))

    def limit_errors(self) -> Floats:
        """The simulation error of each breach's limit: that of a sample quantile, sqrt(a (1 - a) / paths) / f.

        The density f comes from the distance between the quantiles at a / 2 and 3 a / 2.
        """
        if self.paths is None:
            return np.zeros(len(self.breach_rows))
        tail = min(self.alpha, 1 - self.alpha)
        low, high = self.run.quantile([self.alpha - tail / 2, self.alpha + tail / 2])[:, self.breach_rows]
        return math.sqrt(self.alpha * (1 - self.alpha) / self.paths) * (high - low) / tail

    def figures(self) -> dict[str, Any]:
        """For JSON."""
        return {
            "steps": self.steps,
            "horizon": self.span,
            "tone": self.tone,
            "var_test": asdict(self.coverage),
            "traffic_light": asdict(self.light),
            "es_test": None if self.shortfall is None else asdict(self.shortfall),
            "breaches": self.breaches().reset_index().to_dict("records"),
        }


def _last_label(job: Job) -> Any:
    """That of the last value that is not missing, or its position if the series has no labels."""
    data = job.data
    row = int(np.flatnonzero(~np.isnan(data.values))[-1])
    return data.skipped + row if data.labels is None else data.labels[row]


def _breaches(count: int) -> str:
    return counted(count, "breach", "breaches")


def _tone_of(p_value: float) -> str:
    return "bad" if p_value < SIGNIFICANCE else "good"


def _exact_check(name: str, statistic: float, p_value: float, fault: str) -> Check:
    text = p_cell(p_value)
    return Check(name, statistic, p_value, text, _tone_of(p_value), f"{fault} ({p_phrase(text)})")


def is_of_returns(job: Job, run: Backtest) -> bool:
    """Whether the series is taken as returns, by its transform, its model or its values."""
    if job.plan.undoes_transform:
        return False
    return job.alphabet is None and are_returns(job.model, job.plan.transform, run._present(run.actual))


def mistakes_prices(job: Job, run: Backtest) -> bool:
    """Whether values are taken as returns although they look like prices, all together or in training."""
    if job.plan.transform is not None or not is_of_returns(job, run):
        return False
    values = job.data.values
    training = values[: job.plan.start]
    training = training[~np.isnan(training)]
    if len(training) > LEAST_ROWS_TO_TELL_PRICES and look_like_prices(training):
        return True
    return look_like_prices(values[~np.isnan(values)])


def alpha_warnings(alpha: float) -> list[str]:
    """What `checked_alpha` warns of, for a report to keep."""
    with collect_warnings() as notes:
        checked_alpha(alpha)
    return notes


PRICES_VERDICT = Verdict(
    "These look like prices and not returns, so no value at risk is tested. Use the transform logreturn.", "bad"
)


def risk_tests(job: Job, run: Backtest, alpha: float) -> list[RiskTests]:
    """The tests of one step, and of the sums over a longer horizon, where those forecasts have distributions."""
    runs = {1: run, run.horizon: run.cumulative()}
    return [RiskTests.of(job, each, steps, alpha) for steps, each in runs.items() if each._has("crps")]


def risk_headline(horizons: Sequence[RiskTests]) -> Verdict:
    """What the worst of the horizons found, with the name of each horizon that found the same."""
    tone = worst(tests.tone for tests in horizons)
    spans_by_finding: dict[str, list[str]] = {}
    for tests in horizons:
        if tests.tone == tone:
            spans_by_finding.setdefault(tests.finding, []).append(tests.span)
    level = percent(horizons[0].alpha)
    sentences = [f"The {listed(spans)} {level} value at risk {finding}." for finding, spans in spans_by_finding.items()]
    return Verdict(" ".join(sentences), tone)
