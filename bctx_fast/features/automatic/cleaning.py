"""Keeping wild values and large level shifts out of the features of a mean."""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.builder import Column, Parameter, Term, TermBuilder
from bctx_fast.features.terms import Terms, first_value
from bctx_fast.features.wild import is_mostly_still, wild_bound
from bctx_fast.utils.types import Bools, Floats

# A stationary series' values are judged against their EWMA at this rate.
_STATIONARY_RATE = 1 / 32
# A mostly still regressor's step is compared with the EWMA of its absolute steps, at this half-life in rows.
_EXOG_HALFLIFE = 256
# The move is rare from this ratio on.
_RARE_RATIO = 16
# The ratio is infinite at a regressor's first move, so it is clipped here.
_MOST_RATIO = 1e6
# Keeps 0 / 0 from that ratio, in any unit.
_TINY = 1e-300


def steady_values(values: Floats, bound: Parameter, first: Parameter) -> Floats:
    """The training values without wild ones or large level shifts, for choosing features by."""
    if np.abs(np.diff(values)).max(initial=0) <= bound.value:
        return values
    terms = TermBuilder()
    steady, _ = terms.guarded(terms.value, bound, first, 1.0, terms.zero)
    table, _ = terms.program([Column(terms.lag(steady, 1, first), "steady")]).run(Observed(values), 0)
    return table[:, 0]


def clean_level(terms: Terms, steady: Floats, bound: Parameter, start: Parameter, persistent: bool) -> None:
    """Set the `cleaned`, `shift` and `extent` of `terms`. `steady` is what `steady_values` gives."""
    rate = 1.0 if persistent else _STATIONARY_RATE
    guarded, terms.shift = terms.guarded(terms.value, bound, start, rate, _rare_event(terms))
    terms.extent = float(np.ptp(steady))
    # An explosive root must not carry its own forecasts far through a long gap.
    terms.cleaned = terms.imputed(guarded, Parameter("range of y", terms.extent))


def _rare_event(terms: Terms) -> Term:
    """Above 1 in a row where a regressor that is mostly still makes a rare move. The series may then go anywhere."""
    still = {name: term for name, term in terms.exog.items() if is_mostly_still(terms.exog_values(name))}
    rarity = terms.zero
    for name, term in still.items():
        previous = terms.lag(term, 1, first_value(f"exog {name}", terms.exog_values(name)))
        step = terms.size(terms.minus(term, previous))
        ratio = terms.over(step, terms.smooth(step, _EXOG_HALFLIFE), _TINY)
        # Each ratio is 1 on average.
        rarity = terms.plus(rarity, terms.clipped(ratio, _MOST_RATIO), 1 / (_RARE_RATIO + len(still)))
    return rarity


def without_wild_exog(data: Observed) -> tuple[Observed, Bools]:
    """Training data with the median in place of each wild value of a moving regressor, and the rows that had one."""
    is_wild = np.zeros(len(data.values), bool)
    if data.exog is None:
        return data, is_wild
    exog = data.exog.copy()
    for column in exog.T:
        if not is_mostly_still(column):
            median = np.median(column)
            rows = np.abs(column - median) > wild_bound(column - median)
            column[rows] = median
            is_wild |= rows
    return (data._replace(exog=exog) if is_wild.any() else data), is_wild
