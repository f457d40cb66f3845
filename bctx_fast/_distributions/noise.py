"""The randomness of simulated paths: normal scores that fill the space more evenly than independent ones."""

from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast._utils import checks
from bctx_fast._utils.types import Floats, Ints

# Path i belongs to replicate i % REPLICATES. Replicates are independent, so their spread gives the standard error.
REPLICATES = 8
_EVEN_STEPS = 32
_EVEN_PATHS = range(16 * REPLICATES, 1 << 20)


@lru_cache(maxsize=8)
def _sobol(log_points: int, steps: int) -> Ints:
    from scipy.stats import qmc

    points = qmc.Sobol(steps, bits=32, seed=np.random.default_rng(0)).random_base2(log_points)
    return np.ascontiguousarray((points * 2.0**32).astype(np.uint32).T)


@lru_cache(maxsize=_EVEN_STEPS)
def _cosines(steps: int) -> Floats:
    """An orthogonal map that gives the first, most even coordinates to the sum and the slow swings of a path."""
    basis = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(steps)) / steps)
    return basis / np.linalg.norm(basis, axis=0)


class Noise:
    """Randomly shifted Sobol points. Each path on its own is exactly a draw of independent normals."""

    def __init__(self, paths: int, horizon: int, seed: Any) -> None:
        self.rng, self._horizon, self._taken = checks.generator(seed), horizon, 0
        self._even = min(horizon, _EVEN_STEPS) if paths in _EVEN_PATHS else 0
        if self._even:
            self._points = _sobol(((paths - 1) // REPLICATES).bit_length(), self._even)
            self._shifts = self.rng.integers(0, 2**32, (self._even, 1, REPLICATES), np.uint32)

    def take(self, n: int) -> tuple[Floats, Ints]:
        """The next n paths: scores by step and path, and a key for each path's tree and parameters."""
        from scipy.special import ndtri

        scores, even = np.empty((self._horizon, n)), self._even
        if even:
            first, offset = divmod(self._taken, REPLICATES)
            points = self._points[:, first : first + -(-(offset + n) // REPLICATES), None] ^ self._shifts
            uniforms = (points.reshape(even, -1)[:, offset : offset + n] + 0.5) * 2.0**-32
            np.einsum("ij,jn->in", _cosines(even), ndtri(uniforms), out=scores[:even])
        self.rng.standard_normal(out=scores[even:])
        self._taken += n
        return scores, self.rng.integers(0, 2**64, n, dtype=np.uint64)
