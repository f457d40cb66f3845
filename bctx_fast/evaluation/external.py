"""One segment of a backtest, for an external forecaster: a baseline, a function or an sktime forecaster."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, quietly
from bctx_fast.data.series import as_floats
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.evaluation.plan import Plan, Prepared
from bctx_fast.evaluation.samples import summarise_paths
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.types import Floats, Ints

# The quantiles of an sktime forecaster at these evenly spaced levels stand for draws from it.
_SKTIME_LEVELS = (np.arange(200) + 0.5) / 200
_SKTIME_METHODS = ("clone", "fit", "predict", "update", "get_tag")


def is_sktime(model: object) -> bool:
    return not isinstance(model, type) and all(hasattr(model, name) for name in _SKTIME_METHODS)


def is_external(model: object) -> bool:
    is_function = callable(model) and not isinstance(model, type)
    return isinstance(model, Baseline) or is_sktime(model) or is_function


def name_of(model: object) -> str:
    """The name of a function, or of an object's class."""
    return getattr(model, "__name__", type(model).__name__)


def external_forecasts(
    model: Any, prepared: Prepared, plan: Plan, name: Hashable
) -> tuple[Mixture | None, Floats | None]:
    """Forecast from a segment's origins.

    Returns the exact first steps, if the model has them, and the summaries by origin and step, if more is needed.
    """
    training, test = prepared.training.data, prepared.test
    values = np.concatenate((training.values, test.values))
    origins = len(training.values) + prepared.origins
    series = values
    if test.labels is not None:
        series = pd.Series(values, training.labels.append(test.labels), name=name)

    first = None
    if isinstance(model, Baseline):
        rng = np.random.default_rng([plan.seed, test.skipped])
        first, forecasts = _from_baseline(model, values, origins, plan, rng)
    elif is_sktime(model):
        forecasts = _from_sktime(model, series, origins, plan)
    else:
        forecasts = _from_function(model, series, origins, plan.horizon)
    if first is not None and plan.horizon == 1:
        return first, None

    actual = test.unfilled()
    with Progress("Forecasting", len(origins)) as progress:
        pairs = progress.track(zip(forecasts, prepared.origins.tolist(), strict=True))
        summaries = [summarise_paths(ahead, actual[origin : origin + plan.horizon]) for ahead, origin in pairs]
    return first, np.array(summaries)


def _from_baseline(
    model: Baseline, values: Floats, origins: Ints, plan: Plan, rng: np.random.Generator
) -> tuple[Mixture | None, Iterable[Ahead]]:
    """A baseline is estimated once for each span of origins."""
    with Progress("Estimating", None) as progress:
        spans = [
            model._forecasts(Span(values[: own[-1]], own, plan.horizon, plan.paths, rng))
            for own in progress.track(model._spans(origins))
        ]
    firsts = [first for first, _ in spans if first is not None]
    forecasts = chain.from_iterable(paths for _, paths in spans)
    return Mixture.chain(firsts) if firsts else None, forecasts


def _from_function(
    function: Callable[[Any, int], object], series: "pd.Series | Floats", origins: Ints, horizon: int
) -> Iterable[Ahead]:
    """The function gets a copy of the history, so that it can neither change the series nor see past the origin."""
    by_position = getattr(series, "iloc", series)
    for origin in origins:
        yield _checked(function, function(by_position[:origin].copy(), horizon), horizon)


def _checked(model: object, returned: object, horizon: int) -> Ahead:
    """What a forecaster returned: point forecasts, or draws of shape (paths, horizon)."""
    name = name_of(model)
    values = np.atleast_1d(as_floats(returned, f"What {name} returned"))
    if not np.isfinite(values).all():
        raise InputError(f"{name} returned NaN or infinity. A forecast must be finite.")
    if values.shape in ((horizon,), (1, horizon)):
        return Ahead(mean=values.ravel())
    steps = values.shape[1] if values.ndim == 2 else 1
    if values.ndim > 2 or not values.size or steps != horizon:
        raise InputError(
            f"{name} returned shape {values.shape}. Give {horizon} point forecasts, or paths by {horizon} steps."
        )
    return Ahead(values.reshape(-1, horizon).T)


def _for_sktime(series: "pd.Series | Floats") -> "pd.Series":
    """sktime gets dates only where they have a frequency, as it cannot step along others."""
    index = getattr(series, "index", None)
    if isinstance(index, pd.DatetimeIndex):
        index = pd.DatetimeIndex(index, freq="infer")
    has_frequency = is_dated(index) and getattr(index, "freq", None)
    return pd.Series(np.asarray(series), index if has_frequency else None)


def _from_sktime(model: Any, series: "pd.Series | Floats", origins: Ints, plan: Plan) -> Iterator[Ahead]:
    """Fit a clone at the first origin, and update it at the others. Parameters are estimated every `refit_every`."""
    y = _for_sktime(series)
    forecaster = model.clone()
    steps = np.arange(1, plan.horizon + 1)
    seen = estimated = 0
    for origin in origins.tolist():
        with quietly():
            is_due = not seen or origin - estimated >= plan.refit_every
            if seen:
                forecaster.update(y.iloc[seen:origin], update_params=is_due)
            else:
                forecaster.fit(y.iloc[:origin], fh=steps)
            seen = origin
            if is_due:
                estimated = origin

            ahead = _checked(model, forecaster.predict(steps), plan.horizon)
            if forecaster.get_tag("capability:pred_int", False, raise_error=False):
                quantiles = forecaster.predict_quantiles(steps, alpha=_SKTIME_LEVELS.tolist()).to_numpy(float)
                if np.isfinite(quantiles).all():
                    ahead = ahead._replace(samples=quantiles, joint=False)
        yield ahead
