"""Default features for a model of volatility. A volatility here is an EWMA of absolute values."""

import math

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic.clock import profile_over, seen_cycles
from bctx_fast.features.automatic.context import REFERENCE_HALFLIFE, Features, companion_features
from bctx_fast.features.builder import Column, Parameter, Term
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.names import ewma_name, lag_name, profile_name, volatility_ratio_name
from bctx_fast.features.terms import Terms, mean_absolute_value
from bctx_fast.features.wild import wild_bound
from bctx_fast.utils.types import Floats

# Half-lives, in rows.
_VOLATILITY_HALFLIVES = (1, 4, 64, 256, 1024)
_DRIFT_HALFLIVES = (1, 4, 16, 128)
_SIGNAL_HALFLIVES = (5, 50)
_RECENT_PROFILE_HALFLIVES = (1, 6)
# Profiles are relative to a volatility whose half-life is the main cycle, and at least this.
_LEAST_CYCLE_HALFLIFE = 20
# Half-lives of profiles, in cycles.
_PROFILE_HALFLIVES = {"hour": 300, "day": 30, "week": 12, "year": 12}

# The weights, in rows, of the values at which EWMAs start.
_VOLATILITY_WEIGHT = 2
_CYCLE_VOLATILITY_WEIGHT = 10
_PROFILE_WEIGHT = 4

# Floors keep logs and ratios finite. That of a volatility is a share of the mean absolute value.
_VOLATILITY_FLOOR = 0.02
_PROFILE_FLOOR = 0.05
# A value is clipped at this many volatilities.
_MOST_VOLATILITIES = 6
# A volatility with a shorter half-life than this falls to almost 0 after a few zeros,
_LEAST_STEADY_HALFLIFE = 4
# so it gets this share of the reference added.
_REFERENCE_SHARE = 0.15
# Values are capped no lower than this many mean absolute values, so that a crash counts in full.
_LEAST_CAP = 20
# A run of zeros is a halt once its probability by chance is below this, and it has at least this many.
_HALT_PROBABILITY = 1e-3
_FEWEST_ZEROS = 2


def for_scale(terms: Terms) -> Features:
    """Log volatilities at several half-lives, seasonal profiles, drifts, and the features of the series' companions.

    The offset is the log of a reference volatility, and the others are measured from it, so that a change of scale
    carries through. Volatilities are of the series divided by its time-of-day profile, where it has one.
    """
    cycles = seen_cycles(terms)
    start = mean_absolute_value(terms.data.values)
    floor = start.times(_VOLATILITY_FLOOR)
    _clean(terms, start)
    regressors, adjusted = _profiles(terms, cycles, start, floor)

    absolute = terms.size(adjusted)
    reference = terms.smooth(absolute, REFERENCE_HALFLIFE, start, _VOLATILITY_WEIGHT)
    offset = terms.log(reference, floor)
    companions = companion_features(terms, cycles, offset)
    name = "absolute return" if adjusted == terms.cleaned else "deseasonalised absolute return"
    level_form = forms.Logged(forms.MOVE_SIZE, floor.value).form(is_level=True)
    regressors.append(Column(offset, ewma_name(name, REFERENCE_HALFLIFE), level_form))
    for halflife in _VOLATILITY_HALFLIVES:
        volatility = terms.smooth(absolute, halflife, start, _VOLATILITY_WEIGHT)
        form = forms.LOG_RATIO
        if halflife < _LEAST_STEADY_HALFLIFE:
            volatility = terms.plus(volatility, reference, _REFERENCE_SHARE)
            form = forms.Logged(forms.RATIO, _REFERENCE_SHARE).form()
        log_ratio = terms.minus(terms.log(volatility, floor), offset)
        regressors.append(Column(log_ratio, volatility_ratio_name(halflife, REFERENCE_HALFLIFE), form))
    standardised = terms.clipped(terms.over(adjusted, reference, floor), _MOST_VOLATILITIES)
    regressors += _drifts(terms, standardised)

    signals = [Column(terms.lag(terms.cleaned), lag_name("return", 1), forms.MOVE), *companions.signals]
    for halflife in _SIGNAL_HALFLIVES:
        volatility = terms.smooth(terms.size(terms.cleaned), halflife, start, 1)
        signals.append(Column(volatility, ewma_name("absolute return", halflife), forms.MOVE_SIZE))
    return Features(offset, regressors + companions.regressors, signals)


def _clean(terms: Terms, start: Parameter) -> None:
    """Let features pass over a halt as over missing values, and cap wild values."""
    values = terms.data.values
    moving, terms.is_active = terms.paused(terms.value, _zeros_in_a_halt(values))
    bound = Parameter("least wild absolute y", max(wild_bound(values), _LEAST_CAP * start.value))
    terms.cleaned = terms.capped(moving, bound)


def _zeros_in_a_halt(values: Floats) -> int:
    """The chance of a zero is taken from the rows after a move, since halts would inflate the share of all rows."""
    after_a_move = values[1:][values[:-1] != 0]
    chance = (np.count_nonzero(after_a_move == 0) + 1) / (len(after_a_move) + 2)
    return max(math.ceil(math.log(_HALT_PROBABILITY) / math.log(chance)), _FEWEST_ZEROS)


def _profiles(terms: Terms, cycles: list[Cycle], start: Parameter, floor: Parameter) -> tuple[list[Column], Term]:
    """The log profile of relative volatility over each cycle, and the series divided by its time-of-day profile."""
    adjusted = terms.cleaned
    if not cycles:
        return [], adjusted
    absolute = terms.size(terms.cleaned)
    volatility = terms.smooth(absolute, max(cycles[0].rows, _LEAST_CYCLE_HALFLIFE), start, _CYCLE_VOLATILITY_WEIGHT)
    relative = terms.clipped(terms.over(absolute, volatility, floor), _MOST_VOLATILITIES)
    form = forms.Logged(forms.RATIO, _PROFILE_FLOOR).form()
    columns = []
    for cycle in cycles:
        halflife = _PROFILE_HALFLIVES[cycle.name]
        profile = profile_over(terms, relative, cycle, halflife, 1.0, _PROFILE_WEIGHT)
        log_profile = terms.log(profile, _PROFILE_FLOOR)
        columns.append(Column(log_profile, profile_name("volatility", cycle.name, halflife), form))
        if cycle.name == "day":
            adjusted = terms.over(terms.cleaned, profile, _PROFILE_FLOOR)
            for recent in _RECENT_PROFILE_HALFLIVES:
                name = ewma_name("the time-of-day profile of volatility", recent)
                columns.append(Column(terms.smooth(log_profile, recent), name, form))
    return columns, adjusted


def _drifts(terms: Terms, standardised: Term) -> list[Column]:
    """The last absolute standardised value, and EWMAs of the signed ones, which carry the leverage effect."""
    name = "standardised return"
    columns = [Column(terms.lag(terms.size(standardised)), lag_name(f"absolute {name}", 1), forms.STANDARDISED)]
    for halflife in _DRIFT_HALFLIVES:
        drift = terms.smooth(standardised, halflife, 0.0, weight=halflife)
        columns.append(Column(drift, ewma_name(name, halflife), forms.STANDARDISED))
        columns.append(Column(terms.size(drift), f"absolute {ewma_name(name, halflife)}", forms.STANDARDISED))
    return columns
