"""Estimating how many nodes some contexts would add to a trie, without making the nodes."""

import numpy as np

from bctx_fast.engine.draws import scramble
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Ints, Symbols

# HyperLogLog's relative standard error is 1.04 / sqrt(registers), which is 1.6% here.
_REGISTERS = 4096
# The bits of a 64-bit hash that are left once 12 have chosen a register.
_RANK_BITS = 52
# HyperLogLog's bias correction, 1 / (2 log 2).
_ALPHA = 0.7213


def most_nodes(m: int, depth: int, n: int) -> int:
    """An upper bound on the nodes that n values reach: the sum of min(m^level, n) over the levels."""
    total = 0
    width = 1
    for level in range(depth + 1):
        if width >= n:
            return total + n * (depth + 1 - level)
        total += width
        width *= m
    return total


class Census:
    """A HyperLogLog count of distinct contexts of every length, good to about 2%."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._ranks = np.zeros(_REGISTERS, np.int64)

    def add(self, symbols: Symbols, stride: int = 1) -> float:
        """Count these contexts too, and return the estimate so far."""
        _register(symbols, stride, self._depth, self._ranks)
        return _ALPHA * _REGISTERS**2 / float(np.sum(2.0**-self._ranks))


@jit()
def _register(symbols: Symbols, stride: int, depth: int, ranks: Ints) -> None:
    """Hash each context of each length. A register's rank is 1 + the most trailing zeros among its hashes."""
    for end in range(depth, len(symbols), stride):
        key = np.uint64(0)
        for step in range(1, depth + 1):
            key = scramble(key, np.int64(symbols[end - step]))
            slot = key % np.uint64(_REGISTERS)
            bits = key // np.uint64(_REGISTERS)
            while ranks[slot] < _RANK_BITS and bits & np.uint64((1 << ranks[slot]) - 1) == 0:
                ranks[slot] += 1
