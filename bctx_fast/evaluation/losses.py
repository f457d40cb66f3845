"""The losses that a backtest is scored by: their names, those that suit a variance, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data.series import as_floats
from bctx_fast.evaluation.records import Targets
from bctx_fast.features.transform import NAMES
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats

# The field of `Forecasts` that each loss needs.
NEEDS = {
    "log": "log_density",
    "squared": "mean",
    "absolute": "mean",
    "crps": "distributions",
    "qlike": "variance",
    "qlike_mean": "mean",
    "pinball": "distributions",
}
LOSSES = tuple(NEEDS)
# In QLIKE, a forecast with no variance has this share of the naive forecast's error as its standard deviation. In
# `qlike_mean`, that is the mean of a forecast whose own is not above 0.
LEAST_SHARE = 0.01

# A name, or a function that takes a `Backtest` and returns a loss for each origin.
Loss = str | Callable[[Any], ArrayLike]


class LackingFigureError(InputError):
    """A model's forecasts have no variance, density or distribution, and one was asked for."""


@dataclass(frozen=True)
class LossAtStep:
    """A loss of one step, or of "sum", as a function of the whole backtest. A report takes it as it takes any other."""

    loss: Loss
    step: int | str

    @property
    def __name__(self) -> str:
        part = "cumulative" if self.step == "sum" else f"step {self.step}"
        return f"{part} {loss_name(self.loss)}"

    def __call__(self, run: Any) -> Floats:
        part = run.cumulative() if self.step == "sum" else run._step_alone(self.step)
        return part.losses(self.loss)


def checked_loss(loss: Loss) -> Loss:
    return loss if callable(loss) else checks.one_of("loss, if it is no function,", loss, LOSSES)


def loss_name(loss: Loss) -> str:
    """What a message calls it. A lambda has no name of its own."""
    if isinstance(loss, str):
        return loss
    name = getattr(loss, "__name__", "custom")
    return "custom" if name == "<lambda>" else name


def own_losses(function: Callable[[Any], ArrayLike], run: Any) -> Floats:
    """What the user's function gives for a `Backtest`, shape (n,). Losses by origin and step are averaged."""
    name = loss_name(function)
    losses = np.array(as_floats(function(run), f"What the {name} loss returned"))
    n = len(run.actual)
    if losses.shape == (n, run.horizon):
        losses = losses.mean(axis=1)
    if losses.shape != (n,):
        raise InputError(
            f"The {name} loss returned shape {losses.shape}. Return a loss for each of the {n:,} origins, "
            "and not their mean."
        )
    if np.isnan(losses).all():
        raise InputError(f"The {name} loss returned NaN for every origin, so there is nothing to compare.")
    if infinite := np.count_nonzero(np.isinf(losses)):
        warn(
            f"The {name} loss is infinite at {infinite:,} of {n:,} origins, so it has no finite mean to test. "
            "Return NaN to leave an origin out."
        )
    return losses


def qlike_mean(targets: Targets, mean: Floats) -> Floats:
    """log m + y / m, whose expectation is least where m is the mean of y (Patton, 2011)."""
    if targets.transform is not None and not targets.in_levels:
        raise InputError(
            f"qlike_mean scores a variance, and this backtest is of its {NAMES[targets.transform]}. "
            "Score its levels(), or give --levels."
        )
    if (targets.actual < 0).any():
        raise InputError(
            f"qlike_mean is for a series that is itself a variance, and this one falls to "
            f"{np.nanmin(targets.actual):.4g}. For returns, use qlike."
        )
    is_impossible = mean <= 0
    if is_impossible.any():
        warn(
            f"{is_impossible.sum():,} of {len(mean):,} forecasts have a mean of 0 or less, which qlike_mean takes as "
            f"{LEAST_SHARE:.0%} of the naive forecast's error. Model the logs, and score their levels."
        )
    # Constant training values give no such error, and then the loss has no bound.
    mean = np.where(is_impossible, LEAST_SHARE * targets.naive_error, mean)
    with np.errstate(over="ignore"):
        return np.where(np.isnan(mean), np.inf, np.log(mean) + targets.actual / mean)


def warn_if_variance(targets: Targets) -> None:
    """QLIKE is for returns. On a realised variance it scores the variance of that, and may reverse a ranking."""
    if targets.transform is None:
        may_be_variance = targets.alphabet is None and not (targets.actual < 0).any()
    else:
        may_be_variance = targets.transform == "log"
    if may_be_variance:
        where = "" if targets.transform is None or targets.in_levels else " on the backtest's levels()"
        warn(
            "qlike scores the variance of each forecast, as suits returns, and this series is never negative. "
            f"If it is itself a variance, use qlike_mean{where}, which scores the mean."
        )
