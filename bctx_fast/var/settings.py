"""Which columns make a tree's contexts, and where each is cut."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from bctx_fast.features.quantizers import Quantiles, checked_thresholds
from bctx_fast.utils.errors import InputError
from bctx_fast.var.frames import Names


def checked_on(on: Any) -> Hashable:
    """None, one name, or a tuple of several. A tuple may also be one column's name, which only the data can tell."""
    if isinstance(on, str | bytes | tuple) or not isinstance(on, Iterable):
        listed = on
    else:
        listed = tuple(on.tolist() if hasattr(on, "tolist") else on)
        if not listed or len(set(map(repr, listed))) < len(listed):
            raise InputError(f"on must list at least one column, and each once, not {list(listed)!r}.")
    try:
        hash(listed)
    except TypeError:
        raise InputError(f"on must be a column's name or a list of names, not {on!r:.80}.") from None
    return listed


def positions_of(on: Hashable, names: Names) -> list[int]:
    """The columns that a checked `on` names. None names none."""
    if on is None:
        return []
    wanted = on if isinstance(on, tuple) and on and on not in names else (on,)
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(f"on names {unknown[0]!r}, which is no column. Use one of {list(names)!r:.200}.")
    return [names.index(name) for name in dict.fromkeys(wanted)]


def is_by_column(thresholds: Any) -> bool:
    """Whether this is a sequence with a setting for each column of `on`, and not one setting for all."""
    if not isinstance(thresholds, list | tuple | np.ndarray) or getattr(thresholds, "ndim", 1) == 0:
        return False
    return any(own is None or isinstance(own, Quantiles | list | tuple | np.ndarray) for own in thresholds)


def checked_contexts(on: Any, thresholds: Any) -> tuple[Hashable, Any]:
    """`on` and `thresholds` in the hashable forms that a model keeps. A dict of thresholds also implies `on`."""
    on = checked_on(on)
    if isinstance(thresholds, Mapping):
        if on is None:
            on = checked_on(list(thresholds))
        names = on if isinstance(on, tuple) and on not in thresholds else (on,)
        if unknown := [name for name in thresholds if name not in names]:
            raise InputError(f"thresholds names {unknown[0]!r}, which is not in on=. Add it there, or leave it out.")
        return on, tuple(checked_thresholds(thresholds.get(name)) for name in names)
    if is_by_column(thresholds):
        return on, tuple(map(checked_thresholds, thresholds))
    return on, checked_thresholds(thresholds)


def thresholds_by_column(thresholds: Any, count: int) -> tuple[Any, ...]:
    """Checked thresholds as a setting for each of the `count` columns of `on`."""
    if not is_by_column(thresholds):
        return (thresholds,) * count
    if len(thresholds) != count:
        raise InputError(
            f"thresholds has settings for {len(thresholds)} columns, and on= names {count}. "
            "Give one for each, or one for all."
        )
    return thresholds
