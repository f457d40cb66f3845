"""bctx forecast"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.fit import fitted
from bctx_fast.cli.inputs import InputOptions, Loaded, WorkOptions, context_for
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.report.text import printable, table_text
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

Calibrate = Annotated[bool, typer.Option("--calibrate", help="Correct quantiles by earlier one-step errors.")]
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
    calibrate: Calibrate = False,
    save: Save = None,
) -> int:
    """Forecast from a data file or a saved fit."""
    from bctx_fast.panel.batch import stack
    from bctx_fast.persistence.archive import is_saved_fit

    out.check(file, append or file)
    saved = is_saved_fit(file)
    check_destination(save, *([append] if append else []), *([] if saved else [file]))
    if saved and model.given():
        raise InputError(f"A saved fit has its own model. Leave out {', '.join(model.given())}.")
    if append is not None and not saved:
        raise InputError("--append goes with a saved fit. Make one first, with bctx fit FILE --save NAME.bctx.")

    def table_of(fit: Any, forecast: Any) -> Any:
        shown = forecast.cumulative() if cumulative else forecast
        if fit.alphabet is not None:
            return shown.to_frame()
        risk = {"value_at_risk": shown.value_at_risk(alpha), "expected_shortfall": shown.expected_shortfall(alpha)}
        return shown.to_frame(level).assign(**risk, **_levels(forecast, fit, level))

    def forecast_of(fit: Any) -> Any:
        return fit.forecast(horizon, method, paths, seed, calibrate=calibrate)

    def record(fit: Any, table: Any) -> dict[str, Any]:
        head = {"nobs": fit.nobs, "log_evidence": fit.log_evidence, "level": level, "alpha": alpha}
        return head | {"horizon": horizon, "transform": fit.transform, "index": table.index} | dict(table.items())

    result: Any
    with _exclusive(append and file):
        if saved:
            result = bx.load(file)
            loaded, added = _appended(result, append, reading)
            save = save or (file if added else None)
        else:
            description, loaded = model.build(), reading.read(file)
            result = fitted(loaded, description, work)
        if loaded.many:
            tables = loaded.each(lambda name: table_of(result[name], forecast_of(result[name])), result)
            out.write(lambda: stack(tables), None, index=False)
        else:
            forecast = forecast_of(result)
            table, shown = table_of(result, forecast), forecast.cumulative() if cumulative else forecast
            out.write(lambda: table, lambda: _picture(result, forecast, shown, "level_median" in table))
        if save is not None:
            result.save(save)
    if loaded.many:
        return out.show_many(
            loaded,
            lambda: {name: record(result[name], t) for name, t in tables.items()},
            lambda: stack({name: _for_people(t, result[name]) for name, t in tables.items()}),
        )
    return out.show(
        lambda: record(result, table),
        lambda: _heading(result, table, cumulative) + table_text(_for_people(table, result)),
    )


def _is_returns(fit: Any) -> bool:
    from bctx_fast.features.transform import are_returns

    recent = fit._history.recent
    return are_returns(fit.model, fit.transform, recent[recent == recent])


def _levels(forecast: Any, fit: Any, level: float) -> dict[str, Any]:
    """Columns for the series before its transform."""
    transform = fit._history.transform
    if transform is None or (transform.name != "log" and math.isnan(transform.last)):
        return {}
    levels = forecast.levels()
    return dict(
        zip(("level_median", "level_lower", "level_upper"), (levels.median, *levels.interval(level)), strict=True)
    )


def _for_people(table: Any, fit: Any) -> Any:
    hidden = ["variance"] + ["value_at_risk", "expected_shortfall"] * (fit.alphabet is None and not _is_returns(fit))
    return table.drop(columns=hidden, errors="ignore")


def _heading(fit: Any, table: Any, cumulative: bool) -> str:
    from bctx_fast.features.transform import NAMES

    if fit.transform is None:
        return "Running sums of the values.\n" * cumulative
    name, scale = fit._history.columns.name or "the series", NAMES[fit.transform]
    levels = f"; level_ columns are {name} itself" * ("level_median" in table)
    return printable(f"{'Running sums of the' if cumulative else 'The'} {scale} of {name}{levels}.") + "\n"


def _picture(fit: Any, forecast: Any, shown: Any, with_levels: bool) -> Any:
    if not with_levels:
        return shown.plot()
    import matplotlib.pyplot as plt

    top, bottom = plt.subplots(2, 1, figsize=(10, 8), layout="constrained")[1]
    shown.plot(ax=bottom)
    return forecast.levels().plot(ax=top)


@contextmanager
def _exclusive(path: str | None) -> Iterator[None]:
    """Jobs that append to one file take turns, from reading it to saving it."""
    if path is None:
        yield
        return
    from filelock import FileLock

    target = Path(path).expanduser().resolve()
    with ExitStack() as stack:
        # Where no lock can be made, no file can be saved either, and that is reported.
        with suppress(OSError):
            if target.is_file():
                stack.enter_context(FileLock(target.with_name(f".{target.name[:100]}.lock")))
        yield


def _appended(saved: Any, path: str | None, reading: InputOptions) -> tuple[Loaded, int]:
    """Read the new file as the first was read, unless flags say otherwise; returns how many values were new."""
    from bctx_fast.cli.appending import append

    many = hasattr(saved, "fits")
    if path is None or (many and not saved.fits):
        return Loaded(many), 0
    first = next(iter(saved.fits.values())) if many else saved
    source = first._source or {"flags": {}, "usual": {}}
    if (first._source or first.transform) and reading.transform not in (None, first.transform):
        raise InputError(f"The saved fit uses the transform {first.transform}. Leave --transform out.")
    flags = source["flags"] | {name: value for name, value in asdict(reading).items() if value}
    if many and not flags.get("column"):
        flags["all_columns"] = True
    elif not flags.get("column") and isinstance(first._history.columns.name, str):
        flags["column"] = [first._history.columns.name]
    loaded = InputOptions(**flags).read(path, source["usual"])
    if loaded.many and not many:
        raise InputError("The saved file holds one fit. Choose its series with a single --column.")
    loaded.many = many

    def append_one(name: str) -> int:
        if many and name not in saved.fits:
            raise InputError("The saved file has no fit of this name. Fit it first.")
        fit = saved.fits[name] if many else saved
        return append(
            fit,
            loaded.raw[name],
            fit._source or source,
            reading.transform,
            context_for(fit.model, loaded.contexts.get(name)),
        )

    added = sum(loaded.each(append_one).values())
    warn(f"Added {added:,} new value{'s' * (added != 1)}.")
    return loaded, added
