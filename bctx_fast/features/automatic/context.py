"""Default features of what comes with a series: its context, its exog and its clock.

A context column's baseline is its slow EWMA, plus its profile over the main cycle. Its anomaly is the column less that
baseline, and its innovation is the anomaly less the anomaly's own EWMA.
"""

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic.clock import clock_signals, profile_over
from bctx_fast.features.builder import Column, Parameter, Term
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.names import ewma_name, lag_name, profile_name
from bctx_fast.features.signals import IMPUTING_HALFLIFE, filled_context
from bctx_fast.features.terms import Features, Terms
from bctx_fast.features.wild import without_wild
from bctx_fast.utils.types import Floats

# Half-lives, in rows.
_BASELINE_HALFLIFE = 512
_ANOMALY_HALFLIVES = (2, 8, 32, 128)
_SIGNAL_HALFLIFE = 5
# That of the series' reference volatility. A column that is compared with it is averaged alike.
REFERENCE_HALFLIFE = 16
# In cycles.
_PROFILE_HALFLIFE = 20

# A column that is never negative, and has a skewness above this, is taken as log(x + floor),
_LEAST_SKEWNESS_FOR_LOGS = 1.5
# where the floor is this share of its mean.
_FLOOR_SHARE = 0.1
# A baseline starts at the mean of this many first rows.
_STARTING_ROWS = 100
# Anomalies are clipped at this many of the column's mean absolute deviations.
_MOST_DEVIATIONS = 12


def companion_features(terms: Terms, cycles: list[Cycle], log_volatility: Term | None = None) -> Features:
    """The features of the context, exog and the clock.

    A model of volatility gives its reference `log_volatility`, which columns in logs are compared with.
    """
    main_cycle = cycles[0] if cycles else None
    regressors = []
    signals = []
    for name in terms.context:
        regressors += _context_regressors(terms, name, main_cycle, log_volatility)
        signals += _context_signals(terms, name)
    regressors += [Column(term, name) for name, term in terms.exog.items()]
    return Features(terms.zero, regressors, signals + clock_signals(terms))


def _needs_logs(values: Floats) -> bool:
    third_moment = np.mean((values - values.mean()) ** 3)
    return bool(values.min() >= 0 and third_moment > _LEAST_SKEWNESS_FOR_LOGS * values.std() ** 3 > 0)


def _mean_absolute_deviation(values: Floats) -> float:
    """It is 1 for a constant column."""
    return float(np.abs(values - values.mean()).mean()) or 1.0


def _context_regressors(terms: Terms, name: str, cycle: Cycle | None, log_volatility: Term | None) -> list[Column]:
    """Lags and EWMAs of one column's anomaly, in logs if the column is positive and skewed."""
    term = terms.context[name]
    raw = terms.context_values(name)
    values = without_wild(raw)
    label = name
    in_logs = _needs_logs(values)
    if in_logs:
        floor = Parameter(f"mean of context {name}", float(values.mean())).times(_FLOOR_SHARE)
        term = terms.log(term, floor)
        raw = np.log(raw.clip(0) + floor.value)
        values = without_wild(raw)
        label = f"log {name}"
    term = terms.capped_steps(term, f"context {label}", raw)
    start = Parameter(f"starting level of context {name}", float(values[:_STARTING_ROWS].mean()))
    deviation = Parameter(f"mean absolute deviation of context {name}", _mean_absolute_deviation(values))

    def level(own: Term) -> Term:
        return terms.smooth(own, _BASELINE_HALFLIFE, start, 1)

    def baseline(own: Term) -> Term:
        if cycle is None:
            return level(own)
        return terms.plus(level(own), profile_over(terms, terms.minus(own, level(own)), cycle, _PROFILE_HALFLIFE))

    def expected(own: Term) -> Term:
        recent_anomaly = terms.smooth(terms.minus(own, baseline(own)), IMPUTING_HALFLIFE)
        return terms.plus(baseline(own), recent_anomaly)

    term = terms.filled(term, expected)
    anomaly = terms.clipped(terms.minus(term, baseline(term)), deviation.times(_MOST_DEVIATIONS))
    innovation = terms.minus(anomaly, terms.smooth(anomaly, IMPUTING_HALFLIFE))

    # An anomaly in logs is the log of a ratio to the baseline, as in a trader's relative volume.
    anomaly_name = f"relative {name}" if in_logs else f"excess {name}"
    form = forms.LOG_RATIO if in_logs else forms.VALUE
    columns = [Column(terms.lag(anomaly, k), lag_name(anomaly_name, k), form) for k in (1, 2)]
    surprise_form = forms.NUMBER if in_logs else forms.SIZE
    columns.append(Column(terms.lag(terms.size(innovation)), f"last absolute surprise in {label}", surprise_form))
    for halflife in _ANOMALY_HALFLIVES:
        columns.append(Column(terms.smooth(anomaly, halflife), ewma_name(anomaly_name, halflife), form))
    if in_logs and log_volatility is not None:
        log_ratio = terms.minus(terms.smooth(term, REFERENCE_HALFLIFE, start, 1), log_volatility)
        ratio_form = forms.Logged(forms.VALUE).form(is_level=True)
        columns.append(Column(log_ratio, f"{name} per unit of absolute return", ratio_form))
    if cycle is not None:
        profile = terms.minus(baseline(term), level(term))
        columns.append(Column(profile, profile_name(anomaly_name, cycle.name, _PROFILE_HALFLIFE), form))
    return columns


def _context_signals(terms: Terms, name: str) -> list[Column]:
    """One column in its own units, in which thresholds are easy to read."""
    term, first = filled_context(terms, name)
    return [
        Column(terms.lag(term, 1, first), lag_name(name, 1)),
        Column(terms.smooth(term, _SIGNAL_HALFLIFE, first), ewma_name(name, _SIGNAL_HALFLIFE)),
    ]
