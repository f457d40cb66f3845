"""The options that describe a model."""

import dataclasses
from functools import partial
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast._utils import checks
from bctx_fast._utils.errors import InputError
from bctx_fast.cli.groups import numbers

_option = partial(typer.Option, rich_help_panel="Model", show_default=False)
_MODELS = {
    "ar": "BCTAR",
    "auto": "AutoBCTAR",
    "arch": "BCTARCH",
    "volatility": "BCTVolatility",
    "discrete": "BCT",
}


@dataclasses.dataclass
class ModelOptions:
    model: Annotated[str | None, _option(help="ar (default), auto, volatility, arch or discrete.")] = None
    order: Annotated[int | None, _option(help="Lags in each state (ar: 2, arch: 5).")] = None
    depth: Annotated[int | None, _option(help="Past symbols that a state may read (ar: 10).")] = None
    thresholds: Annotated[list[str] | None, _option(help="Such as 0 or -0.5,0.5 (ar: the median).")] = None
    quantiles: Annotated[str | None, _option(help="Thresholds as quantiles, such as 0.33,0.67.")] = None
    intercept: Annotated[bool | None, _option("--intercept/--no-intercept", help="For ar.")] = None
    tau: Annotated[float | None, _option(help="With --lam: an inverse-gamma prior in the data's units.")] = None
    lam: Annotated[float | None, _option(help="See --tau.")] = None
    variance: Annotated[float | None, _option(help="A known noise variance, for ar.")] = None
    dist: Annotated[str | None, _option(help="Errors: normal, t, or for volatility skewt.")] = None
    beta: Annotated[float | None, _option(help="Prior probability that a node is a leaf.")] = None
    ties: Annotated[str | None, _option(help="The symbol of a value on a threshold: upper or lower.")] = None

    def given(self) -> list[str]:
        return [f"--{name}" for name, value in vars(self).items() if value is not None]

    def build(self) -> Any:
        name = checks.one_of("--model", self.model or "ar", _MODELS)
        kind = getattr(bx, _MODELS[name])
        settings = {field: getattr(self, field) for field in ("order", "depth", "intercept", "dist", "beta", "ties")}
        settings |= {"thresholds": self._thresholds(), "prior": self._prior()}
        settings = {field: value for field, value in settings.items() if value is not None}
        if stray := set(settings) - {field.name for field in dataclasses.fields(kind)}:
            raise InputError(f"--model {name} has no {' or '.join(sorted(stray))}. Leave that option out.")
        return kind(**settings)

    def _thresholds(self) -> Any:
        if self.thresholds and self.quantiles:
            raise InputError("Give --thresholds or --quantiles, not both.")
        if self.quantiles is not None:
            return bx.Quantiles(numbers("--quantiles", self.quantiles))
        return numbers("--thresholds", ",".join(self.thresholds)) if self.thresholds else None

    def _prior(self) -> Any:
        if self.tau is None and self.lam is None:
            return None if self.variance is None else bx.KnownVariance(self.variance)
        if self.tau is None or self.lam is None or self.variance is not None:
            raise InputError("Give --tau and --lam together, or --variance alone.")
        return bx.NormalInverseGamma(self.tau, self.lam)
