"""The posterior of the entropy rate, from draws of a tree and its parameters.

Given those, a value depends on the past only through its state s and its regressors z, so the rate is

    H = E[ h(y | s, z) ],

the mean entropy of the next value under the stationary distribution of the process.
"""

from collections.abc import Callable

import numpy as np

from bctx_fast.engine import search
from bctx_fast.features.quantizers import Quantised
from bctx_fast.posterior.protocol import TreeView
from bctx_fast.results.processes import Process, ar_process, chain_process, variance_process
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import checkpoint, warn
from bctx_fast.utils.types import Floats

# A simulated path has this many values for each that was fitted, so that its error is small beside the posterior's
# spread, within limits that bound the error and the time.
_STEPS_PER_VALUE = 4
_FEWEST_STEPS = 20_000
_MOST_STEPS = 100_000
# Explosive draws are replaced. It is warned of from this share of all draws on,
_NOTABLE_SHARE = 0.05
# and refused once they outnumber the others by this many.
_MOST_EXCESS = 50

# By the saved `kind` of a base model.
_PROCESSES: dict[str, Callable[[TreeView, int], Process]] = {
    "categorical": chain_process,
    "ar": ar_process,
    "variance": variance_process,
}


def _process_of(view: TreeView, has_covariates: bool, steps: int) -> Process:
    """The process that this tree describes, or an error that says why it has no rate."""
    if not isinstance(view.contexts, Quantised):
        raise InputError(
            "The entropy rate needs states that are made of the series' last symbols, and a forest's are questions "
            "about other signals. Fit a BCT, BCTAR or BCTARCH."
        )
    if has_covariates:
        raise InputError(
            "The entropy rate needs a model of the whole process, and this fit has none of its exog or context. "
            "Fit the series on its own."
        )
    kind = getattr(view.base, "kind", None)
    if kind not in _PROCESSES:
        raise InputError(
            f"The entropy rate needs categorical, AR or ARCH states, and this model is {view.description!r}. "
            "Fit a BCT, BCTAR (without ma), BCTARCH or BCTVolatility, or pick a tree of candidates() with member=."
        )
    return _PROCESSES[kind](view, steps)


def entropy_rates(view: TreeView, has_covariates: bool, nobs: int, samples: int, rng: np.random.Generator) -> Floats:
    """Draws from the posterior of the rate, given that the process is not explosive. Shape (samples,)."""
    steps = min(max(_STEPS_PER_VALUE * nobs, _FEWEST_STEPS), _MOST_STEPS)
    process = _process_of(view, has_covariates, steps)
    rates: list[float] = []
    explosive = 0
    while len(rates) < samples:
        checkpoint()
        (leaves,) = search.sample_trees(view.trie, 1, rng)
        parameters = np.array([process.draw(*search.locate(view.trie, leaf), rng) for leaf in leaves])
        rate = process.entropy_rate(leaves, parameters, rng)
        if np.isfinite(rate):
            rates.append(rate)
        else:
            explosive += 1
        if explosive > len(rates) + _MOST_EXCESS:
            raise InputError(
                "Most draws from this posterior are explosive, so their states have no stationary distribution. "
                "Fit a stationary series, such as the changes (transform='diff'), or a longer one."
            )
    share = explosive / (explosive + samples)
    if share >= _NOTABLE_SHARE:
        warn(f"{share:.0%} of the posterior draws were explosive and have no entropy rate. Others took their place.")
    return np.array(rates)
