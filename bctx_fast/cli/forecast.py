"""bctx forecast"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import bctx_fast as bx
from bctx_fast.cli.fit import fit_loaded
from bctx_fast.cli.inputs import InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.cli.pooling import model_and_series, panel_record, some_of
from bctx_fast.cli.rolling import Alpha, Calibrate, Method
from bctx_fast.report.digits import within_errors
from bctx_fast.report.text import printable, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from bctx_fast.panel.batch import Outcome
    from bctx_fast.panel.many import ManyFits
    from bctx_fast.pooled.fit import PooledFit
    from bctx_fast.utils.types import Floats

# By the model's name, so that a forecast need not import those models.
_OTHER_COMMANDS = {"BCTVAR": "var", "Joint": "risk"}


class _Tabulated(NamedTuple):
    """One series' forecast as a table, the columns of it that are not printed, and its figures' standard errors."""

    table: "pd.DataFrame"
    hidden: list[str]
    # None if the table is not to be printed.
    errors: "pd.DataFrame | None"

    def marked(self, is_stale: bool) -> "_Tabulated":
        return self._replace(table=self.table.assign(stale=is_stale))

    @property
    def is_stale(self) -> bool:
        return "stale" in self.table and bool(self.table["stale"].any())

    def printed(self) -> "pd.DataFrame":
        assert self.errors is not None
        return within_errors(self.table.drop(columns=self.hidden, errors="ignore"), self.errors)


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

    def forecast(self, fit: Any, exog: Any, **workers: Any) -> Any:
        """That of a `Fit`, or those of a `PooledFit`."""
        settings = (self.horizon, self.method, self.paths, self.seed)
        return fit.forecast(*settings, exog=exog, calibrate=self.calibrate, **workers)

    def among_many(self, fits: "ManyFits", exog: Any, is_printed: bool, name: str) -> _Tabulated:
        """The table of one of many series, which draws its own random numbers."""
        from bctx_fast.panel.seeds import series_seed

        seed = series_seed(checks.whole("seed", self.seed, 0), name)
        if isinstance(exog, dict):
            if name not in exog:
                raise InputError("The file of --future has no rows for this series. Add them.")
            exog = exog[name]
        return self.tabulated(fits[name].model, replace(self, seed=seed).forecast(fits[name], exog), is_printed)

    def tabulated(self, model: "bx.Model | bx.Pooled", forecast: "bx.Forecast", is_printed: bool) -> _Tabulated:
        table = self.table(forecast)
        return _Tabulated(table, _hidden_columns(model, forecast), self.errors(forecast) if is_printed else None)

    def shown(self, forecast: "bx.Forecast") -> "bx.Forecast":
        return forecast.cumulative() if self.cumulative else forecast

    def figures(self, forecast: "bx.Forecast") -> "dict[str, Floats]":
        """Every column for real values: the forecast's own, its risk measures, and the levels before any transform."""
        shown = self.shown(forecast)
        columns = shown._columns(self.level)
        columns["value_at_risk"] = shown.value_at_risk(self.alpha)
        columns["expected_shortfall"] = shown.expected_shortfall(self.alpha)
        if _has_levels(forecast):
            levels = forecast.levels()
            columns["level_median"] = levels.median
            columns["level_lower"], columns["level_upper"] = levels.interval(self.level)
        return columns

    def table(self, forecast: "bx.Forecast") -> "pd.DataFrame":
        import pandas as pd

        if forecast._origin.past.alphabet is not None:
            return self.shown(forecast).to_frame()
        return pd.DataFrame(self.figures(forecast), forecast.index)

    def errors(self, forecast: "bx.Forecast") -> "pd.DataFrame":
        """The standard error of each figure of `table`."""
        import pandas as pd

        if forecast._origin.past.alphabet is not None:
            return forecast._frame_errors(self.level)
        return pd.DataFrame(forecast._errors(self.figures))

    def record(self, fit: "bx.Fit | PooledFit", tabulated: _Tabulated) -> dict[str, Any]:
        """What --json prints. After --append, it says once whether the series is stale."""
        table = tabulated.table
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
            record["stale"] = tabulated.is_stale
        return record

    def text(self, fit: "bx.Fit", tabulated: _Tabulated) -> str:
        """The table, under a line that says what was forecast if that is not the series itself."""
        from bctx_fast.features.transform import NAMES

        body = table_text(tabulated.printed().drop(columns="stale", errors="ignore"))
        if tabulated.is_stale:
            body += "\nThis forecast is stale: the file had no new value."
        if fit.transform is None:
            return f"Running sums of the values.\n{body}" if self.cumulative else body
        name = fit._history.columns.name or "the series"
        opening = "Running sums of the" if self.cumulative else "The"
        heading = f"{opening} {NAMES[fit.transform]} of {name}"
        if "level_median" in tabulated.table:
            heading += f"; level_ columns are {name} itself"
        return f"{printable(heading)}.\n{body}"

    def picture(self, forecast: "bx.Forecast") -> "Axes":
        """The fan chart, under that of the levels if there are any."""
        if not _has_levels(forecast):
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
    future: Annotated[str | None, typer.Option(help="A file with the --exog-column values of the steps ahead.")] = None,
    save: Save = None,
) -> int:
    """Forecast from a data file or a saved fit."""
    from bctx_fast.cli.appending import append_file, future_exog
    from bctx_fast.cli.locking import locked
    from bctx_fast.persistence.archive import is_saved_fit
    from bctx_fast.pooled.fit import PooledFit

    out.check(file, append or file, future or file)
    if future:
        check_destination(save, future)
    is_saved = is_saved_fit(file)
    _check_flags(file, is_saved, model, append, save)
    if (strict or revise) and append is None:
        raise InputError("--strict and --revise go with --append. Give the file of new values there.")
    checks.probability("--level", request.level)
    checks.probability("--alpha", request.alpha)

    result: Any
    # The series that --append changed; None without that flag.
    changed: set[str] | None = None
    with locked(file) if append else nullcontext():
        if is_saved:
            result = bx.load(file)
            _check_saved_kind(result)
            if model.pooled and not isinstance(result, PooledFit):
                raise InputError("The saved fit is not pooled. Leave --pooled out, or fit the data again with it.")
            loaded, updated = append_file(result, append, reading, work, strict, revise)
            changed = updated if append else None
            if changed and not save:
                save = file
        else:
            description, loaded = model_and_series(file, model, reading)
            result = fit_loaded(loaded, description, work)

        exog = future_exog(result, future, reading)
        # The fit is saved last, so that a command which fails leaves the file as it was.
        if isinstance(result, PooledFit):
            show = _write_pooled(result, exog, loaded, request, changed, out, work)
        elif loaded.many:
            show = _write_many(result, exog, loaded, request, changed, out, work)
        else:
            show = _write_one(result, exog, request, changed, out)
        if save is not None:
            result.save(save)
    return show()


def _write_one(
    fit: "bx.Fit", exog: Any, request: ForecastOptions, changed: set[str] | None, out: OutputOptions
) -> Callable[[], int]:
    """Forecast and write the files. Returns the function that prints the result and gives the exit status."""
    forecast = request.forecast(fit, exog)
    tabulated = request.tabulated(fit.model, forecast, not out.as_json)
    if changed is not None:
        tabulated = tabulated.marked(not changed)
    out.write(lambda: tabulated.table, lambda: request.picture(forecast))
    return partial(out.show, lambda: request.record(fit, tabulated), lambda: request.text(fit, tabulated))


def _write_many(
    fits: "ManyFits",
    exog: Any,
    loaded: Loaded,
    request: ForecastOptions,
    changed: set[str] | None,
    out: OutputOptions,
    work: WorkOptions,
) -> Callable[[], int]:
    """As `_write_one`, for a fit of each series."""
    tables = _tabulate_all(partial(request.among_many, fits, exog, not out.as_json), list(fits), loaded, request, work)
    if changed is not None:
        tables = _with_stale_marked(tables, changed)
    out.write(lambda: _stacked(tables), None, index=False)

    def record() -> dict[str, Any]:
        return {"series": {name: request.record(fits[name], own) for name, own in tables.items()}}

    return partial(out.show_panel, loaded, record, lambda: _stacked_text(tables))


def _write_pooled(
    fit: "PooledFit",
    exog: Any,
    loaded: Loaded,
    request: ForecastOptions,
    changed: set[str] | None,
    out: OutputOptions,
    work: WorkOptions,
) -> Callable[[], int]:
    """As `_write_one`. All forecasts start at the panel's last date, so a series with no value there is stale too."""
    with collect_warnings():
        forecasts = request.forecast(fit, exog, n_jobs=work.jobs)
    loaded.errors |= {name: forecasts.errors[name] for name in fit.names if name not in forecasts}

    def tabulate(name: str) -> _Tabulated:
        return request.tabulated(fit.model, forecasts[name], not out.as_json)

    tables = _tabulate_all(tabulate, list(forecasts), loaded, request, work)
    is_behind = forecasts.warnings.keys()
    if changed is not None:
        tables = _with_stale_marked(tables, changed - is_behind)
    elif is_behind:
        warn(f"No value on the panel's last date, so the forecast is stale, for {some_of(list(is_behind))}.")
    out.write(lambda: _stacked(tables), None, index=False)

    def record() -> dict[str, Any]:
        return panel_record(fit) | {"series": {name: request.record(fit, own) for name, own in tables.items()}}

    return partial(out.show_panel, loaded, record, lambda: _stacked_text(tables))


def _tabulate_all(
    tabulate: Callable[[str], _Tabulated], names: list[str], loaded: Loaded, request: ForecastOptions, work: WorkOptions
) -> dict[str, _Tabulated]:
    """Each series' table, made in threads under a progress bar. One that fails is noted in `loaded`."""
    from bctx_fast.panel.batch import Results, run_batches

    sizes = [request.paths * request.horizon] * len(names)
    with collect_warnings():
        outcomes = run_batches(
            _tabulate_batch, {name: name for name in names}, sizes, (tabulate,), "Forecasting", work.jobs, None
        )
    results: Results[_Tabulated] = Results(outcomes)
    loaded.report(results)
    return results.results


def _tabulate_batch(shared: tuple[Callable[[str], _Tabulated]], names: list[str]) -> "list[Outcome]":
    from bctx_fast.panel.batch import attempt

    (tabulate,) = shared
    return [attempt(tabulate, name) for name in names]


def _with_stale_marked(tables: dict[str, _Tabulated], fresh: set[str]) -> dict[str, _Tabulated]:
    if stale := [name for name in tables if name not in fresh]:
        warn(f"No new value, so the forecast is stale, for {some_of(stale)}.")
    return {name: own.marked(name not in fresh) for name, own in tables.items()}


def _stacked(tables: dict[str, _Tabulated]) -> "pd.DataFrame":
    from bctx_fast.panel.frames import stack

    return stack({name: own.table for name, own in tables.items()})


def _stacked_text(tables: dict[str, _Tabulated]) -> str:
    from bctx_fast.panel.frames import stack

    return table_text(stack({name: own.printed() for name, own in tables.items()}), index=False)


def _check_flags(file: str, is_saved: bool, model: ModelOptions, append: str | None, save: str | None) -> None:
    """A saved fit may be overwritten, but no data file."""
    if append:
        check_destination(save, append)
    if is_saved:
        check_destination(save)
        # --pooled only restates what a saved pooled fit is, and is checked once that is open.
        if flags := replace(model, pooled=None).given():
            raise InputError(f"A saved fit has its own model. Leave out {', '.join(flags)}.")
    else:
        check_destination(save, file)
        if append is not None:
            raise InputError("--append goes with a saved fit. Make one first, with bctx fit FILE --save NAME.bctx.")


def _check_saved_kind(fit: object) -> None:
    """Fits of several series together have commands of their own."""
    model_name = type(getattr(fit, "model", None)).__name__
    if model_name in _OTHER_COMMANDS:
        raise InputError(f"This is a fit of {model_name}. Forecast from it with bctx {_OTHER_COMMANDS[model_name]}.")


def _has_levels(forecast: "bx.Forecast") -> bool:
    """Whether the series has a transform that can be undone. All but the log need the last raw value."""
    past = forecast._origin.past
    if past.transform is None or past.alphabet is not None:
        return False
    return past.transform.name == "log" or not math.isnan(past.transform.last)


def _hidden_columns(model: "bx.Model | bx.Pooled", forecast: "bx.Forecast") -> list[str]:
    """The variance is not printed, and nor are risk measures unless the series is of returns."""
    import numpy as np

    from bctx_fast.features.transform import are_returns

    past = forecast._origin.past
    transform = None if past.transform is None else past.transform.name
    if past.alphabet is not None or are_returns(model, transform, past.recent[~np.isnan(past.recent)]):
        return ["variance"]
    return ["variance", "value_at_risk", "expected_shortfall"]
