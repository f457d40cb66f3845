"""A pooled model that has been fitted."""

import os
import threading
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bctx_fast.data.series import is_pandas
from bctx_fast.panel.batch import Outcome, attempt, warn_of_failures
from bctx_fast.panel.frames import covariates_by_name
from bctx_fast.panel.items import Covariate
from bctx_fast.persistence.archive import write_archive
from bctx_fast.pooled import calibration, describing
from bctx_fast.pooled.ahead import SeriesAhead
from bctx_fast.pooled.dates import as_days
from bctx_fast.pooled.forecasts import Asked, PooledForecasts
from bctx_fast.pooled.history import blanked, unusable_values
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.notes import doubts, joined, staleness, waiting, warn_by_series
from bctx_fast.pooled.panel import read_panel
from bctx_fast.pooled.series import calendar_history
from bctx_fast.pooled.states import PanelStates
from bctx_fast.pooled.tracker import PanelTracker, train
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.summary import Summary
from bctx_fast.results.locking import locked
from bctx_fast.results.requests import checked_request
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import flatten
from bctx_fast.utils.types import Floats, State
from bctx_fast.utils.workers import Spreading

if TYPE_CHECKING:
    from bctx_fast.pooled.model import Pooled


class PooledFit(PanelStates):
    """One posterior, and the state of each series at the end of the panel. Made by `Pooled.fit`.

    The members that read trees are those of `Fit`. A pooled `BCTAR` gives its thresholds and estimates in the units
    of the median series. A forest gives its own in standard units, in which a series' typical move is 1.

    Attributes
    ----------
    errors : dict
        By name, why a series was left out, has no forecast yet, or had values of the last update passed over.
    warnings : dict
        By name, the warnings about each series from the fit or the last update.
    """

    def __init__(self, model: "Pooled", panel: PanelTracker, order: list[Any], trained: int | None = None) -> None:
        self._model = model
        self._panel = panel
        # The names as the user ordered them.
        self._order = order
        # How many dates had been taken in before any update.
        self._trained = panel.history.n_dates if trained is None else trained
        # Each series' latest PIT values, once a calibrated forecast has asked for them.
        self._pits: list[Floats] | None = None
        # How the command line read the series, so that it can read more in the same way.
        self._source: State | None = None
        self._lock = threading.RLock()
        self.errors: dict[Any, str] = {}
        self.warnings: dict[Any, list[str]] = {}

    def _to_state(self) -> State:
        return {
            "model": self._model,
            "panel": self._panel.to_state(),
            "order": self._order,
            "trained": self._trained,
            "pits": self._pits,
            "source": self._source,
            "errors": list(self.errors.items()),
            "warnings": list(self.warnings.items()),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        panel = PanelTracker.from_state(state["model"]._pooling(), state["panel"])
        fit = cls(state["model"], panel, state["order"], state["trained"])
        fit._pits = state["pits"]
        fit._source = state["source"]
        fit.errors = dict(state["errors"])
        fit.warnings = dict(state["warnings"])
        return fit

    @locked
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_state, (self._to_state(),)

    def __repr__(self) -> str:
        return f"PooledFit({self.model!r}, {len(self.names)} series, nobs={self.nobs}, {len(self.errors)} errors)"

    @property
    def model(self) -> "Pooled":
        """The description that was fitted."""
        return self._model

    @property
    def names(self) -> list[Any]:
        """The series that can be forecast, in the order in which they were given."""
        return list(self._columns())

    @property
    def nobs(self) -> int:
        """The number of values that were learnt from, over all series."""
        return self._panel.learner.posterior.nobs

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of those values in their own units, in nats. A forest's is in sample."""
        return self._panel.learner.log_evidence

    @property
    def transform(self) -> str | None:
        """The name of the transform between the raw values and the modelled ones."""
        return self._panel.history.transform

    def _columns(self) -> dict[Any, int]:
        """The number of each series that has started, by name, in the user's order."""
        panel = self._panel
        started = {panel.history.kept.names[series]: series for series in np.flatnonzero(panel.has_started).tolist()}
        return {name: started[name] for name in self._order if name in started}

    @property
    def _tracker(self) -> Tracker:  # type: ignore[override]
        """The posterior, for reading. Any series' cursor serves."""
        panel = self._panel
        return panel.pooling.described(
            Tracker(panel.learner.posterior, panel.learner.posterior.start()), panel.units.typical()
        )

    def _note(self, errors: dict[Any, str], *warnings: dict[Any, list[str]]) -> None:
        """Record what went wrong in a fit or an update, and warn once of each kind."""
        errors = waiting(self._panel) | errors
        names = set(self._panel.history.kept.names)
        self.errors = {name: reason for name, reason in self.errors.items() if name not in names} | errors
        self.warnings = joined(*warnings)
        outcomes = {name: Outcome(None, None, []) for name in self._order}
        warn_of_failures(outcomes | {name: Outcome(None, InputError(reason), []) for name, reason in errors.items()})
        warn_by_series(self.warnings)

    @locked
    def update(
        self,
        new_rows: Any,
        exog: Any = None,
        context: Any = None,
        *,
        revise: bool = False,
        n_jobs: int = -1,
        executor: Executor | None = None,
    ) -> Self:
        """Take in whole dates, in place. A name that was never seen starts a new series.

        Dates that the fit holds are skipped, so the new rows may overlap the old. A value that comes after its date
        has passed, as those of a new series' past do, brings its own series up to date and is not learnt from. Blank
        rows after the last value are dropped, but an update with no value at all marks its dates as missing. A call
        that fails or is interrupted leaves the fit as it was.

        Parameters
        ----------
        new_rows : dict, or pandas or polars DataFrame, or pandas Series
            A panel, or one row of a wide frame. After `transform=`, give raw values.
        exog, context : optional
            As in `Pooled.fit`, if the fit has them.
        revise : bool, default False
            Whether the new rows may correct or fill dates that have passed. If any does, the kept panel is fitted
            afresh. Without this, a series with a value that differs from the one held is named in `errors`, and its
            new values are left out.
        n_jobs, executor : optional
            As in `Pooled.fit`.

        Returns
        -------
        PooledFit
            This fit.
        """
        panel = self._panel
        revise = checks.flag("revise", revise)
        if revise and not panel.history.keeps_all:
            raise InputError("revise=True needs the panel, which this fit did not keep. Fit again with keep_data=True.")
        with Spreading(n_jobs, executor):
            new, errors, warnings = read_panel(new_rows, exog, context, panel.history.shape, panel.history.is_by_day)
            is_unusable, unusable = unusable_values(new, self.transform)
            merged = panel.history.merged(blanked(new, is_unusable), panel.marks.last_row, revise)
            history = merged.history
            trained = self._trained
            pits = self._pits
            if merged.is_revised:
                after = train(panel.pooling, history, panel.hold_back)
                trained = history.n_dates
                pits = None
            else:
                after, forecasts = panel.advance(history, Walk())
                if pits is not None:
                    pits = calibration.with_forecasts(pits, len(history.kept.names), forecasts)
        known = set(self._order)
        updated = PooledFit(
            self._model, after, self._order + [name for name in new.names if name not in known], trained
        )
        updated.errors = self.errors
        doubtful = doubts(history, None if merged.is_revised else panel)
        updated._note(errors | unusable | merged.errors, warnings, merged.warnings, doubtful)
        # One statement, so that Ctrl-C leaves either the old fit or the new.
        vars(self).update(vars(updated), _pits=pits, _source=self._source, _lock=self._lock)
        return self

    @locked
    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: int = 0,
        *,
        exog: Any = None,
        context: Any = None,
        index: Any = None,
        level: float = 0.95,
        calibrate: bool = False,
        n_jobs: int = -1,
        executor: Executor | None = None,
    ) -> PooledForecasts:
        """Forecast every series from the panel's last date.

        Parameters
        ----------
        horizon, method, paths, index, calibrate
            As in `Fit.forecast`. Each series is calibrated by its own latest PIT values.
        seed : int, default 0
            With its name, it fixes a series' random numbers.
        exog, context : optional
            Their future rows: one for all series, a dict by name, or a long frame.
        level : float, default 0.95
            The probability of the intervals in `to_frame`.
        n_jobs, executor : optional
            The workers that simulate the series for `to_frame`.

        Returns
        -------
        ManyForecasts
            A `Forecast` for each name. A series whose last value is older than the panel's has a warning there.
        """
        checks.whole("seed", seed, 0)
        level = checks.probability("level", level)
        asked, errors = self._asked(self._columns(), (horizon, method, paths, seed), exog, context, index)
        with Spreading(n_jobs, executor):
            pits = self._latest_pits() if checks.flag("calibrate", calibrate) else None
            forecasts = PooledForecasts(self._panel, asked, pits, level, (n_jobs, executor))
        forecasts.errors = {name: reason for name, reason in self.errors.items() if name not in asked} | errors
        forecasts.warnings = {name: [note] for name, note in staleness(self._panel).items()}
        return forecasts

    def _asked(
        self, columns: dict[Any, int], settings: tuple[int, str, int, int], exog: Any, context: Any, index: Any
    ) -> tuple[dict[Any, Asked], dict[Any, str]]:
        """Each series' request, or why it fails. What the series share is checked once."""
        history = calendar_history(self._panel.history)
        exogs = covariates_by_name(exog, columns, "exog")
        contexts = covariates_by_name(context, columns, "context")
        horizon = checks.whole("horizon", settings[0], 1)
        labels = self._panel.history.kept.labels

        def future_rows(covariate: Covariate, what: str) -> Any:
            rows = covariate.ahead(what, labels, horizon)
            if is_pandas(rows, "Series", "DataFrame") and self._panel.history.is_by_day:
                return rows.set_axis(as_days(rows.index))
            return rows

        def request_of(name: Any) -> tuple[Request, Any]:
            own_exog = future_rows(exogs[name], "exog")
            own_context = future_rows(contexts[name], "context")
            return checked_request(history, *settings, own_exog, own_context, index)

        checked: dict[tuple[int, int], Outcome] = {}
        outcomes = {}
        for name in columns:
            key = id(exogs[name]), id(contexts[name])
            if key not in checked:
                checked[key] = attempt(request_of, name)
            outcomes[name] = checked[key]
        errors = {name: str(outcome.error) for name, outcome in outcomes.items() if outcome.error is not None}
        if len(errors) == len(outcomes):
            raise InputError(next(iter(errors.values())))
        warn_of_failures(outcomes)
        asked = {}
        for name, outcome in outcomes.items():
            if name not in errors:
                request, origin = outcome.result
                asked[name] = Asked(columns[name], request, origin.labels)
        return asked, errors

    def _latest_pits(self) -> list[Floats]:
        if self._pits is None:
            panel = self._panel
            self._pits = calibration.latest_pits(panel.pooling, panel.history, self._trained, panel.hold_back)
        return self._pits

    @locked
    def explain(self, name: Any, *, exog: Any = None, index: Any = None) -> "pd.DataFrame":
        """The states behind one series' next forecast, heaviest first: each in words, with its weight.

        Parameters
        ----------
        name
            The series.
        exog, index : optional
            As in `forecast`, for one step.

        Returns
        -------
        pandas.DataFrame
            As from `Fit.explain`. The weights sum to 1.
        """
        from bctx_fast.results.explanation import explain

        columns = self._columns()
        if name not in columns:
            first_names = ", ".join(map(repr, list(columns)[:5]))
            reason = self.errors.get(name, f"The fit has {first_names} and so on; see .names.")
            raise InputError(f"There is no forecast of {name!r} to explain. {reason}")
        asked, _ = self._asked({name: columns[name]}, (1, "average", 1, 0), exog, None, index)
        ahead = SeriesAhead(self._panel, columns[name])
        future = ahead.standard_future(asked[name].request.future, 1)
        return explain(ahead.tracker, calendar_history(self._panel.history), future, self._subject_of(columns[name]))

    @locked
    def summary(self) -> Summary:
        """The fit in words and figures: text, with HTML in a notebook."""
        return describing.summary_of(self._model.model, self._tracker, self._panel, self.errors)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @locked
    def to_frame(self) -> "pd.DataFrame":
        """A row for each series: the date of its last value, and its units.

        The model sees (y - center) / scale. For returns, the frame also has each series' current df and skew.
        """
        return describing.series_table(self._panel, self._columns())

    @locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens. An existing file is replaced whole, or not at all."""
        write_archive(flatten({"pooled": self._to_state()}), path)
