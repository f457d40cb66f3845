"""pandas indexes as plain values and arrays."""

from __future__ import annotations

import datetime as dt

import numpy as np

from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import frequency_from, frequency_record
from bctx_fast.utils.types import State


def index_parts(index: pd.Index) -> State:
    """The index's name and contents. The key range, periods, stamps, spans or labels tells its type."""
    parts: State = {"name": index.name}
    if isinstance(index, pd.RangeIndex):
        return parts | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return parts | {"periods": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        return parts | {
            "stamps": index.asi8,
            "unit": index.unit,
            "zone": _zone_name(index.tz),
            "freq": frequency_record(index.freq),
        }
    if isinstance(index, pd.TimedeltaIndex):
        return parts | {"spans": index.asi8, "unit": index.unit}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        dtype = np.float64 if index.dtype.kind == "f" else np.int64
        return parts | {"labels": index.to_numpy(dtype)}
    return parts | {"labels": index.tolist()}


def index_from(parts: State) -> pd.Index:
    """The inverse of `index_parts`."""
    if "range" in parts:
        index = pd.RangeIndex(*parts["range"])
    elif "periods" in parts:
        index = pd.PeriodIndex.from_ordinals(parts["periods"], freq=parts["freq"])
    elif "stamps" in parts:
        index = pd.DatetimeIndex(parts["stamps"].view(f"M8[{parts['unit']}]"))
        if parts["zone"]:
            index = index.tz_localize("UTC").tz_convert(parts["zone"])
        index = _with_freq(index, parts["freq"])
    elif "spans" in parts:
        index = pd.TimedeltaIndex(parts["spans"].view(f"m8[{parts['unit']}]"))
    else:
        index = pd.Index(parts["labels"])
    return index if parts["name"] is None else index.rename(parts["name"])


def _zone_name(zone: dt.tzinfo | None) -> str | None:
    """A name that pandas knows; failing that UTC, which keeps the instants."""
    if zone is None:
        return None
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        name = str(dt.timezone(fixed_offset))
    else:
        # A dateutil zone knows only its file.
        name = str(getattr(zone, "_filename", zone)).split("zoneinfo/")[-1]
    try:
        pd.Timestamp(0, tz=name)
    except (ValueError, KeyError):
        return "UTC"
    return name


def _with_freq(index: pd.DatetimeIndex, record: State | str | None) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(index, freq=frequency_from(record))
    except ValueError:  # This pandas does not know that name. The dates stand, and the calendar has the rest.
        return index
