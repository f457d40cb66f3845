"""bctx select"""

from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import numbers
from bctx_fast.cli.inputs import File, InputOptions, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.report.text import table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


def _grid(text: str | None) -> Any:
    if text is None or (text.isdecimal() and int(text) > 0):
        return text and int(text)
    if text.count(":") != 2:
        return numbers("--grid", text)
    import numpy as np

    span, _, count = text.rpartition(":")
    ends, counts = numbers("--grid", span.replace(":", ",")), numbers("--grid", count, int)
    if len(ends) != 2 or len(counts) != 1:
        raise InputError(f"--grid takes LOW:HIGH:POINTS, not {text!r}.")
    return np.linspace(ends[0], ends[1], checks.whole("--grid's points", counts[0], 1, checks.MAX_CANDIDATES))


def command(
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    orders: Annotated[str | None, typer.Option(help="Such as 1-5 (the default) or 1,2,4.")] = None,
    grid: Annotated[str | None, typer.Option(help="A number of percentiles (17), a list, or LOW:HIGH:POINTS.")] = None,
    n_thresholds: Annotated[str, typer.Option(help="How many thresholds to choose, such as 2 or 1-2.")] = "1",
    depths: Annotated[str | None, typer.Option(help="Depths to search too.")] = None,
    betas: Annotated[str | None, typer.Option(help="Betas to search too.")] = None,
    top: Annotated[int, typer.Option(help="Rows to print.", min=1)] = 10,
    save: Save = None,
) -> int:
    """Search thresholds and orders by evidence. --order or --thresholds holds that setting fixed."""
    from bctx_fast.cli.appending import remember
    from bctx_fast.panel.batch import Outcome, stack
    from bctx_fast.panel.many import ManyFits

    out.check(file)
    check_destination(save, file)
    axes = {
        "orders": numbers("--orders", orders, int) if orders else model.order,
        "grid": _grid(grid),
        "n_thresholds": 0
        if grid is None and (model.thresholds or model.quantiles)
        else numbers("--n-thresholds", n_thresholds, int),
        "depths": depths and numbers("--depths", depths, int),
        "betas": betas and numbers("--betas", betas),
    }
    description, loaded = model.build(), reading.read(file)
    with work.workers() as workers:
        result = loaded.run(lambda y: bx.select(description, y, **axes, **workers, **loaded.options(description)))
    found = result if loaded.many else dict.fromkeys(loaded.raw, result)
    out.write(result.to_frame, None if loaded.many else result.plot, index=False)
    if save is not None:
        for name, selection in found.items():
            remember(selection.fit, loaded.raw[name], loaded.sources[name])
        (ManyFits({name: Outcome(s.fit, None, []) for name, s in found.items()}) if loaded.many else result.fit).save(
            save
        )

    def record(selection: Any) -> dict[str, Any]:
        rows, tree = selection.table.to_dict("records"), selection.fit.map_tree()
        return {"nobs": selection.fit.nobs, "best": rows[0], "states": tree.states, "table": rows}

    if loaded.many:
        best = {name: selection.table.head(1) for name, selection in found.items()}
        return out.show_many(loaded, lambda: {name: record(s) for name, s in found.items()}, lambda: stack(best))
    heading = f"The best {min(top, len(result.table))} of {len(result.table):,} candidates"
    return out.show(
        lambda: record(result),
        lambda: f"{heading}\n{table_text(result.table.head(top), False)}\n\n{result.fit.summary()}",
    )
