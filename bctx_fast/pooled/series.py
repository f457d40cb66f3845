"""One series of a pooled fit, in the terms that forecasts, explanations and summaries take."""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.history import History, Past
from bctx_fast.features.record import Record
from bctx_fast.features.transform import Transform
from bctx_fast.pooled.history import REMEMBERED_DATES, PanelHistory
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.pooled.tracker import PanelTracker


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


def past_of(tracker: PanelTracker, series: int) -> Past:
    """What a forecast keeps of this series, to label its steps and to draw what came before."""
    history = tracker.history
    recent = history.kept.dates(-REMEMBERED_DATES).series([series])
    own = history._replace(kept=recent, first_row=0)
    values = read_on(own, Marks.unread(1), 0, finds_halts=False).values[:, 0]
    transform = None
    if history.transform is not None:
        transform = Transform(history.transform, float(tracker.marks.last_raw[series]))
    record = Record(values[None], (recent.labels,))
    return Past(recent.names[0], values, history.frontier, record, transform, history.alphabet)
