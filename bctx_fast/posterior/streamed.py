"""The rest of a stream, taken in a chunk at a time by a posterior that was trained on its prefix."""

from collections.abc import Iterable

from bctx_fast.data.series import Observed
from bctx_fast.features.history import History
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.runtime import Progress


def add_streamed(tracker: Tracker, history: History, chunks: Iterable[Observed], total: int | None) -> list[str]:
    """Take in these checked chunks, and return their warnings. `total` is the stream's length, if it is known."""
    notes: list[str] = []
    with Progress("Fitting", total) as progress:
        for chunk in chunks:
            admitted = history.prepare(chunk)
            tracker.absorb(admitted.data)
            history.append(admitted)
            notes.extend(admitted.notes)
            progress.advance(len(chunk.values))
    return notes


def one_warning(notes: list[str], tracker: Tracker) -> str:
    """What to say in place of a warning for each chunk: the count of all missing values, or else the first."""
    missing = tracker.rows - tracker.nobs
    if len(notes) > 1 and missing:
        return f"{missing:,} values are missing. A missing value keeps its place, and is not scored."
    return notes[0]
