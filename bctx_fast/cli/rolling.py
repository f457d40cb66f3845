"""The options of backtests and races, some of which forecasts share."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any

import typer

from bctx_fast.cli.reports import PageFile, TablesFolder

Calibrate = Annotated[bool, typer.Option("--calibrate", help="Correct quantiles by earlier one-step errors.")]
Method = Annotated[str, typer.Option(help="average (over all trees) or map.")]
Alpha = Annotated[float, typer.Option(help="The tail probability of the value at risk.")]

_option = partial(typer.Option, rich_help_panel="Origins")


@dataclass
class RollingOptions:
    test_start: Annotated[
        str | None,
        _option(help="A position (negative: from the end) or a date, which may end in a zone. Default: the middle."),
    ] = None
    horizon: Annotated[int, _option(help="Steps from each origin.")] = 1
    every: Annotated[
        str, _option(help="Between origins: a number of rows, or a time such as 1h, 1D or 1W from --test-start on.")
    ] = 1  # type: ignore[assignment]
    refit_every: Annotated[int, _option(help="How often the nodes take in new values.")] = 1
    retrain_every: Annotated[int | None, _option(help="How often all defaults are fixed afresh.")] = None
    window: Annotated[int | None, _option(help="Train on only this many of the latest values.")] = None
    calibrate: Calibrate = False
    levels: Annotated[bool, _option("--levels", help="Score in the series' own units, before --transform.")] = False
    paths: Annotated[int, _option(help="Simulated paths, for steps past the first.")] = 2000
    seed: Annotated[int, _option(help="For those paths.")] = 0
    report: PageFile = None
    tables: TablesFolder = None

    def arguments(self, date_order: str | None) -> dict[str, Any]:
        """The keyword arguments of `backtest` and `race`. A typed date is read in the file's `date_order`."""
        from bctx_fast.evaluation.start import in_order

        arguments = asdict(self)
        del arguments["report"], arguments["tables"]
        if str(self.every).removeprefix("-").isdecimal():
            arguments["every"] = int(self.every)
        if self.test_start and self.test_start.removeprefix("-").isdecimal():
            arguments["test_start"] = int(self.test_start)
        elif self.test_start:
            arguments["test_start"] = in_order(self.test_start, date_order)
        return arguments
