"""bctx compile"""

import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.processes import Job, run_jobs
from bctx_fast.models import registry
from bctx_fast.utils import kernel_cache, processors
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

_POOLED_SERIES = 6


def sample_series(sample: registry.Sample, length: int) -> Any:
    """A simulated series of the kind that a warm-up asks for."""
    import numpy as np
    import pandas as pd

    returns = bx.simulate("arch_b", length, seed=0)
    rows = np.arange(length)
    regimes = returns + 3 * (np.roll(returns, 1) > 0.5)
    makers: dict[registry.Sample, Callable[[], Any]] = {
        "returns": lambda: returns,
        "gaps": lambda: np.where(rows == length // 2, np.nan, returns),
        "regimes": lambda: regimes,
        "seasonal": lambda: pd.Series(returns + rows % 12, pd.period_range("2000-01", periods=length, freq="M")),
        "two symbols": lambda: np.digitize(regimes, [0]),
        "three symbols": lambda: np.digitize(regimes, [0, 1]),
        "ticks": lambda: np.round(returns),
        "counts": lambda: np.floor(np.abs(regimes)),
    }
    return makers[sample]()


def _use_everything(model: "bx.Model", y: Any) -> None:
    """Call each thing that a user does with a model."""
    fit = model.fit(y[:-50])
    fit.update(y[-50:-1])
    fit.update(y[-1:].item())
    fit.summary()
    for method in ("average", "map"):
        fit.forecast(3, method, paths=200).to_frame()
    bx.backtest(model, y, test_start=-20).to_frame()
    fit.residuals()


def _use_pooled(model: "bx.Model", y: Any) -> None:
    """Call each thing that a user does with a pooled model, on the series cut into a panel."""
    import numpy as np
    import pandas as pd

    dates = len(y) // _POOLED_SERIES
    columns = np.asarray(y)[: dates * _POOLED_SERIES].reshape(_POOLED_SERIES, dates)
    panel = pd.DataFrame(columns.T, pd.bdate_range("2000-01-03", periods=dates))
    pooled = bx.Pooled(model)
    fit = pooled.fit(panel[:-20])
    fit.update(panel[-20:-1])
    fit.update(panel[-1:])
    fit.summary()
    fit.explain(0)
    fit.forecast().to_frame()
    for method in ("average", "map"):
        fit.forecast(3, method, paths=200).to_frame()
    bx.backtest(pooled, panel, test_start=-20).to_frame()


def _use_calibration(model: "bx.Model", y: Any) -> None:
    run = bx.backtest(model, y, -20, horizon=3, calibrate=True)
    run.step(1).to_frame()
    run.cumulative().to_frame()


_TASKS: dict[registry.Task, Callable[["bx.Model", Any], object]] = {
    "everything": _use_everything,
    "fit": lambda model, y: model.fit(y),
    "forecast": lambda model, y: model.fit(y).forecast(3).median,
    "backtest": lambda model, y: bx.backtest(model, y).mse,
    "select": lambda model, y: bx.select(model, y, grid=200).forecast(2),
    "select pairs": lambda model, y: bx.select(model, y, grid=3, n_thresholds=2),
    "calibrate": _use_calibration,
    "fit_many": lambda model, y: bx.fit_many(model, {"a": y}),
    "pooled": _use_pooled,
}


def _find_changes() -> None:
    y = sample_series("regimes", 200)
    bx.change_points(y).summary()
    bx.change_points(y[:60], bx.BCTAR(depth=2))


def _use_joint(model: "bx.Joint | bx.BCTVAR") -> None:
    """Call each thing that a user does with a model of several series."""
    import pandas as pd

    returns = sample_series("returns", 1800).reshape(3, -1).T
    frame = pd.DataFrame(returns, pd.bdate_range("2000-01-03", periods=len(returns)), ["a", "b", "c"])
    book = {"a": 1.0, "b": -1.0}
    fit = model.fit(frame[:-1]).update(frame[-1:])
    fit.summary()
    ahead = fit.forecast(3, paths=200)
    ahead.to_frame()
    ahead.portfolio(book).cumulative().to_frame()
    bx.backtest(model, frame, -20).portfolio(book).to_frame()


def _run_task(model: "bx.Model", run: registry.WarmUp) -> None:
    _TASKS[run.task](model, sample_series(run.sample, run.length))


def _quietly_for_this_processor(job: Job) -> None:
    kernel_cache.takes_generic = False
    try:
        # Warnings about made-up data would only puzzle.
        with collect_warnings():
            job()
    finally:
        kernel_cache.takes_generic = True


def warm_up_job(entry: registry.Entry, run: registry.WarmUp) -> Job:
    return partial(_quietly_for_this_processor, partial(_run_task, entry.build(run.settings), run))


def command(
    cpu: Annotated[
        str | None,
        typer.Option(
            help="Compile for every processor of this level, and not for this one alone: x86-64-v2, x86-64-v3, "
            "x86-64-v4, or generic.",
            metavar="LEVEL",
        ),
    ] = None,
) -> int:
    """Compile the kernels now, so that later runs only load them. For images and clusters."""
    from rich.console import Console
    from rich.progress import Progress

    from bctx_fast.utils.jit import cache_folder

    environment = None if cpu is None else _environment_for(cpu)
    folder = cache_folder()
    if folder is None:
        raise InputError("No folder for the cache can be written. Set NUMBA_CACHE_DIR to one that can.")
    began = time.monotonic()
    jobs = [warm_up_job(entry, run) for entry in registry.MODELS.values() for run in entry.warm_up_runs()]
    # These have no entry in the registry. They go in the middle, which the processes reach last.
    others: list[Job] = [_find_changes, partial(_use_joint, bx.BCTVAR()), partial(_use_joint, bx.Joint())]
    middle = len(jobs) // 2
    jobs[middle:middle] = [partial(_quietly_for_this_processor, job) for job in others]
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Compiling", total=len(jobs))
        run_jobs(jobs, partial(bar.advance, task), environment)
    kernels = "The kernels" if cpu is None else f"The kernels for {cpu}"
    print(f"{kernels} are in the cache, under {folder}. That took {time.monotonic() - began:.0f} seconds.")
    return 0


def _environment_for(level: str) -> dict[str, str]:
    """The variables under which helpers compile for this level, after checking that they can."""
    from llvmlite.binding import get_host_cpu_features

    from bctx_fast.utils.jit import TESTED_NUMBA, numba_is_tested

    environment = processors.environment_for(level)
    if not numba_is_tested():
        raise InputError(
            f"--cpu needs Numba {' or '.join(TESTED_NUMBA)}. With this release, leave it out, and set "
            f"NUMBA_CPU_NAME={level} and an empty NUMBA_CPU_FEATURES both here and wherever the cache is used."
        )
    runnable = processors.levels_within(get_host_cpu_features().flatten())
    if level not in runnable:
        raise InputError(
            f"Kernels are run as they are compiled, and this processor cannot run {level}. "
            f"Use --cpu {runnable[0]}, or compile on a newer processor."
        )
    return environment
