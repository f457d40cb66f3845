"""What a backtest is made of: the values that were forecast, and their forecasts."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.evaluation.distributions import Distributions
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Bools, Floats, Ints


class Targets(NamedTuple):
    """The values that were forecast. NaN marks one that is missing."""

    actual: Floats
    # Their positions, if the series has no labels.
    labels: "pd.Index | range | Ints"
    name: Hashable = None
    # The training values' mean absolute error under the seasonal naive forecast, which scales the MASE.
    naive_error: float = math.nan
    # How many earlier forecasts share some of each one's innovations.
    overlap: int = 0
    alphabet: Alphabet | None = None
    # How many values each is the sum of.
    span: int = 1
    # The transform that the model saw, and whether these values are the levels from before it.
    transform: str | None = None
    in_levels: bool = False


class Forecasts(NamedTuple):
    """A forecast for each target. None stands for what the model cannot give."""

    mean: Floats
    variance: Floats | None = None
    log_density: Floats | None = None
    distributions: Distributions | None = None
    # Whether quantiles are floored at 0, for all forecasts or for each.
    never_negative: bool | Bools = False
    # Which targets are scored by a probability and not by a density, if any are.
    atoms: Bools | None = None
    # The step of the grid that the forecasts lie on, if its points may have rounding errors.
    tick: float | None = None
