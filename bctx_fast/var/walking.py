"""A fitted tree of vector autoregressions, walked over a backtest's later dates."""

from collections.abc import Iterator, Sequence

import numpy as np

from bctx_fast.joint.protocol import JointPaths, JointWalk, WalkOptions
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.runtime import warn
from bctx_fast.var.forecasting import SimulatedPaths, noise_for, over_all_columns, parts_of, simulate, walk
from bctx_fast.var.history import NewRows, Training, unfilled
from bctx_fast.var.mixture import JointMixture, VARSteps


class VARWalk(JointWalk):
    """Forecasts of the `test` rows, from a tracker that stands at the end of `training` and is left there.

    `order` has the fit's column at each place of the panel, and `begin` is the number of the first test date. Rows that
    the calendar puts in for skipped dates are walked over, and are not among the steps.
    """

    def __init__(
        self, tracker: Tracker, training: Training, test: NewRows, order: list[int], begin: int, options: WalkOptions
    ) -> None:
        columns = training.columns
        self._tracker = tracker
        self._columns = columns
        self._order = np.array(order)
        self._begin = begin
        self._options = options
        data = test.of(columns.modelled)
        self._data = data._replace(labels=None, absent=None)
        self._given_rows = data.given(np.arange(len(data.values)))

        values = unfilled(test.series)
        for note in (*test.notes, *columns.notes_on(values)):
            warn(note)
        self._lags = len(tracker.cursor.memory)
        self._variances = training.history.imputed_variances(columns.modelled, self._lags, values[:, columns.modelled])
        mixtures = list(walk(tracker.copy(), self._data, self._variances, options.refit_every, options.use_map))
        self.steps = VARSteps(JointMixture.chain(mixtures), self._given_rows, columns, self._order)

    def paths(self, dates: Sequence[int], horizon: int, paths: int, seed: int) -> Iterator[JointPaths]:
        tracker = self._tracker.copy()
        tree, _, _ = parts_of(tracker)
        learnt = 0
        for date in dates:
            row = int(self._given_rows[date - self._begin])
            last_refit = row - row % self._options.refit_every
            if last_refit > learnt:
                tracker.absorb(self._data.part(learnt, last_refit))
                learnt = last_refit
            # Since the last refit, the cursor has moved on and the nodes have not.
            at_origin = Tracker(tree, tree.skip(tracker.cursor, self._data.part(last_refit, row)))
            request = Request(horizon, paths, self._options.use_map, [seed, date])
            noise = noise_for(request, self._columns)
            drawn = simulate(at_origin, self._variances[row : row + self._lags], request, noise)
            yield SimulatedPaths(over_all_columns(drawn, self._columns, noise.rng), self._order)
