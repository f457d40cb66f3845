"""The `bctx` command. Modules here import the library only inside their commands, so that help is quick."""

import errno
import os
import sys
import traceback
from contextlib import suppress
from typing import Annotated, TextIO

import typer

from bctx_fast import __version__
from bctx_fast.cli import backtest, changes, compare, compile, demo, fit, forecast, race, reproduce, risk, select, var
from bctx_fast.cli.entrants import entrants_option
from bctx_fast.cli.groups import Command, option_names, with_groups
from bctx_fast.cli.models import chosen_model, model_options
from bctx_fast.report.text import printable
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

_COMMANDS: dict[str, Command] = {
    "fit": fit.command,
    "forecast": forecast.command,
    "select": select.command,
    "backtest": backtest.command,
    "race": race.command,
    "compare": compare.command,
    "risk": risk.command,
    "changes": changes.command,
    "var": var.command,
    "reproduce": reproduce.command,
    "demo": demo.command,
    "compile": compile.command,
}

_BAD_INPUT = 2
_OUR_FAULT = 3
_INTERRUPTED = 130
# What a shell reports of any program whose reader stopped early: 128 + SIGPIPE.
_CLOSED_PIPE = 141
_OUTPUT_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _top(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    if version:
        print(f"bctx-fast {__version__}")
        raise typer.Exit


def build_app(model: str | None = None) -> typer.Typer:
    """The commands, for the models registered so far. Naming a `model` imports it, and adds the flags of its fields."""
    built = typer.Typer(
        help="Bayesian context tree models of time series: fit, explain, forecast and score.",
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    built.callback(invoke_without_command=True)(_top)
    taken = {name for command in _COMMANDS.values() for name in option_names(command)}
    from_registry = {"model": model_options(model, taken), "models": entrants_option()}
    for name, command in _COMMANDS.items():
        built.command(name)(with_groups(command, from_registry))
    return built


app = build_app()


def run(arguments: list[str]) -> int:
    """Run a command line, print its warnings, and return the exit status.

    That is 0 for success, 1 if some of many series failed, 2 for bad input, 3 for a bug here, 130 for Ctrl-C,
    and 141 if the reader of the output stopped early.
    """
    with collect_warnings() as notes:
        try:
            status = _invoke(arguments or ["--help"])
            sys.stdout.flush()
        except (KeyboardInterrupt, typer.Abort):
            return _INTERRUPTED
        except BrokenPipeError:
            _discard(sys.stdout)
            status = _CLOSED_PIPE
        except Exception as error:
            return _report(error)
    try:
        for note in dict.fromkeys(notes):
            print(f"bctx: note: {printable(note)}", file=sys.stderr)
    except BrokenPipeError:
        _discard(sys.stderr)
    return status or 0


def _invoke(arguments: list[str]) -> int:
    """Parse and run. This avoids Typer's own main, which hides a closed pipe and takes any EOFError for Ctrl-C."""
    command = typer.main.get_command(build_app(chosen_model(arguments)))
    try:
        with command.make_context("bctx", list(arguments)) as context:
            return command.invoke(context)
    except typer.Exit as done:
        return done.exit_code


def _report(error: Exception) -> int:
    """Print an error on one line, and return the exit status that goes with it."""
    message = _input_error_message(error)
    status = _BAD_INPUT
    if message is None:
        if os.environ.get("BCTX_TRACEBACK"):
            traceback.print_exception(error)
        status = _OUR_FAULT
        cause = f"{type(error).__name__}: {error}"
        message = f"A fault in bctx-fast, not in your input ({cause}). BCTX_TRACEBACK=1 shows where."
    with suppress(OSError):
        print(f"bctx: error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    return status


def _input_error_message(error: Exception) -> str | None:
    """What to tell the user of an error that they can remedy. None means that it is a bug."""
    # Typer does not export the class of its usage errors.
    if hasattr(error, "format_message"):
        return error.format_message()
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use a smaller depth, fewer paths or a shorter series."
    if isinstance(error, OSError) and error.errno in _OUTPUT_ERRORS:
        _discard(sys.stdout)
        return f"Cannot write the output: {error.strerror}. Free some space, or write elsewhere."
    return str(error) if isinstance(error, InputError) else None


def _discard(stream: TextIO) -> None:
    """Otherwise Python would try to flush the stream again at exit, and print a traceback."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main() -> None:
    """The entry point of the `bctx` script."""
    os.environ["MPLBACKEND"] = "Agg"
    if hasattr(sys.stdout, "reconfigure"):  # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
