"""What a backtest asks of a baseline."""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints

# By default a baseline is estimated again after this many values, or a tenth of the series so far if that is more.
_LEAST_SPAN = 250
_SPAN_DIVISOR = 10
# Warning filters are shared by all threads.
_FILTERS_LOCK = threading.RLock()


class Span(NamedTuple):
    """Forecast origins that share one estimation. The estimates are from y[:origins[0]], a forecast from y[:origin]."""

    y: Floats
    origins: Ints
    horizon: int
    paths: int
    rng: np.random.Generator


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

    def __post_init__(self) -> None:
        if self.reestimate_every is not None:
            checks.whole("reestimate_every", self.reestimate_every, 1)

    @property
    def _fewest(self) -> int:
        """The fewest training values that it needs."""
        return 10

    def _spans(self, origins: Ints) -> Iterator[Ints]:
        """Split ascending origins into runs that share one estimation."""
        if origins[0] < self._fewest:
            raise InputError(
                f"{type(self).__name__} needs {self._fewest} training values, and has {origins[0]}. Start later."
            )
        while len(origins):
            length = self.reestimate_every or max(_LEAST_SPAN, origins[0] // _SPAN_DIVISOR)
            count = np.searchsorted(origins, origins[0] + length)
            yield origins[:count]
            origins = origins[count:]

    @abstractmethod
    def _forecasts(self, span: Span) -> tuple[Mixture | None, Iterator[Ahead]]:
        """The exact one-step distributions, if there are any, and a lazy iterator of each origin's paths."""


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
