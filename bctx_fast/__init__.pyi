from ._utils.errors import InputError as InputError
from .bases.ar.priors import KnownVariance as KnownVariance
from .bases.ar.priors import NormalInverseGamma as NormalInverseGamma
from .bases.user import BaseModel as BaseModel
from .evaluation.backtest import backtest as backtest
from .evaluation.compare import compare as compare
from .evaluation.compare import diebold_mariano as diebold_mariano
from .evaluation.run import Backtest as Backtest
from .features.quantizers import Quantiles as Quantiles
from .files import load as load
from .files import read_series as read_series
from .models.ar import BCTAR as BCTAR
from .models.arch import BCTARCH as BCTARCH
from .models.auto import AutoBCTAR as AutoBCTAR
from .models.base import Model as Model
from .models.custom import BCTX as BCTX
from .models.discrete import BCT as BCT
from .models.processes import simulate as simulate
from .models.volatility import BCTVolatility as BCTVolatility
from .panel.many import fit_many as fit_many
from .results.fit import Fit as Fit
from .results.forecast import Forecast as Forecast
from .results.trees import Tree as Tree
from .selection.select import Selection as Selection
from .selection.select import select as select

__version__: str
