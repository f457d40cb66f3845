"""Special functions for kernels, faster than the C library's where arguments are large."""

import math
from typing import TypeVar

from numba.extending import register_jitable

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

LOG_2PI = math.log(2 * math.pi)

# Where each series takes over. From there on, the first term that it leaves out is below 1e-14.
_STIRLING_FROM = 12.0
T_SERIES_FROM = 40.0
_ATANH_SERIES_BELOW = 0.02

_Values = TypeVar("_Values", float, Floats)


@jit(inline=True)
def log_gamma(x: float) -> float:
    """log Gamma(x), by Stirling's series for large x."""
    if x < _STIRLING_FROM:
        return math.lgamma(x)
    r = 1.0 / x
    s = r * r
    stirling = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))
    return (x - 0.5) * math.log(x) - x + 0.5 * LOG_2PI + stirling


@register_jitable(error_model="numpy", forceinline=True)
def t_log_mode_density_series(df: _Values) -> _Values:
    """The asymptotic series of `t_log_mode_density` in 1 / df, which avoids a difference of two large log gammas.

    Kernels inline it. Called from Python it stays plain Python, and takes arrays too.
    """
    r = 1.0 / df
    s = r * r
    return -0.5 * LOG_2PI - r * (1 / 4 - s * (1 / 24 - s * (1 / 20 - s * (17 / 112))))


@jit()
def t_log_mode_density(df: float) -> float:
    """The log density of Student's t at its mode: log(Gamma((df + 1) / 2) / (Gamma(df / 2) sqrt(pi df)))."""
    if df < T_SERIES_FROM:
        return math.lgamma(0.5 * (df + 1)) - math.lgamma(0.5 * df) - 0.5 * math.log(df * math.pi)
    return t_log_mode_density_series(df)


@jit(inline=True)
def t_log_density(z: float, df: float) -> float:
    """log f(z) = log f(0) - (df + 1) / 2 * log(1 + z^2 / df) for the standard t, which is normal if df is infinite."""
    if df == math.inf:
        return -0.5 * (LOG_2PI + z * z)
    # log(1 + z^2 / df) is 2 atanh(r), whose series is quick for the small r of a well-filled node.
    r = z * z / (2 * df + z * z)
    if r < _ATANH_SERIES_BELOW:
        s = r * r
        log_term = 2 * r * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9)))))
    else:
        log_term = math.log(1 + z * z / df)
    return t_log_mode_density(df) - 0.5 * (df + 1) * log_term


@jit()
def t_mean_abs(df: float) -> float:
    """The mean absolute value of Student's t, E|T| = 2 f(0) df / (df - 1), for df above 1."""
    return 2 * math.exp(t_log_mode_density(df)) / (1 - 1 / df)
