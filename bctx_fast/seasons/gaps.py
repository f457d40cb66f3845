"""The Kalman filter of a member's state, which is uncertain only after values that it has not seen.

The uncertain part is s = (level, lag 1, lag 2), with covariance P (3, 3). A member with rate a and lag coefficients
b1, b2 forecasts z's plus known terms, where z = (1, b1, b2).
"""

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

STATE_SIZE = 3
# Once the trace of P is below this share of the noise variance, the state is taken as known.
_NEGLIGIBLE = 1e-6


@jit(inline=True)
def is_uncertain(covariance: Floats) -> bool:
    return covariance[0, 0] + covariance[1, 1] + covariance[2, 2] > 0


@jit(scalar=True)
def forecast_variance(covariance: Floats, b1: float, b2: float, cross: Floats) -> float:
    """z' P z. `cross` (3,) gets P z, the covariance of the state with the forecast."""
    for i in range(STATE_SIZE):
        cross[i] = covariance[i, 0] + b1 * covariance[i, 1] + b2 * covariance[i, 2]
    return max(cross[0] + b1 * cross[1] + b2 * cross[2], 0.0)


@jit(scalar=True)
def propagate(covariance: Floats, rate: float, w0: float, w1: float, w2: float, noise: float) -> None:
    """Move P past a row whose gap has the error g = w's + e, where e has the variance `noise`.

    The next state is (level + rate g, g, lag 1). For a missing value, w = (0, b1, b2). For an observed one the gap is
    the value less the level, so w = (-1, 0, 0), and there is no noise.
    """
    with_level = w0 * covariance[0, 0] + w1 * covariance[0, 1] + w2 * covariance[0, 2]
    with_lag_1 = w0 * covariance[1, 0] + w1 * covariance[1, 1] + w2 * covariance[1, 2]
    with_lag_2 = w0 * covariance[2, 0] + w1 * covariance[2, 1] + w2 * covariance[2, 2]
    of_gap = w0 * with_level + w1 * with_lag_1 + w2 * with_lag_2 + noise

    covariance[2, 2] = covariance[1, 1]
    covariance[0, 2] = covariance[2, 0] = covariance[0, 1] + rate * with_lag_1
    covariance[1, 2] = covariance[2, 1] = with_lag_1
    covariance[0, 0] += 2 * rate * with_level + rate**2 * of_gap
    covariance[0, 1] = covariance[1, 0] = with_level + rate * of_gap
    covariance[1, 1] = of_gap


@jit(scalar=True)
def observe(covariance: Floats, cross: Floats, rate: float, variance: float) -> None:
    """Move P past an observed value whose forecast had this variance: P -= (P z)(P z)' / variance, then `propagate`."""
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            covariance[i, j] -= cross[i] * cross[j] / variance
    propagate(covariance, rate, -1.0, 0.0, 0.0, 0.0)
    if covariance[0, 0] + covariance[1, 1] + covariance[2, 2] < _NEGLIGIBLE * variance:
        for i in range(STATE_SIZE):
            for j in range(STATE_SIZE):
                covariance[i, j] = 0.0
