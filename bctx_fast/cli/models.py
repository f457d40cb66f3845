"""The options that describe a model."""

import dataclasses
from functools import partial
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import numbers
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

_option = partial(typer.Option, rich_help_panel="Model", show_default=False)
MODELS = {
    "ar": "BCTAR",
    "auto": "AutoBCTAR",
    "arch": "BCTARCH",
    "volatility": "BCTVolatility",
    "discrete": "BCT",
    "forest": "BCTForest",
}


_SPELLING = "Such as lag:1, smooth:8:volume, size:5, clock:hour or profile:day."


def _signal(text: str) -> Any:
    kind, value, *column = [*text.split(":", 2), ""][: max(2, text.count(":") + 1)][:3]
    if (
        kind not in ("lag", "smooth", "size", "clock", "profile")
        or not value
        or (column and kind in ("clock", "profile"))
    ):
        raise InputError(f"{text!r} is no signal. {_SPELLING}")
    setting: Any = (
        int(value) if value.isdecimal() else numbers("A half-life", value)[0] if kind in ("smooth", "size") else value
    )
    return getattr(bx, kind.title())(setting, *column)


@dataclasses.dataclass
class ModelOptions:
    model: Annotated[str | None, _option(help="ar (default), auto, volatility, arch, discrete or forest.")] = None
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

    period: Annotated[float | None, _option(help="For auto: the season's length; 1 is none (default: found).")] = None
    exact: Annotated[bool | None, _option("--exact/--no-exact", help="Volatility updates that re-read all rows.")] = (
        None
    )
    base: Annotated[str | None, _option(help="For forest: ar (default), volatility or discrete.")] = None
    trees: Annotated[int | None, _option(help="For forest: the most trees.")] = None
    signal: Annotated[list[str] | None, _option(help=f"For forest; repeat it. {_SPELLING}")] = None
    regressor: Annotated[list[str] | None, _option(help="For forest; as --signal.")] = None
    forest_seed: Annotated[int | None, _option(help="For forest: the seed of its random subsets.")] = None

    def given(self) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name, value in vars(self).items() if value is not None]

    def build(self) -> Any:
        name = checks.one_of("--model", self.model or "ar", MODELS)
        kind = getattr(bx, MODELS[name])
        settings = {
            field: getattr(self, field)
            for field in ("order", "depth", "intercept", "dist", "beta", "ties", "base", "trees", "exact", "period")
        }
        settings |= {"thresholds": self._thresholds(), "prior": self._prior(), "seed": self.forest_seed}
        settings |= {
            f"{name}s": given and list(map(_signal, given))
            for name in ("signal", "regressor")
            if (given := getattr(self, name))
        }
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
