"""Forecasts: exact at one step, and simulated beyond."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Shape, as_floats, observe
from bctx_fast.distributions.calibration import corrected_levels, tail_levels
from bctx_fast.distributions.families import tail_rule
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import REPLICATES
from bctx_fast.distributions.paths import CHANCES, Paths
from bctx_fast.features.history import Past
from bctx_fast.features.transform import NAMES, Transform
from bctx_fast.report.html import table_html
from bctx_fast.report.records import Fan, Line
from bctx_fast.results.predictions import Predictions
from bctx_fast.results.simulated import Simulated
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats

_SUMS = Transform("diff", 0.0)
_FIGURES = ("mean", "variance", "volatility", "median", "quantile", "value_at_risk", "expected_shortfall")
_FAN_LEVELS = (0.95, 0.8, 0.5)


class Origin(NamedTuple):
    """Where a forecast starts, and how it was asked for."""

    past: Past
    paths: int
    seed: Any
    index: Any = None
    # Whether the series was never negative, and its model is to say so.
    floored: bool = False
    # Earlier probability transforms, sorted, if quantiles are to be corrected by them.
    ranked: Floats | None = None


class Forecast(Predictions):
    """The distribution of each of the next values. Arrays have one entry for each step."""

    def __init__(self, first: Mixture, paths: Paths | None, origin: Origin, view: Transform | None = None) -> None:
        self._first, self._paths, self._origin, self._view = first, paths, origin, view

    def __repr__(self) -> str:
        return f"Forecast(horizon={self.horizon}, mean={np.array2string(self.mean, precision=4, threshold=8)})"

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return 1 if self._paths is None else len(self._paths.samples)

    def _future(self) -> Any:
        given = self._origin.index
        return self._origin.past.frontier.future(self.horizon) if given is None else given

    @property
    def index(self) -> "pd.Index":
        """The labels that continue the series' index; the steps 1, 2, ... where none can be told."""
        future = self._future()
        return pd.RangeIndex(1, self.horizon + 1, name="step") if future is None else future

    @cached_property
    def _simulated(self) -> Simulated:
        paths = self._paths
        if paths is None:
            paths = Paths(self._first.sample_first(self._origin.paths, checks.generator(self._origin.seed))[None], {})
        return Simulated(paths, self._first, self._view, self._origin.ranked is not None)

    @property
    def _is_linear(self) -> bool:
        return self._view is None or self._view.name == "diff"

    def _with_first(self, exact: Floats, simulated: Callable[[Simulated], Floats]) -> Floats:
        return exact if self._paths is None else np.append(exact, simulated(self._simulated)[1:])

    def _viewed(self, first: Floats) -> Floats:
        return first if self._view is None else self._view.levels(first)

    @cached_property
    def samples(self) -> NDArray[Any]:
        """Simulated values: a row for each path and a column for each step."""
        # Paths come grouped by candidate. Shuffled, any subset of them is a fair sample.
        values = self._simulated.values
        return values.T[np.random.default_rng(0).permutation(values.shape[1])]

    @property
    def mean(self) -> Floats:
        """The mean at each step. Levels after a log or a return leave out 0.1% of each tail."""
        if self._view is None and self._paths is None:
            return self._first.mean()
        if not self._is_linear:
            return self._simulated.moments[0]
        return self._with_first(self._viewed(self._first.mean()), lambda paths: paths.moments[0])

    @property
    def variance(self) -> Floats:
        """The variance at each step, trimmed where the mean is."""
        if not self._is_linear:
            return self._simulated.moments[1]
        return self._with_first(self._first.moments()[1], lambda paths: paths.moments[1])

    @property
    def explosive(self) -> Floats:
        """The share of paths left out of each step's mean and variance."""
        if not self._is_linear:
            return 1 - self._simulated.moments[2].mean(axis=1)
        return self._with_first(np.zeros(1), lambda paths: 1 - paths.moments[2].mean(axis=1))

    def _first_quantile(self, q: float) -> Floats:
        ranked = self._origin.ranked
        return self._viewed(self._first.quantile(q if ranked is None else float(corrected_levels(ranked, q))))

    def _quantile(self, q: float) -> Floats:
        found = self._with_first(self._first_quantile(q), lambda paths: paths.quantile(q))
        return np.maximum(found, 0.0) if self._origin.floored and q >= 0.5 and self._view is None else found

    def _tail_mean(self, q: float) -> Floats:
        if self._origin.ranked is not None:
            levels, weights = tail_levels(q)
            first = weights @ [self._first_quantile(level) for level in levels]
        elif self._is_linear:
            first = self._viewed(self._first.tail_mean(q))
        else:
            first = np.sum([w * self._viewed(self._first.quantile(q * point)) for point, w in tail_rule(16)], axis=0)
        return self._with_first(first, lambda paths: paths.tail_mean(q))

    def standard_error(self, figure: str = "mean", *arguments: float) -> Floats:
        """The Monte Carlo error of a figure at each step, such as ("value_at_risk", 0.01); 0 where it is exact."""
        checks.one_of("figure", figure, _FIGURES)
        if len(arguments) > (figure in _FIGURES[4:]) or (figure == "quantile" and not arguments):
            raise InputError(f"Of the figures, {', '.join(_FIGURES[4:])} take one probability, and the others none.")
        exact_first = self._is_linear or figure in _FIGURES[3:]
        if self._paths is not None or not exact_first:
            checks.whole("For a standard error, paths", self._origin.paths, 2 * REPLICATES)
            forecasts = [
                Forecast(self._first, self._simulated.replicate(r), self._origin, self._view) for r in range(REPLICATES)
            ]
        else:
            forecasts = [self] * 2
        with collect_warnings():
            found = [
                getattr(each, figure)(*arguments) if figure in _FIGURES[4:] else getattr(each, figure)
                for each in forecasts
            ]
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(np.std(found, axis=0, ddof=1), nan=np.inf) / math.sqrt(REPLICATES)
        return np.append(0.0, errors[1:]) if exact_first else errors

    def log_density(self, x: ArrayLike) -> Floats:
        """The log density of x at each step: one number for all, or one for each.

        A forecast of one step takes any number of points.
        """
        points = np.atleast_1d(self._as_points(x))
        if points.ndim > 1 or np.isnan(points).any() or (self.horizon > 1 and len(points) not in (1, self.horizon)):
            raise InputError(f"x must be one number, or {self.horizon} of them (one for each step), and not NaN.")
        first, log_slope = points if self._paths is None else points[:1], np.zeros(1)
        if self._view is not None:
            first, log_slope = self._view.changes(np.array([self._view.last]), first)
        exact = Mixture.chain([self._first] * len(first)).log_density(np.nan_to_num(first)) + log_slope
        exact = np.where(np.isfinite(first) | self._is_linear, exact, -np.inf)
        if self._paths is None:
            return exact
        return np.append(exact, self._simulated_log_density(np.broadcast_to(points, self.horizon).copy())[1:])

    def _cdf(self, x: float) -> Floats:
        return self._with_first(self._first.cdf(np.array([x])), lambda paths: np.mean(paths.values <= x, axis=1))

    def _as_points(self, x: Any) -> Floats:
        return as_floats(x, "x")

    def _simulated_log_density(self, points: Floats) -> Floats:
        return self._simulated.log_density(points)

    def cumulative(self) -> "Forecast":
        """The forecast of running sums: step h is the sum of the next h values."""
        if self._view is not None:
            raise InputError("This forecast is already of running sums or levels. Use it as it is.")
        return Forecast(self._first, self._paths, self._origin, _SUMS)

    def levels(self) -> "Forecast":
        """The forecast of the series before its transform, such as prices. Without a transform, this forecast.

        The exponential of a Student t has no mean, so prefer `median` and the quantiles.
        """
        transform = self._origin.past.transform
        if transform is None:
            return self
        if transform.name != "log" and math.isnan(transform.last):
            raise InputError("This fit does not know its last raw value. Fit the raw series again, with transform=.")
        return Forecast(self._first, self._paths, self._origin, transform)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each step: the moments, and the interval with this probability. Levels start with the median."""
        lower, upper = self.interval(level)
        columns = {"mean": self.mean, "variance": self.variance, "volatility": self.volatility}
        columns = columns if self._view is None or self._view == _SUMS else {"median": self.median} | columns
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=self.index)

    def plot(self, history: "ArrayLike | pd.Series | bool | None" = None, ax: Axes | None = None) -> Axes:
        """A fan chart after the last values, or after those of `history`; False draws none. Returns the Axes."""
        from bctx_fast.report.series_plots import plot_fan

        past, view = self._origin.past, self._view
        name, values, labels = past.name, past.recent, past.labels()
        if history is False or (view == _SUMS and (history is None or history is True)):
            values, labels = values[:0], None
        elif history is not None and history is not True:
            data = observe(history, None, None, Shape(past.alphabet))
            name, values, labels = data.name, data.values, data.labels
        elif view is not None:
            values = view.levels_before(values)
        scale = "" if past.transform is None else f" ({NAMES[past.transform.name]})"
        title = (
            "forecast" + scale
            if view is None
            else "forecast of running sums" + scale
            if view == _SUMS
            else "forecast (level)"
        )
        center = ("mean", self.mean) if self._is_linear else ("median", self.median)
        bands = {level: self.interval(level) for level in _FAN_LEVELS}
        return plot_fan(Fan(Line(name, values, labels), title, self._future(), *center, bands), ax)

    def _repr_html_(self) -> str:
        return table_html(self.to_frame())


class SymbolForecast(Forecast):
    """A forecast of symbols. Means and quantiles count labels from 0, unless they are increasing numbers."""

    def __init__(self, first: Mixture, paths: Paths | None, origin: Origin, alphabet: Alphabet) -> None:
        super().__init__(first, paths, origin)
        table = first.compact().parameters["p"]
        table = table if paths is None else np.vstack([table, paths.parameters[CHANCES][1:]])
        self._alphabet, self._steps = alphabet, Mixture.of(first.family, np.zeros((self.horizon, 1)), {"p": table})

    @property
    def probabilities(self) -> Floats:
        """A row for each step and a column for each label of the alphabet."""
        return self._steps.parameters["p"]

    @property
    def mode(self) -> NDArray[Any]:
        """The likeliest label at each step."""
        return self._alphabet.decode(self._alphabet.support[self.probabilities.argmax(axis=1)])

    @cached_property
    def samples(self) -> NDArray[Any]:
        """Simulated labels: a row for each path and a column for each step."""
        return self._alphabet.decode(super().samples)

    @property
    def mean(self) -> Floats:
        """The mean at each step."""
        return self._steps.mean()

    @property
    def variance(self) -> Floats:
        """The variance at each step."""
        return self._steps.moments()[1]

    @property
    def explosive(self) -> Floats:
        """Zero: no path of symbols explodes."""
        return np.zeros(self.horizon)

    def _quantile(self, q: float) -> Floats:
        return self._steps.quantile(q)

    def _tail_mean(self, q: float) -> Floats:
        return self._steps.tail_mean(q)

    def _as_points(self, x: Any) -> Floats:
        return self._alphabet(x)

    def _simulated_log_density(self, points: Floats) -> Floats:
        return self._steps.log_density(points)

    def cumulative(self) -> Forecast:
        """Refused: symbols have no running sum."""
        raise InputError("Symbols have no running sum. For numeric labels, use samples.cumsum(axis=1).")

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each step: the likeliest label, and the probability of each."""
        frame = pd.DataFrame(self.probabilities, self.index, [f"p({label})" for label in self._alphabet.labels])
        frame.insert(0, "mode", self.mode)
        return frame


def forecast_of(first: Mixture, paths: Paths | None, origin: Origin) -> Forecast:
    alphabet = origin.past.alphabet
    return Forecast(first, paths, origin) if alphabet is None else SymbolForecast(first, paths, origin, alphabet)
