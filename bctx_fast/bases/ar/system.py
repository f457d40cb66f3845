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
# Up to this length the pilot gets a writable copy of the series, so that all short fits use one compiled version.
_SHORT = 10_000
# The pilot samples this many rows, or this many for each column if that is more.
_PILOT_ROWS = 64
_PILOT_ROWS_PER_COLUMN = 4
# Steps of this share of the series cannot lock on to a season, as even ones can.
_GOLDEN_RATIO = 0.6180339887498949


def user_order(order: int, n_exog: int, intercept: bool) -> list[int]:
    """The column of each coefficient. Users list lags before exog; rows put lags last, so orders nest."""
    constant = [0] if intercept else []
    exog = range(1, 1 + n_exog)
    lags = range(1 + n_exog, 1 + n_exog + order)
    return [*constant, *lags, *exog]


def build_system(prior: Prior, order: int, intercept: bool, y: Floats, exog: Floats) -> System:
    """The kernels' constants, for a prior whose centre and scale are resolved. `exog` has a row for each value.

    Sums of squares cancel on prices near 1e9 and in near-perfect fits, so there the rows are whitened first.
    A unit lower-triangular change of basis leaves every pivot, and so the evidence, as it was.
    """
    basis = plain_basis(prior, order, exog.shape[1])
    root, packed = prior_arrays(prior, order, exog.shape[1], intercept)
    values = y if len(y) > _SHORT else np.array(y)
    # Row i predicts y[order + i], and reads row i of the exog that it is given.
    mixing, collinear = pilot(values, exog[order:], basis, root, intercept)
    if collinear:
        basis = _whitened(basis, mixing, y, exog)
        packed = pack_prior(mixing @ root, intercept)
    return System(basis, packed, noise_array(prior, intercept))


def rebased(system: System, prior: Prior, order: int, n_exog: int, intercept: bool) -> System:
    """Another prior, with the same centre and scale, on the same basis."""
    root, packed = prior_arrays(prior, order, n_exog, intercept)
    if len(system.basis) > MIXING:
        packed = pack_prior(system.basis[MIXING:] @ root, intercept)
    return System(system.basis, packed, noise_array(prior, intercept))


def noise_array(prior: Prior, intercept: bool) -> Floats:
    """`System.noise`: tau, lam, the known variance, the intercept and the scale."""
    if isinstance(prior, KnownVariance):
        return np.array([0.0, 0.0, prior.variance, intercept, 1.0])
    return np.array([prior.tau, prior.lam, 0.0, intercept, prior.scale])


def plain_basis(prior: Prior, order: int, n_exog: int) -> Floats:
    """The basis that only standardises each column as the prior says: anchors, units and offsets, in shape (3, k)."""
    if isinstance(prior, KnownVariance):
        k = n_exog + order + 2
        return np.array([(0.0,) * k, (1.0,) * k, (0.0,) * k])
    assert prior.center is not None and prior.scale is not None, "the prior must be resolved"
    exog_center = prior.exog_center or (0.0,) * n_exog
    exog_scale = prior.exog_scale or (1.0,) * n_exog
    if len(exog_center) != n_exog or len(exog_scale) != n_exog:
        raise InputError(f"The prior was set for other exog than these {n_exog} columns. Use prior=None.")
    lags_and_y = order + 1
    anchors = [0.0, *exog_center] + [prior.center] * lags_and_y
    units = [1.0] + [1 / scale for scale in exog_scale] + [1 / prior.scale] * lags_and_y
    offsets = [0.0] * len(units)
    return np.array([anchors, units, offsets])


def prior_arrays(prior: Prior, order: int, n_exog: int, intercept: bool) -> tuple[Floats, Floats]:
    """A lower-triangular root R of the prior's statistics, in shape (k, k), and `pack_prior` of it. Both are shared."""
    variance = prior.variance if isinstance(prior, KnownVariance) else 1.0
    return _prior_arrays(prior.mean, prior.cov, variance, order, n_exog, intercept)


@lru_cache(maxsize=256)
def _prior_arrays(
    mean: Any, cov: Any, variance: float, order: int, n_exog: int, intercept: bool
) -> tuple[Floats, Floats]:
    """R R' = [[P, P mean], [mean' P, mean' P mean]], for the precision P = variance * inv(cov)."""
    columns = user_order(order, n_exog, intercept)
    size = len(columns)
    k = order + n_exog + 2
    for name, value in (("mean", mean), ("cov", cov)):
        if np.ndim(value) and len(value) != size:
            raise InputError(
                f"The prior's {name} has {len(value)} entries, but the model has {size} coefficients "
                "(intercept, lags, exog). Give one for each, or a single number."
            )
    inverse = np.linalg.inv(cov) if np.ndim(cov) == 2 else np.diag(1 / np.broadcast_to(cov, size))
    precision = np.eye(k - 1)
    precision[np.ix_(columns, columns)] = variance * inverse
    center = np.zeros(k - 1)
    center[columns] = mean
    root = np.zeros((k, k))
    root[:-1, :-1] = np.linalg.cholesky(precision)
    root[-1, :-1] = center @ root[:-1, :-1]
    return root, pack_prior(root, intercept)


def pack_prior(root: Floats, intercept: bool) -> Floats:
    """The `prior` argument of the kernels. Its factor comes from the root, which does not cancel."""
    diagonal = np.append(np.diag(root)[:-1], 1.0)
    factor = root / diagonal
    np.fill_diagonal(factor, np.diag(root) ** 2)
    inverse_pivots = diagonal**-2.0
    if not intercept:
        inverse_pivots[0] = 0.0
    statistics = (root @ root.T)[np.tri(len(root), dtype=bool)]
    return np.concatenate([factor.ravel(), inverse_pivots, statistics])


def _whitened(plain: Floats, mixing: Floats, y: Floats, exog: Floats) -> Floats:
    """The basis that mixes the plain one's rows.

    Rows are anchored at values from the data, so that the subtraction is exact. That moves column j by
    (new anchor - old anchor) * unit. The offset gives back mixing @ moves, summed in rational arithmetic.
    """
    first_lag = 1 + exog.shape[1]
    middle = len(y) // 2
    basis = np.vstack([plain, mixing])
    basis[ANCHOR, 1:] = y[middle]
    if exog.size:
        basis[ANCHOR, 1:first_lag] = exog[middle]

    def move(column: int) -> Fraction:
        change = Fraction(basis.item(ANCHOR, column)) - Fraction(plain.item(ANCHOR, column))
        return change * Fraction(plain.item(UNIT, column))

    constant_and_exog = [Fraction(1), *map(move, range(1, first_lag))]
    # The lags and y share one move.
    lag_move = move(first_lag)
    for a, weights in enumerate(mixing.tolist()):
        # Two floats hold the sum of the lags' weights to 32 digits.
        high = math.fsum(weights[first_lag:])
        low = math.fsum([*weights[first_lag:], -high])
        offset = (Fraction(high) + Fraction(low)) * lag_move
        for weight, own_move in zip(weights[:first_lag], constant_and_exog, strict=True):
            offset += Fraction(weight) * own_move
        basis[OFFSET, a] = offset
    return basis


@jit(heap=True, scalar=True)
def pilot(y: Floats, exog: Floats, basis: Floats, root: Floats, intercept: bool) -> tuple[Floats, bool]:
    """The mixing that whitens the prior plus a sample of rows, and whether the rows need it.

    Givens rotations add each sampled row to the prior's root, which squares nothing and so does not cancel. If the
    result is L D^(1/2), with L unit lower-triangular, the mixing is inv(L), in shape (k, k).
    """
    k = basis.shape[1]
    order = k - exog.shape[1] - 2
    n = len(y) - order
    sample = min(n, max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * k))
    factor = np.empty((k, k))
    mixing = np.empty((k, k))
    row = np.empty((k + 1, 1))
    for a in range(k):
        for b in range(k):
            factor[a, b] = root[a, b]
            mixing[a, b] = 0.0

    first = 0 if intercept else 1
    for draw in range(sample):
        position = draw if sample == n else int(draw * _GOLDEN_RATIO % 1 * n)
        design(y, exog, basis, position, 1, row)
        for a in range(k):
            row[a, 0] *= math.sqrt(n / sample)
        for a in range(first, k):
            length = math.sqrt(factor[a, a] ** 2 + row[a, 0] ** 2)
            if length > 0:
                cos = factor[a, a] / length
                sin = row[a, 0] / length
                for b in range(a, k):
                    held = factor[b, a]
                    factor[b, a] = cos * held + sin * row[b, 0]
                    row[b, 0] = cos * row[b, 0] - sin * held

    collinear = False
    for a in range(k):
        mixing[a, a] = 1.0
        squares = factor[a, a] ** 2
        for b in range(a):
            squares += factor[a, b] ** 2
            for c in range(b + 1):
                mixing[a, c] -= factor[a, b] / factor[b, b] * mixing[b, c]
        collinear |= factor[a, a] ** 2 < _COLLINEAR * squares
    return mixing, collinear
