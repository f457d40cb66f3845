"""Choosing a model by evidence."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data.series import check_length, check_varies, warn_if_few
from bctx_fast.data.streams import join
from bctx_fast.features.history import Admitted, History
from bctx_fast.models.base import Model, checked_model
from bctx_fast.panel.batch import Results, is_many, run_each
from bctx_fast.posterior.average import average_forecast, normalised
from bctx_fast.report.html import table_html
from bctx_fast.results.fit import Fit
from bctx_fast.results.forecast import Forecast, forecast_of
from bctx_fast.results.requests import checked_request
from bctx_fast.selection.searchers import Searcher, searcher_for
from bctx_fast.selection.space import build_space
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.runtime import Progress, warn
from bctx_fast.utils.types import Floats, Seed

# The share of the posterior that an averaged forecast may leave out.
_LEFT_OUT = 1e-6


class Selection:
    """The evidence of every candidate. `best` is the likeliest model, and `fit` its fit."""

    def __init__(self, searcher: Searcher, history: History, admitted: Admitted, log_evidence: Floats) -> None:
        self._searcher, self._log_evidence = searcher, log_evidence.ravel()
        self._history, self._admitted = history, admitted._replace(notes=())
        self._tracker = np.exp(normalised(self._log_evidence))
        self._ranking = np.argsort(-self._log_evidence, kind="stable")

    @cached_property
    def best(self) -> Model:
        """The likeliest candidate."""
        space = self._searcher.space
        return space.candidate(*np.unravel_index(self._ranking[0], space.shape))

    @property
    def hold_back(self) -> int:
        """How many first values were context only. A separate fit needs it to score the same ones."""
        return self._searcher.hold_back

    def __repr__(self) -> str:
        return f"Selection({len(self._ranking):,} candidates, best={self.best!r})"

    @cached_property
    def fit(self) -> Fit[Model]:
        """The fit of `best`."""
        return self.best._fit_rows(copy.copy(self._history), self._admitted, self.hold_back)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each candidate, best first. Depth, beta and prior appear if they were searched."""
        space = self._searcher.space
        choice, depth, beta, prior, order = np.unravel_index(self._ranking, space.shape)
        thresholds = [space.thresholds(number) for number in range(len(space.choices))]
        columns = {
            "order": (space.orders, order, True),
            "thresholds": (thresholds, choice, True),
            "depth": (space.depths, depth, len(space.depths) > 1),
            "beta": (space.betas, beta, len(space.betas) > 1),
            "prior": (space.priors, prior, len(space.priors) > 1),
        }
        table = {
            name: pd.Series(values, dtype=object if None in values else None).to_numpy()[rows]
            for name, (values, rows, shown) in columns.items()
            if shown
        }
        scores = {
            "log_evidence": self._log_evidence[self._ranking],
            "posterior": self._tracker[self._ranking],
        }
        return pd.DataFrame(table | scores).rename_axis("candidate")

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
        """The forecast averaged over candidates and their trees; with "map", the best candidate's MAP tree."""
        searcher, history = self._searcher, copy.copy(self._history)
        history.append(self._admitted, private=True)
        request, origin = checked_request(history, horizon, method, paths, seed, exog, context, index)
        left_out = np.cumsum(self._tracker[self._ranking][::-1])[::-1]
        kept = np.sort(self._ranking[: 1 if request.use_map else np.count_nonzero(left_out > _LEFT_OUT)])
        positions = np.column_stack(np.unravel_index(kept, searcher.space.shape)).tolist()
        with Progress("Averaging", len(kept)) as progress:
            posteriors = progress.track(searcher.posteriors(positions))
            return forecast_of(*average_forecast(posteriors, self._log_evidence[kept], request), origin)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Evidence against threshold, a line for each order. Returns the Axes."""
        from bctx_fast.report.choice_plots import plot_evidence

        return plot_evidence(self.table, ax)

    def _repr_html_(self) -> str:
        return table_html(self.table.head(10))


def select(
    model: Model,
    y: Any,
    orders: Any = None,
    grid: Any = None,
    n_thresholds: Any = 1,
    n_jobs: int = -1,
    executor: Any = None,
    *,
    depths: Any = None,
    betas: Any = None,
    priors: Any = None,
    exog: ArrayLike | None = None,
    context: ArrayLike | None = None,
    hold_back: int | None = None,
    transform: str | None = None,
) -> Any:
    """Score every combination of thresholds and order, on the same values.

    orders: by default 1 to 5, for a model that has an order.
    grid: thresholds to choose from, `Quantiles`, or a number of percentiles from 10 to 90 (default 17).
    n_thresholds: how many to choose; a list tries each number, and 0 keeps the model's own.
    depths, betas, priors: further settings to search; by default the model's own.

    Returns a `Selection`, or for many series (as in `fit_many`) their `Results`.
    """
    if reason := checked_model(model)._not_searched:
        raise InputError(f"{type(model).__name__} {reason}")
    axes = {
        "orders": orders,
        "grid": grid,
        "n_thresholds": n_thresholds,
        "depths": depths,
        "betas": betas,
        "priors": priors,
    }
    if is_many(y):
        return Results(
            run_each(
                select,
                model,
                y,
                exog,
                context,
                axes | {"hold_back": hold_back, "transform": transform},
                n_jobs,
                executor,
            )
        )
    given, alphabet = model._observe(y, exog, context)
    history, admitted = model._begin(join([given]), alphabet, True, transform)
    data = admitted.data
    check_length(data, 0)
    if alphabet is None:
        check_varies(data.values)
    space = build_space(model, lambda: model._signal(data), **axes)
    hold_back = space.candidate(0, -1, 0, 0, -1)._checked_hold_back(data, hold_back)
    searcher = searcher_for(space, data, hold_back, alphabet)
    for note in admitted.notes:
        warn(note)
    warn_if_few(data, hold_back, math.prod(space.shape))
    return Selection(searcher, history, admitted, searcher.evidences(n_jobs, executor))
