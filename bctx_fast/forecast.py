"""Forecasts: exact at one step, and simulated beyond."""

from functools import cached_property
from typing import Any

import numpy as np

from bctx_fast import _checks
from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.history import Frontier
from bctx_fast._data.series import as_floats
from bctx_fast._distributions.mixture import Mixture
from bctx_fast._types import Floats, Parameters
from bctx_fast.bases.nodes import Paths

# A path counts as explosive once it reaches this many times as far as 95% of the paths do.
_FENCE = 6.0


class Predictions:
    """What forecasts and backtests have in common: a distribution for each of several steps."""

    variance: Floats

    def _quantile(self, q: float) -> Floats:
        raise NotImplementedError

    def _tail_mean(self, q: float) -> Floats:
        raise NotImplementedError

    @property
    def volatility(self) -> Floats:
        return np.sqrt(self.variance)

    def quantile(self, q: Any) -> Floats:
        """The q quantile at each step; for a sequence of levels, a row for each."""
        if np.ndim(q):
            return np.array([self.quantile(level) for level in q])
        return self._quantile(_checks.probability("q", q))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends of the central interval with this probability."""
        tail = (1 - _checks.probability("level", level)) / 2
        return self._quantile(tail), self._quantile(1 - tail)

    def value_at_risk(self, alpha: float = 0.01) -> Floats:
        """The loss that is exceeded with probability alpha. Positive for a loss."""
        return -self._quantile(_checks.probability("alpha", alpha))

    def expected_shortfall(self, alpha: float = 0.01) -> Floats:
        """The mean loss in the worst share alpha of outcomes. Positive for a loss."""
        return -self._tail_mean(_checks.probability("alpha", alpha))


class Forecast(Predictions):
    """The distribution of each of the next values. Arrays have one entry for each step."""

    def __init__(
        self,
        first: Mixture,
        paths: Paths | None,
        frontier: Frontier,
        draws: tuple[int, Any],
        summed: bool = False,
    ) -> None:
        self._first, self._paths, self._frontier, self._draws, self._summed = (
            first,
            paths,
            frontier,
            draws,
            summed,
        )
        self.horizon = 1 if paths is None else paths.samples.shape[1]

    def __repr__(self) -> str:
        return f"Forecast(horizon={self.horizon}, mean={np.array2string(self.mean, precision=4, threshold=8)})"

    @property
    def index(self) -> Any:
        """The labels that continue the series' index; the steps 1, 2, ... where none can be told."""
        import pandas as pd

        future = self._frontier.future(self.horizon)
        return pd.RangeIndex(1, self.horizon + 1, name="step") if future is None else future

    @cached_property
    def samples(self) -> Any:
        """Simulated values: a row for each path and a column for each step."""
        # Paths come grouped by candidate. Shuffled, any subset of them is a fair sample.
        return np.random.default_rng(0).permutation(self._values)

    @cached_property
    def _values(self) -> Floats:
        if self._paths is None:
            paths, seed = self._draws
            return self._first.sample_first(paths, np.random.default_rng(seed))[:, None]
        return self._paths.samples.cumsum(axis=1) if self._summed else self._paths.samples

    @cached_property
    def mean(self) -> Floats:
        first = self._first.mean()
        return first if self._paths is None else np.append(first, self._later[0])

    @cached_property
    def variance(self) -> Floats:  # type: ignore[override]
        first = self._first.moments()[1]
        return first if self._paths is None else np.append(first, self._later[1])

    @property
    def explosive(self) -> Floats:
        """The share of paths left out of each step's mean, variance and expected shortfall."""
        return np.zeros(1) if self._paths is None else np.append(0.0, 1 - self._later[2].mean(axis=1))

    def _conditionals(self) -> tuple[Parameters, Any]:
        """Each path's distribution at steps 2 on, given its past, and what to add to it: step by step."""
        assert self._paths is not None
        parameters = {name: values[:, 1:].T.ravel() for name, values in self._paths.parameters.items()}
        return parameters, self._values[:, :-1].T.ravel() if self._summed else 0.0

    @cached_property
    def _later(self) -> tuple[Floats, Floats, Any]:
        """Means and variances from step 2 on, and the paths that they use.

        Averaging each path's conditional moments takes the last draw's noise out of them.
        """
        family, shape = self._first.family, (self.horizon - 1, -1)
        parameters, shift = self._conditionals()
        means = (family.mean(parameters) + shift).reshape(shape)
        variances = family.variance(parameters).reshape(shape)
        middle = means.shape[1] // 2
        center = np.partition(means, middle)[:, middle, None]
        apart = means - center
        reach = apart * apart + variances
        usual = np.partition(reach, int(0.95 * means.shape[1]))[:, int(0.95 * means.shape[1]), None]
        # The root's spread keeps a rare but real wide state inside the fence.
        root = family.variance(self._first.parameters)[0]
        tame = reach <= _FENCE**2 * np.maximum(usual, root if np.isfinite(root) else 0.0)
        drift = np.mean(apart, axis=1, where=tame)
        return center[:, 0] + drift, np.mean(reach, axis=1, where=tame) - drift**2, tame

    def _quantile(self, q: float) -> Floats:
        first = self._first.quantile(q)
        if self._paths is None:
            return first
        method: Any = "inverted_cdf" if self._first.family.discrete else "linear"
        return np.append(first, np.quantile(self._sorted, q, axis=1, method=method))

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(np.ascontiguousarray(self._values[:, 1:].T), axis=1)

    def _tail_mean(self, q: float) -> Floats:
        first = self._first.tail_mean(q)
        if self._paths is None:
            return first
        edge = self._quantile(q)[1:]
        beyond = np.minimum(self._values[:, 1:].T - edge[:, None], 0.0)
        return np.append(first, edge + np.mean(beyond, axis=1, where=self._later[2]) / q)

    def log_density(self, x: Any) -> Floats:
        """The log density of x at each step: one number for all, or one for each.

        A forecast of one step takes any number of points.
        """
        points = np.atleast_1d(self._as_points(x))
        if points.ndim > 1 or np.isnan(points).any() or (self.horizon > 1 and len(points) not in (1, self.horizon)):
            raise ValueError(f"x must be one number, or {self.horizon} of them (one for each step), and not NaN.")
        if self._paths is None:
            return Mixture.chain([self._first] * len(points)).log_density(points)
        points = np.broadcast_to(points, self.horizon).copy()
        return np.append(self._first.log_density(points[:1]), self._later_log_density(points[1:]))

    def _as_points(self, x: Any) -> Floats:
        return as_floats(x, "x")

    def _later_log_density(self, points: Floats) -> Floats:
        parameters, shift = self._conditionals()
        paths = len(self._values)
        with np.errstate(over="ignore"):
            each = self._first.family.log_density(points.repeat(paths) - shift, parameters)
        return np.logaddexp.reduce(each.reshape(-1, paths), axis=1) - np.log(paths)

    def cumulative(self) -> "Forecast":
        """The forecast of running sums: step h is the sum of the next h values."""
        if self._summed:
            raise ValueError("This forecast is already of running sums. Use it as it is.")
        return Forecast(self._first, self._paths, self._frontier, self._draws, summed=True)

    def to_frame(self, level: float = 0.95) -> Any:
        import pandas as pd

        lower, upper = self.interval(level)
        columns = {"mean": self.mean, "variance": self.variance, "volatility": self.volatility}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=self.index)

    def plot(self, history: Any = None, ax: Any = None) -> Any:
        """A fan chart, after the last values of `history` if it is given. Returns the Axes."""
        from bctx_fast.report.series_plots import plot_fan

        return plot_fan(self, history, ax)

    def _repr_html_(self) -> str:
        from bctx_fast.report.html import table_html

        return table_html(self.to_frame())


class SymbolForecast(Forecast):
    """A forecast of symbols. Means and quantiles count labels from 0, unless they are increasing numbers."""

    def __init__(self, forecast: Forecast, alphabet: Alphabet) -> None:
        super().__init__(forecast._first, forecast._paths, forecast._frontier, forecast._draws)
        self._alphabet = alphabet
        #: A row for each step and a column for each label of the alphabet.
        self.probabilities = self._first.compact().parameters["p"]
        if self._paths is not None:
            self.probabilities = np.vstack([self.probabilities, self._paths.parameters["p"][1:]])
        self._steps = Mixture.of(self._first.family, np.zeros((self.horizon, 1)), {"p": self.probabilities})
        self.mean, self.variance = self._steps.moments()

    @property
    def mode(self) -> Any:
        """The likeliest label at each step."""
        return self._alphabet.decode(self._alphabet.support[self.probabilities.argmax(axis=1)])

    @cached_property
    def samples(self) -> Any:
        return self._alphabet.decode(super().samples)

    @property
    def explosive(self) -> Floats:
        return np.zeros(self.horizon)

    def _quantile(self, q: float) -> Floats:
        return self._steps.quantile(q)

    def _tail_mean(self, q: float) -> Floats:
        return self._steps.tail_mean(q)

    def _as_points(self, x: Any) -> Floats:
        return self._alphabet(x)

    def _later_log_density(self, points: Floats) -> Floats:
        return self._first.family.log_density(points, {"p": self.probabilities[1:]})

    def cumulative(self) -> Forecast:
        raise ValueError("Symbols have no running sum. For numeric labels, use samples.cumsum(axis=1).")

    def to_frame(self, level: float = 0.95) -> Any:
        import pandas as pd

        frame = pd.DataFrame(self.probabilities, self.index, [f"p({label})" for label in self._alphabet.labels])
        frame.insert(0, "mode", self.mode)
        return frame
