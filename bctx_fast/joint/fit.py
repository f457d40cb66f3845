"""A joint model that has been fitted."""

import os
import threading
from concurrent.futures import Executor
from typing import Any, Protocol, Self, cast

import numpy as np

from bctx_fast.features.doubts import Doubt
from bctx_fast.features.transform import NAMES
from bctx_fast.joint.copula import CopulaPaths
from bctx_fast.joint.forecast import JointForecast, Outlook
from bctx_fast.joint.protocol import JointModel, JointWalk, WalkOptions
from bctx_fast.joint.record import Record
from bctx_fast.joint.tracker import JointTracker
from bctx_fast.panel.batch import Outcome, warn_of_failures
from bctx_fast.persistence.archive import write_archive
from bctx_fast.pooled.history import PanelHistory, blanked, unusable_values
from bctx_fast.pooled.notes import doubts, joined, staleness, waiting, warn_by_series
from bctx_fast.pooled.panel import read_panel
from bctx_fast.pooled.series import Pasts, calendar_history
from bctx_fast.report.summary import Summary, summarise
from bctx_fast.results.locking import locked
from bctx_fast.results.requests import checked_request
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import add_description, flatten
from bctx_fast.utils.times import show
from bctx_fast.utils.types import State
from bctx_fast.utils.workers import Spreading

# Margins may be baselines, which a saved file must be able to name.
add_description("bctx_fast.baselines.volatility:GARCH")
add_description("bctx_fast.baselines.volatility:EWMA")

# A summary lists this many series, and a refusal this many reasons.
_SERIES_SHOWN = 10
_REASONS_SHOWN = 3


class _Description(Protocol):
    """What a fit needs of `Joint`."""

    @property
    def margins(self) -> Any: ...

    def _train(self, history: PanelHistory) -> JointTracker: ...

    def _walk(self, history: PanelHistory, begin: int, options: WalkOptions) -> JointWalk: ...


class JointFit:
    """The margins and the copula at the end of a panel. Made by `Joint.fit`. It may be shared between threads.

    Attributes
    ----------
    errors : dict
        By name, why a series was left out, has no forecast yet, or had values of the last update passed over.
    warnings : dict
        By name, the warnings about each series from the fit or the last update.
    """

    def __init__(self, model: _Description, tracker: JointTracker, order: list[Any]) -> None:
        self._model = model
        self._tracker = tracker
        # The names as the user ordered them.
        self._order = order
        # The latest one-step forecasts by `use_map`, once a calibrated forecast has asked. They are too large to save.
        self._records: dict[bool, Record] = {}
        # How the command line read the series and the positions, so that it can read more in the same way.
        self._source: State | None = None
        self._lock = threading.RLock()
        self.errors: dict[Any, str] = {}
        self.warnings: dict[Any, list[str]] = {}

    def _to_state(self) -> State:
        return {
            "model": self._model,
            "margins": self._tracker.margins,
            "dependence": self._tracker.dependence,
            "order": self._order,
            "source": self._source,
            "errors": list(self.errors.items()),
            "warnings": list(self.warnings.items()),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        fit = cls(state["model"], JointTracker(state["margins"], state["dependence"]), state["order"])
        fit._source = state["source"]
        fit.errors = dict(state["errors"])
        fit.warnings = dict(state["warnings"])
        return fit

    @locked
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_state, (self._to_state(),)

    def __repr__(self) -> str:
        return f"JointFit({self.model!r}, {len(self.names)} series, {len(self.errors)} errors)"

    @property
    def model(self) -> JointModel:
        """The `Joint` that was fitted."""
        return cast(JointModel, self._model)

    @property
    def _history(self) -> PanelHistory:
        return self._tracker.margins.history

    @property
    def names(self) -> list[Any]:
        """The series that can be forecast, in the order in which they were given."""
        return list(self._columns())

    @property
    def transform(self) -> str | None:
        """The name of the transform between the raw values and the modelled ones."""
        return self._history.transform

    def _columns(self) -> dict[Any, int]:
        """The number of each series that has started, by name, in the user's order."""
        names = self._history.kept.names
        started = {names[series]: series for series in np.flatnonzero(self._tracker.margins.has_started).tolist()}
        return {name: started[name] for name in self._order if name in started}

    def _note(self, errors: dict[Any, str], *warnings: dict[Any, list[str]]) -> None:
        """Record what went wrong in a fit or an update, and warn once of each kind."""
        errors = waiting(self._tracker.margins) | errors
        names = set(self._history.kept.names)
        self.errors = {name: reason for name, reason in self.errors.items() if name not in names} | errors
        self.warnings = joined(*warnings)
        outcomes = {name: Outcome(None, None, []) for name in self._order}
        warn_of_failures(outcomes | {name: Outcome(None, InputError(reason), []) for name, reason in errors.items()})
        warn_by_series(self.warnings)

    @locked
    def update(
        self,
        new_rows: Any,
        *,
        revise: bool = False,
        strict: bool = False,
        n_jobs: int = -1,
        executor: Executor | None = None,
    ) -> Self:
        """Take in whole dates, in place, as `PooledFit.update` does. A call that fails leaves the fit as it was.

        Parameters
        ----------
        new_rows : dict, or pandas or polars DataFrame, or pandas Series
            A panel, or one row of a wide frame. After `transform=`, give raw values. Dates that the fit holds are
            skipped, and a name that was never seen starts a new series.
        revise : bool, default False
            Whether the new rows may correct or fill dates that have passed. If any does, the panel is fitted afresh.
        strict : bool, default False
            Refuse the whole update if any value is doubtful, unusable, or differs from the one held. A crash that the
            whole market shares is not doubtful. Without this, such series are named in `warnings` or `errors`.
        n_jobs, executor : optional
            As in `Joint.fit`.

        Returns
        -------
        JointFit
            This fit.
        """
        margins = self._tracker.margins
        before = margins.history
        revise = checks.flag("revise", revise)
        strict = checks.flag("strict", strict)
        with Spreading(n_jobs, executor):
            new, unread, warnings = read_panel(new_rows, None, None, before.shape, before.is_by_day)
            is_unusable, unusable = unusable_values(new, self.transform)
            merged = before.merged(blanked(new, is_unusable), margins.marks.last_row, revise)
            history = merged.history
            errors = unread | unusable | merged.errors
            doubtful = doubts(history, None if merged.is_revised else margins, spares_crashes=True)
            if strict:
                _refuse_faults(errors, _of_new_values(doubtful, history, before))
            tracker = self._model._train(history) if merged.is_revised else self._tracker.advance(history)
        known = set(self._order)
        updated = JointFit(self._model, tracker, self._order + [name for name in new.names if name not in known])
        updated.errors = self.errors
        updated._note(errors, warnings, merged.warnings, doubtful)
        # One statement, so that Ctrl-C leaves either the old fit or the new.
        vars(self).update(vars(updated), _source=self._source, _lock=self._lock)
        return self

    @locked
    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: int = 0,
        *,
        index: Any = None,
        calibrate: bool = False,
    ) -> JointForecast:
        """The joint distribution of the next dates: exact at the first step, and simulated beyond.

        Parameters
        ----------
        horizon, method, paths, index
            As in `Fit.forecast`.
        seed : int, default 0
            Seeds the paths.
        calibrate : bool, default False
            Correct the quantiles and the expected shortfall of each series, and of each portfolio, by its own PIT
            values on the last 1,000 dates. Those come from a second training, which has not seen them.

        Returns
        -------
        JointForecast
            A series whose last value is older than the panel's has a note in its `warnings`.
        """
        seed = checks.whole("seed", seed, 0)
        history = self._history
        margins = self._tracker.margins
        request, origin = checked_request(calendar_history(history), horizon, method, paths, seed, None, None, index)
        step = self._tracker.next_step(request)
        outlook = Outlook(
            columns=self._columns(),
            step=step,
            paths=CopulaPaths(margins, step, request, [seed]),
            past_of=Pasts(margins).of,
            transform=history.transform,
            horizon=request.horizon,
            n_paths=request.paths,
            seed=seed,
            labels=origin.labels,
            record=self._latest_record(request.use_map) if checks.flag("calibrate", calibrate) else None,
        )
        forecast = JointForecast(outlook)
        forecast.errors = {name: reason for name, reason in self.errors.items() if name not in forecast}
        forecast.warnings = {name: [note] for name, note in staleness(margins).items()}
        return forecast

    def _latest_record(self, use_map: bool) -> Record:
        if use_map not in self._records:
            self._records[use_map] = Record.latest(self.model, self._history, WalkOptions(use_map=use_map))
        return self._records[use_map]

    @locked
    def to_frame(self) -> "pd.DataFrame":
        """A row for each series: `unique_id`, the date of its `last` value, and two figures for the next date.

        They are its `volatility`, and its mean `correlation` with the other series.
        """
        history = self._history
        columns = self._columns()
        request, _ = checked_request(calendar_history(history), 1, "average", 1, 0, None, None)
        step = self._tracker.next_step(request)
        series = np.array(list(columns.values()))
        places = np.searchsorted(step.series, series)
        loadings, unique = step.prospect.correlation()
        with_others = (loadings @ loadings.sum(axis=0) + unique - 1) / max(len(series) - 1, 1)
        _, variances = step.margins().moments()
        table = {
            "unique_id": list(columns),
            "last": history.kept.labels[self._tracker.margins.marks.last_row[series]],
            "volatility": np.sqrt(variances[places]),
            "correlation": with_others[places],
        }
        return pd.DataFrame(table)

    @locked
    def summary(self) -> Summary:
        """The fit in words and figures: text, with HTML in a notebook."""
        history = self._history
        margins, dependence = self._tracker
        table = self.to_frame()
        facts: dict[str, Any] = {
            "model": "Joint",
            "series": f"{len(table):,}, over {history.n_dates:,} dates to {show(history.kept.labels[-1])}",
        }
        if history.transform is not None:
            facts["modelled as"] = NAMES[history.transform]
        facts["margins"] = repr(self._model.margins)
        facts |= margins.findings()
        facts["copula"] = "normal" if np.isinf(dependence.df) else f"t, with {dependence.df:g} degrees of freedom"
        facts |= dependence.findings()
        facts["mean correlation"] = f"{table['correlation'].mean():.2f} on the next date"
        if self.errors:
            facts["errors"] = f"{len(self.errors):,} series; see fit.errors"
        title = "The most volatile series on the next date"
        return summarise(facts, {title: (table.nlargest(_SERIES_SHOWN, "volatility"), False)})

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens. An existing file is replaced whole, or not at all."""
        write_archive(flatten({"joint": self._to_state()}), path)


def _of_new_values(doubtful: dict[Any, list[str]], history: PanelHistory, before: PanelHistory) -> dict[Any, str]:
    """The doubts that concern a value which `before` did not hold. A revision raises the old ones again."""
    held = before.kept.widened(history.kept.names, history.kept.labels).values
    is_new = held != history.kept.values
    column_of = {name: column for column, name in enumerate(history.kept.names)}
    return {
        name: note
        for name, (note, *_) in doubtful.items()
        if isinstance(note, Doubt) and is_new[note.rows, column_of[name]].any()
    }


def _refuse_faults(errors: dict[Any, str], doubtful: dict[Any, str]) -> None:
    reasons = [f"{name!r}: {reason}" for name, reason in errors.items()] + list(doubtful.values())
    if reasons:
        shown = " ".join(reasons[:_REASONS_SHOWN])
        raise InputError(
            f"The update is strict, and {len(errors | doubtful):,} of the series have faults, so nothing was taken in. "
            f"{shown} To take the rows as they are, use strict=False (--no-strict)."
        )
