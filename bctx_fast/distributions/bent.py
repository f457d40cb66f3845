"""Student's t on a square-root scale that is defined on the whole line.

A value is w + bend * max(w, 0)^2. So w is the value itself below 0, and well above 1 / bend it follows the root.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bctx_fast.distributions.families import StudentT, t_log_densities
from bctx_fast.utils.types import Floats, Parameters

# Further than this many scales from 0, a t is taken to lie wholly on one side.
_FAR = 12.0


def unbent(y: Floats, bend: Any) -> Floats:
    return 2 * y / (1 + np.sqrt(1 + 4 * bend * np.maximum(y, 0.0)))


def bent(w: Floats, bend: Any) -> Floats:
    return w + bend * np.maximum(w, 0.0) ** 2


def log_slope(w: Floats, bend: Any) -> Floats:
    """Of the value, by w."""
    return np.log1p(2 * bend * np.maximum(w, 0.0))


def _upper_moments(edge: Floats, p: Parameters, count: int) -> list[Floats]:
    """E[W^k; W > edge] for k below `count`, which df must pass."""
    from scipy.special import stdtr

    loc, scale, df = p["loc"], p["scale"], p["df"]
    a = (edge - loc) / scale
    mass, rim = (a < 0).astype(float), np.zeros(len(a))
    if (near := np.abs(a) < _FAR).any():
        mass[near] = stdtr(df[near], -a[near])
        rim[near] = (df[near] + a[near] ** 2) * np.exp(t_log_densities(a[near], np.ones(1), df[near]))
    own = [mass, rim / (df - 1)]
    for k in range(2, count):
        rim = rim * a
        own.append((rim + (k - 1) * df * own[k - 2]) / (df - k))
    own = [moment * scale**k for k, moment in enumerate(own)]
    # Each round moves one more power from the error to W itself.
    for done in range(1, count):
        own[done:] = [own[k] + loc * own[k - 1] for k in range(done, count)]
    return own


class BentT(StudentT):
    """Parameters loc, scale and df, of w, and bend. Where that is not 0, df is above 4."""

    def _with_bend(self, p: Parameters, plain: Floats, extra: Callable[[Parameters, Any], Floats]) -> Floats:
        if (own := p["bend"] > 0).all():
            return plain + extra(p, slice(None))
        found = plain.copy()
        found[own] += extra({name: values[own] for name, values in p.items()}, own)
        return found

    def mean(self, p: Parameters) -> Floats:
        return self._with_bend(p, p["loc"], lambda q, _: q["bend"] * _upper_moments(np.zeros(1), q, 3)[2])

    def variance(self, p: Parameters) -> Floats:
        def extra(q: Parameters, _: Any) -> Floats:
            (_, _, second, third, fourth), loc, bend = _upper_moments(np.zeros(1), q, 5), q["loc"], q["bend"]
            spread = q["scale"] ** 2 / (1 - 2 / q["df"])
            # Far above 0 the raw moments cancel, and the central ones are known.
            whole = 4 * bend * loc * spread * (1 + bend * loc) + (bend * spread) ** 2 * (2 + 6 / (q["df"] - 4))
            return np.where(
                loc >= _FAR * q["scale"], whole, 2 * bend * (third - loc * second) + bend**2 * (fourth - second**2)
            )

        return self._with_bend(p, super().variance(p), extra)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        w = unbent(x, p["bend"])
        return super().log_density(w, p) - log_slope(w, p["bend"])

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return super().cdf(unbent(x, p["bend"]), p)

    def quantile(self, q: Any, p: Parameters) -> Floats:
        return bent(super().quantile(q, p), p["bend"])

    def lower_mean(self, x: Floats, p: Parameters) -> Floats:
        w = unbent(x, p["bend"])

        def extra(q: Parameters, own: Any) -> Floats:
            return q["bend"] * (_upper_moments(np.zeros(1), q, 3)[2] - _upper_moments(np.maximum(w[own], 0), q, 3)[2])

        return self._with_bend(p, StudentT().lower_mean(w, p), extra)
