"""The named bases of `BCTForest`. Each module has a `Likelihood`, and the `Forest` that makes a predictive of it.

To add a base, write such a module, and register its forest below.
"""

from bctx_fast.forest.likelihoods.counts import CountForest
from bctx_fast.forest.likelihoods.odds import SymbolForest
from bctx_fast.forest.likelihoods.positive import PositiveForest
from bctx_fast.forest.likelihoods.scale import VolatilityForest
from bctx_fast.forest.likelihoods.ticks import TickForest
from bctx_fast.forest.likelihoods.variants import AutoMeanForest
from bctx_fast.forest.posterior import Forest
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import import_path

BASES: dict[str, type[Forest]] = {}


def register(base: type[Forest]) -> None:
    """Let `BCTForest(base.name)` and `--base` find this base."""
    if base.name in BASES and import_path(BASES[base.name]) != import_path(base):
        raise InputError(f"Another base of a forest is registered as {base.name!r}. Give this one another name.")
    BASES[base.name] = base


register(AutoMeanForest)
register(VolatilityForest)
register(SymbolForest)
register(TickForest)
register(CountForest)
register(PositiveForest)
