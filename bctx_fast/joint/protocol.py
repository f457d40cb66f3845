"""What a joint model gives to `JointForecast` and `JointBacktest`, which know nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Shape
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Paths
from bctx_fast.joint.scenarios import Sampling, Scenarios
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.pooled.panel import Reading, read_panel
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints


class JointStep(ABC):
    """The joint distribution of one date's values, given the earlier dates.

    It covers k of the panel's series. Every array here has an entry for each of those, at its *place* among them.
    """

    # The numbers of those series, in increasing order.
    series: Ints

    @abstractmethod
    def margins(self) -> Mixture:
        """Each series' own distribution: a mixture of k steps."""

    @abstractmethod
    def covariance(self) -> Floats:
        """Shape (k, k), and positive definite."""

    @abstractmethod
    def log_density(self, values: Floats) -> float:
        """The joint log density of those values that are not NaN. There is at least one."""

    @abstractmethod
    def scenarios(self, places: Ints, amounts: Floats, compounds_logs: bool, sampling: Sampling) -> Scenarios:
        """Weighted draws of the series at these places, which resolve the tails of the sum of amounts * values.

        With `compounds_logs` the values are log returns, and the draws are of exp(value) - 1.
        """

    def exact_sum(self, places: Ints, amounts: Floats) -> Mixture | None:
        """The distribution of the sum of amounts * values at these places, if it has a closed form."""
        return None


class JointPaths(ABC):
    """Simulated paths from one origin. Column j of every series belongs to the same path."""

    @abstractmethod
    def of(self, place: int) -> Paths:
        """One series' values, shape (horizon, paths), which are the same on every call.

        Their parameters are those of the family of `JointStep.margins`. They may be left empty, and densities are then
        estimated from the draws.
        """


class WalkOptions(NamedTuple):
    """The settings of `backtest` that a model must honour."""

    refit_every: int = 1
    use_map: bool = False
    hold_back: int | None = None


class JointWalk(ABC):
    """A model that was trained on a panel's first dates, and then forecast and learnt each later one in turn."""

    # One for each of those later dates.
    steps: Sequence[JointStep]

    @abstractmethod
    def paths(self, dates: Sequence[int], horizon: int, paths: int, seed: int) -> Iterator[JointPaths]:
        """The paths whose first step is each of these increasing dates, from the dates before it alone."""


class JointModel(ABC):
    """A model that `backtest` turns into a `JointBacktest`."""

    @abstractmethod
    def _walk(self, history: PanelHistory, begin: int, options: WalkOptions) -> JointWalk:
        """Train on the dates before `begin`, and walk over the rest. Dates count from `history.first_row`."""

    @property
    def _models_returns(self) -> bool:
        return False

    @property
    def _shape(self) -> Shape:
        """What a panel's rows look like."""
        return Shape()

    def _for_panel(self, names: tuple[Any, ...]) -> "JointModel":
        """This model with any default that depends on the user's order of the series, which a history does not keep."""
        return self

    def _read(self, panel: Any, exog: Any, context: Any) -> tuple[Reading, Shape]:
        """The user's panel, and what its rows look like."""
        if exog is not None or context is not None:
            raise InputError(f"{type(self).__name__} takes no exog or context. Leave them out.")
        return read_panel(panel, None, None, self._shape), self._shape


def modelled_values(history: PanelHistory) -> Floats:
    """The kept values after the transform, by date and series. A change spans any missing values before it."""
    unread = Marks.unread(len(history.kept.names))
    return read_on(history, unread, history.first_row, finds_halts=False).values


def places_of(series: Ints, step: JointStep) -> Ints:
    """The place in the step of each of these series, or -1 for one that it does not cover."""
    places = np.searchsorted(step.series, series)
    covered = np.append(step.series, -1)[places] == series
    return np.where(covered, places, -1)
