"""The next dates of a panel: each series' exact first step, and its simulated paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.distributions.ticks import values_of
from bctx_fast.features.parts import Future
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.tracker import PanelTracker
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.simulated import root_variance
from bctx_fast.utils.types import Floats, Ints


def _next_gaps(tracker: PanelTracker, series: Ints) -> Floats:
    """The number of dates that each of these series has missed since its last value."""
    return (tracker.history.n_dates - 1 - tracker.marks.last_row[series]).astype(float)


def first_steps(tracker: PanelTracker, series: Ints, futures: Sequence[Future], use_map: bool) -> Mixture:
    """The predictives of the next date for these series, which are in order, each with what is known of its future."""
    history = tracker.history
    panel = history.kept
    n = len(series)
    exog = None
    if panel.exog is not None:
        exog = np.array([future.exog[0] for future in futures if future.exog is not None]) / tracker.units.exog[series]
    clocks = [future.clock[0] for future in futures if future.clock is not None]
    data = Observed(
        read_only(np.zeros(n)),
        exog,
        None if panel.context is None else np.zeros((n, panel.context.shape[2])),
        exog_names=panel.exog_names,
        context_names=panel.context_names,
        clock=np.array(clocks) if clocks else None,
    )
    gaps = _next_gaps(tracker, series)
    centers, units = tracker.units.of_rows(series, gaps, tracker.scales_spans)
    rows = PanelRows(
        series=series,
        dates=np.full(n, history.n_dates),
        data=data,
        gaps=gaps,
        widenings=tracker.habits.widening(gaps, tracker.units.spacing[series]),
        centers=centers,
        units=units,
        moves=np.zeros(n, bool),
        learns=np.zeros(n, bool),
    )
    # A walk may write to its learner, so it gets a copy.
    learner = tracker.learner.widened(len(panel.names))
    mixture = learner.walk(rows, history.n_dates, tracker.units, Walk(use_map=use_map))
    assert mixture is not None
    return tracker.in_own_units(mixture, rows)


class SeriesAhead(NamedTuple):
    """One series at the end of the panel."""

    panel: PanelTracker
    series: int

    @property
    def tracker(self) -> Tracker:
        """The posterior with this series' cursor. It works in standard units."""
        return self.panel.learner.tracker(self.series, self.panel.units)

    def standard_future(self, future: Future, horizon: int) -> Future:
        """What the user knows of the next dates, as `tracker` takes it."""
        units = self.panel.units
        exog = None if future.exog is None else future.exog / units.exog[self.series]
        context = None if future.context is None else future.context / units.context[self.series]
        gap = _next_gaps(self.panel, np.array([self.series])).item()
        return self.panel.learner.future(Future(exog, context, future.clock), gap, horizon)

    def paths(self, request: Request, noise: Noise) -> Paths:
        """Simulated paths in the series' own units."""
        store = PathStore(request.horizon, request.paths)
        future = self.standard_future(request.future, request.horizon)
        self.tracker.simulate(request._replace(future=future), noise, store)
        if self.panel.pooling.has_unit:
            return self._times_unit(store.paths)
        return self._in_own_units(store.paths) if self.panel.pooling.has_location_and_scale else store.paths

    def root_variance(self, request: Request) -> float:
        """That of the first step's widest state, which keeps its paths inside the fence of `path_statistics`."""
        return root_variance(first_steps(self.panel, np.array([self.series]), [request.future], request.use_map))

    def _times_unit(self, paths: Paths) -> Paths:
        """From standard units to the series' own, for a family whose `scale` is all that has a unit."""
        unit = self.panel.units.scale[self.series]
        return Paths(values_of(paths.samples, unit), paths.parameters | {"scale": unit * paths.parameters["scale"]})

    def _in_own_units(self, paths: Paths) -> Paths:
        """From standard units to the series' own. Only the first step can follow a gap."""
        panel = self.panel
        series = np.full(len(paths.samples), self.series)
        gaps = np.zeros(len(series))
        gaps[:1] = _next_gaps(panel, series[:1])
        widening = panel.habits.widening(gaps[:1], panel.units.spacing[series[:1]]).item()
        if widening > 1:
            paths = _widened(paths, widening, panel.habits.persistence)
        centers, units = panel.units.of_rows(series[:, None], gaps[:, None], panel.scales_spans)
        loc = centers + units * paths.parameters["loc"]
        scale = units * paths.parameters["scale"]
        return Paths(centers + units * paths.samples, paths.parameters | {"loc": loc, "scale": scale})


def _widened(paths: Paths, widening: float, persistence: float) -> Paths:
    """Widen the first step by this factor. What each path gains there fades over its later steps, as in an AR(1)."""
    loc = paths.parameters["loc"]
    scale = paths.parameters["scale"]
    first_gains = (widening - 1) * (paths.samples[0] - loc[0].mean())
    gains = persistence ** np.arange(len(paths.samples))[:, None] * first_gains
    # The gain is part of the first step's error, and of the later steps' locations. Not all paths keep a location.
    loc = np.vstack((loc[:1], loc[1:] + gains[1:, : loc.shape[1]]))
    scale = np.vstack((widening * scale[:1], scale[1:]))
    return Paths(paths.samples + gains, paths.parameters | {"loc": loc, "scale": scale})
