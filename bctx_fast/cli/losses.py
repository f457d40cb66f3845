"""What `--loss` and `--step` name: one of the package's losses, or a function of the user's own."""

import pkgutil
import runpy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    from bctx_fast.evaluation.losses import Loss

# The pinball loss needs a level, so it takes a function.
_NAMES = ("crps", "log", "squared", "absolute", "qlike", "qlike_mean")
CHOICES = f"{', '.join(_NAMES)}, or FILE.py:FUNCTION, which takes a backtest and returns a loss for each origin"


def parse_loss(text: str) -> "Loss":
    """A name as it is, or the function in FILE.py:FUNCTION or MODULE:FUNCTION."""
    source, _, name = text.rpartition(":")
    if not source:
        return checks.one_of("--loss, if it is not FILE.py:FUNCTION,", text, _NAMES)
    try:
        if source.endswith(".py"):
            function = runpy.run_path(str(Path(source).expanduser())).get(name)
        else:
            function = pkgutil.resolve_name(text)
    except Exception as error:  # The user's file may raise anything.
        raise InputError(f"--loss cannot load {text!r}. {type(error).__name__}: {error}") from None
    if not callable(function):
        raise InputError(f"--loss names {name!r}, and {source!r} has no such function.")

    def loss(run: Any) -> Any:
        try:
            return function(run)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The loss {text!r} failed. {type(error).__name__}: {error}") from None

    loss.__name__ = name
    return loss


def loss_at_step(loss: "Loss", step: str | None, horizon: int) -> "Loss":
    """The loss of one step or of the sums, as a function of the whole backtest. With no step it stays as it is."""
    from bctx_fast.evaluation.losses import LossAtStep

    if step is None:
        return loss
    is_a_step = step.isdecimal() and 1 <= int(step) <= horizon
    if step != "sum" and not is_a_step:
        raise InputError(f"--step must be sum, or a step from 1 to the horizon, which is {horizon:,}, not {step!r}.")
    return LossAtStep(loss, int(step) if is_a_step else step)
