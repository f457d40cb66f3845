"""Values that a forecast gives a probability of their own, such as counts, ticks and exact zeros.

Their PIT values are randomised. Their log score is that of a probability, which has no unit, and so cannot be set
against a log density, which changes with the unit.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bctx_fast.distributions.ticks import ON_GRID
from bctx_fast.evaluation.distributions import Replay, Stretch
from bctx_fast.evaluation.records import Forecasts
from bctx_fast.utils.types import Floats

NOT_COMPARABLE = "A probability cannot be ranked against a density. Compare them by the CRPS."


def with_atoms(forecasts: Forecasts, actual: Floats, first: Stretch) -> Forecasts:
    """One step's forecasts, with their `atoms` and `tick`. `first` has some one-step forecasts of the same model.

    For levels, `actual` is measured from the level that modelled values of 0 give.
    """
    if forecasts.distributions is None:
        return forecasts
    is_known = ~np.isnan(actual)
    if isinstance(first.mixtures, Replay):
        # Only trees are replayed, and their values are all discrete or all continuous.
        return forecasts._replace(atoms=is_known) if forecasts.distributions.discrete else forecasts
    mixture = first.mixtures[0]
    atoms = mixture.family.at_atoms(actual) & is_known
    return forecasts._replace(atoms=atoms if atoms.any() else None, tick=mixture.family.tick(mixture.parameters))


def matched_on_grid(values: Floats, actual: Floats, tick: float | None) -> Floats:
    """Points of a grid, with each that is the actual value but for rounding made equal to it.

    A difference of two prices is seldom exactly a tick, and would otherwise fall outside an interval that ends there.
    """
    if tick is None:
        return values
    return np.where(np.abs(values - actual) <= ON_GRID * tick, actual, values)


def count_atoms(forecasts: Forecasts, actual: Floats) -> int:
    """How many of the scored values have a probability."""
    return 0 if forecasts.atoms is None else int(np.count_nonzero(forecasts.atoms & ~np.isnan(actual)))


def with_fewer_atoms(counts: Mapping[Any, int]) -> list[Any]:
    """The models whose log scores a race leaves out: those with a density where another has a probability."""
    most = max(counts.values(), default=0)
    return [name for name, count in counts.items() if count < most]
