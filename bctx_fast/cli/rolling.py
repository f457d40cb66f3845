"""The options that say where a backtest forecasts from."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any

import typer

from bctx_fast.cli.forecast import Calibrate

_option = partial(typer.Option, rich_help_panel="Origins")


@dataclass
class RollingOptions:
    test_start: Annotated[
        str | None, _option(help="A position (negative: from the end) or a date. Default: the middle.")
    ] = None
    horizon: Annotated[int, _option(help="Steps from each origin.")] = 1
    every: Annotated[int, _option(help="The distance between origins.")] = 1
    refit_every: Annotated[int, _option(help="How often the nodes take in new values.")] = 1
    retrain_every: Annotated[int | None, _option(help="How often all defaults are fixed afresh.")] = None
    window: Annotated[int | None, _option(help="Train on only this many of the latest values.")] = None
    calibrate: Calibrate = False
    paths: Annotated[int, _option(help="Simulated paths, for steps past the first.")] = 2000
    seed: Annotated[int, _option(help="For those paths.")] = 0
    report: Annotated[str | None, typer.Option(help="Write a self-contained HTML page.", rich_help_panel="Output")] = (
        None
    )

    def arguments(self) -> dict[str, Any]:
        start = self.test_start
        found = asdict(self) | {"test_start": int(start) if start and start.removeprefix("-").isdecimal() else start}
        del found["report"]
        return found
