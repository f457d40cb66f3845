"""The result of a backtest."""

import math
import os
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import as_floats, is_pandas
from bctx_fast.distributions.calibration import tail_levels
from bctx_fast.evaluation.coverage import EsTest, TrafficLight, VarTest, es_test, traffic_light, var_test
from bctx_fast.evaluation.distributions import Distributions, pinball
from bctx_fast.report.html import facts_html
from bctx_fast.report.records import Line, Page, Risk
from bctx_fast.results.predictions import Predictions, checked_alpha
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.types import Bools, Floats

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
    # How many values each is the sum of.
    span: int = 1


class Forecasts(NamedTuple):
    """None stands for what the model cannot give."""

    mean: Floats
    variance: Floats | None = None
    log_density: Floats | None = None
    distributions: Distributions | None = None


class Backtest(Predictions):
    """Forecasts of the test values, each made from earlier ones alone. Arrays have one entry for each.

    Over several steps it reads as the first; `step` and `cumulative` give the others.
    A missing value has a forecast and no score: NaN in `actual`, `log_density`, `pit` and `losses`.
    """

    def __init__(self, model: object, targets: Targets, forecasts: Forecasts) -> None:
        self._model, self._targets, self._forecasts = model, targets, forecasts
        self._known: dict[tuple[str, float], Floats] = {}
        # The steps after the first, the sums over all of them, and what makes the report.
        self._later: list[Backtest] = []
        self._sums: Backtest | None = None
        self._page: Callable[[Backtest, float], Page] | None = None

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

    @property
    def horizon(self) -> int:
        """The number of steps from each origin."""
        return 1 + len(self._later)

    def step(self, h: int) -> "Backtest":
        """The forecasts made h steps ahead, labelled by their targets."""
        if checks.whole("The step", h, 1) > self.horizon:
            raise InputError(f"Step {h} is past this backtest's horizon, {self.horizon}. Run it with horizon={h}.")
        return [self, *self._later][h - 1]

    def cumulative(self) -> "Backtest":
        """The forecasts of the sums over the whole horizon, labelled by their last values."""
        if self._targets.alphabet is not None:
            raise InputError("Symbols have no sum. Use step(h).")
        return self._sums or self

    def losses(
        self, loss: str = "crps", *, q: float | None = None, realised: "ArrayLike | pd.Series | None" = None
    ) -> Floats:
        """One for each forecast; lower is better.

        loss: "crps", "log" (minus the log density), "squared" or "absolute" (errors of the mean), "pinball" at the
            level `q`, or "qlike": log v + r / v, for the forecast variance v and the squared error r.
        realised: for "qlike", a measure of variance in place of r: one for each forecast, or by their labels.
        """
        checks.one_of("loss", loss, LOSSES)
        if (q is None) == (loss == "pinball") or (realised is not None and loss != "qlike"):
            raise InputError("q goes with the pinball loss, which needs it, and realised with qlike.")
        if loss == "crps":
            return self._crps.copy()
        if loss == "pinball":
            return pinball(self.actual, self.quantile(q), q)  # type: ignore[arg-type]
        if loss == "qlike":
            variance = np.maximum(self.variance, 1e-300)
            with np.errstate(over="ignore"):
                return (
                    np.log(variance)
                    + (self.losses("squared") if realised is None else self._matched(realised)) / variance
                )
        return -self.log_density if loss == "log" else np.abs(self.actual - self.mean) ** (1 + (loss == "squared"))

    @cached_property
    def _crps(self) -> Floats:
        return self._masked(self._distributions.crps(np.nan_to_num(self.actual)))

    def _matched(self, realised: Any) -> Floats:
        if len(realised) != len(self.actual) or (is_pandas(realised, "Series") and is_dated(realised.index)):
            series = realised if is_pandas(realised, "Series") else pd.Series(as_floats(realised, "realised"))
            realised = (
                series.rolling(self._targets.span).sum().reindex(self.index)
                if self._targets.span > 1
                else series.reindex(self.index)
            )
        values = as_floats(realised, "realised")
        if values.ndim > 1 or not (self._present(values) >= 0).all():
            raise InputError(f"realised needs a variance of 0 or more for each of the {len(self.actual):,} forecasts.")
        return self._masked(values)

    def _has(self, loss: str) -> bool:
        needs = {"log": "log_density", "qlike": "variance", "crps": "distributions", "pinball": "distributions"}
        return loss not in needs or getattr(self._forecasts, needs[loss]) is not None

    def _scores(self, realised: Any = None) -> dict[str, float]:
        def mean(loss: str, **options: Any) -> float:
            return float(self._present(self.losses(loss, **options)).mean()) if self._has(loss) else math.nan

        covered = math.nan
        if self._has("crps") and self._distributions.discrete:
            lower, upper = self.interval(0.9)
            covered = self._present((lower <= self.actual) & (self.actual <= upper)).mean()
        elif self._has("crps"):
            covered = self._present(np.abs(self.pit - 0.5) <= 0.45).mean()
        errors = {"mse": self.mse, "mae": mean("absolute"), "mase": mean("absolute") / self._targets.naive_error}
        log_score = self.log_score if self._has("log") else math.nan
        return errors | {
            "crps": mean("crps"),
            "log_score": log_score,
            "qlike": mean("qlike", realised=realised),
            "coverage_90": float(covered),
        }

    def scores(self, *, realised: "ArrayLike | pd.Series | None" = None) -> "pd.DataFrame":
        """A row for each step. `log_score` is a sum, and the rest are means. NaN marks one that the model lacks."""
        rows = [run._scores(realised) for run in (self, *self._later)]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="step"))

    def _apart(self, values: Any) -> Any:
        """Only forecasts that share no surprise, as the tests assume."""
        stride = self._targets.overlap + 1
        return values[..., ::stride] if self._missing is None else values[..., ::stride][..., ~self._missing[::stride]]

    def _breaches(self, alpha: float) -> Bools:
        return self._apart(self.actual < -self.value_at_risk(alpha))

    def var_test(self, alpha: float = 0.01) -> VarTest:
        """Kupiec's and Christoffersen's tests of the value at risk. Of forecasts that overlap, only some are used."""
        return var_test(self._breaches(alpha), alpha)

    def traffic_light(self, alpha: float = 0.01, window: int | None = 250) -> TrafficLight:
        """The Basel zone of the last `window` forecasts that do not overlap; None is all of them."""
        return traffic_light(self._breaches(alpha)[-checks.whole("window", window or len(self.actual), 1) :], alpha)

    def es_test(self, alpha: float = 0.025) -> EsTest:
        """Acerbi and Szekely's second test of the expected shortfall. A small p-value says that it is too low."""
        levels, weights = tail_levels(checked_alpha(alpha))
        tails = self._apart(self._distributions.quantiles(levels[:, None]))
        return es_test(
            self._apart(self.actual),
            self._breaches(alpha),
            self._apart(self.expected_shortfall(alpha)),
            tails,
            weights,
            alpha,
        )

    def to_frame(self, *, alpha: float | None = None) -> "pd.DataFrame":
        """A row for each forecast. With `alpha`, also its value at risk and expected shortfall."""
        needs = {"actual": "squared", "mean": "squared", "variance": "qlike", "log_density": "log", "pit": "crps"}
        columns = {name: getattr(self, name) for name, loss in needs.items() if self._has(loss)}
        if alpha is not None:
            columns |= {
                "value_at_risk": self.value_at_risk(alpha),
                "expected_shortfall": self.expected_shortfall(alpha),
            }
        return pd.DataFrame(columns, index=self.index)

    def report(self, path: str | os.PathLike[str], alpha: float = 0.01) -> None:
        """Write one self-contained HTML page: the verdict, breaches, calibration, baselines, states and settings."""
        from bctx_fast.report.page import write_page

        if self._page is None:
            raise InputError("A report is of a whole backtest. Call it on the run, and not on one of its steps.")
        write_page(self._page(self, checked_alpha(alpha)), path)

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

    def to_frame(self, *, alpha: float | None = None) -> "pd.DataFrame":
        """A row for each forecast, with the likeliest label and the probability of each."""
        chances = {
            f"p({label})": column for label, column in zip(self._alphabet.labels, self.probabilities.T, strict=True)
        }
        return super().to_frame().assign(mode=self.mode, **chances)


T = TypeVar("T")


def _needed(value: T | None, what: str) -> T:
    if value is None:
        raise InputError(
            f"This model's forecasts have no {what}. Use a score that needs none, such as the squared error."
        )
    return value
