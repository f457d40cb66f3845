"""One segment of a backtest, for an external forecaster: a baseline, a function or an sktime forecaster."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.baselines.base import Baseline
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.evaluation.distributions import SegmentPits
from bctx_fast.evaluation.forecasters import Task, ask, is_function, is_sktime
from bctx_fast.evaluation.plan import Plan, Prepared
from bctx_fast.evaluation.quantiles import Quantiles, summarise_quantiles
from bctx_fast.evaluation.samples import PIT, summarise_paths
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


def is_external(model: object) -> bool:
    return isinstance(model, Baseline) or is_sktime(model) or is_function(model)


def external_forecasts(model: Any, prepared: Prepared, plan: Plan, name: Hashable) -> External:
    """Forecast from a segment's origins. The first step is not calibrated here, but comes with its PIT values."""
    task = _task(prepared, plan, name)
    if not plan.calibrate:
        return _forecasts(model, task)

    # As for our own models, the PIT values start in the training rows, with a fit that has not seen them.
    trained = task.trained
    first_row = max(first_pit_row(trained), getattr(model, "_fewest", 0))
    earlier = _pits(model, task, first_row, trained) if first_row < trained else np.zeros(0)
    if earlier is None:
        return _forecasts(model, task)

    plain = _forecasts(model, task._replace(horizon=1))
    if len(task.origins) == prepared.own_rows:
        own = _first_step_pits(plain, task, task.origins)
    else:
        own = _pits(model, task, trained, trained + prepared.own_rows)
    if own is None:
        return _forecasts(model, task)
    pits = SegmentPits.of(earlier, own, ~task.missing[trained : trained + prepared.own_rows])
    if plan.horizon == 1:
        return plain._replace(pits=pits)

    corrected = _forecasts(model, task._replace(sorted_pits_at=lambda origin: pits.sorted_at(origin - trained)))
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


def _forecasts(model: Any, task: Task) -> External:
    """Ask the model for its forecast from each origin, and summarise those that are paths or quantiles."""
    first, forecasts, failures = ask(model, task)
    if first is not None and task.horizon == 1:
        return External(first, None, failures)

    actual = np.where(task.missing, np.nan, task.values)
    summaries = []
    with Progress("Forecasting", len(task.origins)) as progress:
        for forecast, origin in progress.track(zip(forecasts, task.origins.tolist(), strict=True)):
            targets = actual[origin : origin + task.horizon]
            if isinstance(forecast, Quantiles):
                ranked = None if task.sorted_pits_at is None else task.sorted_pits_at(origin)
                summaries.append(summarise_quantiles(forecast, targets, ranked))
            else:
                summaries.append(summarise_paths(forecast, targets, calibrated=task.sorted_pits_at is not None))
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
