"""Draws of a variance's coefficients that keep within their bounds, and keep the level of the variance.

The coefficients of collinear regressors are known only in sum. Clipping a normal draw at 0 raises that sum, and with it
the long-run variance. So these draws come from the Laplace approximation truncated to the bounds, by Gibbs sampling.
"""

import math

import numpy as np

from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

_SWEEPS = 100
# The sampler starts this far inside the bounds of a weight, since at a corner every direction may be blocked.
_INSIDE = 1e-3


def draw_coefficients(base: VarianceBase, node: int, seen: int, rng: np.random.Generator) -> Floats:
    """The constant and the weights of one state, in units of the training deviation."""
    mode = base.coefficients[seen]
    # The approximation is of log a_0, and the variance is linear in a_0 itself.
    factor = base._covariance_factor(node, seen).copy()
    factor[0] *= mode[0]
    highest = np.append(np.inf, np.ones(len(mode) - 1))
    coefficients = np.append(mode[0], mode[1:].clip(_INSIDE, 1 - _INSIDE))
    scores = np.linalg.solve(factor, coefficients - mode)
    _sweep(coefficients, scores, factor, highest, rng.random((_SWEEPS, len(mode), 2)))
    return coefficients.clip(0)


@jit()
def _sweep(coefficients: Floats, scores: Floats, factor: Floats, highest: Floats, uniforms: Floats) -> None:
    """Move coefficients = mode + factor @ scores in place, for standard normal scores, within 0 and `highest`.

    Each score z in turn is slice sampled: it becomes uniform on the part of |z'| < sqrt(z^2 - 2 log u) that keeps
    every coefficient in bounds.
    """
    for sweep in range(len(uniforms)):
        for j in range(len(scores)):
            reach = math.sqrt(scores[j] ** 2 - 2 * math.log(1 - uniforms[sweep, j, 0]))
            least = -reach - scores[j]
            most = reach - scores[j]
            for i in range(len(coefficients)):
                if factor[i, j] != 0:
                    to_zero = -coefficients[i] / factor[i, j]
                    to_highest = (highest[i] - coefficients[i]) / factor[i, j]
                    least = max(least, min(to_zero, to_highest))
                    most = min(most, max(to_zero, to_highest))
            move = least + uniforms[sweep, j, 1] * (most - least)
            scores[j] += move
            for i in range(len(coefficients)):
                coefficients[i] += factor[i, j] * move
