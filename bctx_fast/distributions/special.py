"""Special functions for kernels, faster than the C library's where arguments are large."""

import math

from bctx_fast.utils.jit import jit

LOG_2PI = math.log(2 * math.pi)


@jit(inline=True)
def log_gamma(x: float) -> float:
    if x < 12.0:
        return math.lgamma(x)
    r = 1.0 / x
    s = r * r
    stirling = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))
    return (x - 0.5) * math.log(x) - x + 0.5 * LOG_2PI + stirling


@jit()
def t_log_peak(df: float) -> float:
    """Log density of Student's t at 0. The series avoids a difference of two large log gammas."""
    if df < 40.0:
        return math.lgamma(0.5 * (df + 1)) - math.lgamma(0.5 * df) - 0.5 * math.log(df * math.pi)
    r = 1.0 / df
    s = r * r
    return -0.5 * LOG_2PI - r * (1 / 4 - s * (1 / 24 - s * (1 / 20 - s * (17 / 112))))


@jit(inline=True)
def t_log_density(z: float, df: float) -> float:
    if df == math.inf:
        return -0.5 * (LOG_2PI + z * z)
    # log(1 + z^2 / df) is 2 atanh(r), whose series is quick for the small r of a well-filled node.
    r = z * z / (2 * df + z * z)
    if r < 0.02:
        s = r * r
        log_term = 2 * r * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9)))))
    else:
        log_term = math.log(1 + z * z / df)
    return t_log_peak(df) - 0.5 * (df + 1) * log_term


@jit()
def t_mean_size(df: float) -> float:
    """E|T|, for df above 1."""
    return 2 * math.exp(t_log_peak(df)) / (1 - 1 / df)
