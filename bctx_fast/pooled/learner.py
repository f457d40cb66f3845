"""What a pooled fit asks of the model that it pools."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.features.parts import Future
from bctx_fast.pooled.reader import RowReader
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.units import Units
from bctx_fast.posterior.protocol import Posterior
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints


class Walk(NamedTuple):
    """How rows are forecast before they are learnt from."""

    # The posterior learns after every so many dates, counted from the date `first`.
    every: int = 1
    first: int = 0
    use_map: bool = False
    # If not, only the series' cursors and the market move.
    learns: bool = True


class Learner(Part):
    """One posterior, and a cursor for each series. It works in standard units."""

    posterior: Posterior
    # What turns the posterior's evidence into that of the values in their own units.
    log_jacobian: float
    # The walk that gives predictives of the training rows. None if `walk` gives them without one.
    training_walk: ClassVar[Walk | None] = Walk()

    @property
    def log_evidence(self) -> float:
        return self.posterior.log_evidence + self.log_jacobian

    @abstractmethod
    def widened(self, count: int) -> Self:
        """A copy that can be changed, with `count` series. The new ones have not started."""

    @abstractmethod
    def walk(self, rows: PanelRows, stop: int, units: Units, walk: Walk | None) -> Mixture | None:
        """Move past these rows, which are all that the dates before `stop` have.

        With `walk`, returns each row's predictive, made before any row of its date was learnt from. Without, these
        are training rows, and any predictives that are returned are in sample.
        """

    @abstractmethod
    def tracker(self, series: int, units: Units) -> Tracker:
        """The posterior with one series' cursor."""

    def future(self, given: Future, gap: float, horizon: int) -> Future:
        """What the tracker needs to know of the next dates, from what the user gave."""
        return given

    def findings(self) -> dict[str, Any]:
        """What a summary should say of the pooling."""
        return {}

    def by_series(self) -> dict[str, Floats]:
        """Any parameters that each series has for itself."""
        return {}


class Pooling(ABC):
    """How one kind of model is pooled."""

    # Whether series are brought to standard units. If not, the model takes them as they are.
    standardises = False
    # Whether the predictive has a `loc` and a `scale`.
    has_location_and_scale = False
    # Whether each series is instead divided by a unit of its own, by which the predictive's `scale` is multiplied.
    has_unit = False
    models_returns = False
    # Whether the forecasts of a series that has never been negative are floored at 0.
    floors_at_zero = False
    # How often a series must have changed before its units are fixed. Fewer moves would leave its scale, which never
    # changes again, wrong by more than half.
    fewest_moves = 3

    def check_values(self, values: Floats) -> None:
        """Refuse modelled values that the model cannot have. They have no NaN."""
        return

    def center_and_scale(self, values: Floats, kind_of_move: str) -> tuple[float, float]:
        """One series' units, from values that vary."""
        return 0.0, 1.0

    def described(self, tracker: Tracker, units: Units) -> Tracker:
        """A tracker for reading, with its thresholds and estimates in these units of one series where it can."""
        return tracker

    @abstractmethod
    def blank_learner(self, training: RowReader) -> Learner:
        """A learner whose settings are fixed from the training panel, and which has yet to learn from its rows."""


def spread_sample(counts: Ints, rows: int, fewest_series: int, seed: int) -> Ints:
    """Series drawn at random, with all their dates, until they have this many rows. They come back in order."""
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(counts))
    enough = 1 + int(np.searchsorted(counts[shuffled].cumsum(), rows))
    return np.sort(shuffled[: max(enough, fewest_series)])
