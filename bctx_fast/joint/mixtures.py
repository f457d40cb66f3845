"""Regrouping the one-step forecasts of a panel, by date or by series."""

from collections.abc import Iterator, Sequence

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.pooled.tracker import Forecasts
from bctx_fast.utils.types import Ints


def steps_of(mixture: Mixture, steps: Ints) -> Mixture:
    """These steps of a mixture, in this order. A step may be taken more than once."""
    by_step = np.argsort(mixture.steps, kind="stable")
    sizes = np.bincount(mixture.steps, minlength=mixture.n)
    firsts = np.cumsum(sizes) - sizes
    new_steps = np.repeat(np.arange(len(steps), dtype=np.int32), sizes[steps])
    new_firsts = np.cumsum(sizes[steps]) - sizes[steps]
    components = by_step[(firsts[steps] - new_firsts)[new_steps] + np.arange(len(new_steps))]
    parameters = {name: column[components] for name, column in mixture.parameters.items()}
    return Mixture(mixture.family, len(steps), new_steps, mixture.log_weights[components], parameters)


def grouped(mixture: Mixture, keys: Ints, order: Ints) -> Iterator[tuple[int, Ints, Mixture]]:
    """Each distinct key, with the numbers of the steps that have it, and those steps. `order` must sort the keys."""
    mixture = steps_of(mixture, order)
    distinct, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    for key, first, count in zip(distinct.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        own = slice(*np.searchsorted(mixture.steps, np.array([first, first + count], np.int32)))
        parameters = {name: column[own] for name, column in mixture.parameters.items()}
        steps = mixture.steps[own] - np.int32(first)
        own_mixture = Mixture(mixture.family, count, steps, mixture.log_weights[own], parameters)
        yield key, order[first : first + count], own_mixture


def by_date(blocks: Sequence[Forecasts]) -> Iterator[tuple[int, Ints, Mixture]]:
    """Each date that was forecast, with its series in order and their distributions."""
    series = np.concatenate([block.series for block in blocks])
    dates = np.concatenate([block.dates for block in blocks])
    mixture = Mixture.chain([block.mixture for block in blocks])
    for date, rows, own_mixture in grouped(mixture, dates, np.lexsort((series, dates))):
        yield date, series[rows], own_mixture
