"""The candidates of a search."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import as_floats
from bctx_fast.features.quantizers import Quantiles, resolve_thresholds
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

_DEFAULT_ORDERS = range(1, 6)
_DEFAULT_POINTS = 17


class Space(NamedTuple):
    """Every combination of these. A setting that the model lacks is the single value None."""

    model: Any
    grid: Floats
    # Positions in the grid, for each set of thresholds.
    choices: list[tuple[int, ...]]
    depths: list[int]
    betas: list[float | None]
    priors: list[Any]
    orders: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.choices), len(self.depths), len(self.betas), len(self.priors), len(self.orders)

    def thresholds(self, choice: int) -> tuple[float, ...]:
        return tuple(self.grid[list(self.choices[choice])].tolist())

    def candidate(self, choice: int, depth: int, beta: int, prior: int, order: int) -> Any:
        settings: dict[str, Any] = {"depth": self.depths[depth], "beta": self.betas[beta]}
        if self.choices[choice]:
            settings["thresholds"] = self.thresholds(choice)
        if self.orders[order] is not None:
            settings["order"] = self.orders[order]
        if name := prior_setting(self.model):
            settings[name] = self.prior_for(prior, order)
        return replace(self.model, **settings)

    def prior_for(self, prior: int, order: int) -> Any:
        """Vectors and matrices are given for the largest order, and lose the entries of the other lags."""
        given, top = self.priors[prior], self.orders[-1]
        if not hasattr(given, "cov") or self.orders[order] == top:
            return given
        dropped = range(self.model.intercept + self.orders[order], self.model.intercept + top)
        cut = {}
        for name in ("mean", "cov"):
            value = np.array(getattr(given, name))
            if value.ndim and len(value) < dropped.stop:
                raise InputError(f"The prior's {name} has {len(value)} entries. Size it for the largest order, {top}.")
            for axis in range(value.ndim):
                value = np.delete(value, dropped, axis)
            cut[name] = value
        return replace(given, **cut)


def prior_setting(model: Any) -> str | None:
    return next((name for name in ("prior", "concentration") if hasattr(model, name)), None)


def _options(model: Any, setting: str | None, plural: str, given: Any, default: Any = None) -> list[Any]:
    """The distinct values to try, each checked by the model itself."""
    if setting is None or not hasattr(model, setting):
        if given is not None:
            raise InputError(f"{type(model).__name__} has no {plural} to search. Leave {plural}= out.")
        return [None]
    if given is None:
        given = default or [getattr(model, setting)]
    values = given if hasattr(given, "__iter__") else [given]
    checked = list(dict.fromkeys(getattr(replace(model, **{setting: value}), setting) for value in values))
    if not checked:
        raise InputError(f"{plural} is empty. Give at least one.")
    return checked


def _grid(grid: Any, signal: Floats) -> Floats:
    if grid is None or isinstance(grid, numbers.Integral):
        points = checks.whole(
            "grid, as a number of points,",
            _DEFAULT_POINTS if grid is None else grid,
            1,
            checks.MAX_CANDIDATES,
        )
        return np.unique(np.quantile(np.sort(signal), np.linspace(10, 90, points) / 100 if points > 1 else 0.5))
    if isinstance(grid, Quantiles):
        return np.unique(np.quantile(np.sort(signal), grid.levels))
    values = np.atleast_1d(as_floats(grid, "grid"))
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise InputError("grid must be finite thresholds, a number of points, or Quantiles.")
    return np.unique(values)


def build_space(
    model: Any,
    signal: Callable[[], Floats],
    orders: Any,
    grid: Any,
    n_thresholds: Any,
    depths: Any,
    betas: Any,
    priors: Any,
) -> Space:
    others = (
        sorted(_options(model, "depth", "depths", depths)),
        _options(model, "beta", "betas", betas),
        _options(model, prior_setting(model), "priors", priors),
        sorted(_options(model, "order", "orders", orders, _DEFAULT_ORDERS)),
    )
    counts = sorted(
        {checks.whole("n_thresholds", n, 0, checks.MAX_SYMBOLS - 1) for n in np.ravel(n_thresholds).tolist()}
    )
    _check_size(1, others)
    if not hasattr(model, "thresholds"):
        _options(model, None, "grid", grid)
        return Space(model, np.zeros(0), [()], *others)
    if counts == [0]:
        own = resolve_thresholds(model.thresholds, signal())
        return Space(model, np.array(own), [tuple(range(len(own)))], *others)
    points = _grid(grid, signal())
    if not counts or counts[0] == 0 or counts[-1] > len(points):
        raise InputError(
            f"n_thresholds is {n_thresholds}, and the grid has {len(points)} distinct values. "
            "Ask for between 1 and that many, or for 0 alone to keep the model's thresholds."
        )
    _check_size(sum(math.comb(len(points), n) for n in counts), others)
    return Space(model, points, [c for n in counts for c in combinations(range(len(points)), n)], *others)


def _check_size(choices: int, others: Sequence[list[Any]]) -> None:
    settings = math.prod(map(len, others))
    if choices * settings > checks.MAX_CANDIDATES:
        raise InputError(
            f"This search has {choices * settings:,} candidates ({choices:,} sets of thresholds times {settings:,} "
            f"other settings), past the limit of {checks.MAX_CANDIDATES:,}. "
            "Use a coarser grid, a smaller n_thresholds, or fewer orders, depths or betas."
        )
