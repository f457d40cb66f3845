"""The recommended volatility model."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import MOST_SKEW, Errors, Free
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.features.volatility import LOCATORS
from bctx_fast.models.returns import ReturnsModel
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


@dataclass(frozen=True)
class BCTVolatility(ReturnsModel):
    """A context tree over standardised returns, with a long-memory variance in each state.

    In each state, the variance is a constant plus a weighted sum of seven regressors, which are made from EWMAs of
    absolute returns, falls, returns and squares.

    Parameters
    ----------
    depth : int, default 5
        The most past returns that a state can depend on.
    thresholds : float, sequence of float, Quantiles or None, default (0.0,)
        In units of recent volatility, so -1 is a fall of one recent deviation. None is the median.
    dist : {"skewt", "t", "normal"}, default "skewt"
        The distribution of the errors.
    mean : bool, default True
        Whether returns have a mean, which follows recent volatility and the last return.
    beta : float, optional
        The prior on trees, as for `BCTAR`.
    ties : {"lower", "upper"}, default "lower"
        The side that a value at a threshold falls on.
    df : float, optional
        The degrees of freedom of t errors, above 2. By default they are estimated from the training data.
    skew : float, optional
        The errors are stretched by 1 - skew below their mode and by 1 + skew above. By default it is estimated.
    location : pair of float, optional
        The weights of recent volatility and of the last return in the mode. By default they are estimated.
    scale : float, optional
        The deviation that sets the floor on the variance. By default it is that of the training data.
    exact : bool, default False
        Whether an update reads all the rows on its path again. If not, it takes amortised constant time.

    Notes
    -----
    `fit.settings` gives the df, skew, location and scale in use.
    """

    depth: int = 5
    thresholds: Thresholds = (0.0,)
    dist: str = "skewt"
    mean: bool = True
    beta: float | None = None
    ties: str = "lower"
    _: KW_ONLY
    df: float | None = None
    skew: float | None = None
    location: tuple[float, ...] | None = None
    scale: float | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        checks.one_of("dist", self.dist, ("skewt", "t", "normal"))
        super().__post_init__()
        self._set("mean", checks.flag("mean", self.mean))
        if self.skew is not None and (self.dist != "skewt" or abs(checks.real("skew", self.skew)) > MOST_SKEW):
            raise InputError(f"skew={self.skew} must lie within {MOST_SKEW} of 0, and goes with dist='skewt'.")
        if self.location is not None:
            self._set("location", tuple(checks.real("location", weight) for weight in np.ravel(self.location)))
            if len(self.location) != LOCATORS or not self.mean:
                raise InputError(f"location must be {LOCATORS} numbers, and goes with mean=True.")

    def _blank_base(self, unit: float, df: float) -> tuple[VarianceBase, Free]:
        errors = Errors(df, float(self.skew or 0.0), self.location or (0.0,) * LOCATORS)
        free = Free(skew=self.dist == "skewt" and self.skew is None, location=self.mean and self.location is None)
        return VarianceBase(None, unit, errors), free
