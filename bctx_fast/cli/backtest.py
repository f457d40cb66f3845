"""bctx backtest"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import one_number
from bctx_fast.cli.inputs import File, InputOptions, WorkOptions
from bctx_fast.cli.losses import CHOICES, parse_loss
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.cli.pooling import model_and_series
from bctx_fast.cli.reports import as_run, check_report_destinations, give
from bctx_fast.cli.rolling import Alpha, Method, RollingOptions
from bctx_fast.cli.select import SearchOptions
from bctx_fast.models import registry
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

if TYPE_CHECKING:
    import pandas as pd

    from bctx_fast.evaluation.losses import Loss

_FIGURES = ("actual", "mean", "median", "variance", "volatility", "log_density", "pit")
_FIGURES_OF_A_LEVEL = ("quantile", "value_at_risk", "expected_shortfall")


def command(
    invocation: typer.Context,
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    rolling: RollingOptions,
    search: SearchOptions,
    method: Method = "average",
    alpha: Alpha = 0.01,
    select: Annotated[
        bool, typer.Option("--select", help="Search thresholds and orders on the training values, as bctx select does.")
    ] = False,
    loss: Annotated[str | None, typer.Option(help=f"Also show and write this loss: {CHOICES}.")] = None,
    by_step: Annotated[
        str | None,
        typer.Option(help="Write --output as origins by steps, of a figure such as mean, actual or quantile:0.9."),
    ] = None,
) -> int:
    """Score forecasts from rolling origins, each made from earlier values alone."""
    from bctx_fast.evaluation.pages.losses import with_mean_losses
    from bctx_fast.evaluation.pages.panel import panel_report
    from bctx_fast.panel.frames import stack
    from bctx_fast.selection.select import search_of

    out.check(file)
    check_report_destinations(rolling.report, rolling.tables, file)
    checks.probability("--alpha", alpha)
    shown_loss = None if loss is None else parse_loss(loss)
    table = partial(_frame, alpha=alpha, loss=shown_loss)
    if by_step is not None:
        table = partial(_origins_by_steps, arguments=_by_step_arguments(by_step, out))
    is_searched = select or search != SearchOptions()
    if is_searched:
        # A forest is not searched, so --pooled does not change the default model here.
        model = replace(model, model=model.model or registry.DEFAULT_MODEL)

    with collect_warnings() as notes:
        description, loaded = model_and_series(file, model, reading, rolling)
        if is_searched:
            description = search_of(description, **search.arguments(model))
        with work.workers() as workers:
            options = rolling.arguments(loaded.date_order) | loaded.options(description) | workers
            result = loaded.run(lambda y: bx.backtest(description, y, method=method, **options))
        if loaded.many:
            # The notes have each series' warnings.
            report = panel_report(result, loaded.errors, {}, alpha)
            out.write(lambda: stack({name: table(run) for name, run in result.items()}), None, index=False)
        else:
            report = result.summary(alpha)
            out.write(lambda: table(result), lambda: result.plot(alpha))
        if shown_loss is not None:
            report = with_mean_losses(report, loaded.by_name(result), shown_loss, loaded.many)
    return give(as_run(report, invocation, file, notes, loaded.errors), out, rolling.report, rolling.tables)


def _is_discrete(run: "bx.Backtest") -> bool:
    """Only a backtest of symbols has an accuracy."""
    return hasattr(run, "accuracy")


def _frame(run: "bx.Backtest", alpha: float, loss: "Loss | None") -> "pd.DataFrame":
    """What --output writes. With several steps, it has each in turn and then their sums."""
    import pandas as pd

    def rows(part: "bx.Backtest") -> "pd.DataFrame":
        frame = part.to_frame(alpha=alpha)
        # A function has one loss for each origin, which goes with its first step.
        if loss is None or (callable(loss) and part is not run):
            return frame
        return frame.assign(loss=part.losses(loss))

    if run.horizon == 1:
        return rows(run)
    steps: dict[int | str, bx.Backtest] = {step: run.step(step) for step in range(1, run.horizon + 1)}
    if not _is_discrete(run):
        steps["sum"] = run.cumulative()
    return pd.concat([rows(part).assign(step=step) for step, part in steps.items()])


def _by_step_arguments(text: str, out: OutputOptions) -> list[Any]:
    """The arguments of `Backtest.by_step`, from FIGURE or FIGURE:LEVEL."""
    if out.output is None:
        raise InputError("--by-step shapes the table of --output. Give that too.")
    figure, _, level = text.partition(":")
    checks.one_of("--by-step", figure, _FIGURES + _FIGURES_OF_A_LEVEL)
    if bool(level) != (figure in _FIGURES_OF_A_LEVEL):
        raise InputError(
            f"In --by-step, {', '.join(_FIGURES_OF_A_LEVEL)} need a level, and no others, as in quantile:0.9."
        )
    return [figure, checks.probability("--by-step's level", one_number("--by-step", level))] if level else [figure]


def _origins_by_steps(run: "bx.Backtest", arguments: list[Any]) -> "pd.DataFrame":
    """A row for each origin, labelled by its first target, and a column for each step."""
    import pandas as pd

    return pd.DataFrame(run.by_step(*arguments), run.index, [f"step_{h}" for h in range(1, run.horizon + 1)])
