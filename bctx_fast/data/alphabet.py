"""Labels of a discrete series, and the numbers that stand for them."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from bctx_fast.utils.checks import MAX_SYMBOLS
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats


def _as_array(data: Any) -> Any:
    if isinstance(data, str):
        return np.frombuffer(data.encode("utf-32-le"), "<U1")
    if isinstance(data, bytes):
        return np.frombuffer(data, np.uint8)
    array = np.asarray(data)
    # NumPy would turn the numbers and NaN in a list with text into text.
    return np.asarray(data, object) if array.dtype.kind == "U" and isinstance(data, list | tuple) else array


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _distinct(array: Any) -> tuple[list[Any], Any]:
    """The labels, and each value's place among them; -1 for a missing value."""
    import pandas as pd

    codes, labels = pd.factorize(array.ravel())
    return [_plain(label) for label in labels], codes.reshape(array.shape)


def checked_alphabet(alphabet: Any) -> tuple[Any, ...]:
    if isinstance(alphabet, numbers.Integral):
        alphabet = range(min(int(alphabet), MAX_SYMBOLS + 1))
    if not hasattr(alphabet, "__iter__"):
        raise InputError(f"alphabet must be a number of symbols or a sequence of labels, not {alphabet!r}.")
    labels = tuple(map(_plain, sorted(alphabet) if isinstance(alphabet, set | frozenset) else alphabet))
    if len(labels) > MAX_SYMBOLS:
        raise InputError(f"The alphabet passes the limit of {MAX_SYMBOLS} symbols. For real values use BCTAR.")
    if len(set(labels)) < max(2, len(labels)):
        raise InputError(f"An alphabet needs at least two labels, each given once, not {labels!r}.")
    return labels


def find_alphabet(parts: Sequence[Any]) -> tuple[Any, ...]:
    labels = {label for part in parts for label in _distinct(_as_array(part))[0]}
    if len(labels) < 2:
        cause = "The series is constant" if labels else "Too few values: the series is empty"
        raise InputError(f"{cause}, so its alphabet is unknown. Give alphabet=, or a series that varies.")
    if any(isinstance(label, float) and not np.isfinite(label) for label in labels):
        raise InputError("The series holds infinity, which is no symbol. Drop or replace it.")
    return checked_alphabet(sorted(labels, key=lambda label: (isinstance(label, str), label)))


class Alphabet:
    """Increasing numbers stand for themselves, so that means make sense; other labels count from 0."""

    def __init__(self, labels: tuple[Any, ...]) -> None:
        self.labels = labels
        numeric = all(type(label) in (int, float) and abs(label) < 2**53 for label in labels)
        own = numeric and list(labels) == sorted(labels)
        self.support = np.array(labels if own else range(len(labels)), np.float64)

    def __call__(self, data: Any) -> Floats:
        array = np.array([data], object) if isinstance(data, str) and data in self.labels else _as_array(data)
        labels, codes = _distinct(np.atleast_1d(array))
        values = dict(zip(self.labels, self.support, strict=True))
        for code, label in enumerate(labels):
            if label not in values:
                raise InputError(
                    f"{label!r} at position {np.argmax(codes == code)} is not in the alphabet "
                    f"{list(self.labels)}. List every label in alphabet=."
                )
        return np.array([*(values[label] for label in labels), np.nan])[codes]

    def decode(self, values: Floats) -> Any:
        mixed = len({type(label) for label in self.labels}) > 1
        return np.array(self.labels, object if mixed else None)[np.searchsorted(self.support, values)]
