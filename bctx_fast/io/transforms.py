"""From prices to what a model wants."""

from typing import Any

import numpy as np

from bctx_fast import _checks
from bctx_fast._data.dates import show
from bctx_fast.io.options import TRANSFORMS


def transformed(series: Any, transform: str | None) -> Any:
    """All but "log" lose the first value."""
    if transform is None:
        return series
    if _checks.one_of("transform", transform, TRANSFORMS) == "diff":
        return series.diff().iloc[1:]
    if (bad := (series <= 0).to_numpy()).any():
        at = int(bad.argmax())
        raise ValueError(
            f"The {transform} transform needs values above 0, and the one at {show(series.index[at])} is "
            f"{series.iloc[at]:g}. Use diff, or no transform if these are returns already."
        )
    if transform == "return":
        return (series / series.shift() - 1).iloc[1:]
    return np.log(series) if transform == "log" else np.log(series).diff().iloc[1:]
