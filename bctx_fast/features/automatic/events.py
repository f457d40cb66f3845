"""Default features for the chance that a value is not 0, and the terms that series with zeros share.

Every feature here passes over a missing value, since an imputed one says nothing of whether it was 0.
"""

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic.clock import profile_over, seen_cycles
from bctx_fast.features.automatic.context import Features
from bctx_fast.features.builder import Column, Number, Parameter, Term
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.names import THE_SERIES, ewma_name, lag_name, profile_name
from bctx_fast.features.signals import HALF_HOUR_SECONDS
from bctx_fast.features.terms import Terms
from bctx_fast.features.wild import wild_bound, winsorised

_LAGS = 4
# Half-lives, in rows.
_REFERENCE_HALFLIFE = 64
_FREQUENCY_HALFLIVES = (1, 4, 16, 512)
# In cycles.
_PROFILE_HALFLIVES = (3, 30)
# A frequency starts at that of the training rows, with the weight of this many rows.
_STARTING_WEIGHT = 1
# A frequency over w rows is kept about this many rows in w from 0 and 1, so that its log odds are finite.
_PSEUDO_ROWS = 0.2
# The chance of a 0 where training had none. Any more would swell the variance of a series that is far from 0.
_UNSEEN_ZERO = 1e-6
# An average over nonzero rows gives way to its fallback once their frequency is below this.
_LEAST_FREQUENCY = 1e-3
# Values are capped no lower than this many mean absolute values, so that an honest burst counts in full.
_LEAST_CAP = 20


def ratio_name(name: str, halflife: float, reference: float) -> str:
    """An EWMA at one half-life, over that at another."""
    return f"ratio of the {name} (half-lives {halflife:g}/{reference:g} rows)"


def is_nonzero(terms: Terms) -> Term:
    """1 where the value is not 0, and otherwise 0."""
    return terms.minus(terms.number(1.0), terms.equals(terms.value, 0.0))


def has_zeros(terms: Terms) -> bool:
    return bool((terms.data.present(terms.data.values) == 0).any())


def capped_values(terms: Terms) -> Term:
    """The series, with wild values clipped."""
    values = terms.data.present(terms.data.values)
    mean_size = float(np.abs(winsorised(values[values != 0])).mean())
    bound = max(wild_bound(values), _LEAST_CAP * mean_size)
    return terms.capped(terms.value, Parameter("least wild absolute y", bound))


def observed_lags(terms: Terms, term: Term, count: int, start: Number = 0.0) -> list[Term]:
    """The term in the last row that was not missing, and that as it stood in the `count` - 1 rows before."""
    last = terms.smooth(term, 0, start)
    return [last, *(terms.lag(last, k, start) for k in range(1, count))]


def nonzero_ewma(terms: Terms, term: Term, halflife: float, fallback: Term) -> Term:
    """The EWMA of a term over the rows whose value is not 0. After a long run of zeros it tends to `fallback`."""
    flag = is_nonzero(terms)
    total = terms.plus(terms.smooth(terms.times(flag, term), halflife), fallback, _LEAST_FREQUENCY)
    return terms.over(total, terms.smooth(flag, halflife), _LEAST_FREQUENCY)


def nonzero_profile(terms: Terms, term: Term, cycle: Cycle, halflife: float) -> Term:
    """The profile of a term over the rows whose value is not 0. It starts at 0."""
    flag = is_nonzero(terms)
    total = profile_over(terms, terms.times(flag, term), cycle, halflife, 0.0, _STARTING_WEIGHT)
    frequency = profile_over(terms, flag, cycle, halflife, 1.0, _STARTING_WEIGHT)
    return terms.over(total, frequency, _LEAST_FREQUENCY)


def profile_cycles(terms: Terms) -> list[Cycle]:
    """The cycles that the series shows. A day is cut no finer than half hours where its times are irregular."""
    cycles = seen_cycles(terms)
    if terms.calendar.is_regular:
        return cycles
    return [by_half_hours(cycle) for cycle in cycles]


def by_half_hours(cycle: Cycle) -> Cycle:
    """A day with slots of at least half an hour. Any other cycle stays as it is."""
    if cycle.name != "day":
        return cycle
    return cycle._replace(slots=min(cycle.slots, round(cycle.length / HALF_HOUR_SECONDS)))


def _log_odds(terms: Terms, frequency: Term, halflife: float) -> Term:
    floor = _PSEUDO_ROWS / (1 + halflife) if has_zeros(terms) else _UNSEEN_ZERO
    return terms.minus(terms.log(frequency, floor), terms.log(terms.minus(terms.number(1.0), frequency), floor))


def for_nonzero(terms: Terms, event: str) -> Features:
    """The last zeros, and the log odds of their frequency at several half-lives and over each cycle.

    The offset is those log odds at a reference half-life, so that the forecast follows zeros that were never seen in
    training, and suits any series of a panel. `event` names a value that is not 0, as in "a move".
    """
    flag = is_nonzero(terms)
    share = np.mean(terms.data.present(terms.data.values) != 0)
    start = Parameter("share of nonzero y", float(share))

    def recent_log_odds(halflife: float) -> Term:
        return _log_odds(terms, terms.smooth(flag, halflife, start, _STARTING_WEIGHT), halflife)

    offset = recent_log_odds(_REFERENCE_HALFLIFE)
    if not has_zeros(terms):
        return Features(offset, [], [])
    name = f"the frequency of {event}"
    regressors = [Column(offset, ewma_name(name, _REFERENCE_HALFLIFE), forms.LOG_ODDS)]
    for k, lag in enumerate(observed_lags(terms, flag, _LAGS, start), 1):
        regressors.append(Column(lag, f"{lag_name(THE_SERIES, k)} was nonzero", "flag"))
    for halflife in _FREQUENCY_HALFLIVES:
        label = ratio_name(f"odds of {event}", halflife, _REFERENCE_HALFLIFE)
        regressors.append(Column(terms.minus(recent_log_odds(halflife), offset), label, forms.LOG_RATIO))
    for cycle in profile_cycles(terms):
        for halflife in _PROFILE_HALFLIVES:
            profile = profile_over(terms, flag, by_half_hours(cycle), halflife, start, _STARTING_WEIGHT)
            log_odds = _log_odds(terms, profile, _REFERENCE_HALFLIFE)
            regressors.append(Column(log_odds, profile_name(name, cycle.name, halflife), forms.LOG_ODDS))
    return Features(offset, regressors, [])
