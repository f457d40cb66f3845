"""The series of a frame: those that are modelled, and those that the others determine.

A constant, a duplicate or an exact sum of other columns has no noise. Its marginal likelihood would grow without bound
with a state's size, and so forbid every split. It is left out of the tree, and forecast by the relation that it obeys.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, State

# Relations are looked for in about this many evenly spaced rows, and then checked in all.
_SAMPLE = 1000
# Any k columns are related over k rows, so a relation is believed only from this many more.
_SPARE_ROWS = 10
# A relation is exact to within this share of its column's typical step, which allows for single precision,
_STEP_SHARE = 1e-6
# plus this share of the column's size, which allows for rounding in double precision.
_SIZE_SHARE = 1e-13
# The noise that is given to a column of zeros, so that covariances stay positive definite.
_LEAST_NOISE = 1e-60


class Columns(NamedTuple):
    """All k series, as offsets + loadings @ (the modelled series) + independent noise."""

    names: tuple[Hashable, ...]
    # The positions of the r modelled series.
    modelled: tuple[int, ...]
    # Shapes (k,), (k, r) and (k,). The noise is a standard deviation, and is 0 for a modelled series.
    offsets: Floats
    loadings: Floats
    noise: Floats

    @classmethod
    def independent(cls, names: tuple[Hashable, ...]) -> Self:
        """Columns that are all modelled."""
        k = len(names)
        return cls(names, tuple(range(k)), np.zeros(k), np.eye(k), np.zeros(k))

    @classmethod
    def of(cls, names: tuple[Hashable, ...], values: Floats, preferred: Sequence[int]) -> Self:
        """Find the relations in complete rows, shape (rows, k). Of related columns, the `preferred` are modelled."""
        order = [*preferred, *(j for j in range(len(names)) if j not in preferred)]
        relations = _relations(values, order)
        modelled = tuple(j for j in range(len(names)) if j not in relations)
        if not modelled:
            raise InputError("Every column is constant. Give at least one that varies.")
        offsets = np.zeros(len(names))
        weights = np.eye(len(names))
        noise = np.zeros(len(names))
        for j, relation in relations.items():
            offsets[j], weights[j], noise[j] = relation
        return cls(names, modelled, offsets, weights[:, modelled], noise)

    def to_state(self) -> State:
        return self._asdict()

    @property
    def determined(self) -> list[int]:
        """The positions of the series that are not modelled."""
        return [j for j in range(len(self.names)) if j not in self.modelled]

    @property
    def labels(self) -> tuple[str, ...]:
        """The modelled series' names, as distinct texts."""
        names = [self.names[j] for j in self.modelled]
        texts = tuple(map(str, names))
        return texts if len(set(texts)) == len(texts) else tuple(map(repr, names))

    def relation_in_words(self, j: int) -> str:
        sources = [repr(self.names[self.modelled[place]]) for place in np.flatnonzero(self.loadings[j])]
        if not sources:
            return f"{self.names[j]!r} is constant"
        return f"{self.names[j]!r} is an exact linear function of {', '.join(sources)}"

    def notes_on(self, values: Floats) -> list[str]:
        """A warning for each relation that does not hold in these rows, shape (rows, k). NaN is a missing value."""
        modelled = values[:, self.modelled]
        notes = []
        for j in self.determined:
            used = self.loadings[j] != 0
            residuals = values[:, j] - self.offsets[j] - modelled[:, used] @ self.loadings[j, used]
            tolerance = self.noise[j] + _STEP_SHARE * np.abs(values[:, j] - self.offsets[j])
            if (np.abs(residuals) > tolerance).any():
                notes.append(
                    f"In training, {self.relation_in_words(j)}. The new rows break that rule, and its forecasts "
                    "still follow it. Fit the whole frame again."
                )
        return notes


def noiseless(values: Floats, order: int) -> list[int]:
    """The series that are exact linear functions of the lags and the other series, as a trend or a lagged copy is."""
    n, k = values.shape
    rows = np.arange(order, n, max(1, n // _SAMPLE))
    oldest_first = np.hstack([values[rows - lag] for lag in range(order, -1, -1)])
    relations = _relations(oldest_first, list(range(oldest_first.shape[1])))
    return [j for j in range(k) if order * k + j in relations and relations[order * k + j].weights.any()]


class _Relation(NamedTuple):
    """A column as offset + weights @ (all columns), to within `tolerance`."""

    offset: float
    weights: Floats
    tolerance: float


def _relations(values: Floats, order: list[int]) -> dict[int, _Relation]:
    """The relation of each column that is constant, or determined by those before it in `order`."""
    sample = values[:: max(1, len(values) // _SAMPLE)]
    k = values.shape[1]
    relations = {}
    for j in np.flatnonzero(np.ptp(sample, axis=0) == 0).tolist():
        if np.ptp(values[:, j]) == 0:
            relations[j] = _Relation(values[0, j], np.zeros(k), max(_SIZE_SHARE * abs(values[0, j]), _LEAST_NOISE))
    varying = [j for j in order if np.ptp(sample[:, j]) > 0]
    if len(varying) < 2 or len(sample) < len(varying) + _SPARE_ROWS:
        return relations

    # In units of each column's tolerance, QR's diagonal is the root sum of squares that the earlier columns leave.
    tolerances = np.array([_tolerance(sample[:, j]) for j in varying])
    scaled = (sample[:, varying] - sample[:, varying].mean(axis=0)) / tolerances
    residual_sizes = np.abs(np.diagonal(np.linalg.qr(scaled, mode="r"))) / np.sqrt(len(sample))
    for place in np.flatnonzero(residual_sizes <= 1).tolist():
        j = varying[place]
        sources = [earlier for earlier in range(place) if varying[earlier] not in relations]
        slopes = np.linalg.lstsq(scaled[:, sources], scaled[:, place], rcond=None)[0]
        is_negligible = np.abs(slopes * scaled[:, sources]).max(axis=0) < 1 / k
        slopes[is_negligible] = 0.0
        weights = np.zeros(k)
        weights[np.take(varying, sources).astype(int)] = slopes * tolerances[place] / tolerances[sources]
        residuals = values[:, j] - values @ weights
        offset = float(np.median(residuals))
        if np.abs(residuals - offset).max() <= tolerances[place]:
            relations[j] = _Relation(offset, weights, tolerances[place])
    return relations


def _tolerance(column: Floats) -> float:
    steps = np.abs(np.diff(column))
    return float(_STEP_SHARE * np.median(steps[steps > 0]) + _SIZE_SHARE * np.median(np.abs(column)))
