"""What the models of returns share."""

import math
from abc import abstractmethod

import numpy as np

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import estimate_errors
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.features.volatility import VolatilityFilter
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats

_LEAST_MOVES = 5
_MANY_ZEROS = 0.3
# Many zeros would pull an estimate of df to its floor, and the variance down with it.
_DF_WITH_ZEROS = 20.0
# Errors are estimated from at most this many of the latest training values, which is ample for a few numbers.
_ERROR_SAMPLE = 200_000
_STARTING_DF = 7.0


class ReturnsModel(Model):
    _models_returns = True
    _estimates_settings = True

    depth: int
    thresholds: Thresholds
    beta: float | None
    ties: str
    dist: str
    df: float | None
    scale: float | None
    exact: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("exact", checks.flag("exact", self.exact))
        if self.scale is not None:
            self._set("scale", checks.positive("scale", self.scale))
        if self.df is not None:
            self._set("df", checks.real("df", self.df))
            if self.dist == "normal" or self.df <= 2:
                raise InputError(f"df={self.df:g} must be above 2, and goes with dist='t'.")

    @abstractmethod
    def _blank_base(self, unit: float, df: float) -> tuple[VarianceBase, tuple[bool, bool]]:
        """A base with the errors as given, and whether their skew and location are to be estimated."""

    def _check_data(self, data: Observed, hold_back: int) -> None:
        y = data.present(data.values)
        check_length(data, hold_back, _LEAST_MOVES)
        check_varies(y)
        check_returns(y, hold_back, None if self.dist == "normal" else self._fixed_df(y[hold_back:]))

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        scored = data.part(hold_back)
        df = self._fixed_df(scored.present(scored.values))
        base, estimated = self._blank_base(self._unit(data), df or _STARTING_DF)
        base.exact = self.exact
        regressors, free = VolatilityFilter(base.order, base.unit), (df is None, *estimated)
        if any(free):
            used = data.present(np.arange(len(data.values)))
            used = used[used >= hold_back][-_ERROR_SAMPLE:]
            rows, y = regressors.advance(regressors.start(), data)[0].take(used, axis=1), data.values[used]
            table, locators = base.scoring_table(y, rows)[0], rows[regressors.size :]
            base.errors = estimate_errors(table, y / base.unit, locators, base.errors, free)
        return TreePosterior(Pipeline(regressors, self._contexts(data)), base, self.beta).train(data, hold_back)

    def _fixed_df(self, scored: Floats) -> float | None:
        """None if it is to be estimated."""
        if self.dist == "normal":
            return math.inf
        return self.df or (_DF_WITH_ZEROS if np.mean(scored == 0) > _MANY_ZEROS else None)

    def _unit(self, data: Observed) -> float:
        return self.scale or float(data.present(data.values).std())

    def _signal(self, data: Observed) -> Floats:
        if data.context is not None:
            return data.present(data.context)
        regressors = VolatilityFilter(getattr(self, "order", None), self._unit(data))
        return data.present(regressors.advance(regressors.start(), data)[1])

    def _review(self, tracker: Tracker) -> None:
        super()._review(tracker)
        if stalled := tracker.tree().base.unconverged():
            warn(
                f"The estimate did not converge at {len(stalled)} nodes; see fit.unconverged. "
                "Try a smaller depth or order."
            )


def check_returns(y: Floats, hold_back: int, df: float | None) -> None:
    """`df` is that of the t errors, where it is fixed."""
    moves = np.count_nonzero(y[hold_back:])
    if moves < _LEAST_MOVES:
        raise InputError(
            f"Only {moves} of the scored returns are not zero, and a variance needs {_LEAST_MOVES}. "
            "Give a longer or more active series."
        )
    zeros = 1 - moves / (len(y) - hold_back)
    found, remedy = (
        f"{zeros:.0%} of the returns are exactly zero",
        "Drop the times with no trade, or use longer periods",
    )
    # A t likelihood peaks at zero variance once the share of zeros reaches df / (df + 1).
    if df is not None and zeros > 0.8 * df / (df + 1):
        raise InputError(
            f"{found}, and t errors would shrink the variance to nothing. {remedy}, or dist='normal' in BCTVolatility."
        )
    if zeros > _MANY_ZEROS:
        warn(f"{found}, which no density describes well. {remedy}.")
    # The moves of a price are small beside its spread; those of a return are larger than it.
    if y.min() > 0 or (len(y) > 30 and np.diff(y).var() < 0.2 * y.var()):
        warn(
            "These look like prices, and a volatility model needs returns. "
            "Use transform='logreturn', or --transform logreturn."
        )
