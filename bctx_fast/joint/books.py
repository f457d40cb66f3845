"""Portfolios: their positions, their profits, and each position's part in their expected shortfall."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import as_floats, is_pandas
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import REPLICATES
from bctx_fast.joint.protocol import JointPaths, JointStep, places_of
from bctx_fast.joint.scenarios import Sampling, Scenarios
from bctx_fast.joint.tabulated import point_mass_table, quantile_table, tabulated
from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

# A series' simulated return since the origin is capped at this quantile of its paths. The exponential of a t has no
# mean, so otherwise one path could decide the expected shortfall of a short position.
RETURN_CAP = 0.9995
_COMPOUNDING = ("logreturn", "return")
# Log returns stop here, so that their exponentials are finite.
_MOST_LOG_RETURN = 100.0
# An error lists at most this many names.
_NAMES_SHOWN = 5


def columns_of(given: Sequence[Any], names: Sequence[Any], errors: Mapping[Any, str]) -> Ints:
    """The position in `names` of each name that has a weight. `errors` says why some series have no forecast."""
    if len(set(given)) < len(given):
        repeated = next(name for name in given if given.count(name) > 1)
        raise InputError(f"weights names {repeated!r} more than once. Add its positions together.")
    column_of = {name: column for column, name in enumerate(names)}
    unknown = [name for name in given if name not in column_of]
    if unknown:
        reason = errors.get(unknown[0], f"The series are {_listed(names)}; see .names.")
        raise InputError(f"There is a weight for {_listed(unknown)}, and no forecast of that name. {reason}")
    return np.array([column_of[name] for name in given], int)


def _listed(names: Sequence[Any]) -> str:
    shown = ", ".join(repr(name) for name in names[:_NAMES_SHOWN])
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN:,} more"


def check_amounts(amounts: Floats, given: Sequence[Any]) -> None:
    """Refuse weights, with a last axis over the names given, that are not finite or that hold nothing."""
    is_bad = ~(np.abs(np.atleast_2d(amounts)) <= MAX_MAGNITUDE).all(axis=0)
    if is_bad.any():
        raise InputError(
            f"The weight of {given[int(is_bad.argmax())]!r} is NaN or infinite, or past the limit of "
            f"{MAX_MAGNITUDE:g}. Give 0 for no position."
        )
    if not amounts.any():
        raise InputError("The portfolio is empty. Give at least one weight that is not 0.")


def read_weights(weights: Any, names: Sequence[Any], errors: Mapping[Any, str]) -> Floats:
    """The amount held of each of `names`, from a dict or a Series by name. Names that it leaves out get 0."""
    if not (isinstance(weights, Mapping) or is_pandas(weights, "Series")):
        raise InputError(
            f"weights must be a dict or a Series by name, such as {{{names[0]!r}: 1.0}}, not {type(weights).__name__}."
        )
    given = list(weights.keys())
    columns = columns_of(given, names, errors)
    own = as_floats([weights[name] for name in given], "weights")
    if own.ndim != 1:
        raise InputError("weights must have one number for each name.")
    check_amounts(own, given)
    amounts = np.zeros(len(names))
    amounts[columns] = own
    return amounts


class Book(NamedTuple):
    """Positions that are bought at an origin and held. No amount is 0."""

    # The places of their series in the origin's `JointStep`.
    places: Ints
    amounts: Floats
    transform: str | None

    @classmethod
    def of(cls, amounts: Floats, step: JointStep, transform: str | None, held: Bools | None = None) -> "Book":
        """From an amount for each of the panel's series. Those that the step lacks, or that are not `held`, are out."""
        places = places_of(np.arange(len(amounts)), step)
        is_in = (amounts != 0) & (places >= 0)
        if held is not None:
            is_in &= held
        return cls(places[is_in], amounts[is_in], transform)

    @property
    def _compounds_logs(self) -> bool:
        return self.transform == "logreturn"

    def first_step(self, step: JointStep, sampling: Sampling) -> Mixture:
        """The distribution of the first profit: exact where the model has it, and otherwise from scenarios."""
        if not len(self.places):
            return tabulated(point_mass_table()[None])
        exact = self._exact_first_step(step)
        return self._profit_in(self._scenarios(step, sampling)) if exact is None else exact

    def replicated_first_step(self, step: JointStep, sampling: Sampling) -> tuple[Mixture, list[Mixture]]:
        """`first_step`, and the same from each independent set of its scenarios. An exact one has no such sets."""
        exact = self._exact_first_step(step)
        if exact is not None:
            return exact, []
        drawn = self._scenarios(step, sampling)
        replicates = [self._profit_in(drawn.one_in(REPLICATES, number)) for number in range(REPLICATES)]
        return self._profit_in(drawn), replicates

    def _exact_first_step(self, step: JointStep) -> Mixture | None:
        return None if self._compounds_logs else step.exact_sum(self.places, self.amounts)

    def _scenarios(self, step: JointStep, sampling: Sampling) -> Scenarios:
        return step.scenarios(self.places, self.amounts, self._compounds_logs, sampling)

    def _profit_in(self, drawn: Scenarios) -> Mixture:
        return tabulated(quantile_table(drawn.values @ self.amounts, drawn.probabilities)[None])

    def first_tail_losses(self, step: JointStep, sampling: Sampling, alpha: float) -> Floats:
        """Each position's mean loss on the first step, in the worst share alpha of the book's outcomes."""
        drawn = self._scenarios(step, sampling)
        return -self.amounts * (tail_weights(drawn.values @ self.amounts, drawn.probabilities, alpha) @ drawn.values)

    def position_paths(self, paths: JointPaths) -> Iterator[Floats]:
        """Each position's profit in each step of each path, shape (horizon, paths)."""
        for place, amount in zip(self.places.tolist(), self.amounts.tolist(), strict=True):
            checkpoint()
            yield amount * unit_profits(paths.of(place).samples, self.transform, capped=True)


def unit_profits(values: Floats, transform: str | None, capped: bool = False) -> Floats:
    """The profit in each step from holding 1 since the origin, with steps along the first axis.

    Returns compound, so that the steps add up to the whole return. Any other values are their own profits. With
    `capped`, the last axis is over paths, and the return since the origin stops at its `RETURN_CAP` quantile.
    """
    if transform not in _COMPOUNDING:
        return values
    if transform == "logreturn":
        growth = np.exp(np.minimum(np.cumsum(values, axis=0), _MOST_LOG_RETURN))
    else:
        # A price cannot fall below 0.
        growth = np.cumprod(np.maximum(1 + values, 0), axis=0)
    if capped:
        growth = np.minimum(growth, np.quantile(growth, RETURN_CAP, axis=-1, keepdims=True))
    return np.diff(growth, axis=0, prepend=1.0)


def tail_weights(profits: Floats, probabilities: Floats, alpha: float) -> Floats:
    """Each draw's probability, given that the profit is among the worst share alpha."""
    order = np.argsort(profits)
    weights = np.empty(len(profits))
    weights[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), alpha), prepend=0.0)
    return weights / alpha


def summing_to(parts: Floats, total: float) -> Floats:
    """The parts, with what they lack of the total shared among them by their sizes."""
    sizes = np.abs(parts)
    return parts + (total - parts.sum()) * sizes / sizes.sum()
