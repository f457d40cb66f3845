"""One segment of a backtest, for anyone's model: a baseline, a function or an sktime forecaster."""

from collections.abc import Iterator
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

_QUANTILES = (np.arange(200) + 0.5) / 200


def is_sktime(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("clone", "fit", "predict", "update", "get_tag")) and not isinstance(
        model, type
    )


def is_external(model: Any) -> bool:
    return isinstance(model, Baseline) or is_sktime(model) or (callable(model) and not isinstance(model, type))


def guest_forecasts(model: Any, prepared: Prepared, plan: Plan, name: Any) -> tuple[Mixture | None, Floats | None]:
    """Exact first steps where there are such, and summaries by origin and step where more is needed."""
    training, test = prepared.training.data, prepared.test
    y, origins = np.concatenate((training.values, test.values)), len(training.values) + prepared.origins
    labels = None if test.labels is None else training.labels.append(test.labels)
    series, firsts = y if labels is None else pd.Series(y, labels, name=name), []
    if isinstance(model, Baseline):
        rng = np.random.default_rng([plan.seed, test.skipped])
        with Progress("Estimating", None) as progress:
            spans = [
                model._forecasts(Span(y[: own[-1]], own, plan.horizon, plan.paths, rng))
                for own in progress.track(model._spans(origins))
            ]
        firsts, aheads = (
            [first for first, _ in spans if first is not None],
            chain.from_iterable(paths for _, paths in spans),
        )
    elif is_sktime(model):
        aheads = _from_sktime(model, series, origins, plan)  # type: ignore[assignment]
    else:
        histories = (getattr(series, "iloc", series)[:origin].copy() for origin in origins)
        aheads = (_checked(model, model(history, plan.horizon), plan.horizon) for history in histories)  # type: ignore[assignment]
    first, actual = Mixture.chain(firsts) if firsts else None, test.unfilled()
    if first is not None and plan.horizon == 1:
        return first, None
    with Progress("Forecasting", len(origins)) as progress:
        pairs = progress.track(zip(aheads, prepared.origins.tolist(), strict=True))
        return first, np.array(
            [summarise_paths(ahead, actual[origin : origin + plan.horizon]) for ahead, origin in pairs]
        )


def _checked(function: Any, returned: Any, horizon: int) -> Ahead:
    name = getattr(function, "__name__", type(function).__name__)
    values = np.atleast_1d(as_floats(returned, f"What {name} returned"))
    if not np.isfinite(values).all():
        raise InputError(f"{name} returned NaN or infinity. A forecast must be finite.")
    if values.shape in ((horizon,), (1, horizon)):
        return Ahead(mean=values.ravel())
    if values.ndim > 2 or not values.size or (values.shape[1:] or (1,)) != (horizon,):
        raise InputError(
            f"{name} returned shape {values.shape}. Give {horizon} point forecasts, or paths by {horizon} steps."
        )
    return Ahead(values.reshape(-1, horizon).T)


def _from_sktime(model: Any, series: Any, origins: Ints, plan: Plan) -> Iterator[Ahead]:
    """It gets dates only where they have a frequency, as it cannot step along others."""
    index = getattr(series, "index", None)
    if isinstance(index, pd.DatetimeIndex):
        index = pd.DatetimeIndex(index, freq="infer")
    y = pd.Series(np.asarray(series), index if is_dated(index) and getattr(index, "freq", None) else None)
    forecaster, steps, seen, estimated = model.clone(), np.arange(1, plan.horizon + 1), 0, 0
    for origin in origins.tolist():
        with quietly():
            if not seen:
                forecaster.fit(y.iloc[:origin], fh=steps)
            else:
                forecaster.update(y.iloc[seen:origin], update_params=origin - estimated >= plan.refit_every)
            seen, estimated = origin, origin if not seen or origin - estimated >= plan.refit_every else estimated
            ahead = _checked(model, forecaster.predict(steps), plan.horizon)
            if forecaster.get_tag("capability:pred_int", False, raise_error=False):
                quantiles = forecaster.predict_quantiles(steps, alpha=_QUANTILES.tolist()).to_numpy(float)
                ahead = ahead._replace(samples=quantiles, joint=False) if np.isfinite(quantiles).all() else ahead
        yield ahead
