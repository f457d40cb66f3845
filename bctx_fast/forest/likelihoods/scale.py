"""The log scale of a Student t, and the base "volatility"."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.distributions.special import t_log_mode_density, t_mean_abs
from bctx_fast.features import automatic, forms
from bctx_fast.features.automatic import Features
from bctx_fast.features.builder import Parameter
from bctx_fast.features.signals import Signal, columns_of
from bctx_fast.features.terms import Column, Terms
from bctx_fast.features.wild import winsorised
from bctx_fast.forest.likelihood import Likelihood, Outcomes
from bctx_fast.forest.likelihoods.student import StudentForest
from bctx_fast.forest.posterior import Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# Fewer degrees of freedom would let a spike of zeros win the log score.
LEAST_DF = 3.0
_DF_GRID = np.geomspace(LEAST_DF, 60.0, 16).tolist()
_STARTING_DF = 6.0
# The degrees of freedom are fitted once, before this scoring step, on at most this many rows.
_DF_STEP = 4
_DF_ROWS = 20_000
# For each df, the variance takes this many EM steps. Each is over-relaxed by a power, and has a floor.
_EM_STEPS = 4
_EM_POWER = 1.5
_EM_FLOOR = 0.5
# A t's score is below df. With nearly normal errors a few wild ones would move the root far, so it stops at that of 3.5
# deviations.
_MOST_SCORE = 11.0
# This share of its mean is added to an absolute value before its log is taken, since it may be 0.
_LOG_FLOOR = 0.02


class LogScale(Likelihood):
    """y = exp(f) e, where e is a Student t with `df` degrees of freedom."""

    kind = "log scale"
    recipe = Recipe(48, 8, per_stage=4, rate=0.6, prior_rows=500.0, share=0.35, doubles_when_short=False)
    information_varies = False
    path_margins = (0.5, 0.3)

    def __init__(self, df: float = _STARTING_DF) -> None:
        super().__init__(df)

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """The score is (df + 1) e^2 / (df + e^2) - 1, and the information 2 df / (df + 3).

        The score is clipped. A precision of 0 marks a halt, in which a 0 has no information.
        """
        if precision == 0 and target == 0:
            return 0.0, 0.0, 0.0
        df = nuisance[0]
        square = min((target * math.exp(-forecast)) ** 2, 1e100)
        score = min((df + 1) * square / (df + square) - 1, _MOST_SCORE)
        information = 2 * df / (df + 3)
        return score / information, information, abs(target)

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        return math.log(np.nanmean(winsorised(np.abs(targets) * np.exp(-offsets))))

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        if step != _DF_STEP:
            return self, 0.0
        is_halted = (precisions == 0) & (targets == 0)
        df, shift = fitted_df(np.where(is_halted, np.nan, targets), forecasts)
        return type(self)(df), shift

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return automatic.for_scale(terms)

    def signal_columns(self, signals: Sequence[Signal], terms: Terms) -> list[Column]:
        return columns_of(signals, terms, True)

    def regressor_columns(self, regressors: Sequence[Signal], terms: Terms, first: int) -> list[Column]:
        """Averages of absolute values enter by their logs."""
        columns = self.signal_columns(regressors, terms)
        floors = _LOG_FLOOR * np.abs(terms.table(columns, first)).mean(axis=0)
        for j, column in enumerate(columns):
            if column.form in (forms.SIZE, forms.MOVE_SIZE):
                floor = Parameter(f"floor of regressor {j}", float(floors[j]) or 1.0)
                columns[j] = Column(
                    terms.log(column.term, floor), column.name, forms.Logged(column.form, floor.value).form()
                )
        return columns

    def screening_targets(self, targets: Floats, has_offset: bool) -> Floats:
        return np.abs(targets)

    def forecast_name(self, has_offset: bool) -> str:
        return "forecast-to-recent volatility ratio" if has_offset else "linear forecast of the absolute return"

    def forecast_form(self, has_offset: bool) -> str:
        """The root forecasts the log of the t's scale, and the mean absolute value is that scale times E|e|."""
        unit = forms.RATIO if has_offset else forms.MOVE_SIZE
        return forms.Logged(unit, factor=t_mean_abs(self.nuisance.item())).form()

    def effect(self, outcomes: Outcomes) -> str:
        return f"volatility {outcomes.own / outcomes.usual:.2f} times usual"

    def settings(self) -> dict[str, float]:
        return {"df": self.nuisance.item()}


def fitted_df(errors: Floats, log_scales: Floats) -> tuple[float, float]:
    """The likeliest degrees of freedom on a grid, and the shift of the log scale that goes with them."""
    is_known = ~np.isnan(errors)
    standardised = errors[is_known] * np.exp(-log_scales[is_known])
    stride = 1 + len(standardised) // _DF_ROWS
    squares = winsorised(standardised[::stride]) ** 2
    variance = 1.0
    fits = [(-math.inf, _STARTING_DF, 0.0)]
    for df in _DF_GRID:
        for _ in range(_EM_STEPS):
            ratio = float(np.mean((df + 1) * squares / (df * variance + squares)))
            variance *= max(ratio, _EM_FLOOR) ** _EM_POWER
        shift = 0.5 * math.log(variance)
        log_likelihood = t_log_mode_density(df) - shift - 0.5 * (df + 1) * np.log1p(squares / (df * variance)).mean()
        fits.append((log_likelihood, df, shift))
    _, df, shift = max(fits)
    return df, shift


class VolatilityForest(StudentForest):
    """Returns, with t errors about 0."""

    name = "volatility"
    kind = "volatility forest"
    least_df_of_returns = LEAST_DF
    warm_up_samples = ("returns",)

    def quantities(self) -> list[Quantity]:
        return [Quantity("volatility", LogScale())]
