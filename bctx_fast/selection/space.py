"""The candidates of a search."""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.features.quantizers import resolve_thresholds
from bctx_fast.selection.grid import Grid, grid_values
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

Wholes = int | Iterable[int]

_DEFAULT_ORDERS = range(1, 6)


class Position(NamedTuple):
    """One candidate, as an index along each axis of a `Space`."""

    choice: int = 0
    depth: int = 0
    beta: int = 0
    prior: int = 0
    order: int = 0


class Space(NamedTuple):
    """Every combination of these settings. One that the model lacks has the single value None."""

    # Any model that is a dataclass.
    model: Any
    grid: Floats
    # Each set of thresholds, as positions in the grid. A model without thresholds has one empty set.
    choices: list[tuple[int, ...]]
    # Depths and orders increase.
    depths: list[Any]
    betas: list[float | None]
    priors: list[Any]
    orders: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis, in the order of `Position`."""
        return len(self.choices), len(self.depths), len(self.betas), len(self.priors), len(self.orders)

    def positions(self, flat: Iterable[int]) -> list[Position]:
        """The candidates at these flat indices."""
        indices = np.column_stack(np.unravel_index(np.fromiter(flat, np.int64), self.shape))
        return [Position(*row) for row in indices.tolist()]

    def thresholds(self, choice: int) -> tuple[float, ...]:
        return tuple(self.grid[list(self.choices[choice])].tolist())

    def candidate(self, position: Position) -> Any:
        """The model with those of this position's settings that it has."""
        settings = {
            "thresholds": self.thresholds(position.choice),
            "depth": self.depths[position.depth],
            "beta": self.betas[position.beta],
            "order": self.orders[position.order],
            self.model._prior_setting: self._prior_at(position),
        }
        own = settings_of(self.model)
        return replace(self.model, **{name: value for name, value in settings.items() if name in own})

    def largest(self) -> Any:
        """The candidate of the greatest depth and order, which holds back the most values."""
        return self.candidate(Position(depth=-1, order=-1))

    def _prior_at(self, position: Position) -> Any:
        prior = self.priors[position.prior]
        order, max_order = self.orders[position.order], self.orders[-1]
        if self.model._is_autoregression and prior is not None and order != max_order:
            return _for_lower_order(prior, order, max_order, self.model.intercept)
        return prior


def _for_lower_order(prior: Any, order: int, max_order: int, intercept: bool) -> Any:
    """An AR prior's vectors and matrices are given for the largest order. Drop the entries of the lags past `order`."""
    first_lag = 1 if intercept else 0
    dropped = range(first_lag + order, first_lag + max_order)
    shortened = {}
    for name, given in (("mean", prior.mean), ("cov", prior.cov)):
        value = np.array(given)
        if value.ndim and len(value) < dropped.stop:
            raise InputError(
                f"The prior's {name} has {len(value)} entries. Size it for the largest order, {max_order}."
            )
        for axis in range(value.ndim):
            value = np.delete(value, dropped, axis)
        shortened[name] = value
    return replace(prior, **shortened)


def settings_of(model: Any) -> set[str]:
    """The names of a model's settings."""
    return {field.name for field in fields(model)}


def _refuse_if_given(model: Any, argument: str, given: Any) -> None:
    if given is not None:
        raise InputError(f"{type(model).__name__} has no {argument} to search. Leave {argument}= out.")


def options_of(model: Any, setting: str, argument: str, given: Any, default: Iterable[Any] | None = None) -> list[Any]:
    """The distinct values of one setting to try, each checked by the model itself.

    `given` is the value of `select`'s `argument`: one value, several, or None for `default` or else the model's own.
    """
    if setting not in settings_of(model):
        _refuse_if_given(model, argument, given)
        return [None]
    if given is None:
        given = default or [getattr(model, setting)]
    values = given if isinstance(given, Iterable) else [given]
    checked = [getattr(replace(model, **{setting: value}), setting) for value in values]
    if not checked:
        raise InputError(f"{argument} is empty. Give at least one.")
    return list(dict.fromkeys(checked))


def build_space(
    model: Any,
    signal: Callable[[], Floats],
    orders: Wholes | None,
    grid: Grid,
    n_thresholds: Wholes,
    depths: Wholes | None,
    betas: Any,
    priors: Any,
) -> Space:
    """Check `select`'s arguments, and list the candidates. `signal` gives the values that the model quantises."""
    space = Space(
        model=model,
        grid=np.zeros(0),
        choices=[()],
        depths=sorted(options_of(model, "depth", "depths", depths)),
        betas=options_of(model, "beta", "betas", betas),
        priors=options_of(model, model._prior_setting, "priors", priors),
        orders=sorted(options_of(model, "order", "orders", orders, _DEFAULT_ORDERS)),
    )
    asked = np.asarray(n_thresholds).ravel().tolist()
    counts = sorted({checks.whole("n_thresholds", count, 0, checks.MAX_SYMBOLS - 1) for count in asked})
    other_settings = math.prod(space.shape)
    _check_size(1, other_settings)

    if "thresholds" not in settings_of(model):
        _refuse_if_given(model, "grid", grid)
        return space
    if counts == [0]:
        own = resolve_thresholds(model.thresholds, signal())
        return space._replace(grid=np.array(own), choices=[tuple(range(len(own)))])

    values = grid_values(grid, signal())
    if not counts or counts[0] == 0 or counts[-1] > len(values):
        raise InputError(
            f"n_thresholds is {n_thresholds}, and the grid has {len(values)} distinct values. "
            "Ask for between 1 and that many, or for 0 alone to keep the model's thresholds."
        )
    _check_size(sum(math.comb(len(values), count) for count in counts), other_settings)
    choices = [choice for count in counts for choice in combinations(range(len(values)), count)]
    return space._replace(grid=values, choices=choices)


def _check_size(choices: int, settings: int) -> None:
    if choices * settings > checks.MAX_CANDIDATES:
        raise InputError(
            f"This search has {choices * settings:,} candidates ({choices:,} sets of thresholds times {settings:,} "
            f"other settings), past the limit of {checks.MAX_CANDIDATES:,}. "
            "Use a coarser grid, a smaller n_thresholds, or fewer orders, depths or betas."
        )
