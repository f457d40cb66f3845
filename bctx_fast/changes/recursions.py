"""Sums and maxima over all segmentations whose boundaries lie in a given list.

Boundary 0 is the start of the series and the last one its end. With E(i, j) the evidence of the segment from boundary i
to boundary j, and w(j) the prior odds of a change at j (1 at the end):

    forward     F(j) = w(j) sum_i F(i) E(i, j)        F(0) = 1
    backward    B(i) = sum_j E(i, j) w(j) B(j)        B(end) = 1

The probability of a change at j is F(j) B(j) / F(end). With a maximum for the sum, the forward recursion gives the most
probable segmentation. All are held as logs.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.engine.passes import log_add
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# A share below exp(-40) is lost beside 1 in a double.
_NEGLIGIBLE = -40.0


class Block(NamedTuple):
    """The segments that end at some consecutive boundaries."""

    # The boundaries at which they start, in ascending order. The last of them are the stops themselves.
    starts: Ints
    first_stop: int
    # Shape (starts, stops). It is minus infinity where there is no such segment.
    log_evidence: Floats


@jit(scalar=True)
def add_forward(block: Block, log_odds: Floats, forward: Floats) -> None:
    """Write log F at the block's stops."""
    for column in range(block.log_evidence.shape[1]):
        total = -np.inf
        for row in range(len(block.starts)):
            total = log_add(total, forward[block.starts[row]] + block.log_evidence[row, column])
        stop = block.first_stop + column
        forward[stop] = total + log_odds[stop]


@jit(scalar=True)
def add_backward(block: Block, log_odds: Floats, backward: Floats) -> None:
    """Add the block's segments to log B at its starts. Later blocks must have been added."""
    for column in range(block.log_evidence.shape[1] - 1, -1, -1):
        stop = block.first_stop + column
        onward = log_odds[stop] + backward[stop]
        for row in range(len(block.starts)):
            start = block.starts[row]
            backward[start] = log_add(backward[start], block.log_evidence[row, column] + onward)


@jit(scalar=True)
def add_best(block: Block, penalty: float, best: Floats, previous: Ints) -> None:
    """For each stop, write the score of the best segmentation up to it, and where its last segment starts.

    best(j) = max_i best(i) + log E(i, j) - penalty
    """
    for column in range(block.log_evidence.shape[1]):
        stop = block.first_stop + column
        for row in range(len(block.starts)):
            score = best[block.starts[row]] + block.log_evidence[row, column] - penalty
            if score > best[stop]:
                best[stop] = score
                previous[stop] = block.starts[row]


@jit(scalar=True)
def add_counts(block: Block, log_odds: Floats, forward: Floats, means: Floats, lowest: Ints, chances: Floats) -> None:
    """For each stop j, write the distribution of the number of segments K(j) before it, given a boundary there.

        P(K(j) = k) = sum_i P(K(i) = k - 1) F(i) E(i, j) w(j) / F(j)

    means[j] is its mean, and only a window about that is kept. `chances` has shape (starts, window): if j is the
    block's start number r, chances[r, c] is that of k = lowest[j] + c. The rows of the stops must come as zeros.
    """
    window = chances.shape[1]
    first_stop_row = len(block.starts) - block.log_evidence.shape[1]
    for column in range(block.log_evidence.shape[1]):
        stop = block.first_stop + column
        total = forward[stop] - log_odds[stop]
        for row in range(len(block.starts)):
            log_share = forward[block.starts[row]] + block.log_evidence[row, column] - total
            if log_share > _NEGLIGIBLE:
                means[stop] += math.exp(log_share) * (means[block.starts[row]] + 1)
        lowest[stop] = max(0, int(means[stop]) - window // 2)

        for row in range(len(block.starts)):
            start = block.starts[row]
            log_share = forward[start] + block.log_evidence[row, column] - total
            if log_share > _NEGLIGIBLE:
                share = math.exp(log_share)
                shift = lowest[start] + 1 - lowest[stop]
                for place in range(max(0, -shift), min(window, window - shift)):
                    chances[first_stop_row + column, place + shift] += share * chances[row, place]
