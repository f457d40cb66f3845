"""What a joint backtest keeps of its walks, and how one series' or one portfolio's `Backtest` is made from that."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.evaluation.distributions import SegmentPits, Stretch
from bctx_fast.evaluation.pages.backtest import BacktestPage
from bctx_fast.evaluation.plan import Plan, Segment, seasonal_naive_error
from bctx_fast.evaluation.rolling import Job, Piece, backtest_of
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.samples import LOG_DENSITY, summarise_paths
from bctx_fast.evaluation.walks import Walked
from bctx_fast.joint.forecast import calibrated_paths
from bctx_fast.joint.protocol import JointPaths, JointStep, JointWalk
from bctx_fast.joint.record import Record
from bctx_fast.joint.tabulated import quantile_table, tabulated
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Bools, Floats, Ints


class Leg(NamedTuple):
    """One training, and its walk."""

    segment: Segment
    walk: JointWalk
    # The forecasts of the last training dates, if the backtest is calibrated.
    earlier: Record | None

    @property
    def origins(self) -> list[int]:
        return [int(date) for date in self.segment.origins]

    def step(self, date: int) -> JointStep:
        return self.walk.steps[date - self.segment.begin]


class Followed(NamedTuple):
    """One series' or one portfolio's one-step forecasts in a leg, at its origins."""

    origins: Ints
    mixture: Mixture
    # Shape (origins, horizon).
    actual: Floats
    # With calibration: the PIT values, whose `before` has an entry for each of the leg's dates.
    pits: SegmentPits | None


class Walks(NamedTuple):
    """All the walks of a joint backtest."""

    # As the user gave it.
    model: object
    history: PanelHistory
    # The modelled values, by date and series.
    values: Floats
    plan: Plan
    legs: list[Leg]

    def origins(self) -> Iterator[tuple[int, JointStep]]:
        """The first date that is forecast from each origin, and its forecast."""
        return ((date, leg.step(date)) for leg in self.legs for date in leg.origins)

    def scored_series(self) -> Bools:
        """For each series, whether it has a value that was forecast."""
        is_scored = np.zeros(self.values.shape[1], bool)
        for date, step in self.origins():
            is_scored[step.series] |= ~np.isnan(self.values[date, step.series])
        return is_scored

    def record(self, leg: Leg, dates: Sequence[int]) -> Record:
        """The one-step forecasts of some of a leg's dates."""
        return Record([leg.step(date) for date in dates], self.values[list(dates)], self.history.transform, dates)

    def simulate(self, leg: Leg) -> Iterator[tuple[int, JointPaths]]:
        """Each origin of a leg, with its paths."""
        plan = self.plan
        origins = leg.origins
        paths = leg.walk.paths(origins, plan.horizon, plan.paths, plan.seed)
        with Progress("Simulating", len(origins)) as progress:
            yield from progress.track(zip(origins, paths, strict=True))

    def backtest(
        self, name: Hashable, series: Floats, followed: list[Followed], summaries: list[Floats | None]
    ) -> Backtest:
        """An ordinary backtest, from each leg's forecasts and the summaries of their paths.

        `series` has the modelled value of every date. The report runs its baselines on that.
        """
        labels = self.history.kept.labels
        pieces = [
            self._piece(series, leg.segment, own, own_summaries)
            for leg, own, own_summaries in zip(self.legs, followed, summaries, strict=True)
            if len(own.origins)
        ]
        origins = np.concatenate([own.origins for own in followed])
        first = min(int(np.isnan(series).argmin()), int(origins[0]))
        stop = int(origins[-1]) + self.plan.horizon
        data = Observed(read_only(series[first:stop]), labels=labels[first:stop], name=name)
        start = int(origins[0]) - first
        window = None if self.plan.window is None else min(self.plan.window, start)
        job = Job(self.model, data, None, self.plan._replace(start=start, window=window, transform=None))
        # Only the sums read the transform, to know whether a later value makes up for a missing one.
        run = backtest_of(job._replace(plan=job.plan._replace(transform=self.plan.transform)), pieces)
        run._page = BacktestPage(job)
        return run

    def _piece(self, series: Floats, segment: Segment, own: Followed, summaries: Floats | None) -> Piece:
        labels = self.history.kept.labels
        training = slice(segment.first, segment.begin)
        mixture = own.mixture
        figures = np.array([*mixture.moments(), mixture.log_density(np.nan_to_num(own.actual[:, 0]))])
        return Piece(
            actual=own.actual,
            labels=[labels[own.origins + step] for step in range(self.plan.horizon)],
            origins=own.origins - segment.begin,
            naive_error=seasonal_naive_error(series[training], self.history.calendar, labels[training]),
            notes=(),
            first=Walked(figures, Stretch([mixture.compact()]), False),
            summaries=summaries,
            never_negative=np.zeros(len(own.origins), bool),
            pits=own.pits,
        )


def segment_pits(earlier: Floats, own: Floats) -> SegmentPits:
    """From the PIT values of the last training dates and of each of a leg's own, with NaN where there is none."""
    return SegmentPits.of(earlier[~np.isnan(earlier)], own[~np.isnan(own)], ~np.isnan(own))


def summary_of_draws(draws: Floats, actual: Floats, sorted_pits: Floats | None) -> Floats:
    """As `summarise_paths`, for draws of shape (horizon, paths). Their own quantiles give the densities."""
    draws = calibrated_paths(draws, sorted_pits)
    summary = summarise_paths(Ahead(draws), actual, calibrated=sorted_pits is not None)
    tables = np.array([quantile_table(row) for row in (*draws, draws.sum(axis=0))])
    targets = np.nan_to_num(actual)
    summary[:, LOG_DENSITY] = tabulated(tables).log_density(np.append(targets, targets.sum()))
    return summary
