"""The weighting pass along time: one level for many steps at once, so that every lane does the same work."""

from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import Vector


@jit(inline=True)
def weigh_level(log_odds: Vector, own: Vector, below: Vector) -> tuple[Vector, Vector, Vector]:
    """From the log odds of stopping at a node, and a step's log density there and below it.

    Returns the probabilities of stopping and of going on, and the step's log density over the node's subtree.
    """
    after = log_odds + (own - below)
    small = simd.exp(simd.smaller(log_odds, 0.0 - log_odds))
    large = 1.0 / (1.0 + small)
    correction = simd.log((1.0 + simd.exp(simd.smaller(after, 0.0 - after))) * large)
    # Written so that odds of a million nats cost no digits.
    mixed = simd.larger(own + simd.smaller(log_odds, 0.0), below - simd.larger(log_odds, 0.0)) + correction
    stop = simd.if_below(log_odds, 0.0, small * large, large)
    return stop, simd.if_below(log_odds, 0.0, large, small * large), mixed
