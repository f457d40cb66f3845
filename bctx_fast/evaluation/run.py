"""The result of a backtest."""

import inspect
import math
import os
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.data.series import as_floats, is_pandas
from bctx_fast.distributions.atoms import randomised_pits
from bctx_fast.distributions.calibration import tail_levels
from bctx_fast.evaluation.atoms import count_atoms, matched_on_grid
from bctx_fast.evaluation.coverage import EsTest, TrafficLight, VarTest, es_test, traffic_light, var_test
from bctx_fast.evaluation.distributions import Distributions, pinball
from bctx_fast.evaluation.losses import (
    LEAST_SHARE,
    NEEDS,
    LackingFigureError,
    Loss,
    checked_loss,
    own_losses,
    qlike_mean,
    warn_if_variance,
)
from bctx_fast.evaluation.records import Forecasts, Targets
from bctx_fast.report.findings import Report
from bctx_fast.report.html import facts_html
from bctx_fast.report.records import Line, Risk
from bctx_fast.results.path_statistics import floored
from bctx_fast.results.predictions import Predictions, checked_alpha
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.types import Bools, Floats

# The most arrays of quantiles and tail means that are kept, as each may cost a replay of the walk.
_MOST_CACHED = 9
# The members that `by_step` takes: the arrays, and the methods that return one.
_ARRAYS = ("actual", "index", "mean", "median", "variance", "volatility", "log_density", "pit")
_METHODS = ("quantile", "interval", "value_at_risk", "expected_shortfall", "losses")

T = TypeVar("T")


class Backtest(Predictions):
    """Forecasts of the test values, each made from earlier values alone. Made by `backtest`.

    Arrays have shape (n,), with an entry for each of the n origins. With a horizon above 1, the members describe the
    one-step forecasts; `step` and `cumulative` give the backtests of the later steps and of their sum.

    A missing value has a forecast and no score: NaN in `actual`, `log_density`, `pit` and `losses`. An external
    forecaster may have no variance, density or distribution; members that need one then raise an `InputError`.
    """

    def __init__(self, model: object, targets: Targets, forecasts: Forecasts) -> None:
        self._model = model
        self._targets = targets
        self._forecasts = forecasts
        self._cache: dict[tuple[str, float], Floats] = {}
        # The steps after the first, the sums over all of them, and what makes the report.
        self._later: list[Backtest] = []
        self._sums: Backtest | None = None
        self._page: Callable[[Backtest, float], Report] | None = None
        # The warnings that were given while it ran.
        self._warnings: list[str] = []
        # With a transform: what makes the backtest in levels.
        self._make_levels: Callable[[], Backtest] | None = None

    def __repr__(self) -> str:
        score = f", log_score={self.log_score:.6g}" if self._has("log") else ""
        return f"Backtest(n={len(self.actual)}, mse={self.mse:.6g}{score})"

    @property
    def model(self) -> object:
        """The model or external forecaster that made the forecasts."""
        return self._model

    @property
    def name(self) -> Hashable:
        """The series' name, or None."""
        return self._targets.name

    @property
    def actual(self) -> Floats:
        """The values that were forecast, shape (n,)."""
        return self._targets.actual

    @property
    def index(self) -> "pd.Index":
        """The labels of those values, or their positions in the series."""
        index = self._targets.labels
        return pd.RangeIndex(index.start, index.stop, index.step) if isinstance(index, range) else pd.Index(index)

    @property
    def mean(self) -> Floats:
        """The mean of each forecast, shape (n,)."""
        return self._forecasts.mean

    @property
    def variance(self) -> Floats:
        """The variance of each forecast, shape (n,)."""
        return _needed(self._forecasts.variance, "variance")

    @property
    def log_density(self) -> Floats:
        """The log density of each forecast at the actual value, shape (n,)."""
        return self._masked(_needed(self._forecasts.log_density, "density"))

    @cached_property
    def _missing(self) -> Bools | None:
        return np.isnan(self.actual) if np.isnan(self.actual.sum()) else None

    def _leave_unscored(self, rows: Bools) -> None:
        """Take these actual values as missing."""
        self._targets = self._targets._replace(actual=np.where(rows, np.nan, self.actual))
        for cached in ("_missing", "pit", "_crps"):
            vars(self).pop(cached, None)

    def _masked(self, values: Floats) -> Floats:
        """The values, with NaN where the actual one is missing."""
        return values if self._missing is None else np.where(self._missing, np.nan, values)

    def _present(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values whose actual one is not missing."""
        return values if self._missing is None else values[~self._missing]

    @property
    def mse(self) -> float:
        """The mean squared error of `mean`."""
        errors = self._present(self.actual - self.mean)
        return float(np.einsum("i,i", errors, errors)) / len(errors)

    @property
    def log_score(self) -> float:
        """The sum of `log_density`, in nats. Higher is better."""
        return float(self._present(self.log_density).sum())

    @property
    def _distributions(self) -> Distributions:
        return _needed(self._forecasts.distributions, "distribution")

    @cached_property
    def pit(self) -> Floats:
        """The PIT values P(Y <= actual) under each forecast, shape (n,). A true model's are uniform.

        Where the actual value has a probability of its own, as a count, a tick or an exact 0 may, its PIT value is
        drawn evenly between P(Y < actual) and P(Y <= actual), with a fixed seed. Those of symbols are not.
        """
        pits = self._distributions.pit(np.nan_to_num(self.actual))
        if self._randomises_pits:
            assert self._forecasts.atoms is not None
            pits = randomised_pits(pits, self.log_density, self._forecasts.atoms)
        return self._masked(pits)

    @property
    def _randomises_pits(self) -> bool:
        return self._atom_count > 0 and self._targets.alphabet is None

    @property
    def _atom_count(self) -> int:
        return count_atoms(self._forecasts, self.actual)

    def _cached(self, figure: str, q: float) -> Floats:
        if (figure, q) not in self._cache:
            if len(self._cache) >= _MOST_CACHED:
                oldest = next(iter(self._cache))
                self._cache.pop(oldest)
            self._cache[figure, q] = getattr(self._distributions, figure)(q)
        return self._cache[figure, q].copy()

    def _quantile(self, q: float) -> Floats:
        quantile = floored(self._cached("quantile", q), self._forecasts.never_negative)
        return matched_on_grid(quantile, self.actual, self._forecasts.tick)

    def _tail_mean(self, q: float) -> Floats:
        return floored(self._cached("tail_mean", q), self._forecasts.never_negative)

    @property
    def horizon(self) -> int:
        """The number of steps from each origin."""
        return 1 + len(self._later)

    def step(self, h: int) -> "Backtest":
        """The forecasts made h steps ahead.

        Parameters
        ----------
        h : int
            From 1 to `horizon`.

        Returns
        -------
        Backtest
            With the same origins, and labelled by its targets. Past the first step, quantiles are interpolated from
            a grid of 35 levels between 0.02% and 99.98%.
        """
        if checks.whole("The step", h, 1) > self.horizon:
            raise InputError(f"Step {h} is past this backtest's horizon, {self.horizon}. Run it with horizon={h}.")
        return [self, *self._later][h - 1]

    def cumulative(self) -> "Backtest":
        """The forecasts of the sums over the whole horizon. Symbols have none.

        Returns
        -------
        Backtest
            With the same origins, and labelled by the last value of each sum.
        """
        if self._targets.alphabet is not None:
            raise InputError("Symbols have no sum. Use step(h).")
        return self._sums or self

    def levels(self) -> "Backtest":
        """The backtest in the series' own units, before its transform. Its `cumulative` sums those levels.

        A backtest keeps no paths, so the first call runs it again, with the same random numbers. `levels=True` in
        `backtest` gives the same result from one run.

        Returns
        -------
        Backtest
            With the same origins, or this backtest if it has no transform. After a log or a return, means and
            variances leave out 0.1% of each tail, as in `Forecast.levels`.
        """
        if self._targets.transform is None or self._targets.in_levels:
            return self
        if self._targets.span > 1:
            raise InputError("These sums have no levels. For the sums of the levels, use levels().cumulative().")
        return self._levels

    @cached_property
    def _levels(self) -> "Backtest":
        if self._make_levels is None:
            raise InputError("A joint backtest has no levels. Backtest the series on its own.")
        # The first run has given the same warnings.
        with collect_warnings():
            return self._make_levels()

    def _offer_levels(self, make: Callable[[], "Backtest"]) -> None:
        """Say how to make the levels of this backtest, and so those of its steps."""
        self._make_levels = make
        for h, later in enumerate(self._later, start=2):
            later._make_levels = partial(self._levels_at, h)

    def _levels_at(self, h: int) -> "Backtest":
        return self.levels()._step_alone(h)

    def _step_alone(self, h: int) -> "Backtest":
        """As `step`, but the first does not bring the later steps with it."""
        chosen = self.step(h)
        if chosen.horizon == 1:
            return chosen
        first = type(self)(self._model, self._targets, self._forecasts)
        first._make_levels = partial(self._levels_at, 1)
        return first

    def by_step(self, member: str = "mean", *arguments: Any, **options: Any) -> NDArray[Any]:
        """A member of every step, as an array with a row for each origin and a column for each step.

        Parameters
        ----------
        member : str
            One of the arrays "actual", "index", "mean", "median", "variance", "volatility", "log_density" and "pit",
            or of the methods "quantile", "interval", "value_at_risk", "expected_shortfall" and "losses".
        *arguments, **options
            Those of the method, as in `by_step("quantile", 0.9)` and `by_step("losses", "pinball", q=0.9)`.

        Returns
        -------
        ndarray of shape (n, horizon)
            Several quantiles, or the two ends of an interval, add a first axis.
        """
        checks.one_of("member", member, _ARRAYS + _METHODS)
        steps = (self, *self._later)
        if member in _ARRAYS:
            if arguments or options:
                raise InputError(f"{member} takes no arguments. Leave them out.")
            return np.stack([getattr(step, member) for step in steps], axis=-1)
        try:
            inspect.signature(getattr(self, member)).bind(*arguments, **options)
        except TypeError as error:
            raise InputError(f"Give by_step the arguments of {member}: {error}.") from None
        return np.stack([getattr(step, member)(*arguments, **options) for step in steps], axis=-1)

    def losses(
        self, loss: Loss = "crps", *, q: float | None = None, realised: "ArrayLike | pd.Series | None" = None
    ) -> Floats:
        """The loss of each forecast. Lower is better.

        Parameters
        ----------
        loss : {"crps", "log", "squared", "absolute", "pinball", "qlike", "qlike_mean"} or callable
            For the actual value y, and a forecast with CDF F, density f, mean m, variance v and q quantile x::

                crps        the integral over t of (F(t) - [y <= t])^2
                log         -log f(y)
                squared     (y - m)^2
                absolute    |y - m|
                pinball     (y - x) (q - [y < x])
                qlike       log v + (y - m)^2 / v, for returns
                qlike_mean  log m + y / m, for a series that is itself a variance

            A function takes this backtest, and returns shape (n,), or (n, horizon) to be averaged over the steps.
        q : float, optional
            The level of the pinball loss.
        realised : array-like or Series, optional
            For "qlike", a realised variance in place of (y - m)^2: one for each forecast, or matched by label.

        Returns
        -------
        ndarray of shape (n,)
        """
        if checked_loss(loss) == "qlike" and realised is None and self._has("qlike"):
            warn_if_variance(self._targets)
        return self._losses(loss, q, realised)

    def _losses(self, loss: Loss, q: float | None, realised: "ArrayLike | pd.Series | None") -> Floats:
        q_is_misplaced = (q is not None) != (loss == "pinball")
        realised_is_misplaced = realised is not None and loss != "qlike"
        if q_is_misplaced or realised_is_misplaced:
            raise InputError("q goes with the pinball loss, which needs it, and realised with qlike.")
        if callable(loss):
            return self._masked(own_losses(loss, self))
        if loss == "qlike_mean":
            return self._masked(qlike_mean(self._targets, self.mean))
        if q is not None:
            return pinball(self.actual, self.quantile(q), q)
        if loss == "crps":
            return self._crps.copy()
        if loss == "log":
            return -self.log_density
        if loss == "qlike":
            return self._qlike(realised)
        errors = self.actual - self.mean
        return errors**2 if loss == "squared" else np.abs(errors)

    @cached_property
    def _crps(self) -> Floats:
        return self._masked(self._distributions.crps(np.nan_to_num(self.actual)))

    def _qlike(self, realised: "ArrayLike | pd.Series | None") -> Floats:
        least_variance = (LEAST_SHARE * self._targets.naive_error) ** 2
        variance = np.where(self.variance > 0, self.variance, least_variance)
        with np.errstate(over="ignore"):
            proxy = self.losses("squared") if realised is None else self._matched(realised)
            losses = np.log(variance) + proxy / variance
        # Constant training values give no such error, and then the loss has no bound.
        return self._masked(np.where(np.isnan(variance), np.inf, losses))

    def _matched(self, realised: Any) -> Floats:
        """A realised variance for each forecast. Those given for the whole series are summed over a target's span."""
        is_series = is_pandas(realised, "Series")
        if len(realised) != len(self.actual) or (is_series and is_dated(realised.index)):
            series = realised if is_series else pd.Series(as_floats(realised, "realised"))
            if self._targets.span > 1:
                series = series.rolling(self._targets.span).sum()
            realised = series.reindex(self.index)
        values = as_floats(realised, "realised")
        if values.ndim > 1 or not (self._present(values) >= 0).all():
            raise InputError(f"realised needs a variance of 0 or more for each of the {len(self.actual):,} forecasts.")
        return self._masked(values)

    def _has(self, loss: str) -> bool:
        """Whether the forecasts hold what this loss needs."""
        return getattr(self._forecasts, NEEDS[loss]) is not None

    def _mean_loss(self, loss: str, realised: "ArrayLike | pd.Series | None" = None) -> float:
        if not self._has(loss):
            return math.nan
        return float(self._present(self._losses(loss, None, realised)).mean())

    def _coverage_90(self) -> float:
        """The share of values inside their central 90% intervals."""
        if not self._has("crps"):
            return math.nan
        if self._distributions.discrete:
            lower, upper = self.interval(0.9)
            covered = (lower <= self.actual) & (self.actual <= upper)
        else:
            covered = np.abs(self.pit - 0.5) <= 0.45
        return float(self._present(covered).mean())

    def _scores(self, realised: "ArrayLike | pd.Series | None" = None) -> dict[str, float]:
        mae = self._mean_loss("absolute")
        return {
            "mse": self.mse,
            "mae": mae,
            "mase": mae / self._targets.naive_error,
            "crps": self._mean_loss("crps"),
            "log_score": self.log_score if self._has("log") else math.nan,
            "qlike": self._mean_loss("qlike", realised),
            "coverage_90": self._coverage_90(),
        }

    def scores(self, *, realised: "ArrayLike | pd.Series | None" = None) -> "pd.DataFrame":
        """The usual scores of each step.

        Parameters
        ----------
        realised : array-like or Series, optional
            Realised variances for QLIKE, as in `losses`.

        Returns
        -------
        DataFrame
            A row for each step. `mse`, `mae`, `crps` and `qlike` are means of `losses`, and `log_score` is a sum.
            `mase` is `mae` over that of the seasonal naive forecast on the training values. `coverage_90` is the
            share of values inside their central 90% intervals. NaN marks a score that the model cannot have.
        """
        rows = [run._scores(realised) for run in (self, *self._later)]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="step"))

    def _non_overlapping(self, values: NDArray[Any]) -> NDArray[Any]:
        """Along the last axis, the scored forecasts that share no innovation, as the tests assume."""
        stride = self._targets.overlap + 1
        spaced = values[..., ::stride]
        return spaced if self._missing is None else spaced[..., ~self._missing[::stride]]

    def _breaches(self, alpha: float) -> Bools:
        return self._non_overlapping(self.actual < -self.value_at_risk(alpha))

    def var_test(self, alpha: float = 0.01) -> VarTest:
        """Kupiec's and Christoffersen's tests of the value at risk, on forecasts that do not overlap.

        Parameters
        ----------
        alpha : float
            The probability of a breach: 0.01 for a 99% value at risk.

        Returns
        -------
        VarTest
            The count of breaches, and each test's statistic and p-value.
        """
        test = var_test(self._breaches(alpha), alpha)
        if self._randomises_pits and test.breaches < test.expected:
            self._warn_of_ties(alpha)
        return test

    def _warn_of_ties(self, alpha: float) -> None:
        """Where the value at risk is itself a likely value, a true model has fewer breaches than the share alpha."""
        ties = np.count_nonzero(self._non_overlapping(self.actual == -self.value_at_risk(alpha)))
        if ties:
            warn(
                f"The value at risk was met exactly {ties:,} times, and those are no breaches. So Kupiec's test may "
                "reject a true model of such values for too few. Judge it by the share of pit below alpha."
            )

    def traffic_light(self, alpha: float = 0.01, window: int | None = 250) -> TrafficLight:
        """The Basel zone of the value at risk, on forecasts that do not overlap.

        Parameters
        ----------
        alpha : float
            The probability of a breach.
        window : int or None
            How many of the latest forecasts count. None is all of them.

        Returns
        -------
        TrafficLight
        """
        breaches = self._breaches(alpha)
        count = checks.whole("window", window or len(self.actual), 1)
        return traffic_light(breaches[-count:], alpha)

    def es_test(self, alpha: float = 0.025) -> EsTest:
        """Acerbi and Szekely's second test of the expected shortfall, on forecasts that do not overlap.

        Parameters
        ----------
        alpha : float
            The probability of the tail. Every expected shortfall must be above 0, as for returns.

        Returns
        -------
        EsTest
            A small p-value says that the expected shortfall is too low.
        """
        _, weights = tail_levels(checked_alpha(alpha))
        quantiles, tail_means = self._distributions.tail(alpha)
        tail_quantiles = self._non_overlapping(quantiles)
        actual = self._non_overlapping(self.actual)
        shortfall = self._non_overlapping(-tail_means)
        return es_test(actual, self._breaches(alpha), shortfall, tail_quantiles, weights, alpha)

    def to_frame(self, *, alpha: float | None = None) -> "pd.DataFrame":
        """The forecasts as a table.

        Parameters
        ----------
        alpha : float, optional
            Adds the columns `value_at_risk` and `expected_shortfall`, for this tail probability.

        Returns
        -------
        DataFrame
            A row for each forecast: `actual`, `mean`, and those of `variance`, `log_density` and `pit` that the
            model has.
        """
        columns = {"actual": self.actual, "mean": self.mean}
        if self._forecasts.variance is not None:
            columns["variance"] = self.variance
        if self._forecasts.log_density is not None:
            columns["log_density"] = self.log_density
        if self._forecasts.distributions is not None:
            columns["pit"] = self.pit
        if alpha is not None:
            columns["value_at_risk"] = self.value_at_risk(alpha)
            columns["expected_shortfall"] = self.expected_shortfall(alpha)
        frame = pd.DataFrame(columns, index=self.index)
        if self._targets.overlap:
            # `diebold_mariano` reads it, so that a frame is tested as its backtest would be.
            frame.attrs["overlap"] = self._targets.overlap
        if self._forecasts.log_density is not None:
            frame.attrs["atoms"] = self._atom_count
        return frame

    def summary(self, alpha: float = 0.01) -> Report:
        """The verdicts, tests, settings and warnings, to print, to export, or to write as a page.

        Parameters
        ----------
        alpha : float
            The tail probability of the value at risk, which is tested for returns.

        Returns
        -------
        Report
        """
        if self._page is None:
            raise InputError("A report is of a whole backtest. Call it on the run, and not on one of its steps.")
        return self._page(self, checked_alpha(alpha))

    def report(self, path: str | os.PathLike[str], alpha: float = 0.01) -> None:
        """Write `summary` as one self-contained HTML page, with charts, baselines and states.

        Parameters
        ----------
        path : str or path
            The file to write.
        alpha : float
            The tail probability of the value at risk, which is shown for returns.
        """
        self.summary(alpha).write_page(path)

    def plot(self, alpha: float = 0.01, ax: Axes | None = None) -> Axes:
        """Draw the values, their forecast volatility, the value at risk and its breaches.

        Parameters
        ----------
        alpha : float
            The tail probability of the value at risk.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from bctx_fast.report.series_plots import plot_risk

        line = Line(self.name, self.actual, self.index)
        title = "forecast volatility and value at risk"
        return plot_risk(Risk(line, title, alpha, self.mean, self.volatility, -self.value_at_risk(alpha)), ax)

    def _repr_html_(self) -> str:
        facts = {"test values": len(self.actual), "mean squared error": self.mse}
        if self._has("log"):
            facts["log score"] = self.log_score
        return facts_html(facts)


def _needed(value: T | None, what: str) -> T:
    if value is None:
        raise LackingFigureError(
            f"This model's forecasts have no {what}. Use a score that needs none, such as the squared error."
        )
    return value
