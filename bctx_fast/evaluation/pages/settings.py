"""What a reader needs to run a backtest again: its data, its plan, and each model's settings."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bctx_fast import __version__
from bctx_fast.evaluation.external import is_external
from bctx_fast.evaluation.forecasters import is_sktime, name_of
from bctx_fast.evaluation.losses import Loss, loss_name
from bctx_fast.evaluation.pages.wording import named_rows, subject_of
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.rolling import Job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.features.transform import NAMES
from bctx_fast.models.base import Model
from bctx_fast.report.records import Table
from bctx_fast.report.text import figure
from bctx_fast.report.words import counted, listed

_CHECKSUM_DIGITS = 16
# The fields of a plan that are keyword arguments of `backtest` and `race`, under the same names.
_ARGUMENTS = (
    "transform",
    "horizon",
    "every",
    "refit_every",
    "retrain_every",
    "window",
    "hold_back",
    "calibrate",
    "levels",
    "paths",
    "seed",
)


def _span(first: Any, last: Any) -> str:
    return f"from {figure(first)} to {figure(last)}"


def data_facts(job: Job, run: Backtest) -> dict[str, Any]:
    """One series' rows and origins."""
    data = job.data
    labels = range(data.skipped, data.skipped + len(data.values)) if data.labels is None else data.labels
    last_target = run.step(run.horizon).index[-1]
    return {
        "rows": f"{len(data.values):,}, {_span(labels[0], labels[-1])}",
        "origins": f"{len(run.actual):,}, with targets {_span(run.index[0], last_target)}",
        "checksum of the values": hashlib.sha256(data.values.tobytes()).hexdigest()[:_CHECKSUM_DIGITS],
    }


def _plan_facts(plan: Plan) -> dict[str, Any]:
    retrains = plan.retrain_every or plan.window
    origins = _every(plan.every) if plan.clock is None else f"every {plan.clock.text} by the clock"
    retrainings = _every(plan.retrain_every) if plan.retrain_every else origins
    facts = {
        "training": f"the last {plan.window:,} values" if plan.window else "all earlier values",
        "trained afresh": retrainings if retrains else "only at the start",
        "nodes updated": _every(plan.refit_every),
        "an origin": origins,
        "horizon": counted(plan.horizon, "step"),
    }
    if plan.levels and plan.transform is not None:
        facts["scored"] = f"in levels, from a model of the {NAMES[plan.transform]}"
    if plan.horizon > 1:
        facts["simulated paths"] = f"{plan.paths:,} from each origin"
    return facts | {"version": f"bctx-fast {__version__}"}


def _every(values: int) -> str:
    return "at every value" if values == 1 else f"every {values:,} values"


def one_series_settings(job: Job, run: Backtest) -> dict[str, Any]:
    seed = {"seed": str(job.plan.seed)} if job.plan.horizon > 1 else {}
    return {"series": subject_of(job), **data_facts(job, run), **seed, **_plan_facts(job.plan)}


def many_series_settings(job: Job, count: int) -> dict[str, Any]:
    """What all the series share. `job` is that of any one."""
    modelled = "as they are" if job.plan.transform is None else f"as {NAMES[job.plan.transform]}"
    return {"series": f"{count:,}, modelled {modelled}", **_plan_facts(job.plan)}


def data_table(facts: Mapping[Any, Mapping[str, Any]]) -> Table:
    """From each series' `data_facts`."""
    return Table("data", "The data of each series", named_rows(facts, "series"))


def _described(model: object) -> str:
    """With its settings, where its repr shows them."""
    return repr(model) if dataclasses.is_dataclass(model) or is_sktime(model) else name_of(model)


def _is_of_panel(job: Job) -> bool:
    """Whether its model is pooled or joint. The job then holds only one series' values, of all that the model saw."""
    return not isinstance(job.model, Model) and not is_external(job.model)


def _inputs_in_words(job: Job) -> dict[str, str]:
    if _is_of_panel(job):
        return {"context": "not recorded", "exog": "not recorded"}
    data = job.data
    context = listed(data.context_names) or "one series"
    return {"context": "none" if data.context is None else context, "exog": listed(data.exog_names) or "none"}


def _model_row(job: Job, run: Backtest) -> dict[str, str]:
    """What the model was given, which may be less than was asked: a point forecast cannot be calibrated."""
    method = "map" if job.plan.use_map else "average"
    return {
        "calibrated": "yes" if run._has("crps") and run._distributions.calibrated else "no",
        "method": "-" if is_external(job.model) else method,
        **_inputs_in_words(job),
        "settings": _described(job.model),
    }


def models_table(runs: Mapping[Any, tuple[Job, Backtest]], name: str = "models") -> Table:
    rows = {model: _model_row(job, run) for model, (job, run) in runs.items()}
    return Table(name, "The settings of each model", named_rows(rows, "model"))


def _written(time: Any) -> str:
    """With the name of its zone, if it has one, which origins by the clock follow."""
    zone = getattr(getattr(time, "tzinfo", None), "key", "")
    return f"{figure(time.replace(tzinfo=None))} {zone}" if "/" in zone else figure(time)


def backtest_command(job: Job, alpha: float) -> str | None:
    """The Python that writes a backtest's page, or None if it took other series too."""
    if _is_of_panel(job):
        return None
    plan = job.plan
    test_start = plan.start + job.data.skipped if plan.clock is None else plan.clock.test_start
    inputs = given_inputs(job.data.exog, job.data.context)
    return f"{_call('backtest', 'model', inputs, plan, test_start)}.report(path, {alpha!r})"


def race_command(inputs: Sequence[str], plan: Plan, test_start: Any, loss: Loss, alpha: float) -> str:
    """The Python that writes a race's page. `inputs` has "exog" and "context" if they were given."""
    written_loss = loss_name(loss) if callable(loss) else repr(loss)
    return f"{_call('race', 'models', inputs, plan, test_start)}.report(path, {written_loss}, {alpha!r})"


def given_inputs(exog: object, context: object) -> list[str]:
    return [name for name, given in (("exog", exog), ("context", context)) if given is not None]


def _call(function: str, models: str, inputs: Sequence[str], plan: Plan, test_start: Any) -> str:
    """A call of `backtest` or `race`, with each argument that is not at its default. The data are named, not given."""
    is_position = isinstance(test_start, int | np.integer)
    arguments = [models, "y"]
    if test_start is not None:
        arguments.append(str(test_start) if is_position else repr(_written(test_start)))
    if plan.use_map:
        arguments.append("method='map'")
    arguments += [f"{name}={name}" for name in inputs]
    settings = {name: getattr(plan, name) for name in _ARGUMENTS}
    if plan.clock is not None:
        settings["every"] = plan.clock.text
    arguments += [f"{name}={value!r}" for name, value in settings.items() if value != Plan._field_defaults[name]]
    return f"bx.{function}({', '.join(arguments)})"
