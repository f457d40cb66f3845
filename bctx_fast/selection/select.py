"""Choosing a model by evidence."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypedDict, Unpack, overload

from numpy.typing import ArrayLike

from bctx_fast.data.series import warn_if_few
from bctx_fast.data.streams import join
from bctx_fast.joint.protocol import JointModel
from bctx_fast.panel.batch import Results, is_many, run_each
from bctx_fast.pooled.model import Pooled
from bctx_fast.selection.grid import Grid
from bctx_fast.selection.pooled import PooledSearch, PooledSelection, select_pooled
from bctx_fast.selection.search import Search, SearchArguments
from bctx_fast.selection.selection import ModelT, Selection
from bctx_fast.selection.space import Wholes
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

if TYPE_CHECKING:
    from bctx_fast.selection.var import VARSelection
    from bctx_fast.var.model import BCTVAR

Betas = float | Iterable[float | None] | None


class _Frame(Protocol):
    """A pandas or polars table, which holds many series."""

    @property
    def columns(self) -> Any: ...


class _Keywords(TypedDict, total=False):
    """The keyword-only arguments of `select`, for its overloads."""

    depths: Wholes | None
    betas: Betas
    priors: Any
    exog: Any
    context: Any
    hold_back: int | None
    transform: str | Mapping[Any, str | None] | None


@overload
def select(
    model: "BCTVAR",
    y: Any,
    orders: Wholes | None = ...,
    grid: Grid = ...,
    n_thresholds: Wholes = ...,
    n_jobs: int = ...,
    executor: Any = ...,
    **keywords: Unpack[_Keywords],
) -> "VARSelection": ...


@overload
def select(
    model: Pooled,
    y: Mapping[Any, Any] | _Frame,
    orders: Wholes | None = ...,
    grid: Grid = ...,
    n_thresholds: Wholes = ...,
    n_jobs: int = ...,
    executor: Any = ...,
    **keywords: Unpack[_Keywords],
) -> PooledSelection: ...


@overload
def select(
    model: ModelT,
    y: Mapping[Any, Any] | _Frame,
    orders: Wholes | None = ...,
    grid: Grid = ...,
    n_thresholds: Wholes = ...,
    n_jobs: int = ...,
    executor: Any = ...,
    **keywords: Unpack[_Keywords],
) -> Results[Selection[ModelT]]: ...


@overload
def select(
    model: ModelT,
    y: ArrayLike,
    orders: Wholes | None = ...,
    grid: Grid = ...,
    n_thresholds: Wholes = ...,
    n_jobs: int = ...,
    executor: Any = ...,
    **keywords: Unpack[_Keywords],
) -> Selection[ModelT]: ...


def select(
    model: "ModelT | Pooled | BCTVAR",
    y: Any,
    orders: Wholes | None = None,
    grid: Grid = None,
    n_thresholds: Wholes = 1,
    n_jobs: int = -1,
    executor: Any = None,
    *,
    depths: Wholes | None = None,
    betas: Betas = None,
    priors: Any = None,
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
    transform: Any = None,
) -> "Selection[ModelT] | Results[Selection[ModelT]] | PooledSelection | VARSelection":
    """Score every combination of thresholds and order by its evidence, on the same values.

    Parameters
    ----------
    model : Model
        A tree model, such as `BCTAR()`. It gives the settings that are not searched. With `Pooled(BCTAR())` or
        `BCTVAR()` there is one search, for all the series together.
    y : array-like, dict or DataFrame
        One series, or many as in `fit_many`.
    orders : int or sequence of int, optional
        By default 1 to 5, for a model that has an order.
    grid : int, sequence of float or Quantiles, optional
        The thresholds to choose from. A whole number means that many percentiles from 10 to 90; the default is 17.
        Where most of them coincide, as on ticks, it means up to that many midpoints between distinct values.
    n_thresholds : int or sequence of int, default 1
        How many thresholds to choose. A sequence tries each number, and 0 keeps the model's own thresholds.
    n_jobs : int, default -1
        The number of threads; -1 is all cores. Results do not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the tasks in place of the threads.
    depths, betas, priors : a value or a sequence, optional
        Further settings to search; by default the model's own. For `BCT`, `priors` are concentrations. The vectors
        and matrices of an AR prior are sized for the largest order.
    exog, context, transform : optional
        As in `Model.fit`.
    hold_back : int, optional
        How many of the first values are context only. By default, what the largest depth and order need.

    Returns
    -------
    Selection or Results
        A `Selection`, or for many series a `Selection` for each by name.

    Raises
    ------
    InputError
        If the model lacks a setting that was given to search, or if there are too many candidates.

    Examples
    --------
    >>> import bctx_fast as bx
    >>> found = bx.select(bx.BCTAR(), bx.simulate("sim1", 600, seed=0), orders=[1, 2, 3], grid=[-0.5, 0.0, 0.5])
    >>> found.best.order, found.best.thresholds
    (2, (0.0,))
    """
    axes: dict[str, Any] = {
        "orders": orders,
        "grid": grid,
        "n_thresholds": n_thresholds,
        "depths": depths,
        "betas": betas,
        "priors": priors,
    }
    # An iterator could be read only once, and each series, and any backtest, reads these again.
    axes = {name: list(given) if isinstance(given, Iterator) else given for name, given in axes.items()}
    if isinstance(model, JointModel):
        from bctx_fast.selection.var import select_var
        from bctx_fast.var.model import BCTVAR

        if not isinstance(model, BCTVAR):
            raise InputError(f"{type(model).__name__} has no thresholds or orders to select. Fit it as it is.")
        return select_var(model, y, axes, exog, context, hold_back, transform, n_jobs, executor)
    arguments = SearchArguments(axes, hold_back, transform, exog is not None, context is not None)
    if isinstance(model, Pooled):
        return select_pooled(model, y, arguments, exog, context, n_jobs, executor)
    search = Search(model, arguments)
    if is_many(y):
        options = axes | {"hold_back": hold_back, "transform": transform}
        return Results(run_each(select, model, y, exog, context, options, n_jobs, executor))

    given, alphabet = model._observe(y, exog, context)
    history, admitted = model._begin(join([given]), alphabet, True, transform)
    data = admitted.data
    searcher = search.searcher(data, hold_back, alphabet)
    for note in admitted.notes:
        warn(note)
    warn_if_few(data, searcher.hold_back, math.prod(searcher.space.shape))
    return Selection(search, searcher, history, admitted, searcher.evidences(n_jobs, executor))


def search_of(model: Any, **axes: Any) -> Search | PooledSearch:
    """What a backtest makes of `select(model, y, **axes)`, without the cost of searching all of y."""
    defaults = {"orders": None, "grid": None, "n_thresholds": 1, "depths": None, "betas": None, "priors": None}
    arguments = SearchArguments(defaults | axes, was_run=False)
    if isinstance(model, Pooled):
        return PooledSearch(model.model, model.market, _search_arguments=arguments)
    return Search(model, arguments)
