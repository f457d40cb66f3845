"""What a backtest asks of a baseline."""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints

_LEAST_SPAN = 250


class Span(NamedTuple):
    """Origins that share their estimates. Those are from y[:origins[0]], and a forecast from y[:origin]."""

    y: Floats
    origins: Ints
    horizon: int
    paths: int
    rng: np.random.Generator


@dataclass(frozen=True)
class Baseline(ABC):
    """reestimate_every: values between estimations. None is 250, or a tenth of the series so far if that is more."""

    _: KW_ONLY
    reestimate_every: int | None = None

    def __post_init__(self) -> None:
        if self.reestimate_every is not None:
            checks.whole("reestimate_every", self.reestimate_every, 1)

    @property
    def _fewest(self) -> int:
        return 10

    def _spans(self, origins: Ints) -> Iterator[Ints]:
        if origins[0] < self._fewest:
            raise InputError(
                f"{type(self).__name__} needs {self._fewest} training values, and has {origins[0]}. Start later."
            )
        while len(origins):
            count = np.searchsorted(origins, origins[0] + (self.reestimate_every or max(_LEAST_SPAN, origins[0] // 10)))
            yield origins[:count]
            origins = origins[count:]

    @abstractmethod
    def _forecasts(self, span: Span) -> tuple[Mixture | None, Iterator[Ahead]]:
        """The exact first steps where there are such, and each origin's paths, which are made only if they are read."""


def student_steps(loc: Floats, scale: Any, df: float = math.inf, skew: float = 0.0) -> Mixture:
    parameters = {"loc": loc, "scale": np.full(len(loc), scale), "df": np.full(len(loc), df)}
    return Mixture.of(
        StudentT(), np.zeros((len(loc), 1)), parameters | ({"skew": np.full(len(loc), skew)} if skew else {})
    )


@contextmanager
def quietly() -> Iterator[None]:
    """The libraries warn of every starting value and slow search."""
    with _QUIET, warnings.catch_warnings(action="ignore"):
        yield


# Warning filters are shared by all threads.
_QUIET = threading.RLock()
