"""A correlation matrix as factor loadings and a diagonal, and what every model of its movements gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints

# No eigenvalue of a correlation matrix is much below this. Two equal series therefore have the correlation 0.999.
LEAST_EIGENVALUE = 0.001
# The shared draws of a set of paths take at most 1 GB, in single precision.
_MOST_SHARED_DRAWS = 1 << 28

# Gives one series' normal draws, shape (horizon, paths), from its place and a generator of its own.
DrawSeries = Callable[[int, np.random.Generator], Floats]


class Correlation(NamedTuple):
    """The matrix loadings loadings' + diag(unique). A full matrix has a factor for each series, and `unique` is 0."""

    # Shape (series, factors).
    loadings: Floats
    unique: Floats

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Correlation":
        return cls(np.asarray(np.linalg.cholesky(matrix), float), np.zeros(len(matrix)))

    def matrix(self) -> Floats:
        matrix = self.loadings @ self.loadings.T
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def among(self, places: Ints) -> "Correlation":
        return Correlation(self.loadings[places], self.unique[places])

    def distance_and_log_determinant(self, scores: Floats) -> tuple[float, float]:
        """s' R^-1 s and log |R|. With few factors, Woodbury's identity makes the cost linear in the series."""
        if not self.unique.all():
            root = np.linalg.cholesky(self.matrix())
            return float(np.sum(np.linalg.solve(root, scores) ** 2)), 2 * float(np.log(np.diag(root)).sum())
        weighted = self.loadings / self.unique[:, None]
        root = np.linalg.cholesky(np.eye(weighted.shape[1]) + self.loadings.T @ weighted)
        explained = np.sum(np.linalg.solve(root, scores @ weighted) ** 2)
        log_determinant = np.log(self.unique).sum() + 2 * np.log(np.diag(root)).sum()
        return float(scores @ (scores / self.unique) - explained), float(log_determinant)


class Prospect(ABC):
    """The correlation of some series on the next date, and how it would move after that."""

    @abstractmethod
    def correlation(self) -> Correlation: ...

    @abstractmethod
    def simulate(self, mixing: Floats, rng: np.random.Generator) -> DrawSeries:
        """Draw what the series share, for paths on which a t score is a normal draw times `mixing`.

        `mixing` has the shape (horizon, paths). The draws of one step have that step's correlation on their path.
        """


class Dependence(Part):
    """A t copula whose correlation follows the series' normal scores. It never changes: `after` makes a new one."""

    # The copula's degrees of freedom. They are infinite for the normal copula.
    df: float

    @abstractmethod
    def after(self, scores: Floats) -> Self:
        """The state after these scores, by date and series. NaN is missing, and further columns are new series."""

    @abstractmethod
    def prospect(self, series: Ints) -> Prospect:
        """What is known of the next date for these series."""

    @abstractmethod
    def findings(self) -> dict[str, Any]:
        """What a summary should say of it."""


def shared_normals(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
    """`count` tables of standard normal draws, each of the shape (horizon, paths)."""
    horizon, paths = shape
    if count * horizon * paths > _MOST_SHARED_DRAWS:
        raise InputError(
            f"{paths:,} joint paths of {horizon:,} steps would take too much memory. "
            f"Use paths={_MOST_SHARED_DRAWS // (count * horizon):,} or fewer."
        )
    return rng.standard_normal((count, horizon, paths), np.float32)


def combined(weights: Floats, normals: Any) -> Floats:
    """The weighted sum of the tables of `shared_normals`."""
    return np.tensordot(weights.astype(np.float32), normals, 1).astype(float)


def with_unit_diagonal(matrices: Floats) -> Floats:
    """Covariance matrices, along the last two axes, as correlation matrices."""
    deviations = np.sqrt(np.einsum("...ii->...i", matrices))
    return matrices / (deviations[..., :, None] * deviations[..., None, :])


def positive_definite(matrices: Floats) -> Floats:
    """Symmetric matrices with a unit diagonal, with any eigenvalues that are too low raised.

    Correlations from different dates need not agree. A negative eigenvalue shows how far off they are, so the others
    are raised to its size: a floor near 0 would make some portfolio seem free of risk.
    """
    try:
        np.linalg.cholesky(matrices - LEAST_EIGENVALUE * np.eye(matrices.shape[-1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        floor = np.maximum(-values[..., :1], LEAST_EIGENVALUE)
        return with_unit_diagonal((vectors * np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2))
    return matrices
