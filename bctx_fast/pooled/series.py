"""One series of a pooled fit, in the terms that forecasts, explanations and summaries take."""

from functools import cached_property

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.history import History, Past
from bctx_fast.features.record import Record
from bctx_fast.features.transform import Transform
from bctx_fast.pooled.history import REMEMBERED_DATES, PanelHistory
from bctx_fast.pooled.modelled import Marks, PanelState, read_on
from bctx_fast.utils.types import Floats


def calendar_history(history: PanelHistory) -> History:
    """A `History` with the panel's columns and calendar, against which a request for a forecast can be checked."""
    panel = history.kept
    n = min(len(panel.labels), 2)
    exog = None if panel.exog is None else np.zeros((n, len(panel.exog_names)))
    context = None
    if panel.context is not None:
        context = np.zeros((n, len(panel.context_names)) if history.wide_context else n)
    context_names = panel.context_names if history.wide_context else ()
    data = Observed(np.zeros(n), exog, context, exog_names=panel.exog_names, context_names=context_names)
    own, _ = History.begin(data, False, history.alphabet, None, lambda _: False)
    own.frontier = history.frontier
    own.reads_clock = history.calendar.has_clock
    return own


class Pasts:
    """What forecasts keep of their series, to label their steps and to draw what came before."""

    def __init__(self, tracker: PanelState) -> None:
        history = tracker.history
        self._recent = history._replace(kept=history.kept.dates(-REMEMBERED_DATES), first_row=0)
        self._last_raw = tracker.marks.last_raw
        self.frontier = history.frontier

    @cached_property
    def _values(self) -> Floats:
        """The latest modelled values, a row for each series. They are read for all at once, when one is asked for."""
        unread = Marks.unread(len(self._last_raw))
        return np.ascontiguousarray(read_on(self._recent, unread, 0, finds_halts=False).values.T)

    def of(self, series: int) -> Past:
        history = self._recent
        values = self._values[series]
        transform = None
        if history.transform is not None:
            transform = Transform(history.transform, float(self._last_raw[series]))
        record = Record(values[None], (history.kept.labels,))
        return Past(history.kept.names[series], values, self.frontier, record, transform, history.alphabet)
