"""A model's own one-step probability transforms, each from before its value was taken in."""

from collections.abc import Callable

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.calibration import WINDOW
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats

_FEWEST = 100


def walked_pits(tracker: Tracker, data: Observed) -> Floats:
    """Those of the scored rows, which the posterior takes in."""
    found, done = [np.zeros(0)], 0
    for steps in tracker.walk_forward(data._replace(labels=None), 1, False) if len(data.values) else ():
        assert steps.mixture is not None
        found.append(next_pits(steps.mixture, data.values[done : (done := done + steps.mixture.n)]))
    return data.present(np.concatenate(found))


def next_pits(mixture: Mixture, values: Floats) -> Floats:
    if mixture.family.discrete:
        raise InputError("calibrate=True is for real values, and this model's are discrete. Leave it out.")
    return mixture.compact().cdf(values)


def training_pits(train: Callable[[Observed], Tracker], data: Observed) -> Floats:
    """From a walk over the last training values, by a fit that has not seen them."""
    if (n := len(data.values)) < _FEWEST:
        raise InputError(f"calibrate=True needs at least {_FEWEST} training values, and there are {n}. Leave it out.")
    split = n - min(WINDOW, n // 2)
    with collect_warnings():
        return walked_pits(train(data.part(0, split)), data.part(split))


def after_update(pits: Floats, tracker: Tracker, data: Observed) -> Floats:
    """The latest transforms once these rows are in. The posterior stays as it is."""
    if len(data.values) > 1:
        return np.append(pits, walked_pits(tracker.copy(), data))[-WINDOW:]
    mixture = tracker.next_step(Request(future=Future(data.exog, None, data.clock)))
    return np.append(pits, data.present(next_pits(mixture, data.values)))[-WINDOW:]
