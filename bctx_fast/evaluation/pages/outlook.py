"""What a model says at the end of its series: the next value at risk and shortfall, and its states."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from bctx_fast.data.streams import join
from bctx_fast.evaluation.external import is_external
from bctx_fast.evaluation.forecasters import is_function
from bctx_fast.evaluation.pages.risk_tests import ES_ALPHA
from bctx_fast.evaluation.pages.wording import named_rows, percent, span_name, subject_of
from bctx_fast.evaluation.rolling import Job, run_job
from bctx_fast.features.calendar import Calendar
from bctx_fast.models.base import Model
from bctx_fast.report.canvas import rendered
from bctx_fast.report.digits import within_error
from bctx_fast.report.records import Chapter, Table
from bctx_fast.report.text import figure
from bctx_fast.results.describing import is_asking, shown_states
from bctx_fast.results.fit import Fit
from bctx_fast.results.forecast import Forecast
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats

_LEVELS_SHOWN = 3

# The value at risk and the expected shortfall, each with its simulation error, by the number of steps summed.
_Risks = dict[int, list[tuple[float, float]]]


def final_fit(job: Job) -> Fit[Any] | None:
    """One of our models, fitted to all of its series or to its last window. None for others, or if that fails."""
    if not isinstance(job.model, Model):
        return None
    first_row = len(job.data.values) - job.plan.window if job.plan.window else 0
    # The backtest has given the warnings of these values.
    with collect_warnings(), suppress(InputError):
        history, training = job.model._begin(job.data.part(first_row), job.alphabet, True, job.plan.transform)
        return job.model._fit_rows(history, training, job.plan.hold_back)
    return None


def _fitted_to(job: Job) -> str:
    return f"the last {job.plan.window:,} values" if job.plan.window else "all the values"


def next_risk_chapter(job: Job, fit: Fit[Any] | None, alpha: float) -> Chapter:
    """The risk of the step after the series' last, and of the sum over the horizon. `fit` is the `final_fit`."""
    title = "The next forecast"
    try:
        with collect_warnings():
            risks = _next_risks(job, fit, alpha)
    except InputError as cause:
        return Chapter(title, f"There is none here. {cause}")

    columns = [f"{percent(alpha)} value at risk", f"{percent(ES_ALPHA)} expected shortfall"]
    rows = {}
    written: dict[Hashable, list[str]] = {column: [] for column in columns}
    for steps, figures in risks.items():
        rows[span_name(job, steps)] = {column: value for column, (value, _) in zip(columns, figures, strict=True)}
        for column, (value, error) in zip(columns, figures, strict=True):
            written[column].append(within_error(value, error))
    last = "the last value" if job.data.labels is None else figure(job.data.labels[-1])
    note = f"Losses in the units of {subject_of(job)}, from a fit to {_fitted_to(job)}."
    if len(risks) > 1:
        note += " Simulated figures have the digits that their errors allow."
    return Chapter(title, tables=[Table("next", f"The risk after {last}", named_rows(rows, "horizon"), note, written)])


def _next_risks(job: Job, fit: Fit[Any] | None, alpha: float) -> _Risks:
    if job.data.exog is not None:
        raise InputError("It needs the next values of exog. Give them to a forecast.")
    if fit is not None:
        return _risks_of_fit(job, fit, alpha)
    if is_external(job.model):
        return _risks_of_external(job, alpha)
    raise InputError("The model cannot be fitted to this series alone. Fit it as you would each day, and forecast.")


def _risks_of_fit(job: Job, fit: Fit[Any], alpha: float) -> _Risks:
    plan = job.plan
    method = "map" if plan.use_map else "average"
    forecast = fit.forecast(plan.horizon, method, seed=plan.seed, calibrate=plan.calibrate)
    # The last of the running sums is over the whole horizon, and the first is the first step.
    sums = forecast.cumulative()

    def risks_of(each: Forecast) -> dict[str, Floats]:
        return {"value at risk": each.value_at_risk(alpha), "shortfall": each.expected_shortfall(ES_ALPHA)}

    values = risks_of(sums)
    errors = sums._errors(risks_of)
    return {
        steps: [(float(values[name][steps - 1]), float(errors[name][steps - 1])) for name in values]
        for steps in (1, plan.horizon)
    }


def _risks_of_external(job: Job, alpha: float) -> _Risks:
    """One step only, as the backtest of one more row. That row repeats the last, and no forecast reads it."""
    data = job.data
    n = len(data.values)
    longer = join([data, data.part(n - 1)])
    if data.labels is not None:
        following = Calendar.of(data.labels).following(data.labels, 1)
        if following is None and is_function(job.model):
            raise InputError("The label of the next value cannot be told. Call the function on the whole series.")
        longer = longer._replace(labels=None if following is None else data.labels.append(following))
    plan = job.plan._replace(start=n, horizon=1, stop=None, clock=None, clock_rows=None)
    run = run_job(Job(job.model, longer, None, plan), n_jobs=1, executor=None)
    figures = np.append(run.value_at_risk(alpha), run.expected_shortfall(ES_ALPHA))
    return {1: [(value, 0.0) for value in figures.tolist()]}


def states_chapters(job: Job, fit: Fit[Any] | None, name: Hashable, table_name: str = "states") -> list[Chapter]:
    """A chapter on the states of the `final_fit`, if there is one."""
    if fit is None:
        return []
    view = fit._tracker.tree()
    states = shown_states(view, fit._history, _LEVELS_SHOWN)
    title = f"States of {name}"
    source = f"From a fit to {_fitted_to(job)}, which no forecast of the backtest used."
    if states.leaves == [()]:
        note = f"{source} The likeliest tree has one state, and adds nothing to its base: {view.description}."
        return [Chapter(title, note)]
    picture = rendered(fit.plot("importance" if is_asking(view) else "tree"), "png")
    return [Chapter(title, source, [Table(table_name, states.title, states.table)], [picture])]
