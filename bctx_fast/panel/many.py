"""One model fitted to many series."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, Self

from bctx_fast.features.transform import checked_transform
from bctx_fast.models.base import Model, checked_model
from bctx_fast.panel.batch import (
    Outcome,
    Results,
    attempt,
    companions,
    run_batches,
    series_items,
    stack,
    warn_of_failures,
)
from bctx_fast.panel.short_fits import fit_short_series
from bctx_fast.persistence.archive import write_archive
from bctx_fast.results.fit import Fit
from bctx_fast.results.forecast import Forecast
from bctx_fast.results.requests import METHODS
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import flatten


class ManyFits(Results[Fit[Model]]):
    """`fits`, `errors` and `warnings` are dicts by name. The fits update and forecast together."""

    @property
    def fits(self) -> dict[Any, Fit[Model]]:
        """Each series' fit, by name."""
        return self.results

    def update(self, data: Any, exog: Any = None, context: Any = None) -> Self:
        """Append to each series named in `data`. One that fails stays as it was, and is listed in `errors`.

        A wide frame may pad a series with NaN at either end.
        """
        items, _ = series_items(data, exog, context, trim=True)
        outcomes = {name: attempt(self._update_one, name, *item) for name, item in items.items()}
        for name, outcome in outcomes.items():
            if outcome.error is None:
                self.errors.pop(name, None)
            elif name in self.fits or name not in self.errors:
                self.errors[name] = str(outcome.error)
            if outcome.warnings:
                self.warnings.setdefault(name, []).extend(outcome.warnings)
        warn_of_failures(outcomes)
        return self

    def _update_one(self, name: Any, y: Any, exog: Any, context: Any) -> None:
        if name not in self.fits:
            raise InputError(f"There is no fit named {name!r} to update. Fit it first, with fit_many.")
        self.fits[name].update(y, exog, context)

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
        """Each fit's own `forecast`. `level` sets the intervals of `to_frame`."""
        checks.one_of("method", method, METHODS)
        checks.simulation_size(checks.whole("paths", paths, 1), checks.whole("horizon", horizon, 1))
        request = {
            "horizon": horizon,
            "method": method,
            "paths": paths,
            "seed": checks.whole("seed", seed, 0),
            "calibrate": calibrate,
        }
        items = {name: (fit, companions(exog, name), companions(context, name)) for name, fit in self.fits.items()}
        shared, sizes = (request, checks.probability("level", level)), [paths * horizon // 10] * len(items)
        outcomes = run_batches(_forecast_each, items, sizes, shared, "Forecasting", n_jobs, executor)
        return ManyForecasts(outcomes, items, request)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each fit."""
        trees = {name: fit.map_tree() for name, fit in self.fits.items()}
        rows = [
            (name, fit.nobs, fit.log_evidence, trees[name].states, trees[name].posterior)
            for name, fit in self.fits.items()
        ]
        return pd.DataFrame(rows, columns=["unique_id", "nobs", "log_evidence", "states", "posterior"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one file, which `load` opens."""
        with ExitStack() as locks:
            for fit in self.fits.values():
                locks.enter_context(fit._lock)
            fits = [(name, flatten(fit._to_state())) for name, fit in self.fits.items()]
            write_archive(
                {"fits": fits, "errors": list(self.errors.items()), "warnings": list(self.warnings.items())}, path
            )


class ManyForecasts(Mapping[Any, Forecast]):
    """Forecasts by name. Thousands of sets of paths would fill memory, so only their summaries are kept."""

    def __init__(self, outcomes: dict[Any, Outcome], items: dict[Any, Any], request: dict[str, Any]) -> None:
        self._frames: Results[Any] = Results(outcomes)
        self.errors, self.warnings = self._frames.errors, self._frames.warnings
        self._items, self._request = items, request
        self._nobs = {name: item[0]._tracker.rows for name, item in items.items()}

    def __getitem__(self, name: Any) -> Forecast:
        self._frames[name]
        fit, exog, context = self._items[name]
        if fit._tracker.rows != self._nobs[name]:
            raise InputError(f"{name!r} was updated after this forecast. Use to_frame(), or forecast again.")
        return fit.forecast(**self._request, exog=exog, context=context)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each series and step."""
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
    """Fit each series of a dict, a wide frame, or a long frame with the columns unique_id, ds and y.

    exog, context: one for all series, or a dict by name.
    n_jobs: threads; -1 is one for each core. Results do not depend on it.
    transform: as for `model.fit`.
    executor: a `concurrent.futures` executor or a Dask client, in place of threads.
    """
    checked_transform(transform)
    items, sizes = series_items(data, exog, context)
    outcomes = run_batches(
        _fit_each,
        items,
        sizes,
        (checked_model(model), hold_back, checks.flag("keep_data", keep_data), transform),
        "Fitting",
        n_jobs,
        executor,
    )
    return ManyFits(outcomes)


def _fit_each(shared: tuple[Model, int | None, bool, str | None], items: list[Any]) -> list[Outcome]:
    model, hold_back, keep_data, transform = shared
    ready = {} if transform else fit_short_series(model, items, hold_back, keep_data)
    return [
        Outcome(ready[position], None, [])
        if position in ready
        else attempt(model.fit, *item, hold_back, keep_data, transform=transform, n_jobs=1)
        for position, item in enumerate(items)
    ]


def _forecast_each(shared: tuple[dict[str, Any], float], items: list[Any]) -> list[Outcome]:
    request, level = shared

    def frame(fit: Fit, exog: Any, context: Any) -> Any:
        return fit.forecast(**request, exog=exog, context=context).to_frame(level)

    return [attempt(frame, *item) for item in items]
