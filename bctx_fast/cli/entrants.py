"""The names in `bctx race --models`: the registered models, and one table of baselines."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import one_number
from bctx_fast.cli.models import DEFAULT_POOLED_MODEL, pooled_model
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
    "time-of-day": _Baseline("TimeOfDay", "days", int),
}


# What may stand before a model's name to pool it, and whether that pooled model reads market features.
_POOLED = "pooled"
_POOLED_PREFIXES = {_POOLED: True, "pooled-no-market": False}
# What stands before a model's name to search its thresholds and order on the training values.
_SELECT = "select"


def parse_entrants(names: str) -> dict[str, Any]:
    """The models and baselines in a list such as "forest:volatility,gjr,ewma:0.97", by their text."""
    texts = [text.strip() for text in names.split(",")]
    return {text: _entrant(text) for text in texts if text}


def with_pooled_twins(entrants: dict[str, Any]) -> dict[str, Any]:
    """Add the pooled form of each model that has one. If none has, add the default pooled model."""
    twins = {}
    for text, model in entrants.items():
        with suppress(InputError):
            twins[f"{_POOLED}:{text}"] = bx.Pooled(model)
    if not twins and not pooled_among(entrants):
        twins = parse_entrants(_POOLED)
    return twins | entrants


def pooled_among(entrants: dict[str, Any]) -> "dict[str, bx.Pooled]":
    return {text: model for text, model in entrants.items() if isinstance(model, bx.Pooled)}


def with_default_base(entrants: dict[str, Any], find_base: Callable[[], str]) -> dict[str, Any]:
    """Give a base to each pooled forest that was named by its prefix alone."""
    unnamed = [text for text in entrants if text in _POOLED_PREFIXES]
    if not unnamed:
        return entrants
    forest = registry.find(DEFAULT_POOLED_MODEL).build({"base": find_base()})
    return entrants | {text: replace(entrants[text], model=forest) for text in unnamed}


def _entrant(text: str) -> Any:
    name, _, setting = text.partition(":")
    if name == _SELECT:
        from bctx_fast.selection.select import search_of

        return search_of(_entrant(setting or registry.DEFAULT_MODEL))
    if name not in _POOLED_PREFIXES:
        return _unpooled_entrant(text)
    inner = setting if ":" in text else DEFAULT_POOLED_MODEL
    return pooled_model(_unpooled_entrant(inner), inner, _POOLED_PREFIXES[name])


def _unpooled_entrant(text: str) -> Any:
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
    pooled = ", ".join(_usage(prefix, "model") for prefix in _POOLED_PREFIXES)
    about = (
        f"Separated by commas. Models: {models}. One model for all series: {pooled}. Baselines: {baselines}. "
        f"A search of thresholds and orders: {_usage(_SELECT, 'model')}. "
        "DIST is t (default), normal or skewt."
    )
    return Annotated[str, typer.Option(help=about)]
