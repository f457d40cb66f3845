"""bctx compare"""

from dataclasses import asdict
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.report.text import facts_text
from bctx_fast.utils.errors import InputError


def _table(path: str, wanted: list[str] | None, decimal: str | None) -> Any:
    from bctx_fast.reading.options import ReadOptions
    from bctx_fast.reading.reader import Reader

    return Reader(path, ReadOptions(date_column="none", decimal=decimal), wanted, every=True).frame()


def command(
    file: Annotated[str, typer.Argument(help="Scores: a row for each series, a column for each method.")],
    out: OutputOptions,
    other: Annotated[str | None, typer.Argument(help="With a second file, both are backtests' --output.")] = None,
    higher: Annotated[
        bool | None,
        typer.Option("--higher-is-better/--lower-is-better", help="Needed for scores.", show_default=False),
    ] = None,
    level: Annotated[float, typer.Option(help="The confidence of the Nemenyi test.")] = 0.90,
    loss: Annotated[str, typer.Option(help="For two backtests: log, squared or absolute.")] = "log",
    column: Annotated[list[str] | None, typer.Option(help="A method to include; repeat it. Default: all.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if the numbers leave it open.")] = None,
) -> int:
    """Rank methods across series (Friedman, Nemenyi), or test two backtests (Diebold-Mariano)."""
    import pandas as pd

    out.check(file, other or file)
    if other is not None:
        if out.plot is not None:
            raise InputError("--plot draws ranks, and two backtests have none. Leave it out.")
        first, second = (
            _table(path, ["actual", "log_density" if loss == "log" else "mean"], decimal) for path in (file, other)
        )
        test = asdict(bx.diebold_mariano(first, second, loss))
        out.write(lambda: pd.DataFrame([test]), None, index=False)
        lower = "neither" if not test["mean_difference"] else file if test["mean_difference"] < 0 else other
        return out.show(lambda: test, lambda: facts_text(test | {f"lower {loss} loss": lower}))
    if higher is None:
        raise InputError("Say which way the scores go, with --higher-is-better or --lower-is-better.")
    result = bx.compare(_table(file, column, decimal), higher, level)
    out.write(lambda: result.to_frame().rename_axis("method"), result.plot)
    return out.show(
        lambda: vars(result) | {"ranks": result.ranks.to_dict(), "pairwise": result.pairwise.to_dict()},
        lambda: result,
    )
