"""One forest that learns from every series of a panel."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.forest.gaps import narrowed
from bctx_fast.forest.kernels import PRECISION
from bctx_fast.forest.posterior import Forest
from bctx_fast.pooled import boosting
from bctx_fast.pooled.learner import Learner, Walk
from bctx_fast.pooled.market import Market
from bctx_fast.pooled.rows import PanelRows, step_program
from bctx_fast.pooled.shape import SKEW, TAIL, ReturnShape, rescaled
from bctx_fast.pooled.terms import LONGEST_LEARNT_GAP, with_panel_columns
from bctx_fast.pooled.units import Units
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.types import Floats, Parameters, State


def booster_rows(forest: Forest, number: int, rows: PanelRows, earlier: list[Floats]) -> tuple[PanelRows, Floats]:
    """The rows that one booster's features are made from, and its targets: NaN where a row is not learnt from."""
    series = forest.series_for(number, rows.data, earlier)
    if number > 0:
        series = narrowed(series, rows.widenings)
    targets = np.where(rows.learns, forest.targets(number, series), np.nan)
    return rows._replace(data=series), targets


class _BoosterForecasts(NamedTuple):
    # Averaged over all subtrees. The series always move on by these.
    averaged: Floats
    # The same, or those of the MAP subtrees if the walk asks for them.
    shown: Floats


class PooledForest(Learner):
    """A forest, with the market and each series' state.

    `memories` has a table for each booster's program, and `states` one for the shape of returns. Each table has a row
    for each series.
    """

    kind = "pooled forest"
    training_walk = None
    posterior: Forest

    def __init__(
        self, posterior: Forest, correlations: list[float], market: Market | None, shape: ReturnShape | None
    ) -> None:
        self.posterior = posterior
        # For each booster, the correlation between the scores of two rows of one date.
        self.correlations = correlations
        self.market = market
        self.shape = shape
        self.memories = [np.zeros((0, len(program.blank))) for program in posterior.programs]
        self.states = np.zeros((0, 0)) if shape is None else shape.blank_states(0)
        self.log_jacobian = 0.0

    def to_state(self) -> State:
        return vars(self) | {"shape": None if self.shape is None else self.shape._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        shape = None if state["shape"] is None else ReturnShape(**state["shape"])
        learner = cls(state["posterior"], state["correlations"], state["market"], shape)
        widths = [table.shape[1] for table in (*learner.memories, learner.states)]
        if widths != [table.shape[1] for table in (*state["memories"], state["states"])]:
            raise TypeError("its series do not suit its forest")
        vars(learner).update(state, shape=shape)
        return learner

    def widened(self, count: int) -> Self:
        new = count - len(self.memories[0])
        twin = copy.copy(self)
        twin.posterior = self.posterior.copy()
        twin.memories = [
            np.vstack((memories, np.tile(program.blank, (new, 1))))
            for memories, program in zip(self.memories, self.posterior.programs, strict=True)
        ]
        if self.market is not None:
            twin.market = self.market.widened(count)
        if self.shape is not None:
            twin.states = np.vstack((self.states, self.shape.blank_states(new)))
        return twin

    def walk(self, rows: PanelRows, stop: int, units: Units, walk: Walk | None) -> Mixture | None:
        """See `Learner.walk`. The market moves first, and a row reads only its record of earlier dates."""
        # The market of the training dates is on record already, as the questions were chosen with it.
        if self.market is not None and walk is not None:
            self.market.absorb(rows, stop)
        if not len(rows.series):
            return None
        rows = with_panel_columns(rows, self.market)
        forest = self.posterior
        averaged: list[Floats] = []
        shown = []
        for number in range(len(forest.boosters)):
            own_rows, targets = booster_rows(forest, number, rows, averaged)
            forecasts = self._walk_booster(number, own_rows, targets, walk)
            averaged.append(forecasts.averaged)
            shown.append(forecasts.shown)
        if self.shape is None:
            parameters = forest.parameters(averaged)
        else:
            parameters, _ = self.shape.walk(self.states, rows, averaged[0])
        self._count(rows, parameters)
        use_map = walk is not None and walk.use_map
        if use_map and self.shape is None:
            parameters = forest.parameters(shown)
        elif use_map:
            parameters = rescaled(parameters, shown[0] - averaged[0])
        return Mixture.of(forest.family, np.zeros((len(rows.series), 1)), parameters)

    def _walk_booster(self, number: int, rows: PanelRows, targets: Floats, walk: Walk | None) -> _BoosterForecasts:
        """Step one booster's features past the rows, forecast them, and learn from them if the walk does."""
        booster = self.posterior.boosters[number]
        table = step_program(self.posterior.programs[number], self.memories[number], rows)
        if number == 0:
            table[:, PRECISION] /= rows.widenings**2
        weights = boosting.row_weights(self.correlations[number], rows.dates, targets)
        if walk is None:
            averaged = boosting.walk_booster(booster, table, targets, weights, None)
            return _BoosterForecasts(averaged, averaged)
        if not (walk.learns and rows.learns.any()):
            averaged = booster.foresee(table)
            shown = booster.foresee(table, use_map=True) if walk.use_map else averaged
            return _BoosterForecasts(averaged, shown)
        edges = rows.edges(walk.every, walk.first)
        if walk.use_map:
            return _BoosterForecasts(*boosting.walk_by_map(booster, table, targets, weights, edges))
        averaged = boosting.walk_booster(booster, table, targets, weights, edges)
        return _BoosterForecasts(averaged, averaged)

    def _count(self, rows: PanelRows, parameters: Parameters) -> None:
        """Add the rows that were learnt from to the evidence, each under its predictive as a gap widens it."""
        learnt = read_only(rows.data.values[rows.learns])
        if len(learnt):
            own = {name: values[rows.learns] for name, values in parameters.items()}
            if "scale" in own:
                own["scale"] = own["scale"] * rows.widenings[rows.learns]
            self.posterior.count(Observed(learnt), self.posterior.family.log_density(learnt, own))
            # A probability is the same in any unit.
            has_density = ~self.posterior.family.at_atoms(learnt)
            self.log_jacobian -= float(np.log(rows.units[rows.learns][has_density]).sum())

    def tracker(self, series: int, units: Units) -> Tracker:
        cursor = Cursor(parts=tuple(Cursor(memories[series]) for memories in self.memories))
        if self.shape is not None:
            cursor = cursor._replace(memory=self.states[series])
        return Tracker(self.posterior, cursor)

    def future(self, given: Future, gap: float, horizon: int) -> Future:
        """The market's features follow their expected path, and its move is its expected one, 0."""
        gaps = np.zeros((horizon, 1))
        gaps[0] = min(gap, LONGEST_LEARNT_GAP)
        exog = [gaps] if given.exog is None else [given.exog, gaps]
        context = given.context
        if self.market is not None:
            exog.append(self.market.expected_path(horizon))
            context = None if context is None else np.column_stack((context, np.zeros(len(context))))
        return Future(np.hstack(exog), context, given.clock)

    def findings(self) -> dict[str, Any]:
        count = 0 if self.market is None else self.market.program.width
        return {
            "market features": count or "none",
            "correlation within a date": f"{self.correlations[0]:.2f}, of the scores of two series",
        }

    def by_series(self) -> dict[str, Floats]:
        return {} if self.shape is None else {"df": 1 / self.states[:, TAIL], "skew": self.states[:, SKEW]}
