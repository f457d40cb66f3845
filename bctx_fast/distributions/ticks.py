"""Signed changes on a grid: no move, or a move up or down by a whole number of ticks.

The number of ticks K in a move is a discrete Lomax (a Pareto of the second kind), with a width w and a tail index a:

    G(k) = P(K > k) = (1 + k / w)^-a,    for k = 0, 1, 2, ...

It tends to a geometric distribution as a grows, and has a variance if a is above 2.
"""

import numpy as np
from numba.extending import register_jitable

from bctx_fast.distributions.families import Family
from bctx_fast.distributions.hurdle import HIGHEST_LEVEL
from bctx_fast.utils.types import Bools, Floats, Parameters

# A value within this share of a tick is on the grid. Prices in single precision are off by less, up to 10^5 ticks.
ON_GRID = 0.01
# A sum of G adds this many terms, and the rest by the Euler-Maclaurin formula, which is then exact to about 1e-7.
_DIRECT_TERMS = 4
# The number of ticks in a unit is whole if it is within this share of a whole number.
_WHOLE = 1e-12


def nearest_ticks(values: Floats, tick: float | Floats) -> Floats:
    """The nearest whole number of ticks. Half a tick counts as a move, whichever way its rounding error falls."""
    ticks = values / tick
    return np.sign(ticks) * np.floor(np.abs(ticks) + (0.5 + ON_GRID))


def values_of(ticks: Floats, tick: float | Floats) -> Floats:
    """ticks * tick, as it would be typed: 7 / 100 is 0.07, and 7 * 0.01 is not. Adding 0 turns -0 into 0."""
    per_unit = 1 / np.asarray(tick)
    whole = np.round(per_unit)
    is_whole = np.abs(per_unit - whole) <= _WHOLE * per_unit
    return np.where(is_whole, ticks / np.maximum(whole, 1.0), ticks * tick) + 0.0


def _log_survival(k: float | Floats, width: Floats, tail: Floats) -> Floats:
    return -tail * np.log1p(k / width)


def size_log_probabilities(k: Floats, width: Floats, tail: float | Floats) -> Floats:
    """log(G(k - 1) - G(k)), for k of 1 or more."""
    log_hazard = np.log(-np.expm1(-tail * np.log1p(1 / (width + k - 1))))
    return log_hazard - tail * np.log1p((k - 1) / width)


@register_jitable(error_model="numpy")
def size_above(survival: Floats, width: Floats, tail: Floats) -> Floats:
    """The real x at which G(x) is `survival`. Kernels call it on numbers."""
    return width * np.expm1(-np.log(survival) / tail)


def _survival_sum(first: float | Floats, width: Floats, tail: Floats) -> Floats:
    """G(first) + G(first + 1) + ..., which from 0 is E[K]."""
    total = sum(np.exp(_log_survival(first + j, width, tail)) for j in range(_DIRECT_TERMS))
    rest = first + _DIRECT_TERMS
    x = width + rest
    # The first, third and fifth derivatives of G, over -G.
    slope = tail / x
    third = slope * (tail + 1) * (tail + 2) / x**2
    fifth = third * (tail + 3) * (tail + 4) / x**2
    factor = x / (tail - 1) + 1 / 2 + slope / 12 - third / 720 + fifth / 30_240
    return total + np.exp(_log_survival(rest, width, tail)) * factor


def _mean_square(width: Floats, tail: Floats, mean: Floats) -> Floats:
    """E[K^2], the sum of (2 k + 1) G(k). The sum of (w + k) G(k) is w times that of G with the index a - 1."""
    return mean + 2 * width * (_survival_sum(0.0, width, tail - 1) - mean)


class Ticks(Family):
    """`scale` is the tick. A move has the probability `up` or `down`, and on that side its own width and tail index.

    A value off the grid is scored as the nearest one on it.
    """

    discrete = True

    @staticmethod
    def _side(side: str, p: Parameters) -> tuple[Floats, Floats, Floats]:
        """The probability, the width and the tail index of "up" or of "down"."""
        return p[side], p[f"{side} width"], p[f"{side} tail"]

    @classmethod
    def _sides(cls, is_up: Bools, p: Parameters) -> list[Floats]:
        """Those of `_side`, for the side that each member is on."""
        return [np.where(is_up, up, down) for up, down in zip(cls._side("up", p), cls._side("down", p), strict=True)]

    @staticmethod
    def _ticks_at_most(x: Floats, p: Parameters) -> Floats:
        return np.floor(x / p["scale"] + ON_GRID)

    def as_scored(self, x: Floats, p: Parameters) -> Floats:
        tick = self.tick(p)
        return values_of(nearest_ticks(x, tick), tick)

    def tick(self, p: Parameters) -> float:
        return float(p["scale"].flat[0])

    def mean(self, p: Parameters) -> Floats:
        rise = p["up"] * _survival_sum(0.0, p["up width"], p["up tail"])
        fall = p["down"] * _survival_sum(0.0, p["down width"], p["down tail"])
        return p["scale"] * (rise - fall)

    def variance(self, p: Parameters) -> Floats:
        mean = np.zeros(len(p["up"]))
        square = np.zeros(len(p["up"]))
        for side, sign in (("up", 1), ("down", -1)):
            chance, width, tail = self._side(side, p)
            mean_size = _survival_sum(0.0, width, tail)
            mean += sign * chance * mean_size
            square += chance * _mean_square(width, tail, mean_size)
        return p["scale"] ** 2 * (square - mean**2)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        ticks = nearest_ticks(x, p["scale"])
        chance, width, tail = self._sides(ticks > 0, p)
        of_move = np.log(chance) + size_log_probabilities(np.maximum(np.abs(ticks), 1.0), width, tail)
        return np.where(ticks == 0, np.log1p(-p["up"] - p["down"]), of_move)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        ticks = self._ticks_at_most(x, p)
        chance, width, tail = self._sides(ticks >= 0, p)
        # A fall of at least n ticks is one of more than n - 1.
        beyond = chance * np.exp(_log_survival(np.where(ticks >= 0, ticks, -ticks - 1), width, tail))
        return np.where(ticks >= 0, 1 - beyond, beyond)

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        is_up = q > p["down"]
        chance, width, tail = self._sides(is_up, p)
        survival = np.where(is_up, 1 - np.minimum(q, HIGHEST_LEVEL), q) / chance
        size = size_above(np.minimum(survival, 1.0), width, tail)
        return values_of(np.where(is_up, np.ceil(size), -np.floor(size) - 1), p["scale"])

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        """From E[K; K > n] = n G(n) + G(n) + G(n + 1) + ..."""
        ticks = self._ticks_at_most(x, p)
        chance, width, tail = self._sides(ticks >= 0, p)
        n = np.where(ticks >= 0, ticks, -ticks - 1)
        beyond = chance * (n * np.exp(_log_survival(n, width, tail)) + _survival_sum(n, width, tail))
        return np.where(ticks >= 0, self.mean(p), 0.0) - p["scale"] * beyond

    def half_mean_difference(self, p: Parameters) -> Floats:
        """The sum of c G (1 - c G) on each side, where c is its probability. G^2 is G with twice the index."""
        total = np.zeros(len(p["up"]))
        for side in ("up", "down"):
            chance, width, tail = self._side(side, p)
            total += chance * _survival_sum(0.0, width, tail) - chance**2 * _survival_sum(0.0, width, 2 * tail)
        return p["scale"] * total
