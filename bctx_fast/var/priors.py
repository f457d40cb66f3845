"""The prior of a vector autoregression, and the default that is free of units."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from bctx_fast.bases.ar.units import center_and_scale
from bctx_fast.data.series import read_only
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

_SHAPES = {1: "a number or a vector", 2: "a number, a vector or a matrix"}


def _frozen(name: str, value: Any, most_dimensions: int) -> Any:
    """A number, or nested tuples of them, so that the prior can be hashed."""
    refusal = InputError(f"The prior's {name} must be {_SHAPES[most_dimensions]}, all finite, not {value!r:.80}.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise refusal from None
    if array.dtype.kind not in "iuf" or array.ndim > most_dimensions or not np.isfinite(array).all():
        raise refusal
    listed: Any = array.astype(float).tolist()
    if array.ndim == 2:
        return tuple(map(tuple, listed))
    return tuple(listed) if array.ndim else listed


def _check_positive(name: str, value: Any) -> None:
    """Refuse a number or a diagonal that is not above 0, and a matrix that is not positive definite."""
    array = np.array(value)
    is_positive = bool((array > 0).all())
    if array.ndim == 2:
        is_symmetric = array.shape == array.T.shape and np.allclose(array, array.T, atol=0)
        is_positive = is_symmetric and _has_cholesky_factor(array)
    if not is_positive:
        raise InputError(f"The prior's {name} must be positive: numbers above 0, or a positive definite matrix.")


def _has_cholesky_factor(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


@dataclass(frozen=True)
class NormalInverseWishart:
    """The prior of y = B'z + e with e ~ Normal(0, S): S ~ InvWishart(df, psi), and B ~ MatrixNormal(mean, cov, S).

    The regressors z are the intercept, then the first lag of every series, then the second, and so on. The prior is
    set on (y - center) / scale, by default the data's own units. For one series it is
    `NormalInverseGamma(df / 2, psi / 2, mean, cov)`.

    Parameters
    ----------
    df : float
        The degrees of freedom of the inverse Wishart. It must be above the number of series less 1.
    psi : float, sequence of float or matrix
        Its scale matrix: one number for the whole diagonal, a diagonal, or the matrix.
    mean : float, sequence of float or matrix, default 0
        The prior mean of B, with a row for each regressor and a column for each series. A vector serves every column.
    cov : float, sequence of float or matrix, default 1
        The covariance among the regressors' coefficients, over the noise variance: one number, a diagonal or a matrix.
    center : float, sequence of float or None, default 0
        One for all series, or one for each. None is the mean of the training data, or 0 with no intercept.
    scale : float, sequence of float or None, default 1
        Likewise. None is the residual deviation of each series' own AR(1) on the training data.
    """

    df: float
    psi: Any
    mean: Any = 0.0
    cov: Any = 1.0
    _: KW_ONLY
    center: Any = 0.0
    scale: Any = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", checks.positive("The prior's df", self.df))
        for name in ("psi", "mean", "cov"):
            object.__setattr__(self, name, _frozen(name, getattr(self, name), 2))
        for name in ("center", "scale"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _frozen(name, getattr(self, name), 1))
        _check_positive("psi", self.psi)
        _check_positive("cov", self.cov)
        if self.scale is not None:
            _check_positive("scale", self.scale)


def resolve_prior(
    prior: NormalInverseWishart | None, values: Floats, order: int, intercept: bool
) -> NormalInverseWishart:
    """The prior with every figure that it takes from the training values, shape (rows, series), filled in."""
    if prior is not None and prior.center is not None and prior.scale is not None:
        return prior
    columns = [read_only(column) for column in values.T]
    centers, scales = zip(*(center_and_scale(column, intercept) for column in columns), strict=True)
    if prior is None:
        slopes = [_own_slope(column, center) for column, center in zip(columns, centers, strict=True)]
        prior = _minnesota(slopes, order, intercept)
    if prior.center is None:
        prior = replace(prior, center=centers)
    if prior.scale is None:
        prior = replace(prior, scale=scales)
    return prior


def _own_slope(column: Floats, center: float) -> float:
    """The autocorrelation of a series at one lag, about this centre."""
    deviations = column - center
    squares = float(deviations @ deviations)
    return float(deviations[1:] @ deviations[:-1]) / squares if squares else 0.0


def _minnesota(slopes: list[float], order: int, intercept: bool) -> NormalInverseWishart:
    """The default for k series with these autocorrelations, in standard units, in which E[S] is the identity.

    Two beliefs are multiplied. One is `BCTAR`'s: each coefficient is 0, with a precision of 1. The other is the
    Minnesota prior: each series follows its own AR(1), with a precision of (k - 1) l^2 at lag l. So later lags and
    larger systems are shrunk more, and one series has exactly `BCTAR`'s default.
    """
    k = len(slopes)
    lag_of_regressor = np.repeat(np.arange(1, order + 1), k)
    precisions = np.append(np.ones(int(intercept)), 1 + (k - 1) * lag_of_regressor**2)
    mean = np.zeros((len(precisions), k))
    if order:
        mean[intercept : intercept + k] = np.diag(slopes) * (k - 1) / k
    return NormalInverseWishart(k + 2, 1.0, mean, 1 / precisions, center=None, scale=None)


def for_lower_order(prior: NormalInverseWishart, regressors: int) -> NormalInverseWishart:
    """A prior that is sized for a higher order, without the entries past its first `regressors`."""
    mean = np.array(prior.mean)
    cov = np.array(prior.cov)
    kept = slice(regressors)
    return replace(prior, mean=mean[kept] if mean.ndim else mean, cov=cov[(kept,) * cov.ndim])
