"""Priors for the AR base model."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


def _frozen(name: str, value: Any, most_dimensions: int) -> Any:
    """A number, or nested tuples of them, so that the prior can be hashed."""
    if isinstance(value, float):
        return checks.real(name, value)
    is_frozen_vector = type(value) is tuple and all(type(entry) is float and math.isfinite(entry) for entry in value)
    if is_frozen_vector:
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > most_dimensions or not np.isfinite(array).all():
        shapes = "a number, a vector or a matrix" if most_dimensions == 2 else "a number or a vector"
        raise InputError(f"The prior's {name} must be {shapes}, all finite, not {value!r}.")
    listed: Any = array.astype(float).tolist()
    if array.ndim == 0:
        return listed
    if array.ndim == 1:
        return tuple(listed)
    return tuple(tuple(row) for row in listed)


def _check_coefficients(prior: Any) -> None:
    """Freeze a prior's mean and cov, and refuse a cov that is not positive definite."""
    object.__setattr__(prior, "mean", _frozen("mean", prior.mean, 1))
    object.__setattr__(prior, "cov", _frozen("cov", prior.cov, 2))
    variances = prior.cov if isinstance(prior.cov, tuple) else (prior.cov,)
    is_diagonal = not variances or isinstance(variances[0], float)
    if is_diagonal:
        definite = all(variance > 0 for variance in variances)
    else:
        cov = np.array(prior.cov)
        symmetric = cov.shape == cov.T.shape and np.allclose(cov, cov.T, atol=0)
        definite = symmetric and bool(np.linalg.eigvalsh(cov)[0] > 0)
    if not definite:
        raise InputError("The prior's cov must be positive: variances above 0, or a positive definite matrix.")


@dataclass(frozen=True)
class NormalInverseGamma:
    """variance ~ InvGamma(tau, lam), and coefficients ~ Normal(mean, variance * cov).

    The prior is set on (y - center) / scale, by default the data's own units.

    Parameters
    ----------
    tau, lam : float
        The shape and the scale of the variance's inverse gamma prior.
    mean : float or sequence of float, default 0
        The coefficients' prior mean, in the order intercept, lags, exog.
    cov : float, sequence of float or matrix, default 1
        Their prior covariance over the variance: one number for all, a diagonal, or the whole matrix.
    center : float or None, default 0
        None is the mean of the training data, or 0 for a model with no intercept.
    scale : float or None, default 1
        None is the residual deviation of an AR(1) on the training data. The columns of exog are then standardised too.
    exog_center, exog_scale : sequence of float, optional
        The same, for each column of exog.
    """

    tau: float
    lam: float
    mean: Any = 0.0
    cov: Any = 1.0
    _: KW_ONLY
    center: float | None = 0.0
    scale: float | None = 1.0
    exog_center: tuple[float, ...] | None = None
    exog_scale: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", checks.positive("tau", self.tau))
        object.__setattr__(self, "lam", checks.positive("lam", self.lam))
        _check_coefficients(self)
        if self.center is not None:
            object.__setattr__(self, "center", checks.real("center", self.center))
        if self.scale is not None:
            object.__setattr__(self, "scale", checks.positive("scale", self.scale))
        for name, check in (("exog_center", checks.real), ("exog_scale", checks.positive)):
            values = getattr(self, name)
            if values is not None:
                object.__setattr__(self, name, tuple(check(name, value) for value in np.ravel(values)))


@dataclass(frozen=True)
class KnownVariance:
    """A fixed noise variance, and coefficients ~ Normal(mean, cov), in the data's own units.

    Parameters
    ----------
    variance : float
        The variance of the noise, in every state.
    mean : float or sequence of float, default 0
        The coefficients' prior mean, in the order intercept, lags, exog.
    cov : float, sequence of float or matrix, default 1
        Their prior covariance: one variance for all, a diagonal, or the whole matrix.
    """

    variance: float
    mean: Any = 0.0
    cov: Any = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "variance", checks.positive("variance", self.variance))
        _check_coefficients(self)


Prior = NormalInverseGamma | KnownVariance
DEFAULT_PRIOR = NormalInverseGamma(1.5, 0.5, center=None, scale=None)
