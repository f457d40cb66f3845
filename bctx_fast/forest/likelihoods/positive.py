"""The mean and the spread of the log of an amount, and the base "positive".

The log of a value above 0 is f + s e. The error e has the mean 0 and the variance 1, and is a standardised logit of a
beta variable, so that the value itself is a GB2. Each tail of e falls exponentially at a rate of its own.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numba.extending import register_jitable

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.distributions.hurdle import Amounts, logit_beta_log_density, logit_beta_quantile
from bctx_fast.distributions.paths import CEILING
from bctx_fast.features.automatic import Features, amounts
from bctx_fast.features.program_paths import LANES
from bctx_fast.features.terms import Column, Terms
from bctx_fast.features.wild import wild_bound, winsorised
from bctx_fast.forest.likelihood import Likelihood, Outcomes
from bctx_fast.forest.likelihoods.hurdle import HurdleForest, LogLink, Occurrence, chance_of, sampled, share_above
from bctx_fast.forest.paths import Stepped, take_step
from bctx_fast.forest.posterior import Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.stepping import draw_block
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Parameters, State

# The beta's two parameters stay in this range. At its bottom e is nearly a Laplace, and at its top nearly normal.
_LEAST_SHAPE = 0.4
_MOST_SHAPE = 60.0
_STARTING_SHAPE = 3.0
# A fit keeps the moments of the value finite up to this order at the usual spread, and a forecast up to the second.
_LEAST_USUAL_ORDER = 3.0
_LEAST_ORDER = 2.2
# What a fit pays for each row, times the squared log of the factor by which it falls short of that order.
_ORDER_PENALTY = 10.0
# The logs of the parameters have a normal prior about their start with this deviation, which matters for few rows.
_SHAPE_DEVIATION = 2.0
# Where the logs are fitted exactly, their spread is held at this, to keep weights finite.
_LEAST_SPREAD = 1e-4
# An error is at least this, since one of exactly 0 marks a row that has none.
_LEAST_ERROR = 1e-9
# Logs stay within this of 0, so that squares of values are finite.
_MOST_LOG = math.log(CEILING) * 1.5
# A log counts as at most this many deviations from its forecast, and in learning the spread as the second.
_MOST_DEVIATIONS = 5.0
_MOST_SPREAD_DEVIATIONS = 4.5
# The shape is fitted before this scoring step.
_SPREAD_SHAPE_STEP = 4
_SPREAD_RECIPE = Recipe(4, 4)
# Paths draw from a table of quantiles at levels whose log odds are within this of 0. That leaves out 3e-10 of them.
_TABLE_REACH = 22.0
_TABLE_INTERVALS = 880

# The places of the spread's nuisance parameters. The logit has the mean CENTER and the deviation WIDTH.
LEFT, RIGHT, CENTER, WIDTH = range(4)


def _logit_moments(left: float, right: float) -> tuple[float, float]:
    """The mean and the deviation of the logit of a Beta(left, right)."""
    from scipy.special import digamma, zeta

    return float(digamma(left) - digamma(right)), math.sqrt(zeta(2, left) + zeta(2, right))


@jit(inline=True)
def _slope(nuisance: Floats, error: float) -> float:
    """Minus the derivative of the log density of e."""
    share = 1 / (1 + math.exp(-nuisance[CENTER] - nuisance[WIDTH] * error))
    return nuisance[WIDTH] * ((nuisance[LEFT] + nuisance[RIGHT]) * share - nuisance[LEFT])


def fitted_shape(errors: Floats, usual_spread: float) -> tuple[float, float, float]:
    """The likeliest `left` and `right` for errors of mean 0, and their deviation. Wild errors are left out.

    The errors have been divided by about `usual_spread`. The right tail is kept thin enough for the value to have
    moments up to the order _LEAST_USUAL_ORDER.
    """
    from scipy.optimize import minimize

    errors = errors[np.abs(errors) <= wild_bound(errors)]
    unit = math.sqrt(np.mean(errors**2))
    if unit * usual_spread < _LEAST_SPREAD:
        return _STARTING_SHAPE, _STARTING_SHAPE, _LEAST_SPREAD / usual_spread
    start = np.log([_STARTING_SHAPE, _STARTING_SHAPE, 1.0])

    def loss(point: Floats) -> float:
        left, right, deviation = np.exp(point).tolist()
        center, width = _logit_moments(left, right)
        power = deviation * unit / width
        log_density = logit_beta_log_density(center + errors / power, left, right).mean() - math.log(power / unit)
        shortfall = max(math.log(_LEAST_USUAL_ORDER * power * usual_spread / right), 0.0)
        prior = 0.5 * np.sum((point - start) ** 2) / _SHAPE_DEVIATION**2
        return _ORDER_PENALTY * shortfall**2 + prior / len(errors) - log_density

    shapes = (math.log(_LEAST_SHAPE), math.log(_MOST_SHAPE))
    left, right, deviation = np.exp(minimize(loss, start, bounds=[shapes, shapes, (-1.0, 1.0)]).x).tolist()
    return left, right, deviation * unit


class LogLevel(LogLink):
    """log y has the mean f, and the deviation `spread`.

    It is learnt by least squares, whatever the shape of e. The likelihood of e discounts the large values, which are
    those that decide the mean of y.
    """

    kind = "mean log of an amount"
    recipe = Recipe(24, 6)
    scoring_steps = 4
    information_varies = False
    path_margins = (1.0, 0.5)

    def __init__(self, spread: float = 1.0) -> None:
        super().__init__(spread)

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """The response is log y - f, clipped as in Huber's loss, and the information is 1 / spread^2."""
        spread = nuisance[0]
        error = min(max(math.log(target) - forecast, -_MOST_DEVIATIONS * spread), _MOST_DEVIATIONS * spread)
        return error, 1 / spread**2, forecast + error

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        return float(np.nanmedian(np.log(targets) - offsets))

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        variance = np.nanmean(winsorised(np.log(targets) - forecasts) ** 2)
        return type(self)(max(math.sqrt(variance), _LEAST_SPREAD)), 0.0

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return amounts.for_amount(terms)

    def effect(self, outcomes: Outcomes) -> str:
        return f"values {math.exp(outcomes.own - outcomes.usual):.2f} times usual, when not 0"

    def settings(self) -> dict[str, float]:
        return {"deviation of the logs": self.nuisance.item()}


class LogSpread(Likelihood):
    """The error of a log is exp(f) e. The shape of e is fitted with it."""

    kind = "log spread of the log of an amount"
    recipe = _SPREAD_RECIPE
    information_varies = False
    path_margins = (0.2, 0.1)
    responses_are_ratios = True

    def __init__(self, left: float = _STARTING_SHAPE, right: float = _STARTING_SHAPE) -> None:
        super().__init__(left, right, *_logit_moments(left, right))

    def to_state(self) -> State:
        return {"nuisance": self.nuisance[[LEFT, RIGHT]].tolist()}

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """The score is e `_slope`(e) - 1. The information is taken as 1.5: a Laplace has 1, and a normal 2."""
        error = min(max(target * math.exp(-forecast), -_MOST_SPREAD_DEVIATIONS), _MOST_SPREAD_DEVIATIONS)
        information = 1.5
        return (error * _slope(nuisance, error) - 1) / information, information, abs(target)

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        return 0.5 * math.log(np.nanmean(winsorised(targets * np.exp(-offsets)) ** 2))

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        if step != _SPREAD_SHAPE_STEP:
            return self, 0.0
        errors, log_spreads = sampled(targets, forecasts)
        usual_spread = math.exp(log_spreads.mean())
        left, right, deviation = fitted_shape(errors * np.exp(-log_spreads), usual_spread)
        return type(self)(left, right), math.log(deviation)

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return amounts.for_spread(terms)

    def may_wake(self, regressor: Column) -> bool:
        """The first row of an event has a large error, which is the level's to learn. A wide spread raises the mean."""
        return False

    def effect(self, outcomes: Outcomes) -> str:
        return f"errors {outcomes.own / outcomes.usual:.2f} times usual"


@register_jitable(error_model="numpy")
def log_scale_and_power(nuisance: Floats, log_level: Floats, log_spread: Floats) -> tuple[Floats, Floats]:
    """Those of the GB2. The power is capped so that the variance is finite. Kernels call it on numbers."""
    power = np.minimum(np.maximum(np.exp(log_spread), _LEAST_SPREAD) / nuisance[WIDTH], nuisance[RIGHT] / _LEAST_ORDER)
    log_scale = np.minimum(np.maximum(log_level - power * nuisance[CENTER], -_MOST_LOG), _MOST_LOG)
    return log_scale, power


@register_jitable(error_model="numpy")
def _kept_from_zero(errors: Floats) -> Floats:
    return np.copysign(np.maximum(np.abs(errors), _LEAST_ERROR), errors)


@lru_cache(maxsize=32)
def _logit_table(left: float, right: float) -> Floats:
    """Quantiles of the logit of a beta, at evenly spaced log odds of the level. They are nearly linear in those."""
    from scipy.special import expit

    return logit_beta_quantile(expit(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_INTERVALS + 1)), left, right)


@jit(inline=True)
def _logit_at(table: Floats, above: float) -> float:
    """The logit that this share of them is above, by linear interpolation in a `_logit_table`."""
    log_odds = min(max(math.log((1 - above) / above), -_TABLE_REACH), _TABLE_REACH)
    place = (log_odds + _TABLE_REACH) * (_TABLE_INTERVALS / (2 * _TABLE_REACH))
    below = min(int(place), _TABLE_INTERVALS - 1)
    return table[below] + (place - below) * (table[below + 1] - table[below])


class PositiveForest(HurdleForest):
    """Amounts from 0: the mean log of those above 0, a small booster for the spread of the logs, and their chance."""

    name = "positive"
    kind = "positive forest"
    family = Amounts()
    warm_up_samples = ("counts",)
    shared_parameters = ("left", "right")
    has_unit = True

    @classmethod
    def check_values(cls, y: Floats) -> None:
        if (y < 0).any():
            raise InputError(
                f"A 'positive' forest takes no value below 0, and the series has {y.min():g}. Use base='ar', and no "
                "transform that takes logs or changes. If the value stands for a missing one, give NaN."
            )

    @classmethod
    def unit_of(cls, y: Floats) -> float:
        return float(np.median(y[y > 0]))

    def quantities(self) -> list[Quantity]:
        return [
            Quantity("log of the value", LogLevel()),
            Quantity("spread of the logs", LogSpread(), auxiliary=_SPREAD_RECIPE),
            self.occurrence("chance of a value above 0", Occurrence()),
        ]

    def series_for(self, number: int, data: Observed, earlier: list[Floats]) -> Observed:
        """The spread reads the errors of the logs, with 0 where the value is."""
        if number != 1:
            return data
        is_positive = data.values > 0
        errors = _kept_from_zero(np.log(np.where(is_positive, data.values, 1.0)) - earlier[0])
        return data._replace(values=np.where(is_positive, errors, 0.0), name="errors")

    def targets(self, number: int, series: Observed) -> Floats:
        if number == 2:
            return self.occurrences(series)
        values = series.unfilled()
        return np.where(values == 0, np.nan, values)

    def parameters(self, forecasts: list[Floats]) -> Parameters:
        log_level, log_spread, log_odds = forecasts
        nuisance = self.boosters[1].likelihood.nuisance
        log_scale, power = log_scale_and_power(nuisance, log_level, log_spread)
        return {
            "chance": chance_of(log_odds),
            "scale": np.exp(log_scale),
            "power": power,
            "left": np.full(len(power), nuisance[LEFT]),
            "right": np.full(len(power), nuisance[RIGHT]),
        }

    def stepper(self, parts: tuple[Stepped, ...]) -> "PositiveStepper":
        nuisance = self.boosters[1].likelihood.nuisance
        return PositiveStepper(parts, nuisance, _logit_table(nuisance[LEFT], nuisance[RIGHT]), np.zeros(LANES))


class PositiveStepper(NamedTuple):
    parts: tuple[Stepped, ...]
    nuisance: Floats
    # A `_logit_table`.
    logits: Floats
    # Room for one step's errors.
    errors: Floats


@draw_block.register(PositiveStepper)
def _draw(stepper: PositiveStepper, t: int, values: Floats) -> None:
    level, spread, occurrence = stepper.parts
    for lane in range(LANES):
        # The share of the values above 0 that are above this one.
        above = share_above(values[lane]) / chance_of(occurrence.forecasts[lane])
        values[lane] = 0.0
        stepper.errors[lane] = 0.0
        if above < 1:
            log_scale, power = log_scale_and_power(stepper.nuisance, level.forecasts[lane], spread.forecasts[lane])
            log_value = log_scale + power * _logit_at(stepper.logits, above)
            values[lane] = min(math.exp(log_value), CEILING)
            stepper.errors[lane] = _kept_from_zero(log_value - level.forecasts[lane])
    take_step(level, t, values)
    take_step(spread, t, stepper.errors)
    take_step(occurrence, t, values)
