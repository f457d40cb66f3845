"""Default features for a model of the mean, and of its residuals."""

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic.cleaning import clean_level, steady_values
from bctx_fast.features.automatic.clock import profile_over, rows_per_slot, seen_cycles
from bctx_fast.features.automatic.context import Features, companion_features
from bctx_fast.features.builder import Column, Parameter, Term
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.names import THE_SERIES, ewma_name, lag_name, profile_name
from bctx_fast.features.terms import Terms, first_value, mean_value, step_bound
from bctx_fast.utils.types import Floats

_LAGS = 4
# Half-lives, in rows.
_LEVEL_HALFLIVES = (2, 8, 32, 128, 512)
_ADJUSTED_HALFLIFE = 3
# The trend under a cycle has a half-life of half that cycle, and at least this.
_LEAST_TREND_HALFLIFE = 2
# Half-lives of profiles, in cycles.
_MAIN_PROFILE_HALFLIVES = (3, 20)
_HOUR_PROFILE_HALFLIVES = (200,)
_OTHER_PROFILE_HALFLIVES = (8,)
# With rows in more than this share of its slots, a cycle's length in slots serves as a lag in rows.
_FULL_CYCLE = 0.99
# With more than this share of changes at 0, as in ticks, the last change often says nothing of direction.
_MANY_TIES = 0.02

# Half-lives of the absolute residual, in rows. Its forecast is the mean of the EWMAs at the last two.
_LATEST, _FAST, _SLOW = 1, 5, 50
# Half-lives of the residuals' profiles, in cycles.
_RESIDUAL_PROFILE_HALFLIFE = 4
_ABSOLUTE_PROFILE_HALFLIFE = 20
# The profile of the relative absolute residual starts at 1, with the weight of this many rows.
_ABSOLUTE_PROFILE_WEIGHT = 4
# What keeps a ratio of absolute residuals finite, as a share of their mean.
_RESIDUAL_FLOOR = 0.05


def is_persistent(values: Floats) -> bool:
    """Whether the last value is a better guess than the mean."""
    return bool(np.diff(values).var() < values.var())


def for_mean(terms: Terms, tolerance: float = 1.0) -> Features:
    """Lags, EWMAs and seasonal profiles of the series, and the features of its companions.

    Where the series is persistent the offset is its last value, and levels are measured from that, so that they never
    leave their range. All are of `terms.cleaned`, which has no wild values and no large level shifts.
    `tolerance` multiplies the least step that is wild.
    """
    bound = step_bound("y", terms.data.values)
    bound = bound._replace(value=tolerance * bound.value)
    first = first_value("y", terms.data.values, bound.value)
    values = steady_values(terms.data.values, bound, first)
    cycles = seen_cycles(terms)
    persistent = is_persistent(values)
    start = first if persistent else mean_value(values)
    clean_level(terms, values, bound, start, persistent)
    last = terms.lag(terms.cleaned, 1, start)
    change = terms.minus(terms.cleaned, last)
    offset = last if persistent else terms.zero
    companions = companion_features(terms, cycles)

    regressors = [Column(last, lag_name(THE_SERIES, 1), "level" if persistent else forms.SERIES)]
    for level in _levels(terms, start):
        if persistent:
            regressors.append(Column(terms.minus(level.term, offset), f"{level.name} less the last value", forms.MOVE))
        else:
            regressors.append(level)
    regressors += _exog_changes(terms)
    for cycle in cycles:
        is_main = cycle is cycles[0]
        regressors += _profiles(terms, cycle, is_main, change, start)
        regressors += _seasonal_lags(terms, cycle, is_main, change, start)

    move = change if persistent else terms.cleaned
    move_name = "change" if persistent else THE_SERIES
    if np.mean(np.diff(values) == 0) > _MANY_TIES:
        regressors.append(Column(terms.last_sign(move), f"last nonzero {move_name}", forms.SIGN))
    signals = list(companions.signals)
    if not persistent:
        signals.append(Column(terms.lag(change), "last change", forms.MOVE))
    for k in (1, 2):
        signals.append(Column(terms.lag(terms.size(move), k), lag_name(f"absolute {move_name}", k), forms.MOVE_SIZE))
    return Features(offset, regressors + companions.regressors, signals)


def _levels(terms: Terms, start: Parameter) -> list[Column]:
    """The lags after the first, and the EWMAs."""
    y = terms.cleaned
    columns = [Column(terms.lag(y, k, start), lag_name(THE_SERIES, k), forms.SERIES) for k in range(2, _LAGS + 1)]
    for halflife in _LEVEL_HALFLIVES:
        columns.append(Column(terms.smooth(y, halflife, start), ewma_name(THE_SERIES, halflife), forms.SERIES))
    return columns


def _exog_changes(terms: Terms) -> list[Column]:
    columns = []
    for name, term in terms.exog.items():
        previous = terms.lag(term, 1, first_value(f"exog {name}", terms.exog_values(name)))
        columns.append(Column(terms.minus(term, previous), f"change in {name}"))
    return columns


def _profile_halflives(cycle: Cycle, is_main: bool) -> tuple[int, ...]:
    if is_main:
        return _MAIN_PROFILE_HALFLIVES
    return _HOUR_PROFILE_HALFLIVES if cycle.name == "hour" else _OTHER_PROFILE_HALFLIVES


def _profiles(terms: Terms, cycle: Cycle, is_main: bool, change: Term, start: Parameter) -> list[Column]:
    """Profiles over one cycle of the change and of the detrended series, and the EWMA of what the latter leaves."""
    trend = terms.smooth(terms.cleaned, max(cycle.rows / 2, _LEAST_TREND_HALFLIFE), start)
    detrended = terms.minus(terms.cleaned, trend)
    columns = []
    for halflife in _profile_halflives(cycle, is_main):
        profile = profile_over(terms, detrended, cycle, halflife)
        of_change = profile_over(terms, change, cycle, halflife)
        name = profile_name(f"detrended {THE_SERIES}", cycle.name, halflife)
        adjusted = terms.minus(detrended, profile)
        columns += [
            Column(of_change, profile_name("the change", cycle.name, halflife), forms.MOVE),
            Column(profile, name, forms.MOVE),
            Column(terms.lag(profile), f"previous row's {name}", forms.MOVE),
            Column(terms.smooth(adjusted, _ADJUSTED_HALFLIFE), f"recent excess over the {name}", forms.MOVE),
        ]
    return columns


def _seasonal_lags(terms: Terms, cycle: Cycle, is_main: bool, change: Term, start: Parameter) -> list[Column]:
    """What happened one cycle ago, and seasonal differences. They need each slot to have one row in a cycle."""
    if rows_per_slot(terms, cycle) > 1 or cycle.name == "hour" or not terms.calendar.is_regular:
        return []
    slots = terms.slots_of(cycle)
    earlier_value = terms.profile(terms.cleaned, slots, 0, start)
    earlier_change = terms.profile(change, slots, 0)
    last_difference = f"last {cycle.name}-on-{cycle.name} difference"
    columns = [
        Column(earlier_change, f"change a {cycle.name} ago", forms.MOVE),
        Column(terms.lag(terms.minus(terms.cleaned, earlier_value)), f"{last_difference} of {THE_SERIES}", forms.MOVE),
        Column(terms.lag(terms.minus(change, earlier_change)), f"{last_difference} of the change", forms.MOVE),
    ]
    is_full = cycle.rows > _FULL_CYCLE * slots.size
    if is_main and is_full and slots.size > _LAGS:
        columns.append(Column(terms.lag(change, slots.size - 1), f"next row's change a {cycle.name} ago", forms.MOVE))
    return columns


def of_residuals(terms: Terms, residual: Term, spread: float, bound: float) -> tuple[Features, Term]:
    """Features of the linear fit's recent residuals, and a forecast of its next absolute residual.

    `spread` is the mean absolute residual on the training rows, and `bound` the least that is wild.
    """
    limit = Parameter("least wild residual", bound)
    start = Parameter("mean absolute residual", spread)
    absolute = terms.size(terms.capped(residual, limit))
    # Their size is followed wherever it goes, but their weights were not fitted to residuals of another order.
    residual = terms.clipped(residual, limit)
    averages = {halflife: terms.smooth(absolute, halflife, start, 1) for halflife in (_LATEST, _FAST, _SLOW)}
    regressors = [Column(terms.lag(residual, k), lag_name("residual", k), forms.MOVE) for k in (1, 2)]
    signals = [
        Column(term, ewma_name("absolute residual", halflife), forms.MOVE_SIZE) for halflife, term in averages.items()
    ]
    expected = terms.plus(terms.zero, averages[_FAST], 0.5)
    expected = terms.plus(expected, averages[_SLOW], 0.5)

    cycles = seen_cycles(terms)
    if cycles:
        cycle = cycles[0]
        profile = profile_over(terms, residual, cycle, _RESIDUAL_PROFILE_HALFLIFE)
        name = profile_name("residuals", cycle.name, _RESIDUAL_PROFILE_HALFLIFE)
        regressors.append(Column(profile, name, forms.MOVE))
        relative = terms.over(absolute, averages[_SLOW], start.times(_RESIDUAL_FLOOR))
        factor = profile_over(terms, relative, cycle, _ABSOLUTE_PROFILE_HALFLIFE, 1.0, _ABSOLUTE_PROFILE_WEIGHT)
        name = profile_name("residual volatility", cycle.name, _ABSOLUTE_PROFILE_HALFLIFE)
        signals.append(Column(factor, name, forms.RATIO))
        expected = terms.times(expected, factor)
    return Features(terms.zero, regressors, signals), expected
