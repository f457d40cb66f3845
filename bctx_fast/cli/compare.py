"""bctx compare"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

import bctx_fast as bx
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.report.text import facts_text
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bctx_fast.reading.reader import Reader


def _reader(path: str, wanted: list[str] | None, decimal: str | None) -> "Reader":
    from bctx_fast.reading.options import ReadOptions
    from bctx_fast.reading.reader import Reader

    return Reader(path, ReadOptions(date_column="none", decimal=decimal), wanted, every=True)


def _read_backtest(path: str, wanted: list[str], decimal: str | None) -> "pd.DataFrame":
    """The wanted columns of numbers, and as text those that say which series and step each row is of."""
    from bctx_fast.reading.cells import as_strings

    reader = _reader(path, wanted, decimal)
    frame = reader.frame()
    keys = {j: title for j, title in enumerate(reader.table.layout.titles) if title in ("unique_id", "step")}
    if keys:
        cells = reader.table.fetch(list(keys))
        for j, title in keys.items():
            frame[title] = as_strings(cells[j]).to_pandas()
    return frame


def command(
    file: Annotated[str, typer.Argument(help="Scores: a row for each series, a column for each method.")],
    out: OutputOptions,
    other: Annotated[str | None, typer.Argument(help="With a second file, both are backtests' --output.")] = None,
    higher: Annotated[
        bool | None,
        typer.Option("--higher-is-better/--lower-is-better", help="Needed for scores.", show_default=False),
    ] = None,
    level: Annotated[float, typer.Option(help="The confidence of the Nemenyi test.")] = 0.90,
    loss: Annotated[str, typer.Option(help="For two backtests: log, squared, absolute or qlike_mean.")] = "log",
    step: Annotated[
        str | None, typer.Option(help="For two backtests with --horizon: one step, or sum. Default: the mean of all.")
    ] = None,
    column: Annotated[list[str] | None, typer.Option(help="A method to include; repeat it. Default: all.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if the numbers leave it open.")] = None,
) -> int:
    """Rank methods across series (Friedman, Nemenyi), or test two backtests (Diebold-Mariano)."""
    out.check(file, other or file)
    if other is not None:
        return _test_backtests(file, other, loss, step, decimal, out)
    if higher is None:
        raise InputError("Say which way the scores go, with --higher-is-better or --lower-is-better.")
    result = bx.compare(_reader(file, column, decimal).frame(), higher, level)
    out.write(lambda: result.to_frame().rename_axis("method"), result.plot)
    record = vars(result) | {"ranks": result.ranks.to_dict(), "pairwise": result.pairwise.to_dict()}
    return out.show(lambda: record, lambda: result)


def _test_backtests(
    first: str, second: str, loss: str, step: str | None, decimal: str | None, out: OutputOptions
) -> int:
    """The Diebold-Mariano test of two files that `bctx backtest --output` wrote."""
    import pandas as pd

    if out.plot is not None:
        raise InputError("--plot draws ranks, and two backtests have none. Leave it out.")
    columns = ["actual", "log_density" if loss == "log" else "mean"]
    frames = [_read_backtest(path, columns, decimal) for path in (first, second)]
    chosen_step = int(step) if step and step.isdecimal() else step
    test = bx.diebold_mariano(frames[0], frames[1], loss, step=chosen_step)
    record = asdict(test)
    out.write(lambda: pd.DataFrame([record]), None, index=False)
    better = "neither"
    if test.mean_difference:
        better = first if test.mean_difference < 0 else second
    return out.show(lambda: record, lambda: facts_text(record | {f"lower {loss} loss": better}))
