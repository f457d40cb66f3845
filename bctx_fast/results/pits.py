"""A model's own one-step PIT values, each from a forecast made before its value was learnt."""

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

# Half of so many values train a model, and the other half give its first PIT values.
FEWEST_TRAINING_VALUES = 100
_LATE_DIGITS = 1e5


def walked_pits(tracker: Tracker, data: Observed) -> Floats:
    """The PIT values of the scored rows. The tracker takes the rows in."""
    if not len(data.values):
        return np.zeros(0)
    chunks = []
    done = 0
    for steps in tracker.walk_forward(data._replace(labels=None), 1, False):
        assert steps.mixture is not None
        chunks.append(next_pits(steps.mixture, data.values[done : done + steps.mixture.n]))
        done += steps.mixture.n
    return data.present(np.concatenate(chunks))


def next_pits(mixture: Mixture, values: Floats) -> Floats:
    if mixture.family.discrete:
        raise InputError("calibrate=True is for real values, and this model's are discrete. Leave it out.")
    pits = mixture.compact().cdf(values)
    # An exact 0 may have a probability, and its PIT value is then spread below that. The late digits of the probability
    # serve as the random number, so that the result is the same however the rows are cut into updates.
    return np.where(mixture.family.at_atoms(values), pits * (pits * _LATE_DIGITS % 1), pits)


def first_pit_row(n: int) -> int:
    """Of n training values, the first whose PIT value is taken. Those before it train the model that gives them."""
    if n < FEWEST_TRAINING_VALUES:
        raise InputError(
            f"calibrate=True needs at least {FEWEST_TRAINING_VALUES} training values, and there are {n}. Leave it out."
        )
    return n - min(WINDOW, n // 2)


def training_pits(train: Callable[[Observed], Tracker], data: Observed) -> Floats:
    """The PIT values of the last training values, from a fit that has not seen them."""
    split = first_pit_row(len(data.values))
    with collect_warnings():
        return walked_pits(train(data.part(0, split)), data.part(split))


def latest_pits(
    train: Callable[[Observed, int | None], Tracker], series: Observed, hold_back: int, trained: int
) -> Floats:
    """The PIT values that a backtest from the end of the training rows would hold at the end of the series.

    `train(rows, hold_back)` fits the model afresh. `trained` counts the training rows after those held back.
    """
    training = series.part(0, hold_back + trained)
    later = series.part(hold_back + trained)
    pits = np.zeros(0)
    if len(later.present(later.values)) < WINDOW:
        pits = training_pits(lambda rows: train(rows, None), training)
    if len(later.values):
        with collect_warnings():
            pits = np.append(pits, walked_pits(train(training, hold_back), later))
    return pits[-WINDOW:]


def after_update(pits: Floats, tracker: Tracker, data: Observed) -> Floats:
    """The latest PIT values once these rows are in. The tracker stays as it is."""
    if len(data.values) > 1:
        new = walked_pits(tracker.copy(), data)
    else:
        mixture = tracker.next_step(Request(future=Future(data.exog, None, data.clock)))
        new = data.present(next_pits(mixture, data.values))
    return np.append(pits, new)[-WINDOW:]
