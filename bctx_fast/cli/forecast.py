"""bctx forecast"""

from dataclasses import asdict
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast._runtime import warn
from bctx_fast.cli.fit import fitted
from bctx_fast.cli.inputs import InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.report.text import table_text

Method = Annotated[str, typer.Option(help="average (over all trees) or map.")]
Alpha = Annotated[float, typer.Option(help="The tail probability of the value at risk.")]


def command(
    file: Annotated[str, typer.Argument(help="A data file, - for standard input, or a saved fit.")],
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    horizon: Annotated[int, typer.Option(help="Steps ahead.")] = 10,
    append: Annotated[
        str | None, typer.Option(help="Add this file's new values to the saved fit, and save it.")
    ] = None,
    method: Method = "average",
    level: Annotated[float, typer.Option(help="The probability of the interval.")] = 0.95,
    alpha: Alpha = 0.01,
    cumulative: Annotated[bool, typer.Option("--cumulative", help="Forecast running sums.")] = False,
    paths: Annotated[int, typer.Option(help="Simulated paths.")] = 10_000,
    seed: int = 0,
    save: Save = None,
) -> int:
    """Forecast from a data file or a saved fit."""
    from bctx_fast.io.saving import is_saved_fit
    from bctx_fast.jobs.batch import stack

    out.check(file, append or file)
    saved = is_saved_fit(file)
    check_destination(save, *([append] if append else []), *([] if saved else [file]))
    if saved:
        if model.given():
            raise ValueError(f"A saved fit has its own model. Leave out {', '.join(model.given())}.")
        result = bx.load(file)
        loaded, added = _appended(result, append, reading)
        save = save or (file if added else None)
    elif append is not None:
        raise ValueError("--append goes with a saved fit. Make one first, with bctx fit FILE --save NAME.bctx.")
    else:
        description, loaded = model.build(), reading.read(file)
        result = fitted(loaded, description, work)

    def forecast_of(fit: Any) -> Any:
        forecast = fit.forecast(horizon, method, paths, seed)
        return forecast.cumulative() if cumulative else forecast

    def table_of(fit: Any) -> Any:
        forecast = forecast_of(fit)
        if fit.alphabet is not None:
            return forecast.to_frame()
        risk = {
            "value_at_risk": forecast.value_at_risk(alpha),
            "expected_shortfall": forecast.expected_shortfall(alpha),
        }
        return forecast.to_frame(level).assign(**risk)

    def record(fit: Any, table: Any) -> dict[str, Any]:
        head = {"nobs": fit.nobs, "log_evidence": fit.log_evidence, "level": level, "alpha": alpha}
        return head | {"horizon": horizon, "index": table.index} | dict(table.items())

    if loaded.many:
        tables = loaded.each(lambda name: table_of(result[name]), result)
        out.write(lambda: stack(tables), None, index=False)
    else:
        table = table_of(result)
        out.write(lambda: table, lambda: forecast_of(result).plot(None if cumulative else _past(result)))
    if save is not None:
        result.save(save)
    if loaded.many:
        return out.show_many(
            loaded,
            lambda: {name: record(result[name], t) for name, t in tables.items()},
            lambda: stack(tables),
        )
    return out.show(lambda: record(result, table), lambda: table_text(table.drop(columns="variance", errors="ignore")))


def _past(fit: Any) -> Any:
    """The values to draw before a forecast, if the fit holds real ones."""
    import pandas as pd

    if not fit._history.blocks or fit.alphabet is not None:
        return None
    held = fit._history.held()
    return pd.Series(held.values, held.labels, name=held.name)


def _appended(saved: Any, path: str | None, reading: InputOptions) -> tuple[Loaded, int]:
    """Read the new file as the first was read, unless flags say otherwise; returns how many values were new."""
    from bctx_fast.io.appending import append

    many = hasattr(saved, "fits")
    if path is None or (many and not saved.fits):
        return Loaded(many), 0
    first = next(iter(saved.fits.values())) if many else saved
    source = first._source or {"flags": {}, "usual": {}, "transform": reading.transform}
    if reading.transform not in (None, source["transform"]):
        raise ValueError(f"The saved fit uses the transform {source['transform']}. Leave --transform out.")
    flags = source["flags"] | {name: value for name, value in asdict(reading).items() if value}
    if many and not flags.get("column"):
        flags["all_columns"] = True
    elif not flags.get("column") and isinstance(first._history.name, str):
        flags["column"] = [first._history.name]
    loaded = InputOptions(**flags).read(path, source["usual"])
    if loaded.many and not many:
        raise ValueError("The saved file holds one fit. Choose its series with a single --column.")
    loaded.many = many

    def append_one(name: str) -> int:
        if many and name not in saved.fits:
            raise ValueError("The saved file has no fit of this name. Fit it first.")
        fit = saved.fits[name] if many else saved
        return append(fit, loaded.raw[name], fit._source or source)

    added = sum(loaded.each(append_one).values())
    warn(f"Added {added:,} new value{'s' * (added != 1)}.")
    return loaded, added
