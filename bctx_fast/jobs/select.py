"""Choosing a model by evidence."""

from functools import cached_property
from typing import Any

import numpy as np

from bctx_fast._data.history import History
from bctx_fast._data.series import Observed, check_length, check_varies, observe
from bctx_fast._data.streams import join
from bctx_fast._ensemble import average_outlook, normalised
from bctx_fast._runtime import Progress
from bctx_fast._types import Floats
from bctx_fast.fit import Fit
from bctx_fast.forecast import Forecast
from bctx_fast.jobs.batch import is_many, run_many
from bctx_fast.jobs.search.searchers import Searcher, searcher_for
from bctx_fast.jobs.search.space import build_space
from bctx_fast.models.base import Model, checked_model

# The share of the posterior that an averaged forecast may leave out.
_LEFT_OUT = 1e-6


class Selection:
    """The evidence of every candidate. `best` is the likeliest model, and `fit` its fit."""

    def __init__(self, searcher: Searcher, data: Observed, log_evidence: Floats) -> None:
        self._searcher, self._data, self._log_evidence = searcher, data, log_evidence.ravel()
        self._posterior = np.exp(normalised(self._log_evidence))
        self._ranking = np.argsort(-self._log_evidence, kind="stable")
        self.best = searcher.space.candidate(*np.unravel_index(self._ranking[0], log_evidence.shape))
        #: How many first values were context only. A separate fit needs it to score the same ones.
        self.hold_back = searcher.hold_back

    def __repr__(self) -> str:
        return f"Selection({len(self._ranking):,} candidates, best={self.best!r})"

    @cached_property
    def fit(self) -> Fit:
        return self.best._fit_observed(self._data, self._searcher.alphabet, self.hold_back, keep_data=True)

    @cached_property
    def table(self) -> Any:
        """A row for each candidate, best first. Depth, beta and prior appear if they were searched."""
        import pandas as pd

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
            "posterior": self._posterior[self._ranking],
        }
        return pd.DataFrame(table | scores).rename_axis("candidate")

    def to_frame(self) -> Any:
        return self.table.copy()

    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: Any = 0,
        *,
        exog: Any = None,
        context: Any = None,
    ) -> Forecast:
        """The forecast averaged over candidates and their trees; with "map", the best candidate's MAP tree."""
        searcher = self._searcher
        # Checks the request against the searched series, whatever has become of `self.fit`.
        shell = Fit(self.best, None, History(self._data, keep=False), searcher.alphabet)  # type: ignore[arg-type]
        outlook = shell._outlook(horizon, method, paths, seed, exog, context)
        left_out = np.cumsum(self._posterior[self._ranking][::-1])[::-1]
        kept = np.sort(self._ranking[: 1 if outlook.use_map else np.count_nonzero(left_out > _LEFT_OUT)])
        positions = np.column_stack(np.unravel_index(kept, searcher.space.shape)).tolist()
        with Progress("Averaging", len(kept)) as progress:
            cores = progress.track(searcher.cores(positions))
            return shell._forecast(outlook, *average_outlook(cores, self._log_evidence[kept], outlook))

    def plot(self, ax: Any = None) -> Any:
        """Evidence against threshold, a line for each order. Returns the Axes."""
        from bctx_fast.report.choice_plots import plot_evidence

        return plot_evidence(self.table, ax)

    def _repr_html_(self) -> str:
        from bctx_fast.report.html import table_html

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
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
) -> Any:
    """Score every combination of thresholds and order, on the same values.

    orders: by default 1 to 5, for a model that has an order.
    grid: thresholds to choose from, `Quantiles`, or a number of percentiles from 10 to 90 (default 17).
    n_thresholds: how many to choose; a list tries each number, and 0 keeps the model's own.
    depths, betas, priors: further settings to search; by default the model's own.

    Returns a `Selection`, or for many series (as in `fit_many`) their `Results`.
    """
    if not hasattr(checked_model(model), "beta"):
        raise ValueError(f"{type(model).__name__} searches inside its own fit. Call fit, or select with BCTAR.")
    axes = {
        "orders": orders,
        "grid": grid,
        "n_thresholds": n_thresholds,
        "depths": depths,
        "betas": betas,
        "priors": priors,
    }
    if is_many(y):
        return run_many(select, model, y, exog, context, axes | {"hold_back": hold_back}, n_jobs, executor)
    alphabet = model._alphabet([y])
    data = join([observe(y, exog, context, alphabet)])
    check_length(len(data.values), 0)
    if alphabet is None:
        check_varies(data.values)
    space = build_space(model, lambda: model._signal(data), **axes)
    hold_back = space.candidate(0, -1, 0, 0, -1)._checked_hold_back(data, hold_back)
    searcher = searcher_for(space, data, hold_back, alphabet)
    return Selection(searcher, data, searcher.evidences(n_jobs, executor))
