"""The series that is segmented: its modelled rows, where the user counts them, and fits of its parts."""

import copy
from typing import Any, cast

import numpy as np

from bctx_fast.data.series import Observed, Shape, complete_span, gather
from bctx_fast.features.history import Admitted
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.results.fit import Fit
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Ints


class Series:
    """A series as a model takes it: placed on its calendar, transformed and imputed.

    A *row* is an index of `data`. A *position* is an index of what the user gave, which has the missing values
    at its ends and those that a transform drops, and lacks the rows that the calendar adds.
    """

    def __init__(self, model: Model, y: Any, exog: Any, context: Any, transform: str | None) -> None:
        alphabet = model._alphabet([y])
        given = gather(y, exog, context, Shape(alphabet, None, model._wide_context))
        trimmed = given.part(*complete_span(given))
        # The history stays empty, and each segment's fit fills a copy.
        self.history, admitted = model._begin(trimmed, alphabet, True, transform)
        self.notes = admitted.notes
        # The result is made lazily, by when the user may have changed their arrays.
        self.data = copy.deepcopy(admitted.data._replace(labels=None))._replace(labels=admitted.data.labels)
        self.data.values.setflags(write=False)
        self.length = len(given.values)
        self.given_labels = given.labels

    def warn_of_input(self) -> None:
        for note in self.notes:
            warn(note)

    def positions(self, rows: Ints) -> Ints:
        """The positions of these rows. An absent row has that of the next value."""
        if self.data.absent is None:
            return self.data.skipped + rows
        return self.data.skipped + rows - np.flatnonzero(self.data.absent).searchsorted(rows)

    def edges(self, rows: Ints) -> Ints:
        """The first position of each segment, if new ones start at these rows, and the position after the last."""
        return self.positions(np.concatenate(([0], rows, [len(self.data.values)])))

    def labels(self, positions: Ints) -> "pd.Index":
        """The labels at these positions, or for a series with none the positions."""
        return pd.Index(positions) if self.given_labels is None else self.given_labels[positions]

    def fit_of(self, model: Model, tracker: Tracker, start: int, stop: int) -> Fit:
        """The fit of a tracker that was trained on these rows."""
        part = self.data.part(start, stop)
        history = copy.copy(self.history)
        transform = history.transform
        if transform is not None:
            assert self.data.raw is not None
            history.transform = transform.after(self.data.raw[:start]) if start else transform
            transform = transform.after(self.data.raw[:stop])
        history.append(Admitted(part, transform))
        return Fit(model, tracker, history)


def trained_like(posterior: TreePosterior, data: Observed, hold_back: int) -> Tracker:
    """A tree with this one's contexts and prior, trained on `data` alone."""
    base = cast(Any, posterior.base).blank()
    return TreePosterior(posterior.pipeline, base, posterior.trie.beta).train(data, hold_back)
