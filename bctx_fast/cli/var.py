"""bctx var"""

from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.forecast import ForecastOptions
from bctx_fast.cli.groups import numbers
from bctx_fast.cli.inputs import InputOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.report.text import table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    from bctx_fast.joint.forecast import JointForecast
    from bctx_fast.var.fit import VARFit

_option = partial(typer.Option, rich_help_panel="Model", show_default=False)


@dataclass
class VAROptions:
    """None means that a flag was not given, so the model's own default holds."""

    on: Annotated[list[str] | None, _option(help="The column that makes the context (the first). Repeat it.")] = None
    order: Annotated[int | None, _option(help="Lags of every series in each state (1).")] = None
    depth: Annotated[int | None, _option(help="Past symbols that a state may read (5).")] = None
    thresholds: Annotated[str | None, _option(help="Such as 0 or -0.5,0.5 (the median).")] = None
    quantiles: Annotated[str | None, _option(help="Thresholds as quantiles, such as 0.33,0.67.")] = None
    intercept: Annotated[bool | None, _option("--intercept/--no-intercept", help="Give each equation a constant.")] = (
        None
    )
    beta: Annotated[float | None, _option(help="Prior probability that a node is a leaf.")] = None
    select: Annotated[
        bool | None, _option("--select", help="Choose the order and the threshold by evidence, unless they are given.")
    ] = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def build(self) -> "bx.BCTVAR":
        if self.thresholds and self.quantiles:
            raise InputError("Give --thresholds or --quantiles, not both.")
        settings = {name: value for name, value in self.given().items() if name not in ("quantiles", "select")}
        if self.thresholds is not None:
            settings["thresholds"] = numbers("--thresholds", self.thresholds)
        if self.quantiles is not None:
            settings["thresholds"] = bx.Quantiles(numbers("--quantiles", self.quantiles))
        return bx.BCTVAR(**settings)

    def fit(self, series: dict[str, Any], transform: str | None) -> "VARFit[bx.BCTVAR]":
        model = self.build()
        if not self.select:
            return model.fit(series, transform=transform)
        n_thresholds = 1 if model.thresholds is None else 0
        return bx.select(model, series, self.order, n_thresholds=n_thresholds, transform=transform).fit


def _read(file: str, reading: InputOptions) -> dict[str, Any]:
    """The chosen series by name, or all of them. Each one enters every equation, so none may fail."""
    if reading.context_column or reading.exog_column:
        raise InputError(
            "bctx var models all its columns together. Choose them with --column, and a context with --on."
        )
    loaded = (reading if reading.column or reading.series else reading.of_all_series()).read(file)
    for name, error in loaded.errors.items():
        raise InputError(f"The series {name!r} cannot be read: {error} Or choose the others with --column.")
    return loaded.raw


def _opened(file: str, settings: VAROptions, reading: InputOptions) -> "VARFit[Any]":
    from bctx_fast.var.fit import VARFit

    fit = bx.load(file)
    if not isinstance(fit, VARFit):
        raise InputError(f"{file!r} holds a fit of another model. Open it with the command that saved it.")
    if settings.given():
        raise InputError(f"A saved fit has its model already. Leave --{next(iter(settings.given()))} out.")
    if reading.transform not in (None, fit.transform):
        raise InputError(f"The saved fit uses the transform {fit.transform}. Leave --transform out.")
    return fit


def _append(fit: "VARFit[Any]", file: str, reading: InputOptions, revise: bool) -> None:
    """Update the fit from a file that has its series, and may have others."""
    names = {str(name): name for name in fit.names}
    if not (reading.column or reading.id_column):
        reading = replace(reading, column=list(names))
    new = _read(file, reading)
    fit.update({names[text]: series for text, series in new.items() if text in names}, revise=revise)


def _record(fit: "VARFit[Any]", ahead: "JointForecast", request: ForecastOptions) -> dict[str, Any]:
    return {
        "names": fit.names,
        "on": fit.on,
        "order": fit.model.order,
        "thresholds": fit.thresholds,
        "transform": fit.transform,
        "nobs": fit.nobs,
        "log_evidence": fit.log_evidence,
        "states": fit.map_tree().states,
        "level": request.level,
        "alpha": request.alpha,
        "index": ahead.index,
        "series": {name: request.figures(own) for name, own in ahead.items()},
        "covariance": ahead.covariance,
    }


def _text(fit: "VARFit[Any]", ahead: "JointForecast", request: ForecastOptions) -> str:
    paragraphs: list[str] = [fit.summary()]
    for name, own in ahead.items():
        table = request.tabulated(fit.model, own, is_printed=True).printed()
        paragraphs.append(f"Forecast of {name!r}\n{table_text(table)}")
    return "\n\n".join(paragraphs)


def command(
    file: Annotated[str, typer.Argument(help="A data file, - for standard input, or a fit that --save wrote.")],
    settings: VAROptions,
    reading: InputOptions,
    out: OutputOptions,
    request: ForecastOptions,
    append: Annotated[str | None, typer.Option(help="Add this file's new rows to the saved fit, and save it.")] = None,
    revise: Annotated[
        bool, typer.Option("--revise", help="With --append: take corrections of held values, and refit.")
    ] = False,
    save: Save = None,
) -> int:
    """Fit a tree of vector autoregressions to several columns (by default all), and forecast them together."""
    from bctx_fast.cli.locking import locked
    from bctx_fast.panel.frames import stack
    from bctx_fast.persistence.archive import is_saved_fit

    is_saved = is_saved_fit(file)
    if (append and not is_saved) or (revise and not append):
        raise InputError("--append adds to a saved fit, and --revise goes with it. Make one first, with --save.")
    out.check(file, append or file)
    data_files = [append] if is_saved else [file]
    check_destination(save, *filter(None, data_files))
    checks.probability("--level", request.level)
    checks.probability("--alpha", request.alpha)

    with locked(file) if append else nullcontext():
        fit = _opened(file, settings, reading) if is_saved else settings.fit(_read(file, reading), reading.transform)
        if append:
            _append(fit, append, reading, revise)
            save = save or file
        ahead = fit.forecast(request.horizon, request.method, request.paths, request.seed, calibrate=request.calibrate)
        out.write(lambda: stack({name: request.table(own) for name, own in ahead.items()}), fit.plot, index=False)
        # The fit is saved last, so that a command which fails leaves the file as it was.
        if save is not None:
            fit.save(save)
    return out.show(lambda: _record(fit, ahead, request), lambda: _text(fit, ahead, request))
