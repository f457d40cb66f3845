"""The randomness of simulated paths: normal scores by randomised quasi-Monte Carlo, which are more evenly spread."""

import math
from functools import lru_cache

import numpy as np

from bctx_fast.distributions.calibration import corrected_scores
from bctx_fast.utils import checks
from bctx_fast.utils.types import Floats, Ints, Seed

# Path i belongs to replicate i % REPLICATES. Replicates are independent, so their spread gives the standard error.
REPLICATES = 8
# The lattice covers this many first steps, for these numbers of paths. All other scores are independent draws.
_LATTICE_STEPS = 32
_LATTICE_PATHS = range(16 * REPLICATES, 1 << 20)
# A generator costs one pass over the points to try, so the search tries fewer for larger lattices.
_FEWEST_GENERATORS = 24
_SEARCH_POINTS = 120_000
# The coordinates by which a generator is judged.
_JUDGED_COORDINATES = 6
# Coordinates are 32-bit fixed-point fractions, so that a shift wraps around modulo 1 by overflow.
_FIXED_POINT_ONE = 2**32


def _discrepancy(multipliers: list[int], points: int) -> float:
    """The weighted P2 criterion of a rank-1 lattice, plus 1: the mean over points of prod_j (1 + 12 B2(x_j) / j).

    B2 is the second Bernoulli polynomial. The weights 1 / j favour evenness in the first coordinates.
    """
    x = np.outer(multipliers, np.arange(points)) % points / points
    bernoulli = x * x - x + 1 / 6
    j = np.arange(1, len(x) + 1)[:, None]
    return np.prod(1 + 12 * bernoulli / j, axis=0).mean()


@lru_cache(maxsize=8)
def _lattice(points: int, steps: int) -> Ints:
    """A Korobov lattice, shape (steps, points): point i is i (1, a, a^2, ...) / points modulo 1.

    The generator a is the one of least discrepancy among some that are evenly spaced.
    """
    tried = _FEWEST_GENERATORS + _SEARCH_POINTS // points
    generators = np.unique(np.linspace(0.05 * points, 0.5 * points, tried).astype(int))
    best = (math.inf, [1] * steps)
    for generator in generators.tolist():
        if math.gcd(generator, points) == 1:
            powers = [pow(generator, j, points) for j in range(steps)]
            discrepancy = _discrepancy(powers[:_JUDGED_COORDINATES], points)
            best = min(best, (discrepancy, powers))
    _, multipliers = best
    numerators = np.outer(multipliers, np.arange(points)) % points
    return (numerators * (_FIXED_POINT_ONE / points)).astype(np.uint32)


@lru_cache(maxsize=_LATTICE_STEPS)
def _cosine_basis(steps: int) -> Floats:
    """The orthonormal DCT basis. It gives the first, most even coordinates to the sum and slow swings of a path."""
    basis = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(steps)) / steps)
    return basis / np.linalg.norm(basis, axis=0)


class Noise:
    """A lattice with a random shift for each replicate. Each path on its own is exactly a draw of independent normals.

    `ranked` is sorted PIT values by which to recalibrate the scores, or None.
    """

    def __init__(self, paths: int, horizon: int, seed: Seed | list[int], ranked: Floats | None = None) -> None:
        self.rng = checks.generator(seed)
        self._ranked = ranked
        self._horizon = horizon
        self._taken = 0
        self._lattice_steps = min(horizon, _LATTICE_STEPS) if paths in _LATTICE_PATHS else 0
        if self._lattice_steps:
            self._points = _lattice(math.ceil(paths / REPLICATES), self._lattice_steps)
            self._shifts = self.rng.integers(0, _FIXED_POINT_ONE, (self._lattice_steps, 1, REPLICATES), np.uint32)

    def take(self, n: int) -> tuple[Floats, Ints]:
        """The next n paths: scores of shape (horizon, n), and a key for each path's tree and parameters."""
        from scipy.special import ndtri

        steps = self._lattice_steps
        scores = np.empty((self._horizon, n))
        if steps:
            np.einsum("ij,jn->in", _cosine_basis(steps), ndtri(self._next_uniforms(n)), out=scores[:steps])
        self.rng.standard_normal(out=scores[steps:])
        self._taken += n
        if self._ranked is not None:
            scores = corrected_scores(self._ranked, scores)
        keys = self.rng.integers(0, 2**64, n, dtype=np.uint64)
        return scores, keys

    def _next_uniforms(self, n: int) -> Floats:
        """Shape (lattice steps, n). Path i is point i // REPLICATES under shift i % REPLICATES."""
        first_point, skipped = divmod(self._taken, REPLICATES)
        end_point = math.ceil((self._taken + n) / REPLICATES)
        shifted = self._points[:, first_point:end_point, None] + self._shifts
        by_path = shifted.reshape(self._lattice_steps, -1)[:, skipped : skipped + n]
        return (by_path + 0.5) * (1 / _FIXED_POINT_ONE)
