"""BCT-AR."""

from dataclasses import KW_ONLY, dataclass

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.moving_average import ARMABase, column_names, with_residual_columns
from bctx_fast.bases.ar.priors import Prior
from bctx_fast.bases.ar.system import NO_EXOG, build_system
from bctx_fast.bases.ar.units import resolve_prior
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.features.residuals import LagsAndResiduals, ResidualPipeline
from bctx_fast.models.ar_batch import ARBatchTrainer
from bctx_fast.models.base import BatchTrainer, Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.errors import InputError

_BASIS_ROWS = 10_000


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
    ma : int, default 0
        The number of moving-average terms. Each state then also regresses on the last `ma` one-step residuals of a
        linear ARMA(order, ma) model that learns as it goes. In a stated prior, their coefficients come last.
    """

    order: int = 2
    depth: int = 10
    thresholds: Thresholds = None
    intercept: bool = True
    prior: Prior | None = None
    beta: float | None = None
    ties: str = "upper"
    _: KW_ONLY
    ma: int = 0

    _takes_exog = True
    _takes_streams = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.prior, Prior | None):
            raise InputError(f"prior must be NormalInverseGamma, KnownVariance or None, not {self.prior!r}.")

    @property
    def _is_autoregression(self) -> bool:  # type: ignore[override]
        return self.ma == 0

    def _least_hold_back(self, n: int) -> int:
        return max(self.depth, self.order)

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        return self._blank(data).train(data, hold_back)

    def _batch_trainer(self) -> BatchTrainer | None:
        # A subclass may train in its own way.
        if type(self) is not BCTAR or self.ma:
            return None
        return ARBatchTrainer.of(
            self.order, self.depth, self.thresholds, self.intercept, self.prior, self.beta, self.ties
        )

    def _blank(self, data: Observed) -> TreePosterior:
        """A posterior with no rows, whose prior and thresholds are fixed from `data`."""
        prior = resolve_prior(self.prior, data.values, data.exog, self.intercept)
        if self.ma:
            return self._blank_arma(data, prior)
        exog = NO_EXOG if data.exog is None else data.exog
        system = build_system(prior, self.order, self.intercept, data.values, exog)
        base = ARBase(self.order, self.intercept, data.exog_names, prior, system)
        pipeline = Pipeline(Lags(self.order), self._contexts(data))
        return TreePosterior(pipeline, base, self.beta)

    def _blank_arma(self, data: Observed, prior: Prior) -> TreePosterior:
        n_exog = len(data.exog_names)
        prior = with_residual_columns(prior, n_exog, self.ma)
        regressors = LagsAndResiduals(self.order, self.ma, n_exog, self.intercept)
        pipeline = ResidualPipeline(regressors, self._contexts(data))
        # The basis only guards against rounding, so the first rows are enough to choose it.
        rows, _ = pipeline.advance(pipeline.start(), data.part(0, _BASIS_ROWS))
        assert rows.exog is not None
        values = rows.regressors[self.order :]
        system = build_system(prior, self.order, self.intercept, values, rows.exog)
        base = ARMABase(self.ma, self.order, self.intercept, column_names(data.exog_names, self.ma), prior, system)
        return TreePosterior(pipeline, base, self.beta)
