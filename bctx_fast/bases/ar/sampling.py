"""One step of a simulated AR path.

The first step is drawn exactly. After it, a thin state borrows the parameters of its nearest well-filled ancestor,
and lags that would explode are drawn in unless the data insist on them.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.kernels import ANCHOR, LAM, MIXING, OFFSET, SCALE, TAU, UNIT, VARIANCE, System, factor_of
from bctx_fast.bases.ar.system import NO_EXOG
from bctx_fast.bases.base import Drawing, Visit, draw_value, well_filled
from bctx_fast.distributions.paths import CEILING
from bctx_fast.engine.draws import gamma, normal, scramble
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

_SLOTS = 64
# A state is thin below this many values for each coefficient, and can insist on growth from this many values.
_VALUES_PER_COEFFICIENT, _INSISTING = 4, 30
# Paths may grow by this much a step, which leaves unit roots alone.
_MOST_GROWTH = 1.01


class ARSampler(NamedTuple):
    stats: Floats
    system: System
    parent: Ints
    exog: Floats
    plug_in: bool
    tame: bool
    # For recent keys: the parameters as drawn, then as tamed.
    drawn: Floats
    keys: Ints
    factor: Floats
    spare: Floats

    @classmethod
    def of(cls, stats: Floats, system: System, parent: Ints, drawing: Drawing) -> "ARSampler":
        k, exog = system.basis.shape[1], NO_EXOG if drawing.exog is None else drawing.exog
        room = np.empty((_SLOTS, 2, k)), np.zeros(_SLOTS, np.uint64), np.empty(k * k + k), np.empty((2, k))
        return cls(stats, system, parent, exog, drawing.plug_in, drawing.tame, *room)


@jit()
def _solve(factor: Floats, basis: Floats, deviation: float, key: np.uint64, out: Floats) -> None:
    """Coefficients on the anchored and scaled row, with posterior noise of this size."""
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
def _is_stable(lags: Floats, work: Floats) -> bool:
    """Whether no root grows by more than _MOST_GROWTH, by stepping down through the partial autocorrelations."""
    shrink, total = 1.0, 0.0
    for j in range(len(lags)):
        shrink /= _MOST_GROWTH
        work[j] = lags[j] * shrink
        total += abs(work[j])
    for top in range(len(lags) - 1 if total >= 1 else -1, -1, -1):
        last = work[top]
        if not abs(last) < 1:
            return False
        for j in range((top + 1) // 2):
            near, far = work[j], work[top - 1 - j]
            work[j], work[top - 1 - j] = (near + last * far) / (1 - last**2), (far + last * near) / (1 - last**2)
    return True


@jit()
def _tame(sampler: ARSampler, count: float, row: Floats, out: Floats) -> None:
    """Move an explosive draw toward the posterior mean, itself damped if it explodes on little evidence."""
    basis, mean, work = sampler.system.basis, sampler.spare[0], sampler.spare[1]
    first, k = 1 + sampler.exog.shape[1], len(out)
    if _is_stable(out[first : k - 1], work):
        return
    _solve(sampler.factor, basis, 0.0, np.uint64(0), mean)
    if count >= _INSISTING and not _is_stable(mean[first : k - 1], work):
        return
    for _ in range(200):
        if _is_stable(mean[first : k - 1], work):
            break
        for lag in range(len(row)):
            change = mean[first + lag] * (1 - 0.97 ** (lag + 1))
            mean[first + lag] -= change
            # The forecast from the present lags stays as it was.
            mean[0] += change * (row[lag] - basis[ANCHOR, k - 1]) * basis[UNIT, k - 1]
    for share in (0.7, 0.7, 0.6, 0.5, 0.0):
        for a in range(k - 1):
            out[a] = mean[a] + share * (out[a] - mean[a])
        if _is_stable(out[first : k - 1], work):
            return


@jit()
def _draw_parameters(sampler: ARSampler, node: int, key: np.uint64, row: Floats, out: Floats) -> None:
    """The coefficients, then the noise's deviation: as drawn in out[0], and as tamed in out[1]."""
    (basis, _, noise), factor, count = sampler.system, sampler.factor, sampler.stats[node, 0]
    k = basis.shape[1]
    factor_of(sampler.stats, node, sampler.system, factor)
    shape, rate = noise[TAU] + 0.5 * count, noise[LAM] + 0.5 * factor[k * k - 1]
    if noise[VARIANCE] > 0:
        deviation = math.sqrt(noise[VARIANCE])
    else:
        deviation = math.sqrt(rate / (shape + 1 if sampler.plug_in else gamma(scramble(key, k), shape)))
    _solve(factor, basis, 0.0 if sampler.plug_in else deviation, key, out[0])
    out[0, k - 1] = deviation
    for a in range(k):
        out[1, a] = out[0, a]
    if sampler.tame:
        _tame(sampler, count, row, out[1])


@draw_value.register(ARSampler)
def _draw_value(sampler: ARSampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    basis, unit, exog = sampler.system.basis, sampler.system.noise[SCALE], sampler.exog
    k, node, key = basis.shape[1], visit.node, visit.key
    later = sampler.tame and visit.step > 0
    if later and sampler.stats[node, 0] < _VALUES_PER_COEFFICIENT * (k - 1):
        node = well_filled(sampler.parent, sampler.stats[:, 0], visit.seen, _VALUES_PER_COEFFICIENT * (k - 1.0))
    if node:
        key = scramble(visit.path_key, node + 256)
    slot = key % np.uint64(_SLOTS)
    if sampler.keys[slot] != key:
        _draw_parameters(sampler, node, key, row, sampler.drawn[slot])
        sampler.keys[slot] = key
    drawn, anchor = sampler.drawn[slot, int(later)], basis[ANCHOR, k - 1]
    mean = drawn[0]
    for j in range(1, exog.shape[1] + 1):
        mean += drawn[j] * (exog[visit.step, j - 1] - basis[ANCHOR, j]) * basis[UNIT, j]
    for lag in range(len(row)):
        mean += drawn[1 + exog.shape[1] + lag] * (row[lag] - anchor) * basis[UNIT, k - 1]
    loc, scale = anchor + min(max(unit * mean, -CEILING), CEILING), unit * drawn[k - 1]
    return loc + scale * score, loc, scale
