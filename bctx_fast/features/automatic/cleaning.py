"""Keeping wild values and large level shifts out of the features of a mean."""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.builder import Column, Parameter, Term, TermBuilder
from bctx_fast.features.terms import Terms, first_value
from bctx_fast.utils.types import Floats

# A stationary series' values are judged against their EWMA at this rate.
_STATIONARY_RATE = 1 / 32
# A regressor's step is compared with the EWMA of its absolute steps, at this half-life in rows.
_EXOG_HALFLIFE = 256
# That ratio is infinite at a regressor's first move, so it is clipped here.
_MOST_ALLOWANCE = 1e6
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
    guarded, terms.shift = terms.guarded(terms.value, bound, start, rate, _allowance(terms))
    terms.extent = float(np.ptp(steady))
    # An explosive root must not carry its own forecasts far through a long gap.
    terms.cleaned = terms.imputed(guarded, Parameter("range of y", terms.extent))


def _allowance(terms: Terms) -> Term:
    """How many times its usual step exog has moved, on average. The series may then move as many times further."""
    allowance = terms.zero
    for name, term in terms.exog.items():
        previous = terms.lag(term, 1, first_value(f"exog {name}", terms.exog_values(name)))
        step = terms.size(terms.minus(term, previous))
        ratio = terms.over(step, terms.smooth(step, _EXOG_HALFLIFE), _TINY)
        allowance = terms.plus(allowance, terms.clipped(ratio, _MOST_ALLOWANCE), 1 / len(terms.exog))
    return allowance
