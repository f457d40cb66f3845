"""Choosing the thresholds and the order of a tree of vector autoregressions by evidence."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data.series import warn_if_few
from bctx_fast.features.quantizers import Quantiles
from bctx_fast.joint.forecast import JointForecast
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.selection.grid import grid_levels
from bctx_fast.selection.searchers import Searcher
from bctx_fast.selection.selection import Selection
from bctx_fast.selection.space import Position, Space, build_space, options_of
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.runtime import Progress, checkpoint, collect_warnings, warn
from bctx_fast.utils.types import Floats, Seed
from bctx_fast.var.fit import VARFit
from bctx_fast.var.forecasting import Asked, outlook_of
from bctx_fast.var.history import Training, TransformSetting
from bctx_fast.var.model import BCTVAR
from bctx_fast.var.priors import for_lower_order
from bctx_fast.var.settings import thresholds_by_column


class VARSearcher(Searcher):
    """Fits each candidate on its own, to rows that are read and checked once."""

    def __init__(self, space: Space, training: Training, hold_back: int, has_quantiles: bool) -> None:
        """With `has_quantiles`, the space's grid holds the levels of quantiles, and not thresholds."""
        super().__init__(space, training.data, hold_back, None)
        self.columns = training.columns
        self.has_quantiles = has_quantiles

    def candidate(self, position: Position) -> BCTVAR:
        """The model at this position. A stated prior is sized for the largest order, and is cut to the model's."""
        space = self.space
        thresholds: Any = space.thresholds(position.choice)
        if not thresholds:
            thresholds = space.model.thresholds
        elif self.has_quantiles:
            thresholds = Quantiles(thresholds)
        order = space.orders[position.order]
        prior = space.priors[position.prior]
        if prior is not None and order < space.orders[-1]:
            prior = for_lower_order(prior, space.model.intercept + order * len(self.columns.modelled))
        depth = space.depths[position.depth]
        beta = space.betas[position.beta]
        return replace(space.model, order=order, depth=depth, thresholds=thresholds, prior=prior, beta=beta)

    def _fit(self, position: Position) -> Tracker:
        checkpoint()
        # Of the many candidates, only the one that is fitted for the user warns of tied quantiles.
        with collect_warnings():
            return self.candidate(position)._train(self.data, self.columns, self.hold_back)


class VARSelection(Selection[Any]):
    """The evidence of every candidate of a search for a `BCTVAR`. `fit` is a `VARFit`.

    Where `on` names several columns, a grid of percentiles cuts each at its own. `best` then has `Quantiles`, and
    `table` has their levels in the column `quantiles`.
    """

    _searcher: VARSearcher

    def __init__(self, searcher: VARSearcher, training: Training, log_evidence: Floats) -> None:
        self._searcher = searcher
        # `select` has given the notes as warnings.
        self._training = training._replace(notes=[])
        self._rank(log_evidence)

    def _candidate(self, position: Position) -> BCTVAR:
        return self._searcher.candidate(position)

    @cached_property
    def fit(self) -> VARFit[BCTVAR]:  # type: ignore[override]
        """The fit of `best`."""
        return self.best._fit_rows(self._training, self.hold_back)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each candidate, best first, with its order, thresholds, log evidence and posterior probability."""
        table = self._table()
        return table.rename(columns={"thresholds": "quantiles"}) if self._searcher.has_quantiles else table

    def forecast(  # type: ignore[override]
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: Seed = 0,
        *,
        index: ArrayLike | None = None,
    ) -> JointForecast:
        """The joint forecast of all candidates, each weighted by its posterior probability.

        Parameters
        ----------
        horizon, method, paths, seed, index
            As in `Selection.forecast`.

        Returns
        -------
        JointForecast
        """
        history, columns, _, _ = self._training
        asked = Asked.checked(history, horizon, method, paths, seed, index)
        kept = self._ranking[: 1 if asked.request.use_map else self._count_worth_averaging()]
        with Progress("Averaging", len(kept)) as progress:
            trackers = progress.track(self._searcher.trackers(self._space.positions(kept)))
            return JointForecast(outlook_of(trackers, self._log_evidence[kept], history, columns, asked))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the evidence against the threshold or its quantile, as in `Selection.plot`."""
        from bctx_fast.report.choice_plots import plot_evidence

        ax = plot_evidence(self._table(), ax)
        if self._searcher.has_quantiles:
            ax.set_xlabel("quantile of each column")
        return ax


def _space_for(model: BCTVAR, training: Training, axes: dict[str, Any]) -> tuple[Space, bool]:
    """The candidates, and whether their grid holds the levels of quantiles."""
    data = training.data
    on = model._on(training.columns)
    signal = data.present(data.values[:, on[0]])
    keeps_own_thresholds = bool(np.all(np.equal(axes["n_thresholds"], 0)))
    if keeps_own_thresholds:
        if len(on) == 1:
            (own,) = thresholds_by_column(model.thresholds, 1)
            return build_space(replace(model, thresholds=own), lambda: signal, **axes), False
        space = build_space(replace(model, thresholds=None), lambda: signal, **axes)
        return space._replace(model=model, choices=[()]), False
    levels = grid_levels(axes["grid"])
    if len(on) == 1 or levels is None:
        return build_space(model, lambda: signal, **axes), False
    return build_space(model, lambda: signal, **axes | {"grid": levels}), True


def select_var(
    model: BCTVAR,
    y: Any,
    axes: dict[str, Any],
    exog: Any,
    context: Any,
    hold_back: int | None,
    transform: TransformSetting,
    n_jobs: int,
    executor: Executor | None,
) -> VARSelection:
    """`select`, for a `BCTVAR`. `axes` has its arguments that say what to search."""
    if exog is not None or context is not None:
        raise InputError("BCTVAR takes no exog or context. Make them columns of the frame, and name a context in on=.")
    # A stated prior is for all columns, so none may be left out as determined by the others.
    priors = options_of(model, "prior", "priors", axes["priors"])
    stated = next((prior for prior in priors if prior is not None), None)
    training = replace(model, prior=stated)._read_training(y, True, transform)

    space, has_quantiles = _space_for(model, training, axes | {"priors": priors})
    largest = replace(model, order=space.orders[-1], depth=space.depths[-1])
    searcher = VARSearcher(space, training, largest._checked_hold_back(training.data, hold_back), has_quantiles)
    for note in training.notes:
        warn(note)
    warn_if_few(training.data, searcher.hold_back, math.prod(space.shape))
    return VARSelection(searcher, training, searcher.evidences(n_jobs, executor))
