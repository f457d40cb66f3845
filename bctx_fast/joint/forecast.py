"""The joint forecast of many series, and of any portfolio of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.baselines.base import corrected_draws
from bctx_fast.data.series import as_floats, is_pandas
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Paths
from bctx_fast.features.history import Past
from bctx_fast.features.transform import Transform
from bctx_fast.joint.books import Book, columns_of, read_weights, summing_to, tail_weights, unit_profits
from bctx_fast.joint.protocol import JointPaths, JointStep, places_of
from bctx_fast.joint.record import Record
from bctx_fast.joint.scenarios import Sampling
from bctx_fast.joint.tabulated import quantile_table, tabulated
from bctx_fast.panel.frames import stack
from bctx_fast.report.html import table_html
from bctx_fast.results.forecast import Forecast, Origin
from bctx_fast.results.predictions import checked_alpha
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats

# The scenarios of a portfolio's first step.
_SCENARIOS = 16_384
# Paths are clipped at this quantile and its mirror before their correlation is taken, so that no single one decides it.
_CORRELATION_CLIP = 0.0005
# The series whose paths are kept hold at most this many values, which is 512 MB. Others are simulated on each use.
_MOST_KEPT_VALUES = 1 << 26


class Outlook(NamedTuple):
    """What a fitted model knows of the next dates. It must not change when the fit is updated."""

    # The number of each series that the step covers, by name, in the user's order.
    columns: Mapping[Any, int]
    step: JointStep
    paths: JointPaths
    # What a forecast keeps of the series with this number.
    past_of: Callable[[int], Past]
    transform: str | None
    horizon: int
    n_paths: int
    seed: int
    # The labels of the steps, if the user gave them.
    labels: "pd.Index | None" = None
    # The latest one-step forecasts, if this one is to be calibrated by them.
    record: Record | None = None


class DrawnForecast(Forecast):
    """A forecast whose paths come without their conditional distributions. Their own quantiles give its densities.

    If the first step is simulated too, `first_replicates` has it from each independent set of its scenarios.
    """

    def __init__(
        self,
        first: Mixture,
        paths: Paths | None,
        origin: Origin,
        view: Transform | None = None,
        first_replicates: Sequence[Mixture] = (),
    ) -> None:
        super().__init__(first, paths, origin, view)
        self._first_replicates = first_replicates
        self._first_is_simulated = bool(first_replicates)

    def _replicates(self) -> list[Forecast]:
        replicates = super()._replicates()
        if not self._first_is_simulated:
            return replicates
        pairs = zip(self._first_replicates, replicates, strict=True)
        return [Forecast(first, own._paths, self._origin, self._view) for first, own in pairs]

    def _simulated_log_density(self, points: Floats) -> Floats:
        tables = np.array([quantile_table(draws) for draws in self._simulated.values])
        return tabulated(tables).log_density(points)

    def cumulative(self) -> Forecast:
        return self._as_drawn(super().cumulative())

    def levels(self) -> Forecast:
        return self._as_drawn(super().levels())

    def _as_drawn(self, viewed: Forecast) -> Forecast:
        return DrawnForecast(self._first, self._paths, self._origin, viewed._view, self._first_replicates)


class JointForecast(Mapping[Any, Forecast]):
    """The joint distribution of the next values of many series. Made by the `forecast` of a joint fit.

    It maps each name to that series' own `Forecast`. Axes over series are in the order of `names`.

    Attributes
    ----------
    errors : dict
        By name, why a series has no forecast.
    warnings : dict
        By name, what to know of a series' forecast, such as that its last value is old.
    """

    def __init__(self, outlook: Outlook) -> None:
        self._outlook = outlook
        self._series = np.array(list(outlook.columns.values()))
        self._places = places_of(self._series, outlook.step)
        self._paths = KeptPaths(outlook.paths)
        # The latest portfolio, by the bytes of its amounts, since its contributions are usually asked for next.
        self._latest_book: dict[bytes, Forecast] = {}
        self.errors: dict[Any, str] = {}
        self.warnings: dict[Any, list[str]] = {}

    def __repr__(self) -> str:
        return f"JointForecast({len(self)} series, horizon={self.horizon})"

    def __iter__(self) -> Iterator[Any]:
        return iter(self._outlook.columns)

    def __len__(self) -> int:
        return len(self._outlook.columns)

    def __contains__(self, name: object) -> bool:
        return name in self._outlook.columns

    def __getitem__(self, name: Any) -> Forecast:
        if name not in self:
            raise KeyError(f"There is no forecast of {name!r}. {self.errors.get(name, 'See .names.')}")
        outlook = self._outlook
        series = outlook.columns[name]
        place = int(np.searchsorted(outlook.step.series, series))
        first = self._margins.only(np.arange(self._margins.n) == place)
        sorted_pits = self._sorted_pits(series)
        origin = Origin(outlook.past_of(series), outlook.n_paths, outlook.seed, outlook.labels, sorted_pits=sorted_pits)
        if sorted_pits is not None:
            return DrawnForecast(first, Paths(self._draws(series, place), {}), origin)
        paths = outlook.paths.of(place)
        return Forecast(first, paths, origin) if paths.parameters else DrawnForecast(first, paths, origin)

    @cached_property
    def _margins(self) -> Mixture:
        return self._outlook.step.margins()

    @cached_property
    def _series_pits(self) -> Floats | None:
        record = self._outlook.record
        return None if record is None else record.series_pits()

    def _sorted_pits(self, series: int) -> Floats | None:
        if self._series_pits is None:
            return None
        pits = self._series_pits[:, series]
        return np.sort(pits[~np.isnan(pits)])

    def _draws(self, series: int, place: int) -> Floats:
        """One series' paths, shape (horizon, paths), calibrated if this forecast is."""
        return calibrated_paths(self._paths.of(place).samples, self._sorted_pits(series))

    @property
    def names(self) -> list[Any]:
        """The series that are forecast, in the order in which they were given."""
        return list(self)

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return self._outlook.horizon

    @property
    def index(self) -> "pd.Index":
        """The labels that continue the panel's index, or the steps 1, 2, ... where those cannot be known."""
        return self[next(iter(self))].index

    @cached_property
    def samples(self) -> Floats:
        """The simulated values, shape (paths, horizon, series)."""
        outlook = self._outlook
        # The order of `Forecast.samples`, so that a row is the same path in every series and portfolio.
        order = np.random.default_rng(outlook.seed).permutation(outlook.n_paths)
        samples = np.empty((len(self), self.horizon, outlook.n_paths))
        for column, (series, place) in enumerate(zip(self._series.tolist(), self._places.tolist(), strict=True)):
            samples[column] = self._draws(series, place)[:, order]
        return samples.T

    @cached_property
    def _later_moments(self) -> tuple[Floats, Floats]:
        """The means and the variances after the first step, each of shape (horizon - 1, series)."""
        if self.horizon == 1:
            return np.zeros((0, len(self))), np.zeros((0, len(self)))
        moments = np.array([(own.mean[1:], own.variance[1:]) for own in self.values()])
        return moments[:, 0].T, moments[:, 1].T

    @property
    def mean(self) -> Floats:
        """The mean of each series at each step, shape (horizon, series)."""
        later, _ = self._later_moments
        return np.vstack((self._margins.mean()[self._places], later))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance matrix of each step's values, shape (horizon, series, series). Each is positive definite.

        Past the first step, the correlations are those of the paths, shrunk toward the first step's by the weight
        series / (series + paths).
        """
        first = self._outlook.step.covariance()[np.ix_(self._places, self._places)]
        first_correlation = _as_correlation(first)
        weight = len(self) / (len(self) + self._outlook.n_paths)
        _, variances = self._later_moments
        matrices = [first]
        for step, own_variances in enumerate(variances, 1):
            # One path has no spread to measure.
            deviations = np.sqrt(np.where(own_variances > 0, own_variances, np.diag(first)))
            correlation = (1 - weight) * _path_correlation(self.samples[:, step]) + weight * first_correlation
            matrices.append(correlation * np.outer(deviations, deviations))
        return np.array(matrices)

    @property
    def correlation(self) -> Floats:
        """The correlation matrix of each step's values, shape (horizon, series, series)."""
        return np.array([_as_correlation(matrix) for matrix in self.covariance])

    def log_density(self, values: Any) -> float:
        """The joint log density of the first step.

        Parameters
        ----------
        values : dict, Series or array-like of shape (series,)
            The modelled values, such as log returns: by name, or in the order of `names`. Series that are NaN or left
            out are integrated over.

        Returns
        -------
        float
            In nats.
        """
        by_place = np.full(len(self._outlook.step.series), np.nan)
        places = self._places
        if isinstance(values, Mapping) or is_pandas(values, "Series"):
            given = list(values.keys())
            places = places[columns_of(given, self.names, self.errors)]
            values = [values[name] for name in given]
        points = as_floats(values, "values")
        if points.shape != places.shape or np.isinf(points).any() or np.isnan(points).all():
            raise InputError(f"values needs a number for each of the {len(self)} series, or numbers by name.")
        by_place[places] = points
        return self._outlook.step.log_density(by_place)

    def _amounts(self, weights: Any) -> Floats:
        """The amount held of each of the panel's series."""
        record = self._outlook.record
        amounts = np.zeros(self._outlook.step.series[-1] + 1 if record is None else record.values.shape[1])
        amounts[self._series] = read_weights(weights, self.names, self.errors)
        return amounts

    @property
    def _sampling(self) -> Sampling:
        return Sampling(_SCENARIOS, self._outlook.seed)

    def portfolio(self, weights: Any) -> Forecast:
        """The forecast of a portfolio's profit in each step. Its `cumulative()` is the profit since the origin.

        After the transform "logreturn" or "return", the positions are bought at the origin and held. Otherwise the
        portfolio is the weighted sum of the series. A calibrated forecast is corrected by the PIT values that these
        same weights had on the latest dates.

        Parameters
        ----------
        weights : dict or Series
            By name, as fractions or as money. A short position is negative, and a name that is left out has none.

        Returns
        -------
        Forecast
            In the units of the weights.
        """
        outlook = self._outlook
        amounts = self._amounts(weights)
        if (known := self._latest_book.get(amounts.tobytes())) is not None:
            return known
        book = Book.of(amounts, outlook.step, outlook.transform)
        sorted_pits = None if outlook.record is None else np.sort(outlook.record.book_pits(amounts, outlook.seed))
        profits = calibrated_paths(np.asarray(sum(book.position_paths(self._paths))), sorted_pits)
        origin = Origin(self._book_past(amounts), outlook.n_paths, outlook.seed, outlook.labels, False, sorted_pits)
        first, replicates = book.replicated_first_step(outlook.step, self._sampling)
        forecast = DrawnForecast(first, Paths(profits, {}), origin, first_replicates=replicates)
        self._latest_book = {amounts.tobytes(): forecast}
        return forecast

    def _book_past(self, amounts: Floats) -> Past:
        """The profits that these amounts would have made on the latest dates."""
        held = np.flatnonzero(amounts).tolist()
        pasts = [self._outlook.past_of(series) for series in held]
        length = min(len(past.recent) for past in pasts)
        recent = np.nan_to_num([past.recent[len(past.recent) - length :] for past in pasts])
        profits = amounts[held] @ unit_profits(recent[None], self._outlook.transform)[0]
        return pasts[0]._replace(name="portfolio", recent=profits, transform=None)

    def contributions(self, weights: Any, alpha: float = 0.025, *, cumulative: bool = False) -> "pd.Series":
        """Each position's part of a portfolio's expected shortfall: its mean loss in the book's worst outcomes.

        Parameters
        ----------
        weights : dict or Series
            As in `portfolio`.
        alpha : float
            The probability of the tail.
        cumulative : bool
            Divide the shortfall over the whole horizon, and not that of the first step.

        Returns
        -------
        Series
            By name, for the names in `weights`. They sum to the expected shortfall. A hedge's is negative.
        """
        alpha = checked_alpha(alpha)
        outlook = self._outlook
        amounts = self._amounts(weights)
        book = Book.of(amounts, outlook.step, outlook.transform)
        forecast = self.portfolio(weights)
        if checks.flag("cumulative", cumulative) and self.horizon > 1:
            totals = np.array([profits.sum(axis=0) for profits in book.position_paths(self._paths)])
            losses = -totals @ tail_weights(totals.sum(axis=0), np.full(outlook.n_paths, 1 / outlook.n_paths), alpha)
            shortfall = forecast.cumulative()._tail_mean(alpha)[-1]
        else:
            losses = book.first_tail_losses(outlook.step, self._sampling, alpha)
            shortfall = forecast._tail_mean(alpha)[0]
        by_series = np.zeros(len(amounts))
        by_series[outlook.step.series[book.places]] = summing_to(losses, -shortfall)
        given = list(weights.keys())
        parts = by_series[[outlook.columns[name] for name in given]]
        return pd.Series(parts, pd.Index(given, tupleize_cols=False), name="contribution")

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Each series' own forecast, as a table.

        Parameters
        ----------
        level : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            A row for each series and step: `unique_id`, `ds`, and the columns of `Forecast.to_frame`.
        """
        return stack({name: own.to_frame(level) for name, own in self.items()})

    def _repr_html_(self) -> str:
        return table_html(self.to_frame())


class KeptPaths(JointPaths):
    """The values of other paths, kept once they are drawn for as long as there is room."""

    def __init__(self, source: JointPaths) -> None:
        self._source = source
        self._kept: dict[int, Paths] = {}

    def of(self, place: int) -> Paths:
        if place in self._kept:
            return self._kept[place]
        paths = Paths(self._source.of(place).samples, {})
        if (len(self._kept) + 1) * paths.samples.size <= _MOST_KEPT_VALUES:
            self._kept[place] = paths
        return paths


def calibrated_paths(draws: Floats, sorted_pits: Floats | None) -> Floats:
    """Paths of shape (horizon, paths), with each step corrected by these PIT values. Each path keeps its ranks."""
    if sorted_pits is None:
        return draws
    return np.array([corrected_draws(sorted_pits, step) for step in draws])


def _as_correlation(covariance: Floats) -> Floats:
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _path_correlation(draws: Floats) -> Floats:
    """The correlation of draws of shape (paths, series). A series that does not vary has none with the others."""
    low, high = np.quantile(draws, [_CORRELATION_CLIP, 1 - _CORRELATION_CLIP], axis=0)
    centred = np.clip(draws, low, high)
    centred -= centred.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    centred /= np.where(sizes > 0, sizes, 1.0)
    correlation = centred.T @ centred
    np.fill_diagonal(correlation, 1.0)
    return correlation
