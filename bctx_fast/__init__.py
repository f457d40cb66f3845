"""Fast, exact inference for Bayesian Context Tree state space models.

The names below are the whole public interface. Each loads on first use, because Numba is slow to import.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bctx_fast.bases.custom import BaseModel as BaseModel
    from bctx_fast.fit import Fit as Fit
    from bctx_fast.forecast import Forecast as Forecast
    from bctx_fast.io.reading import read_series as read_series
    from bctx_fast.io.saving import load as load
    from bctx_fast.jobs.backtest import backtest as backtest
    from bctx_fast.jobs.compare import compare as compare
    from bctx_fast.jobs.compare import diebold_mariano as diebold_mariano
    from bctx_fast.jobs.many import fit_many as fit_many
    from bctx_fast.jobs.select import select as select
    from bctx_fast.jobs.simulate import simulate as simulate
    from bctx_fast.models.ar import BCTAR as BCTAR
    from bctx_fast.models.arch import BCTARCH as BCTARCH
    from bctx_fast.models.auto import AutoBCTAR as AutoBCTAR
    from bctx_fast.models.custom import BCTX as BCTX
    from bctx_fast.models.discrete import BCT as BCT
    from bctx_fast.models.volatility import BCTVolatility as BCTVolatility
    from bctx_fast.priors import KnownVariance as KnownVariance
    from bctx_fast.priors import NormalInverseGamma as NormalInverseGamma
    from bctx_fast.quantizers import Quantiles as Quantiles
    from bctx_fast.trees import Tree as Tree

__version__ = "0.1.0"

_HOMES = {
    "AutoBCTAR": "models.auto",
    "BCT": "models.discrete",
    "BCTAR": "models.ar",
    "BCTARCH": "models.arch",
    "BCTVolatility": "models.volatility",
    "BCTX": "models.custom",
    "BaseModel": "bases.custom",
    "Fit": "fit",
    "Forecast": "forecast",
    "KnownVariance": "priors",
    "NormalInverseGamma": "priors",
    "Quantiles": "quantizers",
    "Tree": "trees",
    "backtest": "jobs.backtest",
    "compare": "jobs.compare",
    "diebold_mariano": "jobs.compare",
    "fit_many": "jobs.many",
    "load": "io.saving",
    "read_series": "io.reading",
    "select": "jobs.select",
    "simulate": "jobs.simulate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
