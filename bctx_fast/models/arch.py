"""BCT-ARCH, as published."""

from dataclasses import KW_ONLY, dataclass

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import Errors, Free
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.models.returns import ReturnsModel
from bctx_fast.utils import checks


@dataclass(frozen=True)
class BCTARCH(ReturnsModel):
    """A context tree with a zero-mean ARCH model in each state, for returns.

    In each state, the variance of y[t] is a_0 + a_1 y[t-1]^2 + ... + a_p y[t-p]^2.

    Parameters
    ----------
    order : int, default 5
        The number p of lagged squares.
    depth : int, default 5
        The most past returns that a state can depend on.
    thresholds : float, sequence of float, Quantiles or None, default (0.0,)
        Where returns are cut into symbols. None is the median.
    dist : {"normal", "t"}, default "normal"
        The distribution of the errors.
    beta : float, optional
        The prior on trees, as for `BCTAR`.
    ties : {"lower", "upper"}, default "lower"
        The side that a value at a threshold falls on.
    df : float, optional
        The degrees of freedom of t errors, above 2. By default they are estimated from the training data.
    scale : float, optional
        The deviation that sets the floor on the variance. By default it is that of the training data.
    exact : bool, default True
        Whether an update reads all the rows on its path again. If not, it takes amortised constant time.
    """

    order: int = 5
    depth: int = 5
    thresholds: Thresholds = (0.0,)
    dist: str = "normal"
    beta: float | None = None
    ties: str = "lower"
    _: KW_ONLY
    df: float | None = None
    scale: float | None = None
    exact: bool = True

    def __post_init__(self) -> None:
        checks.one_of("dist", self.dist, ("normal", "t"))
        super().__post_init__()

    def _least_hold_back(self, n: int) -> int:
        return max(self.depth, self.order)

    def _blank_base(self, unit: float, df: float) -> tuple[VarianceBase, Free]:
        return VarianceBase(self.order, unit, Errors(df)), Free()
