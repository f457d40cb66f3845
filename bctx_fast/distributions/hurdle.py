"""Hurdle distributions: a value is 0, or with the probability `chance` it is drawn from a distribution above 0."""

from abc import abstractmethod

import numpy as np

from bctx_fast.distributions import negative_binomial
from bctx_fast.distributions.families import LOWEST_LEVEL, Family
from bctx_fast.utils.types import Bools, Floats, Parameters

# Levels stay at or below this, since the quantile at 1 is infinite, and a sum of probabilities may never come nearer.
HIGHEST_LEVEL = 1 - 1e-12
# Points of the Gauss-Hermite rule for the mean of the smaller of two amounts.
_HERMITE_POINTS = 24


class Hurdle(Family):
    """A subclass describes S, which is the value given that it is not 0."""

    @abstractmethod
    def size_mean(self, p: Parameters) -> Floats: ...

    @abstractmethod
    def size_variance(self, p: Parameters) -> Floats: ...

    @abstractmethod
    def size_log_density(self, x: Floats, p: Parameters) -> Floats:
        """For x above 0, as in `size_cdf` and `size_partial_mean`."""

    @abstractmethod
    def size_cdf(self, x: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def size_partial_mean(self, x: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def size_quantile(self, levels: Floats, p: Parameters) -> Floats: ...

    @abstractmethod
    def size_mean_minimum(self, p: Parameters) -> Floats:
        """E[min(S, S')] for two independent draws."""

    def mean(self, p: Parameters) -> Floats:
        return p["chance"] * self.size_mean(p)

    def variance(self, p: Parameters) -> Floats:
        return p["chance"] * (self.size_variance(p) + (1 - p["chance"]) * self.size_mean(p) ** 2)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        above = np.log(p["chance"]) + self.size_log_density(_positive(x), p)
        elsewhere = np.where(x == 0, np.log1p(-p["chance"]), -np.inf)
        return np.where(x > 0, above, elsewhere)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        share = np.where(x > 0, self.size_cdf(_positive(x), p), 0.0)
        return np.where(x < 0, 0.0, 1 - p["chance"] * (1 - share))

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        levels = 1 - (1 - q) / p["chance"]
        return np.where(levels > 0, self.size_quantile(levels.clip(LOWEST_LEVEL, HIGHEST_LEVEL), p), 0.0)

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        return np.where(x > 0, p["chance"] * self.size_partial_mean(_positive(x), p), 0.0)

    def half_mean_difference(self, p: Parameters) -> Floats:
        """E[X] - E[min(X, X')]."""
        return self.mean(p) - p["chance"] ** 2 * self.size_mean_minimum(p)


def _positive(x: Floats) -> Floats:
    """x, with any value that is safe to compute with where it is not above 0."""
    return np.where(x > 0, x, 1.0)


class Counts(Hurdle):
    """S - 1 is negative binomial, with the mean `excess` and the shape `shape`."""

    discrete = True
    has_cheap_moments = True

    def size_mean(self, p: Parameters) -> Floats:
        return 1 + p["excess"]

    def size_variance(self, p: Parameters) -> Floats:
        return p["excess"] + p["excess"] ** 2 / p["shape"]

    def size_log_density(self, x: Floats, p: Parameters) -> Floats:
        counts = np.ceil(x)
        return np.where(x == counts, negative_binomial.log_probabilities(counts - 1, p["excess"], p["shape"]), -np.inf)

    def size_cdf(self, x: Floats, p: Parameters) -> Floats:
        return negative_binomial.cdf(np.floor(x) - 1, p["excess"], p["shape"])

    def size_partial_mean(self, x: Floats, p: Parameters) -> Floats:
        return self.size_cdf(x, p) + negative_binomial.partial_mean(np.floor(x) - 1, p["excess"], p["shape"])

    def size_quantile(self, levels: Floats, p: Parameters) -> Floats:
        # Copies are contiguous and writable, so the kernel is compiled once.
        return 1 + negative_binomial.quantiles(levels, p["excess"].copy(), p["shape"].copy())

    def size_mean_minimum(self, p: Parameters) -> Floats:
        return self.size_mean(p) - negative_binomial.mean_difference(p["excess"], p["shape"]) / 2


class Amounts(Hurdle):
    """S is a generalised beta of the second kind (GB2): scale * (B / (1 - B))^power, where B ~ Beta(left, right).

    The gamma, the Weibull and the lognormal are its limits. Moments exist below the order right / power, which the
    parameters must keep above 2. A 0 is scored by its probability, and any other value by its density.
    """

    has_smoothed_sums = True

    def at_atoms(self, x: Floats) -> Bools:
        return x == 0

    @staticmethod
    def _log_moment(order: int, p: Parameters) -> Floats:
        """log E[(S / scale)^order]."""
        from scipy.special import betaln

        shift = order * p["power"]
        return betaln(p["left"] + shift, p["right"] - shift) - betaln(p["left"], p["right"])

    @staticmethod
    def _log_odds(x: Floats, p: Parameters) -> Floats:
        """The log odds of B at which S is x."""
        return (np.log(x) - np.log(p["scale"])) / p["power"]

    def size_mean(self, p: Parameters) -> Floats:
        return p["scale"] * np.exp(self._log_moment(1, p))

    def size_variance(self, p: Parameters) -> Floats:
        first = self._log_moment(1, p)
        return (p["scale"] * np.exp(first)) ** 2 * np.expm1(self._log_moment(2, p) - 2 * first)

    def size_log_density(self, x: Floats, p: Parameters) -> Floats:
        return logit_beta_log_density(self._log_odds(x, p), p["left"], p["right"]) - np.log(p["power"]) - np.log(x)

    def size_cdf(self, x: Floats, p: Parameters) -> Floats:
        from scipy.special import betainc, expit

        return betainc(p["left"], p["right"], expit(self._log_odds(x, p)))

    def size_partial_mean(self, x: Floats, p: Parameters) -> Floats:
        tilted = p | {"left": p["left"] + p["power"], "right": p["right"] - p["power"]}
        return self.size_mean(p) * self.size_cdf(x, tilted)

    def size_quantile(self, levels: Floats, p: Parameters) -> Floats:
        return p["scale"] * np.exp(p["power"] * logit_beta_quantile(levels, p["left"], p["right"]))

    def size_mean_minimum(self, p: Parameters) -> Floats:
        """The mean of 2 (1 - u) Q(u) over the level u, by quadrature in its normal score."""
        from scipy.special import ndtr

        scores, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)
        total = np.zeros(len(p["scale"]))
        for level, weight in zip(ndtr(scores).clip(max=HIGHEST_LEVEL), weights / weights.sum(), strict=True):
            total += 2 * weight * (1 - level) * self.size_quantile(level, p)
        return total


def logit_beta_log_density(z: Floats, left: float | Floats, right: float | Floats) -> Floats:
    """The log density of z = log(B / (1 - B)), where B ~ Beta(left, right)."""
    from scipy.special import betaln

    return left * z - (left + right) * np.logaddexp(0.0, z) - betaln(left, right)


def logit_beta_quantile(levels: float | Floats, left: float | Floats, right: float | Floats) -> Floats:
    """The quantile of that z. B and 1 - B are found apart, so that both tails keep their digits."""
    from scipy.special import betainccinv, betaincinv

    if np.ndim(levels) == 0 and np.ptp(left) == np.ptp(right) == 0:
        # The members of one forest share their shape.
        left = np.ravel(left)[:1]
        right = np.ravel(right)[:1]
    with np.errstate(divide="ignore"):
        return np.log(betaincinv(left, right, levels)) - np.log(betainccinv(right, left, levels))
