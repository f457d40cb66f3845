"""A fitted model."""

import copy
import os
import threading
from collections.abc import Hashable
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.data.series import Observed, gather
from bctx_fast.features.history import Admitted, History
from bctx_fast.persistence.archive import write_archive
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.diagnostics import diagnose
from bctx_fast.report.summary import Summary
from bctx_fast.results.describing import subject_of, summary_of
from bctx_fast.results.forecast import Forecast, forecast_of
from bctx_fast.results.in_sample import InSample
from bctx_fast.results.locking import locked
from bctx_fast.results.path_statistics import floored
from bctx_fast.results.pits import after_update, latest_pits
from bctx_fast.results.regimes import Regimes
from bctx_fast.results.requests import check_companions, checked_request
from bctx_fast.results.tree_queries import TreeQueries
from bctx_fast.results.units import Subject
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.parts import flatten
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, Seed, State

ModelT = TypeVar("ModelT", covariant=True)


class Fit(TreeQueries, Generic[ModelT]):
    """The posterior over trees and their parameters, at the end of one series. Made by `model.fit(y)`.

    Where a fit holds several trees, `member=` picks one by its row in `candidates()`, and the default is the first:
    the leading tree. A fit may be shared between threads.
    """

    def __init__(
        self,
        model: ModelT,
        tracker: Tracker,
        history: History,
        source: State | None = None,
        trained: int | None = None,
        pits: Floats | None = None,
    ) -> None:
        self._model = model
        self._tracker = tracker
        self._history = history
        self._lock = threading.RLock()
        # How the command line read the series, so that it can read more in the same way.
        self._source = source
        # How many rows had been taken in before any update.
        self._trained = tracker.rows if trained is None else trained
        # The latest PIT values, once a calibrated forecast has asked for them.
        self._pits = pits

    def _to_state(self) -> State:
        return {
            "model": self._model,
            "tracker": self._tracker,
            "history": self._history,
            "source": self._source,
            "trained": self._trained,
            "pits": self._pits,
        }

    @locked
    def __reduce__(self) -> tuple[Any, ...]:
        tracker = self._tracker.copy()
        history = copy.copy(self._history)
        return type(self), (self._model, tracker, history, self._source, self._trained, self._pits)

    def __repr__(self) -> str:
        return f"Fit({self.model!r}, nobs={self.nobs}, log_evidence={self.log_evidence:.6g})"

    @property
    def model(self) -> ModelT:
        """The model that was fitted."""
        return self._model

    @property
    @locked
    def log_evidence(self) -> float:
        """The log marginal likelihood of the scored values, in nats: log of the sum over trees T of prior(T) P(y | T).

        A forest has no marginal likelihood. Its figure is the sum of the one-step log densities, which are in sample
        on the training values, so do not compare it with another model's.
        """
        return self._tracker.log_evidence

    @property
    @locked
    def nobs(self) -> int:
        """The number of scored values: those that are neither missing nor held back as the first context."""
        return self._tracker.nobs

    @property
    def period(self) -> float:
        """The length in rows of the season that `AutoBCTAR` uses, or the shorter of two. 1 means none."""
        return min(self._tracker.posterior.periods, default=1)

    @property
    def alphabet(self) -> tuple[Hashable, ...] | None:
        """The label of each symbol of a discrete fit. None for real values."""
        return None if self._history.alphabet is None else self._history.alphabet.labels

    @property
    def transform(self) -> str | None:
        """The name of the transform between the raw values and the modelled ones, or None."""
        return None if self._history.transform is None else self._history.transform.name

    @property
    def _subject(self) -> Subject:
        return subject_of(self._history)._replace(warp=self._tracker.posterior.warp)

    @property
    def _has_covariates(self) -> bool:
        return bool(self._history.columns.exog) or self._history.columns.has_context

    @locked
    def explain(self, *, exog: ArrayLike | None = None, index: ArrayLike | None = None) -> "pd.DataFrame":
        """The states behind the next forecast.

        Parameters
        ----------
        exog, index : array-like, optional
            For the next step, as in `forecast`.

        Returns
        -------
        DataFrame
            A row for each `tree` and `state`, heaviest first, with its `weight`, its `meaning` in words and, in a
            forest, its `effect`. A weight is the tree's `posterior` in `candidates` times the probability that the
            state is a leaf of it. The weights sum to 1. A meaning has at most three of the state's `conditions`.
        """
        from bctx_fast.results.explanation import explain

        request, _ = checked_request(self._history, 1, "average", 1, 0, exog, None, index)
        return explain(self._tracker, self._history, request.future, self._subject)

    def update(
        self,
        values: ArrayLike,
        exog: ArrayLike | None = None,
        context: ArrayLike | None = None,
        *,
        revise: bool = False,
    ) -> Self:
        """Append values to the series and learn from them, in place.

        A call that fails or is interrupted leaves the fit as it was.

        Parameters
        ----------
        values : scalar or array-like of shape (n,)
            Raw values, if the fit was made with `transform=`. Dated values that the fit already holds are skipped,
            and revised ones are refused unless `revise` is set.
        exog, context : array-like, optional
            A row for each value, if the fit was made with them.
        revise : bool, default False
            Let these values replace those of the same dates or row numbers, fill old gaps or add new rows, and fit the
            corrected series afresh. Values without labels must be the whole series. It needs `keep_data=True`.

        Returns
        -------
        Fit
            This fit.
        """
        with self._lock:
            history = self._history
            check_companions(history, "update", exog, context, history.columns.has_context)
            stands_alone = exog is None and context is None and history.alphabet is None
            if revise is not False and checks.flag("revise", revise):
                self._revise(gather(values, exog, context, history.shape), history.takes_raw)
            elif stands_alone and isinstance(values, float) and abs(values) <= checks.MAX_MAGNITUDE:
                # A live loop's single number needs none of the conversions below.
                self._take(history.admit_one(values))
            else:
                self._take(history.admit(gather(values, exog, context, history.shape), history.takes_raw))
        return self

    def _revise(self, given: Observed, raw: bool) -> tuple[int, int]:
        """Become a fresh fit of the corrected series, or on any failure stay the same. `raw` is as in `History.admit`.

        Returns how many held values were corrected, and how many values were added.
        """
        from bctx_fast.results.revising import refitted

        if not len(given.values):
            return 0, 0
        tracker, history, counts = refitted(self._model, self._tracker, self._history, self._trained, given, raw)
        # One call, so that Ctrl-C cannot come between the parts.
        vars(self).update(_tracker=tracker, _history=history, _trained=tracker.rows, _pits=None)
        return counts

    def _take(self, admitted: Admitted) -> None:
        """Learn from checked rows: from all of them or, on any failure, from none."""
        if not len(admitted.data.values):
            return
        journal = Journal()
        try:
            journal.keep(self._history)
            if self._pits is not None:
                journal.keep(self)
                self._pits = after_update(self._pits, self._tracker, admitted.data)
            self._tracker.absorb(admitted.data, journal)
            self._history.append(admitted)
            for note in admitted.notes:
                warn(note)
        except BaseException:
            journal.roll_back()
            raise

    @locked
    def _moved_past(self, values: ArrayLike, exog: ArrayLike | None) -> "Fit[ModelT]":
        """A view in which the cursor has moved past these values, and the posterior has not learnt from them."""
        history = copy.copy(self._history)
        tracker = self._tracker.fork()
        admitted = history.admit(gather(values, exog, None, history.shape), history.takes_raw)
        tracker.foresee(admitted.data, False)
        history.append(admitted)
        return Fit(self._model, tracker, history)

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
        calibrate: bool = False,
    ) -> Forecast:
        """The predictive distribution of the next values: exact at the first step, and simulated beyond.

        Parameters
        ----------
        horizon : int
            The number of steps.
        method : {"average", "map"}
            Average over all trees and parameters, or use the MAP tree and its estimates.
        paths : int
            The number of simulated paths.
        seed : int, Generator or None
            Seeds the paths.
        exog : array-like of shape (horizon, columns), optional
            The future rows, if the fit has exog. Dated rows are matched by date.
        context : array-like, optional
            The next `horizon - 1` values, if the fit has a context series. A forest can do without them.
        index : array-like of shape (horizon,), optional
            The labels of the steps, where the calendar cannot know them.
        calibrate : bool
            Correct the quantiles and the expected shortfall by the PIT values of the last 1,000 one-step forecasts.
            For real values only.

        Returns
        -------
        Forecast
            For symbols, it also has `probabilities` and `mode`.
        """
        with self._lock:
            request, origin = checked_request(self._history, horizon, method, paths, seed, exog, context, index)
            if self._tracker.never_negative:
                origin = origin._replace(never_negative=True)
            if calibrate is not False and checks.flag("calibrate", calibrate):
                sorted_pits = np.sort(self._latest_pits())
                request = request._replace(ranked=sorted_pits)
                origin = origin._replace(sorted_pits=sorted_pits)
            first, simulated = self._tracker.forecast(request)
            return forecast_of(first, simulated, origin)

    def _latest_pits(self) -> Floats:
        def train(rows: Observed, hold_back: int | None) -> Tracker:
            return cast(Any, self._model)._train_on(self._history, rows, hold_back)

        if self._pits is None:
            series = self._history.everything("calibrate=True")
            hold_back = len(series.values) - self._tracker.rows
            self._pits = latest_pits(train, series, hold_back, self._trained)
        return self._pits

    @locked
    def simulate(
        self, n: int, seed: Seed = None, *, exog: ArrayLike | None = None, context: ArrayLike | None = None
    ) -> NDArray[Any]:
        """One path from the MAP tree and its estimates, carrying on from the series.

        Parameters
        ----------
        n : int
            The number of values.
        seed : int or Generator, optional
            By default, the path differs on each call.
        exog, context : array-like, optional
            As in `forecast`, for a horizon of n.

        Returns
        -------
        ndarray of shape (n,)
            Values on the modelled scale, or labels for a discrete fit.
        """
        request, _ = checked_request(self._history, checks.whole("n", n, 1), "map", 1, seed, exog, context)
        path = self._tracker.paths(request._replace(tame=False)).samples[:, 0]
        if np.abs(path).max() > checks.MAX_MAGNITUDE:
            raise InputError("The MAP model is explosive, and this path overflowed. Simulate fewer values.")
        if self._history.alphabet is not None:
            return self._history.alphabet.decode(path)
        return floored(path, self._tracker.never_negative)

    def _in_sample(self, needed_by: str, member: int | None = None) -> InSample:
        return InSample(self._tracker, self._history.everything(needed_by), member)

    @locked
    def state_sequence(self, *, member: int | None = None) -> "pd.Series | NDArray[Any]":
        """The state of the MAP tree that each value fell in. It needs `keep_data=True`.

        Parameters
        ----------
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        Series or ndarray of str
            An entry for each value after those held back: a Series if the data was one. A seasonal model has only
            the root, "".
        """
        sample = self._in_sample("state_sequence", member)
        return sample.labelled(sample.states(), "state")

    @locked
    def _regimes(self, needed_by: str, member: int | None, depth: int | None) -> Regimes:
        return self._in_sample(needed_by, member).regimes(self._history.skipped, depth)

    def spells(self, *, member: int | None = None, depth: int | None = None) -> "pd.DataFrame":
        """Each stay in a state of `state_sequence`, in order of time. It needs `keep_data=True`.

        A missing value belongs to no spell, and ends the one before it.

        Parameters
        ----------
        member : int, optional
            A row of `candidates`. By default, the first.
        depth : int, optional
            Cut each state to this many symbols, which merges the states that share them. The summary of a forest
            shows its states at depth 3.

        Returns
        -------
        DataFrame
            The `state`; the labels or positions of its first and last value, `start` and `end`; and its `length` in
            values. A spell is `censored` if it touches an end of the series or a gap, and so may have been longer.
        """
        return self._regimes("spells", member, depth).spells()

    def transitions(self, *, member: int | None = None, depth: int | None = None) -> "pd.DataFrame":
        """How often a value in one state was followed by a value in each. It needs `keep_data=True`.

        Parameters
        ----------
        member, depth : int, optional
            As in `spells`.

        Returns
        -------
        DataFrame
            Probabilities from the row's state to the column's, over the states that occur. Staying counts, and steps
            over a gap do not. A row sums to 1, or is NaN with a warning if no value follows that state.
        """
        return self._regimes("transitions", member, depth).transitions()

    def durations(self, *, member: int | None = None, depth: int | None = None) -> "pd.DataFrame":
        """How long each state lasts. It needs `keep_data=True`.

        Parameters
        ----------
        member, depth : int, optional
            As in `spells`.

        Returns
        -------
        DataFrame
            By state: its `share` of the observed values, its number of `spells`, and their `mean` and `longest`
            length. A censored spell counts at the length that was seen.
        """
        return self._regimes("durations", member, depth).durations()

    @locked
    def residuals(self) -> "pd.Series | Floats":
        """The standardised residuals (y - mean) / standard deviation, in sample. It needs `keep_data=True`.

        Returns
        -------
        Series or ndarray
            An entry for each value after those held back, under its MAP state's estimates: a Series if the data was
            one. NaN where the value was missing.
        """
        sample = self._in_sample("residuals")
        return sample.labelled(sample.residuals(), "residual")

    @locked
    def diagnostics(self, lags: int = 10) -> "pd.DataFrame":
        """Ljung-Box, ARCH-LM and PIT tests of the residuals. It needs `keep_data=True`.

        Parameters
        ----------
        lags : int
            The number of lags in the Ljung-Box and ARCH-LM tests.

        Returns
        -------
        DataFrame
            A row for each test, with its statistic and p-value. A small p-value speaks against the model.
        """
        return diagnose(self._in_sample("diagnostics").errors(), lags)

    @locked
    def summary(self) -> Summary:
        """The fit in words and figures: its settings and evidence, the MAP tree, and the estimates.

        Returns
        -------
        Summary
            A string, which shows as HTML in a notebook.
        """
        return summary_of(type(self.model).__name__, self._tracker, self._history, self._subject)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @locked
    def plot(
        self, kind: str = "tree", ax: Axes | None = None, *, member: int | None = None, depth: int | None = None
    ) -> Axes:
        """Draw the fit.

        Parameters
        ----------
        kind : {"tree", "states", "spells", "volatility", "diagnostics", "importance", "components"}
            The MAP tree; the series coloured by its states; the series with its spells shaded; its volatility and
            value at risk; its residuals; a forest's `importance`; or the components of an `AutoBCTAR`.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        member : int, optional
            A row of `candidates`. By default, the first.
        depth : int, optional
            For the first three kinds: cut the states to this many symbols, as in `spells`. By default, a forest's
            "states" and "spells" are cut to 3, as in its summary.

        Returns
        -------
        matplotlib Axes
            The first, if there are several.
        """
        from bctx_fast.results.pictures import draw

        return draw(kind, self._tracker, self._history, self._subject, member, depth, ax)

    @locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens.

        Parameters
        ----------
        path : str or path
            An existing file is replaced whole, or not at all.
        """
        write_archive(flatten({"fit": self._to_state()}), path)
