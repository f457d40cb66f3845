"""BCT-AR."""

from dataclasses import dataclass

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.priors import Prior
from bctx_fast.bases.ar.system import NO_EXOG, build_system
from bctx_fast.bases.ar.units import resolve_prior
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.models.ar_batch import ARBatchTrainer
from bctx_fast.models.base import BatchTrainer, Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.errors import InputError


@dataclass(frozen=True)
class BCTAR(Model):
    """A context tree with an autoregression in each state.

    Parameters
    ----------
    order : int, default 2
        The number of lags.
    depth : int, default 10
        How many past symbols a state may read.
    thresholds : float, sequence of float or Quantiles, optional
        Where values are cut into symbols. By default, at the median of the fitted data.
    intercept : bool, default True
        Whether each state's regression has a constant.
    prior : NormalInverseGamma or KnownVariance, optional
        The prior of each state's parameters. The default does not depend on the data's units.
    beta : float, optional
        The prior probability that a node is a leaf. By default 1 - 2^(1-m), for m symbols.
    ties : {"upper", "lower"}, default "upper"
        Which symbol a value equal to a threshold takes.
    """

    order: int = 2
    depth: int = 10
    thresholds: Thresholds = None
    intercept: bool = True
    prior: Prior | None = None
    beta: float | None = None
    ties: str = "upper"

    _takes_exog = True
    _takes_streams = True
    _is_autoregression = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.prior, Prior | None):
            raise InputError(f"prior must be NormalInverseGamma, KnownVariance or None, not {self.prior!r}.")

    def _least_hold_back(self, n: int) -> int:
        return max(self.depth, self.order)

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        return self._blank(data).train(data, hold_back)

    def _batch_trainer(self) -> BatchTrainer | None:
        if type(self) is not BCTAR:  # A subclass may train in its own way.
            return None
        return ARBatchTrainer.of(
            self.order, self.depth, self.thresholds, self.intercept, self.prior, self.beta, self.ties
        )

    def _blank(self, data: Observed) -> TreePosterior:
        """A posterior with no rows, whose prior and thresholds are fixed from `data`."""
        prior = resolve_prior(self.prior, data.values, data.exog, self.intercept)
        exog = NO_EXOG if data.exog is None else data.exog
        system = build_system(prior, self.order, self.intercept, data.values, exog)
        base = ARBase(self.order, self.intercept, data.exog_names, prior, system)
        pipeline = Pipeline(Lags(self.order), self._contexts(data))
        return TreePosterior(pipeline, base, self.beta)
