"""The exact one-step forecasts of BCT-VAR, which are mixtures of multivariate t distributions."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np

from bctx_fast.distributions.paths import Paths
from bctx_fast.joint.protocol import JointPaths, JointStep
from bctx_fast.joint.student import StudentStep
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.var.columns import Columns

# A scale matrix gains this share of its diagonal, so that rounding cannot leave it short of positive definite.
_JITTER = 1e-12


class JointMixture(NamedTuple):
    """A mixture for each of n rows, of c components over k series. An infinite df is the normal."""

    # Shapes (n, c), (n, c, k), (n, c, k, k) and (n, c).
    log_weights: Floats
    loc: Floats
    scale: Floats
    df: Floats

    @classmethod
    def chain(cls, parts: Sequence["JointMixture"]) -> "JointMixture":
        """The rows of each part in turn."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def blend(cls, parts: Sequence["JointMixture"], log_weights: Floats) -> "JointMixture":
        """A mixture of mixtures of the same rows, with a log weight for each part."""
        weighted = [
            part._replace(log_weights=part.log_weights + log_weight)
            for part, log_weight in zip(parts, log_weights, strict=True)
        ]
        return cls(*(np.concatenate(field, axis=1) for field in zip(*weighted, strict=True)))


class VARStep(StudentStep):
    """One row of a mixture over the modelled series, extended to all columns in a given order."""

    def __init__(self, mixture: JointMixture, row: int, columns: Columns, order: Ints | None = None) -> None:
        """`order` has the column at each place of the step. By default, they are in their own order."""
        order = np.arange(len(columns.names)) if order is None else order
        has_weight = mixture.log_weights[row] > -np.inf
        log_weights, loc, scale, df = (field[row, has_weight] for field in mixture)
        loadings = columns.loadings[order]
        scale = loadings @ scale @ loadings.T + np.diag(columns.noise[order] ** 2)
        scale *= 1 + _JITTER * np.eye(len(order))
        super().__init__(log_weights, columns.offsets[order] + loc @ loadings.T, scale, df)
        self._is_determined = np.isin(order, columns.determined)

    def log_density(self, values: Floats) -> float:
        """A determined series adds nothing to the density, unless it is all that there is."""
        modelled = np.where(self._is_determined, np.nan, values)
        return super().log_density(values if np.isnan(modelled).all() else modelled)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Independent draws, shape (series, n)."""
        weights = np.exp(self._log_weights)
        components = rng.choice(len(weights), n, p=weights / weights.sum())
        df = self._df[components]
        values = rng.standard_normal((n, len(self.series))) * np.sqrt(df / rng.chisquare(df))[:, None]
        for component in np.unique(components):
            own = components == component
            values[own] = self._loc[component] + values[own] @ np.linalg.cholesky(self._scale[component]).T
        return values.T


class VARSteps(Sequence[JointStep]):
    """Some rows of a mixture as steps, each made when it is asked for."""

    def __init__(self, mixture: JointMixture, rows: Ints, columns: Columns, order: Ints) -> None:
        self._mixture = mixture
        self._rows = rows
        self._columns = columns
        self._order = order

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, number: int) -> JointStep: ...

    @overload
    def __getitem__(self, number: slice) -> "VARSteps": ...

    def __getitem__(self, number: int | slice) -> "JointStep | VARSteps":
        if isinstance(number, slice):
            return VARSteps(self._mixture, self._rows[number], self._columns, self._order)
        return VARStep(self._mixture, self._rows[number], self._columns, self._order)


class StepPaths(JointPaths):
    """Paths of a single step. They are drawn on first use, as most such forecasts are read without them."""

    def __init__(self, step: VARStep, n: int, seed: int) -> None:
        self._step = step
        self._n = n
        self._seed = seed

    @cached_property
    def _values(self) -> Floats:
        return self._step.draw(self._n, np.random.default_rng(self._seed))

    def of(self, place: int) -> Paths:
        return Paths(self._values[place, None], {})
