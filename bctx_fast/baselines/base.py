"""What a backtest asks of a baseline."""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.distributions.calibration import corrected_levels
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Bools, Floats, Ints

# By default a baseline is estimated again after this many values, or a tenth of the series so far if that is more.
_LEAST_SPAN = 250
_SPAN_DIVISOR = 10
# Far finer than any estimate's error, and far coarser than the rounding error of a change of unit.
_ESTIMATION_DECIMALS = 7
# Warning filters are shared by all threads.
_FILTERS_LOCK = threading.RLock()


class Span(NamedTuple):
    """Forecast origins that share one estimation. The estimates are from y[:trained], a forecast from y[:origin]."""

    y: Floats
    trained: int
    origins: Ints
    horizon: int
    paths: int
    rng: np.random.Generator
    # Which values of y were imputed.
    missing: Bools
    # The labels of the training values, if the series has any.
    labels: Any = None
    # Shape (len(y) + horizon, regressors).
    exog: Floats | None = None
    # With calibration: the sorted PIT values that are known at an origin.
    sorted_pits_at: Callable[[int], Floats] | None = None
    # The labels of y and of the horizon after it, if the series has any.
    all_labels: Any = None

    @property
    def training(self) -> Floats:
        return self.y[: self.trained]

    def ranked(self, origin: int) -> Floats | None:
        """The sorted PIT values through which this origin's errors are drawn, or None without calibration."""
        return None if self.sorted_pits_at is None else self.sorted_pits_at(origin)


@dataclass(frozen=True)
class Baseline(ABC):
    """A standard forecasting method, which `backtest` and `race` take as a model.

    Parameters
    ----------
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    _: KW_ONLY
    reestimate_every: int | None = None

    _takes_exog = False

    def __post_init__(self) -> None:
        if self.reestimate_every is not None:
            checks.whole("reestimate_every", self.reestimate_every, 1)

    @property
    def _fewest(self) -> int:
        """The fewest training values that it needs."""
        return 10

    def _span_length(self, trained: int) -> int:
        """How many values an estimation on this many serves."""
        return self.reestimate_every or max(_LEAST_SPAN, trained // _SPAN_DIVISOR)

    def _spans(self, origins: Ints) -> Iterator[Ints]:
        """Split ascending origins into runs that share one estimation."""
        if origins[0] < self._fewest:
            raise InputError(
                f"{type(self).__name__} needs {self._fewest} training values, and has {origins[0]}. Start later."
            )
        while len(origins):
            count = np.searchsorted(origins, origins[0] + self._span_length(origins[0]))
            yield origins[:count]
            origins = origins[count:]

    @abstractmethod
    def _forecasts(self, span: Span) -> tuple[Mixture | None, Iterator[Ahead]]:
        """The exact one-step distributions, if there are any, and a lazy iterator of each origin's paths."""


def typical_change(y: Floats) -> float:
    """The root mean square of the changes. A constant series has none, and gives its own size, or 1 if that is 0."""
    return math.sqrt(np.mean(np.diff(y) ** 2)) or abs(float(y[0])) or 1.0


def standardised(values: Floats, centre: float | Floats, unit: float | Floats) -> Floats:
    """Values to estimate on. They are rounded, so that an optimiser takes the same path whatever the series' unit."""
    return np.round((values - centre) / unit, _ESTIMATION_DECIMALS)


def corrected_draws(ranked: Floats, draws: Floats) -> Floats:
    """Recalibrate draws by sorted PIT values: each becomes the draws' quantile at the corrected level of its rank."""
    n = len(draws)
    order = np.argsort(draws)
    levels = (np.arange(n) + 0.5) / n
    corrected = np.empty(n)
    corrected[order] = np.interp(corrected_levels(ranked, levels), levels, draws[order])
    return corrected


def student_steps(loc: Floats, scale: float | Floats, df: float = math.inf, skew: float = 0.0) -> Mixture:
    """One t distribution for each entry of `loc`, as a mixture with one component at each step."""
    n = len(loc)
    parameters = {"loc": loc, "scale": np.full(n, scale), "df": np.full(n, df)}
    if skew:
        parameters["skew"] = np.full(n, skew)
    return Mixture.of(StudentT(), np.zeros((n, 1)), parameters)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence statsmodels and arch, which warn of every poor starting value and slow search."""
    with _FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
        yield
