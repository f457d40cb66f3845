"""bctx race"""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.entrants import parse_entrants, pooled_among, with_default_base, with_pooled_twins
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import Market
from bctx_fast.cli.outputs import OutputOptions, check_destination, print_failures
from bctx_fast.cli.pooling import default_base, read_pooled
from bctx_fast.cli.rolling import Alpha, RollingOptions
from bctx_fast.report.text import table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

if TYPE_CHECKING:
    import pandas as pd

    from bctx_fast.evaluation.race import Race

_LOSSES = ("crps", "log", "squared", "absolute", "qlike")


def command(
    file: File,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    rolling: RollingOptions,
    models: str = "auto,ets,naive",
    loss: Annotated[str, typer.Option(help="For the tests: crps, log, squared, absolute or qlike.")] = "crps",
    alpha: Alpha = 0.01,
    pooled: Annotated[
        bool, typer.Option("--pooled", help="Also enter each model pooled, or else the default pooled forest.")
    ] = False,
    market: Market = None,
) -> int:
    """Backtest several models on the same origins, and test which are best."""
    out.check(file)
    check_destination(rolling.report, file)
    checks.one_of("--loss", loss, _LOSSES)
    checks.probability("--alpha", alpha)
    if out.plot is not None:
        raise InputError("A race's pictures are in its page. Use --report.")
    entrants = parse_entrants(models)
    if pooled:
        entrants = with_pooled_twins(entrants)
    entrants, loaded = _entrants_and_series(file, entrants, market, reading, rolling)

    with work.workers() as workers:
        race = bx.race(entrants, loaded.series, **rolling.arguments(loaded.date_order), **loaded.options(), **workers)
    if loaded.many:
        for model, runs in race.runs.items():
            loaded.errors |= {f"{model} on {name}": error for name, error in runs.errors.items()}
    errors = loaded.errors | race.errors

    out.write(lambda: race.scores, None)
    if rolling.report is not None:
        race.report(rolling.report, loss, alpha)
    title, tests = _tests(race, loss, loaded.many)
    confidence_set = _confidence_set(race, loss)
    record = {
        "scores": race.scores.to_dict("index"),
        "loss": loss,
        "tests": tests.reset_index().to_dict("records"),
        "confidence_set": confidence_set,
        "errors": errors,
    }
    text = f"{table_text(race.scores)}\n\n{title}\n{table_text(tests)}"
    if confidence_set:
        text += f"\n\nThe 90% model confidence set: {', '.join(confidence_set)}"
    out.show(lambda: record, lambda: text)
    print_failures(loaded.errors)
    return 1 if errors else 0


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


def _tests(race: "Race", loss: str, many: bool) -> "tuple[str, pd.DataFrame]":
    """A title and a table: ranks if several models ran on several series, and otherwise tests against the best."""
    can_rank = many and len(race.runs) > 1 and len(race._by_series()) > 1
    if can_rank:
        return f"Mean ranks by the {loss} loss, and Nemenyi p-values", race.ranks(loss).to_frame()
    return f"Diebold-Mariano tests against the best, by the {loss} loss", race.diebold_mariano(loss)


def _confidence_set(race: "Race", loss: str) -> list[str] | None:
    """The model confidence set, or None with a warning if the race has none."""
    try:
        return race.confidence_set(loss)
    except InputError as error:
        warn(str(error))
        return None
