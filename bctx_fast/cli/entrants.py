"""The names in `bctx race --models`: the registered models, and one table of baselines."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import one_number
from bctx_fast.models import registry
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


@dataclass(frozen=True)
class _Baseline:
    """How to build a class of `bctx_fast.baselines` from NAME or NAME:TEXT."""

    class_name: str
    # The field that TEXT sets, and its type.
    variant: str | None = None
    variant_type: type = str
    needs_variant: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)

    def build(self, name: str, text: str) -> Any:
        settings = dict(self.settings)
        if self.variant is not None and text:
            is_text = self.variant_type is str
            settings[self.variant] = text if is_text else one_number(name, text, self.variant_type)
        elif self.needs_variant:
            raise InputError(f"{name!r} needs its {self.variant}, as in {name}:12.")
        return getattr(bx.baselines, self.class_name)(**settings)


BASELINES = {
    "garch": _Baseline("GARCH", "dist", settings={"dist": "t"}),
    "gjr": _Baseline("GARCH", "dist", settings={"dist": "t", "o": 1}),
    "egarch": _Baseline("GARCH", "dist", settings={"dist": "t", "o": 1, "vol": "EGARCH"}),
    "ewma": _Baseline("EWMA", "decay", float),
    "historical": _Baseline("HistoricalSimulation", "window", int),
    "har": _Baseline("HAR"),
    "arima": _Baseline("ARIMA"),
    "ets": _Baseline("ETS", "period", int),
    "naive": _Baseline("Naive"),
    "seasonal-naive": _Baseline("SeasonalNaive", "period", int, needs_variant=True),
}


def parse_entrants(names: str) -> dict[str, Any]:
    """The models and baselines in a list such as "forest:volatility,gjr,ewma:0.97", by their text."""
    texts = [text.strip() for text in names.split(",")]
    return {text: _entrant(text) for text in texts if text}


def _entrant(text: str) -> Any:
    name, _, setting = text.partition(":")
    known = BASELINES | registry.MODELS
    entry = known[checks.one_of("Each of --models", name, known)]
    if setting and entry.variant is None:
        raise InputError(f"{text!r} takes no setting.")
    if name not in registry.MODELS:
        return BASELINES[name].build(name, setting)
    settings = {entry.variant: setting} if entry.variant and setting else {}
    return registry.MODELS[name].build(settings)


def _usage(name: str, variant: str | None, is_required: bool = False) -> str:
    if variant is None:
        return name
    # Rich would read a bare bracket as markup.
    return f"{name}:{variant.upper()}" if is_required else f"{name}\\[:{variant.upper()}]"


def entrants_option() -> Any:
    """The annotation of `--models`, whose help lists the models registered so far."""
    models = ", ".join(_usage(name, entry.variant) for name, entry in registry.MODELS.items())
    baselines = ", ".join(_usage(name, entry.variant, entry.needs_variant) for name, entry in BASELINES.items())
    about = f"Separated by commas. Models: {models}. Baselines: {baselines}. DIST is t (default), normal or skewt."
    return Annotated[str, typer.Option(help=about)]
