"""bctx changes"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import bctx_fast as bx
from bctx_fast.cli.inputs import File, InputOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.cli.reports import PageFile, TablesFolder, as_run, check_report_destinations, give
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings, warn

if TYPE_CHECKING:
    from bctx_fast.changes import ChangePoints

_option = partial(typer.Option, rich_help_panel="Changes")


def _model_of(options: ModelOptions) -> "bx.Model | None":
    """The model that the flags describe, or None if there is no flag but --period."""
    if options.pooled:
        raise InputError("Each series has its own changes, so --pooled does not apply. Leave it out.")
    if set(options.given()) <= {"--period"}:
        return None
    model = options.build()
    assert isinstance(model, bx.Model)
    return model


def _all_segments(found: "dict[str, ChangePoints]") -> "pd.DataFrame":
    frames = {name: own.to_frame() for name, own in found.items()}
    return pd.concat(frames, names=["unique_id"]).reset_index()


def command(
    invocation: typer.Context,
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    penalty: Annotated[
        float | None, _option(help="The cost of a change in nats; more finds fewer (default: about log n).")
    ] = None,
    min_length: Annotated[int, _option(help="The fewest values in a segment.")] = 3,
    report: PageFile = None,
    tables: TablesFolder = None,
) -> int:
    """Find where a series changed: its level, trend, variance or persistence, or with --model its whole tree."""
    from bctx_fast.changes import change_points

    out.check(file)
    check_report_destinations(report, tables, file)
    description = _model_of(model)
    period = model.period if description is None else None

    def segmented(name: str) -> "ChangePoints":
        options = loaded.options(description)
        if loaded.many:
            options |= {argument: options[argument][name] for argument in ("exog", "context") if argument in options}
        return change_points(
            loaded.raw[name], description, period=period, penalty=penalty, min_length=min_length, **options
        )

    with collect_warnings() as notes:
        loaded = reading.read(file)
        if loaded.many and (report or tables or out.plot):
            raise InputError("--plot, --report and --tables show one series. Choose it with a single --column.")
        found = loaded.each(segmented)
    if not found:
        raise InputError(f"No series could be segmented. The first: {next(iter(loaded.errors.values()))}")

    if loaded.many:
        for note in notes:
            warn(note)
        segments = _all_segments(found)
        out.write(lambda: segments, None, index=False)
        shown = segments[["unique_id", "start", "end", "length", "probability", "description"]]
        return out.show_many(
            loaded, lambda: {name: own.summary().to_dict() for name, own in found.items()}, lambda: shown
        )
    (result,) = found.values()
    out.write(result.to_frame, result.plot)
    return give(as_run(result.summary(), invocation, file, notes, loaded.errors), out, report, tables)
