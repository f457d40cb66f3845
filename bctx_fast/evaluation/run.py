"""The result of a backtest."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bctx_fast._data.alphabet import Alphabet
from bctx_fast._utils.errors import InputError
from bctx_fast._utils.lazy import Axes, pd
from bctx_fast._utils.types import Bools, Floats
from bctx_fast.evaluation.coverage import VarTest, var_test
from bctx_fast.evaluation.distributions import Distributions
from bctx_fast.report.html import facts_html
from bctx_fast.report.records import Line, Risk
from bctx_fast.results.predictions import Predictions

LOSSES = ("log", "squared", "absolute", "crps", "qlike", "pinball")


class Targets(NamedTuple):
    """The values that were forecast. NaN marks one that is missing."""

    actual: Floats
    # Their labels, or else their positions.
    index: Any
    name: Any = None
    # The training values' mean absolute error under the seasonal naive forecast, which scales the MASE.
    naive_error: float = math.nan
    # How many earlier forecasts share some of each one's surprises.
    overlap: int = 0
    alphabet: Alphabet | None = None


class Forecasts(NamedTuple):
    """None stands for what the model cannot give."""

    mean: Floats
    variance: Floats | None = None
    log_density: Floats | None = None
    distributions: Distributions | None = None


class Backtest(Predictions):
    """Forecasts of the test values, each made from earlier ones alone. Arrays have one entry for each.

    A missing value has a forecast and no score: NaN in `actual`, `log_density`, `pit` and `losses`.
    """

    def __init__(self, model: object, targets: Targets, forecasts: Forecasts) -> None:
        self._model, self._targets, self._forecasts = model, targets, forecasts
        self._known: dict[tuple[str, float], Floats] = {}

    def __repr__(self) -> str:
        score = "" if self._forecasts.log_density is None else f", log_score={self.log_score:.6g}"
        return f"Backtest(n={len(self.actual)}, mse={self.mse:.6g}{score})"

    @property
    def model(self) -> object:
        """What made the forecasts."""
        return self._model

    @property
    def name(self) -> Hashable:
        """The series' name, if it has one."""
        return self._targets.name

    @property
    def actual(self) -> Floats:
        """The values that were forecast."""
        return self._targets.actual

    @property
    def index(self) -> "pd.Index":
        """The test values' labels, or their positions in the series."""
        index = self._targets.index
        return pd.RangeIndex(index.start, index.stop, index.step) if isinstance(index, range) else pd.Index(index)

    @property
    def mean(self) -> Floats:
        """The mean of each forecast."""
        return self._forecasts.mean

    @property
    def variance(self) -> Floats:
        """The variance of each forecast."""
        return _needed(self._forecasts.variance, "variance")

    @property
    def log_density(self) -> Floats:
        """The log density of each forecast, at the actual value."""
        return self._masked(_needed(self._forecasts.log_density, "density"))

    @cached_property
    def _missing(self) -> Bools | None:
        return np.isnan(self.actual) if np.isnan(self.actual.sum()) else None

    def _masked(self, values: Floats) -> Floats:
        return values if self._missing is None else np.where(self._missing, np.nan, values)

    def _present(self, values: Any) -> Any:
        return values if self._missing is None else values[~self._missing]

    @property
    def mse(self) -> float:
        """The mean squared error."""
        errors = self._present(self.actual - self.mean)
        return float(np.einsum("i,i", errors, errors)) / len(errors)

    @property
    def log_score(self) -> float:
        """The summed log density. Higher is better."""
        return float(self._present(self.log_density).sum())

    @property
    def _distributions(self) -> Distributions:
        return _needed(self._forecasts.distributions, "distribution")

    @cached_property
    def pit(self) -> Floats:
        """The forecast probability of a value at or below the actual one; uniform for a true model."""
        return self._masked(self._distributions.pit(np.nan_to_num(self.actual)))

    def _remembered(self, figure: str, q: float) -> Floats:
        if (figure, q) not in self._known:
            if len(self._known) > 8:
                self._known.pop(next(iter(self._known)))
            self._known[figure, q] = getattr(self._distributions, figure)(q)
        return self._known[figure, q].copy()

    def _quantile(self, q: float) -> Floats:
        return self._remembered("quantile", q)

    def _tail_mean(self, q: float) -> Floats:
        return self._remembered("tail_mean", q)

    def var_test(self, alpha: float = 0.01) -> VarTest:
        """Kupiec's and Christoffersen's tests of the value at risk."""
        return var_test(self._present(self.actual < -self.value_at_risk(alpha)), alpha)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each forecast."""
        columns = ("actual", "mean", "variance", "log_density", "pit")
        return pd.DataFrame({name: getattr(self, name) for name in columns}, index=self.index)

    def plot(self, alpha: float = 0.01, ax: Axes | None = None) -> Axes:
        """The values, their forecast volatility, the value at risk and its breaches. Returns the Axes."""
        from bctx_fast.report.series_plots import plot_risk

        line, title = Line(self.name, self.actual, self.index), "forecast volatility and value at risk"
        return plot_risk(Risk(line, title, alpha, self.mean, self.volatility, -self.value_at_risk(alpha)), ax)

    def _repr_html_(self) -> str:
        facts = {"test values": len(self.actual), "mean squared error": self.mse}
        return facts_html(facts | ({} if self._forecasts.log_density is None else {"log score": self.log_score}))


class SymbolBacktest(Backtest):
    """A backtest of symbols, with the probability of each."""

    @property
    def _alphabet(self) -> Alphabet:
        return _needed(self._targets.alphabet, "alphabet")

    @cached_property
    def probabilities(self) -> Floats:
        """A row for each forecast and a column for each label of the alphabet."""
        return self._distributions.probabilities(self._alphabet.support)

    @property
    def mode(self) -> NDArray[Any]:
        """The likeliest label of each forecast."""
        return self._alphabet.decode(self._alphabet.support[self.probabilities.argmax(axis=1)])

    @property
    def log_loss(self) -> float:
        """Minus the mean log probability of the actual symbols, in nats."""
        return -float(self._present(self.log_density).mean())

    @property
    def accuracy(self) -> float:
        """The share of symbols that were their forecast's likeliest."""
        return float(self._present(self._alphabet.support[self.probabilities.argmax(axis=1)] == self.actual).mean())

    def to_frame(self, alpha: float | None = None) -> "pd.DataFrame":
        """A row for each forecast, with the likeliest label and the probability of each."""
        chances = {
            f"p({label})": column for label, column in zip(self._alphabet.labels, self.probabilities.T, strict=True)
        }
        return super().to_frame().assign(mode=self.mode, **chances)


def backtest_of(model: object, targets: Targets, forecasts: Forecasts) -> Backtest:
    return (Backtest if targets.alphabet is None else SymbolBacktest)(model, targets, forecasts)


T = TypeVar("T")


def _needed(value: T | None, what: str) -> T:
    if value is None:
        raise InputError(
            f"This model's forecasts have no {what}. Use a score that needs none, such as the squared error."
        )
    return value
