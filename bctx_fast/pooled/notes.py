"""What a user should hear of single series of a panel."""

from typing import Any

import numpy as np

from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.tracker import PanelTracker
from bctx_fast.utils.runtime import warn


def waiting(panel: PanelTracker) -> dict[Any, str]:
    """The series that have not started."""
    reason = (
        "It has too few values that vary, so it has no forecast. It starts by itself once updates have brought enough."
    )
    return {panel.history.kept.names[series]: reason for series in np.flatnonzero(~panel.has_started)}


def staleness(panel: PanelTracker) -> dict[Any, str]:
    """The series that have no value on the panel's last date."""
    missed = panel.history.n_dates - 1 - panel.marks.last_row
    notes = {}
    for series in np.flatnonzero(panel.has_started & (missed > 0)):
        dates = "date" if missed[series] == 1 else f"{missed[series]:,} dates"
        notes[panel.history.kept.names[series]] = f"It is stale: it has no value on the panel's last {dates}."
    return notes


def doubts(history: PanelHistory, first: int) -> dict[Any, list[str]]:
    return {}


def warn_by_series(warnings: dict[Any, list[str]]) -> None:
    """One warning for all, which quotes the first."""
    if warnings:
        name, (note, *_) = next(iter(warnings.items()))
        warn(f"{len(warnings)} of the series had warnings; see .warnings. {name!r}: {note}")
