"""A builder of terms together with the training series that features are chosen for."""

from collections.abc import Sequence

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.builder import Column, Parameter, Term, TermBuilder
from bctx_fast.features.calendar import Calendar
from bctx_fast.utils.types import Floats

__all__ = ["Column", "Parameter", "Term", "Terms", "first_value", "mean_absolute_value", "mean_value"]


class Terms(TermBuilder):
    """A `TermBuilder` for one training series. Whatever a feature takes from `data` goes in as a `Parameter`."""

    def __init__(self, data: Observed, calendar: Calendar) -> None:
        first_time = None if calendar.is_regular or data.clock is None else float(data.clock[0])
        super().__init__(data.exog_names, data.context_names, first_time)
        self.data = data
        self.calendar = calendar

    @property
    def series_name(self) -> str:
        """What the names of features call the series."""
        name = self.data.name
        return name if isinstance(name, str) and name else "y"

    def context_values(self, name: str) -> Floats:
        assert self.data.context is not None
        return self.data.context[:, self.data.context_names.index(name)]

    def exog_values(self, name: str) -> Floats:
        assert self.data.exog is not None
        return self.data.exog[:, self.data.exog_names.index(name)]

    def table(self, columns: Sequence[Column], first: int) -> Floats:
        """These columns on the training rows, from `first` on. Shape (rows, columns)."""
        table, _ = self.program(columns).run(self.data, first)
        return table


def first_value(source: str, values: Floats) -> Parameter:
    """The start of a lag or an EWMA. `source` is "y", or as in "context volume" and "exog price"."""
    return Parameter(f"first value of {source}", float(values[0]))


def mean_value(values: Floats) -> Parameter:
    return Parameter("mean of y", float(values.mean()))


def mean_absolute_value(values: Floats) -> Parameter:
    return Parameter("mean absolute y", float(np.abs(values).mean()))
