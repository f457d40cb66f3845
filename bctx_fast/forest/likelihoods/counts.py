"""The log mean of a negative binomial, and the base "counts"."""

import math
from typing import NamedTuple, Self

import numpy as np
from numba.extending import register_jitable

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.distributions import negative_binomial
from bctx_fast.distributions.hurdle import HIGHEST_LEVEL, Counts
from bctx_fast.features.automatic import Features, amounts
from bctx_fast.features.program_paths import LANES
from bctx_fast.features.terms import Terms
from bctx_fast.features.wild import wild_bound, winsorised
from bctx_fast.forest.likelihood import Outcomes
from bctx_fast.forest.likelihoods.hurdle import HurdleForest, LogLink, Occurrence, chance_of, sampled, share_above
from bctx_fast.forest.paths import Stepped, take_step
from bctx_fast.forest.posterior import Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.stepping import draw_block
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Parameters

# A double holds every whole number up to about 9e15.
_MOST_COUNT = 1e15
_LEAST_LOG_MEAN = -15.0
_MOST_LOG_MEAN = math.log(_MOST_COUNT)
# The shape stays in this range. At its top the distribution is a Poisson, and log gammas still keep their digits.
_LEAST_SHAPE = 0.02
_MOST_SHAPE = 1e7
# The floor bounds the working response of a count that was thought all but impossible.
_LEAST_INFORMATION = 0.01
# A count is learnt from as if it were at most this many deviations, and this many counts, above its mean.
_MOST_DEVIATIONS = 8.0
_MOST_EXTRA = 2.0
# The dispersion is fitted before these scoring steps. Its power is free only in the last, once the means are good.
_DISPERSION_STEPS = (0, 2, 5)
# The power has a normal prior about 0 with this deviation, since means that barely vary say nothing of it.
_POWER_DEVIATION = 0.5


@register_jitable(error_model="numpy")
def mean_and_shape(nuisance: Floats, forecast: Floats) -> tuple[Floats, Floats]:
    """The mean m = exp(f), and the shape r = exp(log_shape) m^power. Kernels call it on numbers."""
    log_mean = np.minimum(np.maximum(forecast, _LEAST_LOG_MEAN), _MOST_LOG_MEAN)
    shape = np.exp(nuisance[0] + nuisance[1] * log_mean)
    return np.exp(log_mean), np.minimum(np.maximum(shape, _LEAST_SHAPE), _MOST_SHAPE)


class LogExcess(LogLink):
    """y - 1 is negative binomial, with the mean m = exp(f) and the variance m + m^2 / r.

    The shape r grows as a power of m, from 0 to 1. Those ends are the two usual models, NB2 and NB1.
    """

    kind = "log mean excess of a count"
    recipe = Recipe(16, 6)
    path_margins = (1.0, 0.5)
    responses_are_ratios = True

    def __init__(self, log_shape: float = 0.0, power: float = 0.0) -> None:
        super().__init__(log_shape, power)

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """With the variance v, the quasi-score is (y - 1 - m) m / v, and the information m^2 / v."""
        mean, shape = mean_and_shape(nuisance, forecast)
        variance = mean + mean * mean / shape
        residual = min(target - 1 - mean, _MOST_DEVIATIONS * math.sqrt(variance) + _MOST_EXTRA)
        information = max(mean * mean / variance, _LEAST_INFORMATION)
        return residual * mean / variance / information, information, 1 + mean + residual

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        """Half a count is added, since all may be 1."""
        counts, log_levels = sampled(targets, offsets)
        levels = np.exp(log_levels)
        return math.log((winsorised((counts - 1) / levels) @ levels + 0.5) / levels.sum())

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        if step not in _DISPERSION_STEPS:
            return self, 0.0
        counts, log_means = sampled(targets, forecasts)
        most_power = 1.0 if step == _DISPERSION_STEPS[-1] else 0.0
        return type(self)(*fitted_dispersion(counts - 1, log_means, most_power)), 0.0

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return amounts.for_count(terms)

    def effect(self, outcomes: Outcomes) -> str:
        return f"mean count when not 0: {outcomes.own:.3g}, usually {outcomes.usual:.3g}"

    def settings(self) -> dict[str, float]:
        log_shape, power = self.nuisance.tolist()
        return {"shape at a mean of 1": math.exp(log_shape), "power of the mean in the shape": power}


def fitted_dispersion(counts: Floats, log_means: Floats, most_power: float) -> tuple[float, float]:
    """The likeliest log shape and power of `mean_and_shape`. Counts that are wild beside their means are left out."""
    from scipy.optimize import minimize

    means, _ = mean_and_shape(np.zeros(2), log_means)
    residuals = (counts - means) / (1 + means)
    is_kept = residuals <= max(wild_bound(residuals), _MOST_DEVIATIONS)
    counts = counts[is_kept]
    log_means = log_means[is_kept]
    # The search is for the shape at a middle mean, which is nearly independent of the power.
    middle = log_means.mean()

    def nuisance_of(point: Floats) -> Floats:
        return np.array([point[0] - point[1] * middle, point[1]])

    def loss(point: Floats) -> float:
        log_likelihood = negative_binomial.log_probabilities(counts, *mean_and_shape(nuisance_of(point), log_means))
        return (0.5 * (point[1] / _POWER_DEVIATION) ** 2 - log_likelihood.sum()) / len(counts)

    bounds = [(math.log(_LEAST_SHAPE), math.log(_MOST_SHAPE)), (0.0, most_power)]
    log_shape, power = nuisance_of(minimize(loss, np.zeros(2), bounds=bounds, options={"eps": 1e-4}).x).tolist()
    return log_shape, power


class CountForest(HurdleForest):
    """Whole numbers from 0: the mean of those above 0, and the chance of one."""

    name = "counts"
    kind = "count forest"
    family = Counts()
    warm_up_samples = ("counts",)

    @classmethod
    def check_values(cls, y: Floats) -> None:
        is_wrong = (y < 0) | (y != np.floor(y)) | (y > _MOST_COUNT)
        if is_wrong.any():
            wrong = y[is_wrong.argmax()]
            remedy = "For signed changes on a grid use base='ticks'." if wrong < 0 else "Use base='positive'."
            raise InputError(
                f"Counts are whole numbers from 0 to {_MOST_COUNT:g}, and the series has {wrong:.15g}. {remedy} "
                "If the value stands for a missing one, give NaN."
            )

    def quantities(self) -> list[Quantity]:
        return [Quantity("count when not 0", LogExcess()), self.occurrence("chance of a count above 0", Occurrence())]

    def targets(self, number: int, series: Observed) -> Floats:
        if number == 1:
            return self.occurrences(series)
        counts = series.unfilled()
        return np.where(counts > 0, counts, np.nan)

    def parameters(self, forecasts: list[Floats]) -> Parameters:
        excess, shape = mean_and_shape(self.boosters[0].likelihood.nuisance, forecasts[0])
        return {"chance": chance_of(forecasts[1]), "excess": excess, "shape": shape}

    def stepper(self, parts: tuple[Stepped, ...]) -> "CountStepper":
        return CountStepper(parts, self.boosters[0].likelihood.nuisance)


class CountStepper(NamedTuple):
    parts: tuple[Stepped, ...]
    nuisance: Floats


@draw_block.register(CountStepper)
def _draw(stepper: CountStepper, t: int, values: Floats) -> None:
    excess, occurrence = stepper.parts
    for lane in range(LANES):
        level = 1 - share_above(values[lane]) / chance_of(occurrence.forecasts[lane])
        values[lane] = 0.0
        if level > 0:
            mean, shape = mean_and_shape(stepper.nuisance, excess.forecasts[lane])
            values[lane] = 1 + negative_binomial.quantile(min(level, HIGHEST_LEVEL), mean, shape)
    take_step(excess, t, values)
    take_step(occurrence, t, values)
