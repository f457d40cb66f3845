"""Draws of one step that give a portfolio's tails with little Monte Carlo noise.

A portfolio is nearly a function of one linear combination of t scores, which is itself a t. So that combination is not
drawn: it runs through a fine grid that reaches far into both tails, and each point has its exact probability. Only what
is left of the scores is drawn, given that point.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.scores import error_table
from bctx_fast.utils.types import Floats

# No one-step draw lies beyond this normal score of its margin, which has one outcome in a million beyond it. Without a
# cap, a short position would have no expected shortfall, since the exponential of a t has no mean.
SCORE_CAP = 4.75
# The scores at which `error_table` has its quantiles.
_TABLE_REACH = 7.0


class Sampling(NamedTuple):
    """How many scenarios to draw, and from which random numbers."""

    draws: int
    seed: int = 0
    # The origins of a backtest share their normal draws, and pair them with the grid in another way for each number.
    number: int = 0


class Scenarios(NamedTuple):
    """Weighted draws of some series."""

    # Shape (draws, series).
    values: Floats
    # Shape (draws,). They sum to 1.
    probabilities: Floats

    def one_in(self, count: int, first: int) -> "Scenarios":
        """Every `count`th draw from `first` on. They cover the same strata on a coarser grid."""
        probabilities = self.probabilities[first::count]
        return Scenarios(self.values[first::count], probabilities / probabilities.sum())


def t_of_normal(scores: Floats, df: float) -> Floats:
    """The standard t's quantiles at the levels of these normal scores."""
    table = error_table(df)
    return np.interp(scores, np.linspace(-_TABLE_REACH, _TABLE_REACH, len(table)), table)


@lru_cache(maxsize=4)
def _strata(count: int) -> tuple[Floats, Floats]:
    """The middles of equal slices of the normal scores within the cap, and the probability of each."""
    from scipy.special import ndtr

    edges = np.linspace(-SCORE_CAP, SCORE_CAP, count + 1)
    probabilities = np.diff(ndtr(edges))
    return (edges[1:] + edges[:-1]) / 2, probabilities / probabilities.sum()


@lru_cache(maxsize=2)
def _normals(count: int, width: int, seed: int) -> Floats:
    return np.random.default_rng(seed).standard_normal((count, width))


def mixing_draws(df: float, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Draws of sqrt(df / chi2(df)), which turn normal draws into those of a t."""
    return np.ones(shape) if math.isinf(df) else np.sqrt(df / rng.chisquare(df, shape))


@lru_cache(maxsize=16)
def _mixing(count: int, df: float, seed: int) -> Floats:
    return mixing_draws(df, (count,), np.random.default_rng([seed, 1]))


@lru_cache(maxsize=16)
def _combinations(count: int, df: float) -> Floats:
    middles, _ = _strata(count)
    return t_of_normal(middles, df)


def stratified_scores(loadings: Floats, unique: Floats, df: float, direction: Floats, sampling: Sampling) -> Scenarios:
    """Weighted draws of a multivariate t, stratified along `direction`.

    Its scale matrix is S = loadings loadings' + diag(unique). With a = direction / sqrt(direction' S direction), the
    combination l = a's is a standard t. Given l, and with z ~ N(0, S),

        s = l S a + sqrt((df + l^2) / chi2(df + 1)) (z - (a'z) S a)
    """
    count, seed, number = sampling
    size, factors = loadings.shape
    direction = direction / np.abs(direction).max()
    along = loadings @ (loadings.T @ direction) + unique * direction
    deviation = np.sqrt(direction @ along)
    direction = direction / deviation
    along = along / deviation

    # Rounded up, so that books which differ by a few closed positions share their draws.
    normals = _normals(count, factors + 16 * math.ceil(size / 16), seed)
    scores = normals[:, :factors] @ loadings.T
    if unique.any():
        scores += normals[:, factors : factors + size] * np.sqrt(unique)

    _, probabilities = _strata(count)
    order = np.roll(np.arange(count), number)
    combination = _combinations(count, df)[order]
    stretch = np.sqrt(1 + (combination**2 - 1) / (df + 1)) * _mixing(count, df + 1, seed)
    shift = combination - stretch * (scores @ direction)
    scores *= stretch[:, None]
    scores += shift[:, None] * along
    return Scenarios(scores, probabilities[order])
