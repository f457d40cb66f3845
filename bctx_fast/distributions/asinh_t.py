"""Student's t on an asinh scale, for spiky series.

W has a t distribution, and the value is Y = centre + width * sinh((W - centre) / width). So W is in the series' own
units and equals the value near the centre, and far from it W grows as the value's log.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import Family, StudentT
from bctx_fast.distributions.paths import TRIMMED
from bctx_fast.distributions.special import t_log_mode_density
from bctx_fast.utils.types import Floats, Parameters

_T = StudentT()
# Gauss-Legendre points for an integral over the t.
_POINTS = 64
# To bound memory, integrals are taken for this many members at once.
_MEMBERS_AT_ONCE = 8192


class Asinh(NamedTuple):
    """The scale. Further than `reach` widths from the centre it goes on as a straight line, so no draw overflows."""

    centre: float
    width: float
    reach: float

    def compressed(self, y: Floats) -> Floats:
        """The w of each value."""
        z = (y - self.centre) / self.width
        inside = np.clip(z, -self.reach, self.reach)
        return self.centre + self.width * (np.arcsinh(inside) + (z - inside) / math.hypot(1, self.reach))

    def expanded(self, w: Floats) -> Floats:
        """The value of each w."""
        return self.centre + self.from_centre(w - self.centre)

    def from_centre(self, distances: Floats) -> Floats:
        """y - centre, for each w - centre."""
        a = distances / self.width
        edge = math.asinh(self.reach)
        inside = np.clip(a, -edge, edge)
        return self.width * (np.sinh(inside) + (a - inside) * math.cosh(edge))

    def log_slope(self, y: Floats) -> Floats:
        """The log Jacobian, log(dy / dw), at each value."""
        z = np.minimum(np.abs(y - self.centre) / self.width, self.reach)
        return 0.5 * np.log1p(z * z)


@lru_cache(maxsize=1)
def _legendre_rule() -> tuple[Floats, Floats]:
    """Points and weights on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    return (points + 1) / 2, weights / 2


def _t_rule(df: float, low: float, high: float | Floats) -> tuple[Floats, Floats]:
    """Points and weights for E[g(T); low < T < high], with a row for each entry of a column `high`.

    With T = sqrt(df) tan(a), the angle a has a finite range, and the density sqrt(df) f(0) cos(a)^(df - 1).
    """
    shares, weights = _legendre_rule()
    root = math.sqrt(df)
    first = math.atan(low / root)
    span = np.arctan(high / root) - first
    angles = first + span * shares
    densities = root * math.exp(t_log_mode_density(df)) * np.cos(angles) ** (df - 1)
    return root * np.tan(angles), span * weights * densities


@lru_cache(maxsize=32)
def _trimmed_rule(df: float) -> tuple[Floats, Floats]:
    """For a mean over the t without the share TRIMMED of each tail."""
    from scipy.special import stdtrit

    low = float(stdtrit(df, TRIMMED))
    points, weights = _t_rule(df, low, -low)
    return points, weights / weights.sum()


class AsinhT(Family):
    """The parameters are loc, scale and df, which are those of W. All members have the same df, and it is above 2.

    The far tails would decide the mean and the variance, so those leave out the share TRIMMED of each.
    """

    has_trimmed_moments = True

    def __init__(self, warp: Asinh) -> None:
        self.warp = warp

    def _from_centre(self, points: Floats, p: Parameters, members: slice) -> Floats:
        """Y - centre at these points of the standard t, shape (members, points)."""
        distances = p["loc"][members, None] - self.warp.centre + p["scale"][members, None] * points
        return self.warp.from_centre(distances)

    def _expectation(self, points: Floats, weights: Floats, p: Parameters) -> Floats:
        """Each member's weighted sum of Y - centre."""
        return np.concatenate([self._from_centre(points, p, members) @ weights for members in _batches(p)])

    def mean(self, p: Parameters) -> Floats:
        return self.warp.centre + self._expectation(*_trimmed_rule(p["df"].item(0)), p)

    def variance(self, p: Parameters) -> Floats:
        points, weights = _trimmed_rule(p["df"].item(0))
        variances = []
        for members in _batches(p):
            values = self._from_centre(points, p, members)
            deviations = values - (values @ weights)[:, None]
            variances.append(deviations**2 @ weights)
        return np.concatenate(variances)

    def untrimmed_mean(self, p: Parameters) -> Floats:
        return self.warp.centre + self._expectation(*_t_rule(p["df"].item(0), -math.inf, math.inf), p)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        return _T.log_density(self.warp.compressed(x), p) - self.warp.log_slope(x)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return _T.cdf(self.warp.compressed(x), p)

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        return self.warp.expanded(_T.quantile(q, p))

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        edges = (self.warp.compressed(x) - p["loc"]) / p["scale"]
        parts = []
        for members in _batches(p):
            points, weights = _t_rule(p["df"].item(0), -math.inf, edges[members, None])
            parts.append(np.sum(self._from_centre(points, p, members) * weights, axis=1))
        return self.warp.centre * self.cdf(x, p) + np.concatenate(parts)

    def half_mean_difference(self, p: Parameters) -> Floats:
        """E[Y (2 F(Y) - 1)]."""
        from scipy.special import stdtr

        df = p["df"].item(0)
        points, weights = _t_rule(df, -math.inf, math.inf)
        return self._expectation(points, weights * (2 * stdtr(df, points) - 1), p)


def _batches(p: Parameters) -> list[slice]:
    return [slice(start, start + _MEMBERS_AT_ONCE) for start in range(0, len(p["loc"]), _MEMBERS_AT_ONCE)]
