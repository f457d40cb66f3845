"""Forecasting across missing values: a Kalman filter for the errors of the imputed lags, under one autoregression.

Let e[t] be the true value less the imputed one, which is 0 for an observed value. With a the lag coefficients of the
series' levels, and r[t] the regression's residual computed from the values as imputed,

    e[t] = a_1 e[t-1] + ... + a_q e[t-q] - r[t] + noise.

The filter holds the mean and the covariance P of the last q errors. A missing value is a prediction step, and an
observed one also conditions on e[t] = 0. A residual is linear in its row, so the filter carries whole rows in place of
their residuals. The leverage of the carried row z then gives the coefficients' share of the error, to first order:

    scale^2 = (2 lam + D) / df * (1 + a' P a + z' inv(A) z),    in the symbols of `kernels`.

So the forecast after g missing values is the autoregression's own forecast of g + 1 steps, whatever was imputed.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.kernels import (
    LAM,
    SCALE,
    TAU,
    VARIANCE,
    System,
    add_row,
    design,
    factor_of,
    fit_and_leverage,
)
from bctx_fast.bases.ar.sampling import VALUES_PER_COEFFICIENT, solve
from bctx_fast.features.stability import is_stable
from bctx_fast.features.trail import Trail, filter_start
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Parameters

# Rows of the sums: those of every scored row, and those of the rows with no imputed lag.
_ALL, _CLEAN = range(2)
# Rows of what `_walk` writes.
_LOC, _SPREAD, _DF = range(3)
# An explosive root is found to 2^-30 of its bracket.
_BISECTIONS = 30


class _Filter(NamedTuple):
    """The filter's state and work arrays. Lags are in the order of the most recent first."""

    # The factorised sums, with k spare entries, and the q lag coefficients.
    factor: Floats
    slopes: Floats
    # Shape (q, k). The mean of a lag's error is minus the residual of its row here.
    carried: Floats
    # P, over the noise's variance.
    covariance: Floats
    # The present row, of shape (k + 1, 1), and P a.
    row: Floats
    spread: Floats
    spare: Floats


class Bridge:
    """The autoregression that spans gaps.

    Imputed lags would inflate its variance and weaken its coefficients, so it leaves out the rows that have any.
    `total` holds the packed statistics of all scored rows, and `spoilt` those of the rows to leave out.
    """

    def __init__(self, system: System, total: Floats, spoilt: Floats | None) -> None:
        self.system = system
        self.sums = np.array([total, total if spoilt is None else total - spoilt])

    def predict(self, trail: Trail, block: int, plug_in: bool) -> Parameters:
        """The Student t of each new row that has an imputed lag, and NaN for the others.

        The new rows are learnt from after every `block` of them; or never, if that is 0.
        """
        out, _ = self._run(trail, block, plug_in)
        return {"loc": out[_LOC], "scale": out[_SPREAD], "df": out[_DF]}

    def lag_errors(self, trail: Trail, plug_in: bool) -> tuple[Floats, Floats]:
        """The mean and the covariance of the errors in the lags of the trail's one new row, most recent first."""
        _, state = self._run(trail, 0, plug_in)
        k = self.system.basis.shape[1]
        unit = self.system.noise[SCALE]
        lower = np.tril(state.factor[: k * k].reshape(k, k), -1) + np.eye(k)
        inverse_pivots = state.factor[k * k : k * k + k - 1]
        # The last row of this has the residuals, and the others give the leverages.
        solved = np.linalg.solve(lower, state.carried.T)
        covariance = state.covariance
        if not plug_in:
            covariance = covariance + (solved[:-1].T * inverse_pivots) @ solved[:-1]
        variance, _ = _noise(self.sums, self.system, state.factor, plug_in)
        return -unit * solved[-1], unit**2 * variance * covariance

    def _run(self, trail: Trail, block: int, plug_in: bool) -> tuple[Floats, _Filter]:
        k = self.system.basis.shape[1]
        q = trail.lags
        state = _Filter(
            factor=np.empty(k * k + 2 * k),
            slopes=np.empty(q),
            carried=np.empty((q, k)),
            covariance=np.empty((q, q)),
            row=np.empty((k + 1, 1)),
            spread=np.empty(q),
            spare=np.empty((3, k)),
        )
        out = np.full((3, len(trail.missing) - trail.first), np.nan)
        _walk(trail, self.system, self.sums.copy(), state, block, plug_in, out)
        return out, state


@jit(heap=True)
def spoilt_sums(trail: Trail, basis: Floats) -> Floats:
    """The packed statistics of the new rows that are scored and have an imputed lag."""
    k = basis.shape[1]
    sums = np.zeros((1, k * (k + 1) // 2))
    row = np.empty((k + 1, 1))
    observed_run = trail.lags
    for t in range(len(trail.missing)):
        if trail.missing[t]:
            observed_run = 0
            continue
        if t >= trail.first and observed_run < trail.lags:
            design(trail.window, trail.exog, basis, t, np.int64(1), row)
            add_row(sums, 0, row, 0, 1.0, k)
        observed_run += 1
    return sums[0]


@jit(inline=True)
def _usable(sums: Floats, k: int) -> int:
    """Which sums to estimate from: the clean ones, unless they are too few."""
    return _CLEAN if sums[_CLEAN, 0] >= VALUES_PER_COEFFICIENT * (k - 1) else _ALL


@jit(scalar=True)
def _noise(sums: Floats, system: System, factor: Floats, plug_in: bool) -> tuple[float, float]:
    """The noise's variance in the prior's units, and the predictive's degrees of freedom."""
    noise = system.noise
    k = system.basis.shape[1]
    if noise[VARIANCE] > 0:
        return noise[VARIANCE], math.inf
    squares = 2 * noise[LAM] + factor[k * k - 1]
    df = 2 * noise[TAU] + sums[_usable(sums, k), 0]
    if plug_in:
        return squares / (df + 2), math.inf
    return squares / df, df


@jit(scalar=True)
def _limit_growth(lags: Floats, work: Floats) -> None:
    """Divide every root by the largest, if that is above 1, so that no gap is long enough to overflow."""
    if is_stable(lags, 1.0, work):
        return
    # By Cauchy's bound, no root is above 1 plus the largest coefficient.
    low = 1.0
    high = 2.0
    for coefficient in lags:
        high = max(high, 2 + abs(coefficient))
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if is_stable(lags, middle, work):
            high = middle
        else:
            low = middle
    shrink = 1.0
    for j in range(len(lags)):
        shrink /= high
        lags[j] *= shrink


@jit(scalar=True)
def _restart(trail: Trail, system: System, sums: Floats, state: _Filter) -> None:
    """Estimate the autoregression, and clear the filter. Differences multiply its polynomial by (1 - B)."""
    k = system.basis.shape[1]
    factor_of(sums, np.int64(_usable(sums, k)), system, state.factor)
    solve(state.factor, system.basis, 0.0, np.uint64(0), state.spare[0])
    lags = state.spare[0, 1 + trail.exog.shape[1] : k - 1]
    _limit_growth(lags, state.spare[1])
    is_differenced = trail.lags > len(lags)
    for j in range(trail.lags):
        state.slopes[j] = lags[j] if j < len(lags) else 0.0
        if is_differenced:
            state.slopes[j] += -lags[j - 1] if j else 1.0
        for a in range(k):
            state.carried[j, a] = 0.0
        for i in range(trail.lags):
            state.covariance[j, i] = 0.0


@jit(scalar=True)
def _foresee(trail: Trail, basis: Floats, t: int, state: _Filter) -> float:
    """Write row t plus what its lags carry, and P a. Returns the variance of its error over the noise's, 1 + a' P a."""
    design(trail.window, trail.exog, basis, t, np.int64(1), state.row)
    inflation = 1.0
    for j in range(trail.lags):
        for a in range(basis.shape[1]):
            state.row[a, 0] += state.slopes[j] * state.carried[j, a]
        state.spread[j] = 0.0
        for i in range(trail.lags):
            state.spread[j] += state.covariance[j, i] * state.slopes[i]
        inflation += state.slopes[j] * state.spread[j]
    return inflation


@jit(scalar=True)
def _pass_row(trail: Trail, basis: Floats, t: int, state: _Filter) -> None:
    """Move the filter past row t, whose error becomes that of the first lag."""
    inflation = _foresee(trail, basis, t, state)
    is_missing = trail.missing[t]
    for j in range(trail.lags - 1, 0, -1):
        gain = 0.0 if is_missing else state.spread[j - 1] / inflation
        for a in range(basis.shape[1]):
            state.carried[j, a] = state.carried[j - 1, a] - gain * state.row[a, 0]
        for i in range(trail.lags - 1, 0, -1):
            state.covariance[j, i] = state.covariance[j - 1, i - 1] - gain * state.spread[i - 1]
    for a in range(basis.shape[1]):
        state.carried[0, a] = state.row[a, 0] if is_missing else 0.0
    state.covariance[0, 0] = inflation if is_missing else 0.0
    for j in range(1, trail.lags):
        state.covariance[0, j] = state.spread[j - 1] if is_missing else 0.0
        state.covariance[j, 0] = state.covariance[0, j]


@jit(scalar=True)
def _report(trail: Trail, system: System, sums: Floats, state: _Filter, t: int, plug_in: bool, out: Floats) -> None:
    """Write the predictive of row t, which the filter has reached."""
    k = system.basis.shape[1]
    unit = system.noise[SCALE]
    inflation = _foresee(trail, system.basis, t, state)
    fitted, leverage = fit_and_leverage(state.factor, state.row, 0, k)
    for j in range(trail.lags):
        fitted -= state.slopes[j] * state.carried[j, k - 1]
    if not plug_in:
        inflation += leverage
    variance, df = _noise(sums, system, state.factor, plug_in)
    out[_LOC, t - trail.first] = state.row[k, 0] + unit * fitted
    out[_SPREAD, t - trail.first] = unit * math.sqrt(variance * inflation)
    out[_DF, t - trail.first] = df


@jit(scalar=True)
def _walk(trail: Trail, system: System, sums: Floats, state: _Filter, block: int, plug_in: bool, out: Floats) -> None:
    """Forecast each new row that has an imputed lag, and add the rows to `sums` after every `block`, unless that is 0.

    The filter runs afresh for each forecast, with the latest estimates. Inside a gap those stay as they are, so it
    carries on from the row before.
    """
    n = len(trail.missing)
    k = system.basis.shape[1]
    stride = block if block else n
    # The row that the filter stands before, or -1 if its estimates are out of date.
    reached = -1
    for first in range(trail.first, n, stride):
        last = min(first + stride, n)
        for t in range(first, last):
            if not _has_imputed_lag(trail, t):
                continue
            carries_on = reached == t - 1 and trail.missing[t - 1]
            if not carries_on:
                _restart(trail, system, sums, state)
                reached = filter_start(trail.missing, t, trail.lags)
            for passed in range(reached, t):
                _pass_row(trail, system.basis, passed, state)
            reached = t
            _report(trail, system, sums, state, t, plug_in, out)
        if not block:
            return
        for t in range(first, last):
            if trail.missing[t]:
                continue
            design(trail.window, trail.exog, system.basis, t, np.int64(1), state.row)
            add_row(sums, _ALL, state.row, 0, 1.0, k)
            if not _has_imputed_lag(trail, t):
                add_row(sums, _CLEAN, state.row, 0, 1.0, k)
            reached = -1


@jit(inline=True)
def _has_imputed_lag(trail: Trail, t: int) -> bool:
    count = 0
    for before in range(max(t - trail.lags, 0), t):
        count += trail.missing[before]
    return count > 0
