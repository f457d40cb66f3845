"""BCT-ARCH, as published."""

from dataclasses import KW_ONLY, dataclass

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.models.returns import ReturnsModel
from bctx_fast.utils import checks


@dataclass(frozen=True)
class BCTARCH(ReturnsModel):
    """A context tree with a zero-mean ARCH model in each state, for returns.

    dist: "normal", or "t" for Student errors.
    df: the degrees of freedom; None estimates them from the training data.
    scale: the deviation that sets the floor on the variance; None is that of the training data.

    exact: whether an update reads all the rows on its path again; if not, it takes amortised constant time.
    The other settings are as for `BCTAR`.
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

    def _blank_base(self, unit: float, df: float) -> tuple[VarianceBase, tuple[bool, bool]]:
        return VarianceBase(self.order, unit, Errors(df)), (False, False)
