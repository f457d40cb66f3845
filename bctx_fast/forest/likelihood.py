"""What one booster learns: a quantity on the scale of its link, such as a mean, a log scale or log odds."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.features import forms
from bctx_fast.features.automatic import Features
from bctx_fast.features.signals import Signal, columns_of
from bctx_fast.features.terms import Column, Term, Terms
from bctx_fast.forest.indirect import address_of
from bctx_fast.forest.recipe import Recipe
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, State


class Refinement(NamedTuple):
    """Columns that can be written only once a first root has been fitted."""

    regressors: list[Column]
    signals: list[Column]
    # The relative precision of each row.
    precision: Term


class Outcomes(NamedTuple):
    """The mean outcome of a state's rows, beside that of all rows."""

    own: float
    usual: float
    # What the booster forecasts, such as "chance of 1".
    subject: str
    is_root: bool
    # Whether the outcomes are measured from an offset.
    has_offset: bool
    # From a form of `features.forms` and a number to that number as text, in the series' units.
    spelt: Callable[[str, float], str]


class Likelihood(Part):
    """The log likelihood l(y, f) of a target y, given a forecast f on the scale of the link.

    A booster learns f by Fisher scoring: it regresses the working response (dl/df) / I on the row, with the weight
    I = E[(dl/df)^2]. A subclass sets `kind` and `recipe`, and writes `kernel`, `default_features` and `effect`.
    Instances do not change.
    """

    recipe: ClassVar[Recipe]
    # The root's standardised regressors are clipped here, so that one wild row cannot be extrapolated.
    regressor_limit: ClassVar[float] = 8.0
    # The number of Fisher scoring steps that fit the root.
    scoring_steps: ClassVar[int] = 7
    # Whether a row's information depends on its forecast. If not, the root's X'WX is computed once and rescaled.
    information_varies: ClassVar[bool] = True
    # Whether the root's constant starts afresh when its errors lean one way: see `walk_root`.
    follows_shifts: ClassVar[bool] = False
    # Whether f is a log and the working response a relative error, which may be 100 where f is off by only log(100).
    responses_are_ratios: ClassVar[bool] = False
    # How far below and above the range of the training forecasts a simulated path may go.
    path_margins: ClassVar[tuple[float, float]] = (math.inf, math.inf)

    def __init__(self, *nuisance: float) -> None:
        """`nuisance` has the parameters that all rows share, such as degrees of freedom."""
        self.nuisance = np.array(nuisance, np.float64)

    def to_state(self) -> State:
        return {"nuisance": self.nuisance.tolist()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(*state["nuisance"])

    @staticmethod
    @abstractmethod
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """A `jit` kernel: one row's working response, its information, and the outcome that `effect` averages.

        `offset` and `precision` are the first two columns of the row. The target is never NaN.
        """

    @property
    def address(self) -> int:
        return address_of(self.kernel)

    # Fitting the root to a table.

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        """The root's constant before the first scoring step. Targets may be NaN."""
        return 0.0

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        """Before each scoring step: a likelihood with new nuisance parameters, and the shift of f that goes with it."""
        return self, 0.0

    @property
    def deviation(self) -> float | None:
        """Where f is in the series' own units, as a mean is: the deviation of a row whose precision is 1."""
        return None

    def step_weights(self, targets: Floats, forecasts: Floats, responses: Floats) -> Floats | None:
        """Where the kernel clips responses: the share of each that it kept, by which a scoring step weighs its row."""
        return None

    # Building a table from a series.

    @abstractmethod
    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        """The offset, regressors and signals of a forest with no settings."""

    def shift(self, terms: Terms) -> Term:
        """What is added to the offset for the level shifts that the features leave out."""
        return terms.zero

    def signal_columns(self, signals: Sequence[Signal], terms: Terms) -> list[Column]:
        """The user's own signals."""
        return columns_of(signals, terms, False)

    def regressor_columns(self, regressors: Sequence[Signal], terms: Terms, first: int) -> list[Column]:
        """The user's own regressors, on the scale of the link. The training rows start at `first`."""
        return self.signal_columns(regressors, terms)

    def may_wake(self, regressor: Column) -> bool:
        """Whether the root learns this regressor's weight once it moves, if it was constant in training."""
        return True

    def screening_targets(self, targets: Floats, has_offset: bool) -> Floats:
        """What the columns of a wide context are screened against."""
        return targets

    def forecast_name(self, has_offset: bool) -> str:
        """The name of the root's forecast, as a signal."""
        return "linear forecast"

    def forecast_form(self, has_offset: bool) -> str:
        """What the root's forecast measures, without its offset: one of `features.forms`."""
        return forms.NUMBER

    def refine(
        self, terms: Terms, offset: Term, linear: Term, targets: Floats, forecasts: Floats, recipe: Recipe
    ) -> Refinement | None:
        """Columns made from a first root, whose `forecasts` are shift + offset + linear. With any, it is refitted."""
        return None

    # Describing a fit.

    @abstractmethod
    def effect(self, outcomes: Outcomes) -> str:
        """In words, what has followed a state."""

    def settings(self) -> dict[str, float]:
        """The nuisance parameters that a summary shows."""
        return {}
