"""Families of distributions. Every method takes the parameters of many members and works on all at once."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.distributions.path_densities import MOST_DF, t_log_mean_densities
from bctx_fast.distributions.special import T_SERIES_FROM, t_log_mode_density, t_log_mode_density_series
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Bools, Floats, Parameters

# Points of the quadrature for a partial mean that has no closed form.
_LOWER_MEAN_POINTS = 64
# Levels stay at or above this, since the quantile at 0 may be infinite.
LOWEST_LEVEL = 1e-300
# The t's formulas give NaN at infinite df, and the normal's values at this.
_NORMAL_DF = 1e100
# One value's density is computed without NumPy below this df.
_SCALAR_DF_LIMIT = 100
# Below this many quantiles, looking for repeats takes longer than computing them.
_FEWEST_TO_SHARE = 32

# The kernel's own Python, so that a first forecast need not compile it.
_python_t_log_mode_density = getattr(t_log_mode_density, "py_func", t_log_mode_density)


@lru_cache(maxsize=4)
def tail_rule(size: int) -> list[tuple[float, float]]:
    """Points and weights for a mean over (0, 1): Gauss-Legendre in u^(1/4), which crowds the points toward 0."""
    points, weights = np.polynomial.legendre.leggauss(size)
    roots = (points + 1) / 2
    levels = roots**4
    level_weights = 2 * weights * roots**3
    return list(zip(levels.tolist(), level_weights.tolist(), strict=True))


class Family(ABC):
    """`p` maps each parameter's name to its value for every member. `x` and each result have an entry for each."""

    discrete = False
    # Whether `mean` and `variance` are a few arithmetic operations, and accept parameters with a single entry.
    has_cheap_moments = False
    # Whether its moments, and those of its paths, leave out the far tails, as those of exponentiated values do.
    has_trimmed_moments = False
    # Whether its values are never negative and have a density above 0, so that the density of a sum is smoothed.
    has_smoothed_sums = False

    @abstractmethod
    def mean(self, p: Parameters) -> Floats: ...

    @abstractmethod
    def variance(self, p: Parameters) -> Floats: ...

    @abstractmethod
    def log_density(self, x: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def cdf(self, x: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        """At one level for all members, or at a level for each."""

    def untrimmed_mean(self, p: Parameters) -> Floats:
        """E[X], even for a family with trimmed moments."""
        return self.mean(p)

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        """The partial mean E[X; X <= x], which is the integral of the quantile function from 0 to F(x)."""
        mass = self.cdf(x, p)
        mean_quantile = np.zeros_like(mass)
        for point, weight in tail_rule(_LOWER_MEAN_POINTS):
            level = np.maximum(mass * point, LOWEST_LEVEL)
            mean_quantile += weight * self.quantile(level, p)
        return mass * mean_quantile

    def at_atoms(self, x: Floats) -> Bools:
        """Which of these values `log_density` scores by a probability. The others have a density."""
        return np.full(len(x), self.discrete)

    def as_scored(self, x: Floats, p: Parameters) -> Floats:
        """The values that `log_density` scores in place of these."""
        return x

    def tick(self, p: Parameters) -> float | None:
        """For members on one grid whose points may have rounding errors, the step of that grid."""
        return None

    def half_mean_difference(self, p: Parameters) -> Floats | None:
        """E|X - X'| / 2 for two independent draws, which is the integral of F (1 - F). None leaves it to quadrature."""
        return None

    def quick_log_mean_density(self, points: Floats, p: Parameters) -> Floats | None:
        """For a table of points, the log of each row's mean density, or None where there is no quick way.

        Each parameter has an entry for every point, or one for all.
        """
        return None


class StudentT(Family):
    """The two-piece skewed t. Its parameters are loc, scale, df (infinite for the normal), and optionally skew.

    loc is the mode. With f the density of the standard t, and s the skew, the density is

        f((x - loc) / (stretch * scale)) / scale,    where stretch = 1 - s below loc, and 1 + s above it.

    So the two pieces have the probabilities (1 - s) / 2 and (1 + s) / 2.
    """

    has_cheap_moments = True

    def mean(self, p: Parameters) -> Floats:
        """loc + 2 s scale E|T|. Where df <= 1 there is no mean, and the centre of symmetry takes its place."""
        if "skew" not in p:
            return p["loc"]
        return p["loc"] + p["scale"] * self._standard_mean(p)

    @staticmethod
    def _standard_mean(p: Parameters) -> Floats:
        mean_absolute = 2 * np.exp(_t_log_mode_densities(p["df"])) / (1 - 1 / p["df"])
        return 2 * p["skew"] * mean_absolute

    def variance(self, p: Parameters) -> Floats:
        """(1 + 3 s^2) scale^2 df / (df - 2) - (mean - loc)^2, or infinity where df <= 2."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if "skew" not in p:
                return np.where(p["df"] > 2, p["scale"] ** 2 / (1 - 2 / p["df"]), np.inf)
            # Paths share one df and one skew, so this factor is often a single number.
            standard = (1 + 3 * p["skew"] ** 2) / (1 - 2 / p["df"]) - self._standard_mean(p) ** 2
            return p["scale"] ** 2 * np.where(p["df"] > 2, standard, np.inf)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        is_one_value = x.shape == (1,) == p["loc"].shape == p["scale"].shape == p["df"].shape
        if is_one_value and "skew" not in p and p["df"].item() < _SCALAR_DF_LIMIT:
            # On one value, NumPy's calls would be a tenth of an update.
            return np.array([_one_t_log_density(x.item(), p["loc"].item(), p["scale"].item(), p["df"].item())])
        z, _ = self._standardised(x, p)
        return t_log_densities(z, p["scale"], p["df"])

    def quick_log_mean_density(self, points: Floats, p: Parameters) -> Floats | None:
        skew = p.get("skew", np.zeros(1))
        has_one_shape = p["df"].size == skew.size == 1 and p["df"].item() <= MOST_DF
        if not (has_one_shape and p["loc"].size == p["scale"].size == points.size and points.shape[1] >= WIDTH):
            return None
        loc = p["loc"].reshape(points.shape)
        scale = p["scale"].reshape(points.shape)
        return t_log_mean_densities(points, loc, scale, p["df"].item(), skew.item())

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        from scipy.special import stdtr

        z, stretch = self._standardised(x, p)
        tail = stretch * stdtr(p["df"], -np.abs(z))
        return np.where(z < 0, tail, 1 - tail)

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        skew = p.get("skew", 0.0)
        is_below_mode = q < (1 - skew) / 2
        side = np.where(is_below_mode, -1.0, 1.0)
        stretch = 1 + side * skew
        tail = np.where(is_below_mode, q, 1 - q)
        return p["loc"] - side * stretch * p["scale"] * _t_quantiles(p["df"], tail / stretch)

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        """In closed form, from E[T; T > z] = (df + z^2) f(z) / (df - 1). It is -inf where df <= 1."""
        z, stretch = self._standardised(x, p)
        has_mean = p["df"] > 1
        df = np.where(has_mean, p["df"], 2.0)  # Any value that is safe to compute with.
        density = np.exp(t_log_densities(z, np.ones(len(z)), df))
        # E[T; T > |z|], scaled to the piece that x lies in.
        tail = stretch**2 * (1 + z * z / df) / (1 - 1 / df) * density
        about_loc = np.where(z < 0, 0.0, self.mean(p) - p["loc"]) - p["scale"] * tail
        return np.where(has_mean, p["loc"] * self.cdf(x, p) + about_loc, -np.inf)

    @staticmethod
    def _standardised(x: Floats, p: Parameters) -> tuple[Floats, float | Floats]:
        """x in the units of the standard t, and the stretch of the piece that it lies in."""
        z = (x - p["loc"]) / p["scale"]
        if "skew" not in p:
            return z, 1.0
        stretch = 1 + np.where(z < 0, -p["skew"], p["skew"])
        return z / stretch, stretch


def _t_log_mode_densities(df: Floats) -> Floats:
    """`special.t_log_mode_density` of an array. A single df needs no SciPy, whose import would slow a first fit."""
    log_densities = t_log_mode_density_series(df)
    is_small = df < T_SERIES_FROM
    if not is_small.any():
        return log_densities
    if df.min() == df.max():
        log_densities[is_small] = _python_t_log_mode_density(df.item(0))
        return log_densities

    from scipy.special import gammaln

    small = df[is_small]
    log_densities[is_small] = gammaln(0.5 * (small + 1)) - gammaln(0.5 * small) - 0.5 * np.log(small * math.pi)
    return log_densities


def _t_quantiles(df: Floats, levels: Floats) -> Floats:
    """Quantiles of the standard t. Neighbours that are alike, as the members of a mixture often are, share the work."""
    from scipy.special import stdtrit

    df, levels = np.broadcast_arrays(df, levels)
    if df.ndim != 1 or len(df) < _FEWEST_TO_SHARE:
        return stdtrit(df, levels)
    is_new = np.append(True, (df[1:] != df[:-1]) | (levels[1:] != levels[:-1]))
    return stdtrit(df[is_new], levels[is_new])[is_new.cumsum() - 1]


def t_log_densities(z: Floats, scale: Floats, df: Floats) -> Floats:
    """log(f(z) / scale), where f is the density of the standard t. df may be infinite."""
    df = np.minimum(df, _NORMAL_DF)
    with np.errstate(over="ignore"):
        return _t_log_mode_densities(df) - 0.5 * (df + 1) * np.log1p(z * z / df) - np.log(scale)


def _one_t_log_density(x: float, loc: float, scale: float, df: float) -> float:
    if scale == 0:
        return math.nan  # As from NumPy, where Python's division would raise.
    z = (x - loc) / scale
    return _python_t_log_mode_density(df) - 0.5 * (df + 1) * math.log1p(z * z / df) - math.log(scale)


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
        in_support = self.support[symbol] == x
        probability = np.where(in_support, p["p"][np.arange(len(x)), symbol], 0.0)
        with np.errstate(divide="ignore"):
            return np.log(probability)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return np.sum(p["p"], axis=1, where=self.support <= x[:, None])

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        # The last sum is left out, since rounding may leave it below q.
        cumulative = np.cumsum(p["p"], axis=1)[:, :-1]
        symbol = np.sum(cumulative < np.reshape(q, (-1, 1)), axis=1)
        return self.support[symbol]

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        return np.sum(p["p"] * self.support, axis=1, where=self.support <= x[:, None])


class SciPyFamily(Family):
    """A family from scipy.stats, with the parameters under SciPy's names."""

    def __init__(self, family: Any) -> None:
        self._family = family
        self.discrete = hasattr(family, "logpmf")

    def mean(self, p: Parameters) -> Floats:
        """The mean, or the median of a member that has no finite mean."""
        mean = self._family.mean(**p)
        has_mean = np.isfinite(mean)
        if has_mean.all():
            return mean
        return np.where(has_mean, mean, self._family.median(**p))

    def variance(self, p: Parameters) -> Floats:
        variance = self._family.var(**p)
        return np.where(np.isnan(variance), np.inf, variance)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        if self.discrete:
            return self._family.logpmf(x, **p)
        return self._family.logpdf(x, **p)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        return self._family.cdf(x, **p)

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        return self._family.ppf(q, **p)
