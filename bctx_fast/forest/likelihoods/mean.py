"""The mean of a normal, and the base "ar"."""

import math
from typing import Self, cast

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, read_only
from bctx_fast.features import automatic, forms
from bctx_fast.features.automatic import Features
from bctx_fast.features.builder import Parameter
from bctx_fast.features.terms import Term, Terms
from bctx_fast.features.wild import wild_bound, winsorised
from bctx_fast.forest.likelihood import Likelihood, Outcomes, Refinement
from bctx_fast.forest.likelihoods.scale import LogScale
from bctx_fast.forest.likelihoods.student import StudentForest
from bctx_fast.forest.posterior import Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# A residual counts as at most this many deviations, so that no single one takes over a node.
_HUBER = 6.0
# Where the root fits exactly, the residuals' deviation is held at this share of a step, to keep weights finite.
_LEAST_DEVIATION = 1e-6
# The mean absolute residual is at least this share of that deviation, or precisions would be far too low once it grows.
_LEAST_MEAN_RESIDUAL = 0.1
# An error is at least this share of that deviation, since its log is modelled.
_LEAST_ERROR = 1e-6
# A clipped row keeps this much of its weight in a scoring step, so that X'WX stays positive through rounding.
_LEAST_STEP_WEIGHT = 1e-9
# Residuals below this share of a step are the fit's own error and no noise. As regressors they would get huge weights.
_NOISE_FREE = 0.01
_ERRORS_RECIPE = Recipe(4, 4)


def _mean_step(targets: Floats) -> float:
    """The mean absolute change. Where the targets are all the same, any positive number in their unit will do."""
    known = targets[~np.isnan(targets)]
    return float(np.abs(winsorised(np.diff(known))).mean() or abs(known[0]) or 1.0)


class Mean(Likelihood):
    """y is normal about f. Its precision is `factor` times the row's own."""

    kind = "mean"
    recipe = Recipe(24, 6)
    # A mean is linear however far its regressors go.
    regressor_limit = math.inf
    scoring_steps = 3
    information_varies = False
    follows_shifts = True

    def __init__(self, factor: float = 1.0) -> None:
        super().__init__(factor)

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """The response is the residual, clipped as in Huber's loss, and the information is the precision."""
        information = nuisance[0] * precision
        limit = _HUBER / math.sqrt(information)
        return min(max(target - forecast, -limit), limit), information, target - offset

    @property
    def factor(self) -> float:
        return self.nuisance.item()

    @property
    def deviation(self) -> float:
        return 1 / math.sqrt(self.factor)

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        residuals = targets - offsets
        median = np.nanmedian(residuals)
        return float(median + np.nanmean(winsorised(residuals - median)))

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        variance = float(np.nanmean(winsorised((targets - forecasts) * np.sqrt(precisions)) ** 2))
        least = _LEAST_DEVIATION * _mean_step(targets)
        return type(self)(1 / max(variance, least**2)), 0.0

    def step_weights(self, targets: Floats, forecasts: Floats, responses: Floats) -> Floats | None:
        residuals = targets - forecasts
        is_clipped = np.abs(residuals) > np.abs(responses)
        if not is_clipped.any():
            return None
        kept = np.ones(len(targets))
        kept[is_clipped] = np.maximum(responses[is_clipped] / residuals[is_clipped], _LEAST_STEP_WEIGHT)
        return kept

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return automatic.for_mean(terms)

    def shift(self, terms: Terms) -> Term:
        return terms.shift

    def screening_targets(self, targets: Floats, has_offset: bool) -> Floats:
        return np.diff(targets, prepend=np.nan) if has_offset else targets

    def forecast_name(self, has_offset: bool) -> str:
        return "linear forecast of the change" if has_offset else "linear forecast"

    def forecast_form(self, has_offset: bool) -> str:
        return forms.MOVE if has_offset else forms.SERIES

    def refine(
        self, terms: Terms, offset: Term, linear: Term, targets: Floats, forecasts: Floats, recipe: Recipe
    ) -> Refinement:
        """Features of the root's residuals, and a precision that follows their expected absolute value.

        With the weighting w, that is 1 / (1 - w + w * expected / usual)^2. From here on, the root's forecast also
        takes the place of a missing or suspect value.
        """
        bound = wild_bound(targets - forecasts)
        sizes = np.minimum(np.abs(targets - forecasts), bound)
        usual = max(float(np.nanmean(sizes)), _LEAST_MEAN_RESIDUAL * self.deviation)
        forecast = terms.plus(offset, linear)
        terms.expect(terms.cleaned, forecast)
        features, expected = automatic.of_residuals(terms, terms.minus(terms.cleaned, forecast), usual, bound)
        weight = Parameter("weighting over the mean absolute residual", recipe.weighting / usual)
        relative = terms.times(expected, terms.number(weight))
        deviation = terms.shifted(relative, 1 - recipe.weighting)
        one = terms.shifted(terms.zero, 1.0)
        precision = terms.over(one, terms.times(deviation, deviation), 0.0)
        is_noise_free = self.deviation < _NOISE_FREE * _mean_step(targets)
        return Refinement([] if is_noise_free else features.regressors, features.signals, precision)

    def effect(self, outcomes: Outcomes) -> str:
        noun = "change" if outcomes.has_offset else "value"
        if outcomes.is_root:
            return f"mean {noun} {outcomes.spelt(self.forecast_form(outcomes.has_offset), outcomes.usual)}"
        side = "above" if outcomes.own >= outcomes.usual else "below"
        distance = outcomes.spelt(forms.MOVE, outcomes.own - outcomes.usual).lstrip("+-")
        return f"mean {noun} {distance} {side} usual"


class MeanForest(StudentForest):
    """A mean, and a small second booster for the scale of its t errors."""

    name = "ar"
    kind = "student forest"
    widens_after_gaps = True

    def quantities(self) -> list[Quantity]:
        return [Quantity("mean", Mean()), Quantity("scale of the errors", LogScale(), auxiliary=_ERRORS_RECIPE)]

    def series_for(self, number: int, data: Observed, earlier: list[Floats]) -> Observed:
        if number == 0:
            return data
        least = _LEAST_ERROR * cast(Mean, self.boosters[0].likelihood).deviation
        return data._replace(values=_errors(read_only(data.values), earlier[0], least), name="errors")


@jit(heap=True)
def _errors(values: Floats, forecasts: Floats, least: float) -> Floats:
    """values - forecasts, with `least` in place of a smaller size. In an update, NumPy's calls would cost more."""
    errors = values - forecasts
    for t in range(len(errors)):
        if abs(errors[t]) < least:
            errors[t] = least
    return errors
