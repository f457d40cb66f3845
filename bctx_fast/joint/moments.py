"""Running means of the products of normal scores, and the correlations that they estimate.

Each mean is a sum with exponentially falling weights. It covers only the dates on which its series had values, so
holidays and late starts do not pull a correlation toward 0. The first axis of every table is over the rates of decay:
slow, then fast.
"""

from abc import abstractmethod
from typing import Self

import numpy as np

from bctx_fast.joint.correlation import Correlation, positive_definite
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints, State

# The share of its weight that each mean gives to a new date. From a trial on the FTSE shares.
RATES = np.array([1 / 1000, 1 / 120])
# A correlation near 0 is shrunk toward the one-factor model as if that had been seen on this many dates,
_PRIOR_DATES = 20.0
# and one near 1, whose estimate is far more exact, as if on this many.
_LEAST_PRIOR_DATES = 1.0
# The fast mean has half of its usual weight when it holds this many dates, as it does after a long halt.
_FEW_FAST_DATES = 5.0
# Factors explain at most this share of a series' variance.
_MOST_EXPLAINED = 0.98
# A large panel has a factor for each so many dates, up to this many.
_DATES_PER_FACTOR = 50
_MOST_FACTORS = 12
# The factors are found by this many rounds of subspace iteration.
_ITERATIONS = 8
# Added to the factors' variances, as a panel may have fewer directions than factors.
_RIDGE = 1e-6
# A date's weight is its coverage to this power. On simulated panels with sectors and late starts, lower powers left the
# correlations too high.
_COVERAGE_POWER = 4
# A factor is divided by the share of it that is present, but by no less than this part of the date's coverage.
_LEAST_SHARE = 0.5
# The usual coverage is the median of this many of the last training dates.
_USUAL_DATES = 60
_TINY = 1e-12


class Moments(Part):
    """The running means of a panel's scores. They never change: `after` makes new ones."""

    def to_state(self) -> State:
        return dict(vars(self))

    @abstractmethod
    def after(self, scores: Floats) -> Self:
        """The means after these scores, by date and series, with NaN where one is missing."""

    @abstractmethod
    def correlation(self, series: Ints, signs: Floats, fast_weight: float, shrinkage: float) -> Correlation:
        """The blend of the slow and fast estimates for these series, shrunk toward one factor.

        `signs` is 1 for each of them that moves with the market, and -1 for each that moves against it.
        """


def _date_weights(count: int, rates: Floats) -> tuple[Floats, Floats]:
    """The weight of each of `count` new dates, shape (rates, count), and the weight that the earlier sums keep."""
    kept = 1 - rates[:, None]
    return kept ** np.arange(count - 1, -1, -1), kept[:, 0] ** count


def _padded(table: Floats, shape: tuple[int, ...]) -> Floats:
    """With zeros for new series."""
    if table.shape == shape:
        return table
    return np.pad(table, [(0, new - old) for old, new in zip(table.shape, shape, strict=True)])


class PairMoments(Moments):
    """For every pair (i, j), over the dates that both have: the sums of s_i s_j, of s_i^2, and of 1."""

    kind = "pair moments"

    def __init__(self, products: Floats, squares: Floats, counts: Floats) -> None:
        self.products = products
        self.squares = squares
        self.counts = counts

    @classmethod
    def empty(cls) -> Self:
        return cls(*np.zeros((3, len(RATES), 0, 0)))

    def after(self, scores: Floats, rates: Floats = RATES) -> Self:
        weights, kept = _date_weights(len(scores), rates)
        present = (~np.isnan(scores)).astype(float)
        filled = np.nan_to_num(scores)

        def added(sums: Floats, left: Floats, right: Floats) -> Floats:
            new = (left.T * weights[:, None]) @ right
            return kept[:, None, None] * _padded(sums, new.shape) + new

        return type(self)(
            added(self.products, filled, filled),
            added(self.squares, filled**2, present),
            added(self.counts, present, present),
        )

    def estimates(self) -> Floats:
        """Each pair's correlation. It is 0 for a pair with no date in common."""
        return self.products / np.sqrt(self.squares * self.squares.swapaxes(1, 2) + _TINY)

    def correlation(self, series: Ints, signs: Floats, fast_weight: float, shrinkage: float) -> Correlation:
        pairs = np.ix_(np.arange(len(RATES)), series, series)
        matrix = blended(self.estimates()[pairs], self.counts[pairs], signs, fast_weight, shrinkage)
        return Correlation.of_matrix(positive_definite(matrix))


def blended(estimates: Floats, counts: Floats, signs: Floats, fast_weight: float, shrinkage: float) -> Floats:
    """Correlation matrices from the slow and fast `estimates` and their `counts`, each of shape (2, ..., n, n).

    A blended correlation r moves toward the one-factor model's by the share shrinkage * (1 - r^2)^2, and further while
    it rests on few dates. That factor is the sampling variance of r, so close pairs keep their hedge.
    """
    slow, fast = estimates
    slow_counts, fast_counts = counts
    blend = slow + fast_weight * fast_counts / (fast_counts + _FEW_FAST_DATES) * (fast - slow)
    loadings = _market_loadings(blend, slow_counts, signs)
    target = loadings[..., :, None] * loadings[..., None, :]

    uncertainty = (1 - blend**2) ** 2
    prior_dates = _LEAST_PRIOR_DATES + _PRIOR_DATES * uncertainty
    trust = (1 - shrinkage * uncertainty) * slow_counts / (slow_counts + prior_dates)
    matrices = target + trust * (blend - target)
    np.einsum("...ii->...i", matrices)[...] = 1.0
    return matrices


def _market_loadings(correlations: Floats, counts: Floats, signs: Floats) -> Floats:
    """Each series' loading on one factor: its mean correlation with the others, over the root of the mean of those.

    A series with few dates is taken to be like the others.
    """
    others = counts * (1 - np.eye(len(signs)))
    sums = (correlations * others) @ signs * signs
    totals = others.sum(axis=-1)
    overall = sums.sum(axis=-1, keepdims=True) / (totals.sum(axis=-1, keepdims=True) + _TINY)
    overall = np.maximum(overall, _TINY)
    prior_total = _PRIOR_DATES * len(signs)
    means = (sums + prior_total * overall) / (totals + prior_total)
    # Where the series share almost nothing, the ratio would be noise over noise.
    bound = np.minimum(2 * np.sqrt(overall), _MOST_EXPLAINED)
    return signs * np.clip(means / np.sqrt(overall), -bound, bound)


class FactorMoments(Moments):
    """The sums that regress each series on a few factors, so that the cost is linear in the number of series.

    A date's factors f are its scores times `basis`, which training fixes. For each series there are the sums of s f,
    of s^2 and of 1, and for the panel those of f f' and of 1.

    A date's coverage is the share of the squared basis that its series hold, which is 1 on a usual date. Where it is
    low, as on a holiday of most series, the factors are mostly noise, and the date has little weight in every sum.
    """

    kind = "factor moments"

    def __init__(
        self, basis: Floats, products: Floats, squares: Floats, counts: Floats, factors: Floats, dates: Floats
    ) -> None:
        self.basis = basis
        self.products = products
        self.squares = squares
        self.counts = counts
        self.factors = factors
        self.dates = dates

    @classmethod
    def for_panel(cls, scores: Floats) -> Self:
        """Empty sums, with the principal components of these scores as the basis."""
        count = min(1 + len(scores) // _DATES_PER_FACTOR, _MOST_FACTORS)
        rates = len(RATES)
        by_series = np.zeros((rates, 0))
        basis = principal_components(scores, count)
        coverages = ~np.isnan(scores) @ np.mean(basis**2, axis=1)
        basis /= np.sqrt(np.median(coverages[coverages > 0][-_USUAL_DATES:]))
        products = np.zeros((rates, 0, count))
        return cls(basis, products, by_series, by_series, np.zeros((rates, count, count)), np.zeros(rates))

    def after(self, scores: Floats) -> Self:
        """See `Moments.after`. A series that training did not see has no part in the factors."""
        weights, kept = _date_weights(len(scores), RATES)
        present = ~np.isnan(scores)
        filled = np.nan_to_num(scores)
        basis = _padded(self.basis, (scores.shape[1], self.basis.shape[1]))
        shares = present @ basis**2
        coverages = shares.mean(axis=1)
        # Divided by the share of each component that is present, so that a holiday does not shrink it.
        factors = filled @ basis / (np.maximum(shares, _LEAST_SHARE * coverages[:, None]) + _TINY)
        weights = weights * np.minimum(coverages, 1.0) ** _COVERAGE_POWER
        weighted = weights[:, :, None] * factors

        def added(sums: Floats, new: Floats) -> Floats:
            return (kept * _padded(sums, new.shape).T).T + new

        return type(self)(
            basis,
            added(self.products, filled.T @ weighted),
            added(self.squares, weights @ filled**2),
            added(self.counts, weights @ present),
            added(self.factors, factors.T @ weighted),
            added(self.dates, weights.sum(axis=1)),
        )

    def correlation(self, series: Ints, signs: Floats, fast_weight: float, shrinkage: float) -> Correlation:
        """The first factor stands for the market. The others are shrunk by their own strength, and not by `shrinkage`.

        A factor keeps the share of its variance that stands above what the series' own noise would give it.
        """
        counts = self.counts[:, series, None]
        covariances = self.factors / (self.dates[:, None, None] + _TINY)
        roots = np.linalg.cholesky(covariances + _RIDGE * np.eye(covariances.shape[1]))
        with_factors = self.products[:, series] / np.sqrt(self.squares[:, series, None] * counts + _TINY)
        slow, fast = np.linalg.solve(roots, with_factors.swapaxes(1, 2)).swapaxes(1, 2)
        slow_counts, fast_counts = counts
        loadings = slow + fast_weight * fast_counts / (fast_counts + _FEW_FAST_DATES) * (fast - slow)

        trust = slow_counts / (slow_counts + _PRIOR_DATES)
        usual = np.sum(trust[:, 0] * signs * loadings[:, 0]) / (trust.sum() + _TINY)
        loadings *= trust
        loadings[:, 0] += (1 - trust[:, 0]) * signs * usual
        strengths = np.sum(loadings**2, axis=0)
        noise = max(1 - strengths.sum() / len(series), 0.0) * (1 + len(series) / (self.dates[0] + 1))
        loadings[:, 1:] *= np.sqrt(np.maximum(1 - noise / (strengths[1:] + _TINY), 0.0))
        explained = np.sum(loadings**2, axis=1, keepdims=True)
        loadings *= np.sqrt(_MOST_EXPLAINED / np.maximum(explained, _MOST_EXPLAINED))
        return Correlation(loadings, 1 - np.sum(loadings**2, axis=1))


def principal_components(scores: Floats, count: int) -> Floats:
    """The leading directions of scores by date and series, shape (series, count), with the slow mean's weights."""
    weights, _ = _date_weights(len(scores), RATES)
    weighted = np.nan_to_num(scores) * np.sqrt(weights[0])[:, None]
    # The start is drawn by date, so that it does not depend on series which have no value yet.
    basis = weighted.T @ np.random.default_rng(0).standard_normal((len(scores), count))
    for _ in range(_ITERATIONS):
        basis, _ = np.linalg.qr(weighted.T @ (weighted @ basis))
    _, _, rotation = np.linalg.svd(weighted @ basis, full_matrices=False)
    basis = basis @ rotation.T
    return basis * np.where(basis.sum(axis=0) < 0, -1.0, 1.0)
