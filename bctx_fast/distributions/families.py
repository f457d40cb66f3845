"""Families of distributions. Every method takes the parameters of many members and works on all at once."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.distributions.special import LOG_2PI, t_log_peak
from bctx_fast.utils.types import Floats, Parameters


@lru_cache(maxsize=4)
def tail_rule(size: int) -> list[tuple[float, float]]:
    """Points and weights for a mean over (0, 1), crowded toward 0."""
    points, weights = np.polynomial.legendre.leggauss(size)
    points = (points + 1) / 2
    return list(zip((points**4).tolist(), (2 * weights * points**3).tolist(), strict=True))


class Family(ABC):
    discrete = False

    @abstractmethod
    def mean(self, p: Parameters) -> Floats: ...

    @abstractmethod
    def variance(self, p: Parameters) -> Floats: ...

    @abstractmethod
    def log_density(self, x: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def cdf(self, x: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def quantile(self, q: Any, p: Parameters) -> Floats: ...

    def lower_mean(self, x: Floats, p: Parameters) -> Floats:
        """E[X; X <= x]: the integral of the quantile function."""
        mass = self.cdf(x, p)
        return mass * sum(
            weight * self.quantile(np.maximum(mass * point, 1e-300), p) for point, weight in tail_rule(64)
        )


class StudentT(Family):
    """Parameters loc, scale and df (infinite for the normal), and optionally skew.

    With a skew s, the half below loc is stretched by 1 - s and the half above it by 1 + s.
    """

    def mean(self, p: Parameters) -> Floats:
        # Where df <= 1 there is no mean, and the centre of symmetry stands in for it.
        return p["loc"] + p["scale"] * _skew_shift(p["skew"], p["df"]) if "skew" in p else p["loc"]

    def variance(self, p: Parameters) -> Floats:
        variance = _t_variance(p["scale"], p["df"])
        if "skew" in p:
            return variance * (1 + 3 * p["skew"] ** 2) - (self.mean(p) - p["loc"]) ** 2
        return variance

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        if (
            x.shape == (1,) == p["loc"].shape == p["scale"].shape == p["df"].shape
            and "skew" not in p
            and (df := p["df"].item()) < 100
        ):
            # On one value, NumPy's calls would be a tenth of an update.
            z = (x.item() - p["loc"].item()) / (scale := p["scale"].item() or math.nan)
            return np.array([_t_log_peak(df) - 0.5 * (df + 1) * math.log1p(z * z / df) - math.log(scale)])
        return t_log_densities(self._standard(x, p)[0], p["scale"], p["df"])

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        from scipy.special import stdtr

        z, stretch = self._standard(x, p)
        tail = stretch * stdtr(p["df"], -np.abs(z))
        return np.where(z < 0, tail, 1 - tail)

    def quantile(self, q: Any, p: Parameters) -> Floats:
        from scipy.special import stdtrit

        skew = p.get("skew", 0.0)
        side = np.where(q < (1 - skew) / 2, -1.0, 1.0)
        stretch = 1 + side * skew
        return p["loc"] - side * stretch * p["scale"] * stdtrit(p["df"], np.where(side < 0, q, 1 - q) / stretch)

    def lower_mean(self, x: Floats, p: Parameters) -> Floats:
        z, stretch = self._standard(x, p)
        has_mean = p["df"] > 1
        df = np.where(has_mean, p["df"], 2.0)
        # E[T; T > |z|], scaled to the half that x lies in.
        tail = stretch**2 * (1 + z * z / df) / (1 - 1 / df) * np.exp(t_log_densities(z, np.ones(len(z)), df))
        about_loc = np.where(z < 0, 0.0, self.mean(p) - p["loc"]) - p["scale"] * tail
        return np.where(has_mean, p["loc"] * self.cdf(x, p) + about_loc, -np.inf)

    @staticmethod
    def _standard(x: Floats, p: Parameters) -> tuple[Floats, Any]:
        z = (x - p["loc"]) / p["scale"]
        if "skew" not in p:
            return z, 1.0
        stretch = 1 + np.where(z < 0, -p["skew"], p["skew"])
        return z / stretch, stretch


# The kernel's own Python, so that a first forecast need not compile it.
_t_log_peak = getattr(t_log_peak, "py_func", t_log_peak)


def _t_log_peaks(df: Floats) -> Floats:
    """`special.t_log_peak`, for arrays."""
    r = 1.0 / df
    s = r * r
    peaks = -0.5 * LOG_2PI - r * (1 / 4 - s * (1 / 24 - s * (1 / 20 - s * (17 / 112))))
    if (few := df < 40).any():
        distinct, places = (df[:1], 0) if df.min() == df.max() else np.unique(df[few], return_inverse=True)
        peaks[few] = np.array(list(map(_t_log_peak, distinct.tolist())))[places]
    return peaks


def t_log_densities(z: Floats, scale: Floats, df: Floats) -> Floats:
    df = np.minimum(df, 1e100)
    with np.errstate(over="ignore"):
        return _t_log_peaks(df) - 0.5 * (df + 1) * np.log1p(z * z / df) - np.log(scale)


def _t_variance(scale: Floats, df: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(df > 2, scale**2 / (1 - 2 / df), np.inf)


def _skew_shift(skew: Floats, df: Floats) -> Floats:
    return 4 * skew * np.exp(_t_log_peaks(df)) / (1 - 1 / df)


class Categorical(Family):
    """One parameter, p: a row of probabilities over the increasing values of `support`."""

    discrete = True

    def __init__(self, support: Floats) -> None:
        self.support = support

    def mean(self, p: Parameters) -> Floats:
        return p["p"] @ self.support

    def variance(self, p: Parameters) -> Floats:
        return np.sum(p["p"] * (self.support - self.mean(p)[:, None]) ** 2, axis=1)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        symbol = np.searchsorted(self.support, x).clip(max=len(self.support) - 1)
        with np.errstate(divide="ignore"):
            return np.log(p["p"][np.arange(len(x)), symbol] * (self.support[symbol] == x))

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return np.sum(p["p"], axis=1, where=self.support <= x[:, None])

    def quantile(self, q: Any, p: Parameters) -> Floats:
        return self.support[np.sum(np.cumsum(p["p"], axis=1)[:, :-1] < np.reshape(q, (-1, 1)), axis=1)]

    def lower_mean(self, x: Floats, p: Parameters) -> Floats:
        return np.sum(p["p"] * self.support, axis=1, where=self.support <= x[:, None])


class SciPyFamily(Family):
    """A family from scipy.stats, with the parameters under SciPy's names."""

    def __init__(self, family: Any) -> None:
        self._family = family
        self.discrete = hasattr(family, "logpmf")

    def mean(self, p: Parameters) -> Floats:
        mean = self._family.mean(**p)
        return mean if np.isfinite(mean).all() else np.where(np.isfinite(mean), mean, self._family.median(**p))

    def variance(self, p: Parameters) -> Floats:
        variance = self._family.var(**p)
        return np.where(np.isnan(variance), np.inf, variance)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        return (self._family.logpmf if self.discrete else self._family.logpdf)(x, **p)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return self._family.cdf(x, **p)

    def quantile(self, q: Any, p: Parameters) -> Floats:
        return self._family.ppf(q, **p)
