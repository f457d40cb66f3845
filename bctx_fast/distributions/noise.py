"""The randomness of simulated paths: normal scores that fill the space more evenly than independent ones."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.distributions.calibration import corrected_scores
from bctx_fast.utils import checks
from bctx_fast.utils.types import Floats, Ints

# Path i belongs to replicate i % REPLICATES. Replicates are independent, so their spread gives the standard error.
REPLICATES = 8
_EVEN_STEPS, _TRIED = 32, 120_000
_EVEN_PATHS = range(16 * REPLICATES, 1 << 20)


@lru_cache(maxsize=8)
def _lattice(points: int, steps: int) -> Ints:
    """Korobov's lattice with the best of some generators, by its discrepancy weighted toward the first coordinates."""
    best, counts = (math.inf, [1] * steps), np.arange(points)
    for generator in np.unique(np.linspace(0.05 * points, 0.5 * points, 24 + _TRIED // points).astype(int)).tolist():
        if math.gcd(generator, points) == 1:
            powers = [pow(generator, j, points) for j in range(steps)]
            x = np.outer(powers[:6], counts) % points / points
            error = np.prod(1 + 12 * (x * x - x + 1 / 6) / np.arange(1, len(x) + 1)[:, None], axis=0).mean()
            best = min(best, (error, powers))
    return (np.outer(best[1], counts) % points * (2.0**32 / points)).astype(np.uint32)


@lru_cache(maxsize=_EVEN_STEPS)
def _cosines(steps: int) -> Floats:
    """An orthogonal map that gives the first, most even coordinates to the sum and the slow swings of a path."""
    basis = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(steps)) / steps)
    return basis / np.linalg.norm(basis, axis=0)


class Noise:
    """A randomly shifted lattice. Each path on its own is exactly a draw of independent normals."""

    def __init__(self, paths: int, horizon: int, seed: Any, ranked: Floats | None = None) -> None:
        """`ranked` is sorted probability transforms to correct the scores by."""
        self._ranked = ranked
        self.rng, self._horizon, self._taken = checks.generator(seed), horizon, 0
        self._even = min(horizon, _EVEN_STEPS) if paths in _EVEN_PATHS else 0
        if self._even:
            self._points = _lattice(-(-paths // REPLICATES), self._even)
            self._shifts = self.rng.integers(0, 2**32, (self._even, 1, REPLICATES), np.uint32)

    def take(self, n: int) -> tuple[Floats, Ints]:
        """The next n paths: scores by step and path, and a key for each path's tree and parameters."""
        from scipy.special import ndtri

        scores, even = np.empty((self._horizon, n)), self._even
        if even:
            first, offset = divmod(self._taken, REPLICATES)
            points = self._points[:, first : first + -(-(offset + n) // REPLICATES), None] + self._shifts
            uniforms = (points.reshape(even, -1)[:, offset : offset + n] + 0.5) * 2.0**-32
            np.einsum("ij,jn->in", _cosines(even), ndtri(uniforms), out=scores[:even])
        self.rng.standard_normal(out=scores[even:])
        self._taken += n
        scores = scores if self._ranked is None else corrected_scores(self._ranked, scores)
        return scores, self.rng.integers(0, 2**64, n, dtype=np.uint64)
