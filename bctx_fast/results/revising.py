"""Fitting a corrected series afresh, for `Fit.update(revise=True)`."""

from typing import Any

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.doubts import Doubt, doubt_of
from bctx_fast.features.history import History
from bctx_fast.features.revision import Revision, revised
from bctx_fast.features.transform import Transform
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.types import Floats


def refitted(
    model: Any, tracker: Tracker, history: History, trained: int, given: Observed, raw: bool
) -> tuple[Tracker, History, tuple[int, int]]:
    """A new tracker and history for the corrected series, and the numbers of values corrected and added.

    `trained` counts the rows taken in before any update, and `raw` says whether `given` still needs the transform.
    """
    revision = revised(history, given, raw)
    held = history.everything("revise=True").unfilled()
    hold_back = len(held) - tracker.rows
    was_default = hold_back == model._least_hold_back(hold_back + trained)

    fresh, admitted = History.begin(revision.data, True, history.alphabet, revision.transform, model._reads_clock)
    notes = tuple(_about_changes(admitted.notes, revision))
    fit = model._fit_rows(fresh, admitted._replace(notes=notes), None if was_default else hold_back)
    fresh.takes_raw = history.takes_raw
    if history.transform is not None and not raw:
        fresh.transform = _moved_by_changes(history.transform, held, admitted.data.unfilled())
    return fit._tracker, fresh, (revision.corrected, revision.added)


def _about_changes(notes: tuple[str, ...], revision: Revision) -> list[str]:
    """The notes, with doubts only about rows at or just after a change. The others were named when they came."""
    kept = []
    is_affected = revision.changed | np.append(False, revision.changed[:-1])
    for note in notes:
        if not isinstance(note, Doubt):
            kept.append(note)
            continue
        rows = note.rows - revision.data.skipped
        doubt = doubt_of(revision.data, rows[is_affected[rows]])
        if doubt is not None:
            kept.append(doubt)
    return kept


def _moved_by_changes(transform: Transform, old: Floats, new: Floats) -> Transform:
    """The transform at the raw value that the `new` modelled values lead to, from where the `old` ones started."""
    start = transform.levels_before(np.append(0.0, np.nan_to_num(old)))[0]
    return transform.after(Transform(transform.name, float(start)).levels(np.nan_to_num(new)))
