"""PIT values where a distribution has atoms: values with a probability of their own."""

import numpy as np

from bctx_fast.utils.types import Bools, Floats


def randomised_pits(pits: Floats, log_probabilities: Floats, atoms: Bools) -> Floats:
    """At an atom y, a uniform draw between P(Y < y) and P(Y <= y). A true model's PIT values are then uniform.

    The seed is fixed, so all models get the same draws, and a longer backtest starts with those of a shorter one.
    """
    uniforms = np.random.default_rng(0).random(len(pits))
    probabilities = np.exp(np.where(atoms, log_probabilities, -np.inf))
    # Where the two figures are estimated from different paths, the probability may be the larger.
    return pits - uniforms * np.minimum(probabilities, pits)
