"""The weighting pass along time: one level for many steps at once, so that every lane does the same work."""

from bctx_fast._utils import lanes
from bctx_fast._utils.jit import jit
from bctx_fast._utils.lanes import Lanes


@jit(inline=True)
def weigh_level(log_odds: Lanes, own: Lanes, below: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """From the log odds of stopping at a node, and a step's log density there and below it.

    Returns the probabilities of stopping and of going on, and the step's log density over the node's subtree.
    """
    after = log_odds + (own - below)
    small = lanes.exp(lanes.smaller(log_odds, 0.0 - log_odds))
    large = 1.0 / (1.0 + small)
    correction = lanes.log((1.0 + lanes.exp(lanes.smaller(after, 0.0 - after))) * large)
    # Written so that odds of a million nats cost no digits.
    mixed = lanes.larger(own + lanes.smaller(log_odds, 0.0), below - lanes.larger(log_odds, 0.0)) + correction
    stop = lanes.if_below(log_odds, 0.0, small * large, large)
    return stop, lanes.if_below(log_odds, 0.0, large, small * large), mixed
