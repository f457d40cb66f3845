"""A pooled fit in words and tables."""

from typing import Any

import numpy as np

from bctx_fast.features.transform import NAMES
from bctx_fast.pooled.series import calendar_history
from bctx_fast.pooled.tracker import PanelTracker
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.summary import Summary, summarise
from bctx_fast.report.words import counted, listed
from bctx_fast.results import describing
from bctx_fast.results.units import Subject
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import show

_FAILURES_NAMED = 5


def last_labels(panel: PanelTracker) -> list[Any]:
    """The label of each series' last value, or None if that date is no longer kept."""
    history = panel.history
    rows = panel.marks.last_row - history.first_row
    return [label if row >= 0 else None for row, label in zip(rows, history.kept.labels[rows.clip(0)], strict=True)]


def subject_of(panel: PanelTracker, series: int | None = None) -> Subject:
    """One series in its own units, or with None the whole panel in standard units."""
    pooling = panel.pooling
    subject = Subject(None, panel.history.transform, pooling.standardises, is_centred=not pooling.models_returns)
    if series is None:
        return subject
    subject = subject._replace(name=panel.history.kept.names[series])
    return subject._replace(center=float(panel.units.center[series]), scale=float(panel.units.scale[series]))


def series_table(panel: PanelTracker, columns: dict[Any, int]) -> "pd.DataFrame":
    """The table of `PooledFit.to_frame`. `columns` has the number of each series that is shown, by name."""
    fields = {"last": last_labels(panel), "center": panel.units.center, "scale": panel.units.scale}
    table = pd.DataFrame(fields | panel.learner.by_series()).iloc[list(columns.values())]
    table.insert(0, "unique_id", list(columns))
    return table.reset_index(drop=True)


def summary_of(model: object, tracker: Tracker, panel: PanelTracker, errors: dict[Any, str]) -> Summary:
    """That of one series' fit, with the panel's facts in place of the series'."""
    history = panel.history
    own = describing.summary_of(f"Pooled {type(model).__name__}", tracker, calendar_history(history), subject_of(panel))
    count = np.count_nonzero(panel.has_started)
    facts: dict[str, Any] = {
        "series": f"{count:,}, over {counted(history.n_dates, 'date')} to {show(history.kept.labels[-1])}"
    }
    if history.transform is not None:
        facts["modelled as"] = NAMES[history.transform]
    facts |= own._facts | panel.learner.findings() | {"log evidence": panel.learner.log_evidence}
    if errors:
        names = list(errors)[:_FAILURES_NAMED]
        if len(errors) > len(names):
            names.append(counted(len(errors) - len(names), "other"))
        facts["errors"] = f"{len(errors):,} series ({listed(names)}); see fit.errors"
    return summarise(facts, own._tables, own._texts)
