"""What the models of returns share."""

import math
from abc import abstractmethod

import numpy as np

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.bases.variance.errors import Free, estimate_errors
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.features.volatility import WILD, VolatilityFilter, ordinary
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats

# The fewest returns other than 0 that a variance is estimated from.
_LEAST_MOVES = 5
# Above this share of exact zeros, no density describes the returns well.
_MANY_ZEROS = 0.3
# Many zeros would pull an estimate of df to its floor, and the variance down with it.
_DF_WITH_ZEROS = 20.0
# Errors are estimated from at most this many of the latest training values, which is ample for a few numbers.
_ERROR_SAMPLE = 200_000
# The centre of the prior on the errors' tail.
_STARTING_DF = 7.0
# A t likelihood has its maximum at zero variance once the share of zeros reaches df / (df + 1). Returns are refused
# from this fraction of that share.
_NEAR_COLLAPSE = 0.8
# The changes of a price have a small variance beside its own; those of returns have twice theirs.
_MOST_CHANGE_VARIANCE_OF_PRICES = 0.2
LEAST_ROWS_TO_TELL_PRICES = 30


class ReturnsModel(Model):
    """A context tree with a `VarianceBase`, whose errors are estimated once, before the tree."""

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
    def _blank_base(self, unit: float, df: float) -> tuple[VarianceBase, Free]:
        """A base with the errors as given, and whether their skew and location are to be estimated."""

    def _check_data(self, data: Observed, hold_back: int) -> None:
        y = data.present(data.values)
        check_length(data, hold_back, _LEAST_MOVES)
        check_varies(y)
        y = _without_halts(y, hold_back)
        t_df = None if self.dist == "normal" else self._fixed_df(y[hold_back:])
        check_returns(y, hold_back, t_df)

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        df = self._fixed_df(_without_halts(data.present(data.values), hold_back)[hold_back:])
        base, free = self._blank_base(self._unit(data), df or _STARTING_DF)
        free = free._replace(df=df is None)
        base.exact = self.exact
        regressors = VolatilityFilter(base.order, base.unit)
        rows, returns = _error_sample(regressors, data, hold_back)
        if any(free):
            table, _ = base.scoring_table(returns, rows)
            base.errors = estimate_errors(table, returns / base.unit, rows[regressors.size :], base.errors, free)
        pipeline = Pipeline(regressors, self._contexts(data))
        return TreePosterior(pipeline, base, self.beta).train(data, hold_back)

    def _fixed_df(self, scored: Floats) -> float | None:
        """The degrees of freedom, or None if they are to be estimated."""
        if self.dist == "normal":
            return math.inf
        if self.df is not None:
            return self.df
        return _DF_WITH_ZEROS if np.mean(scored == 0) > _MANY_ZEROS else None

    def _unit(self, data: Observed) -> float:
        if self.scale is not None:
            return self.scale
        returns = data.present(data.values)
        return float(ordinary(returns).std() or returns.std())

    def _signal(self, data: Observed) -> Floats:
        if data.context is not None:
            return data.present(data.context)
        regressors = VolatilityFilter(getattr(self, "order", None), self._unit(data))
        _, signal, _ = regressors.advance(regressors.start(), data)
        return data.present(signal)

    def _review(self, tracker: Tracker) -> None:
        super()._review(tracker)
        if stalled := tracker.tree().base.unconverged():
            warn(
                f"The estimate did not converge at {len(stalled)} nodes; see fit.unconverged. "
                "Try a smaller depth or order."
            )


def _without_halts(y: Floats, hold_back: int) -> Floats:
    """The returns whose share of zeros says how thinly a share is traded. Those held back are all kept."""
    scored = y[hold_back:]
    if scored.all() or not scored.any():
        return y
    return np.concatenate((y[:hold_back], ordinary(scored)))


def _error_sample(regressors: VolatilityFilter, data: Observed, hold_back: int) -> tuple[Floats, Floats]:
    """The regressors and the returns of the latest rows that the model will learn from."""
    screened = regressors.screen_series(data)
    used = np.arange(hold_back, len(data.values))
    if screened.trusted is not None:
        used = used[screened.trusted[hold_back:]]
    if not len(used):
        raise InputError(
            f"Every return is more than {WILD:g} deviations from 0. If these are prices, use transform='logreturn'; "
            "if you gave a scale, check its unit."
        )
    used = used[-_ERROR_SAMPLE:]
    return screened.regressors.take(used, axis=1), data.values[used]


def look_like_prices(y: Floats) -> bool:
    """Whether values, with none missing, are all above 0 or move as slowly as prices do."""
    if y.min() > 0:
        return True
    return len(y) > LEAST_ROWS_TO_TELL_PRICES and bool(np.diff(y).var() < _MOST_CHANGE_VARIANCE_OF_PRICES * y.var())


def check_returns(y: Floats, hold_back: int, df: float | None) -> None:
    """Refuse returns with too many zeros for a variance, and warn of many zeros or of prices.

    `df` is that of the t errors, where it is fixed.
    """
    moves = np.count_nonzero(y[hold_back:])
    if moves < _LEAST_MOVES:
        raise InputError(
            f"Only {moves} of the scored returns are not zero, and a variance needs {_LEAST_MOVES}. "
            "Give a longer or more active series."
        )
    zeros = 1 - moves / (len(y) - hold_back)
    found = f"{zeros:.0%} of the returns are exactly zero"
    remedy = "Drop the times with no trade, or use longer periods"
    if df is not None and zeros > _NEAR_COLLAPSE * df / (df + 1):
        raise InputError(
            f"{found}, and t errors would shrink the variance to nothing. {remedy}, or dist='normal' in BCTVolatility."
        )
    if zeros > _MANY_ZEROS:
        warn(f"{found}, which no density describes well. {remedy}.")
    if look_like_prices(y):
        warn(
            "These look like prices, and a volatility model needs returns. "
            "Use transform='logreturn', or --transform logreturn."
        )
