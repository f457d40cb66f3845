"""How many nodes some symbols would make, found without making them."""

import numpy as np

from bctx_fast.engine.draws import scramble
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Ints, Symbols

_REGISTERS = 4096


def most_nodes(m: int, depth: int, n: int) -> int:
    """No n values can reach more nodes than this."""
    total, width = 0, 1
    for level in range(depth + 1):
        if width >= n:
            return total + n * (depth + 1 - level)
        total, width = total + width, width * m
    return total


class Census:
    """A HyperLogLog count of distinct contexts of every length, good to about 2%."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._ranks = np.zeros(_REGISTERS, np.int64)

    def add(self, symbols: Symbols, stride: int = 1) -> float:
        """Count these contexts too, and return the estimate so far."""
        _register(symbols, stride, self._depth, self._ranks)
        return 0.7213 * _REGISTERS**2 / float(np.sum(2.0**-self._ranks))


@jit()
def _register(symbols: Symbols, stride: int, depth: int, ranks: Ints) -> None:
    for end in range(depth, len(symbols), stride):
        key = np.uint64(0)
        for step in range(1, depth + 1):
            key = scramble(key, np.int64(symbols[end - step]))
            slot, bits = key % np.uint64(_REGISTERS), key // np.uint64(_REGISTERS)
            while ranks[slot] < 52 and bits & np.uint64((1 << ranks[slot]) - 1) == 0:
                ranks[slot] += 1
