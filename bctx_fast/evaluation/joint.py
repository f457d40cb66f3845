"""The backtest of a joint model: one walk over the panel's dates for each training.

`test_start`, `every`, `horizon`, `refit_every`, `retrain_every` and `window` all count the panel's dates.
"""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.evaluation.joint_run import JointBacktest
from bctx_fast.evaluation.joint_walks import Leg, Walks
from bctx_fast.evaluation.plan import Plan, Segment
from bctx_fast.joint.protocol import JointModel, WalkOptions, modelled_values
from bctx_fast.joint.record import Record
from bctx_fast.panel.batch import Outcome, warn_of_failures
from bctx_fast.pooled.history import PanelHistory, checked_history
from bctx_fast.pooled.notes import doubts, joined, warn_by_series, warn_of_prices
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.workers import Spreading

_NO_ORIGINS = "It has no value to forecast after test_start, beyond those that start it, or its values do not vary."


def joint_backtest(
    described: object,
    model: JointModel,
    y: Any,
    exog: Any,
    context: Any,
    plan: Plan,
    test_start: Any,
    n_jobs: int,
    executor: Executor | None,
) -> JointBacktest:
    """`described` is the model as the user gave it."""
    if plan.undoes_transform:
        raise InputError("A joint backtest has no levels. Score its portfolios, or backtest each series on its own.")
    with Spreading(n_jobs, executor):
        reading, shape = model._read(y, exog, context)
        panel = reading.panel.until_last_value()
        model = model._for_panel(panel.names)
        plan = plan.placed(test_start, Observed(np.zeros(len(panel.labels)), labels=panel.labels))
        history, faults = checked_history(panel, plan.start, plan.transform, shape)
        if model._models_returns:
            warn_of_prices(history)
        segments = plan.segments(len(panel.labels))
        with Progress("Backtesting", len(segments)) as progress:
            legs = [_leg(model, history, plan, segment) for segment in progress.track(segments)]
    walks = Walks(described, history, modelled_values(history), plan, legs)

    is_scored = walks.scored_series()
    scored = {name: series for series, name in enumerate(history.kept.names) if is_scored[series]}
    if not scored:
        raise InputError(f"No series can be tested. {_NO_ORIGINS}")
    run = JointBacktest(walks, {name: scored[name] for name in panel.names if name in scored})
    run.errors = reading.errors | {name: faults.get(name, _NO_ORIGINS) for name in panel.names if name not in scored}
    passed_over = {name: [fault] for name, fault in faults.items() if name in scored}
    run.warnings = joined(passed_over, reading.warnings, doubts(history, spares_crashes=True))
    outcomes = {name: Outcome(None, None, []) for name in scored}
    warn_of_failures(outcomes | {name: Outcome(None, InputError(why), []) for name, why in run.errors.items()})
    warn_by_series(run.warnings)
    return run


def _leg(model: JointModel, whole: PanelHistory, plan: Plan, segment: Segment) -> Leg:
    """Train on a segment's first dates, and forecast its others. Rows keep their numbers in the whole panel."""
    kept = whole.kept.dates(segment.first, segment.end + plan.horizon - 1)
    history = whole._replace(kept=kept, first_row=segment.first)
    options = WalkOptions(plan.refit_every, plan.use_map, plan.hold_back)
    earlier = Record.latest(model, history.until(segment.begin), options) if plan.calibrate else None
    return Leg(segment, model._walk(history, segment.begin, options), earlier)
