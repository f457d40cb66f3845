"""bctx forecast"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.fit import fit_loaded
from bctx_fast.cli.inputs import InputOptions, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.cli.rolling import Alpha, Calibrate, Method
from bctx_fast.report.text import printable, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_NAMED = 10


@dataclass
class ForecastOptions:
    horizon: Annotated[int, typer.Option(help="Steps ahead.")] = 10
    method: Method = "average"
    level: Annotated[float, typer.Option(help="The probability of the interval.")] = 0.95
    alpha: Alpha = 0.01
    cumulative: Annotated[bool, typer.Option("--cumulative", help="Forecast running sums.")] = False
    paths: Annotated[int, typer.Option(help="Simulated paths.")] = 10_000
    seed: Annotated[int, typer.Option(help="For those paths.")] = 0
    calibrate: Calibrate = False

    def forecast(self, fit: "bx.Fit") -> "bx.Forecast":
        return fit.forecast(self.horizon, self.method, self.paths, self.seed, calibrate=self.calibrate)

    def table_among_many(self, fit: "bx.Fit", name: str) -> "pd.DataFrame":
        """The table of one of many series, which draws its own random numbers."""
        from bctx_fast.panel.seeds import series_seed

        seed = series_seed(checks.whole("seed", self.seed, 0), name)
        return self.table(fit, replace(self, seed=seed).forecast(fit))

    def shown(self, forecast: "bx.Forecast") -> "bx.Forecast":
        return forecast.cumulative() if self.cumulative else forecast

    def table(self, fit: "bx.Fit", forecast: "bx.Forecast") -> "pd.DataFrame":
        """Every column: the forecast's own, its risk measures, and the series' levels before any transform."""
        shown = self.shown(forecast)
        if fit.alphabet is not None:
            return shown.to_frame()
        table = shown.to_frame(self.level)
        table["value_at_risk"] = shown.value_at_risk(self.alpha)
        table["expected_shortfall"] = shown.expected_shortfall(self.alpha)
        if _has_levels(fit):
            levels = forecast.levels()
            table["level_median"] = levels.median
            table["level_lower"], table["level_upper"] = levels.interval(self.level)
        return table

    def record(self, fit: "bx.Fit", table: "pd.DataFrame") -> dict[str, Any]:
        """What --json prints. After --append, it says once whether the series is stale."""
        record = {
            "nobs": fit.nobs,
            "log_evidence": fit.log_evidence,
            "level": self.level,
            "alpha": self.alpha,
            "horizon": self.horizon,
            "transform": fit.transform,
            "index": table.index,
            **dict(table.items()),
        }
        if "stale" in table:
            record["stale"] = _is_stale(table)
        return record

    def text(self, fit: "bx.Fit", table: "pd.DataFrame") -> str:
        """The table, under a line that says what was forecast if that is not the series itself."""
        from bctx_fast.features.transform import NAMES

        body = table_text(_printed_columns(fit, table).drop(columns="stale", errors="ignore"))
        if _is_stale(table):
            body += "\nThis forecast is stale: the file had no new value."
        if fit.transform is None:
            return f"Running sums of the values.\n{body}" if self.cumulative else body
        name = fit._history.columns.name or "the series"
        opening = "Running sums of the" if self.cumulative else "The"
        heading = f"{opening} {NAMES[fit.transform]} of {name}"
        if _has_levels(fit):
            heading += f"; level_ columns are {name} itself"
        return f"{printable(heading)}.\n{body}"

    def picture(self, fit: "bx.Fit", forecast: "bx.Forecast") -> "Axes":
        """The fan chart, under that of the levels if there are any."""
        if not _has_levels(fit):
            return self.shown(forecast).plot()
        import matplotlib.pyplot as plt

        _, (top, bottom) = plt.subplots(2, 1, figsize=(10, 8), layout="constrained")
        self.shown(forecast).plot(ax=bottom)
        return forecast.levels().plot(ax=top)


def command(
    file: Annotated[str, typer.Argument(help="A data file, - for standard input, or a saved fit.")],
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    request: ForecastOptions,
    append: Annotated[
        str | None, typer.Option(help="Add this file's new values to the saved fit, and save it.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="With --append: if any new value is doubtful, save nothing and exit 2.")
    ] = False,
    revise: Annotated[
        bool, typer.Option("--revise", help="With --append: take corrections of held values, and refit.")
    ] = False,
    save: Save = None,
) -> int:
    """Forecast from a data file or a saved fit."""
    from bctx_fast.cli.appending import append_file
    from bctx_fast.cli.locking import locked
    from bctx_fast.panel.frames import stack
    from bctx_fast.persistence.archive import is_saved_fit

    out.check(file, append or file)
    is_saved = is_saved_fit(file)
    _check_flags(file, is_saved, model, append, save)
    if (strict or revise) and append is None:
        raise InputError("--strict and --revise go with --append. Give the file of new values there.")

    result: Any
    changed: set[str] = set()
    with locked(file) if append else nullcontext():
        if is_saved:
            result = bx.load(file)
            loaded, changed = append_file(result, append, reading, strict, revise)
            if changed and not save:
                save = file
        else:
            description = model.build()
            loaded = reading.read(file)
            result = fit_loaded(loaded, description, work)

        # The fit is saved last, so that a command which fails leaves the file as it was.
        if loaded.many:
            tables = loaded.each(lambda name: request.table_among_many(result[name], name), result)
            if append:
                tables = {name: table.assign(stale=name not in changed) for name, table in tables.items()}
                _warn_of_stale([name for name in tables if name not in changed])
            out.write(lambda: stack(tables), None, index=False)
        else:
            forecast = request.forecast(result)
            table = request.table(result, forecast)
            if append:
                table["stale"] = not changed
            out.write(lambda: table, lambda: request.picture(result, forecast))
        if save is not None:
            result.save(save)

    if loaded.many:
        return out.show_many(
            loaded,
            lambda: {name: request.record(result[name], table) for name, table in tables.items()},
            lambda: stack({name: _printed_columns(result[name], table) for name, table in tables.items()}),
        )
    return out.show(lambda: request.record(result, table), lambda: request.text(result, table))


def _check_flags(file: str, is_saved: bool, model: ModelOptions, append: str | None, save: str | None) -> None:
    """A saved fit may be overwritten, but no data file."""
    if append:
        check_destination(save, append)
    if is_saved:
        check_destination(save)
        if model.given():
            raise InputError(f"A saved fit has its own model. Leave out {', '.join(model.given())}.")
    else:
        check_destination(save, file)
        if append is not None:
            raise InputError("--append goes with a saved fit. Make one first, with bctx fit FILE --save NAME.bctx.")


def _is_stale(table: "pd.DataFrame") -> bool:
    return "stale" in table and bool(table["stale"].any())


def _warn_of_stale(names: list[str]) -> None:
    if names:
        shown = ", ".join(map(str, names[:_MOST_NAMED]))
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        warn(f"No new value, so the forecast is stale, for {shown}{more}.")


def _has_levels(fit: "bx.Fit") -> bool:
    """Whether the fit has a transform that can be undone. All but the log need the last raw value."""
    transform = fit._history.transform
    if transform is None or fit.alphabet is not None:
        return False
    return transform.name == "log" or not math.isnan(transform.last)


def _printed_columns(fit: "bx.Fit", table: "pd.DataFrame") -> "pd.DataFrame":
    """Leave out the variance, and risk measures unless the series is of returns."""
    import numpy as np

    from bctx_fast.features.transform import are_returns

    hidden = ["variance"]
    if fit.alphabet is None:
        recent = fit._history.recent
        if not are_returns(fit.model, fit.transform, recent[~np.isnan(recent)]):
            hidden += ["value_at_risk", "expected_shortfall"]
    return table.drop(columns=hidden, errors="ignore")
