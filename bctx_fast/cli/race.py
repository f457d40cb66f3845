"""bctx race"""

import sys
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.forecast import Alpha
from bctx_fast.cli.groups import numbers
from bctx_fast.cli.inputs import File, InputOptions, WorkOptions
from bctx_fast.cli.models import MODELS, ModelOptions
from bctx_fast.cli.outputs import OutputOptions, check_destination
from bctx_fast.cli.rolling import RollingOptions
from bctx_fast.report.text import printable, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_GARCHES = {"garch": {}, "gjr": {"o": 1}, "egarch": {"o": 1, "vol": "EGARCH"}}
_BASELINES = {
    "ewma": "EWMA",
    "historical": "HistoricalSimulation",
    "har": "HAR",
    "arima": "ARIMA",
    "ets": "ETS",
    "naive": "Naive",
    "seasonal-naive": "SeasonalNaive",
}
_HELP = (
    "Separated by commas: ar, auto, volatility, arch, discrete, forest[:BASE]; garch, gjr, egarch (t errors, or "
    "[:normal], [:skewt]); ewma[:DECAY], historical[:WINDOW], har, arima, ets[:PERIOD], naive, seasonal-naive:PERIOD."
)


def _entrant(text: str) -> Any:
    name, _, setting = text.partition(":")
    checks.one_of("Each of --models", name, [*MODELS, *_GARCHES, *_BASELINES])
    if name in _GARCHES:
        return bx.baselines.GARCH(dist=setting or "t", **_GARCHES[name])  # type: ignore[arg-type]
    if bool(setting) != (name == "seasonal-naive") and name not in ("forest", "ewma", "historical", "ets"):
        raise InputError(f"{text!r} {'takes no setting' if setting else 'needs its period, as in seasonal-naive:12'}.")
    if name in MODELS:
        return ModelOptions(name, base=setting or None).build()
    return getattr(bx.baselines, _BASELINES[name])(*numbers(name, setting, float if name == "ewma" else int)[:1])


def command(
    file: File,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    rolling: RollingOptions,
    models: Annotated[str, typer.Option(help=_HELP.replace("[", "\\["))] = "auto,ets,naive",
    loss: Annotated[str, typer.Option(help="For the tests: crps, log, squared, absolute or qlike.")] = "crps",
    alpha: Alpha = 0.01,
) -> int:
    """Backtest several models on the same origins, and test which are best."""
    out.check(file)
    check_destination(rolling.report, file)
    checks.one_of("--loss", loss, ("crps", "log", "squared", "absolute", "qlike"))
    checks.probability("--alpha", alpha)
    if out.plot is not None:
        raise InputError("A race's pictures are in its page. Use --report.")
    entrants = {name: _entrant(name) for name in filter(None, map(str.strip, models.split(",")))}
    loaded = reading.read(file)
    with work.workers() as workers:
        options = rolling.arguments() | loaded.options(bx.BCTForest) | workers
        result = bx.race(entrants, loaded.raw if loaded.many else next(iter(loaded.raw.values())), **options)
    for model, runs in result.runs.items() if loaded.many else ():
        loaded.errors |= {f"{model} on {name}": error for name, error in runs.errors.items()}
    out.write(lambda: result.scores, None)
    if rolling.report is not None:
        result.report(rolling.report, loss, alpha)
    ranked = loaded.many and len(result.runs) > 1 and len(result._by_series()) > 1
    tests, kept = result.ranks(loss).to_frame() if ranked else result.diebold_mariano(loss), None
    try:
        kept = result.confidence_set(loss)
    except InputError as error:
        warn(str(error))
    errors = loaded.errors | result.errors
    record = {"scores": result.scores.to_dict("index"), "loss": loss, "tests": tests.reset_index().to_dict("records")}
    title = (
        f"Mean ranks by the {loss} loss, and Nemenyi p-values"
        if ranked
        else f"Diebold-Mariano tests against the best, by the {loss} loss"
    )
    verdict = f"\n\nMay be the best, at 90%: {', '.join(kept)}" if kept else ""
    out.show(
        lambda: record | {"confidence_set": kept, "errors": errors},
        lambda: f"{table_text(result.scores)}\n\n{title}\n{table_text(tests)}{verdict}",
    )
    for name, reason in loaded.errors.items():
        print(printable(f"bctx: {name} failed: {reason}"), file=sys.stderr)
    return 1 if errors else 0
