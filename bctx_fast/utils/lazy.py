"""Names that annotations need, without the time that their libraries take to import."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Axes", "pd"]


class _Pandas:
    """Stands for the pandas module, and imports it when one of its names is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that probe a module's names must not import it.
            raise AttributeError(name)
        found = getattr(import_module("pandas"), name)
        setattr(self, name, found)
        return found


if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
else:
    pd = _Pandas()

    class Axes:
        """Stands for `matplotlib.axes.Axes` in annotations."""
