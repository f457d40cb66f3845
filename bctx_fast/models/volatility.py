"""The recommended volatility model."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import MOST_SKEW, Errors
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.features.volatility import LOCATORS
from bctx_fast.models.returns import ReturnsModel
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


@dataclass(frozen=True)
class BCTVolatility(ReturnsModel):
    """A context tree over standardised returns, with a long-memory variance in each state.

    thresholds: in units of recent volatility, so -1 is a fall of one recent deviation.
    dist: "skewt", "t" or "normal".
    mean: whether returns have a mean, which follows recent volatility and the last return.
    df, skew, location, scale: None takes each from the training data; `fit.settings` gives those in use.

    exact: whether an update reads all the rows on its path again; if not, it takes amortised constant time.
    The other settings are as for `BCTAR`.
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

    def _blank_base(self, unit: float, df: float) -> tuple[VarianceBase, tuple[bool, bool]]:
        errors = Errors(df, float(self.skew or 0.0), self.location or (0.0,) * LOCATORS)
        estimated = (self.dist == "skewt" and self.skew is None, self.mean and self.location is None)
        return VarianceBase(None, unit, errors), estimated
