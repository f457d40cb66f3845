"""The `bctx` command. Modules here import the library only inside their commands, so that help is quick."""

import errno
import os
import sys
import traceback
from contextlib import suppress
from typing import Annotated

import typer

from bctx_fast import __version__
from bctx_fast.cli import backtest, compare, compile, demo, fit, forecast, race, reproduce, select
from bctx_fast.cli.groups import with_groups
from bctx_fast.report.text import printable
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

app = typer.Typer(
    help="Bayesian context tree models of time series: fit, explain, forecast and score.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in (fit, forecast, select, backtest, race, compare, reproduce, demo, compile):
    app.command(_module.__name__.rpartition(".")[2])(with_groups(_module.command))


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    if version:
        print(f"bctx-fast {__version__}")
        raise typer.Exit


def run(arguments: list[str]) -> int:
    """The exit status: 0, 1 if some of many series failed, 2 for bad input, 3 for a fault of ours, 130 for Ctrl-C."""
    with collect_warnings() as notes:
        try:
            status = _invoke(arguments or ["--help"])
            sys.stdout.flush()
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            return _report(error)
    for note in dict.fromkeys(notes):
        print(f"bctx: note: {printable(note)}", file=sys.stderr)
    return status or 0


def _invoke(arguments: list[str]) -> int:
    """Not through Typer's own main, which hides a closed pipe and takes any EOFError for Ctrl-C."""
    command = typer.main.get_command(app)
    try:
        with command.make_context("bctx", list(arguments)) as context:
            return command.invoke(context)
    except typer.Exit as done:
        return done.exit_code


def _report(error: Exception) -> int:
    status, message = 2, str(error)
    # Typer does not export the class of its usage errors.
    if hasattr(error, "format_message"):
        message = error.format_message()
    elif isinstance(error, MemoryError):
        message = "There is not enough memory. Use a smaller depth, fewer paths or a shorter series."
    elif isinstance(error, OSError) and error.errno in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Its reader stopped early." if error.errno == errno.EPIPE else "Free some space, or write elsewhere."
        message = f"Cannot write the output: {error.strerror}. {remedy}"
        with suppress(OSError, ValueError):  # Python would try again at exit, and print a traceback.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    elif not isinstance(error, InputError):
        if os.environ.get("BCTX_TRACEBACK"):
            traceback.print_exception(error)
        status = 3
        message = (
            f"A fault in bctx-fast, not in your input ({type(error).__name__}: {error}). BCTX_TRACEBACK=1 shows where."
        )
    with suppress(OSError):
        print(f"bctx: error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    return status


def main() -> None:
    os.environ["MPLBACKEND"] = "Agg"
    if hasattr(sys.stdout, "reconfigure"):  # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
