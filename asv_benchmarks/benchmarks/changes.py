"""The time and memory of `change_points`."""

import inspect

import numpy as np

import bctx_fast as bx

from .common import MILLION, extra_megabytes, in_units, over_b, ratio

N = 100_000


def shifts(n, changes):
    """Unit noise about a level that moves up or down by 1 to 3, at even intervals."""
    generator = np.random.default_rng(0)
    moves = generator.choice([-1, 1], changes + 1) * generator.uniform(1, 3, changes + 1)
    return generator.normal(size=n) + np.repeat(moves.cumsum(), n // (changes + 1))


def _growth(small, large, model=None):
    return ratio(lambda: bx.change_points(large, model), lambda: bx.change_points(small, model), 2)


@in_units("over ruptures' KernelCPD, for 100,000 values with nine shifts; target 0.05")
def track_time():
    try:
        import ruptures
    except ImportError:
        raise NotImplementedError("ruptures is absent") from None  # asv skips on this.
    y = shifts(N, 9)
    return ratio(lambda: bx.change_points(y), lambda: ruptures.KernelCPD("linear").fit(y).predict(pen=3 * np.log(N)), 1)


@in_units("a million values over 100,000, with nine shifts; target 12")
def track_time_growth():
    return _growth(shifts(N, 9), shifts(MILLION, 9))


@in_units("100,000 values over 10,000, with a shift every 200; target 12")
def track_time_growth_with_many_changes():
    return _growth(shifts(N // 10, 49), shifts(N, 499))


@in_units("100,000 values over 10,000, for BCTAR() and nine shifts; target 12")
def track_time_growth_with_trees():
    return _growth(shifts(N // 10, 9), shifts(N, 9), bx.BCTAR())


@in_units("a million values over 100,000, with nine shifts; target 12")
def track_memory_growth():
    def megabytes(n):
        setup = f"{inspect.getsource(shifts)}\nbx.change_points(shifts(2000, 9))\ny = shifts({n}, 9)"
        return extra_megabytes(setup, "bx.change_points(y)")

    return megabytes(MILLION) / megabytes(N)


@in_units("B, for BCTAR() on 2,000 values with one shift")
def track_trees():
    y = shifts(2000, 1)
    return over_b(lambda: bx.change_points(y, bx.BCTAR()), 2, 3)
