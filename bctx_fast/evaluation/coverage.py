"""Tests of how often, and how evenly, a value at risk is breached."""

from dataclasses import dataclass
from typing import Any

import numpy as np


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
