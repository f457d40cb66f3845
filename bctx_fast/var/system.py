"""A prior as the arrays that the kernels read.

For k series at order p, the plain row of a time is (1, x1, ..., xp, y): a constant, the lags and the values, each of
them a k-vector in standard units. Statistics are kept of the row in error-correction form,

    (1, x1, x1 - x2, ..., x[p-1] - xp, y - x1).

That is the same regression, with the same evidence, and it loses no digits to series that have a unit root.
"""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats
from bctx_fast.var.priors import NormalInverseWishart

# Every row has the constant, whose square counts the rows. With no intercept, this precision pins it to 0.
_PINNED = 1e100


class System(NamedTuple):
    """A row has d regressors and then k values, and w = d + k entries."""

    order: int
    df: float
    # Shape (k,).
    center: Floats
    scale: Floats
    # Turns a plain row into error-correction form. Shape (w, w).
    basis: Floats
    # The prior as sums of products of rows in that form: [[Q, Q M], [M'Q, P + M'Q M]] for the precision Q, the mean M
    # and the scale matrix P. Shape (w, w).
    gram: Floats
    # The squared diagonal of that matrix's Cholesky factor. Data can only add to it. Shape (w,).
    pivots: Floats


def build_system(prior: NormalInverseWishart, k: int, order: int, intercept: bool) -> System:
    """The system of a resolved prior, for k series. A prior of another size is refused."""
    if prior.df <= k - 1:
        raise InputError(f"The prior's df is {prior.df:g}, and {k} series need more than {k - 1}. Raise it.")
    d = 1 + order * k
    first = 0 if intercept else 1
    precision = np.zeros((d, d))
    precision[0, 0] = _PINNED
    precision[first:, first:] = np.linalg.inv(_square("cov", prior.cov, d - first, "regressors"))
    mean = np.zeros((d, k))
    mean[first:] = _mean_matrix(prior.mean, d - first, k)
    psi = _square("psi", prior.psi, k, "series")

    weighted_mean = precision @ mean
    plain = np.block([[precision, weighted_mean], [weighted_mean.T, psi + mean.T @ weighted_mean]])
    basis = _error_correction_basis(k, order)
    gram = basis @ plain @ basis.T
    diagonal = np.append(np.linalg.cholesky(gram[:d, :d]).diagonal(), np.linalg.cholesky(psi).diagonal())
    center = _by_series("center", prior.center, k)
    scale = _by_series("scale", prior.scale, k)
    return System(order, prior.df, center, scale, basis, gram, diagonal**2)


def _error_correction_basis(k: int, order: int) -> Floats:
    blocks = np.eye(order + 1)
    for lag in range(1, order):
        blocks[lag, lag - 1] = 1.0
        blocks[lag, lag] = -1.0
    if order:
        blocks[order, 0] = -1.0
    basis = np.eye(1 + (order + 1) * k)
    basis[1:, 1:] = np.kron(blocks, np.eye(k))
    return basis


def _wrong_size(name: str, shape: tuple[int, ...], needed: str) -> InputError:
    return InputError(f"The prior's {name} has the shape {shape}, and this model has {needed}. Size it for those.")


def _square(name: str, value: Any, size: int, what: str) -> Floats:
    """A number, a diagonal or a matrix, as a matrix of this size."""
    array = np.array(value)
    if array.shape != (size,) * array.ndim:
        raise _wrong_size(name, array.shape, f"{size} {what}")
    return array if array.ndim == 2 else array * np.eye(size)


def _mean_matrix(value: Any, regressors: int, k: int) -> Floats:
    array = np.array(value)
    if array.shape != (regressors, k)[: array.ndim]:
        raise _wrong_size("mean", array.shape, f"{regressors} regressors and {k} series")
    return array[:, None] if array.ndim == 1 else array


def _by_series(name: str, value: Any, k: int) -> Floats:
    if np.shape(value) not in ((), (k,)):
        raise _wrong_size(name, np.shape(value), f"{k} series")
    return np.full(k, value)
