"""Tests of how often, how evenly and how far a value at risk is breached."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Bools, Floats

# The simulated statistics behind the p-value of the expected shortfall, and how many are drawn at once.
_DRAWS = 10_000
_DRAWS_AT_ONCE = 500
# The Basel Committee's bounds on the probability of no more breaches than were seen.
_YELLOW_FROM = 0.95
_RED_FROM = 0.9999


@dataclass(frozen=True)
class VarTest:
    """Likelihood-ratio tests of the breaches of a value at risk. A small p-value rejects it.

    Each statistic is twice a difference of Bernoulli log likelihoods, and its p-value is from a chi-squared
    distribution.

    Attributes
    ----------
    alpha : float
        The probability of a breach under the model.
    n, breaches : int
        The numbers of forecasts tested, and of breaches among them.
    expected : float
        alpha * n.
    kupiec_statistic, kupiec_p_value : float
        Unconditional coverage: the rate alpha against the observed rate. One degree of freedom.
    independence_statistic, independence_p_value : float
        Christoffersen's independence: one rate against a rate after a breach and another after none. One degree of
        freedom.
    christoffersen_statistic, christoffersen_p_value : float
        Conditional coverage: the sum of the two statistics. Two degrees of freedom.
    """

    alpha: float
    n: int
    breaches: int
    expected: float
    kupiec_statistic: float
    kupiec_p_value: float
    independence_statistic: float
    independence_p_value: float
    christoffersen_statistic: float
    christoffersen_p_value: float


def _log_likelihood(breached: Bools, rate: float | None = None) -> float:
    """Of independent breaches at this rate; by default, at the observed one."""
    from scipy.special import xlogy

    n = len(breached)
    count = int(breached.sum())
    if rate is None:
        rate = count / max(n, 1)
    return float(xlogy(count, rate) + xlogy(n - count, 1 - rate))


def var_test(breached: ArrayLike, alpha: float) -> VarTest:
    """Test breaches, one flag for each forecast in order of time, that should each have the probability alpha."""
    from scipy.special import chdtrc

    flags = np.asarray(breached, bool)
    previous, following = flags[:-1], flags[1:]
    markov = _log_likelihood(following[previous]) + _log_likelihood(following[~previous])
    # Rounding can take a ratio just below 0.
    kupiec = max(0.0, 2 * (_log_likelihood(flags) - _log_likelihood(flags, alpha)))
    independence = max(0.0, 2 * (markov - _log_likelihood(following)))
    return VarTest(
        alpha=alpha,
        n=len(flags),
        breaches=int(flags.sum()),
        expected=alpha * len(flags),
        kupiec_statistic=kupiec,
        kupiec_p_value=float(chdtrc(1, kupiec)),
        independence_statistic=independence,
        independence_p_value=float(chdtrc(1, independence)),
        christoffersen_statistic=kupiec + independence,
        christoffersen_p_value=float(chdtrc(2, kupiec + independence)),
    )


@dataclass(frozen=True)
class TrafficLight:
    """The Basel traffic light for a value at risk.

    Attributes
    ----------
    zone : {"green", "yellow", "red"}
        Green while `probability` is below 95% or there is no breach, yellow below 99.99%, and then red.
    breaches : int
        The number of breaches.
    probability : float
        P(X <= breaches) for X ~ Binomial(n, alpha).
    n : int
        The number of forecasts.
    """

    zone: str
    breaches: int
    probability: float
    n: int


def traffic_light(breached: Bools, alpha: float) -> TrafficLight:
    from scipy.special import bdtr

    count = int(breached.sum())
    probability = float(bdtr(count, len(breached), alpha))
    # With few forecasts, even no breach has a probability above 95%.
    if probability < _YELLOW_FROM or not count:
        zone = "green"
    elif probability < _RED_FROM:
        zone = "yellow"
    else:
        zone = "red"
    return TrafficLight(zone, count, probability, len(breached))


@dataclass(frozen=True)
class EsTest:
    """Acerbi and Szekely's second test of an expected shortfall.

    Attributes
    ----------
    statistic : float
        Z = 1 + (sum over the breaches of y_t / ES_t) / (n alpha). It is 0 on average for a right model, and below 0
        where the risk is understated.
    p_value : float
        The probability of a statistic so low, in draws from the model's own forecasts.
    alpha : float
        The probability of the tail.
    n : int
        The number of forecasts tested.
    """

    statistic: float
    p_value: float
    alpha: float
    n: int


def es_test(actual: Floats, breached: Bools, shortfall: Floats, tails: Floats, weights: Floats, alpha: float) -> EsTest:
    """Test n expected shortfalls.

    `tails`, shape (k, n), has quantiles at k levels below alpha, and `weights` the share of the tail that each
    stands for. The null distribution is simulated from them.
    """
    if not (shortfall > 0).all():
        raise InputError("This test needs an expected shortfall above 0 at every step, as returns have. Use var_test.")
    n = len(actual)
    statistic = 1 + float(np.sum(actual[breached] / shortfall[breached])) / (n * alpha)

    # Scaled by their own mean, so that the coarse tail leaves the draws centred on 0.
    ratios = tails / np.abs(weights @ tails)
    rng = np.random.default_rng(0)
    as_low = 0
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        breach_counts = rng.binomial(n, alpha, _DRAWS_AT_ONCE)
        levels = rng.choice(len(weights), breach_counts.sum(), p=weights)
        forecasts = rng.integers(0, n, breach_counts.sum())
        draw_of_breach = np.arange(_DRAWS_AT_ONCE).repeat(breach_counts)
        sums = np.bincount(draw_of_breach, ratios[levels, forecasts], _DRAWS_AT_ONCE)
        as_low += int(np.sum(1 + sums / (n * alpha) <= statistic))
    return EsTest(statistic, (1 + as_low) / (1 + _DRAWS), alpha, n)
