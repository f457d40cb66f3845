"""The states that each series of a pooled fit passed through."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.pooled.describing import subject_of
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.pooled.reader import RowReader
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.terms import with_panel_columns
from bctx_fast.pooled.tracker import PanelTracker
from bctx_fast.results.locking import locked
from bctx_fast.results.regimes import Regimes, state_names
from bctx_fast.results.tree_queries import TreeQueries
from bctx_fast.results.units import Subject
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd


def _rows_of(panel: PanelTracker, series: int) -> PanelRows:
    """The rows that moved this series' cursor, in standard units."""
    history = panel.history
    if not history.keeps_all:
        raise InputError("A series' states need the panel, which this fit did not keep. Fit again with keep_data=True.")
    unread = Marks.unread(len(history.kept.names))
    modelled = read_on(history, unread, history.first_row, panel.pooling.models_returns)
    reader = RowReader(history, modelled, panel.units, panel.starts, panel.scales_spans, panel.habits)
    rows = reader.rows(np.array([series]))
    return rows.only(rows.moves)


def _as_learnt(panel: PanelTracker, rows: PanelRows) -> Observed:
    """The rows with the columns that the posterior reads: the panel's own for a boosted forest."""
    if hasattr(panel.learner, "market"):
        return with_panel_columns(rows, panel.learner.market).data
    data = rows.data
    if data.context is None or panel.history.wide_context:
        return data
    return data._replace(context=read_only(data.context[:, 0]), context_names=())


def regimes_of(panel: PanelTracker, series: int, member: int | None, depth: int | None) -> Regimes:
    """Replay one series. It has a gap where its values are further apart than they usually are."""
    rows = _rows_of(panel, series)
    posterior = panel.learner.tracker(series, panel.units).posterior
    nodes, _ = posterior.in_sample(_as_learnt(panel, rows), 0, member)
    is_scored = rows.dates >= panel.starts[series]
    dates = rows.dates[is_scored]
    follows = np.diff(dates, prepend=-np.inf) <= panel.units.spacing[series]
    labels = panel.history.kept.labels[dates - panel.history.first_row]
    return Regimes(state_names(posterior.tree(member).trie, nodes[is_scored], depth), labels, follows)


class PanelStates(TreeQueries, ABC):
    """The part of `PooledFit` that follows one series through the states. It needs `keep_data=True`."""

    _panel: PanelTracker

    @abstractmethod
    def _columns(self) -> dict[Any, int]:
        """The number of each series that has started, by name."""

    @property
    def _subject(self) -> Subject:
        return subject_of(self._panel)

    @property
    def _has_covariates(self) -> bool:
        kept = self._panel.history.kept
        return kept.exog is not None or kept.context is not None

    def _subject_of(self, series: int) -> Subject:
        return subject_of(self._panel, series)

    @locked
    def _regimes(self, name: Any, member: int | None, depth: int | None) -> Regimes:
        columns = self._columns()
        if name not in columns:
            raise InputError(f"The fit has no states of a series {name!r}. Choose one of .names.")
        return regimes_of(self._panel, columns[name], member, depth)

    def state_sequence(self, name: Any, *, member: int | None = None) -> "pd.Series":
        """The state of the MAP tree that each observed value of one series fell in.

        Parameters
        ----------
        name
            The series.
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        Series of str
        """
        regimes = self._regimes(name, member, None)
        return pd.Series(regimes.states, regimes.labels, name="state")

    def spells(self, name: Any, *, member: int | None = None, depth: int | None = None) -> "pd.DataFrame":
        """`Fit.spells`, for the series of this name."""
        return self._regimes(name, member, depth).spells()

    def transitions(self, name: Any, *, member: int | None = None, depth: int | None = None) -> "pd.DataFrame":
        """`Fit.transitions`, for the series of this name."""
        return self._regimes(name, member, depth).transitions()

    def durations(self, name: Any, *, member: int | None = None, depth: int | None = None) -> "pd.DataFrame":
        """`Fit.durations`, for the series of this name."""
        return self._regimes(name, member, depth).durations()
