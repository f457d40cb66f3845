"""Walk-forward evaluation: forecast from each origin with the earlier values alone."""

import copy
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from datetime import date, timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.baselines.dcc import DCC
from bctx_fast.data.series import Shape, observe
from bctx_fast.data.streams import join
from bctx_fast.evaluation.external import is_external
from bctx_fast.evaluation.forecasters import name_of, takes_exog
from bctx_fast.evaluation.pages.backtest import BacktestPage
from bctx_fast.evaluation.pages.panel import panel_report
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.pooled import pooled_backtests
from bctx_fast.evaluation.rolling import Job, run_job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.searches import as_model, search_arguments
from bctx_fast.evaluation.start import Position
from bctx_fast.joint.protocol import JointModel
from bctx_fast.models.base import Model
from bctx_fast.panel.batch import Outcome, Results, is_many, run_each
from bctx_fast.panel.seeds import series_seed
from bctx_fast.pooled.model import Pooled
from bctx_fast.report.findings import Report
from bctx_fast.results.requests import METHODS
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import recorded_warnings

if TYPE_CHECKING:
    from bctx_fast.evaluation.joint_run import JointBacktest

# A position, or a date in any form that pandas reads.
TestStart = int | np.integer | str | date | np.datetime64 | None
# A number of rows, or a time such as "1D".
Every = int | str | timedelta | np.timedelta64


class Table(Protocol):
    """A data frame, from pandas or Polars."""

    @property
    def columns(self) -> Any: ...


class _Options(TypedDict, total=False):
    """The keyword arguments of `backtest`, for its overloads."""

    exog: Any
    context: Any
    hold_back: int | None
    transform: str | None
    horizon: int
    every: Every
    retrain_every: int | None
    window: int | None
    calibrate: bool
    levels: bool
    paths: int
    seed: int
    n_jobs: int
    executor: Executor | None


class Backtests(Results[Backtest]):
    """A mapping from each series' name to its `Backtest`. Made by `backtest`, from many series.

    Attributes
    ----------
    errors : dict
        Why each series that is not in the mapping failed.
    warnings : dict
        The warnings of each series that had any.
    """

    def __init__(self, outcomes: Mapping[Any, Outcome]) -> None:
        super().__init__(outcomes)
        for name, run in self.results.items():
            run._warnings = self.warnings.get(name, [])

    def scores(self) -> "pd.DataFrame":
        """The scores of every series.

        Returns
        -------
        DataFrame
            The columns of `Backtest.scores`, indexed by `unique_id` and `step`.
        """
        return pd.concat({name: run.scores() for name, run in self._finished().items()}, names=["unique_id"])

    def var_test(self, alpha: float = 0.01, *, cumulative: bool = False) -> "pd.DataFrame":
        """Kupiec's and Christoffersen's tests of every series' value at risk.

        Parameters
        ----------
        alpha : float
            The probability of a breach.
        cumulative : bool
            Test the sums over the horizon, and not the first step.

        Returns
        -------
        DataFrame
            A row for each series, and a column for each attribute of `VarTest`.
        """
        runs = self._finished()
        tested = [run.cumulative() if cumulative else run for run in runs.values()]
        rows = [asdict(run.var_test(alpha)) for run in tested]
        return pd.DataFrame(rows, pd.Index(list(runs), name="unique_id", tupleize_cols=False))

    def summary(self, alpha: float = 0.01) -> Report:
        """A row for each series, failures first, with the settings and the warnings.

        Parameters
        ----------
        alpha : float
            The tail probability of the value at risk, which is tested for returns.

        Returns
        -------
        Report
        """
        return panel_report(self.results, self.errors, self.warnings, alpha)

    def report(self, path: str | os.PathLike[str], alpha: float = 0.01) -> None:
        """Write `summary` as one self-contained HTML page, with the details of each series.

        Parameters
        ----------
        path : str or path
            The file to write.
        alpha : float
            As in `summary`.
        """
        self.summary(alpha).write_page(path)

    def levels(self) -> "Backtests":
        """Each series' backtest in its own units, before the transform. See `Backtest.levels`.

        Returns
        -------
        Backtests
        """
        converted = copy.copy(self)
        converted.results = {name: run.levels() for name, run in self.results.items()}
        converted.errors = dict(self.errors)
        return converted

    def _finished(self) -> dict[Hashable, Backtest]:
        if not self.results:
            raise InputError("Every series failed, so there is nothing to show. See .errors.")
        return self.results


@overload
def backtest(
    model: JointModel | DCC,
    y: Any,
    test_start: TestStart = None,
    method: str = "average",
    refit_every: int = 1,
    **options: Unpack[_Options],
) -> "JointBacktest": ...


@overload
def backtest(
    model: object,
    y: NDArray[Any] | Sequence[Any],
    test_start: TestStart = None,
    method: str = "average",
    refit_every: int = 1,
    **options: Unpack[_Options],
) -> Backtest: ...


@overload
def backtest(
    model: object,
    y: Mapping[Any, Any] | Table,
    test_start: TestStart = None,
    method: str = "average",
    refit_every: int = 1,
    **options: Unpack[_Options],
) -> Backtests: ...


@overload
def backtest(
    model: object,
    y: ArrayLike,
    test_start: TestStart = None,
    method: str = "average",
    refit_every: int = 1,
    **options: Unpack[_Options],
) -> Backtest: ...


def backtest(
    model: object,
    y: Any,
    test_start: TestStart = None,
    method: str = "average",
    refit_every: int = 1,
    *,
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
    transform: str | None = None,
    horizon: int = 1,
    every: Every = 1,
    retrain_every: int | None = None,
    window: int | None = None,
    calibrate: bool = False,
    levels: bool = False,
    paths: int = 2000,
    seed: int = 0,
    n_jobs: int = -1,
    executor: Executor | None = None,
) -> "Backtest | Backtests | JointBacktest":
    """Fit on the values before `test_start`, then forecast from each later origin in turn.

    Parameters
    ----------
    model : Model, Selection or external forecaster
        One of this package's models, one of `baselines`, an sktime forecaster, or a function of (history, horizon)
        that returns point forecasts of shape (horizon,) or draws of shape (paths, horizon). A `Selection` has its
        search repeated on the training values, and brings its `transform`.
    y : array-like, Series, DataFrame or dict
        One series, or many as in `fit_many`.
    test_start : int or date, optional
        The first value to forecast: a position (from the end if negative) or a date. By default, the middle. A number
        past the series' end may be a year. Text that could be either of two dates in the series is refused. Text
        may end in a time zone, as "2023-01-03 11:00 America/New_York" does.
    method : {"average", "map"}
        As in `Fit.forecast`.
    refit_every : int
        The nodes learn from new values after every so many. Contexts and lags advance at every step. An sktime
        forecaster is fitted afresh at every origin, whatever this is.
    exog, context, hold_back, transform : optional
        As in `Model.fit`. The first two cover the test values too. `baselines.ARIMA` takes exog, and so does an sktime
        forecaster that can use it.
    horizon : int
        The number of steps from each origin. Origins stop where the series no longer holds all of them.
    every : int, str or timedelta
        The distance between origins: a number of rows, or a time such as "30min", "1D", "1W" or "1M". Origins by the
        clock keep to `test_start`'s local time of day, through absent bars and daylight saving.
    retrain_every : int, optional
        Thresholds, priors and candidates are chosen afresh after every so many values. By default, only at the start.
    window : int, optional
        Train on only this many of the latest values. Without `retrain_every`, that is done at every origin.
        A window that cannot be fitted, such as a flat one, is doubled until it can, with a warning.
    calibrate : bool
        Correct the quantiles and the expected shortfall by the PIT values of the last 1,000 one-step forecasts.
        The rule is the same for every model that has a distribution.
    levels : bool
        Give the result of `Backtest.levels` at once, which spares a second run.
    paths, seed : int
        The number of simulated paths from each origin, for the steps past the first, and their seed. Each of many
        series gets its own random numbers, from the seed and its name.
    n_jobs : int
        The number of threads. -1 is one for each core. Results do not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the work in place of those threads.

    Returns
    -------
    Backtest, Backtests or JointBacktest
        For many series, a mapping from their names to their backtests. A joint model's also has its portfolios.
    """
    model = as_model(model)
    searched = search_arguments(model)
    if transform is None and searched is not None:
        transform = searched.transform
    plan = Plan(
        start=0,
        use_map=checks.one_of("method", method, METHODS) == "map",
        refit_every=refit_every,
        hold_back=hold_back,
        transform=transform,
        horizon=horizon,
        retrain_every=retrain_every,
        window=window,
        calibrate=calibrate,
        levels=levels,
        paths=paths,
        seed=seed,
    )
    plan = plan.spaced(every, test_start).checked()
    if isinstance(model, JointModel | DCC):
        from bctx_fast.evaluation.joint import joint_backtest
        from bctx_fast.joint.model import as_joint_model

        joint = as_joint_model(model)
        assert joint is not None
        return joint_backtest(model, joint, y, exog, context, plan, test_start, n_jobs, executor)
    check_model(model, plan, exog, context)
    if is_many(y) or isinstance(model, Pooled):
        return many_series(model, y, exog, context, plan, test_start, n_jobs, executor)
    with recorded_warnings() as notes:
        run = one_series(model, y, exog, context, plan, test_start, n_jobs, executor)
    run._warnings = notes
    return run


def check_model(model: object, plan: Plan, exog: object, context: object) -> None:
    """Refuse what is no forecaster, and options that this one cannot honour."""
    if isinstance(model, JointModel | DCC):
        raise InputError(
            f"{name_of(model)} forecasts a whole panel jointly. Run backtest on it, and compare its portfolios' runs."
        )
    if (searched := search_arguments(model)) is not None:
        searched.check_same_inputs(plan.transform, exog, context)
    if isinstance(model, Pooled):
        model = model.model
    if isinstance(model, Model):
        if context is not None and plan.horizon > 1 and not model._wide_context:
            raise InputError(
                "Past one step this model needs future context, which would look ahead. Use horizon=1, or a forest."
            )
    elif not is_external(model):
        raise InputError(
            f"The first argument must be a model such as BCTAR(), a baseline or a function, not {model!r:.60}."
        )
    elif context is not None:
        raise InputError("context is for this package's own models. Leave it out.")
    elif exog is not None and not takes_exog(model):
        raise InputError(f"{name_of(model)} takes no exog. Leave it out, or use baselines.ARIMA or one of our models.")


def one_series(
    model: Any,
    y: Any,
    exog: Any,
    context: Any,
    plan: Plan,
    test_start: TestStart | Position,
    n_jobs: int,
    executor: Executor | None = None,
) -> Backtest:
    """Read one series as this model does, and run the plan on it from `test_start`."""
    if isinstance(model, Model):
        data, alphabet = model._observe(y, exog, context)
    else:
        data = observe(y, exog, None, Shape())
        alphabet = None
    rows = None if plan.stop is None else plan.stop - data.skipped
    if rows is not None:
        data = data.part(0, rows)
    plan = plan.placed(test_start, data)
    if alphabet is not None:
        # An alphabet, like any default, may come from the training values alone.
        training = data.values[: plan.start]
        alphabet = model._alphabet([alphabet.decode(training[~np.isnan(training)])])
        data = observe(y, exog, context, Shape(alphabet, None, model._wide_context)).part(0, rows)
    job = Job(model, join([data]), alphabet, plan)
    return _reported(job, n_jobs, executor)


def _reported(job: Job, n_jobs: int, executor: Executor | None) -> Backtest:
    """The job's backtest, which can make its report, and run again for its levels."""
    run = run_job(job, n_jobs, executor)
    run._page = BacktestPage(job)
    if job.plan.scored_transform is not None:
        # The executor may have been shut down by then.
        in_levels = job._replace(plan=job.plan._replace(levels=True))
        run._offer_levels(partial(_reported, in_levels, n_jobs, None))
    return run


def many_series(
    model: Any,
    y: Any,
    exog: Any,
    context: Any,
    plan: Plan,
    test_start: TestStart,
    n_jobs: int,
    executor: Executor | None = None,
    job: Callable[..., Backtest] = one_series,
) -> Backtests:
    """`job` for each of them. A series that fails does not stop the others."""
    if isinstance(model, Pooled):
        return Backtests(pooled_backtests(model, y, exog, context, plan, test_start, n_jobs, executor))

    def own_plan(name: Hashable) -> dict[str, Plan]:
        return {"plan": plan._replace(seed=series_seed(plan.seed, name))}

    return Backtests(run_each(job, model, y, exog, context, {"test_start": test_start}, n_jobs, executor, own_plan))
