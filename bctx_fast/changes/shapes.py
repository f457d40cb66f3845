"""Segmenting with no model given: changes of level, trend, variance and persistence."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from bctx_fast.changes.adjusting import adjust, regression_evidence
from bctx_fast.changes.search import Segmentations, search
from bctx_fast.changes.season import LEAST_CYCLES
from bctx_fast.changes.segmenter import Description, Segmenter, Span
from bctx_fast.changes.series import Series
from bctx_fast.changes.wild import tail_weight
from bctx_fast.changes.words import Outline, change_words, shape_words
from bctx_fast.models.ar import BCTAR
from bctx_fast.results.fit import Fit
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils.errors import InputError

# It reads the series, and is the model of each segment's fit.
SEGMENT_MODEL = BCTAR(order=1, depth=0)
# Sampling alone moves the tail weight of normal values about this far, so a smaller one is ignored.
_HEAVY = 1.2


class Shapes(Segmenter):
    """Each segment is a mixture of small regressions, once seasons and wild values are out of the series."""

    def __init__(self, series: Series, period: float | None) -> None:
        self.series = series
        data = series.data
        values = data.unfilled()
        observed = np.flatnonzero(~np.isnan(values))
        if len(observed) < 2:
            raise InputError("The series has fewer than two observed values, too few to have a change. Give more.")
        spanned = int(observed[-1] - observed[0]) + 1
        if period is not None and period > 1 and spanned < LEAST_CYCLES * period:
            raise InputError(
                f"A season of {period:g} rows needs {math.ceil(LEAST_CYCLES * period)} values, to be told from "
                f"changes, and the series has {spanned}. Give a shorter period, or 1 for none."
            )
        cycles = calendar_cycles(series.history.calendar, data.labels) or []
        self._adjusted = adjust(values, period, [cycle.rows for cycle in cycles])
        self._evidence, self._firsts = regression_evidence(self._adjusted)
        self.places = self._adjusted.rows[self._firsts]
        self.periods = self._adjusted.periods
        self.wild_rows = self._adjusted.wild_rows

    def search(self, penalty: float | None, min_length: int) -> Segmentations:
        """Heavy tails raise an estimated penalty. They are measured without the steps at the changes first found."""
        found = search(self._evidence, penalty, min_length)
        if penalty is not None:
            return found
        steps = np.diff(self._adjusted.unclipped)
        weight = tail_weight(np.delete(steps, self._firsts[found.changes] - 1), self._adjusted.unit)
        if weight < _HEAVY:
            return found
        return search(self._evidence, found.penalty + (weight - 1) * math.log(found.rows), min_length)

    def fit(self, span: Span) -> Fit:
        """An AR(1) of the segment's own values, with any season and wild values left in."""
        part = self.series.data.part(*span)
        # A constant segment has no scale for a prior, so it takes that of the series.
        scaled_by = part if np.ptp(part.values) else self.series.data
        if not np.ptp(scaled_by.values):
            raise InputError("The series is constant, so it has no model to fit.")
        tracker = SEGMENT_MODEL._blank(scaled_by).train(part, SEGMENT_MODEL.order)
        return self.series.fit_of(SEGMENT_MODEL, tracker, *span)

    def describe(self, spans: list[Span]) -> list[Description]:
        shapes = [self._shape(span) for span in spans]
        changes = ["", *(change_words(before, after) for before, after in pairwise(shapes))]
        descriptions = []
        for shape, change in zip(shapes, changes, strict=True):
            figures = {
                "mean": shape.mean,
                "slope": shape.slope,
                "deviation": shape.deviation,
                "autocorrelation": shape.autocorrelation,
            }
            descriptions.append(Description(figures, shape_words(shape), change, np.array(shape.ends)))
        return descriptions

    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"model": "a level or a line, with or without persistence"}
        if self.periods:
            settings["seasons taken out"] = ", ".join(f"{period:.5g} rows" for period in self.periods)
        if len(self.wild_rows):
            settings["wild values set aside"] = len(self.wild_rows)
        return settings

    def _shape(self, span: Span) -> Outline:
        """Wild values are left out, and the others count in full."""
        adjusted = self._adjusted
        own = slice(*adjusted.rows.searchsorted(span))
        is_wild = np.isin(adjusted.rows[own], adjusted.wild_rows)
        return Outline.of(adjusted.rows[own], np.where(is_wild, adjusted.values[own], adjusted.unclipped[own]))
