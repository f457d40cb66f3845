"""The exponentially weighted moving average (EWMA), which every filter of the package steps here.

With decay d, the EWMA m and the total weight w behind it take in a value x by

    w <- d w + 1,    m <- m + (x - m) / w.

From w = 0 this is pandas' `ewm(adjust=True)`. The weight tends to 1 / (1 - d), so an EWMA whose start counts as an
endless past has the fixed rate 1 - d, and need not store a weight: that is `ewm(adjust=False)`.
"""

from bctx_fast.utils.jit import jit


def decay_of(halflife: float) -> float:
    """The decay that halves a weight in `halflife` steps. A half-life of 0 keeps only the last value."""
    return 0.5 ** (1 / halflife) if halflife else 0.0


@jit(inline=True)
def next_weight(weight: float, decay: float) -> float:
    """The total weight after one more value."""
    return decay * weight + 1.0


@jit(inline=True)
def next_average(average: float, value: float, rate: float) -> float:
    """The EWMA after `value`. The rate is 1 over the total weight, which includes that value's."""
    return average + rate * (value - average)
