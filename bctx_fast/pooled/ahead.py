"""The next dates of a panel: each series' exact first step, and its simulated paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features.parts import Future
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.modelled import spans_gaps
from bctx_fast.pooled.reader import steps_spanned
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.tracker import PanelTracker
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.simulated import root_variance
from bctx_fast.utils.types import Floats, Ints


def _gaps_and_units(tracker: PanelTracker, series: Ints) -> tuple[Floats, Floats]:
    """Those of these series' next rows."""
    gaps = (tracker.history.n_dates - 1 - tracker.marks.last_row[series]).astype(float)
    units = tracker.units.scale[series]
    if tracker.pooling.standardises and spans_gaps(tracker.history.transform):
        units = units * np.sqrt(steps_spanned(gaps, tracker.units.spacing[series]))
    return gaps, units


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
    gaps, units = _gaps_and_units(tracker, series)
    dates = np.full(n, history.n_dates)
    neither = np.zeros(n, bool)
    widenings = tracker.habits.widening(gaps, tracker.units.spacing[series])
    rows = PanelRows(series, dates, data, gaps, widenings, tracker.units.center[series], units, neither, neither)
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
        (gap,), _ = _gaps_and_units(self.panel, np.array([self.series]))
        return self.panel.learner.future(Future(exog, context, future.clock), gap, horizon)

    def paths(self, request: Request, noise: Noise) -> Paths:
        """Simulated paths in the series' own units."""
        store = PathStore(request.horizon, request.paths)
        future = self.standard_future(request.future, request.horizon)
        self.tracker.simulate(request._replace(future=future), noise, store)
        return self._in_own_units(store.paths) if self.panel.pooling.has_location_and_scale else store.paths

    def root_variance(self, request: Request) -> float:
        """That of the first step's widest state, which keeps its paths inside the fence of `path_statistics`."""
        return root_variance(first_steps(self.panel, np.array([self.series]), [request.future], request.use_map))

    def _in_own_units(self, paths: Paths) -> Paths:
        """After a gap the first step is wider, and what it gains fades over later steps as in an AR(1)."""
        panel = self.panel
        series = np.array([self.series])
        gaps, first_unit = _gaps_and_units(panel, series)
        horizon = len(paths.samples)
        units = np.append(first_unit, np.full(horizon - 1, panel.units.scale[self.series]))[:, None]
        samples, loc, scale = paths.samples, paths.parameters["loc"], paths.parameters["scale"]
        (widening,) = panel.habits.widening(gaps, panel.units.spacing[series])
        if widening > 1:
            gained = (widening - 1) * (samples[0] - loc[0].mean())
            fading = panel.habits.persistence ** np.arange(horizon)[:, None]
            samples = samples + fading * gained
            loc = np.vstack((loc[:1], (loc + fading * gained[: loc.shape[1]])[1:]))
            scale = np.vstack((widening * scale[:1], scale[1:]))
        center = panel.units.center[self.series]
        return Paths(center + units * samples, paths.parameters | {"loc": center + units * loc, "scale": units * scale})
