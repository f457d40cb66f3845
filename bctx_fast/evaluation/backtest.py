"""Walk-forward evaluation: forecast from each origin with the earlier values alone."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from bctx_fast.data.series import Shape, observe
from bctx_fast.data.streams import join
from bctx_fast.evaluation.external import is_external
from bctx_fast.evaluation.pages import backtest_page
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.rolling import Job, run_job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.models.base import Model
from bctx_fast.panel.batch import Results, is_many, run_each
from bctx_fast.results.requests import METHODS
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd


class Backtests(Results[Backtest]):
    """Each series' `Backtest` by name. `errors` and `warnings` are dicts by name too."""

    def scores(self) -> "pd.DataFrame":
        """Each backtest's `scores`, by series and step."""
        return pd.concat({name: run.scores() for name, run in self._some().items()}, names=["unique_id"])

    def var_test(self, alpha: float = 0.01, *, cumulative: bool = False) -> "pd.DataFrame":
        """A row for each series: the tests of its first step, or of its sums over the horizon."""
        tests = {
            name: asdict((run.cumulative() if cumulative else run).var_test(alpha))
            for name, run in self._some().items()
        }
        return pd.DataFrame(tests.values(), pd.Index(list(tests), name="unique_id", tupleize_cols=False))

    def _some(self) -> dict[Any, Backtest]:
        if not self.results:
            raise InputError("Every series failed, so there is nothing to show. See .errors.")
        return self.results


def backtest(
    model: Any,
    y: Any,
    test_start: Any = None,
    method: str = "average",
    refit_every: int = 1,
    *,
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
    transform: str | None = None,
    horizon: int = 1,
    every: int = 1,
    retrain_every: int | None = None,
    window: int | None = None,
    calibrate: bool = False,
    paths: int = 2000,
    seed: int = 0,
    n_jobs: int = -1,
    executor: Any = None,
) -> Any:
    """Fit on the values before `test_start`, then forecast from each later origin in turn.

    model: one of ours, one of `baselines`, an sktime forecaster, or a function of (history, horizon) that gives
        paths by steps or a vector of point forecasts.
    test_start: a position (from the end if negative) or a date; by default the middle.
    refit_every: how often the nodes take in new values. Contexts and lags advance at every step.
    horizon: steps from each origin. Origins stop where the series no longer holds all of them.
    every: the distance between origins.
    retrain_every: how often thresholds, priors and candidates are fixed afresh; None is only at the start.
    window: train on only this many of the latest values. Without `retrain_every`, that is done at every origin.
    calibrate: correct quantiles and shortfall by how the last 1,000 one-step forecasts turned out.
    paths, seed: for the steps past the first.

    Returns a `Backtest`, or for many series (as in `fit_many`) a mapping of them.
    """
    use_map = checks.one_of("method", method, METHODS) == "map"
    settings = (
        use_map,
        refit_every,
        hold_back,
        transform,
        horizon,
        every,
        retrain_every,
        window,
        calibrate,
        paths,
        seed,
    )
    plan = Plan(0, *settings).checked()
    check_model(model, plan, exog, context)
    if is_many(y):
        return Backtests(
            run_each(one_series, model, y, exog, context, {"plan": plan, "test_start": test_start}, n_jobs, executor)
        )
    return one_series(model, y, exog, context, plan, test_start, n_jobs, executor)


def check_model(model: Any, plan: Plan, exog: Any, context: Any) -> None:
    if isinstance(model, Model):
        if context is not None and plan.horizon > 1 and not model._wide_context:
            raise InputError(
                "Past one step this model needs future context, which would look ahead. Use horizon=1, or a forest."
            )
    elif not is_external(model):
        raise InputError(
            f"The first argument must be a model such as BCTAR(), a baseline or a function, not {model!r:.60}."
        )
    elif plan.calibrate or exog is not None or context is not None:
        raise InputError("calibrate, exog and context are for this package's own models. Leave them out.")


def one_series(
    model: Any, y: Any, exog: Any, context: Any, plan: Plan, test_start: Any, n_jobs: int, executor: Any = None
) -> Backtest:
    data, alphabet = (
        model._observe(y, exog, context) if isinstance(model, Model) else (observe(y, None, None, Shape()), None)
    )
    plan = plan.placed(test_start, data)
    if alphabet is not None:
        # An alphabet, like any default, may come from the training values alone.
        training = data.values[: plan.start]
        alphabet = model._alphabet([alphabet.decode(training[~np.isnan(training)])])
        data = observe(y, exog, context, Shape(alphabet, None, model._wide_context))
    job = Job(model, join([data]), alphabet, plan)
    run = run_job(job, n_jobs, executor)
    run._page = partial(backtest_page, job)
    return run
