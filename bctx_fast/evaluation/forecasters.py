"""How each kind of external forecaster is asked for forecasts: a baseline, a function or an sktime forecaster."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, corrected_draws, quietly
from bctx_fast.data.series import as_floats
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.evaluation.quantiles import Quantiles, asked_levels
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Bools, Floats, Ints

_SKTIME_METHODS = ("clone", "fit", "predict", "update", "get_tag")
# What an estimation raises on values that it cannot fit. `InputError` and `LinAlgError` are kinds of `ValueError`.
ESTIMATION_ERRORS = (ValueError, ArithmeticError)


def is_sktime(model: object) -> bool:
    return not isinstance(model, type) and all(hasattr(model, name) for name in _SKTIME_METHODS)


def is_function(model: object) -> bool:
    return callable(model) and not isinstance(model, type) and not is_sktime(model)


def takes_exog(model: Any) -> bool:
    """Of any model, ours included."""
    if is_sktime(model):
        return bool(model.get_tag("capability:exogenous", False, raise_error=False))
    return getattr(model, "_takes_exog", False)


def name_of(model: object) -> str:
    """The name of a function, or of an object's class."""
    return getattr(model, "__name__", type(model).__name__)


class Task(NamedTuple):
    """The forecasts that are asked of an external forecaster. The rows are a segment's training and test rows."""

    values: Floats
    missing: Bools
    labels: "pd.Index | None"
    name: Hashable
    exog: Floats | None
    # The number of training rows, which the first origin is at or after.
    trained: int
    origins: Ints
    horizon: int
    paths: int
    seed: list[int]
    # With calibration: the sorted PIT values that are known at an origin.
    sorted_pits_at: Callable[[int], Floats] | None = None


class Answer(NamedTuple):
    """The exact first steps, if the forecaster has them, and each origin's forecast, which is made when it is read."""

    first: Mixture | None
    forecasts: Iterable[Ahead | Quantiles]
    # Why each estimation that failed did so. It is complete once the forecasts have been read.
    failures: list[str]


def ask(model: Any, task: Task) -> Answer:
    """Draws come calibrated if the task says so. Quantiles and exact first steps do not."""
    if isinstance(model, Baseline):
        return _from_baseline(model, task)
    if is_sktime(model):
        failures: list[str] = []
        return Answer(None, _from_sktime(model, task, failures), failures)
    return Answer(None, _from_function(model, task), [])


def _from_baseline(model: Baseline, task: Task) -> Answer:
    """A baseline is estimated once for each span of origins. Where that fails, it keeps its earlier estimates."""
    rng = np.random.default_rng(task.seed)

    def span(trained: int, origins: Ints) -> Span:
        seen = origins[-1]
        return Span(
            y=task.values[:seen],
            trained=trained,
            origins=origins,
            horizon=task.horizon,
            paths=task.paths,
            rng=rng,
            missing=task.missing[:seen],
            labels=None if task.labels is None else task.labels[:trained],
            exog=None if task.exog is None else task.exog[: seen + task.horizon],
            sorted_pits_at=task.sorted_pits_at,
            all_labels=None if task.labels is None else task.labels[: seen + task.horizon],
        )

    spans = []
    failures = []
    trained = task.trained
    with Progress("Estimating", None) as progress:
        for origins in progress.track(model._spans(task.origins)):
            try:
                spans.append(model._forecasts(span(int(origins[0]), origins)))
                trained = int(origins[0])
            except ESTIMATION_ERRORS as error:
                if trained == origins[0]:
                    raise
                failures.append(str(error))
                spans.append(model._forecasts(span(trained, origins)))
    firsts = [first for first, _ in spans if first is not None]
    forecasts = chain.from_iterable(paths for _, paths in spans)
    return Answer(Mixture.chain(firsts) if firsts else None, forecasts, failures)


def _from_function(function: Callable[[Any, int], object], task: Task) -> Iterator[Ahead]:
    """The function gets a copy of the history, so that it can neither change the series nor see past the origin."""
    by_position = task.values if task.labels is None else pd.Series(task.values, task.labels, name=task.name).iloc
    for origin in task.origins.tolist():
        ahead = _checked(function, function(by_position[:origin].copy(), task.horizon), task.horizon)
        if task.sorted_pits_at is not None and ahead.samples is not None:
            ranked = task.sorted_pits_at(origin)
            ahead = Ahead(np.array([corrected_draws(ranked, draws) for draws in ahead.samples]))
        yield ahead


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


def _sktime_index(task: Task) -> "pd.Index":
    """Evenly spaced local times, business days or periods, and otherwise row numbers.

    sktime cannot step along other labels, and it misplaces a season across a clock change, or in months that are dates.
    """
    index = task.labels
    rows = pd.RangeIndex(len(task.values))
    if isinstance(index, pd.PeriodIndex):
        return index if (index[:-1] + 1).equals(index[1:]) else rows
    if not isinstance(index, pd.DatetimeIndex):
        return rows
    index = pd.DatetimeIndex(index.tz_localize(None), freq="infer")
    if isinstance(index.freq, pd.offsets.Tick | pd.offsets.Day | pd.offsets.BusinessDay):
        return index
    if index.freq is not None and index.freq.n == 1:
        with suppress(ValueError):  # Not every frequency of dates is one of periods.
            return index.to_period()
    return rows


def _from_sktime(model: Any, task: Task, failures: list[str]) -> Iterator[Ahead | Quantiles]:
    """A forecaster that refuses the series' dates, as some do business days, gets row numbers."""
    index = _sktime_index(task)
    forecasts = _refitted(model, task, index, failures)
    try:
        first = next(forecasts)
    except ESTIMATION_ERRORS:
        if isinstance(index, pd.RangeIndex):
            raise
        failures.clear()
        forecasts = _refitted(model, task, pd.RangeIndex(len(index)), failures)
        first = next(forecasts)
    yield first
    yield from forecasts


def _refitted(model: Any, task: Task, index: "pd.Index", failures: list[str]) -> Iterator[Ahead | Quantiles]:
    """Fit a new clone at each origin, as `update` need do no more than move a forecaster's cutoff.

    Where that fails, the latest clone that was fitted is updated in its place, and the reason joins `failures`.
    """
    y = pd.Series(task.values, index)
    steps = np.arange(1, task.horizon + 1)

    def exog(start: int, stop: int) -> "pd.DataFrame | None":
        return None if task.exog is None else pd.DataFrame(task.exog[start:stop], index[start:stop])

    def fitted(rows: int) -> Any:
        return model.clone().fit(y.iloc[:rows], exog(0, rows), fh=steps)

    latest = None
    seen = task.trained
    for origin in task.origins.tolist():
        future = exog(origin, origin + task.horizon)
        with quietly():
            try:
                forecaster = fitted(origin)
                forecast = _sktime_forecast(forecaster, steps, future)
                latest = forecaster
            except ESTIMATION_ERRORS as error:
                if origin == task.trained:
                    raise
                failures.append(str(error))
                if latest is None:
                    latest = fitted(seen)
                latest.update(y.iloc[seen:origin], exog(seen, origin), update_params=False)
                forecast = _sktime_forecast(latest, steps, future)
        seen = origin
        yield forecast


def _sktime_forecast(forecaster: Any, steps: Ints, exog: "pd.DataFrame | None") -> Ahead | Quantiles:
    """Its point forecasts, with its quantiles if it has them. Levels at which it gives no number are left out."""
    points = _checked(forecaster, forecaster.predict(steps, exog), len(steps))
    if not forecaster.get_tag("capability:pred_int", False, raise_error=False):
        return points
    levels = asked_levels()
    values = forecaster.predict_quantiles(steps, exog, alpha=levels.tolist()).to_numpy(float)
    finite = np.isfinite(values).all(axis=0)
    if finite.sum() < 2:
        return points
    assert points.mean is not None
    # Quantiles that were estimated one by one may cross.
    return Quantiles(points.mean, levels[finite], np.sort(values[:, finite], axis=1))
