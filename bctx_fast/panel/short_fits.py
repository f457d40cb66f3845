"""The fast path of `fit_many`, for a model that can train on many short series at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed, Shape, gather
from bctx_fast.features.calendar import ROWS, Calendar
from bctx_fast.features.doubts import doubt_of
from bctx_fast.features.history import Admitted, Columns, History
from bctx_fast.features.screening import is_ordinary
from bctx_fast.models.base import Model
from bctx_fast.panel.items import Item
from bctx_fast.results.fit import Fit
from bctx_fast.utils.runtime import collect_warnings

# Longer series are fitted one by one: Python's share of their fits is small.
_LONGEST = 50_000
# A series with fewer scored values is left to `Model.fit`, which says whether it is too short.
_FEWEST_SCORED = 3


def fit_short_series(
    model: Model, items: Sequence[Item], hold_back: int | None, keep_data: bool
) -> dict[int, Fit[Model]]:
    """Fits by position in `items`. A series that needs a warning, an error or more care is left for `model.fit`."""
    train = model._batch_trainer()
    if train is None:
        return {}
    least_hold_back = model._least_hold_back(0)
    if hold_back is None:
        hold_back = least_hold_back
    if type(hold_back) is not int or hold_back < least_hold_back:
        return {}
    series = _plain_series(items, hold_back + _FEWEST_SCORED)
    if not series:
        return {}

    # This one copy also serves as each fit's history.
    values = np.concatenate([data.values for data, _ in series.values()])
    offsets = np.cumsum([0] + [len(data.values) for data, _ in series.values()])
    try:
        trackers = train(values, offsets, hold_back)
    except ValueError:  # The prior does not suit the model, which each series' own fit then reports.
        return {}

    fits = {}
    for position, tracker, own_values in zip(series, trackers, np.split(values, offsets[1:-1]), strict=True):
        if tracker is not None:
            data, calendar = series[position]
            history = History(Columns(data.name), calendar, keep_data)
            history.append(Admitted(data._replace(values=own_values)), private=True)
            fits[position] = Fit(model, tracker, history)
    return fits


def _plain_series(items: Sequence[Item], shortest: int) -> dict[int, tuple[Observed, Calendar]]:
    """The short series that have no covariates, no gaps and nothing to warn of, by position."""
    series = {}
    with collect_warnings() as warnings:
        for position, item in enumerate(items):
            if item.exog.rows is not None or item.context.rows is not None:
                continue
            warnings.clear()
            try:
                y = item.read().y
                found = _without_gaps(y) if shortest <= len(y) <= _LONGEST else None
            except (ValueError, TypeError):
                continue
            if found is not None and not warnings:
                series[position] = found
    return series


def _without_gaps(y: Any) -> tuple[Observed, Calendar] | None:
    """The series and its calendar, or None if its dates skip some rows or a value is doubtful."""
    data = gather(y, None, None, Shape())
    if not is_ordinary(data.values) and doubt_of(data):
        return None
    calendar = ROWS if data.labels is None else Calendar.of(data.labels)
    gaps = calendar.gaps(data.labels)
    is_regular = gaps.counts is None and not gaps.note
    return (data, calendar) if is_regular else None
