"""Plain records as JSON and raw arrays. What JSON has no type for is an object with the key "is"."""

import datetime as dt
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bctx_fast.data.series import is_pandas
from bctx_fast.persistence.index_codec import index_from, index_parts
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import State

# The only types of array that are read, so that a file cannot make NumPy build objects.
_DTYPES = {"<f8", "<i8", "<i4", "<i2", "|u1", "|b1"}


class RecordWriter:
    """Turns a value into JSON's types, passing the bytes of its arrays to `write`."""

    def __init__(self, write: Callable[[Any], Any]) -> None:
        self._write = write
        self._offset = 0

    def __call__(self, value: Any) -> Any:
        """The value in JSON's types. Refuses one that a saved file cannot hold."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float):
            return value if math.isfinite(value) else {"is": "float", "text": str(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, tuple):
            return {"is": "tuple", "items": list(map(self, value))}
        if isinstance(value, dict):
            return {key: self(part) for key, part in value.items()}
        if is_pandas(value, "Index"):
            return {"is": "index", "parts": self(index_parts(value))}
        if isinstance(value, dt.date):
            tag = "time" if isinstance(value, dt.datetime) else "day"
            return {"is": tag, "text": value.isoformat()}
        raise InputError(f"Cannot save the name or label {value!r}. Use text, numbers, dates or tuples of them.")

    def _array(self, array: np.ndarray) -> State:
        """Write the array's little-endian bytes, and return where they are."""
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        self._write(array.reshape(-1).view(np.uint8))
        start = self._offset
        self._offset += array.nbytes
        return {"is": "array", "dtype": array.dtype.str, "shape": array.shape, "offset": start}


class RecordReader:
    """The inverse of `RecordWriter`. An object {"is": tag, ...} is read by the method `_read_<tag>`."""

    def __init__(self, arrays: bytes) -> None:
        self._arrays = arrays

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return list(map(self, value))
        if not isinstance(value, dict):
            return value
        if "is" not in value:
            return {key: self(part) for key, part in value.items()}
        return getattr(self, f"_read_{value['is']}")(value)

    def _read_float(self, value: State) -> float:
        return float(value["text"])

    def _read_day(self, value: State) -> dt.date:
        return dt.date.fromisoformat(value["text"])

    def _read_time(self, value: State) -> "pd.Timestamp":
        return pd.Timestamp(value["text"])

    def _read_tuple(self, value: State) -> tuple[Any, ...]:
        return tuple(self(value["items"]))

    def _read_array(self, value: State) -> np.ndarray:
        if value["dtype"] not in _DTYPES:
            raise TypeError(f"an array of {value['dtype']}")
        flat = np.frombuffer(self._arrays, value["dtype"], math.prod(value["shape"]), value["offset"])
        return flat.reshape(value["shape"]).copy()

    def _read_index(self, value: State) -> "pd.Index":
        return index_from(self(value["parts"]))
