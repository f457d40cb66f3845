"""A series' last values and last one-step residuals, as the regressors of an ARMA model.

The residuals are those of one linear ARMA model, the *filter*, which learns as it goes by the recursive prediction
error method (Ljung and Söderström, 1983). So a row's regressors depend on earlier values alone. With the regressors x,
the weights w, of which theta are those of the residuals, and the error e = y - w'x, a step is

    psi = x - sum_j theta_j psi[t - j]          the gradient of the forecast
    k   = P psi / (lambda s^2 + psi' P psi)     where s^2 is the recent mean of e^2
    w  += k e,    P = (P - k psi' P) / lambda

The forgetting factor lambda rises to 1, which lets go of the first steps, when the residuals were poor. A step is
halved until the moving average is invertible. The residual that is kept is that of the new weights.

A missing value is replaced by the filter's forecast, with the residual 0. The filter then follows the covariance of the
errors in its lags, by which later forecasts are widened.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import ContextRule, Future, Regressors, fill_row, push
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.stability import is_stable
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, State

# 1 - lambda starts here, and shrinks by this factor at each step, as Ljung and Söderström advise.
_FIRST_FORGETTING = 0.05
_FORGETTING_DECAY = 0.99
# The prior variance of a lag's weight. That of another regressor x is the second figure times s^2 / x^2.
_LAG_VARIANCE = 0.25
_LEVEL_VARIANCE = 100.0
# A weight of exog starts afresh if it would add this many times s^2 to the variance of a forecast.
_MOST_LEVEL_VARIANCE = 10 * _LEVEL_VARIANCE
# s^2 is the mean of about this many of the latest squared errors.
_SCALE_ROWS = 50.0
# The inverse roots of the moving average stay within this, so that the filter forgets a residual.
_MOST_ROOT = 0.995
_MOST_HALVINGS = 8
# In units of the errors' variance: errors in the lags below the first are dropped, and a widening stops at the second.
_NEGLIGIBLE = 1e-6
_MOST_EXCESS = 1e12
# The states do not learn from a row that missing values widen by this factor, as it would inflate their variances.
_MOST_LEARNT_WIDENING = 1.2
# The usual widening rises toward each observed row's at this rate, and falls to it at once.
_WIDENING_RATE = 0.03
# The filter's counters: values seen, errors learnt from, s^2, whether any lag is in doubt, and the usual widening.
_SEEN, _LEARNT, _MEAN_SQUARE, _IN_DOUBT, _USUAL_WIDENING, _COUNTERS = range(6)
# The vectors that a step of learning needs room for.
_VECTORS = 5
_NO_EXOG = np.zeros((0, 0))
_NONE_IMPUTED = np.zeros(0)


class Filter(NamedTuple):
    """The shape of a filter, and the future exog of its paths."""

    order: int
    ma: int
    n_exog: int
    intercept: bool
    exog: Floats = _NO_EXOG


class _Memory(NamedTuple):
    """Views of a filter's flat memory. Its k weights are of the lags, the residuals, the constant and the exog."""

    # The last values and then the last residuals, each newest first.
    lags: Floats
    weights: Floats
    # What each exog column, and last the series, is measured from: its first value.
    anchors: Floats
    counters: Floats
    # Flat tables: P (k, k); psi at the last `ma` rows (ma, k); and the covariance of the errors in `lags`.
    covariance: Floats
    gradients: Floats
    doubts: Floats


@jit(inline=True)
def _views(shape: Filter, memory: Floats) -> _Memory:
    n_lags = shape.order + shape.ma
    k = n_lags + 1 + shape.n_exog
    anchors = n_lags + k
    counters = anchors + shape.n_exog + 1
    covariance = counters + _COUNTERS
    gradients = covariance + k * k
    doubts = gradients + shape.ma * k
    return _Memory(
        memory[:n_lags],
        memory[n_lags:anchors],
        memory[anchors:counters],
        memory[counters:covariance],
        memory[covariance:gradients],
        memory[gradients:doubts],
        memory[doubts:],
    )


class LagsAndResiduals(Regressors):
    """A path's row has the lags, the residuals, and last the factor by which missing values widen the step."""

    kind = "lags and residuals"

    def __init__(self, order: int, ma: int, n_exog: int, intercept: bool) -> None:
        self.shape = Filter(order, ma, n_exog, intercept)

    def to_state(self) -> State:
        return {name: getattr(self.shape, name) for name in ("order", "ma", "n_exog", "intercept")}

    @property
    def width(self) -> int:
        return self.shape.order + self.shape.ma + 1

    def start(self) -> Floats:
        n_lags = self.shape.order + self.shape.ma
        k = n_lags + 1 + self.shape.n_exog
        tables = k * k + self.shape.ma * k + n_lags * n_lags
        return np.zeros(n_lags + k + self.shape.n_exog + 1 + _COUNTERS + tables)

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        """The table has a row for each value: its residuals, and then its widening. The signal has no missing value."""
        table = np.empty((len(data.values), self.shape.ma + 1))
        filled = np.array(data.values)
        memory = memory.copy()
        exog = _NO_EXOG if data.exog is None else data.exog
        imputed_variance = _NONE_IMPUTED if data.imputed_variance is None else data.imputed_variance
        n_lags = self.shape.order + self.shape.ma
        work = np.empty((max(2 * n_lags, _VECTORS), n_lags + 1 + self.shape.n_exog))
        _run(self.shape, read_only(exog), imputed_variance, memory, filled, table, work)
        return table, filled, memory

    def compiled(self, future: Future) -> Filter:
        return self.shape if future.exog is None else self.shape._replace(exog=np.array(future.exog))


class ResidualPipeline(Pipeline):
    """Gives an AR base its window of lags, and the residuals as further columns of exog."""

    kind = "residual pipeline"
    regressors: LagsAndResiduals

    def __init__(self, regressors: LagsAndResiduals, contexts: ContextRule) -> None:
        super().__init__(regressors, contexts)

    def to_state(self) -> State:
        return {"regressors": self.regressors, "contexts": self.contexts}

    def advance(self, cursor: Cursor, data: Observed) -> tuple[Rows, Cursor]:
        table, filled, memory = self.regressors.advance(cursor.memory, data)
        oldest_first = cursor.memory[: self.regressors.shape.order][::-1]
        window = np.concatenate((oldest_first, filled))
        residuals = table[:, :-1]
        exog = residuals.copy() if data.exog is None else np.hstack((data.exog, residuals))
        signal = filled if data.context is None else data.context
        contexts, symbols = self.contexts.advance(cursor.symbols, signal, window)
        widening = table[:, -1]
        scored = data.scored
        is_reliable = widening < _MOST_LEARNT_WIDENING
        if not is_reliable.all():
            scored = is_reliable if scored is None else scored & is_reliable
        rows = Rows(data.values, window, exog, contexts, scored, widening=widening)
        return rows, Cursor(memory, symbols)


@jit(inline=True)
def _regressor(shape: Filter, own: _Memory, exog: Floats, t: int, j: int) -> float:
    """Entry j of x at row t."""
    if j < shape.order:
        return own.lags[j] - own.anchors[-1]
    if j < len(own.lags):
        return own.lags[j]
    column = j - len(own.lags) - 1
    if column < 0:
        return 1.0 if shape.intercept else 0.0
    return exog[t, column] - own.anchors[column]


@jit(inline=True)
def _forecast(shape: Filter, own: _Memory, exog: Floats, t: int) -> float:
    forecast = 0.0
    for j in range(len(own.weights)):
        forecast += own.weights[j] * _regressor(shape, own, exog, t, j)
    return own.anchors[-1] + forecast


@jit(inline=True)
def _restart_unlearnt(shape: Filter, own: _Memory, exog: Floats, t: int) -> None:
    """Forget each weight of exog whose column was far smaller until row t. `_learn` then gives it a new prior.

    Such a weight has only fitted noise, as when a column's first two values differ by rounding. Its forecast would
    be so wild that s^2 would not recover.
    """
    k = len(own.weights)
    for j in range(k - shape.n_exog, k):
        x = _regressor(shape, own, exog, t, j)
        if own.covariance[j * k + j] * x * x > _MOST_LEVEL_VARIANCE * own.counters[_MEAN_SQUARE]:
            own.weights[j] = 0.0
            for other in range(k):
                own.covariance[j * k + other] = 0.0
                own.covariance[other * k + j] = 0.0


@jit(inline=True)
def _shift_in(values: Floats, newest: float) -> None:
    for j in range(len(values) - 1, -1, -1):
        values[j] = values[j - 1] if j else newest


@jit(inline=True)
def _excess_variance(own: _Memory) -> float:
    """What the errors in the lags add to the variance of a forecast, over that of the noise."""
    if not own.counters[_IN_DOUBT]:
        return 0.0
    n = len(own.lags)
    excess = 0.0
    for a in range(n):
        for b in range(n):
            excess += own.weights[a] * own.doubts[a * n + b] * own.weights[b]
    return min(max(excess, 0.0), _MOST_EXCESS)


@jit(inline=True)
def _relative_widening(own: _Memory, excess: float) -> float:
    """Where nearly every value follows a gap, the states have learnt a variance that holds the usual widening."""
    return max(math.sqrt(1 + excess) / own.counters[_USUAL_WIDENING], 1.0)


@jit(inline=True)
def _note_widening(own: _Memory, widening: float) -> None:
    usual = own.counters[_USUAL_WIDENING]
    own.counters[_USUAL_WIDENING] = min(widening, usual + _WIDENING_RATE * (widening - usual))


@jit()
def _follow_doubts(shape: Filter, own: _Memory, is_missing: bool, work: Floats) -> None:
    """Move the covariance of the errors d in the lags past one row.

    With the noise u, a missing value has the error w'd + u, and its residual the error u. An observed value has none,
    and its residual has -w'd.
    """
    n = len(own.lags)
    # Each new error, in terms of the old ones and last the noise.
    transition = work[:n]
    transition[:] = 0.0
    for j in range(1, n):
        if j != shape.order:
            transition[j, j - 1] = 1.0
    for j in range(n):
        if not is_missing:
            transition[shape.order, j] = -own.weights[j]
        elif shape.order:
            transition[0, j] = own.weights[j]
    if is_missing:
        transition[0, n] = 1.0
        transition[shape.order, n] = 1.0

    halfway = work[n:]
    halfway[:] = 0.0
    for a in range(n):
        for b in range(n):
            for c in range(n):
                halfway[a, b] += transition[a, c] * own.doubts[c * n + b]
    largest = 0.0
    for a in range(n):
        for b in range(n):
            entry = transition[a, n] * transition[b, n]
            for c in range(n):
                entry += halfway[a, c] * transition[b, c]
            own.doubts[a * n + b] = min(max(entry, -_MOST_EXCESS), _MOST_EXCESS)
            largest = max(largest, entry)
    own.counters[_IN_DOUBT] = largest > _NEGLIGIBLE


@jit()
def _learn(shape: Filter, own: _Memory, exog: Floats, t: int, error: float, excess: float, work: Floats) -> None:
    """One step of the recursion at the top of this file."""
    k = len(own.weights)
    n_lags = len(own.lags)
    gradient = work[0]
    direction = work[1]
    proposal = work[2]
    negated = work[3]
    spare = work[4]
    own.counters[_LEARNT] += 1
    rate = 1 / min(own.counters[_LEARNT], _SCALE_ROWS)
    own.counters[_MEAN_SQUARE] += rate * (error * error / (1 + excess) - own.counters[_MEAN_SQUARE])
    mean_square = own.counters[_MEAN_SQUARE]

    for j in range(k):
        x = _regressor(shape, own, exog, t, j)
        # A weight gets its prior once its regressor has a size, which frees that of units.
        if own.covariance[j * k + j] == 0 and x != 0:
            own.covariance[j * k + j] = _LAG_VARIANCE if j < n_lags else _LEVEL_VARIANCE * mean_square / (x * x)
        gradient[j] = x
        for lag in range(shape.ma):
            gradient[j] -= own.weights[shape.order + lag] * own.gradients[lag * k + j]
    for place in range(shape.ma * k - 1, -1, -1):
        own.gradients[place] = own.gradients[place - k] if place >= k else gradient[place]

    kept = 1 - _FIRST_FORGETTING * _FORGETTING_DECAY ** own.counters[_LEARNT]
    variance = kept * mean_square * (1 + excess)
    for a in range(k):
        direction[a] = 0.0
        for b in range(k):
            direction[a] += own.covariance[a * k + b] * gradient[b]
        variance += direction[a] * gradient[a]
    if not 0 < variance < math.inf:
        return
    for a in range(k):
        for b in range(k):
            own.covariance[a * k + b] = (own.covariance[a * k + b] - direction[a] * direction[b] / variance) / kept

    step = error / variance
    for _ in range(_MOST_HALVINGS):
        for j in range(k):
            proposal[j] = own.weights[j] + step * direction[j]
        for lag in range(shape.ma):
            negated[lag] = -proposal[shape.order + lag]
        if is_stable(negated[: shape.ma], _MOST_ROOT, spare):
            for j in range(k):
                own.weights[j] = proposal[j]
            return
        step /= 2


@jit(scalar=True)
def _run(
    shape: Filter, exog: Floats, imputed_variance: Floats, memory: Floats, values: Floats, table: Floats, work: Floats
) -> None:
    """Fill the table that `advance` returns, and put the filter's forecast in the place of each missing value."""
    own = _views(shape, memory)
    for t in range(len(values)):
        if own.counters[_SEEN] == 0:
            own.anchors[-1] = values[t] if shape.intercept else 0.0
            for column in range(shape.n_exog):
                own.anchors[column] = exog[t, column] if shape.intercept else 0.0
            for lag in range(shape.order):
                own.lags[lag] = values[t]
            own.counters[_USUAL_WIDENING] = 1.0
        own.counters[_SEEN] += 1
        excess = _excess_variance(own)
        for lag in range(shape.ma):
            table[t, lag] = own.lags[shape.order + lag]
        table[t, shape.ma] = _relative_widening(own, excess)

        is_missing = len(imputed_variance) > 0 and imputed_variance[t] > 0
        if not is_missing:
            _note_widening(own, math.sqrt(1 + excess))
        if is_missing or own.counters[_IN_DOUBT]:
            _follow_doubts(shape, own, is_missing, work)
        _restart_unlearnt(shape, own, exog, t)
        forecast = _forecast(shape, own, exog, t)
        residual = 0.0
        if is_missing:
            # An explosive filter leaves the value to the series' own imputation.
            values[t] = forecast if excess < _MOST_EXCESS else values[t]
        elif own.counters[_LEARNT] > 0 or values[t] != forecast:
            _learn(shape, own, exog, t, values[t] - forecast, excess, work)
            residual = values[t] - _forecast(shape, own, exog, t)
        _shift_in(own.lags[: shape.order], values[t])
        _shift_in(own.lags[shape.order :], residual)


@fill_row.register(Filter)
def _fill_row(shape: Filter, memory: Floats, t: int, row: Floats) -> None:
    own = _views(shape, memory)
    for j in range(len(own.lags)):
        row[j] = own.lags[j]
    row[-1] = _relative_widening(own, _excess_variance(own)) if t == 0 else 1.0


@push.register(Filter)
def _push(shape: Filter, memory: Floats, t: int, value: float) -> float:
    """Along a path the filter's weights stand still."""
    own = _views(shape, memory)
    residual = value - _forecast(shape, own, shape.exog, t)
    _shift_in(own.lags[: shape.order], value)
    _shift_in(own.lags[shape.order :], residual)
    return value
