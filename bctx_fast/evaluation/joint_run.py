"""The result of a joint model's backtest."""

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bctx_fast.evaluation.joint_books import book_backtests, read_amounts
from bctx_fast.evaluation.joint_series import series_backtests
from bctx_fast.evaluation.joint_walks import Walks
from bctx_fast.evaluation.pages.wording import some_of
from bctx_fast.evaluation.run import Backtest
from bctx_fast.joint.protocol import places_of
from bctx_fast.report.html import facts_html
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import checkpoint, warn
from bctx_fast.utils.times import show
from bctx_fast.utils.types import Bools, Floats


class JointBacktest(Mapping[Any, Backtest]):
    """Joint forecasts of a panel's test dates, each made from earlier dates alone. Made by `backtest`.

    It maps each name to that series' own `Backtest`. Arrays describe the first step from each of the n origins, and
    their axes over series are in the order of `names`. A series that has not started has NaN in its places.

    Attributes
    ----------
    errors : dict
        Why each series that is not in the mapping has no forecasts.
    warnings : dict
        The warnings of each series that had any.
    """

    def __init__(self, walks: Walks, columns: Mapping[Any, int]) -> None:
        self._walks = walks
        self._columns = columns
        self._series = np.array(list(columns.values()))
        self._dates = np.concatenate([leg.segment.origins for leg in walks.legs])
        self.errors: dict[Any, str] = {}
        self.warnings: dict[Any, list[str]] = {}

    def __repr__(self) -> str:
        return f"JointBacktest({len(self)} series, n={len(self._dates)}, horizon={self.horizon})"

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __getitem__(self, name: Any) -> Backtest:
        if name not in self:
            raise KeyError(f"There is no backtest of {name!r}. {self.errors.get(name, 'See .names.')}")
        run = self._own_runs[self._columns[name]]
        run._warnings = self.warnings.get(name, [])
        return run

    @cached_property
    def _own_runs(self) -> dict[int, Backtest]:
        return series_backtests(self._walks, self._series.tolist())

    @property
    def model(self) -> object:
        """The model that made the forecasts."""
        return self._walks.model

    @property
    def names(self) -> list[Any]:
        """The series that were forecast, in the order in which they were given."""
        return list(self)

    @property
    def horizon(self) -> int:
        """The number of steps from each origin."""
        return self._walks.plan.horizon

    @property
    def index(self) -> "pd.Index":
        """The label of the first date that is forecast from each origin."""
        return self._walks.history.kept.labels[self._dates]

    @property
    def actual(self) -> Floats:
        """The values that were forecast, after the transform, shape (n, series). NaN marks one that is missing."""
        return self._walks.values[np.ix_(self._dates, self._series)]

    @cached_property
    def mean(self) -> Floats:
        """The mean of each forecast, shape (n, series)."""
        means = np.full((len(self._dates), self._walks.values.shape[1]), np.nan)
        for row, (_, step) in zip(means, self._walks.origins(), strict=True):
            row[step.series] = step.margins().mean()
        return means[:, self._series]

    @cached_property
    def covariance(self) -> Floats:
        """The covariance matrix of each forecast, shape (n, series, series). Each is positive definite."""
        matrices = np.full((len(self._dates), len(self), len(self)), np.nan)
        for matrix, (_, step) in zip(matrices, self._walks.origins(), strict=True):
            checkpoint()
            places = places_of(self._series, step)
            covered = np.flatnonzero(places >= 0)
            matrix[np.ix_(covered, covered)] = step.covariance()[np.ix_(places[covered], places[covered])]
        return matrices

    @property
    def correlation(self) -> Floats:
        """The correlation matrix of each forecast, shape (n, series, series)."""
        deviations = np.sqrt(np.einsum("tii->ti", self.covariance))
        return self.covariance / (deviations[:, :, None] * deviations[:, None, :])

    @cached_property
    def log_density(self) -> Floats:
        """The joint log density of the values that each date has, shape (n,). NaN if it has none."""
        log_densities = np.full(len(self._dates), np.nan)
        for number, (date, step) in enumerate(self._walks.origins()):
            checkpoint()
            values = self._walks.values[date, step.series]
            if not np.isnan(values).all():
                log_densities[number] = step.log_density(values)
        return log_densities

    @property
    def log_score(self) -> float:
        """The sum of `log_density`, in nats. Higher is better."""
        return float(np.nansum(self.log_density))

    def portfolio(self, weights: Any) -> Backtest:
        """The backtest of a portfolio that is bought afresh at each origin, and held over the horizon.

        Its values are profits, as in `JointForecast.portfolio`. A position whose series has no value on a date makes
        no profit then, and is left out of that date's one-step forecast. One whose series has too few values to be
        forecast is left out of both, with a warning.

        Parameters
        ----------
        weights : dict, Series or DataFrame
            By name, as fractions or as money. A frame has a column for each name. Its row for a date is what was held
            going into that date, and it stands until the next row.

        Returns
        -------
        Backtest
            In the units of the weights. In a calibrated backtest, it is corrected by its own PIT values.
        """
        return self.portfolios({"portfolio": weights})["portfolio"]

    def portfolios(self, books: Mapping[Hashable, Any]) -> dict[Hashable, Backtest]:
        """The backtests of several portfolios. Past one step they share their simulations, which saves time.

        Parameters
        ----------
        books : dict
            The weights of each portfolio, as in `portfolio`, by its name.

        Returns
        -------
        dict
            A `Backtest` for each name.
        """
        if not isinstance(books, Mapping):
            raise InputError("portfolios takes a dict with the weights of each book, such as {'long': {...}}.")
        amounts = {name: read_amounts(own, self._walks, self._columns, self.errors) for name, own in books.items()}
        runs = book_backtests(self._walks, amounts)
        for book, run in runs.items():
            held = [name for name, series in self._columns.items() if amounts[book][:, series].any()]
            run._warnings = [note for name in held for note in self.warnings.get(name, [])]
            if note := self._note_of_left_out(amounts[book]):
                run._warnings.append(note)
                warn(note)
        return runs

    @cached_property
    def _lacks_forecast(self) -> Bools:
        """Where a series has a value and no forecast of it, shape (n, series)."""
        is_lacking = ~np.isnan(self._walks.values[self._dates])
        for row, (_, step) in zip(is_lacking, self._walks.origins(), strict=True):
            row[step.series] = False
        return is_lacking[:, self._series]

    def _note_of_left_out(self, amounts: Floats) -> str | None:
        """A warning if these amounts, by date and series, are held of a series before it can be forecast."""
        is_left_out = self._lacks_forecast & (amounts[np.ix_(self._dates, self._series)] != 0)
        if not is_left_out.any():
            return None
        names = [name for name, own in zip(self, is_left_out.T, strict=True) if own.any()]
        last = self.index[is_left_out.any(axis=1)][-1]
        return (
            f"The portfolio's profits and forecasts leave out {some_of(names)} on dates up to {show(last)}, for too "
            "few earlier values. To test the whole portfolio, start after that date."
        )

    def scores(self) -> "pd.DataFrame":
        """The scores of every series alone.

        Returns
        -------
        DataFrame
            The columns of `Backtest.scores`, indexed by `unique_id` and `step`.
        """
        return pd.concat({name: run.scores() for name, run in self.items()}, names=["unique_id"])

    def _repr_html_(self) -> str:
        return facts_html({"series": len(self), "origins": len(self._dates), "joint log score": self.log_score})
