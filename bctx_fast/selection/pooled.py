"""Choosing the thresholds and the order of a pooled tree by evidence.

The series are laid end to end, with each one's first values left unscored. That one series has the statistics of the
panel, so the ordinary search serves.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.quantizers import Quantiles
from bctx_fast.pooled.fit import PooledFit
from bctx_fast.pooled.forecasts import PooledForecasts
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.model import Pooled
from bctx_fast.pooled.reader import RowReader
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.tracker import untrained
from bctx_fast.pooled.tree_training import AutoregressionPooling, TreePooling, as_one_series
from bctx_fast.pooled.trees import are_tame
from bctx_fast.selection.grid import grid_levels_in
from bctx_fast.selection.search import SearchArguments
from bctx_fast.selection.searchers import Searcher, searcher_for
from bctx_fast.selection.selection import Selection
from bctx_fast.selection.space import Position, Space, build_space
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import Spreading, current_workers


@dataclass(frozen=True, eq=False, repr=False)
class PooledSearch(Pooled):
    """A pooled model and what to search of it, so that a backtest can repeat the search on its training dates."""

    _search_arguments: SearchArguments = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self._pooling(), TreePooling):
            raise InputError(f"{type(self.model).__name__} {self.model._not_searched}")

    def __repr__(self) -> str:
        return self._search_arguments.described(self.unsearched)

    @property
    def unsearched(self) -> Pooled:
        return Pooled(self.model, self.market)

    def _best_on(self, history: PanelHistory) -> Pooled:
        """The candidate with the most evidence on these dates, whose rows count from 0."""
        return _searched(self, history, None, *current_workers()).best


class PooledSelection(Selection[Any]):
    """The evidence of every candidate of a search over a panel. `best` is a `Pooled`, and `fit` its fit.

    A grid of numbers is in the data's own units. A grid of percentiles is of the series in their standard units, so
    that the series may be in any: `best` then has `Quantiles`, and `table` the thresholds of the median series.
    """

    def __init__(
        self,
        search: PooledSearch,
        searcher: Searcher,
        log_evidence: Floats,
        shown: Space,
        levels: Floats | None,
        fitting: Any,
    ) -> None:
        self._rank(log_evidence)
        self._search = search
        self._searcher = searcher
        # The candidates with the user's own prior, and with thresholds in the data's units.
        self._shown = shown
        # The quantile of each point of the grid, if it is one of percentiles.
        self._levels = levels
        # The panel as it was read, its shape and the transform: the first arguments of `Pooled._fit_read`.
        self._fitting = fitting

    @property
    def _space(self) -> Space:
        return self._shown

    def _candidate(self, position: Position) -> Pooled:
        model = self._shown.candidate(position)
        if self._levels is not None:
            points = list(self._shown.choices[position.choice])
            model = replace(model, thresholds=Quantiles(self._levels[points].tolist()))
        return replace(self._search.unsearched, model=model)

    @cached_property
    def fit(self) -> PooledFit:  # type: ignore[override]
        """The fit of `best`."""
        return self.best._fit_read(*self._fitting, self.hold_back, True)

    def forecast(self, *arguments: Any, **options: Any) -> PooledForecasts:  # type: ignore[override]
        """The forecasts of `fit`, with its arguments. A panel's evidence leaves little to the other candidates."""
        return self.fit.forecast(*arguments, **options)


def select_pooled(
    model: Pooled,
    panel: Any,
    arguments: SearchArguments,
    exog: Any,
    context: Any,
    n_jobs: int,
    executor: Executor | None,
) -> PooledSelection:
    """`select`, for a pooled model of one tree."""
    search = PooledSearch(model.model, model.market, _search_arguments=arguments)
    reading, shape = model._read(panel, exog, context)
    history, _ = model._history(reading, shape, len(reading.panel.labels), arguments.transform)
    return _searched(search, history, (reading, shape, arguments.transform), n_jobs, executor)


def _searched(
    search: PooledSearch, history: PanelHistory, fitting: Any, n_jobs: int, executor: Executor | None
) -> PooledSelection:
    """Score every candidate on the panel. `fitting` is as in `PooledSelection`."""
    model = search.unsearched
    pooling = model._pooling()
    assert isinstance(pooling, TreePooling)
    axes = search._search_arguments.axes
    # The sizes of the candidates do not depend on the grid's values.
    sizes: dict[str, Any] = axes | {"grid": None, "n_thresholds": 0}
    largest = build_space(model.model, lambda: np.arange(2.0), **sizes).largest()
    hold_back = Pooled(largest)._hold_back(search._search_arguments.hold_back)
    with Spreading(n_jobs, executor):
        _, reader = untrained(pooling, history, hold_back)
    rows = reader.rows()
    signal = as_one_series(pooling.sample(reader)).signal
    shown = build_space(model.model, lambda: signal, **axes)
    levels = _levels_of(signal, axes, model) if pooling.standardises else None

    # The search runs in standard units, on `space` and `data`. Its results are told in the terms of `shown`.
    data = as_one_series(rows)
    space = shown
    if isinstance(pooling, AutoregressionPooling) and pooling.standardises:
        space = shown._replace(priors=[pooling.standard_prior(prior, data) for prior in shown.priors])
        data = _without_wild_rows(data, shown.orders[-1])
        if levels is None:
            data = data._replace(context=_raw_signal(reader, rows))
        else:
            shown = shown._replace(grid=reader.units.typical().to_signal(shown.grid, 0))
    searcher = searcher_for(space, data, hold_back, history.alphabet)
    by_series = np.argsort(rows.series, kind="stable")
    log_jacobian = -np.log(data.present(rows.units[by_series])).sum()
    log_evidence = searcher.evidences(n_jobs, executor) + log_jacobian
    return PooledSelection(search, searcher, log_evidence, shown, levels, fitting)


def _levels_of(signal: Floats, axes: dict[str, Any], model: Pooled) -> Floats | None:
    """The quantile of each point of the grid, or None if its points are thresholds in the data's units."""
    keeps_own_thresholds = np.all(np.equal(axes["n_thresholds"], 0))
    grid = (model.model.thresholds or Quantiles([0.5])) if keeps_own_thresholds else axes["grid"]
    levels = grid_levels_in(grid, signal)
    if levels is None:
        return None
    # Levels with the same quantile are one point of the grid.
    _, firsts = np.unique(np.quantile(signal, levels), return_index=True)
    return levels[firsts]


def _raw_signal(reader: RowReader, rows: PanelRows) -> Floats:
    """What the tree quantises, in the data's own units, with the series end to end."""
    context = reader.history.kept.context
    if context is not None:
        signal = context[rows.dates, rows.series, 0]
    else:
        # A change over a gap is quantised as a single step. The other values stay exact, as they may tie a threshold.
        scales = reader.units.scale[rows.series]
        single_steps = reader.units.center[rows.series] + scales * rows.data.values
        signal = np.where(rows.units == scales, reader.modelled.values[rows.dates, rows.series], single_steps)
    return read_only(signal[np.argsort(rows.series, kind="stable")])


def _without_wild_rows(data: Observed, order: int) -> Observed:
    """The rows that a pooled autoregression of this order would pass over count as missing."""
    assert data.imputed_variance is not None
    is_tame = are_tame(sliding_window_view(np.append(np.zeros(order), data.values), order + 1))
    return data._replace(imputed_variance=np.where(is_tame, data.imputed_variance, 1.0))
