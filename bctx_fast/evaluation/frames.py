"""Losses from a backtest's frame, which may hold several steps from each origin."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import as_floats
from bctx_fast.evaluation.losses import Loss, loss_name, qlike_mean
from bctx_fast.evaluation.records import Targets
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats

# None is the mean over the steps, a number one step, and "sum" the sums over the horizon.
Step = int | str | None


class OriginLosses(NamedTuple):
    """The values that were forecast, shape (steps, origins), and each origin's mean loss over those steps."""

    actual: Floats
    losses: Floats
    # How many earlier origins share an innovation with each.
    overlap: int


def frame_losses(frame: Any, loss: Loss, step: Step) -> OriginLosses:
    """One loss for each origin, from `Backtest.to_frame` or from the table that `bctx backtest --output` writes."""
    if "unique_id" in frame and len(set(frame["unique_id"])) > 1:
        raise InputError(
            "A backtest's table holds several series, whose losses are not independent. "
            "Test one series, or rank the models over all of them with race."
        )
    actual = _column(frame, "actual")
    losses = _row_losses(frame, actual, loss)
    if "step" not in frame:
        if step not in (None, 1):
            raise InputError(f"step is {step!r}, but a backtest's table has no column of steps. Leave it out.")
        return OriginLosses(actual[None], losses, getattr(frame, "attrs", {}).get("overlap", 0))

    # The rows of the sums have no number.
    numbers = pd.to_numeric(pd.Series(list(frame["step"])), errors="coerce").to_numpy(float)
    steps = np.unique(numbers[~np.isnan(numbers)]).astype(int).tolist()
    rows: dict[Step, Any] = {number: np.flatnonzero(numbers == number) for number in steps}
    if np.isnan(numbers).any():
        rows["sum"] = np.flatnonzero(np.isnan(numbers))
    if not steps or len({len(own) for own in rows.values()}) > 1:
        raise InputError("A backtest's table must have the same origins at every step. Give it whole.")
    if step is not None and step not in rows:
        raise InputError(f"A backtest's table has no step {step!r}. Choose from {steps[0]} to {steps[-1]}, or 'sum'.")
    chosen = [rows[number] for number in steps] if step is None else [rows[step]]
    last_step = steps[-1] if step is None or step == "sum" else step
    every = _distance_between_origins(actual[[rows[number] for number in steps]])
    return OriginLosses(actual[chosen], losses[chosen].mean(axis=0), (int(last_step) - 1) // every)


def _distance_between_origins(actual: Floats) -> int:
    """From the targets, shape (steps, origins): k, if an origin's step k + 1 is mostly the next origin's step 1.

    Where no step is, the origins are at least a horizon apart, and the horizon is returned. A table of one step
    cannot tell, and gives 1, which allows for the most overlap.
    """
    matches = np.sum(actual[1:, :-1] == actual[0, 1:], axis=1)
    known = np.count_nonzero(~np.isnan(actual[0, 1:]))
    if not len(matches) or matches.max() <= known / 2:
        return len(actual)
    return int(matches.argmax()) + 1


def _column(frame: Any, name: str) -> Floats:
    if name not in frame:
        raise InputError(f"A run has no {name}. Give results of backtest, or their frames.")
    return as_floats(frame[name], name)


def _row_losses(frame: Any, actual: Floats, loss: Loss) -> Floats:
    if loss == "log":
        return -_column(frame, "log_density")
    if loss == "squared":
        return (actual - _column(frame, "mean")) ** 2
    if loss == "absolute":
        return np.abs(actual - _column(frame, "mean"))
    if loss == "qlike_mean":
        return qlike_mean(Targets(actual, range(len(actual))), _column(frame, "mean"))
    raise InputError(f"A frame does not hold the {loss_name(loss)} loss. Give the backtests themselves.")
