"""bctx backtest"""

from typing import TYPE_CHECKING

import typer

import bctx_fast as bx
from bctx_fast.cli.inputs import File, InputOptions, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.cli.pooling import model_and_series
from bctx_fast.cli.reports import as_run, check_report_destinations, give
from bctx_fast.cli.rolling import Alpha, Method, RollingOptions
from bctx_fast.utils import checks
from bctx_fast.utils.runtime import collect_warnings

if TYPE_CHECKING:
    import pandas as pd


def command(
    invocation: typer.Context,
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    rolling: RollingOptions,
    method: Method = "average",
    alpha: Alpha = 0.01,
) -> int:
    """Score forecasts from rolling origins, each made from earlier values alone."""
    from bctx_fast.evaluation.pages.panel import panel_report
    from bctx_fast.panel.frames import stack

    out.check(file)
    check_report_destinations(rolling.report, rolling.tables, file)
    checks.probability("--alpha", alpha)
    with collect_warnings() as notes:
        description, loaded = model_and_series(file, model, reading, rolling)
        with work.workers() as workers:
            options = rolling.arguments(loaded.date_order) | loaded.options(description) | workers
            result = loaded.run(lambda y: bx.backtest(description, y, method=method, **options))
        if loaded.many:
            # The notes have each series' warnings.
            report = panel_report(result, loaded.errors, {}, alpha)
            out.write(lambda: stack({name: _frame(run, alpha) for name, run in result.items()}), None, index=False)
        else:
            report = result.summary(alpha)
            out.write(lambda: _frame(result, alpha), lambda: result.plot(alpha))
    return give(as_run(report, invocation, file, notes, loaded.errors), out, rolling.report, rolling.tables)


def _is_discrete(run: "bx.Backtest") -> bool:
    """Only a backtest of symbols has an accuracy."""
    return hasattr(run, "accuracy")


def _frame(run: "bx.Backtest", alpha: float) -> "pd.DataFrame":
    """What --output writes. With several steps, it has each in turn and then their sums."""
    import pandas as pd

    if run.horizon == 1:
        return run.to_frame(alpha=alpha)
    steps: dict[int | str, bx.Backtest] = {step: run.step(step) for step in range(1, run.horizon + 1)}
    if not _is_discrete(run):
        steps["sum"] = run.cumulative()
    return pd.concat([part.to_frame(alpha=alpha).assign(step=step) for step, part in steps.items()])


def backtest_text(run: "bx.Backtest", alpha: float) -> str:
    """The verdicts and tables that the command prints."""
    return run.summary(alpha)._results_text()
