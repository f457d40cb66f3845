"""The series that a fit holds, with corrections laid over it, ready to be fitted afresh."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import time_form
from bctx_fast.data.series import Observed, as_vector, check_sizes, complete_span
from bctx_fast.features.history import History
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.features.transform import Transform
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import frequency_from, is_dated, show
from bctx_fast.utils.types import Bools

# Raw values that are worked out from their changes agree with the true ones to within this share.
_TOLERANCE = 1e-9


class Revision(NamedTuple):
    """A corrected series, and the transform that it starts from if it is raw."""

    data: Observed
    transform: Transform | None
    # The rows whose value is new or differs from the one held.
    changed: Bools
    # How many held values were replaced by others, or gaps filled.
    corrected: int
    # How many values come after the last that was held.
    added: int


def revised(history: History, given: Observed, raw: bool) -> Revision:
    """The kept series, in which each given row replaces those of its label or is added. `raw` is as in `admit`."""
    check_sizes(given)
    held = history.everything("revise=True")
    held = held._replace(values=held.unfilled(), imputed_variance=None, clock=None)
    transform = None
    is_lost = np.zeros(len(held.values), bool)
    if raw and history.transform is not None:
        levels, is_lost = history.raw_values(held.values)
        transform = Transform(history.transform.name, float(levels[0]))
        held = held._replace(values=levels[1:])
    if held.absent is not None:
        is_lost = is_lost[~held.absent]
        held = _taken(held, np.flatnonzero(~held.absent))

    is_labelled = held.labels is not None
    if not is_labelled:
        held = held._replace(labels=pd.RangeIndex(history.skipped, history.skipped + len(held.values)))
    if _tell_rows(held.labels, given.labels):
        given = given._replace(labels=_in_own_terms(held.labels, given.labels))
        data, is_kept = _overlaid(history, held, given)
        first = held.labels[0]
        starts_earlier = given.labels[0] < first or np.sum(given.labels == first) > np.sum(held.labels == first)
    else:
        data, starts_earlier = _as_whole_series(held, given, transform)
        is_kept = np.zeros(len(held.values), bool)

    if transform is not None and starts_earlier:
        transform = Transform(transform.name)
    elif transform is not None and transform.takes_differences and math.isnan(transform.last):
        is_lost[0] = True
        is_kept[0] = True
    if (is_lost & is_kept).any():
        raise InputError(
            f"The fit does not know its raw values up to {show(held.labels[is_lost & is_kept][-1])}, only their "
            "changes. Give the whole series to revise it."
        )
    changed, corrected, added = _changes(held, data)
    start, stop = complete_span(data)
    data = _with_final_labels(history, data, is_labelled).part(start, stop)
    return Revision(data, transform, changed[start:stop], corrected, added)


def _taken(data: Observed, rows: Any) -> Observed:
    """These rows, by position."""
    return data._replace(
        values=as_vector(data.values[rows]),
        exog=None if data.exog is None else data.exog[rows],
        context=None if data.context is None else data.context[rows],
        labels=None if data.labels is None else data.labels[rows],
        absent=None,
    )


def _tell_rows(own: Any, labels: Any) -> bool:
    """Whether the given labels can be matched with a fit's: both are times, or both are rising whole numbers."""
    if labels is None:
        return False
    if is_dated(labels) and not time_form(own):
        raise InputError("The fit has no dates to match these with. Give the whole series as an array to revise it.")
    if is_dated(own) or is_dated(labels):
        return is_dated(labels)
    are_numbers = own.dtype.kind in "iu" and labels.dtype.kind in "iu"
    if not are_numbers or (time_form(own) and not time_form(labels)):
        return False
    return all(index.is_unique and index.is_monotonic_increasing for index in (own, labels))


def _in_own_terms(own: Any, labels: Any) -> Any:
    return in_terms_of(own, labels) if is_dated(labels) else labels


def _overlaid(history: History, held: Observed, given: Observed) -> tuple[Observed, Bools]:
    """The held and the given rows in order of their labels, and which of the held ones are among them."""
    is_undated = np.asarray(held.labels.isna())
    if is_undated.any():
        _check_dates_cover(history, held.labels, given.labels)
    is_kept = ~(held.labels.isin(given.labels) | is_undated)
    kept = _taken(held, np.flatnonzero(is_kept))

    def joined(old: Any, new: Any) -> Any:
        return None if old is None else np.concatenate((old, new))

    both = kept._replace(
        values=joined(kept.values, given.values),
        exog=joined(kept.exog, given.exog),
        context=joined(kept.context, given.context),
        labels=kept.labels.append(given.labels).rename(held.labels.name),
    )
    return _taken(both, both.labels.argsort(kind="stable")), is_kept


def _check_dates_cover(history: History, own: Any, labels: Any) -> None:
    """Values that came without dates, where the calendar could not tell them, must all be given again with dates."""
    before = own[: int(own.isna().argmax())]
    following = history.calendar.following(before, 1)
    latest_start = before[-1] if following is None else following[0]
    if labels[0] > latest_start or np.sum((labels > before[-1]) & ~labels.isin(own)) < own.isna().sum():
        raise InputError(
            f"Some values after {show(before[-1])} came without dates. To revise, give every value from that date on."
        )


def _as_whole_series(held: Observed, given: Observed, transform: Transform | None) -> tuple[Observed, bool]:
    """Values without usable labels stand for the whole series. Returns it, and whether it has a row before `held`."""
    has_row_before = transform is not None and transform.takes_differences
    count = len(held.values) + has_row_before
    if time_form(held.labels):
        raise InputError("The fit has dates, so revise=True needs them too. Give a pandas Series with those dates.")
    if len(given.values) < count:
        raise InputError(
            f"revise=True cannot tell which of the fit's {count:,} values these {len(given.values):,} replace. "
            "Give the whole series, or a pandas Series whose index has their dates or row numbers."
        )
    first = int(held.labels[0]) - has_row_before if held.labels.dtype.kind in "iu" else 0
    # Blanks before the first value were never held.
    first -= complete_span(given)[0]
    return given._replace(name=held.name, labels=pd.RangeIndex(first, first + len(given.values))), True


def _changes(held: Observed, data: Observed) -> tuple[Bools, int, int]:
    """Which rows of `data` are new or differ from those held, and how many of those lie among and after the held."""
    if held.labels.dtype.kind not in "iu" and not is_dated(held.labels):
        held = held._replace(labels=pd.RangeIndex(len(held.values)))
    is_first = ~held.labels.duplicated()
    firsts = np.flatnonzero(is_first)
    matches = held.labels[is_first].get_indexer(data.labels)
    is_held = matches >= 0
    # Ticks that share a time are matched in order.
    rank = np.arange(len(data.values)) - data.labels.searchsorted(data.labels)
    rows = np.minimum(firsts[matches] + rank, len(held.values) - 1)
    same = is_held & np.isclose(data.values, held.values[rows], rtol=_TOLERANCE, atol=0, equal_nan=True)
    is_later = data.labels > held.labels.max()
    is_among = (data.labels >= held.labels[0]) & ~is_later
    return ~same, int(np.sum(is_among & ~same)), int(np.sum(is_later & ~np.isnan(data.values)))


def _with_final_labels(history: History, data: Observed, is_labelled: bool) -> Observed:
    """Without the row numbers that served for matching, or with the frequency that joining the labels lost."""
    labels = data.labels
    if not is_labelled:
        if labels[-1] - labels[0] >= len(labels):
            raise InputError("The row numbers skip some rows after the fit's last. Give a value or NaN for each.")
        return data._replace(labels=None, skipped=max(int(labels[0]), 0))
    if history.calendar.offset is not None:
        with suppress(ValueError):  # The dates no longer follow it.
            labels = pd.DatetimeIndex(labels, freq=frequency_from(history.calendar.offset))
    return data._replace(labels=labels)
