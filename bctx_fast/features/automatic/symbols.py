"""Default features for a model of symbols."""

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.features import forms
from bctx_fast.features.automatic.clock import profile_over, seen_cycles
from bctx_fast.features.automatic.context import Features, companion_features
from bctx_fast.features.builder import Column, Parameter, Term
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.names import ewma_name, lag_name, profile_name
from bctx_fast.features.terms import Terms
from bctx_fast.utils.types import Bools

_LAGS = 4
# Half-lives, in rows.
_FREQUENCY_HALFLIVES = (3, 12, 100)
_SYMBOL_HALFLIVES = (2, 8, 32)
# In cycles.
_PROFILE_HALFLIFE = 20
# A profile starts at the symbol's frequency, with the weight of this many rows.
_PROFILE_WEIGHT = 4


def for_symbols(terms: Terms, alphabet: Alphabet) -> Features:
    """The last symbols, their frequencies, the side of the mode that they fell on, and the companions' features."""
    cycles = seen_cycles(terms)
    companions = companion_features(terms, cycles)
    frequencies = [float(np.mean(terms.data.values == value)) for value in alphabet.support]
    regressors = []
    for j, (label, value) in enumerate(zip(alphabet.labels, alphabet.support, strict=True)):
        indicator = terms.equals(terms.value, Parameter(f"symbol {j}", float(value)))
        frequency = Parameter(f"frequency of symbol {j}", frequencies[j])
        indicator = _with_expectation(terms, indicator, terms.data.values == value, frequency)
        regressors += _of_one_symbol(terms, indicator, repr(label), frequency, cycles)

    mode = Parameter("modal symbol", float(alphabet.support[int(np.argmax(frequencies))]))
    from_mode = terms.minus(terms.value, terms.number(mode))
    last_side = terms.last_sign(from_mode)
    # This product is 0 at the mode, and elsewhere has the sign of the non-modal symbol before.
    earlier_side = terms.last_sign(terms.times(terms.times(from_mode, from_mode), last_side))
    regressors.append(Column(last_side, "last non-modal symbol less the mode", forms.SIGN))
    regressors.append(Column(earlier_side, "second-last non-modal symbol less the mode", forms.SIGN))
    averages = [
        Column(terms.smooth(from_mode, halflife), ewma_name("the symbol less the mode", halflife), forms.NUMBER)
        for halflife in _SYMBOL_HALFLIVES
    ]
    return Features(terms.zero, regressors + companions.regressors, companions.signals + averages)


def _with_expectation(terms: Terms, indicator: Term, flags: Bools, frequency: Parameter) -> Term:
    """The indicator, which in a gap decays to its frequency as in a Markov chain of two states."""
    after_it = flags[1:][flags[:-1]]
    after_others = flags[1:][~flags[:-1]]
    persistence = after_it.sum() / max(len(after_it), 1) - after_others.sum() / max(len(after_others), 1)
    imputed = terms.imputed(indicator, 1.0)
    excess = terms.minus(terms.lag(imputed), terms.number(frequency))
    decay = terms.number(Parameter(f"persistence for the {frequency.name}", float(persistence)))
    terms.expect(imputed, terms.shifted(terms.times(excess, decay), frequency))
    return imputed


def _of_one_symbol(
    terms: Terms, indicator: Term, label: str, frequency: Parameter, cycles: list[Cycle]
) -> list[Column]:
    """Lags, EWMAs and profiles of one symbol's indicator."""
    name = f"the frequency of {label}"
    columns = [
        Column(terms.lag(indicator, k), f"{lag_name('symbol', k)} was {label}", "flag") for k in range(1, _LAGS + 1)
    ]
    for halflife in _FREQUENCY_HALFLIVES:
        columns.append(Column(terms.smooth(indicator, halflife, frequency, 1), ewma_name(name, halflife), forms.SHARE))
    for cycle in cycles:
        profile = profile_over(terms, indicator, cycle, _PROFILE_HALFLIFE, frequency, _PROFILE_WEIGHT)
        columns.append(Column(profile, profile_name(name, cycle.name, _PROFILE_HALFLIFE), forms.SHARE))
    return columns
