"""The result of a search: every candidate's evidence."""

import copy
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.features.history import Admitted, History
from bctx_fast.models.base import Model
from bctx_fast.posterior.average import average_forecast, normalised
from bctx_fast.report.html import table_html
from bctx_fast.results.fit import Fit
from bctx_fast.results.forecast import Forecast, forecast_of
from bctx_fast.results.requests import checked_request
from bctx_fast.selection.search import Search, worth_averaging
from bctx_fast.selection.searchers import Searcher
from bctx_fast.selection.space import Position, Space
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints, Seed

ModelT = TypeVar("ModelT", bound=Model)

_ROWS_IN_A_NOTEBOOK = 10


class Selection(Generic[ModelT]):
    """The evidence of every candidate of a search. Made by `select`.

    `backtest` and `race` take it as a model. They repeat its search on their training values alone.

    Attributes
    ----------
    best : Model
        The candidate with the most evidence.
    fit : Fit
        The fit of `best`.
    table : pandas.DataFrame
        A row for each candidate, best first.
    grid : ndarray
        The thresholds that were tried.
    hold_back : int
        How many of the first values were context only.
    """

    # The search as a model, where a backtest can repeat it.
    _search: Any = None

    def __init__(
        self, search: Search, searcher: Searcher, history: History, admitted: Admitted, log_evidence: Floats
    ) -> None:
        self._search = search
        self._searcher = searcher
        self._history = history
        # `select` has given the notes as warnings.
        self._admitted = admitted._replace(notes=())
        self._rank(log_evidence)

    def _rank(self, log_evidence: Floats) -> None:
        self._log_evidence = log_evidence.ravel()
        self._probabilities = np.exp(normalised(self._log_evidence))
        self._ranking = np.argsort(-self._log_evidence, kind="stable")

    @property
    def _space(self) -> Space:
        """The candidates, as the user is shown them."""
        return self._searcher.space

    def _candidate(self, position: Position) -> Any:
        return self._space.candidate(position)

    def _repeated(self) -> Any:
        """A model that runs this search on whatever values it is trained on."""
        if self._search is None:
            raise InputError(
                f"A backtest cannot repeat the search of a {type(self.best).__name__}. "
                "Search the values before test_start, and backtest the best."
            )
        return self._search

    @property
    def grid(self) -> Floats:
        """The thresholds that were tried, in increasing order."""
        return self._space.grid.copy()

    @cached_property
    def best(self) -> ModelT:
        """The candidate with the most evidence."""
        (position,) = self._space.positions(self._ranking[:1])
        return self._candidate(position)

    @property
    def hold_back(self) -> int:
        """How many first values were context only. A separate fit needs it to score the same ones."""
        return self._searcher.hold_back

    def __repr__(self) -> str:
        return f"Selection({len(self._ranking):,} candidates, best={self.best!r})"

    @cached_property
    def fit(self) -> Fit[ModelT]:
        """The fit of `best`."""
        return self.best._fit_rows(copy.copy(self._history), self._admitted, self.hold_back)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each candidate, best first, with its order, thresholds, log evidence and posterior probability.

        Depth, beta and prior appear if they were searched. All candidates are equally likely beforehand.
        """
        return self._table()

    def _table(self) -> "pd.DataFrame":
        space = self._space
        choice, depth, beta, prior, order = np.unravel_index(self._ranking, space.shape)
        thresholds = [space.thresholds(number) for number in range(len(space.choices))]
        columns = {"order": _column(space.orders, order), "thresholds": _column(thresholds, choice)}
        if len(space.depths) > 1:
            columns["depth"] = _column(space.depths, depth)
        if len(space.betas) > 1:
            columns["beta"] = _column(space.betas, beta)
        if len(space.priors) > 1:
            columns["prior"] = _column(space.priors, prior)
        columns["log_evidence"] = self._log_evidence[self._ranking]
        columns["posterior"] = self._probabilities[self._ranking]
        return pd.DataFrame(columns).rename_axis("candidate")

    def to_frame(self) -> "pd.DataFrame":
        """A copy of `table`."""
        return self.table.copy()

    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: Seed = 0,
        *,
        exog: ArrayLike | None = None,
        context: ArrayLike | None = None,
        index: ArrayLike | None = None,
    ) -> Forecast:
        """Forecast from all candidates, each weighted by its posterior probability.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps ahead.
        method : {"average", "map"}, default "average"
            Average over the candidates and their trees, or use the MAP tree of the best candidate.
        paths : int, default 10000
            How many paths to simulate for the steps after the first, which is exact.
        seed : int, numpy.random.Generator or None, default 0
            The source of the paths' randomness.
        exog : array-like, optional
            A future row for each step. Dated rows are matched by date.
        context : array-like, optional
            The next `horizon - 1` values of a context series.
        index : array-like, optional
            The labels of the steps, where the calendar cannot know them.

        Returns
        -------
        Forecast
        """
        history = copy.copy(self._history)
        history.append(self._admitted, private=True)
        request, origin = checked_request(history, horizon, method, paths, seed, exog, context, index)
        count = 1 if request.use_map else self._count_worth_averaging()
        # In the order of the space, a sweep moves least from one candidate to the next.
        kept = np.sort(self._ranking[:count])
        positions = self._searcher.space.positions(kept)
        with Progress("Averaging", len(kept)) as progress:
            trackers = progress.track(self._searcher.trackers(positions))
            first_step, later_steps = average_forecast(trackers, self._log_evidence[kept], request)
            return forecast_of(first_step, later_steps, origin)

    def _count_worth_averaging(self) -> int:
        """How many of the best candidates hold all but a negligible share of the posterior."""
        return len(worth_averaging(self._log_evidence))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the evidence against the threshold, with a line for each order.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bctx_fast.report.choice_plots import plot_evidence

        return plot_evidence(self.table, ax)

    def _repr_html_(self) -> str:
        return table_html(self.table.head(_ROWS_IN_A_NOTEBOOK))


def _column(values: list[Any], rows: Ints) -> Any:
    """These rows of `values`, as an array in which None stays None and a tuple stays one entry."""
    return pd.Series(values, dtype=object if None in values else None).to_numpy()[rows]
