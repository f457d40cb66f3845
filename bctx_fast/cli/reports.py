"""How a command gives a `Report`: as text or JSON, as a page, and as exported tables."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bctx_fast.cli.outputs import OutputOptions, check_destination, print_failures
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

if TYPE_CHECKING:
    from bctx_fast.report.findings import Report

_option = partial(typer.Option, rich_help_panel="Output", show_default=False)
PageFile = Annotated[str | None, _option(help="Write a self-contained HTML page.")]
TablesFolder = Annotated[str | None, _option(help="Write each of the page's tables to this folder, as CSV and LaTeX.")]
# A page gets passed on, so it leaves out the address of a cluster. Results do not depend on it.
_UNRECORDED = ("scheduler",)


def check_report_destinations(page: str | None, tables: str | None, *inputs: str) -> None:
    """Refuse, before the work starts, places that cannot be written or where one of the `inputs` might be replaced."""
    check_destination(page, *inputs)
    if tables is None:
        return
    folder = Path(tables).expanduser().resolve()
    if not folder.parent.is_dir() or (folder.exists() and not folder.is_dir()):
        raise InputError(f"--tables needs a folder, and {tables!r} is a file or has no parent. Choose another place.")
    for source in map(Path, inputs):
        if source.suffix.lower() in (".csv", ".tex") and source.expanduser().resolve().parent == folder:
            raise InputError(f"{tables!r} holds an input, which a table might replace. Choose a folder of its own.")


def command_line(invocation: typer.Context) -> str:
    """The command that is running, with the options that were given, quoted for a shell."""
    words = ["bctx", str(invocation.info_name)]
    for parameter in invocation.command.params:
        name = str(parameter.name)
        source = invocation.get_parameter_source(name)
        if source is not None and source.name == "COMMANDLINE" and name not in _UNRECORDED:
            words += _words(parameter, invocation.params[name])
    return shlex.join(words)


def _words(parameter: Any, value: Any) -> list[str]:
    if parameter.param_type_name == "argument":
        return [str(value)]
    if isinstance(value, bool):
        return [parameter.opts[0] if value else parameter.secondary_opts[0]]
    values = value if parameter.multiple else [value]
    return [word for each in values for word in (parameter.opts[0], str(each))]


def as_run(
    report: "Report", invocation: typer.Context, file: str, notes: Sequence[str], failures: Mapping[str, str]
) -> "Report":
    """The report with what only the command knows: its own line and file, and the notes and failures of reading."""
    return replace(
        report,
        command=command_line(invocation),
        settings={"file": "standard input" if file == "-" else file, **report.settings},
        warnings=list(dict.fromkeys([*notes, *report.warnings])),
        failures={**failures, **report.failures},
    )


def give(report: "Report", out: OutputOptions, page: str | None, tables: str | None) -> int:
    """Write the files that were asked for, and print the report. The exit status is 1 if it names any failure."""
    if page is not None:
        report.write_page(page)
    if tables is not None:
        report.write_tables(tables)
    out.show(report.to_dict, report._results_text)
    print_failures(dict(report.failures))
    for warning in report.warnings:
        warn(warning)
    return 1 if report.failures else 0
