"""Any models, on the same origins."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.user import BaseModel
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Shape, complete_span, gather
from bctx_fast.evaluation.atoms import NOT_COMPARABLE
from bctx_fast.evaluation.backtest import Backtests, Every, TestStart, check_model, many_series, one_series
from bctx_fast.evaluation.compare import Comparison, compare
from bctx_fast.evaluation.forecasters import takes_exog
from bctx_fast.evaluation.frames import Step
from bctx_fast.evaluation.losses import Loss, loss_name
from bctx_fast.evaluation.pages.race import Outcome, race_report
from bctx_fast.evaluation.pages.settings import given_inputs, race_command
from bctx_fast.evaluation.pages.wording import attributed, by_series
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.pooled import panel_start
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.searches import as_model
from bctx_fast.evaluation.standings import Losses, score_table, scored_by_densities, usual_loss
from bctx_fast.evaluation.start import Position
from bctx_fast.models.base import Model
from bctx_fast.panel.batch import is_many
from bctx_fast.pooled.dates import local_days
from bctx_fast.pooled.model import Pooled
from bctx_fast.pooled.modelled import spans_gaps
from bctx_fast.report.findings import Report
from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import printable, table_text
from bctx_fast.results.predictions import checked_alpha
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings, warn

# Two ways to compute one change may differ by this share of the series' largest.
_ROUNDING = 1e-7


class _Asked(NamedTuple):
    """The arguments of `race`, for the command in its report."""

    # "exog" and "context", if they were given. Not every model takes them.
    inputs: list[str]
    plan: Plan
    test_start: TestStart


class Race:
    """Backtests of several models on the same origins. Made by `race`.

    Over many series, scores and tests use only the series that every model finished.

    Attributes
    ----------
    runs : dict
        Each model's `Backtest` by name, or its `Backtests` for many series.
    errors : dict
        Why each of the other models failed. One that failed on only some series has those in its own run's `errors`.
    """

    def __init__(self, runs: dict[Any, Any], errors: dict[Any, str]) -> None:
        self.runs = runs
        self.errors = errors
        self._many = isinstance(next(iter(runs.values())), Backtests)
        # For its report.
        self._warnings: list[str] = []
        self._asked: _Asked | None = None

    def _failures(self) -> dict[str, str]:
        """Why each model failed, altogether or on one series."""
        failures = {str(model): error for model, error in self.errors.items()}
        if self._many:
            for model, runs in self.runs.items():
                failures |= {f"{model} on {series}": error for series, error in runs.errors.items()}
        return failures

    def _left_out(self) -> dict[Any, list[Any]]:
        """For each series that takes no part, the models that failed on it."""
        failed: dict[Any, list[Any]] = {}
        if self._many:
            for model, runs in self.runs.items():
                for series in runs.errors:
                    failed.setdefault(series, []).append(model)
        return failed

    def _by_series(self) -> dict[Any, dict[Any, Backtest]]:
        """For each series that every model finished, each model's backtest."""
        first = next(iter(self.runs.values()))
        if not self._many:
            return {first.name: self.runs}
        names = [name for name in first if all(name in runs.results for runs in self.runs.values())]
        if not names:
            raise InputError("No series was finished by every model. See .errors, and each run's own.")
        return {name: {model: runs[name] for model, runs in self.runs.items()} for name in names}

    @cached_property
    def scores(self) -> "pd.DataFrame":
        """A row for each model: the columns of `Backtest.scores`, as means over the steps and the series."""
        return self.scores_at(None)

    def scores_at(self, step: Step) -> "pd.DataFrame":
        """`scores`, for one step or for the sums.

        Parameters
        ----------
        step : int, "sum" or None
            One step, the sums over the horizon, or for None the mean over the steps.

        Returns
        -------
        DataFrame
            A row for each model.
        """
        tables = [score_table(runs, step) for runs in self._by_series().values()]
        return sum(tables[1:], tables[0]) / len(tables)

    def levels(self) -> "Race":
        """The race in the series' own units, before the transform. See `Backtest.levels`.

        Returns
        -------
        Race
        """
        runs = {name: run.levels() for name, run in self.runs.items()}
        converted = Race(runs, dict(self.errors))
        converted._warnings = self._warnings
        if self._asked is not None:
            plan = self._asked.plan
            converted._asked = self._asked._replace(plan=plan._replace(levels=True))
            first_runs = next(iter(self._by_series().values()))
            if any(isinstance(run.model, Pooled) for run in first_runs.values()) and self._many:
                _keep_common_origins(runs, spans_gaps(plan.transform))
        return converted

    def _losses(self, runs: Mapping[Any, Backtest], loss: Loss, step: Step, q: float | None) -> Losses:
        losses = Losses.of(runs, loss, step, q)
        absent = ", ".join(repr(name) for name in runs if name not in losses.table)
        if absent:
            warn(f"{absent} cannot have the {loss_name(loss)} loss, and took no part in this comparison.")
        return losses

    def diebold_mariano(self, loss: Loss = "crps", *, step: Step = None, q: float | None = None) -> "pd.DataFrame":
        """The Diebold-Mariano test of each model against the best.

        Parameters
        ----------
        loss : str or callable
            As in `Backtest.losses`. A model that cannot have it is left out, with a warning. A function gets each
            model's whole backtest, or the part that `step` names.
        step : int or "sum", optional
            One step, or the sums over the horizon. By default, the mean over the steps.
        q : float, optional
            The level of the pinball loss.

        Returns
        -------
        DataFrame
            A row for each model, best first: `mean_loss`, `statistic` and `p_value`. The best has no test, and so
            NaN. Over many series there are such rows for each, under its `unique_id`.
        """
        tables = {name: self._losses(runs, loss, step, q).against_best() for name, runs in self._by_series().items()}
        return pd.concat(tables, names=["unique_id"]) if self._many else next(iter(tables.values()))

    def ranks(
        self, loss: Loss = "crps", level: float = 0.90, *, step: Step = None, q: float | None = None
    ) -> Comparison:
        """Over many series: the Friedman test of the models' ranks, and the Nemenyi test of each pair.

        Parameters
        ----------
        loss : str or callable
            As in `Backtest.losses`. A model that cannot have it is left out, with a warning. A function gets each
            model's whole backtest, or the part that `step` names.
        level : float
            The confidence level.
        step : int or "sum", optional
            One step, or the sums over the horizon. By default, the mean over the steps.
        q : float, optional
            The level of the pinball loss.

        Returns
        -------
        Comparison
        """
        if not self._many:
            raise InputError("Ranks need many series. For one, use diebold_mariano or confidence_set.")
        means = [self._losses(runs, loss, step, q).table.mean() for runs in self._by_series().values()]
        return compare(pd.DataFrame(means), False, level)

    def confidence_set(
        self, loss: Loss = "crps", level: float = 0.90, *, step: Step = None, q: float | None = None
    ) -> list[Any]:
        """The models that may be the best.

        For one series this is the model confidence set of Hansen, Lunde and Nason. For many, it is the models within
        Nemenyi's critical distance of the best mean rank.

        Parameters
        ----------
        loss : str or callable
            As in `Backtest.losses`. A model that cannot have it is left out, with a warning. A function gets each
            model's whole backtest, or the part that `step` names.
        level : float
            The confidence level.
        step : int or "sum", optional
            One step, or the sums over the horizon. By default, the mean over the steps.
        q : float, optional
            The level of the pinball loss.

        Returns
        -------
        list
            Their names, best first.
        """
        checks.probability("level", level)
        if not self._many:
            return self._losses(self.runs, loss, step, q).confidence_set(level)
        if len(self.runs) == 1:
            return list(self.runs)
        return self.ranks(loss, level, step=step, q=q)._may_be_best()

    def summary(self, loss: Loss | None = None, alpha: float = 0.01) -> Report:
        """The verdicts, tests, failures, settings and warnings, to print, to export, or to write as a page.

        Parameters
        ----------
        loss : {"crps", "log", "squared", "absolute", "qlike", "qlike_mean"} or callable, optional
            The loss that decides the verdict. By default the CRPS, or the squared error if some model has no CRPS.
        alpha : float
            The tail probability of the value at risk, which is tested for returns.

        Returns
        -------
        Report
        """
        series = self._by_series()
        loss = loss or usual_loss(next(iter(series.values())))
        alpha = checked_alpha(alpha)
        outcome = Outcome(series, self.scores, self._many, list(self.errors), self._left_out())
        report = race_report(outcome, loss, alpha)
        report = replace(report, failures=self._failures(), warnings=[*self._warnings, *report.warnings])
        if self._asked is None:
            return report
        return replace(report, command=race_command(*self._asked, loss, alpha))

    def report(self, path: str | os.PathLike[str], loss: Loss | None = None, alpha: float = 0.01) -> None:
        """Write `summary` as one self-contained HTML page, with charts and states.

        Parameters
        ----------
        path : str or path
            The file to write.
        loss : {"crps", "log", "squared", "absolute", "qlike", "qlike_mean"} or callable, optional
            The loss that decides the verdict. By default the CRPS, or the squared error if some model has no CRPS.
        alpha : float
            The tail probability of the value at risk, which is tested for returns.
        """
        self.summary(loss, alpha).write_page(path)

    def __repr__(self) -> str:
        failures = [printable(f"{name} failed: {error}") for name, error in self._failures().items()]
        return "\n".join([table_text(self.scores), *failures])

    def _repr_html_(self) -> str:
        html = table_html(self.scores)
        if failures := self._failures():
            html += facts_html({f"{name} failed": error for name, error in failures.items()})
        return html


def race(
    models: Mapping[Any, Any],
    y: Any,
    test_start: TestStart = None,
    *,
    horizon: int = 1,
    every: Every = 1,
    refit_every: int = 1,
    retrain_every: int | None = None,
    window: int | None = None,
    calibrate: bool = False,
    levels: bool = False,
    transform: str | None = None,
    exog: Any = None,
    context: Any = None,
    paths: int = 2000,
    seed: int = 0,
    n_jobs: int = -1,
    executor: Executor | None = None,
) -> Race:
    """Backtest several models on the same origins of one series or many.

    Parameters
    ----------
    models : dict
        Models, selections or external forecasters, as in `backtest`, by name.
    y, test_start, horizon, every, refit_every, retrain_every, window, transform, levels, paths, seed, n_jobs, executor
        As in `backtest`.
    calibrate : bool
        As in `backtest`, for every model that has a distribution.
    exog, context : optional
        As in `backtest`. `exog` goes to every model that takes it, and `context` to forests.

    Returns
    -------
    Race
        A model that fails is named in its `errors` and in a warning, and the rest finish.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError(
            "models must be a dict from names to models, such as {'ours': BCTAR(), 'naive': baselines.Naive()}."
        )
    plan = Plan(
        start=0,
        refit_every=refit_every,
        transform=transform,
        horizon=horizon,
        retrain_every=retrain_every,
        window=window,
        calibrate=calibrate,
        levels=levels,
        paths=paths,
        seed=seed,
    )
    plan = plan.spaced(every, test_start).checked()
    models = {name: as_model(model) for name, model in models.items()}
    ours = [own for own in map(_own_model, models.values()) if own is not None]
    if context is not None and not any(model._wide_context for model in ours):
        raise InputError("In a race the context goes to forests, and there is none. Add a BCTForest, or leave it out.")
    asked = _Asked(given_inputs(exog, context), plan, test_start)
    pooled = [model for model in models.values() if isinstance(model, Pooled)]
    if not is_many(y):
        # A fault in the series or in the sizes is raised here, as it is no model's.
        with collect_warnings():
            _common_rows(ours, y, exog, plan, test_start)
    elif pooled:
        test_start = panel_start(pooled[0], y, plan, test_start)
        plan = plan.on_given_rows()

    runs: dict[Any, Any] = {}
    errors = {}
    notes = {}
    for name, model in models.items():
        with collect_warnings() as notes[name]:
            try:
                runs[name] = _run(ours, model, y, exog, context, plan, test_start, n_jobs, executor)
            except InputError as error:
                errors[name] = str(error)
            except Exception as error:
                if not _runs_foreign_code(model):
                    raise
                errors[name] = f"{type(error).__name__}: {error}"
    if not runs:
        raise InputError("Every model failed. " + " ".join(f"{name!r}: {error}" for name, error in errors.items()))
    with collect_warnings() as comparing:
        if is_many(y) and pooled:
            _keep_common_origins(runs, spans_gaps(plan.transform))
        _warn_of_densities(runs)
    for note in dict.fromkeys(chain(*notes.values(), comparing)):
        warn(note)
    for name, reason in errors.items():
        warn(f"The model {name!r} failed; see .errors. {reason}")

    result = Race(runs, errors)
    result._asked = asked
    # On many series, a model's notes only count the warnings, which its runs have in full.
    in_full = {name: by_series(run.warnings) if is_many(y) else notes[name] for name, run in runs.items()}
    result._warnings = [*attributed(in_full), *dict.fromkeys(comparing)]
    return result


def _warn_of_densities(runs: dict[Any, Any]) -> None:
    """Say which models have no log score in the race. `runs` has each model's `Backtest` or `Backtests`."""
    of_series: dict[Any, dict[Any, Backtest]] = {}
    for model, run in runs.items():
        own = run.results if isinstance(run, Backtests) else {None: run}
        for series, backtest in own.items():
            of_series.setdefault(series, {})[model] = backtest
    left_out = dict.fromkeys(chain(*map(scored_by_densities, of_series.values())))
    if left_out:
        warn(
            f"The log score of {', '.join(map(repr, left_out))} is left out, as another model gives some of the same "
            f"values a probability. {NOT_COMPARABLE}"
        )


def _keep_common_origins(runs: dict[Any, Any], are_changes: bool) -> None:
    """Make pooled models and others answer for the same values, in place. `runs` has each model's `Backtests`.

    A series is left out if its origins differ between models, as they may where a pooled one starts it late.
    With `are_changes`, a value after a gap may differ between models too, and is then scored for none.
    """
    for series in dict.fromkeys(series for each in runs.values() for series in each.results):
        finished = [each for each in runs.values() if series in each.results]
        backtests = [each[series] for each in finished]
        if not all(_same_origins(backtests[0], other) for other in backtests[1:]):
            reason = "The models could not all forecast it from the same origins. Start the test later."
        elif are_changes and not _keep_common_targets(backtests):
            reason = "All its changes span gaps, which the models measure differently. Drop its blank rows."
        else:
            continue
        warn(f"The series {series!r} took no part. {reason}")
        for each in finished:
            del each.results[series]
            each.errors[series] = reason


def _same_origins(first: Backtest, second: Backtest) -> bool:
    """Whether their labels are the same instants, or the same days where a pooled model has aligned them by day."""
    if len(first.index) != len(second.index):
        return False
    if (first.index == second.index).all():
        return True
    if not (isinstance(first.index, pd.DatetimeIndex) and isinstance(second.index, pd.DatetimeIndex)):
        return False
    # The series' own stamps may have a zone and a closing hour.
    days = local_days(first.index)
    return bool(days.is_unique and (days == local_days(second.index)).all())


def _keep_common_targets(backtests: list[Backtest]) -> bool:
    """Leave unscored each value that is not the same for all models. Returns whether every step still has some.

    After a gap a pooled model forecasts the whole change, and a model of one series may forecast one step's share.
    """
    steps = [[run.step(h) for run in backtests] for h in range(1, backtests[0].horizon + 1)]
    if backtests[0].horizon > 1:
        steps.append([run.cumulative() for run in backtests])
    for step in steps:
        actuals = np.array([run.actual for run in step])
        rounding = _ROUNDING * np.abs(np.nan_to_num(actuals)).max()
        is_common = np.isclose(actuals, actuals[0], rtol=0.0, atol=rounding, equal_nan=True).all(axis=0)
        if is_common.all():
            continue
        if np.isnan(actuals[0, is_common]).all():
            return False
        warn("Some changes over gaps are not scored, since pooled models and the others measure them differently.")
        for run in step:
            run._leave_unscored(~is_common)
    return True


def _own_model(model: object) -> Model | None:
    """One of this package's models, pooled or not; None for any other forecaster."""
    if isinstance(model, Pooled):
        return model.model
    return model if isinstance(model, Model) else None


def _first_alphabet(ours: list[Model], y: Any) -> Alphabet | None:
    """The series' symbols, if some model reads it as such. A model that cannot do so fails in its own backtest."""
    for model in ours:
        with suppress(InputError):
            alphabet = model._alphabet([y])
            if alphabet is not None:
                return alphabet
    return None


def _common_rows(ours: list[Model], y: Any, exog: Any, plan: Plan, test_start: TestStart) -> tuple[int, int]:
    """The positions at which the test starts and stops, among the rows that all models can use."""
    data = gather(y, exog, None, Shape(_first_alphabet(ours, y)))
    first, stop = complete_span(data)
    return first + plan.placed(test_start, data.part(first, stop)).start, stop


def _on_common_rows(
    ours: list[Model],
    model: object,
    y: Any,
    exog: Any,
    context: Any,
    plan: Plan,
    test_start: TestStart,
    n_jobs: int,
    executor: Executor | None = None,
) -> Backtest:
    """One model's backtest of one series, from the origins that it shares with the race's other models."""
    start, stop = _common_rows(ours, y, exog, plan, test_start)
    exog, context = _inputs_taken(model, exog, context)
    return one_series(model, y, exog, context, plan._replace(stop=stop), Position(start), n_jobs, executor)


def _inputs_taken(model: object, exog: Any, context: Any) -> tuple[Any, Any]:
    """The race's exog and context, with None for what this model does not take."""
    own = _own_model(model)
    takes_context = own is not None and own._wide_context
    return exog if takes_exog(own or model) else None, context if takes_context else None


def _runs_foreign_code(model: object) -> bool:
    """Whether it may raise anything: an external forecaster may, and so may a user's base model."""
    own = _own_model(model)
    return own is None or isinstance(getattr(own, "base", None), BaseModel)


def _run(
    ours: list[Model],
    model: object,
    y: Any,
    exog: Any,
    context: Any,
    plan: Plan,
    test_start: TestStart,
    n_jobs: int,
    executor: Executor | None,
) -> Backtest | Backtests:
    """One model's backtest, with those of the race's options that it can take."""
    if _own_model(model) is None:
        # A user's function need not be safe in threads.
        n_jobs = 1
    check_model(model, plan, *_inputs_taken(model, exog, context))
    job = partial(_on_common_rows, ours)
    if isinstance(model, Pooled):
        exog, context = _inputs_taken(model, exog, context)
    elif not is_many(y):
        return job(model, y, exog, context, plan, test_start, n_jobs, executor)
    runs = many_series(model, y, exog, context, plan, test_start, n_jobs, executor, job)
    if not runs:
        raise InputError(f"It failed on every series. The first: {next(iter(runs.errors.values()))}")
    return runs
