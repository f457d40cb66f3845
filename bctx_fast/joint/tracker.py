"""The margins and their dependence, as they follow a panel. They never change, so a failed update loses nothing."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.features.parts import Future
from bctx_fast.joint.copula import CopulaPaths, CopulaStep
from bctx_fast.joint.correlation import Dependence
from bctx_fast.joint.likelihood import normal_scores
from bctx_fast.joint.margins import Margins
from bctx_fast.joint.mixtures import by_date
from bctx_fast.joint.protocol import JointPaths, JointWalk, WalkOptions
from bctx_fast.joint.spans import spans_by_date
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.pooled.tracker import Forecasts
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress, checkpoint
from bctx_fast.utils.types import Floats

# A halt shows in this many dates before a zero.
_DATES_TO_SEE_A_HALT = 8
# The copula is trained on at most this many of the last dates. The slow mean gives earlier ones 2% of its weight.
_MOST_TRAINING_DATES = 4000


def scores_of(forecasts: Sequence[Forecasts], history: PanelHistory, first: int) -> Floats:
    """The normal scores of the dates from `first` on, by date and series.

    They are NaN where a series has no value or no forecast, and during a halt, whose zeros say nothing of dependence.
    """
    scores = np.full((history.n_dates - first, len(history.kept.names)), np.nan)
    for block in forecasts:
        checkpoint()
        if block.mixture.family.discrete:
            raise InputError("A copula joins real values, and these margins are discrete. Use a model of returns.")
        is_wanted = ~np.isnan(block.values) & (block.dates >= first)
        if is_wanted.any():
            pits = block.mixture.only(is_wanted).cdf(block.values[is_wanted])
            scores[block.dates[is_wanted] - first, block.series[is_wanted]] = normal_scores(pits)
    start = max(first - _DATES_TO_SEE_A_HALT, history.first_row)
    is_halted = read_on(history, Marks.unread(scores.shape[1]), start, finds_halts=True).is_halted
    scores[is_halted[first - start :]] = np.nan
    return scores


def on_every_date(history: PanelHistory) -> PanelHistory:
    """With a row for each series on each date, so that a series is forecast on its holidays too."""
    return history._replace(kept=history.kept._replace(given=np.ones(history.kept.given.shape, bool)))


class JointTracker(NamedTuple):
    """All the state of a joint fit."""

    margins: Margins
    dependence: Dependence

    @classmethod
    def trained(
        cls, margins: Margins, in_sample: Sequence[Forecasts], estimate: Callable[[Floats], Dependence]
    ) -> "JointTracker":
        """`estimate` makes the dependence from the normal scores of the margins' training dates."""
        history = margins.history
        first = max(history.first_row, history.n_dates - _MOST_TRAINING_DATES)
        return cls(margins, estimate(scores_of(in_sample, history, first)))

    def advance(self, history: PanelHistory) -> "JointTracker":
        """Take in what `history` adds. A value that comes after its date has passed moves only its own margin."""
        first_new = self.margins.history.n_dates
        margins, forecasts = self.margins.advance(history, Walk())
        return JointTracker(margins, self.dependence.after(scores_of(forecasts, history, first_new)))

    def next_step(self, request: Request) -> CopulaStep:
        """The joint distribution of the next date, for the series that have started."""
        series = np.flatnonzero(self.margins.has_started)
        margins = self.margins.first_steps(series, request)
        spans = spans_by_date(self.margins.history)[-1, series]
        return CopulaStep(series, margins, self.dependence.prospect(series), self.dependence.df, spans)


class CopulaWalk(JointWalk):
    """A tracker's walk over the dates that `history` adds to its own."""

    steps: list[CopulaStep]

    def __init__(self, tracker: JointTracker, history: PanelHistory, options: WalkOptions) -> None:
        self._margins = tracker.margins
        self._history = history = on_every_date(history)
        self._begin = begin = tracker.margins.history.n_dates
        self._walk = Walk(options.refit_every, begin, options.use_map)
        _, forecasts = tracker.margins.advance(history, self._walk)
        scores = scores_of(forecasts, history, begin)
        dependence = tracker.dependence
        spans = spans_by_date(history)
        self.steps = []
        with Progress("Backtesting", len(scores)) as progress:
            for date, series, margins in progress.track(by_date(forecasts)):
                own_spans = spans[date - history.first_row, series]
                self.steps.append(CopulaStep(series, margins, dependence.prospect(series), dependence.df, own_spans))
                dependence = dependence.after(scores[date - begin, None])

    def paths(self, dates: Sequence[int], horizon: int, paths: int, seed: int) -> Iterator[JointPaths]:
        """The margins walk the dates again, as keeping their state at each would take too much memory."""
        history = self._history
        walk = self._walk
        margins = self._margins
        for date in dates:
            # What was learnt is that of the last refit, and each series' own state is that of the origin.
            last_refit = date - (date - walk.first) % walk.every
            if last_refit > margins.history.n_dates:
                margins, _ = margins.advance(history.until(last_refit), walk)
            at_origin = margins
            if date > last_refit:
                at_origin, _ = margins.advance(history.until(date), walk._replace(learns=False))
            request = Request(horizon, paths, walk.use_map, future=self._future(date, horizon))
            yield CopulaPaths(at_origin, self.steps[date - self._begin], request, [seed, date])

    def _future(self, date: int, horizon: int) -> Future:
        """The times of the steps, if the calendar is regular, and otherwise the last time that is known."""
        history = self._history
        row = date - history.first_row
        rows = row + np.arange(horizon) if history.calendar.is_regular else np.full(horizon, row - 1)
        return Future(None, None, history.clock(history.kept.labels[rows]))
