"""The mean density of simulated paths whose steps are Student t with one df and one skew, in one SIMD pass."""

import math

import numpy as np

from bctx_fast.distributions.special import t_log_mode_density
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats

# With more degrees of freedom, log(1 + z^2 / df) would lose digits.
MOST_DF = 1000.0
# `simd.log` needs a finite argument. A path that has overflowed gets this, which leaves it no density to speak of.
_MOST_LOGGED = 1e300


@jit(heap=True)
def t_log_mean_densities(points: Floats, loc: Floats, scale: Floats, df: float, skew: float) -> Floats:
    """For each row, the log of the mean over its columns of the density at `points`. There are at least WIDTH columns.

    With z the standardised point, a column's density is f(0) (1 + z^2 / df)^(-(df + 1) / 2) / scale.
    """
    paths = points.shape[1]
    out = np.empty(len(points))
    log_kernels = np.empty(paths)
    densities = np.empty(paths)
    for row in range(len(points)):
        highest = simd.spread(-math.inf)
        for start in range(0, paths, WIDTH):
            # The last vector overlaps the one before.
            j = min(start, paths - WIDTH)
            at = row * paths + j
            error = simd.load(points, at) - simd.load(loc, at)
            z = error / (simd.load(scale, at) * simd.if_below(error, 0.0, 1 - skew, 1 + skew))
            log_kernel = -0.5 * (df + 1) * simd.log(simd.smaller(_MOST_LOGGED, 1.0 + z * z * (1 / df)))
            simd.store(log_kernels, j, log_kernel)
            highest = simd.larger(highest, log_kernel)
        shift = -math.inf
        for lane in range(WIDTH):
            shift = max(shift, simd.lane(highest, lane))
        for start in range(0, paths, WIDTH):
            j = min(start, paths - WIDTH)
            density = simd.exp(simd.load(log_kernels, j) - shift) / simd.load(scale, row * paths + j)
            simd.store(densities, j, simd.if_below(density, math.inf, density, 0.0))
        total = 0.0
        for density in densities:
            total += density
        out[row] = t_log_mode_density(df) + shift + math.log(total / paths)
    return out
