"""What the bases with zeros share: the chance that a value is not 0, log links, and compiled paths."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numba.extending import register_jitable

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features import forms
from bctx_fast.features.automatic import Features, amounts
from bctx_fast.features.builder import Parameter
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program import READS_SERIES
from bctx_fast.features.signals import Signal
from bctx_fast.features.terms import Column, Terms
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.likelihoods.odds import MOST_LOG_ODDS, LogOdds
from bctx_fast.forest.paths import Stepped
from bctx_fast.forest.posterior import Forest, Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.stepping import run_boosters
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import batches
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Parameters, State

# With fewer nonzero values than this, nothing can be said of their size.
FEWEST_NONZERO = 3
# Nuisance parameters are fitted on at most this many rows.
MOST_NUISANCE_ROWS = 10_000
# With no zero in training, there is nothing for trees to find.
_ROOT_ALONE = Recipe(0, 0)
# This share of its mean is added to a user's regressor before its log is taken, since it may be 0.
_LOG_FLOOR = 0.02


@register_jitable(error_model="numpy")
def chance_of(log_odds: Floats) -> Floats:
    """The probability with these log odds, which is never 0 or 1. Kernels call it on numbers."""
    return 1 / (1 + np.exp(-np.minimum(np.maximum(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS)))


@jit(inline=True)
def share_above(score: float) -> float:
    """The probability that a standard normal is above this score."""
    return 0.5 * math.erfc(score * math.sqrt(0.5))


def sampled(targets: Floats, forecasts: Floats) -> tuple[Floats, Floats]:
    """The targets that are not NaN, and their forecasts, thinned evenly to at most MOST_NUISANCE_ROWS."""
    rows = np.flatnonzero(~np.isnan(targets))
    rows = rows[:: 1 + len(rows) // MOST_NUISANCE_ROWS]
    return targets[rows], forecasts[rows]


class RareOdds(LogOdds):
    """Log odds of an event that may be so rare that some of its features never move in training."""

    def may_wake(self, regressor: Column) -> bool:
        """As in `LogLink.may_wake`."""
        return not regressor.term.reads


class Occurrence(RareOdds):
    """The log odds that a value is above 0."""

    kind = "log odds of a nonzero value"
    # Zeros may be certain at some hours, and each step takes the log odds only about 1 further.
    scoring_steps = 10
    path_margins = (1.0, 1.0)

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        """The log odds of all rows, with half an event of each kind added, less those that the offsets imply.

        With no zero at all, the offsets stand as they are.
        """
        is_known = ~np.isnan(targets)
        events = targets[is_known].sum()
        if events == is_known.sum():
            return 0.0
        implied = chance_of(offsets[is_known]).mean()
        return math.log((events + 0.5) / (is_known.sum() - events + 0.5)) - math.log(implied / (1 - implied))

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return amounts.for_occurrence(terms)

    def forecast_name(self, has_offset: bool) -> str:
        return "linear forecast of the odds over the recent odds" if has_offset else super().forecast_name(has_offset)

    def forecast_form(self, has_offset: bool) -> str:
        return forms.LOG_RATIO if has_offset else super().forecast_form(has_offset)


class LogLink(Likelihood):
    """A likelihood whose forecast is the log of a quantity in the series' units."""

    def regressor_columns(self, regressors: Sequence[Signal], terms: Terms, first: int) -> list[Column]:
        """Those that read the series and are never negative enter by their logs."""
        columns = self.signal_columns(regressors, terms)
        table = terms.table(columns, first)
        # An imputed value may be negative.
        are_positive = np.quantile(table, 0.01, axis=0) >= 0
        for j, column in enumerate(columns):
            if column.term.reads & READS_SERIES and are_positive[j]:
                floor = Parameter(f"floor of regressor {j}", _LOG_FLOOR * float(np.abs(table[:, j]).mean()) or 1.0)
                form = forms.Logged(column.form, floor.value).form()
                columns[j] = Column(terms.log(column.term, floor), column.name, form)
        return columns

    def may_wake(self, regressor: Column) -> bool:
        """An event in exog may multiply the series. A feature of the series that never moved says nothing of it."""
        return not regressor.term.reads

    def forecast_name(self, has_offset: bool) -> str:
        return "linear forecast over the recent level" if has_offset else "linear forecast"

    def forecast_form(self, has_offset: bool) -> str:
        return forms.LOG_RATIO if has_offset else forms.Logged(forms.NUMBER).form()


class HurdleForest(Forest):
    """A forest whose last booster is the chance that a value is not 0. The others describe the values that are not."""

    # The parameters of the family that are the same in every row.
    shared_parameters: ClassVar[tuple[str, ...]] = ()

    def __init__(self, has_zeros: bool = True, **learnt: Any) -> None:
        super().__init__(**learnt)
        # Whether the training values had one.
        self.has_zeros = has_zeros

    def to_state(self) -> State:
        return super().to_state() | {"has_zeros": self.has_zeros}

    @classmethod
    def untrained(cls, data: Observed, alphabet: Alphabet | None) -> Self:
        values = data.present(data.values)
        nonzero = np.count_nonzero(values)
        if nonzero < FEWEST_NONZERO:
            raise InputError(
                f"A {cls.name!r} forest needs {FEWEST_NONZERO} values that are not 0 to learn from, and the series has "
                f"{nonzero}. Give a longer series, or pool it with others."
            )
        return cls(has_zeros=bool(nonzero < len(values)))

    def occurrence(self, subject: str, likelihood: Occurrence) -> Quantity:
        """The last of `quantities`."""
        return Quantity(subject, likelihood, auxiliary=None if self.has_zeros else _ROOT_ALONE)

    @staticmethod
    def occurrences(series: Observed) -> Floats:
        """The last booster's targets: 1 for a value that is not 0, 0 for a 0, and NaN for a missing one."""
        return np.abs(np.sign(series.unfilled()))

    @abstractmethod
    def stepper(self, parts: tuple[Stepped, ...]) -> Any:
        """What `stepping.draw_block` needs to draw this forest's values, with `parts` as its first field."""

    def in_units(self, values: Floats) -> Floats:
        """The stepper's values, in the series' units."""
        return values

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        """Compiled paths. Their plain twin is `Forest.simulate`."""
        stepper = self.stepper(tuple(self.stepped(cursor, request)))
        for values, _ in batches(request, noise):
            forecasts = run_boosters(stepper, values)
            parameters: Parameters = {}
            for name, flat in self.parameters([table.ravel() for table in forecasts]).items():
                parameters[name] = (
                    flat[:1, None].copy() if name in self.shared_parameters else flat.reshape(values.shape)
                )
            store.add(Paths(self.in_units(values), parameters))
