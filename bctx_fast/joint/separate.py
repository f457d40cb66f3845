"""Margins with a model of its own for each series. A series steps over the dates on which it has no value."""

from abc import abstractmethod
from contextlib import suppress
from typing import Any, Self

import numpy as np

from bctx_fast.baselines.volatility import Estimates, VarianceBaseline
from bctx_fast.data.series import Observed, check_varies, read_only
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features.parts import Future
from bctx_fast.joint.margins import Margins
from bctx_fast.joint.mixtures import steps_of
from bctx_fast.models.base import Model
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.pooled.tracker import Forecasts
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import Part
from bctx_fast.utils.runtime import Progress, collect_warnings
from bctx_fast.utils.types import Bools, Floats, Ints, State

# A series starts once it has this many values. If those cannot be fitted, it tries again after as many more.
FEWEST_VALUES = 100
# `LinAlgError` and `InputError` are kinds of `ValueError`.
_ESTIMATION_ERRORS = (ValueError, ArithmeticError)


class Margin(Part):
    """One series' model after its first `count` values. It never changes."""

    count: int

    @abstractmethod
    def advance(self, values: Floats, walk: Walk) -> tuple[Self, Mixture]:
        """Take in the rest of the series' values. Also returns the forecast of each of those, and of the next."""

    @abstractmethod
    def next_step(self, use_map: bool) -> Mixture: ...

    @abstractmethod
    def paths(self, request: Request, noise: Noise) -> Paths: ...


class ModelMargin(Margin):
    """One of our own models."""

    kind = "model margin"

    def __init__(self, tracker: Tracker, count: int) -> None:
        self._tracker = tracker
        self.count = count

    @classmethod
    def trained(cls, model: Model, values: Floats, hold_back: int | None) -> tuple[Self, Mixture]:
        """Also returns the in-sample distributions of the last values, which are all but those held back."""
        history, admitted = model._begin(Observed(read_only(values)), None, False, None)
        tracker = model._train_on(history, admitted.data, hold_back)
        _, in_sample = tracker.in_sample(admitted.data)
        return cls(tracker, len(values)), in_sample

    def to_state(self) -> State:
        return {"tracker": self._tracker, "count": self.count}

    def advance(self, values: Floats, walk: Walk) -> tuple[Self, Mixture]:
        new = Observed(read_only(values[self.count :]))
        tracker = self._tracker.copy() if walk.learns else self._tracker.fork()
        if not len(new.values):
            walked = []
        elif walk.learns:
            walked = list(tracker.walk_forward(new, walk.every, walk.use_map))
        else:
            walked = [tracker.foresee(new, walk.use_map)]
        after = type(self)(tracker, len(values))
        mixtures = [steps.mixture.compact() for steps in walked if steps.mixture is not None]
        return after, Mixture.chain([*mixtures, after.next_step(walk.use_map)])

    def next_step(self, use_map: bool) -> Mixture:
        return self._tracker.next_step(Request(use_map=use_map))

    def paths(self, request: Request, noise: Noise) -> Paths:
        store = PathStore(request.horizon, request.paths)
        self._tracker.simulate(request._replace(future=Future()), noise, store)
        return store.paths


class BaselineMargin(Margin):
    """GARCH or EWMA, whose estimates are from the first `trained` values and are renewed as the baseline says."""

    kind = "baseline margin"

    def __init__(self, model: VarianceBaseline, values: Floats, estimates: Estimates, trained: int) -> None:
        self._model = model
        self._values = values
        self._estimates = estimates
        self._trained = trained
        self.count = len(values)

    @classmethod
    def trained(cls, model: VarianceBaseline, values: Floats, hold_back: int | None) -> tuple[Self, Mixture]:
        """Also returns the in-sample distributions of all values but the first, which may be only a lag."""
        estimates = model._estimate(values)
        return cls(model, values, estimates, len(values)), model._steps(values, estimates, np.arange(1, len(values)))

    def to_state(self) -> State:
        estimates = self._estimates.to_state()
        return {"model": self._model, "values": self._values, "estimates": estimates, "trained": self._trained}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["model"], state["values"], Estimates.from_state(state["estimates"]), state["trained"])

    def advance(self, values: Floats, walk: Walk) -> tuple[Self, Mixture]:
        model = self._model
        estimates = self._estimates
        trained = self._trained
        origin = self.count
        mixtures = []
        while origin <= len(values):
            if origin == trained + model._span_length(trained):
                trained = origin
                # If this fails the earlier estimates stand, as in the baseline's own backtest.
                with suppress(*_ESTIMATION_ERRORS):
                    estimates = model._estimate(values[:trained])
            stop = min(trained + model._span_length(trained), len(values) + 1)
            mixtures.append(model._steps(values[: stop - 1], estimates, np.arange(origin, stop)))
            origin = stop
        return type(self)(model, values, estimates, trained), Mixture.chain(mixtures)

    def next_step(self, use_map: bool) -> Mixture:
        return self._model._steps(self._values, self._estimates, np.array([self.count]))

    def paths(self, request: Request, noise: Noise) -> Paths:
        scores, _ = noise.take(request.paths)
        return self._model._paths_of_scores(self._values, self._estimates, scores)


def _trained_margin(model: Any, values: Floats, hold_back: int | None) -> tuple[Margin, Mixture]:
    check_varies(values)
    kind: Any = ModelMargin if isinstance(model, Model) else BaselineMargin
    with collect_warnings():
        return kind.trained(model, values, hold_back)


class SeparateMargins(Margins):
    """`margins` has None for each series that has not started."""

    kind = "separate margins"

    def __init__(
        self, model: Any, hold_back: int | None, history: PanelHistory, marks: Marks, margins: list[Margin | None]
    ) -> None:
        self._model = model
        self._hold_back = hold_back
        self._history = history
        self._marks = marks
        self._margins = margins

    @classmethod
    def trained(cls, model: Any, history: PanelHistory, hold_back: int | None) -> tuple[Self, list[Forecasts]]:
        """Also returns the forecasts of the training dates, which are in sample."""
        names = history.kept.names
        modelled = read_on(history, Marks.unread(len(names)), history.first_row, finds_halts=False)
        margins: list[Margin | None] = [None] * len(names)
        forecasts = []
        reason = f"Each needs {FEWEST_VALUES} values, or use a pooled model as the margins."
        with Progress("Fitting", len(names)) as progress:
            for series in progress.track(range(len(names))):
                rows = np.flatnonzero(~np.isnan(modelled.values[:, series]))
                values = modelled.values[rows, series]
                if len(values) < FEWEST_VALUES:
                    continue
                try:
                    margins[series], mixture = _trained_margin(model, values, hold_back)
                except _ESTIMATION_ERRORS as error:
                    reason = f"{names[series]!r}: {error}"
                    continue
                dates = history.first_row + rows[-mixture.n :]
                forecasts.append(Forecasts(np.full(mixture.n, series), dates, values[-mixture.n :], mixture))
        if not forecasts:
            raise InputError(f"No series could be fitted. {reason}")
        return cls(model, hold_back, history, modelled.marks, margins), forecasts

    def to_state(self) -> State:
        own = {"model": self._model, "hold_back": self._hold_back, "margins": self._margins}
        return own | {"history": self._history.to_state(), "marks": self._marks._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        history = PanelHistory.from_state(state["history"])
        if len(state["margins"]) != len(history.kept.names):
            raise TypeError("its series are inconsistent")
        return cls(state["model"], state["hold_back"], history, Marks(**state["marks"]), state["margins"])

    @property
    def history(self) -> PanelHistory:
        return self._history

    @property
    def marks(self) -> Marks:
        return self._marks

    @property
    def has_started(self) -> Bools:
        return np.array([margin is not None for margin in self._margins])

    def advance(self, history: PanelHistory, walk: Walk) -> tuple[Self, list[Forecasts]]:
        count = len(history.kept.names)
        modelled = read_on(history, Marks.unread(count), history.first_row, finds_halts=False)
        first_new = self._history.n_dates - history.first_row
        margins = self._margins + [None] * (count - len(self._margins))
        forecasts = []
        with Progress("Updating", count) as progress:
            for series in progress.track(range(count)):
                column = modelled.values[:, series]
                is_known = ~np.isnan(column)
                values = column[is_known]
                margin = margins[series] or self._started(values, int(is_known[:first_new].sum()))
                if margin is None:
                    continue
                margins[series], mixture = margin.advance(values, walk)
                # A date's forecast is that of the series' next value, whether it comes on that date or later.
                values_before = np.cumsum(is_known) - is_known
                rows = first_new + np.flatnonzero(values_before[first_new:] >= margin.count)
                own = steps_of(mixture, values_before[rows] - margin.count)
                forecasts.append(Forecasts(np.full(len(rows), series), history.first_row + rows, column[rows], own))
        return type(self)(self._model, self._hold_back, history, modelled.marks, margins), forecasts

    def _started(self, values: Floats, earlier: int) -> Margin | None:
        """A margin trained on the `earlier` values, which came before the new dates, and as few others as will do."""
        for count in range(max(earlier, FEWEST_VALUES), len(values) + 1, FEWEST_VALUES):
            try:
                margin, _ = _trained_margin(self._model, values[:count], self._hold_back)
            except _ESTIMATION_ERRORS:
                continue
            return margin
        return None

    def _margin(self, series: int) -> Margin:
        margin = self._margins[series]
        assert margin is not None
        return margin

    def first_steps(self, series: Ints, request: Request) -> Mixture:
        return Mixture.chain([self._margin(each).next_step(request.use_map) for each in series.tolist()])

    def paths(self, series: int, request: Request, noise: Noise) -> Paths:
        return self._margin(series).paths(request, noise)
