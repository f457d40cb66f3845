"""Student's t under a square-root transformation that is defined on the whole line.

W has a t distribution, and the value is Y = W + bend * max(W, 0)^2. So W is the value itself below 0, and well above
1 / bend it grows as the value's square root.
"""

import numpy as np

from bctx_fast.distributions.families import StudentT, t_log_densities
from bctx_fast.utils.types import Bools, Floats, Parameters

# Further than this many scales from a point, a t is taken to lie wholly on one side of it.
_FAR = 12.0


def from_sqrt_scale(w: Floats, bend: float | Floats) -> Floats:
    """The value y of each w."""
    return w + bend * np.maximum(w, 0.0) ** 2


def to_sqrt_scale(y: Floats, bend: float | Floats) -> Floats:
    """The inverse of `from_sqrt_scale`, in a form that stays exact as the bend goes to 0."""
    return 2 * y / (1 + np.sqrt(1 + 4 * bend * np.maximum(y, 0.0)))


def log_slope(w: Floats, bend: float | Floats) -> Floats:
    """The log Jacobian, log(dy / dw)."""
    return np.log1p(2 * bend * np.maximum(w, 0.0))


def _upper_moments(edge: float | Floats, p: Parameters, highest: int) -> list[Floats]:
    """The partial moments E[W^k; W > edge] for k = 0, ..., highest. They exist where df > highest.

    W = loc + scale * T. With f the density of T, and a the edge in its units, M(k) = E[T^k; T > a] follows from

        (df - k) M(k) = a^(k - 1) (df + a^2) f(a) + (k - 1) df M(k - 2)
    """
    from scipy.special import stdtr

    df = p["df"]
    a = (edge - p["loc"]) / p["scale"]
    mass = (a < 0).astype(float)
    boundary_term = np.zeros(len(a))
    near = np.abs(a) < _FAR
    if near.any():
        mass[near] = stdtr(df[near], -a[near])
        density = np.exp(t_log_densities(a[near], np.ones(1), df[near]))
        boundary_term[near] = (df[near] + a[near] ** 2) * density

    moments = [mass, boundary_term / (df - 1)]
    for k in range(2, highest + 1):
        boundary_term = boundary_term * a
        moments.append((boundary_term + (k - 1) * df * moments[k - 2]) / (df - k))
    moments = [moment * p["scale"] ** k for k, moment in enumerate(moments)]

    # The binomial expansion of (loc + scale * T)^k, by Pascal's rule: each round turns one factor into W.
    for first in range(1, highest + 1):
        moments[first:] = [moments[k] + p["loc"] * moments[k - 1] for k in range(first, highest + 1)]
    return moments


def _upper_square(edge: float | Floats, p: Parameters) -> Floats:
    """E[W^2; W > edge]."""
    return _upper_moments(edge, p, 2)[2]


def _with_a_bend(p: Parameters) -> tuple[Bools | slice, Parameters]:
    """An index of the members whose bend is not 0, and their parameters."""
    has_bend = p["bend"] > 0
    if has_bend.all():
        return slice(None), p
    return has_bend, {name: values[has_bend] for name, values in p.items()}


def _variance_from_bend(p: Parameters) -> Floats:
    """Var(Y) - Var(W) = 2 bend Cov(W, V) + bend^2 Var(V), where V = max(W, 0)^2."""
    loc = p["loc"]
    bend = p["bend"]
    _, _, second, third, fourth = _upper_moments(0.0, p, 4)
    near_zero = 2 * bend * (third - loc * second) + bend**2 * (fourth - second**2)

    # Far above 0 those raw moments cancel. But there V = W^2, whose central moments are known.
    variance = p["scale"] ** 2 / (1 - 2 / p["df"])
    excess_kurtosis = 6 / (p["df"] - 4)
    far_above = 4 * bend * loc * variance * (1 + bend * loc) + (bend * variance) ** 2 * (2 + excess_kurtosis)
    return np.where(loc >= _FAR * p["scale"], far_above, near_zero)


class SqrtT(StudentT):
    """The parameters are loc, scale and df, which are those of W, and bend. Where bend is not 0, df is above 4."""

    has_cheap_moments = False

    def mean(self, p: Parameters) -> Floats:
        """loc + bend * E[W^2; W > 0]."""
        members, own = _with_a_bend(p)
        mean = p["loc"].copy()
        mean[members] += own["bend"] * _upper_square(0.0, own)
        return mean

    def variance(self, p: Parameters) -> Floats:
        members, own = _with_a_bend(p)
        variance = super().variance(p)
        variance[members] += _variance_from_bend(own)
        return variance

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        w = to_sqrt_scale(x, p["bend"])
        return super().log_density(w, p) - log_slope(w, p["bend"])

    def quick_log_mean_density(self, points: Floats, p: Parameters) -> None:
        return None

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return super().cdf(to_sqrt_scale(x, p["bend"]), p)

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        return from_sqrt_scale(super().quantile(q, p), p["bend"])

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        """E[W; W <= w] + bend * E[W^2; 0 < W <= w], where w = to_sqrt_scale(x)."""
        members, own = _with_a_bend(p)
        w = to_sqrt_scale(x, p["bend"])
        # Not super(), which would call this class's mean and cdf.
        lower = StudentT().partial_mean(w, p)
        lower[members] += own["bend"] * (_upper_square(0.0, own) - _upper_square(np.maximum(w[members], 0), own))
        return lower
