"""A builder of terms together with the training series that features are chosen for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.builder import Column, Parameter, Term, TermBuilder
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.program import Program
from bctx_fast.features.wild import starting_value, wild_bound, winsorised, without_wild
from bctx_fast.utils.types import Floats

__all__ = ["Column", "Features", "Parameter", "Term", "Terms", "first_value", "mean_absolute_value", "mean_value"]


class Features(NamedTuple):
    """What a booster reads of a series."""

    # What the linear fit is added to.
    offset: Term
    regressors: list[Column]
    # Asked about, as the regressors are, but no part of any linear fit.
    signals: list[Column]


class Terms(TermBuilder):
    """A `TermBuilder` for one training series. Whatever a feature takes from `data` goes in as a `Parameter`."""

    def __init__(self, data: Observed, calendar: Calendar) -> None:
        first_time = None if calendar.is_regular or data.clock is None else float(data.clock[0])
        super().__init__(data.exog_names, data.context_names, first_time)
        self.data = data
        self.calendar = calendar
        # What features of the series are made from. Default features put a filter of wild values here.
        self.cleaned = self.value
        # The sum of the level shifts that this filter has taken out, before the row.
        self.shift = self.zero
        # The range of the training values, without what this filter takes out.
        self.extent = math.inf
        # 0 in a row that follows a run of zeros too long to be chance, and otherwise 1.
        self.is_active = self.shifted(self.zero, 1.0)

    def context_values(self, name: str) -> Floats:
        assert self.data.context is not None
        return self.data.context[:, self.data.context_names.index(name)]

    def exog_values(self, name: str) -> Floats:
        assert self.data.exog is not None
        return self.data.exog[:, self.data.exog_names.index(name)]

    def capped_steps(self, term: Term, source: str, values: Floats) -> Term:
        """A term with these training values, with its wild steps clipped. `source` is as in `first_value`."""
        bound = step_bound(source, values)
        return self.capped(term, bound, first_value(source, values, bound.value))

    def table(self, columns: Sequence[Column], first: int) -> Floats:
        """These columns on the training rows, from `first` on. Shape (rows, columns)."""
        table, _ = self.run(self.program(columns), first)
        return table

    def run(self, program: Program, first: int) -> tuple[Floats, Floats]:
        """The program's table of the training rows from `first` on, and its memory after them."""
        return program.run(self.data, first)

    def extended(self, features: Features) -> Features:
        """A likelihood's default features, with any that the training data adds. One series adds none."""
        return features


def step_bound(source: str, values: Floats) -> Parameter:
    return Parameter(f"least wild step of {source}", wild_bound(np.diff(values)))


def first_value(source: str, values: Floats, bound: float | None = None) -> Parameter:
    """The start of a lag or an EWMA. `source` is "y", or as in "context volume" and "exog price".

    It is never wild. `bound` is that of the steps, if it is at hand.
    """
    bound = step_bound(source, values).value if bound is None else bound
    return Parameter(f"first value of {source}", starting_value(values, bound))


def mean_value(values: Floats) -> Parameter:
    return Parameter("mean of y", float(without_wild(values).mean()))


def mean_absolute_value(values: Floats) -> Parameter:
    return Parameter("mean absolute y", float(np.abs(winsorised(values)).mean()))
