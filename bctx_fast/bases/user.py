"""The interface of base models that users write in plain NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import UserCode
from bctx_fast.utils.types import Floats


class BaseModel(UserCode, ABC):
    """The model inside each state of a `BCTX`. Write `score` and `predictive`; the rest is optional.

    A *state* is whatever `score` returns to describe a node's posterior. Treat it as read-only.
    A model that also defines `statistics` and `score_statistics` updates in O(depth), and may leave out `score`.

    Attributes
    ----------
    order : int, default 0
        How many previous values `regressors` needs.
    family : scipy.stats distribution, optional
        The family of the predictive, such as `scipy.stats.t`. The default is the normal.
    """

    order: int = 0
    family: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.score is BaseModel.score and _defines_sums(cls):
            cls.score = _score_by_sums  # type: ignore[method-assign]

    def prepare(self, y: Floats) -> "BaseModel":
        """A model with any settings fixed from the training values. Leave `self` unchanged."""
        return self

    def regressors(self, lags: Floats, exog: Floats | None) -> Floats:
        """A row for each value, from its lags (most recent first) and its row of exog.

        Parameters
        ----------
        lags : ndarray of shape (n, order)
        exog : ndarray of shape (n, columns), or None

        Returns
        -------
        ndarray of shape (n, k)
            What the other methods get as z. By default, the lags and then exog.
        """
        return lags if exog is None else np.column_stack([lags, exog])

    @abstractmethod
    def score(self, y: Floats, z: Floats, parent: Any) -> tuple[float, Any]:
        """Log Pe and the state of a node, from its values, their regressors and its parent's state.

        Parameters
        ----------
        y : ndarray of shape (n,)
            There is always at least one value.
        z : ndarray of shape (n, k)
        parent : state, or None at the root

        Returns
        -------
        log_pe : float
            The log marginal likelihood of y. It must be finite.
        state : object
        """

    @abstractmethod
    def predictive(self, state: Any, z: Floats) -> Mapping[str, Any]:
        """The arguments of `family` for each row of z, such as {"loc": array, "scale": number}."""

    def statistics(self, y: Floats, z: Floats) -> Floats:
        """A row for each value, whose sum over any values is all that `score_statistics` needs of them."""
        raise NotImplementedError

    def score_statistics(self, total: Floats, parent: Any) -> tuple[float, Any]:
        """What `score` returns, from the sum of a node's rows of `statistics`."""
        raise NotImplementedError

    def empty_state(self, parent: Any) -> Any:
        """The state of a node with no data. A conjugate model returns its prior."""
        return parent

    def params(self, state: Any) -> Mapping[str, float]:
        """Named estimates, for `params()` and `summary()`."""
        return {}

    def draw(self, state: Any, rng: np.random.Generator) -> Any:
        """A state with parameters drawn from the posterior, for intervals and simulated paths."""
        return state


def _defines_sums(kind: type[BaseModel]) -> bool:
    return kind.statistics is not BaseModel.statistics and kind.score_statistics is not BaseModel.score_statistics


def _score_by_sums(self: BaseModel, y: Floats, z: Floats, parent: Any) -> tuple[float, Any]:
    return self.score_statistics(checked_statistics(self, y, z).sum(axis=0), parent)


def is_additive(base: BaseModel) -> bool:
    """Whether it defines both `statistics` and `score_statistics`."""
    return _defines_sums(type(base))


def checked_statistics(base: BaseModel, y: Floats, z: Floats) -> Floats:
    """The user's `statistics`, in shape (len(y), statistics)."""
    rows = np.asarray(base.statistics(y, z), np.float64)
    if rows.ndim != 2 or len(rows) != len(y) or not np.isfinite(rows).all():
        raise InputError(
            f"{type(base).__name__}.statistics must give {len(y)} rows of finite numbers, not shape {rows.shape}."
        )
    return rows
