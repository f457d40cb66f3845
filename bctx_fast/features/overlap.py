"""New rows that repeat or revise old ones."""

import math
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.record import block_of
from bctx_fast.features.transform import Transform
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import show
from bctx_fast.utils.types import Bools, Floats

# Transforms of the same prices may differ in their last digits. Two values agree within this share of their column's
# range, plus the second share of their own size.
_RANGE_TOLERANCE = 1e-10
_RELATIVE_TOLERANCE = 1e-14
# Two raw values agree within this share.
_RAW_TOLERANCE = 1e-12
# Ticks at the fit's last time are counted among this many last rows.
_MOST_TICKS_AT_ONCE = 4096
_REMEDY = "To correct the fit, use update(values, revise=True), or --append with --revise. Or give only later dates."


def unseen_rows(
    held: Observed, data: Observed, transform: Transform | None, first_label: Any, last_label: Any, ticks: bool
) -> tuple[Observed, Transform | None]:
    """The rows of `data` that are not among those `held`, and the transform that they start from.

    `data` is raw if there is a transform. The labels are the first and the last that the fit was given, and `ticks`
    says that rows may share a time. A row that revises a held one is refused.
    """
    if not held.labels.notna().any():
        return data.part(int(data.labels.searchsorted(last_label, "right"))), transform
    raw = data.values
    modelled = data
    if transform is not None:
        modelled = data._replace(values=Transform(transform.name).forward(raw, data.labels))
        if transform.takes_differences:
            modelled = _without_changes_over_gaps(modelled, held)
    seen = _count_repeats(held, modelled, first_label, ticks, transform)
    may_be_new_ticks = ticks and data.labels[0] == last_label

    if transform is not None and seen and data.labels[seen - 1] == held.labels[-1]:
        if math.isnan(transform.last):
            transform = transform.after(raw[:seen])
        elif not transform.stale and abs(raw[seen - 1] - transform.last) > _RAW_TOLERANCE * abs(transform.last):
            if not may_be_new_ticks:
                raise InputError(
                    f"The value for {show(last_label)} was revised: the fit read {transform.last}, and the new data "
                    f"has {raw[seen - 1]}. {_REMEDY}"
                )
            seen = 0
    if may_be_new_ticks and seen:
        # A batch that repeated the ticks of this time would have them all.
        lacks_some = seen < np.sum(held.labels[-_MOST_TICKS_AT_ONCE:] == last_label)
        if lacks_some and (transform is not None or len(raw) > seen):
            seen = 0
    return data.part(seen), transform


def _without_changes_over_gaps(changes: Observed, held: Observed) -> Observed:
    """With NaN for the changes that follow a gap in the held rows, since those are not held as plain differences."""
    after_gaps = held.labels[1:][~np.isfinite(held.values[:-1])]
    return changes._replace(values=np.where(changes.labels.isin(after_gaps), math.nan, changes.values))


def _agree(given: Floats, kept: Floats, whole: Floats) -> Bools:
    """Whether each row is the same in two blocks, where it is given. Both are parts of, or like, the block `whole`."""
    finite = np.where(np.isfinite(whole), whole, np.nan_to_num(whole[:, :1], posinf=0))
    tolerance = _RANGE_TOLERANCE * np.ptp(finite, axis=1, keepdims=True) + _RELATIVE_TOLERANCE * np.abs(kept)
    close = np.isfinite(kept) & (np.abs(given - kept) <= tolerance)
    return (np.isnan(given) | close).all(axis=0)


def _count_repeats(held: Observed, data: Observed, first_label: Any, ticks: bool, transform: Transform | None) -> int:
    """How many leading rows are at or before the fit's last, once they are found to agree with it."""
    new = data.labels
    dated = np.asarray(held.labels.notna())
    labels = held.labels[dated]
    old = block_of(held)[:, dated]
    if new[-1] < first_label:
        raise InputError(
            f"Dates are out of order: {show(new[0])} is before the fit's last, {show(labels[-1])}. "
            "Give later dates, or fit the whole series again."
        )
    # Only some of the ticks at the oldest time may be held, so those are not compared.
    skips_oldest = ticks and labels[0] < labels[-1]
    first = int(new.searchsorted(labels[0], "right" if skips_oldest else "left"))
    stop = int(new.searchsorted(labels[-1], "right"))

    # Ticks that share a time are matched in order.
    times = new[first:stop]
    rank = np.arange(len(times)) - times.searchsorted(times, "left")
    places = labels.searchsorted(times, "left") + rank
    known = places < labels.searchsorted(times, "right")
    given = block_of(data)[:, first:stop]
    kept = old[:, np.minimum(places, len(labels) - 1)]
    same = known & _agree(given, kept, old)
    if same.all():
        return stop

    row = int(same.argmin())
    if ticks and times[row] == labels[-1]:
        if not known[row]:
            # There are more ticks at the last time than the fit has.
            return first + row
        if new[0] == labels[-1]:
            # The batch starts partway through the ticks of that time.
            return 0
    if not known[row] or np.isinf(kept[0, row]):
        raise InputError(
            f"Dates are out of order: {show(times[row])} is not in the fit, which runs to {show(labels[-1])}. "
            "To include it, use update(values, revise=True), or --append with --revise."
        )
    raise _revision_error(times[row], kept[:, row], given[:, row], transform)


def _revision_error(time: Any, kept: Floats, given: Floats, transform: Transform | None) -> InputError:
    """The refusal of a row, which holds the modelled value and then any exog and context."""
    after_transform = "" if transform is None else f"after the {transform.name} transform, "
    is_change = transform is not None and transform.takes_differences
    or_earlier = " (or the one before it was)" if is_change else ""
    return InputError(
        f"The value for {show(time)} was revised{or_earlier}: {after_transform}the fit holds "
        f"{', '.join(map(str, kept))}, and the new data has {', '.join(map(str, given))}. {_REMEDY}"
    )


def in_terms_of(own: Any, labels: Any) -> Any:
    """New times, in the form and zone of a fit's."""
    zone = getattr(labels, "tz", None)
    own_zone = getattr(own, "tz", None)
    only_one_has_a_zone = (zone is None) != (own_zone is None)
    periods_differ = isinstance(own, pd.PeriodIndex) and labels.dtype != own.dtype
    if own.dtype.kind != labels.dtype.kind or only_one_has_a_zone or periods_differ:
        raise InputError(f"The new dates are {labels.dtype}, but the fit's are {own.dtype}. Convert them first.")
    return labels if zone is None else labels.tz_convert(own_zone)
