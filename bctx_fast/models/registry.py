"""The register of models. One entry makes a model known to the command line and to saved files.

An entry gives a model its name after `--model` and in `bctx race --models`, lets `save` and `load` take it, and has
`bctx compile` warm its kernels. Each field of its dataclass that holds a number, a boolean or text becomes a flag::

    @dataclass(frozen=True)
    class BCTPoisson(Model):
        depth: int = 5
        shape: float = field(default=1.0, metadata={"help": "The shape of the gamma prior."})
        ...

    register("poisson", BCTPoisson, warm_ups=[WarmUp("counts")])

Built-in models are entered by import path, because importing one imports Numba, and `bctx --help` must stay quick.
"""

import dataclasses
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, cast

from bctx_fast.utils import checks, parts
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    from bctx_fast.models.base import Model

DEFAULT_MODEL = "ar"

Sample = Literal["returns", "gaps", "regimes", "seasonal", "two symbols", "three symbols", "counts", "ticks"]
Task = Literal["everything", "fit", "forecast", "backtest", "select", "select pairs", "calibrate", "fit_many", "pooled"]


@dataclass(frozen=True)
class WarmUp:
    """A small run that `bctx compile` makes, so that the kernels which it calls are compiled.

    Attributes
    ----------
    sample : str
        The kind of simulated series to run on.
    settings : mapping
        Arguments for the model.
    length : int
        The length of the series.
    task : str
        What to run. "everything" fits, updates, summarises, forecasts and backtests. "pooled" does the same with
        `Pooled(model)`, on a panel cut from the series.
    """

    sample: Sample = "returns"
    settings: Mapping[str, Any] = field(default_factory=dict)
    length: int = 3000
    task: Task = "everything"


WarmUps = Iterable[WarmUp] | Callable[[], Iterable[WarmUp]]


@dataclass(frozen=True)
class Entry:
    """A registered model. `register` describes the attributes."""

    name: str
    source: "type[Model] | str"
    variant: str | None
    warm_ups: WarmUps

    @property
    def model_class(self) -> "type[Model]":
        """The class, imported on first use."""
        return pkgutil.resolve_name(self.source) if isinstance(self.source, str) else self.source

    def fields(self) -> dict[str, dataclasses.Field[Any]]:
        """The settings that the model's constructor takes, by name."""
        declared = dataclasses.fields(self.model_class)  # type: ignore[arg-type]
        return {setting.name: setting for setting in declared if setting.init}

    def build(self, settings: Mapping[str, Any]) -> "Model":
        """The model with these settings, which came from a command line."""
        fields = self.fields()
        if unknown := sorted(settings.keys() - fields.keys()):
            raise InputError(f"--model {self.name} has no {' or '.join(unknown)}. Leave that option out.")
        required = [name for name, setting in fields.items() if _has_no_default(setting)]
        if missing := [name for name in required if name not in settings]:
            raise InputError(f"The model {self.name} has no default for {' or '.join(missing)}. Give it a value.")
        return self.model_class(**settings)

    def warm_up_runs(self) -> list[WarmUp]:
        return list(self.warm_ups() if callable(self.warm_ups) else self.warm_ups)


def _has_no_default(setting: dataclasses.Field[Any]) -> bool:
    return setting.default is dataclasses.MISSING and setting.default_factory is dataclasses.MISSING


MODELS: dict[str, Entry] = {}


def register(
    name: str, model: "type[Model] | str", *, variant: str | None = None, warm_ups: WarmUps = (WarmUp(),)
) -> Entry:
    """Make a model known to the command line, to `save` and `load`, and to `bctx compile`.

    Parameters
    ----------
    name : str
        Its name after `--model` and in `--models`.
    model : type or str
        A frozen dataclass that extends `Model`, or its import path as "package.module:Class".
        Saved files hold the name of the class, and its fields.
    variant : str, optional
        The field that `NAME:TEXT` sets in `bctx race --models`.
    warm_ups : sequence of WarmUp, or a function that returns them
        Runs that between them call all of its kernels. The default uses the default model on returns.

    Returns
    -------
    Entry

    Raises
    ------
    InputError
        If another model has this name, or a class of the same name.
    """
    if not name.replace("-", "_").isidentifier():
        raise InputError(f"A model's name has only letters, digits and hyphens, unlike {name!r}. Choose another.")
    if not isinstance(model, str) and not (isinstance(model, type) and dataclasses.is_dataclass(model)):
        raise InputError(f"{model!r} is not a dataclass. Give the model's class, with @dataclass(frozen=True) on it.")
    if name in MODELS and parts.import_path(MODELS[name].source) != parts.import_path(model):
        raise InputError(f"Another model is registered as {name!r}. Choose another name.")
    parts.add_description(model)
    MODELS[name] = Entry(name, model, variant, warm_ups)
    return MODELS[name]


def unregister(name: str) -> None:
    """Undo `register`."""
    parts.remove_description(MODELS.pop(name).source)


def find(name: str) -> Entry:
    """The entry for the value of `--model`."""
    return MODELS[checks.one_of("--model", name, MODELS)]


def _ar_warm_ups() -> Iterator[WarmUp]:
    """Long series have kernels of their own, some of them compiled for each order."""
    yield WarmUp()
    yield WarmUp("gaps", length=400)
    yield WarmUp("gaps", length=120_000, task="fit")
    yield WarmUp(settings={"ma": 1})
    for order in range(7):
        for thresholds in (0.0, (-0.5, 0.5)):
            yield WarmUp(settings={"order": order, "depth": 6, "thresholds": thresholds}, length=120_000, task="fit")
    deep_tree = {"thresholds": (-0.5, 0.0, 0.5)}
    yield WarmUp(settings=deep_tree, length=600_000, task="fit")
    yield WarmUp(length=2_200_000, task="fit")  # Long enough to be split into shards.
    yield WarmUp(length=60_000, task="backtest")
    yield WarmUp(task="select")
    yield WarmUp(length=60_000, task="select")
    yield WarmUp(length=60_000, task="select pairs")
    yield WarmUp(task="fit_many")
    yield WarmUp(task="pooled")


def _forest_warm_ups() -> Iterator[WarmUp]:
    from bctx_fast.forest.likelihoods import BASES
    from bctx_fast.models.ar import BCTAR
    from bctx_fast.models.discrete import BCT

    for name, base in BASES.items():
        for sample in base.warm_up_samples:
            yield WarmUp(cast(Sample, sample), {"base": name})
            yield WarmUp(cast(Sample, sample), {"base": name}, task="pooled")
    yield WarmUp("gaps", length=400)
    yield WarmUp("regimes", {"base": BCTAR()})
    yield WarmUp("two symbols", {"base": BCT()})
    yield WarmUp("regimes", length=10_000, task="fit")  # Long enough to be trained in single precision.


register("ar", "bctx_fast.models.ar:BCTAR", warm_ups=_ar_warm_ups)
register(
    "auto",
    "bctx_fast.models.auto:AutoBCTAR",
    warm_ups=[WarmUp("regimes", length=200), WarmUp("seasonal", length=96, task="forecast")],
)
register("arch", "bctx_fast.models.arch:BCTARCH")
register("volatility", "bctx_fast.models.volatility:BCTVolatility", warm_ups=[WarmUp(), WarmUp(task="calibrate")])
register(
    "discrete", "bctx_fast.models.discrete:BCT", warm_ups=[WarmUp("two symbols"), WarmUp("two symbols", task="pooled")]
)
register("forest", "bctx_fast.models.forest:BCTForest", variant="base", warm_ups=_forest_warm_ups)
