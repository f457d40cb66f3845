"""Labels of a discrete series, and the numbers that stand for them."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from bctx_fast.data.series import as_series
from bctx_fast.utils.checks import MAX_SYMBOLS
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints

# float64 holds every whole number below this exactly.
_EXACT_INTEGERS = 2**53


def _as_array(data: Any) -> np.ndarray:
    """A series of labels as an array. Each character of a text, or byte of bytes, is one label."""
    if isinstance(data, str):
        return np.frombuffer(data.encode("utf-32-le"), "<U1")
    if isinstance(data, bytes):
        return np.frombuffer(data, np.uint8)
    array = np.asarray(as_series(data))
    if array.dtype.kind == "U" and isinstance(data, list | tuple):
        # NumPy has turned any numbers and NaN in the list into text.
        return np.asarray(data, object)
    return array


def _plain(label: Any) -> Any:
    """A label as a Python value, with whole floats as ints."""
    if isinstance(label, np.generic):
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _distinct(array: np.ndarray) -> tuple[list[Any], Ints]:
    """The labels, and each value's place among them; -1 for a missing value."""
    import pandas as pd

    codes, labels = pd.factorize(array.ravel())
    return [_plain(label) for label in labels], codes.reshape(array.shape)


def checked_alphabet(alphabet: Any) -> tuple[Any, ...]:
    """The labels that a user's `alphabet=` means: a count of symbols, or the labels themselves."""
    if isinstance(alphabet, numbers.Integral):
        alphabet = range(min(int(alphabet), MAX_SYMBOLS + 1))
    if not hasattr(alphabet, "__iter__"):
        raise InputError(f"alphabet must be a number of symbols or a sequence of labels, not {alphabet!r}.")
    if isinstance(alphabet, set | frozenset):
        alphabet = sorted(alphabet)
    labels = tuple(map(_plain, alphabet))
    if len(labels) > MAX_SYMBOLS:
        raise InputError(f"The alphabet passes the limit of {MAX_SYMBOLS} symbols. For real values use BCTAR.")
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise InputError(f"An alphabet needs at least two labels, each given once, not {labels!r}.")
    return labels


def find_alphabet(parts: Sequence[Any]) -> tuple[Any, ...]:
    """The labels that occur in any of these series, sorted with numbers before text."""
    labels = set()
    for part in parts:
        distinct, _ = _distinct(_as_array(part))
        labels.update(distinct)
    if len(labels) < 2:
        cause = "The series is constant" if labels else "Too few values: the series is empty"
        raise InputError(f"{cause}, so its alphabet is unknown. Give one that varies, or use BCT with alphabet=.")
    if any(isinstance(label, float) and not np.isfinite(label) for label in labels):
        raise InputError("The series holds infinity, which is no symbol. Drop or replace it.")
    return checked_alphabet(sorted(labels, key=lambda label: (isinstance(label, str), label)))


class Alphabet:
    """Increasing numbers stand for themselves, so that means make sense; other labels count from 0."""

    def __init__(self, labels: tuple[Any, ...]) -> None:
        self.labels = labels
        numeric = all(type(label) in (int, float) and abs(label) < _EXACT_INTEGERS for label in labels)
        stand_for_themselves = numeric and list(labels) == sorted(labels)
        self.support = np.array(labels if stand_for_themselves else range(len(labels)), np.float64)

    def __call__(self, data: Any) -> Floats:
        """The numbers that stand for these labels, with NaN for a missing one."""
        is_one_label = isinstance(data, str) and data in self.labels
        array = np.array([data], object) if is_one_label else _as_array(data)
        labels, codes = _distinct(np.atleast_1d(array))
        values = dict(zip(self.labels, self.support, strict=True))
        for code, label in enumerate(labels):
            if label not in values:
                raise InputError(
                    f"{label!r} at position {np.argmax(codes == code)} is not in the alphabet "
                    f"{list(self.labels)}. Fit again on a series that has every label, "
                    "or use BCT with all of them in alphabet=."
                )
        # The code of a missing value is -1, which picks the NaN at the end.
        by_code = np.array([*(values[label] for label in labels), np.nan])
        return by_code[codes]

    def decode(self, values: Floats) -> np.ndarray:
        """The labels that these numbers stand for."""
        has_mixed_types = len({type(label) for label in self.labels}) > 1
        labels = np.array(self.labels, object if has_mixed_types else None)
        return labels[np.searchsorted(self.support, values)]
