"""The density of the t copula, and the sample of a panel on which its parameters are estimated."""

import math

import numpy as np

from bctx_fast.utils.types import Floats, Ints

# Parameters are estimated on at most this many series, so that the cost does not grow with the panel.
_SAMPLED_SERIES = 40
# Series with a higher correlation than this count as equal.
_TWIN_CORRELATION = 0.999
# The degrees of freedom that are tried.
DF_GRID = (3.0, 4.0, 6.0, 8.0, 11.0, 15.0, 20.0, 28.0, 40.0, 80.0)
# PIT values stay this far inside (0, 1), so that their scores are finite.
_LEAST_PIT = 1e-12


def normal_scores(pits: Floats) -> Floats:
    """The standard normal quantiles of PIT values. NaN stays NaN."""
    from scipy.special import ndtri

    return ndtri(np.clip(pits, _LEAST_PIT, 1 - _LEAST_PIT))


def t_scores(scores: Floats, df: float) -> Floats:
    """The standard t's quantiles at the levels of these normal scores."""
    from scipy.special import ndtr, stdtrit

    if math.isinf(df):
        return scores
    return -np.sign(scores) * stdtrit(df, ndtr(-np.abs(scores)))


def copula_log_density(scores: Floats, distance: Floats | float, log_determinant: Floats | float, df: float) -> Floats:
    """The log density of the t copula at t scores s, whose last axis is over series and has NaN for a missing one.

    It is that of the multivariate t, from s' R^-1 s and log |R|, less those of the standard t at each score.
    """
    from scipy.special import gammaln

    count = np.sum(~np.isnan(scores), axis=-1)
    squares = np.nan_to_num(scores) ** 2
    if math.isinf(df):
        return (squares.sum(axis=-1) - distance - log_determinant) / 2
    constant = gammaln((df + count) / 2) + (count - 1) * gammaln(df / 2) - count * gammaln((df + 1) / 2)
    joint = -log_determinant / 2 - (df + count) / 2 * np.log1p(distance / df)
    return constant + joint + (df + 1) / 2 * np.log1p(squares / df).sum(axis=-1)


def log_likelihood(matrices: Floats, scores: Floats, df: float) -> float:
    """The copula's log density of t scores by date and series, summed over the dates, each with its own matrix."""
    present = ~np.isnan(scores)
    if not present.all():
        matrices = np.where(present[:, :, None] & present[:, None, :], matrices, np.eye(scores.shape[1]))
    roots = np.linalg.cholesky(matrices)
    diagonals = np.einsum("tii->ti", roots)
    # Forward substitution for all dates at once, which NumPy has no routine for.
    whitened = np.nan_to_num(scores)
    for i in range(scores.shape[1]):
        whitened[:, i] -= np.einsum("tj,tj->t", roots[:, i, :i], whitened[:, :i])
        whitened[:, i] /= diagonals[:, i]
    distances = np.sum(whitened**2, axis=1)
    return float(copula_log_density(scores, distances, 2 * np.log(diagonals).sum(axis=1), df).sum())


def sampled_series(scores: Floats) -> Ints:
    """Evenly spaced series among those that have scores. Of any that are nearly equal, only the first is taken.

    Equal series have an unbounded density, which would decide every parameter.
    """
    scored = np.flatnonzero(~np.isnan(scores).all(axis=0))
    spaced = scored[np.unique(np.linspace(0, len(scored) - 1, min(len(scored), _SAMPLED_SERIES)).astype(int))]
    filled = np.nan_to_num(scores[:, spaced])
    products = filled.T @ filled
    sizes = np.sqrt(np.diag(products))
    is_twin = np.abs(products) > _TWIN_CORRELATION * np.outer(sizes, sizes)
    return spaced[~np.tril(is_twin, -1).any(axis=1)]
