"""One step of a simulated AR path.

The first step is drawn exactly. After it, a thin state borrows the parameters of its nearest well-filled ancestor,
and explosive lag coefficients are shrunk to stability, unless many values show the growth. A state may be explosive
within the range of the data, as in a threshold model, so once a path is far outside that range it leaves such a state's
draws to the root.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.kernels import ANCHOR, LAM, MIXING, OFFSET, SCALE, TAU, UNIT, VARIANCE, System, factor_of
from bctx_fast.bases.ar.system import NO_EXOG
from bctx_fast.bases.base import Drawing, Visit, draw_value, well_filled
from bctx_fast.distributions.paths import CEILING
from bctx_fast.engine.draws import gamma, normal, scramble
from bctx_fast.engine.routing import ROOT
from bctx_fast.features.stability import is_stable
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# Drawn parameters are cached by key, in this many slots.
_SLOTS = 64
# A state is thin below this many values for each coefficient.
VALUES_PER_COEFFICIENT = 4
# From this many values, an explosive posterior mean is believed.
_ENOUGH_FOR_GROWTH = 30
# Paths may grow by this much a step, which leaves unit roots alone.
_MOST_GROWTH = 1.01
# A path is far outside the data from this many standard deviations from their mean.
_FAR = 4.0
# One round of damping multiplies lag j's coefficient by _DAMPING^j, and so every root by _DAMPING.
_DAMPING = 0.97
_MOST_DAMPING_ROUNDS = 200
# An explosive draw keeps these shares of its distance from the mean, in turn, until it is stable.
_SHRINKAGE = (0.7, 0.7, 0.6, 0.5, 0.0)
# Added to a node's number, to salt its key apart from a path's other draws.
_NODE_SALT = 256


class ARSampler(NamedTuple):
    """What `draw_value` needs to draw from an AR tree."""

    stats: Floats
    system: System
    parent: Ints
    exog: Floats
    plug_in: bool
    tame: bool
    # The data's mean, and the distance from it beyond which a path is far outside the data.
    center: float
    reach: float
    # For recent keys: the parameters as drawn, then as tamed.
    drawn: Floats
    keys: Ints
    # Room for one node's factorisation, and for two vectors.
    factor: Floats
    spare: Floats

    @classmethod
    def of(cls, stats: Floats, system: System, parent: Ints, drawing: Drawing) -> "ARSampler":
        """The sampler of a tree with these statistics, of shape (nodes, packed), and nothing drawn yet."""
        k = system.basis.shape[1]
        center, deviation = _mean_and_deviation(stats[ROOT], system)
        return cls(
            stats=stats,
            system=system,
            parent=parent,
            exog=NO_EXOG if drawing.exog is None else drawing.exog,
            plug_in=drawing.plug_in,
            tame=drawing.tame,
            center=center,
            reach=_FAR * deviation,
            drawn=np.empty((_SLOTS, 2, k)),
            keys=np.zeros(_SLOTS, np.uint64),
            factor=np.empty(k * k + k),
            spare=np.empty((2, k)),
        )


def _mean_and_deviation(packed: Floats, system: System) -> tuple[float, float]:
    """Those of a node's values, in the data's units, from its statistics."""
    basis = system.basis
    k = basis.shape[1]
    # The last row of the triangle has the sums of y times each column, of which the first is the constant.
    total = packed[-k]
    squares = packed[-1]
    if len(basis) > MIXING:
        lower = np.zeros((k, k))
        lower[np.tril_indices(k)] = packed
        mixing = basis[MIXING:].copy()
        mixing[1:, 0] = basis[OFFSET, 1:]
        unmixed = np.linalg.inv(mixing)[-1]
        total = unmixed @ lower[:, 0]
        squares = unmixed @ (lower + np.tril(lower, -1).T) @ unmixed
    n = max(packed[0], 1.0)
    variance = max(squares / n - (total / n) ** 2, 0.0)
    unit = system.noise[SCALE]
    return float(basis[ANCHOR, -1] + unit * total / n), float(unit * math.sqrt(variance))


@jit()
def solve(factor: Floats, basis: Floats, deviation: float, key: np.uint64, out: Floats) -> None:
    """Coefficients on the anchored and scaled row, into out[:k - 1]. A deviation of 0 gives the posterior mean.

    Solves L' phi = l + deviation * D^(-1/2) e, where l is L's last row and e is standard normal, and undoes any mixing.
    """
    k = basis.shape[1]
    for a in range(k - 2, -1, -1):
        out[a] = factor[(k - 1) * k + a]
        if deviation:
            out[a] += deviation * math.sqrt(factor[k * k + a]) * normal(scramble(key, a))
        for b in range(a + 1, k - 1):
            out[a] -= factor[b * k + a] * out[b]
    if len(basis) > MIXING:
        out[k - 1] = -1.0
        for a in range(k - 1):
            for b in range(a + 1, k):
                out[a] += out[b] * (basis[MIXING + b, a] if a else basis[OFFSET, b])


@jit()
def _tame(sampler: ARSampler, count: float, row: Floats, out: Floats) -> None:
    """Shrink an explosive draw toward the posterior mean, itself damped if it explodes on little evidence."""
    basis = sampler.system.basis
    mean = sampler.spare[0]
    work = sampler.spare[1]
    first_lag = 1 + sampler.exog.shape[1]
    k = len(out)
    if is_stable(out[first_lag : k - 1], _MOST_GROWTH, work):
        return
    solve(sampler.factor, basis, 0.0, np.uint64(0), mean)
    if count >= _ENOUGH_FOR_GROWTH and not is_stable(mean[first_lag : k - 1], _MOST_GROWTH, work):
        return
    for _ in range(_MOST_DAMPING_ROUNDS):
        if is_stable(mean[first_lag : k - 1], _MOST_GROWTH, work):
            break
        for lag in range(len(row)):
            change = mean[first_lag + lag] * (1 - _DAMPING ** (lag + 1))
            mean[first_lag + lag] -= change
            # The forecast from the present lags stays as it was.
            mean[0] += change * (row[lag] - basis[ANCHOR, k - 1]) * basis[UNIT, k - 1]
    for share in _SHRINKAGE:
        for a in range(k - 1):
            out[a] = mean[a] + share * (out[a] - mean[a])
        if is_stable(out[first_lag : k - 1], _MOST_GROWTH, work):
            return


@jit()
def _draw_parameters(sampler: ARSampler, node: int, key: np.uint64, row: Floats, out: Floats) -> None:
    """The coefficients, then the noise's deviation: as drawn in out[0], and as tamed in out[1].

    The variance is drawn from InvGamma(tau + n/2, lam + D/2). A plug-in path takes its mode, and the mean coefficients.
    """
    basis, _, noise = sampler.system
    factor = sampler.factor
    count = sampler.stats[node, 0]
    k = basis.shape[1]
    factor_of(sampler.stats, node, sampler.system, factor)
    shape = noise[TAU] + 0.5 * count
    rate = noise[LAM] + 0.5 * factor[k * k - 1]
    if noise[VARIANCE] > 0:
        variance = noise[VARIANCE]
    elif sampler.plug_in:
        variance = rate / (shape + 1)
    else:
        variance = rate / gamma(scramble(key, k), shape)
    deviation = math.sqrt(variance)
    coefficient_noise = 0.0 if sampler.plug_in else deviation
    solve(factor, basis, coefficient_noise, key, out[0])
    out[0, k - 1] = deviation
    for a in range(k):
        out[1, a] = out[0, a]
    if sampler.tame:
        _tame(sampler, count, row, out[1])


@jit(inline=True)
def _slot_of(sampler: ARSampler, node: int, visit: Visit, row: Floats) -> np.uint64:
    """Where this path's parameters for the node are in `sampler.drawn`. They are drawn if they are not there."""
    key = scramble(visit.path_key, node + _NODE_SALT) if node else visit.key
    slot = key % np.uint64(_SLOTS)
    if sampler.keys[slot] != key:
        _draw_parameters(sampler, node, key, row, sampler.drawn[slot])
        sampler.keys[slot] = key
    return slot


@draw_value.register(ARSampler)
def _draw_value(sampler: ARSampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    """A normal draw about the state's regression. A path that returns to a state meets the same parameters."""
    basis = sampler.system.basis
    unit = sampler.system.noise[SCALE]
    exog = sampler.exog
    k = basis.shape[1]
    anchor = basis[ANCHOR, k - 1]
    node = visit.node
    is_tamed = sampler.tame and visit.step > 0
    least_count = VALUES_PER_COEFFICIENT * (k - 1.0)
    if is_tamed and sampler.stats[node, 0] < least_count:
        node = well_filled(sampler.parent, sampler.stats[:, 0], visit.seen, least_count)
    drawn = sampler.drawn[_slot_of(sampler, node, visit, row), int(is_tamed)]

    farthest = 0.0
    for lag in range(len(row)):
        farthest = max(farthest, abs(row[lag] - sampler.center))
    is_far = is_tamed and farthest > sampler.reach
    if is_far and not is_stable(drawn[1 + exog.shape[1] : k - 1], _MOST_GROWTH, sampler.spare[1]):
        drawn = sampler.drawn[_slot_of(sampler, np.int64(ROOT), visit, row), 1]
    mean = drawn[0]
    for j in range(1, exog.shape[1] + 1):
        mean += drawn[j] * (exog[visit.step, j - 1] - basis[ANCHOR, j]) * basis[UNIT, j]
    for lag in range(len(row)):
        mean += drawn[1 + exog.shape[1] + lag] * (row[lag] - anchor) * basis[UNIT, k - 1]
    loc = anchor + min(max(unit * mean, -CEILING), CEILING)
    scale = unit * drawn[k - 1]
    return loc + scale * score, loc, scale
