"""bctx select"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import numbers
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.cli.pooling import model_and_series, panel_record, report_series
from bctx_fast.models import registry
from bctx_fast.report.text import table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings


@dataclass
class SearchOptions:
    orders: Annotated[str | None, typer.Option(help="Such as 1-5 (the default) or 1,2,4.")] = None
    grid: Annotated[str | None, typer.Option(help="A number of percentiles (17), a list, or LOW:HIGH:POINTS.")] = None
    n_thresholds: Annotated[str, typer.Option(help="How many thresholds to choose, such as 2 or 1-2.")] = "1"
    depths: Annotated[str | None, typer.Option(help="Depths to search too.")] = None
    betas: Annotated[str | None, typer.Option(help="Betas to search too.")] = None

    def arguments(self, model: ModelOptions) -> dict[str, Any]:
        """The keyword arguments of `select`. A setting that the model's flags give is held fixed."""
        thresholds_are_fixed = self.grid is None and (model.thresholds or model.quantiles)
        return {
            "orders": numbers("--orders", self.orders, int) if self.orders else model.order,
            "grid": None if self.grid is None else _grid(self.grid),
            "n_thresholds": 0 if thresholds_are_fixed else numbers("--n-thresholds", self.n_thresholds, int),
            "depths": self.depths and numbers("--depths", self.depths, int),
            "betas": self.betas and numbers("--betas", self.betas),
        }


def _grid(text: str) -> int | list[float]:
    """Parse a number of percentiles, a list of thresholds, or LOW:HIGH:POINTS."""
    import numpy as np

    if text.isdecimal() and int(text) > 0:
        return int(text)
    if text.count(":") != 2:
        return numbers("--grid", text)
    span, _, count = text.rpartition(":")
    ends = numbers("--grid", span.replace(":", ","))
    counts = numbers("--grid", count, int)
    if len(ends) != 2 or len(counts) != 1:
        raise InputError(f"--grid takes LOW:HIGH:POINTS, not {text!r}.")
    points = checks.whole("--grid's points", counts[0], 1, checks.MAX_CANDIDATES)
    return np.linspace(ends[0], ends[1], points).tolist()


def command(
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    search: SearchOptions,
    top: Annotated[int, typer.Option(help="Rows to print.", min=1)] = 10,
    save: Save = None,
) -> int:
    """Search thresholds and orders by evidence. --order or --thresholds holds that setting fixed."""
    from bctx_fast.panel.frames import stack

    out.check(file)
    check_destination(save, file)
    axes = search.arguments(model)
    # A forest is not searched, so --pooled does not change the default model here.
    model = replace(model, model=model.model or registry.DEFAULT_MODEL)
    description, loaded = model_and_series(file, model, reading)
    with work.workers() as workers:
        options = axes | workers | loaded.options(description)
        if isinstance(description, bx.Pooled):
            return _select_pooled(description, loaded, options, out, top, save)
        result = loaded.run(lambda y: bx.select(description, y, **options))

    out.write(result.to_frame, None if loaded.many else result.plot, index=False)
    if save is not None:
        _save_best_fits(result, loaded, save)
    if loaded.many:
        return out.show_many(
            loaded,
            lambda: {name: _record(selection) for name, selection in result.items()},
            lambda: stack({name: selection.table.head(1) for name, selection in result.items()}),
        )
    return out.show(lambda: _record(result), lambda: _text(result, top))


def _select_pooled(
    model: "bx.Pooled", loaded: Loaded, options: dict[str, Any], out: OutputOptions, top: int, save: str | None
) -> int:
    """One search for all the series, which is shown as that of one series is."""
    from bctx_fast.cli.appending import remember_panel

    with collect_warnings():
        selection = bx.select(model, loaded.raw, **options)
        fit = selection.fit
    report_series(fit, loaded)
    out.write(selection.to_frame, selection.plot, index=False)
    if save is not None:
        remember_panel(fit, loaded)
        fit.save(save)
    return out.show_panel(loaded, lambda: panel_record(fit) | _record(selection), lambda: _text(selection, top))


def _save_best_fits(result: Any, loaded: Loaded, path: str) -> None:
    from bctx_fast.cli.appending import remember
    from bctx_fast.panel.batch import Outcome
    from bctx_fast.panel.many import ManyFits

    fits = {name: selection.fit for name, selection in loaded.by_name(result).items()}
    for name, fit in fits.items():
        remember(fit, loaded.raw[name], loaded.sources[name])
    if loaded.many:
        ManyFits({name: Outcome(fit, None, []) for name, fit in fits.items()}).save(path)
    else:
        result.fit.save(path)


def _record(selection: "bx.Selection") -> dict[str, Any]:
    rows = selection.table.to_dict("records")
    return {"nobs": selection.fit.nobs, "best": rows[0], "states": selection.fit.map_tree().states, "table": rows}


def _text(selection: "bx.Selection", top: int) -> str:
    best = selection.table.head(top)
    heading = f"The best {len(best)} of {len(selection.table):,} candidates"
    return f"{heading}\n{table_text(best, index=False)}\n\n{selection.fit.summary()}"
