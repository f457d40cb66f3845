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
from bctx_fast.distributions.paths import MEAN_PROBABILITIES, TRIMMED, Paths
from bctx_fast.features.history import Past
from bctx_fast.features.transform import NAMES, Transform
from bctx_fast.report.digits import within_error, within_errors
from bctx_fast.report.html import table_html
from bctx_fast.report.records import Fan, Line
from bctx_fast.report.summary import Summary, summarise
from bctx_fast.results.path_statistics import floored, floored_tail_mean
from bctx_fast.results.predictions import Predictions
from bctx_fast.results.simulated import Simulated
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats, Seed

# Running sums are the levels of differences from 0. No resumed transform is stale, so none equals this one.
_SUMS = Transform("diff", 0.0, stale=True)
# The figures that have a standard error.
_MOMENTS = ("mean", "variance", "volatility")
_FIGURES_OF_A_LEVEL = ("quantile", "value_at_risk", "expected_shortfall")
_FIGURES = (*_MOMENTS, "median", *_FIGURES_OF_A_LEVEL)
# The number of quantiles from which the tail mean of an exponentiated first step is integrated.
_TAIL_POINTS = 16
# How many of the first and of the last means a repr shows.
_MEANS_AT_EACH_END = 4
_SHOWN_LEVEL = 0.95
_FAN_LEVELS = (0.95, 0.8, 0.5)


def _error_of_mean(replicates: list[Floats]) -> Floats:
    """From a figure's value in each set of the paths to its standard error in all of them."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(np.std(replicates, axis=0, ddof=1), nan=np.inf) / math.sqrt(REPLICATES)


class Origin(NamedTuple):
    """Where a forecast starts, and how it was asked for."""

    past: Past
    paths: int
    seed: Seed
    labels: "pd.Index | None" = None
    # Whether quantiles and paths are floored at 0, as the series has never been negative.
    never_negative: bool = False
    # Earlier PIT values, if quantiles are to be corrected by them.
    sorted_pits: Floats | None = None


class Forecast(Predictions):
    """The predictive distribution of each of the next values. Made by `Fit.forecast`.

    Arrays have shape (horizon,), with an entry for each step. The first step is exact, and the others come from
    simulated paths: see `standard_error`.
    """

    _first_is_simulated = False

    def __init__(self, first: Mixture, paths: Paths | None, origin: Origin, view: Transform | None = None) -> None:
        self._first = first
        # None for a forecast of one step.
        self._paths = paths
        self._origin = origin
        # The transform to undo, in a forecast of levels or of running sums.
        self._view = view

    def __repr__(self) -> str:
        means = list(map(within_error, self.mean, self._errors(lambda forecast: {"mean": forecast.mean})["mean"]))
        if len(means) > 2 * _MEANS_AT_EACH_END:
            means[_MEANS_AT_EACH_END:-_MEANS_AT_EACH_END] = ["..."]
        return f"Forecast(horizon={self.horizon}, mean=[{' '.join(means)}])"

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return 1 if self._paths is None else len(self._paths.samples)

    def _future(self) -> "pd.Index | None":
        given = self._origin.labels
        return self._origin.past.frontier.future(self.horizon) if given is None else given

    @property
    def index(self) -> "pd.Index":
        """The labels that continue the series' index, or the steps 1, 2, ... where those cannot be known."""
        future = self._future()
        return pd.RangeIndex(1, self.horizon + 1, name="step") if future is None else future

    @cached_property
    def _simulated(self) -> Simulated:
        paths = self._paths
        if paths is None:
            draws = self._first.sample_first(self._origin.paths, checks.generator(self._origin.seed))
            paths = Paths(draws[None], {})
        calibrated = self._origin.sorted_pits is not None
        return Simulated(paths, self._first, self._view, calibrated, self._is_floored)

    @property
    def _is_floored(self) -> bool:
        """Whether the modelled values are floored at 0. A log of 0 is no floor for the levels behind it."""
        return self._origin.never_negative and (self._view is None or self._view.takes_differences)

    @property
    def _is_linear(self) -> bool:
        """Whether the values shown are sums of the modelled ones, and not exponentials or products."""
        return self._view is None or self._view.name == "diff"

    def _with_later_steps(self, first: Floats, figure: Callable[[Simulated], Floats]) -> Floats:
        """The exact figure of the first step, followed by the simulated ones of the others."""
        return first if self._paths is None else np.append(first, figure(self._simulated)[1:])

    def _viewed(self, first: Floats) -> Floats:
        return first if self._view is None else self._view.levels(first)

    @cached_property
    def samples(self) -> NDArray[Any]:
        """The simulated values, shape (paths, horizon)."""
        # Paths come grouped by candidate. Shuffled, any subset of them is a fair sample. All seeds shift the same
        # lattice, so each needs an order of its own, or the paths of two series would be correlated.
        # A generator would give the views of one forecast different orders.
        seed = self._origin.seed
        order_seed = seed if isinstance(seed, int | np.integer) else 0
        values = self._simulated.values
        return values.T[np.random.default_rng(order_seed).permutation(values.shape[1])]

    @property
    def mean(self) -> Floats:
        """The mean at each step, shape (horizon,), over the paths that are not `explosive`."""
        if self._view is None and self._paths is None:
            return floored(self._first.mean(), self._is_floored)
        if not self._is_linear:
            return self._simulated.moments.mean
        mean = self._with_later_steps(self._viewed(self._first.mean()), lambda paths: paths.moments.mean)
        return self._at_least_floor(mean)

    def _at_least_floor(self, figures: Floats) -> Floats:
        return np.maximum(figures, self._viewed(np.zeros(len(figures)))) if self._is_floored else figures

    @property
    def variance(self) -> Floats:
        """The variance at each step, shape (horizon,), over the paths that are not `explosive`."""
        if not self._is_linear:
            return self._simulated.moments.variance
        _, variance = self._first.moments()
        if self._view is not None:
            variance = variance * self._view.stretch**2
        return self._with_later_steps(variance, lambda paths: paths.moments.variance)

    @property
    def explosive(self) -> Floats:
        """The share of paths left out of each step's mean and variance, shape (horizon,).

        A path is left out where it lies more than 6 times as far from the median as 95% of the paths do. Levels after
        a log or a return leave out 0.1% of each tail instead, and so does a forest on an asinh scale.
        """

        def share_left_out(paths: Simulated) -> Floats:
            return 1 - paths.moments.included.mean(axis=1)

        if not self._is_linear:
            return share_left_out(self._simulated)
        first = 2 * TRIMMED if self._first.family.has_trimmed_moments else 0.0
        return self._with_later_steps(np.array([first]), share_left_out)

    def _first_quantile(self, q: float) -> Floats:
        if self._origin.sorted_pits is not None:
            q = float(corrected_levels(self._origin.sorted_pits, q))
        return self._viewed(floored(self._first.quantile(q), self._is_floored))

    def _quantile(self, q: float) -> Floats:
        return self._with_later_steps(self._first_quantile(q), lambda paths: paths.quantile(q))

    def _tail_mean(self, q: float) -> Floats:
        if self._origin.sorted_pits is not None:
            levels, weights = tail_levels(q)
            first = weights @ [self._first_quantile(level) for level in levels]
        elif self._is_linear and self._is_floored:
            first = self._viewed(floored_tail_mean(self._first, q))
        elif self._is_linear:
            first = self._viewed(self._first.tail_mean(q))
        else:
            terms = [weight * self._first_quantile(q * point) for point, weight in tail_rule(_TAIL_POINTS)]
            first = np.sum(terms, axis=0)
        return self._at_least_floor(self._with_later_steps(first, lambda paths: paths.tail_mean(q)))

    def standard_error(self, figure: str = "mean", *arguments: float) -> Floats:
        """The Monte Carlo standard error of a figure, from its spread over 8 independent sets of the paths.

        Parameters
        ----------
        figure : {"mean", "variance", "volatility", "median", "quantile", "value_at_risk", "expected_shortfall"}
        *arguments : float
            The probability that one of the last three takes, as in `standard_error("value_at_risk", 0.01)`.

        Returns
        -------
        ndarray of shape (horizon,)
            0 where the figure is exact.
        """
        checks.one_of("figure", figure, _FIGURES)
        takes_level = figure in _FIGURES_OF_A_LEVEL
        most_arguments = 1 if takes_level else 0
        if len(arguments) > most_arguments or (figure == "quantile" and not arguments):
            raise InputError(
                f"Of the figures, {', '.join(_FIGURES_OF_A_LEVEL)} take one probability, and the others none."
            )

        def value_in(forecast: Forecast) -> Floats:
            member = getattr(forecast, figure)
            with collect_warnings():
                return member(*arguments) if takes_level else member

        first_is_exact = not self._first_is_simulated and (self._is_linear or figure not in _MOMENTS)
        if self._paths is None and first_is_exact:
            return np.zeros_like(value_in(self))
        checks.whole("For a standard error, paths", self._origin.paths, 2 * REPLICATES)
        errors = _error_of_mean([value_in(replicate) for replicate in self._replicates()])
        if first_is_exact:
            errors[0] = 0.0
        return errors

    def _replicates(self) -> "list[Forecast]":
        """The forecast from each of the independent sets of its paths."""
        sets = map(self._simulated.replicate, range(REPLICATES))
        return [Forecast(self._first, paths, self._origin, self._view) for paths in sets]

    def _errors(self, figures_of: "Callable[[Forecast], dict[str, Floats]]") -> dict[str, Floats]:
        """The standard errors of several figures at once, for printing. With too few paths they are infinite."""
        with collect_warnings():
            if self._origin.paths < 2 * REPLICATES:
                unknown = np.append(0.0, np.full(self.horizon - 1, np.inf))
                return dict.fromkeys(figures_of(self), unknown)
            if self._paths is None and self._is_linear:
                return dict.fromkeys(figures_of(self), np.zeros(1))
            tables = list(map(figures_of, self._replicates()))
        return {name: _error_of_mean([table[name] for table in tables]) for name in tables[0]}

    def log_density(self, x: ArrayLike) -> Floats:
        """The log predictive density, or for symbols the log probability.

        Past the first step it is the mean over the paths of the density given each path's earlier steps.

        Parameters
        ----------
        x : scalar or array-like of shape (horizon,)
            One point for all steps, or one for each. A forecast of one step takes any number of points.

        Returns
        -------
        ndarray
            An entry for each step, or for each point if there is one step.
        """
        points = np.atleast_1d(self._as_points(x))
        has_right_length = self.horizon == 1 or len(points) in (1, self.horizon)
        if points.ndim > 1 or np.isnan(points).any() or not has_right_length:
            raise InputError(f"x must be one number, or {self.horizon} of them (one for each step), and not NaN.")
        if self._paths is None:
            return self._first_log_density(points)
        simulated = self._simulated_log_density(np.broadcast_to(points, self.horizon).copy())
        return np.append(self._first_log_density(points[:1]), simulated[1:])

    def _first_log_density(self, points: Floats) -> Floats:
        log_jacobian = np.zeros(1)
        if self._view is not None:
            points, log_jacobian = self._view.first_changes(points)
        log_density = Mixture.chain([self._first] * len(points)).log_density(np.nan_to_num(points)) + log_jacobian
        # No finite change reaches some levels, such as a negative price.
        return np.where(np.isfinite(points) | self._is_linear, log_density, -np.inf)

    def _cdf(self, x: float) -> Floats:
        return self._with_later_steps(self._first.cdf(np.array([x])), lambda paths: np.mean(paths.values <= x, axis=1))

    def _as_points(self, x: ArrayLike) -> Floats:
        return as_floats(x, "x")

    def _simulated_log_density(self, points: Floats) -> Floats:
        return self._simulated.log_density(points)

    def cumulative(self) -> "Forecast":
        """The forecast of running sums, from the same paths.

        Returns
        -------
        Forecast
            Its step h is the sum of the next h values, or after `levels` that of the next h levels.
        """
        if self._is_of_sums:
            raise InputError("This forecast is already of running sums. Use it as it is.")
        view = _SUMS if self._view is None else self._view._replace(summed=True)
        return Forecast(self._first, self._paths, self._origin, view)

    @property
    def _is_of_sums(self) -> bool:
        return self._view == _SUMS or (self._view is not None and self._view.summed)

    def levels(self) -> "Forecast":
        """The forecast of the series before its transform, such as prices, from the same paths.

        The exponential of a Student t has no mean, so prefer `median` and the quantiles.

        Returns
        -------
        Forecast
            This forecast, if the fit has no transform or it is of levels already.
        """
        transform = self._origin.past.transform
        if transform is None or self._is_of_levels:
            return self
        # Summed changes lead to a level, but summed logs do not.
        if self._is_of_sums and not transform.takes_differences:
            raise InputError(
                "These sums of logs have no levels. For the sums of the levels, use levels().cumulative()."
            )
        if transform.takes_differences and math.isnan(transform.last):
            raise InputError("This fit does not know its last raw value. Fit the raw series again, with transform=.")
        return Forecast(self._first, self._paths, self._origin, transform.resumed(self._origin.past.recent))

    @property
    def _is_of_levels(self) -> bool:
        return self._view is not None and self._view != _SUMS

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The forecast as a table.

        Parameters
        ----------
        level : float
            The probability of the central interval.

        Returns
        -------
        DataFrame
            A row for each step: `mean`, `variance`, `volatility`, `lower` and `upper`. A forecast of `levels` has
            `median` before them.
        """
        return pd.DataFrame(self._columns(level), index=self.index)

    def _columns(self, level: float) -> dict[str, Floats]:
        lower, upper = self.interval(level)
        columns = {"median": self.median} if self._is_of_levels else {}
        columns |= {"mean": self.mean, "variance": self.variance, "volatility": self.volatility}
        return columns | {"lower": lower, "upper": upper}

    def _frame_errors(self, level: float) -> "pd.DataFrame":
        """The standard error of each simulated figure of `to_frame`."""
        return pd.DataFrame(self._errors(lambda forecast: forecast._columns(level)))

    def summary(self, level: float = 0.95) -> Summary:
        """The table of `to_frame`, with each simulated figure cut to the digits that its standard error allows.

        Parameters
        ----------
        level : float
            The probability of the central interval.

        Returns
        -------
        Summary
            A string, which shows as HTML in a notebook.
        """
        facts: dict[str, Any] = {} if self._origin.past.name is None else {"series": self._origin.past.name}
        facts["steps"] = self.horizon
        if self._paths is not None:
            facts["simulated paths"] = self._origin.paths
        table = within_errors(self.to_frame(level), self._frame_errors(level))
        return summarise(facts, {self._title().capitalize(): (table, True)})

    def plot(self, history: "ArrayLike | pd.Series | bool | None" = None, ax: Axes | None = None) -> Axes:
        """Draw a fan chart of the central 50%, 80% and 95% intervals.

        Parameters
        ----------
        history : array-like or bool, optional
            The values to draw before the forecast. By default, the last ones of the series. False draws none.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from bctx_fast.report.series_plots import plot_fan

        line = self._line_before(history)
        centre_name = "mean" if self._is_linear else "median"
        bands = {level: self.interval(level) for level in _FAN_LEVELS}
        return plot_fan(Fan(line, self._title(), self._future(), centre_name, getattr(self, centre_name), bands), ax)

    def _line_before(self, history: "ArrayLike | pd.Series | bool | None") -> Line:
        past = self._origin.past
        if history is not None and not isinstance(history, bool):
            data = observe(history, None, None, Shape(past.alphabet))
            return Line(data.name, data.values, data.labels)
        if history is False or self._is_of_sums:
            return Line(past.name, past.recent[:0], None)
        values = past.recent
        if self._view is not None and past.transform is not None:
            values = past.transform.rough_levels_before(values)
        return Line(past.name, values, past.labels())

    def _title(self) -> str:
        transform = self._origin.past.transform
        scale = "" if transform is None else f" ({NAMES[transform.name]})"
        if self._view is None:
            return f"forecast{scale}"
        if self._view == _SUMS:
            return f"forecast of running sums{scale}"
        return "forecast of running sums (level)" if self._is_of_sums else "forecast (level)"

    def _repr_html_(self) -> str:
        return table_html(within_errors(self.to_frame(), self._frame_errors(_SHOWN_LEVEL)))


class SymbolForecast(Forecast):
    """A forecast of symbols. Means and quantiles count labels from 0, unless the labels are increasing numbers."""

    def __init__(self, first: Mixture, paths: Paths | None, origin: Origin, alphabet: Alphabet) -> None:
        super().__init__(first, paths, origin)
        self._alphabet = alphabet
        probabilities = first.compact().parameters["p"]
        if paths is not None:
            probabilities = np.vstack([probabilities, paths.parameters[MEAN_PROBABILITIES][1:]])
        self._steps = Mixture.of(first.family, np.zeros((self.horizon, 1)), {"p": probabilities})

    @property
    def probabilities(self) -> Floats:
        """The probability of each label of the alphabet, shape (horizon, labels)."""
        return self._steps.parameters["p"]

    @property
    def mode(self) -> NDArray[Any]:
        """The likeliest label at each step, shape (horizon,)."""
        return self._alphabet.decode(self._alphabet.support[self.probabilities.argmax(axis=1)])

    @cached_property
    def samples(self) -> NDArray[Any]:
        """The simulated labels, shape (paths, horizon)."""
        return self._alphabet.decode(super().samples)

    @property
    def mean(self) -> Floats:
        """The mean at each step, shape (horizon,)."""
        return self._steps.mean()

    @property
    def variance(self) -> Floats:
        """The variance at each step, shape (horizon,)."""
        _, variance = self._steps.moments()
        return variance

    @property
    def explosive(self) -> Floats:
        """Zeros of shape (horizon,): no path of symbols explodes."""
        return np.zeros(self.horizon)

    def _quantile(self, q: float) -> Floats:
        return self._steps.quantile(q)

    def _tail_mean(self, q: float) -> Floats:
        return self._steps.tail_mean(q)

    def _as_points(self, x: ArrayLike) -> Floats:
        return self._alphabet(x)

    def _simulated_log_density(self, points: Floats) -> Floats:
        return self._steps.log_density(points)

    def cumulative(self) -> Forecast:
        """Raises an `InputError`: symbols have no running sum."""
        raise InputError("Symbols have no running sum. For numeric labels, use samples.cumsum(axis=1).")

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The forecast as a table.

        Parameters
        ----------
        level : float
            Ignored: the table of symbols has no interval.

        Returns
        -------
        DataFrame
            A row for each step: `mode`, and a column `p(label)` for each label.
        """
        frame = pd.DataFrame(self.probabilities, self.index, [f"p({label})" for label in self._alphabet.labels])
        frame.insert(0, "mode", self.mode)
        return frame

    def _frame_errors(self, level: float) -> "pd.DataFrame":
        """That of a frequency over the paths, which is at least that of their mean probability."""
        errors = np.sqrt(self.probabilities * (1 - self.probabilities) / self._origin.paths)
        errors[0] = 0.0
        return pd.DataFrame(errors, columns=[f"p({label})" for label in self._alphabet.labels])


def forecast_of(first: Mixture, paths: Paths | None, origin: Origin) -> Forecast:
    alphabet = origin.past.alphabet
    return Forecast(first, paths, origin) if alphabet is None else SymbolForecast(first, paths, origin, alphabet)
