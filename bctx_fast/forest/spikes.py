"""Whether a series is spiky, and the asinh scale on which a forest then models it.

On its own scale, one spike stays in the lags, the profiles and the forecast of the spread for days. The constants were
tuned on simulations, and on the series of `profiling/horizon_study.py` before their scored origins.
"""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.asinh_t import Asinh
from bctx_fast.features.wild import wild_bound
from bctx_fast.utils.types import Floats

# Fewer values show too little of their tails. Of a long series, only the latest are read.
_FEWEST_ROWS = 300
_MOST_ROWS = 20_000
# A normal's standard deviation over its median absolute deviation.
_DEVIATIONS_PER_MAD = 1.4826
# The width of the scale, in such robust deviations.
_WIDTH = 1.5
# The scale reaches this multiple of the furthest training value, and at least this many widths.
_TIMES_THE_FURTHEST = 2.0
_LEAST_REACH = 50.0

# A large change is one that this share of all changes reach, and at least this many.
_LARGE_SHARE = 0.001
_FEWEST_LARGE = 4
# In a spiky series that is this multiple of the median change. Normal changes give 4.9.
_LEAST_LARGE_CHANGE = 9.0
# A series reverts to one level if the medians of its thirds are within this many robust deviations,
_MOST_DRIFT = 2.0
# and if its Dickey-Fuller statistic n (1 - autocorrelation) is above this. A random walk's is below 21 in 99% of cases.
_LEAST_REVERSION = 30.0
# Returns have heavy tails too. Spikes follow a persistent series, or lie on one side, by this ratio of the two tails.
_LEAST_AUTOCORRELATION = 0.5
_LEAST_TAIL_RATIO = 2.0
_TAIL = 0.005

# The trial model: an autoregression with t errors, whose scale is a blend of the usual and the recent absolute error.
_LAGS = 4
# Its scale is milder than the forest's, so that moderate spikes are enough to favour it.
_TRIAL_WIDTH = 2.0
_DF = 5.0
_RECENT_SHARE = 0.7
_RECENT_WEIGHTS = 0.05 * 0.95 ** np.arange(100)
_SCALE_FACTORS = np.geomspace(0.3, 1.2, 13)
# The scale insures against spikes larger than any so far, so it may cost the trial model this many nats a row.
_MOST_COST = 0.005


def asinh_scale(data: Observed) -> Asinh | None:
    """The scale for a spiky series, or None for any other. Wild values, such as a code of 9999, are no spikes."""
    data = data.part(max(len(data.values) - _MOST_ROWS, 0))
    y = data.present(data.values)
    if len(y) < _FEWEST_ROWS or not _has_large_changes(y):
        return None
    centre = float(np.median(y))
    deviation = _DEVIATIONS_PER_MAD * float(np.median(np.abs(y - centre)))
    if deviation == 0:
        return None
    is_kept = np.abs(y - centre) <= wild_bound(y - centre)
    z = (y[is_kept] - centre) / deviation
    if not (_has_large_changes(z) and _reverts(z)) or _is_like_returns(z):
        return None
    exog = None if data.exog is None else data.present(data.exog)[is_kept]
    if _gain_of_asinh(z / _TRIAL_WIDTH, exog) < -_MOST_COST:
        return None
    reach = max(_TIMES_THE_FURTHEST * float(np.abs(z).max()) / _WIDTH, _LEAST_REACH)
    return Asinh(centre, _WIDTH * deviation, reach)


def _has_large_changes(y: Floats) -> bool:
    sizes = np.abs(np.diff(y))
    middle = len(sizes) // 2
    large = len(sizes) - max(int(_LARGE_SHARE * len(sizes)), _FEWEST_LARGE)
    sizes.partition([middle, large])
    return bool(sizes[large] > _LEAST_LARGE_CHANGE * sizes[middle])


def _reverts(z: Floats) -> bool:
    """Whether the series keeps coming back to its median, which is 0. A trend or a random walk would leave it."""
    drift = np.ptp([np.median(third) for third in np.array_split(z, 3)])
    w = np.arcsinh(z)
    reversion = np.sum(np.diff(w) ** 2) / (2 * w.var())
    return bool(drift <= _MOST_DRIFT and reversion > _LEAST_REVERSION)


def _is_like_returns(z: Floats) -> bool:
    tails = np.abs(np.quantile(z, [_TAIL, 1 - _TAIL]))
    w = np.arcsinh(z)
    is_persistent = w[1:] @ w[:-1] >= _LEAST_AUTOCORRELATION * (w @ w)
    is_one_sided = tails.max() >= _LEAST_TAIL_RATIO * tails.min()
    return not (is_persistent or is_one_sided)


def _gain_of_asinh(z: Floats, exog: Floats | None) -> float:
    """The trial model's mean log density of z when it is fitted to asinh(z), less that when it is fitted to z."""
    log_jacobian = 0.5 * np.log1p(z[_LAGS:] ** 2).mean()
    return _trial_score(np.arcsinh(z), exog) - log_jacobian - _trial_score(z, exog)


def _trial_score(w: Floats, exog: Floats | None) -> float:
    """The trial model's mean log density, up to a constant. With exog, spikes that known events explain fit well."""
    targets = w[_LAGS:]
    columns = [np.ones(len(targets))] + [w[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)]
    if exog is not None:
        units = np.ptp(exog, axis=0)
        moving = (exog - exog[0])[:, units > 0] / units[units > 0]
        columns += [moving[_LAGS:], moving[_LAGS - 1 : -1]]
    design = np.column_stack(columns)
    coefficients, *_ = np.linalg.lstsq(design.T @ design, design.T @ targets)
    sizes = np.abs(targets - design @ coefficients)

    # An exact fit would have a scale of 0.
    usual = max(float(sizes.mean()), np.finfo(float).eps)
    recent_excess = np.convolve(np.append(0.0, sizes - usual), _RECENT_WEIGHTS)[: len(sizes)]
    scales = _SCALE_FACTORS[:, None] * (usual + _RECENT_SHARE * recent_excess)
    log_densities = -np.log(scales) - 0.5 * (_DF + 1) * np.log1p((sizes / scales) ** 2 / _DF)
    return float(log_densities.mean(axis=1).max())
