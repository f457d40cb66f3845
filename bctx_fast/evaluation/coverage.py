"""Tests of how often, how evenly and how far a value at risk is breached."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Bools, Floats

_DRAWS = 10_000


@dataclass(frozen=True)
class VarTest:
    """Likelihood-ratio tests of the breaches. A small p-value rejects the value at risk."""

    alpha: float
    n: int
    breaches: int
    expected: float
    #: Kupiec: the rate of breaches is alpha.
    kupiec_statistic: float
    kupiec_p_value: float
    #: Christoffersen: a breach does not make the next one likelier.
    independence_statistic: float
    independence_p_value: float
    #: Christoffersen's conditional coverage: both at once.
    christoffersen_statistic: float
    christoffersen_p_value: float


def var_test(breached: Any, alpha: float) -> VarTest:
    from scipy.special import chdtrc, xlogy

    def log_likelihood(outcomes: Any, rate: float | None = None) -> float:
        hits, n = int(outcomes.sum()), len(outcomes)
        rate = hits / max(n, 1) if rate is None else rate
        return float(xlogy(hits, rate) + xlogy(n - hits, 1 - rate))

    breached = np.asarray(breached, bool)
    before, after = breached[:-1], breached[1:]
    rate = max(0.0, 2 * (log_likelihood(breached) - log_likelihood(breached, alpha)))
    runs = max(0.0, 2 * (log_likelihood(after[before]) + log_likelihood(after[~before]) - log_likelihood(after)))
    return VarTest(
        alpha, len(breached), int(breached.sum()), alpha * len(breached),
        rate, float(chdtrc(1, rate)), runs, float(chdtrc(1, runs)), rate + runs, float(chdtrc(2, rate + runs)),
    )  # fmt: skip


@dataclass(frozen=True)
class TrafficLight:
    """Basel's verdict on `breaches` in `n` forecasts. `probability` is that of no more, were the model right.

    The `zone` is "green" below a probability of 95%, "yellow" below 99.99%, and then "red".
    """

    zone: str
    breaches: int
    probability: float
    n: int


def traffic_light(breached: Bools, alpha: float) -> TrafficLight:
    from scipy.special import bdtr

    count, n = int(breached.sum()), len(breached)
    probability = float(bdtr(count, n, alpha))
    # With few forecasts, even no breach has a probability above 95%.
    zone = "green" if probability < 0.95 or not count else "yellow" if probability < 0.9999 else "red"
    return TrafficLight(zone, count, probability, n)


@dataclass(frozen=True)
class EsTest:
    """`statistic` is 0 on average for a right model, and below 0 where losses passed the expected shortfall.

    `p_value` is the chance of one so low, in draws from the model's own `n` forecasts.
    """

    statistic: float
    p_value: float
    alpha: float
    n: int


def es_test(actual: Floats, breached: Bools, shortfall: Floats, tails: Floats, weights: Floats, alpha: float) -> EsTest:
    """`tails` has a row for each of some quantiles below alpha, which stand for these shares of the tail."""
    if not (shortfall > 0).all():
        raise InputError("This test needs an expected shortfall above 0 at every step, as returns have. Use var_test.")
    n, rng = len(actual), np.random.default_rng(0)
    statistic = 1 + float(np.sum(actual[breached] / shortfall[breached])) / (n * alpha)
    # Scaled by their own mean, so that the coarse tail leaves the draws centred on 0.
    ratios, draws = tails / np.abs(weights @ tails), np.empty(_DRAWS)
    for first in range(0, _DRAWS, 500):
        counts = rng.binomial(n, alpha, 500)
        picked = ratios[rng.choice(len(weights), counts.sum(), p=weights), rng.integers(0, n, counts.sum())]
        draws[first : first + 500] = 1 + np.bincount(np.arange(500).repeat(counts), picked, 500) / (n * alpha)
    return EsTest(statistic, (1 + int(np.sum(draws <= statistic))) / (1 + _DRAWS), alpha, n)
