"""bctx reproduce"""

from pathlib import Path
from typing import Annotated

import typer

from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.report.text import table_text


def command(
    data_dir: Annotated[Path, typer.Argument(help="A copy of IoannisPapageorgiou/Replication_BCTX.")],
    output: Annotated[
        Path, typer.Option("--output", "--out", help="The folder for the CSV files and report.html.")
    ] = Path("reproduction"),
    peer_refit: Annotated[int, typer.Option(help="Days between the GARCH family's estimations.", min=1)] = 10,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> int:
    """Rebuild the paper's results, with its figures beside ours."""
    from bctx_fast.reproduce.report import reproduce

    sections = reproduce(data_dir, output, peer_refit)
    report = output / "report.html"
    tables = {section.name: section.table.reset_index().to_dict("records") for section in sections}
    paragraphs = [f"{section.title}\n{table_text(section.table)}" for section in sections]
    paragraphs.append(f"Wrote {report}, and a CSV file for each table.")
    return OutputOptions(as_json).show(lambda: {"report": str(report)} | tables, lambda: "\n\n".join(paragraphs))
