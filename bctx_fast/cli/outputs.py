"""What a command prints and writes."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from bctx_fast.cli.inputs import Loaded
from bctx_fast.cli.tables import table_format, write_table
from bctx_fast.report.text import json_ready, printable, table_text
from bctx_fast.utils.errors import InputError

_option = partial(typer.Option, rich_help_panel="Output", show_default=False)
Save = Annotated[str | None, _option(help="Save the fit to this file.")]


def check_destination(path: str | None, *inputs: str) -> None:
    """Refuse a path that cannot be written, or that is one of the inputs. Call it before the work starts."""
    if path is None:
        return
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {path!r}: it is a folder, or its folder does not exist. Choose another place.")
    if target.is_file() and any(Path(source).is_file() and target.samefile(source) for source in inputs):
        raise InputError(f"{path!r} is an input, and writing would replace it. Choose another name.")


def print_failures(errors: dict[str, str]) -> None:
    for name, error in errors.items():
        print(printable(f"bctx: {name} failed: {error}"), file=sys.stderr)


@dataclass
class OutputOptions:
    """Tables, pictures and records are passed as functions, so that only those asked for are made."""

    as_json: Annotated[bool, _option("--json", help="Print one JSON object.")] = False
    output: Annotated[str | None, _option(help="Write the table: .csv, .tsv, .json, .xlsx, .parquet or .tex.")] = None
    plot: Annotated[str | None, _option(help="Draw a picture to this .png, .svg or .pdf file.")] = None

    def check(self, *inputs: str) -> None:
        """Refuse destinations that would fail after the work, or overwrite one of the `inputs`."""
        for path in (self.output, self.plot):
            check_destination(path, *inputs)
        if self.output is not None:
            table_format(self.output)
        if self.plot is not None:
            from bctx_fast.report.canvas import picture_format

            picture_format(self.plot)

    def write(self, table: Callable[[], Any], draw: Callable[[], Any] | None, index: bool = True) -> None:
        """Write the files of --plot and --output. `draw` is None for many series, which have no picture."""
        if self.plot is not None:
            if draw is None:
                raise InputError("--plot draws one series. Choose it with a single --column.")
            from bctx_fast.report.canvas import save_picture

            save_picture(draw(), self.plot)
        if self.output is not None:
            write_table(table(), self.output, index)

    def show(self, record: Callable[[], dict[str, Any]], text: Callable[[], Any]) -> int:
        """Print the record with --json, and otherwise the text. Returns the exit status."""
        print(json.dumps(json_ready(record()), allow_nan=False) if self.as_json else text())
        return 0

    def show_many(self, loaded: Loaded, records: Callable[[], dict[str, Any]], table: Callable[[], Any]) -> int:
        """As `show_panel`, with a record for each series, or else one table of them all."""
        return self.show_panel(loaded, lambda: {"series": records()}, lambda: table_text(table(), index=False))

    def show_panel(self, loaded: Loaded, record: Callable[[], dict[str, Any]], text: Callable[[], Any]) -> int:
        """As `show`, and name each series that failed. The exit status is 1 if any did."""
        self.show(lambda: record() | {"errors": loaded.errors}, text)
        print_failures(loaded.errors)
        return 1 if loaded.errors else 0
