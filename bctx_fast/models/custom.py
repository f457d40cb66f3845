"""BCT-X with a user's base model."""

from dataclasses import dataclass
from typing import cast

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.custom import spans_real_line, user_base
from bctx_fast.bases.user import BaseModel
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.models.ar import BCTAR
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


@dataclass(frozen=True)
class BCTX(Model):
    """A context tree with any `BaseModel` in each state.

    Parameters
    ----------
    base : BaseModel
        The model inside each state.
    depth : int, default 10
        How many past symbols a state may read.
    thresholds : float, sequence of float or Quantiles, optional
        Where values are cut into symbols. By default, at the median of the fitted data.
    beta : float, optional
        The prior probability that a node is a leaf. By default 1 - 2^(1-m), for m symbols.
    ties : {"upper", "lower"}, default "upper"
        Which symbol a value equal to a threshold takes.
    """

    base: BaseModel
    depth: int = 10
    thresholds: Thresholds = None
    beta: float | None = None
    ties: str = "upper"

    _takes_exog = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.base, BaseModel):
            raise InputError(f"base must be an instance of a BaseModel subclass, not {self.base!r}.")
        checks.whole("The base model's order", self.base.order, 0, checks.MAX_ORDER)

    def _least_hold_back(self, n: int) -> int:
        return max(self.depth, self.base.order)

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        pipeline = Pipeline(Lags(self.base.order), self._contexts(data))
        base = user_base(self.base, data.present(data.values))
        if self.base.order and spans_real_line(base.base):
            single_state = BCTAR(self.base.order, depth=0, thresholds=0.0)._blank(data)
            single_state.train(data, hold_back)
            base.linear = cast(ARBase, single_state.base)
        return TreePosterior(pipeline, base, self.beta).train(data, hold_back)
