"""The CTW weighting recursion in SIMD form: one level of the tree, for a vector of time steps."""

from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import Vector


@jit(inline=True)
def weigh_level(log_odds: Vector, own: Vector, below: Vector) -> tuple[Vector, Vector, Vector]:
    """One level of the mixture, with a time step in each lane.

    `log_odds` is the posterior log odds L of stopping at the step's node. `own` is the step's log predictive density at
    that node, and `below` is that over the subtree of the child on its path. Returns

        stop  = 1 / (1 + exp(-L))
        split = 1 - stop
        mixed = log(stop * exp(own) + split * exp(below))
    """
    log_odds_after = log_odds + (own - below)
    # The less likely choice's odds, and the more likely one's probability.
    minor_odds = simd.exp(simd.smaller(log_odds, 0.0 - log_odds))
    major = 1.0 / (1.0 + minor_odds)
    minor = minor_odds * major
    stop = simd.if_below(log_odds, 0.0, minor, major)
    split = simd.if_below(log_odds, 0.0, major, minor)

    # The larger term plus a correction of at most log 2, so that log odds of a million cost no digits.
    larger_term = simd.larger(own + simd.smaller(log_odds, 0.0), below - simd.larger(log_odds, 0.0))
    minor_odds_after = simd.exp(simd.smaller(log_odds_after, 0.0 - log_odds_after))
    correction = simd.log((1.0 + minor_odds_after) * major)
    return stop, split, larger_term + correction
