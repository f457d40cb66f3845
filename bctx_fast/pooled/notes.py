"""What a user should hear of single series of a panel."""

from typing import Any

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.doubts import doubt_of, doubtful_rows
from bctx_fast.pooled.crashes import Crashes
from bctx_fast.pooled.history import PanelHistory, latest_rows
from bctx_fast.pooled.modelled import PanelState
from bctx_fast.utils.runtime import checkpoint, warn
from bctx_fast.utils.types import Bools, Ints

# An update examines a series only if a new step is this many times the mean of the steps on so many earlier dates.
# Every kind of doubt needs a far larger one.
_SUSPECT_STEPS = 5
_EARLIER_DATES = 20
# The chance that this many returns are all positive is about 1 in 4,000.
_FEWEST_TO_TELL_PRICES = 12


def waiting(panel: PanelState) -> dict[Any, str]:
    """The series that have not started."""
    reason = (
        "It has too few values that vary, so it has no forecast. It starts by itself once updates have brought "
        "enough, and an update may bring its past too."
    )
    return {panel.history.kept.names[series]: reason for series in np.flatnonzero(~panel.has_started)}


def staleness(panel: PanelState) -> dict[Any, str]:
    """The series that have no value on the panel's last date."""
    missed = panel.history.n_dates - 1 - panel.marks.last_row
    notes = {}
    for series in np.flatnonzero(panel.has_started & (missed > 0)):
        dates = "date" if missed[series] == 1 else f"{missed[series]:,} dates"
        notes[panel.history.kept.names[series]] = f"It is stale: it has no value on the panel's last {dates}."
    return notes


def warn_of_prices(history: PanelHistory) -> None:
    """For a model of returns: warn if most series are positive throughout, and no change of them is taken."""
    if history.transform not in (None, "log"):
        return
    values = history.kept.values
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    is_judged = counts >= _FEWEST_TO_TELL_PRICES
    is_positive = np.count_nonzero(values > 0, axis=0) == counts
    if 2 * np.count_nonzero(is_judged & is_positive) > np.count_nonzero(is_judged):
        warn(
            "These look like prices, and a volatility model needs returns. "
            "Use transform='logreturn', or --transform logreturn."
        )


def doubts(
    history: PanelHistory, earlier: PanelState | None = None, spares_crashes: bool = False
) -> dict[Any, list[str]]:
    """A warning for each series with doubtful values among those that `earlier` had not read.

    With `spares_crashes`, a move that the whole market shares is not doubtful.
    """
    panel = history.kept
    if history.alphabet is not None:
        return {}
    last_read = np.full(len(panel.names), -1)
    is_examined = np.ones(len(panel.names), bool)
    if earlier is not None:
        last_read[: len(earlier.marks.last_row)] = earlier.marks.last_row
        first_new = earlier.history.n_dates
        is_examined = (last_read < 0) | _has_large_step(history, first_new) | _has_late_value(history, earlier)

    crashes = Crashes(history) if spares_crashes else None
    found: dict[Any, list[str]] = {}
    for series in np.flatnonzero(is_examined).tolist():
        checkpoint()
        values = panel.values[:, series]
        rows: Ints = doubtful_rows(values, None if panel.exog is None else panel.exog[:, series])
        rows = rows[history.first_row + rows > last_read[series]]
        if crashes is not None:
            rows = rows[[not crashes.explains(row, series) for row in rows.tolist()]]
        if len(rows):
            doubt = doubt_of(Observed(values, labels=panel.labels, name=panel.names[series]), rows)
            assert doubt is not None
            found[panel.names[series]] = [doubt]
    return found


def _has_late_value(history: PanelHistory, earlier: PanelState) -> Bools:
    """For each series, whether it has a value that `earlier` had not read, on a date that it had passed."""
    last_read = earlier.marks.last_row - history.first_row
    first_new = earlier.history.n_dates - history.first_row
    is_late = np.zeros(len(history.kept.names), bool)
    for series in np.flatnonzero(last_read + 1 < first_new).tolist():
        unread = history.kept.values[max(last_read[series] + 1, 0) : first_new, series]
        is_late[series] = not np.isnan(unread).all()
    return is_late


def _has_large_step(history: PanelHistory, first_new: int) -> Bools:
    """For each series, whether a value from the row `first_new` on may be doubtful."""
    new = first_new - history.first_row
    start = max(new - _EARLIER_DATES - 1, 0)
    values = history.kept.values[start:]
    filled = np.take_along_axis(values, latest_rows(~np.isnan(values)).clip(0), axis=0)
    steps = np.abs(np.diff(filled, axis=0))
    earlier, later = np.split(steps, [new - start - 1])
    bound = _SUSPECT_STEPS * np.nansum(earlier, axis=0) / _EARLIER_DATES
    has_no_earlier = np.isnan(filled[new - start - 1])
    return (later > bound).any(axis=0) | (has_no_earlier & ~np.isnan(filled[-1]))


def joined(*warnings: dict[Any, list[str]]) -> dict[Any, list[str]]:
    """Each series' warnings from all of these."""
    whole: dict[Any, list[str]] = {}
    for by_name in warnings:
        for name, notes in by_name.items():
            whole.setdefault(name, []).extend(notes)
    return whole


def warn_by_series(warnings: dict[Any, list[str]]) -> None:
    """One warning for all, which quotes the first."""
    if warnings:
        name, (note, *_) = next(iter(warnings.items()))
        warn(f"{len(warnings)} of the series had warnings; see .warnings. {name!r}: {note}")
