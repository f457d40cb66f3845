"""A fitted tree of vector autoregressions."""

import os
import threading
from collections.abc import Hashable
from typing import Any, Generic, NoReturn, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.engine.search import locate
from bctx_fast.features.calendar import ROWS
from bctx_fast.features.parts import Future
from bctx_fast.joint.forecast import JointForecast
from bctx_fast.joint.protocol import WalkOptions
from bctx_fast.joint.record import Record
from bctx_fast.persistence.archive import write_archive
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.panel import Panel
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.diagnostics import diagnose
from bctx_fast.report.summary import Summary
from bctx_fast.results.locking import locked
from bctx_fast.results.regimes import Regimes
from bctx_fast.results.tree_queries import TreeQueries
from bctx_fast.results.trees import parse_state
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.parts import flatten
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, Seed, State
from bctx_fast.var import forecasting
from bctx_fast.var.base import StatePosterior
from bctx_fast.var.columns import Columns
from bctx_fast.var.forecasting import Asked, parts_of
from bctx_fast.var.frames import Frame, read_new_rows
from bctx_fast.var.history import FrameHistory, NewRows, unfilled
from bctx_fast.var.in_sample import FrameInSample
from bctx_fast.var.priors import NormalInverseWishart

ModelT = TypeVar("ModelT", covariant=True)


class VARFit(TreeQueries, Generic[ModelT]):
    """The posterior over trees and their vector autoregressions, at the end of a frame. Made by `BCTVAR.fit`.

    It has the members of `Fit`. A fit may be shared between threads.
    """

    def __init__(self, model: ModelT, tracker: Tracker, history: FrameHistory, columns: Columns) -> None:
        self._model = model
        self._tracker = tracker
        self._history = history
        self._columns = columns
        self._lock = threading.RLock()

    def _to_state(self) -> State:
        return {
            "model": self._model,
            "tracker": self._tracker,
            "histories": self._history.histories,
            "columns": self._columns.to_state(),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        columns = Columns(**state["columns"])
        tracker = state["tracker"]
        _, base, contexts = parts_of(tracker)
        k = len(base.labels)
        # Kernels do not check their indices.
        has_same_sizes = tracker.cursor.memory.shape == (base.order, k) and len(columns.modelled) == k
        if not has_same_sizes or not set(contexts.on) <= set(range(k)):
            raise TypeError("its parts are for different series")
        return cls(state["model"], tracker, FrameHistory(columns.names, state["histories"]), columns)

    @locked
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._tracker.copy(), self._history, self._columns)

    def __repr__(self) -> str:
        return (
            f"VARFit({self.model!r}, {len(self.names)} series, nobs={self.nobs}, log_evidence={self.log_evidence:.6g})"
        )

    @property
    def model(self) -> ModelT:
        """The model that was fitted."""
        return self._model

    @property
    def names(self) -> list[Hashable]:
        """The series, in the order in which they were given."""
        return list(self._columns.names)

    @property
    def _modelled_names(self) -> "pd.Index":
        return pd.Index([self._columns.names[j] for j in self._columns.modelled], tupleize_cols=False)

    @property
    def on(self) -> list[Hashable]:
        """The series whose quantised values are the context. With several, `thresholds` has a tuple for each."""
        _, _, contexts = parts_of(self._tracker)
        return [self._columns.names[self._columns.modelled[position]] for position in contexts.on]

    @property
    @locked
    def log_evidence(self) -> float:
        """The log marginal likelihood of the scored rows, in nats: log of the sum over trees T of prior(T) P(y | T)."""
        return self._tracker.log_evidence

    @property
    @locked
    def nobs(self) -> int:
        """The number of scored rows: those that have every modelled series, and are not held back as context."""
        return self._tracker.nobs

    @property
    def prior(self) -> NormalInverseWishart:  # type: ignore[override]
        """The prior of each state's parameters, with its defaults resolved."""
        return self._tracker.tree().base.prior

    @property
    def transform(self) -> str | dict[Hashable, str | None] | None:
        """The name of the transform between the raw values and the modelled ones, or a dict of them if they differ."""
        return self._history.transform

    def _posterior_in(self, state: str) -> StatePosterior:
        tree, base, _ = parts_of(self._tracker)
        context = parse_state(state, tree.trie.m)
        if len(context) > tree.trie.depth:
            raise InputError(f"State {state!r} is deeper than the model's depth, {tree.trie.depth}.")
        node, _ = locate(tree.trie, context)
        return base.posterior(node)

    @locked
    def coefficients(self, state: str = "") -> "pd.DataFrame":
        """The posterior mean of one state's coefficients, in the data's units. `params` has their intervals.

        Parameters
        ----------
        state : str
            A state, such as "01". By default the root, which is one VAR for all rows.

        Returns
        -------
        DataFrame
            A row for each regressor, and a column for each series' equation.
        """
        _, base, _ = parts_of(self._tracker)
        regressors = pd.Index(base.regressor_names(), name="regressor")
        return pd.DataFrame(self._posterior_in(state).mean, regressors, self._modelled_names)

    @locked
    def covariance(self, state: str = "") -> "pd.DataFrame":
        """The posterior mode of one state's noise covariance.

        Parameters
        ----------
        state : str
            A state, such as "01". By default the root, which is one VAR for all rows.

        Returns
        -------
        DataFrame
            A row and a column for each series.
        """
        return pd.DataFrame(self._posterior_in(state).modal_covariance, self._modelled_names, self._modelled_names)

    def entropy_rate(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not defined for several series. It raises an `InputError`."""
        raise InputError("The entropy rate is for one series. Fit a BCTAR to the column that you want it of.")

    @locked
    def explain(self) -> "pd.DataFrame":
        """The states behind the next forecast.

        Returns
        -------
        DataFrame
            As `Fit.explain`: each `state` that the next row may be in, with its `weight` and its `meaning` in words.
        """
        from bctx_fast.results.explanation import explain

        return explain(self._tracker, self._history.histories[0], Future())

    @locked
    def update(self, values: Any, *, revise: bool = False) -> Self:
        """Append rows and learn from them, in place. A call that fails or is interrupted leaves the fit as it was.

        Parameters
        ----------
        values : DataFrame, dict, Series or array-like
            Rows with all of the fit's columns, in which NaN is a missing value. One row may be a vector, a dict, or a
            Series by name such as `frame.iloc[-1]`. They are raw, if the fit was made with `transform=`. Dated rows
            that the fit already holds are skipped, and revised ones are refused unless `revise` is set.
        revise : bool, default False
            Let these rows replace those of the same dates or row numbers, fill old gaps or add new rows, and fit the
            corrected frame afresh. Rows without labels must be the whole frame. It needs `keep_data=True`.

        Returns
        -------
        VARFit
            This fit.
        """
        frame = read_new_rows(values, self._columns.names)
        if not frame.n_rows:
            return self
        if checks.flag("revise", revise):
            self._revise(frame)
        else:
            self._take(self._history.admit(frame))
        return self

    def _revise(self, given: Frame) -> None:
        """Become a fresh fit of the corrected frame, or on any failure stay the same."""
        model = cast(Any, self._model)
        frame, transforms = self._history.revised(given)
        fresh = model._fit_rows(model._begin(frame, True, transforms), self._hold_back("revise=True"))
        # One call, so that Ctrl-C cannot come between the parts.
        vars(self).update(_tracker=fresh._tracker, _history=fresh._history, _columns=fresh._columns)

    def _hold_back(self, needed_by: str) -> int:
        return len(self._history.histories[0].everything(needed_by).values) - self._tracker.rows

    def _take(self, rows: NewRows) -> None:
        """Learn from checked rows: from all of them or, on any failure, from none."""
        data = rows.of(self._columns.modelled)
        if not len(data.values):
            return
        notes = rows.notes
        if self._columns.determined:
            notes += self._columns.notes_on(unfilled(rows.series))
        journal = Journal()
        try:
            journal.keep(self)
            self._tracker.absorb(data, journal)
            self._history = self._history.appended(rows)
            for note in notes:
                warn(note)
        except BaseException:
            journal.roll_back()
            raise

    @locked
    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: Seed = 0,
        *,
        index: ArrayLike | None = None,
        calibrate: bool = False,
    ) -> JointForecast:
        """The joint distribution of the next rows: exact at the first step, and simulated beyond.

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
        index : array-like of shape (horizon,), optional
            The labels of the steps, where the calendar cannot know them.
        calibrate : bool
            Correct the quantiles and the expected shortfall of each series and portfolio by the PIT values of the last
            1,000 one-step forecasts. It needs `keep_data=True`.

        Returns
        -------
        JointForecast
        """
        asked = Asked.checked(self._history, horizon, method, paths, seed, index)
        outlook = forecasting.outlook_of([self._tracker], np.zeros(1), self._history, self._columns, asked)
        if checks.flag("calibrate", calibrate):
            outlook = outlook._replace(record=self._latest_record(asked.request.use_map))
        return JointForecast(outlook)

    def _latest_record(self, use_map: bool) -> Record:
        """One-step forecasts of the last rows, from a fit that has not seen them."""
        values = unfilled(self._history.everything("calibrate=True"))
        panel = Panel(self._columns.names, pd.RangeIndex(len(values)), values, np.ones(values.shape, bool))
        history = PanelHistory(panel, 0, True, ROWS, transform=None, alphabet=None, wide_context=False)
        record = Record.latest(cast(Any, self._model), history, WalkOptions(use_map=use_map))
        # The values were transformed already. A portfolio's profit still depends on what they are.
        return record._replace(transform=self._history.shared_transform)

    @locked
    def simulate(self, n: int, seed: Seed = None) -> Floats:
        """One path from the MAP tree and its estimates, carrying on from the frame.

        Parameters
        ----------
        n : int
            The number of rows.
        seed : int or Generator, optional
            By default, the path differs on each call.

        Returns
        -------
        ndarray of shape (n, series)
            Values on the modelled scale, in the order of `names`.
        """
        request, _ = Asked.checked(self._history, checks.whole("n", n, 1), "map", 1, seed, None)
        noise = forecasting.noise_for(request, self._columns)
        variances = forecasting.lag_variances(self._tracker, self._history, self._columns)
        drawn = forecasting.simulate(self._tracker, variances, request._replace(tame=False), noise)
        path = forecasting.over_all_columns(drawn, self._columns, noise.rng).values[..., 0]
        if np.abs(path).max() > checks.MAX_MAGNITUDE:
            raise InputError("The MAP model is explosive, and this path overflowed. Simulate fewer rows.")
        return path

    def _in_sample(self, needed_by: str) -> FrameInSample:
        series = self._history.everything(needed_by)
        return FrameInSample(self._tracker, [series[j] for j in self._columns.modelled])

    @locked
    def state_sequence(self, *, depth: int | None = None) -> "pd.Series | NDArray[Any]":
        """The state of the MAP tree that each row fell in. It needs `keep_data=True`.

        Parameters
        ----------
        depth : int, optional
            Cut each state to this many symbols, which merges the states that share them.

        Returns
        -------
        Series or ndarray of str
            An entry for each row after those held back: a Series if the data had an index.
        """
        sample = self._in_sample("state_sequence")
        return sample.labelled(sample.states(depth), "state")

    @locked
    def _regimes(self, needed_by: str, depth: int | None) -> Regimes:
        return self._in_sample(needed_by).regimes(self._history.histories[0].skipped, depth)

    def spells(self, *, depth: int | None = None) -> "pd.DataFrame":
        """Each stay in a state of `state_sequence`, in order of time, as in `Fit.spells`."""
        return self._regimes("spells", depth).spells()

    def transitions(self, *, depth: int | None = None) -> "pd.DataFrame":
        """How often a row in one state was followed by a row in each, as in `Fit.transitions`."""
        return self._regimes("transitions", depth).transitions()

    def durations(self, *, depth: int | None = None) -> "pd.DataFrame":
        """How long each state lasts, as in `Fit.durations`."""
        return self._regimes("durations", depth).durations()

    @locked
    def residuals(self) -> "pd.DataFrame | Floats":
        """Each series' standardised residuals (y - mean) / standard deviation, in sample. It needs `keep_data=True`.

        Returns
        -------
        DataFrame or ndarray
            A row for each row after those held back, under its MAP state's estimates, and a column for each modelled
            series: a DataFrame if the data had an index. NaN where the value was missing.
        """
        sample = self._in_sample("residuals")
        residuals = sample.data.given(sample.residuals())
        labels = sample.data.given(sample.data.labels)
        return residuals if labels is None else pd.DataFrame(residuals, labels, self._modelled_names)

    @locked
    def diagnostics(self, lags: int = 10) -> "pd.DataFrame":
        """Ljung-Box, ARCH-LM and PIT tests of each series' residuals. It needs `keep_data=True`.

        Parameters
        ----------
        lags : int
            The number of lags in the Ljung-Box and ARCH-LM tests.

        Returns
        -------
        DataFrame
            A row for each `series` and `test`, with its statistic and p-value.
        """
        tables = [diagnose(errors, lags) for errors in self._in_sample("diagnostics").errors_by_series()]
        table = pd.concat(tables)
        names = self._modelled_names.repeat(len(tables[0]))
        return table.set_axis(pd.MultiIndex.from_arrays([names, table.index], names=["series", "test"]))

    @locked
    def summary(self) -> Summary:
        """The fit in words and figures: its settings and evidence, the MAP tree, and each state's equations.

        Returns
        -------
        Summary
            A string, which shows as HTML in a notebook.
        """
        from bctx_fast.var.describing import summary_of

        return summary_of(self._tracker, self._history, self._columns)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @locked
    def plot(self, kind: str = "tree", ax: Axes | None = None, *, series: Hashable = None) -> Axes:
        """Draw the fit.

        Parameters
        ----------
        kind : {"tree", "states", "spells", "diagnostics"}
            The MAP tree; a series coloured by its states, or shaded by their spells; or a series' residuals.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        series : name, optional
            The series to show. By default, the first of `on`.

        Returns
        -------
        matplotlib Axes
            The first, if there are several.
        """
        from bctx_fast.var.pictures import draw

        names = self._modelled_names.tolist()
        name = self.on[0] if series is None else series
        if name not in names:
            raise InputError(f"series must be one of {names!r:.200}, not {series!r}.")
        return draw(kind, self._tracker, self._history, self._columns, names.index(name), ax)

    @locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens.

        Parameters
        ----------
        path : str or path
            An existing file is replaced whole, or not at all.
        """
        write_archive(flatten({"var": self._to_state()}), path)
