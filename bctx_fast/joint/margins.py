"""The series' own models, under a copula: what `Joint` asks of them, and those of a pooled model."""

from abc import abstractmethod
from typing import Any, Self

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths
from bctx_fast.pooled.ahead import SeriesAhead, first_steps
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.model import Pooled
from bctx_fast.pooled.modelled import Marks
from bctx_fast.pooled.tracker import Forecasts, PanelTracker, train
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Bools, Ints, State


class Margins(Part):
    """A model of each series at the end of a panel. It never changes: `advance` makes a new one."""

    @property
    @abstractmethod
    def history(self) -> PanelHistory: ...

    @property
    @abstractmethod
    def marks(self) -> Marks:
        """How far each series has been read."""

    @property
    @abstractmethod
    def has_started(self) -> Bools:
        """For each series, whether it has had enough values to be forecast."""

    @abstractmethod
    def advance(self, history: PanelHistory, walk: Walk) -> tuple[Self, list[Forecasts]]:
        """Take in what `history` adds. Also returns the one-step forecasts of its new dates, missing values too."""

    @abstractmethod
    def first_steps(self, series: Ints, request: Request) -> Mixture:
        """The next date's distribution for each of these series, which are in order."""

    @abstractmethod
    def paths(self, series: int, request: Request, noise: Noise) -> Paths:
        """One series' simulated paths."""

    def findings(self) -> dict[str, Any]:
        """What a summary should say of them."""
        return {}


class PooledMargins(Margins):
    kind = "pooled margins"

    def __init__(self, model: Pooled, tracker: PanelTracker) -> None:
        self._model = model
        self._tracker = tracker

    @classmethod
    def trained(cls, model: Pooled, history: PanelHistory, hold_back: int | None) -> tuple[Self, list[Forecasts]]:
        """Also returns the forecasts of the training dates, which are in sample."""
        forecasts: list[Forecasts] = []
        return cls(model, train(model._pooling(), history, model._hold_back(hold_back), forecasts)), forecasts

    def to_state(self) -> State:
        return {"model": self._model, "panel": self._tracker.to_state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["model"], PanelTracker.from_state(state["model"]._pooling(), state["panel"]))

    @property
    def history(self) -> PanelHistory:
        return self._tracker.history

    @property
    def marks(self) -> Marks:
        return self._tracker.marks

    @property
    def has_started(self) -> Bools:
        return self._tracker.has_started

    def advance(self, history: PanelHistory, walk: Walk) -> tuple[Self, list[Forecasts]]:
        tracker, forecasts = self._tracker.advance(history, walk, with_blanks=True)
        return type(self)(self._model, tracker), forecasts

    def first_steps(self, series: Ints, request: Request) -> Mixture:
        return first_steps(self._tracker, series, [request.future] * len(series), request.use_map)

    def paths(self, series: int, request: Request, noise: Noise) -> Paths:
        return SeriesAhead(self._tracker, series).paths(request, noise)

    def findings(self) -> dict[str, Any]:
        return {"values learnt from": f"{self._tracker.learner.posterior.nobs:,}"}
