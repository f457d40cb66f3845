"""bctx race"""

from dataclasses import replace
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.entrants import parse_entrants, pooled_among, with_default_base, with_pooled_twins
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.losses import CHOICES, loss_at_step, parse_loss
from bctx_fast.cli.models import Market
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.cli.pooling import default_base, read_pooled
from bctx_fast.cli.reports import as_run, check_report_destinations, give
from bctx_fast.cli.rolling import Alpha, RollingOptions
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings


def command(
    invocation: typer.Context,
    file: File,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    rolling: RollingOptions,
    models: str = "auto,ets,naive",
    loss: Annotated[str, typer.Option(help=f"For the tests: {CHOICES}.")] = "crps",
    step: Annotated[str | None, typer.Option(help="Test one step, or sum. Default: the mean of all.")] = None,
    alpha: Alpha = 0.01,
    pooled: Annotated[
        bool, typer.Option("--pooled", help="Also enter each model pooled, or else the default pooled forest.")
    ] = False,
    market: Market = None,
) -> int:
    """Backtest several models on the same origins, and test which are best."""
    out.check(file)
    check_report_destinations(rolling.report, rolling.tables, file)
    tested_loss = loss_at_step(parse_loss(loss), step, rolling.horizon)
    checks.probability("--alpha", alpha)
    if out.plot is not None:
        raise InputError("A race's pictures are in its page. Use --report.")
    entrants = parse_entrants(models)
    if pooled:
        entrants = with_pooled_twins(entrants)
    with collect_warnings() as notes:
        entrants, loaded = _entrants_and_series(file, entrants, market, reading, rolling)
        options = rolling.arguments(loaded.date_order) | loaded.options()
        # The race's own warnings sum up those that its report has in full.
        with collect_warnings(), work.workers() as workers:
            race = bx.race(entrants, loaded.series, **options, **workers)
        report = race.summary(tested_loss, alpha)
    out.write(lambda: race.scores, None)
    return give(as_run(report, invocation, file, notes, loaded.errors), out, rolling.report, rolling.tables)


def _entrants_and_series(
    file: str, entrants: dict[str, Any], market: bool | None, reading: InputOptions, rolling: RollingOptions
) -> tuple[dict[str, Any], Loaded]:
    """Read the file, as a panel if any entrant is pooled, and settle what those entrants leave open."""
    pooled = pooled_among(entrants)
    if not pooled:
        if market is not None:
            raise InputError("--market and --no-market go with a pooled model. Add --pooled, or leave them out.")
        return entrants, reading.read(file)
    if market is False:
        entrants = entrants | {text: replace(model, market=False) for text, model in pooled.items()}
    loaded = read_pooled(file, reading)
    return with_default_base(entrants, lambda: default_base(loaded, rolling)), loaded
