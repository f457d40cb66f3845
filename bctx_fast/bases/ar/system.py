"""The prior and the basis of an AR fit, as the arrays that the kernels take."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.bases.ar.kernels import ANCHOR, MIXING, OFFSET, UNIT, System, design
from bctx_fast.bases.ar.priors import KnownVariance, Prior
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

NO_EXOG = np.empty((0, 0))
# Rows are whitened once a column is this close (in squares) to the span of the earlier ones.
_COLLINEAR = 1e-3


def user_order(order: int, n_exog: int, intercept: bool) -> list[int]:
    """The column of each coefficient. Users list lags before exog; rows put lags last, so orders nest."""
    return [0] * intercept + list(range(1 + n_exog, 1 + n_exog + order)) + list(range(1, 1 + n_exog))


def build_system(prior: Prior, order: int, intercept: bool, y: Floats, exog: Floats) -> System:
    """Sums of squares cancel on prices near 1e9 and near-perfect fits; there, whiten the rows first.

    A unit lower-triangular change of basis leaves every pivot, and so the evidence, as it was.
    """
    basis = plain_basis(prior, order, exog.shape[1])
    root, packed = prior_arrays(prior, order, exog.shape[1], intercept)
    mixing, collinear = pilot(y if len(y) > 10_000 else np.array(y), exog, basis, root, intercept)
    if collinear:
        basis, packed = _whitened(basis, mixing, y, exog), pack_prior(mixing @ root, intercept)
    return System(basis, packed, noise_array(prior, intercept))


def rebased(system: System, prior: Prior, order: int, n_exog: int, intercept: bool) -> System:
    """Another prior, with the same centre and scale, on the same basis."""
    root, packed = prior_arrays(prior, order, n_exog, intercept)
    if len(system.basis) > MIXING:
        packed = pack_prior(system.basis[MIXING:] @ root, intercept)
    return System(system.basis, packed, noise_array(prior, intercept))


def noise_array(prior: Prior, intercept: bool) -> Floats:
    if isinstance(prior, KnownVariance):
        return np.array([0.0, 0.0, prior.variance, intercept, 1.0])
    return np.array([prior.tau, prior.lam, 0.0, intercept, prior.scale])


def plain_basis(prior: Prior, order: int, n_exog: int) -> Floats:
    center, scale = getattr(prior, "center", 0.0), getattr(prior, "scale", 1.0)
    exog_center = getattr(prior, "exog_center", None) or (0.0,) * n_exog
    exog_scale = getattr(prior, "exog_scale", None) or (1.0,) * n_exog
    if len(exog_center) != n_exog or len(exog_scale) != n_exog:
        raise InputError(f"The prior was set for other exog than these {n_exog} columns. Use prior=None.")
    anchors = (0.0, *exog_center, *(center,) * (order + 1))
    units = (1.0, *(1 / s for s in exog_scale), *(1 / scale,) * (order + 1))
    return np.array([anchors, units, (0.0,) * len(units)])


def prior_arrays(prior: Prior, order: int, n_exog: int, intercept: bool) -> tuple[Floats, Floats]:
    return _prior_arrays(prior.mean, prior.cov, getattr(prior, "variance", 1.0), order, n_exog, intercept)


@lru_cache(maxsize=256)
def _prior_arrays(
    mean: Any, cov: Any, variance: float, order: int, n_exog: int, intercept: bool
) -> tuple[Floats, Floats]:
    """A lower-triangular root of the prior's statistics, and its packed form."""
    columns = user_order(order, n_exog, intercept)
    size, k = len(columns), order + n_exog + 2
    for name, value in (("mean", mean), ("cov", cov)):
        if np.ndim(value) and len(value) != size:
            raise InputError(
                f"The prior's {name} has {len(value)} entries, but the model has {size} coefficients "
                "(intercept, lags, exog). Give one for each, or a single number."
            )
    precision, center = np.eye(k - 1), np.zeros(k - 1)
    inverse = np.linalg.inv(cov) if np.ndim(cov) == 2 else np.diag(1 / np.broadcast_to(cov, size))
    precision[np.ix_(columns, columns)], center[columns] = variance * inverse, mean
    root = np.zeros((k, k))
    root[:-1, :-1] = np.linalg.cholesky(precision)
    root[-1, :-1] = center @ root[:-1, :-1]
    return root, pack_prior(root, intercept)


def pack_prior(root: Floats, intercept: bool) -> Floats:
    """The `prior` argument of the kernels. Its factor comes from the root, which does not cancel."""
    diagonal = np.append(np.diag(root)[:-1], 1.0)
    factor, inverse_pivots = root / diagonal, diagonal**-2.0
    np.fill_diagonal(factor, np.diag(root) ** 2)
    inverse_pivots[0] *= intercept
    return np.concatenate([factor.ravel(), inverse_pivots, (root @ root.T)[np.tri(len(root), dtype=bool)]])


def _whitened(plain: Floats, mixing: Floats, y: Floats, exog: Floats) -> Floats:
    """Anchor the rows at values from the data, an exact subtraction, and put the rest in the offset."""
    basis = np.vstack([plain, mixing])
    basis[ANCHOR, 1:] = y[len(y) // 2]
    if exog.size:
        basis[ANCHOR, 1 : 1 + exog.shape[1]] = exog[len(y) // 2]
    moves = [
        (Fraction(new) - Fraction(old)) * Fraction(unit)
        for new, old, unit in np.array([basis[ANCHOR], plain[ANCHOR], plain[UNIT]]).T[: 2 + exog.shape[1]].tolist()
    ]
    moves[0] = Fraction(1)
    first_lag = 1 + exog.shape[1]
    for a, row in enumerate(mixing.tolist()):
        # The lags and y share one move. Two floats hold the sum of their weights to 32 digits.
        high = math.fsum(row[first_lag:])
        shared = (Fraction(high) + Fraction(math.fsum([*row[first_lag:], -high]))) * moves[first_lag]
        basis[OFFSET, a] = shared + sum(Fraction(w) * move for w, move in zip(row[:first_lag], moves, strict=False))
    return basis


@jit(heap=True, scalar=True)
def pilot(y: Floats, exog: Floats, basis: Floats, root: Floats, intercept: bool) -> tuple[Floats, bool]:
    """The mixing that whitens the prior plus a sample of rows, and whether the rows need it."""
    k = basis.shape[1]
    n = len(y) - (k - exog.shape[1] - 2)
    sample = min(n, max(64, 4 * k))
    factor, row, mixing, collinear = np.empty((k, k)), np.empty((k + 1, 1)), np.empty((k, k)), False
    for a in range(k):
        for b in range(k):
            factor[a, b], mixing[a, b] = root[a, b], 0.0
    for draw in range(sample):
        # Golden-ratio steps cannot lock on to a season, as even ones can.
        design(y, exog, basis, draw if sample == n else int(draw * 0.6180339887498949 % 1 * n), 1, row)
        for a in range(k):
            row[a, 0] *= math.sqrt(n / sample)
        for a in range(0 if intercept else 1, k):
            length = math.sqrt(factor[a, a] ** 2 + row[a, 0] ** 2)
            if length > 0:
                cos, sin = factor[a, a] / length, row[a, 0] / length
                for b in range(a, k):
                    factor[b, a], row[b, 0] = (
                        cos * factor[b, a] + sin * row[b, 0],
                        cos * row[b, 0] - sin * factor[b, a],
                    )
    for a in range(k):
        mixing[a, a], squares = 1.0, factor[a, a] ** 2
        for b in range(a):
            squares += factor[a, b] ** 2
            for c in range(b + 1):
                mixing[a, c] -= factor[a, b] / factor[b, b] * mixing[b, c]
        collinear |= factor[a, a] ** 2 < _COLLINEAR * squares
    return mixing, collinear
