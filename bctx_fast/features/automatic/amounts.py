"""Default features for series that are never negative: counts, volumes, durations and variances.

They are logs, measured from a recent level, so that a change of scale carries through. Rows with a 0 are left out of
them, and have features of their own in `events`.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic import events
from bctx_fast.features.automatic.clock import clock_signals
from bctx_fast.features.automatic.context import Features, companion_features
from bctx_fast.features.automatic.events import nonzero_ewma, nonzero_profile, ratio_name
from bctx_fast.features.builder import Column, Parameter, Term
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.names import THE_SERIES, ewma_name, lag_name, profile_name
from bctx_fast.features.terms import Terms, first_value
from bctx_fast.features.wild import wild_bound, winsorised

_LAGS = 4
# Half-lives, in rows: of the reference level, of other geometric means, and of arithmetic ones.
_REFERENCE_HALFLIFE = 8
_SLOWEST_HALFLIFE = 512
_GEOMETRIC_HALFLIVES = (2, 32, 128)
_ARITHMETIC_HALFLIVES = (1, 4, 16)
_ADJUSTED_HALFLIVES = (2, 16)
_LEAST_TREND_HALFLIFE = 8
# Half-lives of profiles, in cycles. The main cycle also has a quick one.
_PROFILE_HALFLIVES = {"hour": 200, "day": 20, "week": 20, "year": 8}
_QUICK_PROFILE_HALFLIFE = 3
# This share of the recent mean is added to a value before its log is taken, and the second keeps the log of 0 finite.
_LOG_FLOOR = 1e-4
_TINY = 1e-300
# A log counts as at most this share of the least wild distance from the recent level. For normal logs that is about
# 6 deviations.
_CLIP_SHARE = 0.5
# It may always be this far, so that a series with almost no noise can still move.
_LEAST_CLIP = 0.5
# A count's rate is that of its excess over 1. This is added to it, since it may be 0.
_EXCESS_FLOOR = 0.1
_EXCESS_HALFLIFE = 32
# The log of an arithmetic mean over the recent level is clipped here.
_MOST_LOG_RATIO = 4.0

# Half-lives for the spread of the errors, in rows.
_SPREAD_HALFLIFE = 128
_SPREAD_HALFLIVES = (4, 16, 1024)
_DRIFT_HALFLIVES = (0, 4, 32)
# A spread is at least this share of the training rows' mean absolute error.
_SPREAD_FLOOR = 0.2


class _Logs(NamedTuple):
    """The log of the series without its wild values, and two of its averages over the nonzero rows."""

    values: Term
    reference: Term
    slowest: Term
    # Where they all start.
    start: Parameter


def _logs(terms: Terms) -> _Logs:
    """A value is capped, and its log is then kept near the recent level. A lasting change soon passes both limits."""
    values = terms.data.present(terms.data.values)
    logs = np.log(values[values > 0])
    start = Parameter("median log y", float(np.median(logs)))
    bound = max(_CLIP_SHARE * wild_bound(np.diff(logs)), _LEAST_CLIP)

    capped = events.capped_values(terms)
    raw = terms.log(terms.plus(capped, terms.smooth(capped, _REFERENCE_HALFLIFE), _LOG_FLOOR), _TINY)
    slow_anchor = nonzero_ewma(terms, raw, _SLOWEST_HALFLIFE, terms.number(start))
    anchor = nonzero_ewma(terms, raw, _REFERENCE_HALFLIFE, slow_anchor)
    deviation = terms.clipped(terms.minus(raw, anchor), Parameter("largest deviation of log y", bound))
    # A 0 takes the recent level, which is what a lag then shows.
    cleaned = terms.plus(anchor, terms.times(events.is_nonzero(terms), deviation))
    slowest = nonzero_ewma(terms, cleaned, _SLOWEST_HALFLIFE, terms.number(start))
    return _Logs(cleaned, nonzero_ewma(terms, cleaned, _REFERENCE_HALFLIFE, slowest), slowest, start)


def _relative(terms: Terms, logs: _Logs, term: Term, name: str) -> Column:
    return Column(terms.minus(term, logs.reference), f"{name} over its recent level", forms.LOG_RATIO)


def _level(terms: Terms, logs: _Logs) -> Column:
    return Column(logs.reference, f"recent level of {THE_SERIES}", forms.Logged(forms.SERIES).form(is_level=True))


def _geometric_means(terms: Terms, logs: _Logs) -> list[Column]:
    """The last values, and their EWMAs in logs."""
    name = THE_SERIES
    lags = events.observed_lags(terms, logs.values, _LAGS, logs.start)
    columns = [_relative(terms, logs, lag, lag_name(name, k)) for k, lag in enumerate(lags, 1)]
    for halflife in (*_GEOMETRIC_HALFLIVES, _SLOWEST_HALFLIFE):
        average = nonzero_ewma(terms, logs.values, halflife, logs.slowest)
        columns.append(_relative(terms, logs, average, f"geometric {ewma_name(name, halflife)}"))
    return columns


def _arithmetic_means(terms: Terms, logs: _Logs) -> list[Column]:
    """The logs of EWMAs in the series' own units, zeros included."""
    capped = events.capped_values(terms)
    slow = terms.smooth(capped, _EXCESS_HALFLIFE, Parameter("median y", math.exp(logs.start.value)))
    # After a long run of zeros it is far below the level of the other values.
    column = _relative(terms, logs, terms.log(slow, _TINY), ewma_name(THE_SERIES, _EXCESS_HALFLIFE))
    columns = [column._replace(term=terms.clipped(column.term, _MOST_LOG_RATIO))]
    for halflife in _ARITHMETIC_HALFLIVES:
        ratio = terms.over(terms.smooth(capped, halflife), slow, _TINY)
        name = ratio_name(f"mean {THE_SERIES}", halflife, _EXCESS_HALFLIFE)
        columns.append(Column(terms.log(ratio, _EXCESS_FLOOR), name, forms.Logged(forms.RATIO, _EXCESS_FLOOR).form()))
    return columns


def _profiles(terms: Terms, logs: _Logs, cycles: list[Cycle]) -> list[Column]:
    """For each cycle, the profile of the detrended logs, and EWMAs of what it leaves."""
    wanted = [(cycle, _PROFILE_HALFLIVES[cycle.name], "") for cycle in cycles]
    if cycles:
        main = cycles[0]
        wanted.append((main, _QUICK_PROFILE_HALFLIFE, ""))
        if events.by_half_hours(main) != main:
            # A slot for each minute is noisy until there are months of them.
            wanted.append((events.by_half_hours(main), _PROFILE_HALFLIVES[main.name], "half-hourly "))
    columns = []
    for cycle, halflife, prefix in wanted:
        trend = nonzero_ewma(terms, logs.values, max(cycle.rows, _LEAST_TREND_HALFLIFE), logs.slowest)
        profile = nonzero_profile(terms, terms.minus(logs.values, trend), cycle, halflife)
        name = prefix + profile_name(THE_SERIES, cycle.name, halflife)
        columns += [
            Column(profile, name, forms.LOG_RATIO),
            Column(terms.lag(profile), f"{name}, previous row", forms.LOG_RATIO),
        ]
        for recent in _ADJUSTED_HALFLIVES:
            average = nonzero_ewma(terms, profile, recent, terms.zero)
            columns.append(Column(average, ewma_name(f"the {name}", recent), forms.LOG_RATIO))
    return columns


def _last_exog(terms: Terms) -> list[Column]:
    """With these, the root can take the effect of exog out of the last value."""
    columns = []
    for name, term in terms.exog.items():
        start = first_value(f"exog {name}", terms.exog_values(name))
        columns.append(Column(terms.lag(term, 1, start), lag_name(name, 1)))
        columns.append(Column(terms.smooth(term, _REFERENCE_HALFLIFE, start), ewma_name(name, _REFERENCE_HALFLIFE)))
    return columns


def for_amount(terms: Terms) -> Features:
    """For the log of a value that is not 0. The offset is the recent geometric mean of such values."""
    logs = _logs(terms)
    cycles = events.profile_cycles(terms)
    companions = companion_features(terms, cycles)
    regressors = [_level(terms, logs), *_geometric_means(terms, logs), *_arithmetic_means(terms, logs)]
    regressors += _profiles(terms, logs, cycles)
    regressors += events.for_nonzero(terms, "a value above 0").regressors
    return Features(logs.reference, regressors + _last_exog(terms) + companions.regressors, companions.signals)


def for_count(terms: Terms) -> Features:
    """For the log of a count's mean excess over 1. Where counts are small, that moves more than their own log."""
    features = for_amount(terms)
    excess = terms.shifted(events.capped_values(terms), -1.0)
    values = terms.data.present(terms.data.values)
    start = terms.number(Parameter("median excess of y", float(np.median(values[values > 0]) - 1)))
    slowest = nonzero_ewma(terms, excess, _SLOWEST_HALFLIFE, start)
    columns = []
    for halflife in (_REFERENCE_HALFLIFE, _EXCESS_HALFLIFE, _SLOWEST_HALFLIFE):
        log_excess = terms.log(nonzero_ewma(terms, excess, halflife, slowest), _EXCESS_FLOOR)
        name = f"{ewma_name(f'{THE_SERIES} less 1', halflife)} over its recent level"
        columns.append(Column(terms.minus(log_excess, features.offset), name, forms.LOG_RATIO))
    return features._replace(regressors=features.regressors + columns)


def for_occurrence(terms: Terms) -> Features:
    """For the log odds that a value is above 0: the features of zeros, and the size of the other values."""
    logs = _logs(terms)
    offset, regressors, _ = events.for_nonzero(terms, "a value above 0")
    regressors = [*regressors, _level(terms, logs)]
    if not events.has_zeros(terms):
        return Features(offset, regressors, [])
    cycles = events.profile_cycles(terms)
    companions = companion_features(terms, cycles)
    regressors += _geometric_means(terms, logs) + _arithmetic_means(terms, logs)
    for cycle in cycles:
        halflife = _PROFILE_HALFLIVES[cycle.name]
        profile = nonzero_profile(terms, terms.minus(logs.values, logs.slowest), cycle, halflife)
        regressors.append(Column(profile, profile_name(THE_SERIES, cycle.name, halflife), forms.LOG_RATIO))
    return Features(offset, regressors + companions.regressors, companions.signals)


def for_spread(terms: Terms) -> Features:
    """For the log of the spread of a series of errors. An error of exactly 0 stands for a row that has none."""
    errors = terms.data.present(terms.data.values)
    usual = Parameter("mean absolute error", float(np.abs(winsorised(errors[errors != 0])).mean()))
    floor = usual.times(_SPREAD_FLOOR)
    clipped = terms.capped(terms.value, Parameter("least wild error", _CLIP_SHARE * wild_bound(errors)))
    sizes = terms.size(clipped)
    reference = nonzero_ewma(terms, sizes, _SPREAD_HALFLIFE, terms.number(usual))
    offset = terms.log(reference, floor)

    regressors = [Column(offset, ewma_name("absolute errors", _SPREAD_HALFLIFE), forms.Logged(forms.NUMBER).form())]
    for halflife in _SPREAD_HALFLIVES:
        log_ratio = terms.minus(terms.log(nonzero_ewma(terms, sizes, halflife, reference), floor), offset)
        name = ratio_name("mean absolute error", halflife, _SPREAD_HALFLIFE)
        regressors.append(Column(log_ratio, name, forms.LOG_RATIO))
    standardised = terms.over(clipped, reference, floor)
    for halflife in _DRIFT_HALFLIVES:
        regressors.append(Column(terms.smooth(standardised, halflife), ewma_name("errors", halflife), forms.NUMBER))
    for cycle in events.profile_cycles(terms):
        halflife = _PROFILE_HALFLIVES[cycle.name]
        profile = nonzero_profile(terms, terms.shifted(terms.size(standardised), -1.0), cycle, halflife)
        regressors.append(Column(profile, profile_name("absolute errors", cycle.name, halflife), forms.NUMBER))
    regressors += [Column(term, name) for name, term in terms.exog.items()]
    return Features(offset, regressors, clock_signals(terms))
