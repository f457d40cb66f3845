"""One model fitted to many series."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

from bctx_fast.features.transform import checked_transform
from bctx_fast.models.base import Model, checked_model
from bctx_fast.panel.batch import Outcome, Results, attempt, lengths_of, run_batches, warn_of_outcomes
from bctx_fast.panel.frames import covariates_by_name, is_wide, series_items, stack, without_padding
from bctx_fast.panel.items import Covariate, Item
from bctx_fast.panel.seeds import series_seed
from bctx_fast.panel.short_fits import fit_short_series
from bctx_fast.persistence.archive import write_archive
from bctx_fast.results.fit import Fit
from bctx_fast.results.forecast import Forecast
from bctx_fast.results.requests import METHODS
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import flatten

# In sizing tasks, this many simulated values count as one fitted value.
_SIMULATED_PER_FITTED = 10


class _Origin(NamedTuple):
    """A fit to forecast from, with its future covariates and its own seed."""

    fit: Fit[Model]
    exog: Covariate
    context: Covariate
    seed: int

    def forecast(self, request: dict[str, Any]) -> Forecast:
        last_labels = self.fit._history.frontier.labels
        exog = self.exog.ahead("exog", last_labels, request["horizon"])
        context = self.context.ahead("context", last_labels, request["horizon"])
        return self.fit.forecast(**request, seed=self.seed, exog=exog, context=context)


class ManyFits(Results[Fit[Model]]):
    """The fits of many series, by name, which update, forecast and save together. `fit_many` makes one.

    Attributes
    ----------
    fits : dict
        The `Fit` of each series that was fitted.
    errors : dict
        The error message of each series whose fit, or latest update, failed.
    warnings : dict
        The list of warnings of each series that had any.
    """

    @property
    def fits(self) -> dict[Any, Fit[Model]]:
        """Each series' fit, by name."""
        return self.results

    def update(self, data: Any, exog: Any = None, context: Any = None, *, revise: bool = False) -> Self:
        """Append new values to each series named in `data`, in place.

        A series that fails stays as it was, and is listed in `errors` until an update of it succeeds.

        Parameters
        ----------
        data : dict or DataFrame
            The new values, in any layout that `fit_many` takes. A wide frame may pad a series with NaN at either end.
        exog, context : array-like, dict or DataFrame, optional
            The covariates of the new rows, in any layout that `fit_many` takes.
        revise : bool, default False
            As for `Fit.update`: take corrections of values that the fits hold, and refit those series.

        Returns
        -------
        ManyFits
            This object.
        """
        items = series_items(data, exog, context)
        revise = checks.flag("revise", revise)
        is_padded = is_wide(data)
        outcomes = {name: attempt(self._update_one, name, item, is_padded, revise) for name, item in items.items()}
        for name, outcome in outcomes.items():
            # The reason why a series has no fit says more than the failure to update it.
            was_never_fitted = name in self.errors and name not in self.fits
            if outcome.error is None:
                self.errors.pop(name, None)
            elif not was_never_fitted:
                self.errors[name] = str(outcome.error)
            if outcome.warnings:
                self.warnings.setdefault(name, []).extend(outcome.warnings)
        warn_of_outcomes(outcomes)
        return self

    def _update_one(self, name: Any, item: Item, is_padded: bool, revise: bool) -> None:
        if name not in self.fits:
            raise InputError(f"There is no fit named {name!r} to update. Fit it first, with fit_many.")
        fit = self.fits[name]
        new = item.read(fit._history.ticks)
        if is_padded:
            new = without_padding(new)
        fit.update(*new, revise=revise)

    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: int = 0,
        *,
        exog: Any = None,
        context: Any = None,
        level: float = 0.95,
        calibrate: bool = False,
        n_jobs: int = -1,
        executor: Any = None,
    ) -> "ManyForecasts":
        """Forecast each series, as its own `Fit.forecast` would.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps ahead.
        method : {"average", "map"}, default "average"
            Average over all trees, or use the MAP tree.
        paths : int, default 10_000
            The number of simulated paths for each series.
        seed : int, default 0
            The seed of those paths. Each series draws its own, which depend on this seed and on its name alone.
        exog, context : array-like, dict or DataFrame, optional
            Future covariates: one for all series, a dict by name, or a long frame with unique_id and ds.
        level : float, default 0.95
            The probability of the intervals in `ManyForecasts.to_frame`.
        calibrate : bool, default False
            Whether to correct each series' quantiles by its earlier one-step errors.
        n_jobs, executor
            As for `fit_many`.

        Returns
        -------
        ManyForecasts
        """
        checks.one_of("method", method, METHODS)
        checks.whole("paths", paths, 1)
        checks.whole("horizon", horizon, 1)
        checks.simulation_size(paths, horizon)
        seed = checks.whole("seed", seed, 0)
        level = checks.probability("level", level)
        request = {"horizon": horizon, "method": method, "paths": paths, "calibrate": calibrate}

        exogs = covariates_by_name(exog, self.fits, "exog")
        contexts = covariates_by_name(context, self.fits, "context")
        origins = {
            name: _Origin(fit, exogs[name], contexts[name], series_seed(seed, name)) for name, fit in self.fits.items()
        }
        sizes = [paths * horizon // _SIMULATED_PER_FITTED] * len(origins)
        outcomes = run_batches(_forecast_batch, origins, sizes, (request, level), "Forecasting", n_jobs, executor)
        return ManyForecasts(outcomes, origins, request)

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the fits.

        Returns
        -------
        pandas.DataFrame
            A row for each fit: unique_id, nobs, log_evidence, and the states and posterior of its MAP tree.
        """
        rows = []
        for name, fit in self.fits.items():
            tree = fit.map_tree()
            rows.append((name, fit.nobs, fit.log_evidence, tree.states, tree.posterior))
        return pd.DataFrame(rows, columns=["unique_id", "nobs", "log_evidence", "states", "posterior"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits, errors and warnings to one file, which `load` opens.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace.
        """
        with ExitStack() as locks:
            for fit in self.fits.values():
                locks.enter_context(fit._lock)
            record = {
                "fits": [(name, flatten(fit._to_state())) for name, fit in self.fits.items()],
                "errors": list(self.errors.items()),
                "warnings": list(self.warnings.items()),
            }
            write_archive(record, path)


class ManyForecasts(Mapping[Any, Forecast]):
    """The forecasts of many series, by name. `ManyFits.forecast` makes one.

    Thousands of sets of paths would fill memory, so only each forecast's table is kept. Looking up a name simulates
    that `Forecast` again, from the same seed, and is refused once its fit has been updated.

    Attributes
    ----------
    errors : dict
        The error message of each series that could not be forecast.
    warnings : dict
        The list of warnings of each series that had any.
    """

    def __init__(self, outcomes: dict[Any, Outcome], origins: dict[Any, _Origin], request: dict[str, Any]) -> None:
        self._frames: Results[pd.DataFrame] = Results(outcomes)
        self.errors = self._frames.errors
        self.warnings = self._frames.warnings
        self._origins = origins
        self._request = request
        self._rows_at_origin = {name: origin.fit._tracker.rows for name, origin in origins.items()}

    def __getitem__(self, name: Any) -> Forecast:
        if name in self.errors:
            raise KeyError(f"{name!r} failed: {self.errors[name]}")
        origin = self._origins[name]
        if origin.fit._tracker.rows != self._rows_at_origin[name]:
            raise InputError(f"{name!r} was updated after this forecast. Use to_frame(), or forecast again.")
        return origin.forecast(self._request)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def to_frame(self) -> "pd.DataFrame":
        """Stack the tables of all the forecasts.

        Returns
        -------
        pandas.DataFrame
            A row for each series and step: unique_id, ds, and the columns of `Forecast.to_frame`.
        """
        return stack(self._frames)


def fit_many(
    model: Model,
    data: Any,
    n_jobs: int = -1,
    executor: Any = None,
    *,
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
    keep_data: bool = True,
    transform: str | None = None,
) -> ManyFits:
    """Fit a model to each of many series, separately.

    A series that fails does not stop the others. It is listed in the result's `errors`, and one warning is given.

    Parameters
    ----------
    model : Model
        Such as `BCTAR()`. Defaults that depend on the data are fixed for each series.
    data : dict, DataFrame or Series
        A dict of series, a wide frame with a column for each, a long frame with the columns unique_id, ds and y,
        or a pandas object whose index has the series and the time. Frames may be pandas or polars. The rows of a long
        frame may come in any order, and one that is a copy of another counts once.
    n_jobs : int, default -1
        The number of threads; -1 is one for each core. Results do not depend on it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the work in place of threads.
    exog, context : array-like, dict or DataFrame, optional
        As for `Model.fit`: one for all series, a dict by name, or a long frame with unique_id, ds and a column for
        each covariate. With a long `data`, they may also have a row for each of its rows, and are sorted with it.
    hold_back, keep_data, transform
        As for `Model.fit`.

    Returns
    -------
    ManyFits

    Examples
    --------
    >>> series = {seed: bx.simulate("sim1", 500, seed) for seed in range(3)}
    >>> fits = bx.fit_many(bx.BCTAR(), series)
    >>> len(fits.forecast(4).to_frame())
    12
    """
    checked_transform(transform)
    items = series_items(data, exog, context)
    shared = (checked_model(model), hold_back, checks.flag("keep_data", keep_data), transform)
    return ManyFits(run_batches(_fit_batch, items, lengths_of(items), shared, "Fitting", n_jobs, executor))


def _fit_batch(shared: tuple[Model, int | None, bool, str | None], items: list[Item]) -> list[Outcome]:
    model, hold_back, keep_data, transform = shared
    fitted_together = {} if transform else fit_short_series(model, items, hold_back, keep_data)

    def fit_alone(item: Item) -> Fit[Model]:
        return model.fit(*item.read(), hold_back, keep_data, transform=transform, n_jobs=1)

    outcomes = []
    for position, item in enumerate(items):
        if position in fitted_together:
            outcomes.append(Outcome(fitted_together[position], None, []))
        else:
            outcomes.append(attempt(fit_alone, item))
    return outcomes


def _forecast_batch(shared: tuple[dict[str, Any], float], origins: list[_Origin]) -> list[Outcome]:
    request, level = shared

    def table(origin: _Origin) -> "pd.DataFrame":
        return origin.forecast(request).to_frame(level)

    return [attempt(table, origin) for origin in origins]
