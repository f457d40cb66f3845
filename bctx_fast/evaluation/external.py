"""One segment of a backtest, for an external forecaster: a baseline, a function or an sktime forecaster."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.baselines.base import Baseline
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.evaluation.distributions import SegmentPits
from bctx_fast.evaluation.forecasters import Task, ask, is_function, is_sktime
from bctx_fast.evaluation.levels import Starts, summarise, summarise_quantile_levels
from bctx_fast.evaluation.plan import Plan, Prepared, scored_values
from bctx_fast.evaluation.quantiles import Quantiles, summarise_quantiles
from bctx_fast.evaluation.samples import PIT
from bctx_fast.results.pits import first_pit_row
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints


class External(NamedTuple):
    """An external forecaster's forecasts from a segment's origins."""

    # The exact first steps, if it has them.
    first: Mixture | None
    # By origin and step, if more than those is needed.
    summaries: Floats | None
    # Why each estimation that failed did so.
    failures: list[str]
    pits: SegmentPits | None = None


class _Scoring(NamedTuple):
    """How forecasts are scored in levels: the raw value of each of a task's rows, and the start of each origin."""

    raw: Floats
    starts: Starts


def is_external(model: object) -> bool:
    return isinstance(model, Baseline) or is_sktime(model) or is_function(model)


def external_forecasts(model: Any, prepared: Prepared, plan: Plan, name: Hashable, starts: Starts | None) -> External:
    """Forecast from a segment's origins. The first step is not calibrated here, but comes with its PIT values.

    With `starts`, the summaries are of levels. Exact first steps are always of the modelled values.
    """
    task = _task(prepared, plan, name)
    in_levels = None
    if starts is not None:
        raw = np.concatenate([scored_values(data, plan) for data in (prepared.training.data, prepared.test)])
        in_levels = _Scoring(raw, starts)
    if not plan.calibrate:
        return _forecasts(model, task, in_levels)

    # As for our own models, the PIT values start in the training rows, with a fit that has not seen them.
    trained = task.trained
    first_row = max(first_pit_row(trained), getattr(model, "_fewest", 0))
    earlier = _pits(model, task, first_row, trained) if first_row < trained else np.zeros(0)
    if earlier is None:
        return _forecasts(model, task, in_levels)

    plain = _forecasts(model, task._replace(horizon=1), in_levels)
    if len(task.origins) == prepared.own_rows:
        own = _first_step_pits(plain, task, task.origins)
    else:
        own = _pits(model, task, trained, trained + prepared.own_rows)
    if own is None:
        return _forecasts(model, task, in_levels)
    pits = SegmentPits.of(earlier, own, ~task.missing[trained : trained + prepared.own_rows])
    if plan.horizon == 1:
        return plain._replace(pits=pits)

    with_pits = task._replace(sorted_pits_at=lambda origin: pits.sorted_at(origin - trained))
    corrected = _forecasts(model, with_pits, in_levels)
    if corrected.summaries is not None and plain.summaries is not None:
        corrected.summaries[:, 0] = plain.summaries[:, 0]
    return corrected._replace(pits=pits)


def _task(prepared: Prepared, plan: Plan, name: Hashable) -> Task:
    training = prepared.training.data
    test = prepared.test
    return Task(
        values=np.concatenate((training.values, test.values)),
        missing=np.isnan(np.concatenate((training.unfilled(), test.unfilled()))),
        labels=None if test.labels is None else training.labels.append(test.labels),
        name=name,
        exog=None if training.exog is None or test.exog is None else np.vstack((training.exog, test.exog)),
        trained=len(training.values),
        origins=len(training.values) + prepared.origins,
        horizon=plan.horizon,
        paths=plan.paths,
        seed=[plan.seed, test.skipped],
    )


def _forecasts(model: Any, task: Task, in_levels: _Scoring | None = None) -> External:
    """Ask the model for its forecast from each origin, and summarise those that are paths or quantiles."""
    first, forecasts, failures = ask(model, task)
    if first is not None and task.horizon == 1:
        return External(first, None, failures)

    actual = np.where(task.missing, np.nan, task.values) if in_levels is None else in_levels.raw
    is_calibrated = task.sorted_pits_at is not None
    summaries: list[Floats] = []
    with Progress("Forecasting", len(task.origins)) as progress:
        for forecast, origin in progress.track(zip(forecasts, task.origins.tolist(), strict=True)):
            targets = actual[origin : origin + task.horizon]
            start = None if in_levels is None else in_levels.starts.at(len(summaries))
            if not isinstance(forecast, Quantiles):
                summaries.append(summarise(forecast, targets, start, None, is_calibrated))
                continue
            ranked = None if task.sorted_pits_at is None else task.sorted_pits_at(origin)
            if start is None:
                summaries.append(summarise_quantiles(forecast, targets, ranked))
            else:
                summaries.append(summarise_quantile_levels(forecast, targets, start, ranked))
    return External(first, np.array(summaries), failures)


def _pits(model: Any, task: Task, start: int, stop: int) -> Floats | None:
    """The one-step PIT values of the observed rows in [start, stop), from a forecaster trained on those before."""
    rows = np.arange(start, stop)
    return _first_step_pits(_forecasts(model, task._replace(trained=start, origins=rows, horizon=1)), task, rows)


def _first_step_pits(forecasts: External, task: Task, rows: Ints) -> Floats | None:
    """None if the forecasts have no distribution."""
    if forecasts.first is not None:
        pits = forecasts.first.cdf(task.values[rows])
    else:
        assert forecasts.summaries is not None
        pits = forecasts.summaries[:, 0, PIT]
    return None if np.isnan(pits).any() else pits[~task.missing[rows]]
