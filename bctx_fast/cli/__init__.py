"""The `bctx` command. Modules here import the library only inside their commands, so that help is quick."""

import os
import sys
from typing import Annotated

import typer

from bctx_fast import __version__
from bctx_fast._runtime import collect_warnings
from bctx_fast.cli import backtest, compare, demo, fit, forecast, reproduce, select
from bctx_fast.cli.groups import with_groups
from bctx_fast.report.text import printable

app = typer.Typer(
    help="Bayesian context tree models of time series: fit, explain, forecast and score.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in (fit, forecast, select, backtest, compare, reproduce, demo):
    app.command(_module.__name__.rpartition(".")[2])(with_groups(_module.command))


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    if version:
        print(f"bctx-fast {__version__}")
        raise typer.Exit


def run(arguments: list[str]) -> int:
    """The exit status: 0, 1 if some of many series failed, 2 for bad input, or 130 for Ctrl-C."""
    with collect_warnings() as notes:
        try:
            status = app(arguments or ["--help"], prog_name="bctx", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            # Typer does not export the class of its usage errors.
            if not isinstance(error, ValueError) and not hasattr(error, "format_message"):
                raise
            message = error.format_message() if hasattr(error, "format_message") else str(error)
            print(f"bctx: error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
            return 2
    for note in dict.fromkeys(notes):
        print(f"bctx: note: {printable(note)}", file=sys.stderr)
    return status or 0


def main() -> None:
    os.environ["MPLBACKEND"] = "Agg"
    if hasattr(sys.stdout, "reconfigure"):  # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
