"""The flags that describe a model.

`ModelOptions` has those that every help page shows. Each sets the field of its name, in any model that has one.
The model that `--model` names adds a flag for each of its other fields.
"""

import dataclasses
import typing
from collections.abc import Collection
from functools import partial
from itertools import pairwise
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.groups import numbers, one_number
from bctx_fast.models import registry
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    from bctx_fast.bases.ar.priors import Prior
    from bctx_fast.features.signals import Signal

_option = partial(typer.Option, rich_help_panel="Model", show_default=False)

_SIGNAL_EXAMPLES = "Such as lag:1, smooth:8:volume, size:5, clock:hour or profile:day."
_COLUMN_SIGNALS = ("lag", "smooth", "size")
_CALENDAR_SIGNALS = ("clock", "profile")
_HALF_LIFE_SIGNALS = ("smooth", "size")
# Flags that do not set a field of their own name.
_PARSED_FLAGS = (
    "model",
    "quantiles",
    "tau",
    "lam",
    "variance",
    "signal",
    "regressor",
    "forest_seed",
    "pooled",
    "market",
)
_FLAG_TYPES = (bool, int, float, str)
DEFAULT_POOLED_MODEL = "forest"

Market = Annotated[
    bool | None,
    _option("--market/--no-market", help="Whether a pooled forest reads means across the series (default: it does)."),
]


def _signal(text: str) -> "Signal":
    """Parse KIND:SETTING or KIND:SETTING:COLUMN."""
    kind, _, rest = text.partition(":")
    setting, has_column, column = rest.partition(":")
    kinds = _COLUMN_SIGNALS if has_column else _COLUMN_SIGNALS + _CALENDAR_SIGNALS
    if kind not in kinds or not setting:
        raise InputError(f"{text!r} is no signal. {_SIGNAL_EXAMPLES}")
    value: int | float | str = setting
    if setting.isdecimal():
        value = int(setting)
    elif kind in _HALF_LIFE_SIGNALS:
        value = one_number("A half-life", setting)
    signal_class = getattr(bx, kind.title())
    return signal_class(value, column) if has_column else signal_class(value)


def _signals(texts: list[str] | None) -> "list[Signal] | None":
    return [_signal(text) for text in texts] if texts else None


@dataclasses.dataclass
class ModelOptions:
    """None means that a flag was not given, so the model's own default holds."""

    model: str | None = None
    pooled: Annotated[
        bool | None,
        _option("--pooled", help="Fit one model to all the series (default: a forest; for returns, of volatility)."),
    ] = None
    market: Market = None
    order: Annotated[int | None, _option(help="Lags in each state (ar: 2, arch: 5).")] = None
    ma: Annotated[int | None, _option(help="For ar: moving-average terms in each state (default: 0).")] = None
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
    exact: Annotated[bool | None, _option("--exact/--no-exact", help="Volatility updates re-read all rows.")] = None
    base: Annotated[str | None, _option(help="For forest: the name of its likelihood (default: ar).")] = None
    trees: Annotated[int | None, _option(help="For forest: the most trees.")] = None
    signal: Annotated[list[str] | None, _option(help=f"For forest; repeat it. {_SIGNAL_EXAMPLES}")] = None
    regressor: Annotated[list[str] | None, _option(help="For forest; as --signal.")] = None
    forest_seed: Annotated[int | None, _option(help="For forest: the seed of its random subsets.")] = None

    def given(self) -> list[str]:
        """The flags that were given."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return [_flag(f"no_{name}" if value is False else name) for name, value in given.items()]

    def build(self, default_base: str | None = None) -> "bx.Model | bx.Pooled":
        """The model that the flags describe. `default_base` is for flags that `leaves_base_open`."""
        entry = self._entry()
        settings = self._settings()
        if default_base is not None:
            settings["base"] = default_base
        model = entry.build(settings)
        if self.pooled:
            return pooled_model(model, entry.name, self.market is not False)
        if self.market is not None:
            raise InputError("--market and --no-market go with --pooled. Add that, or leave them out.")
        return model

    def leaves_base_open(self) -> bool:
        """Whether the model is the default pooled forest, whose base depends on the series."""
        return self.model is None and self.base is None and self._entry().name == DEFAULT_POOLED_MODEL

    def _entry(self) -> registry.Entry:
        """With --pooled the default is a forest, unless a flag such as --order is one that no forest has."""
        if self.pooled and self.model is None:
            forest = registry.find(DEFAULT_POOLED_MODEL)
            if self._settings().keys() <= forest.fields().keys():
                return forest
        return registry.find(self.model or registry.DEFAULT_MODEL)

    def _settings(self) -> dict[str, Any]:
        """The model's arguments that the flags give."""
        settings = {
            option.metadata.get("field", option.name): getattr(self, option.name)
            for option in dataclasses.fields(self)
            if option.name not in _PARSED_FLAGS
        }
        settings["thresholds"] = self._thresholds()
        parsed = {
            "prior": self._prior(),
            "signals": _signals(self.signal),
            "regressors": _signals(self.regressor),
            "seed": self.forest_seed,
        }
        return _without_none(parsed) | _without_none(settings)

    def _thresholds(self) -> "bx.Quantiles | list[float] | None":
        if self.thresholds and self.quantiles:
            raise InputError("Give --thresholds or --quantiles, not both.")
        if self.quantiles is not None:
            return bx.Quantiles(numbers("--quantiles", self.quantiles))
        return numbers("--thresholds", ",".join(self.thresholds)) if self.thresholds else None

    def _prior(self) -> "Prior | None":
        if self.tau is None and self.lam is None:
            return None if self.variance is None else bx.KnownVariance(self.variance)
        if self.tau is None or self.lam is None or self.variance is not None:
            raise InputError("Give --tau and --lam together, or --variance alone.")
        return bx.NormalInverseGamma(self.tau, self.lam)


def pooled_model(model: "bx.Model", name: str, market: bool) -> "bx.Pooled":
    """`Pooled(model)`, with a refusal in the command line's own terms. `name` is the model's there."""
    try:
        return bx.Pooled(model, market)
    except InputError:
        raise InputError(
            f"The model {name} cannot be pooled, as its statistics do not add over series. "
            "Pool forest, ar or discrete; for returns, a forest with the base volatility."
        ) from None


def _without_none(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def chosen_model(arguments: list[str]) -> str | None:
    """The value of `--model`. It is needed before parsing, because it decides which flags there are."""
    chosen = None
    for argument, following in pairwise([*arguments, None]):
        if argument == "--model":
            chosen = following
        elif argument is not None and argument.startswith("--model="):
            chosen = argument.removeprefix("--model=")
    return chosen


def model_options(model: str | None, taken: Collection[str]) -> type[ModelOptions]:
    """`ModelOptions` with a flag for each other field of `model`.

    `taken` has the names of all commands' options. A field of such a name, say `window`, becomes `--model-window`.
    """
    names = ", ".join(registry.MODELS)
    about = f"One of {names} (default: {registry.DEFAULT_MODEL}). With --help, it lists that model's other flags."
    options: list[Any] = [("model", Annotated[str | None, _option(help=about)], None)]
    if model is not None:
        options += _field_options(registry.find(model), taken)
    return dataclasses.make_dataclass("ChosenModelOptions", options, bases=(ModelOptions,))


def _field_options(entry: registry.Entry, taken: Collection[str]) -> list[tuple[str, Any, Any]]:
    """Dataclass fields for the flags of a model that `ModelOptions` lacks."""
    shared = {option.name for option in dataclasses.fields(ModelOptions)} - set(_PARSED_FLAGS)
    annotations = typing.get_type_hints(entry.model_class)
    options = []
    for name, setting in entry.fields().items():
        flag_type = _flag_type(annotations[name])
        if name in shared or flag_type is None:
            continue
        option_name = f"model_{name}" if name in taken else name
        flag = _flag(option_name)
        if flag_type is bool:
            flag += "/" + _flag(f"no_{option_name}")
        about = setting.metadata.get("help", f"The {name} of {entry.model_class.__name__}.")
        if setting.default not in (None, dataclasses.MISSING):
            about += f" Default: {setting.default}."
        annotation = Annotated[flag_type | None, _option(flag, help=about)]  # type: ignore[valid-type]
        options.append((option_name, annotation, dataclasses.field(default=None, metadata={"field": name})))
    return options


def _flag_type(annotation: Any) -> type | None:
    """The first type in an annotation that a flag can give, such as float for `float | None`."""
    is_union = typing.get_origin(annotation) in (UnionType, typing.Union)
    members = typing.get_args(annotation) if is_union else (annotation,)
    for member in members:
        if typing.get_origin(member) is typing.Literal:
            return type(typing.get_args(member)[0])
        if member in _FLAG_TYPES:
            return member
    return None
