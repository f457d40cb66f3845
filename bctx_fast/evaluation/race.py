"""Any models, on the same origins."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from bctx_fast.bases.user import BaseModel
from bctx_fast.data.series import Shape, complete_span, gather
from bctx_fast.evaluation.backtest import Backtests, check_model, one_series
from bctx_fast.evaluation.compare import Comparison, compare
from bctx_fast.evaluation.pages import race_page
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import Losses, Step, score_table, usual_loss
from bctx_fast.models.base import Model
from bctx_fast.panel.batch import is_many, run_each
from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import printable, table_text
from bctx_fast.results.predictions import checked_alpha
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings, warn


class Race:
    """`runs` has each model's backtest by name, and `errors` says why any other failed.

    Where a method takes `step`, None is the mean over the steps, a number one of them, and "sum" the horizon's sums.
    """

    def __init__(self, runs: dict[Any, Any], errors: dict[Any, str]) -> None:
        self.runs, self.errors = runs, errors
        self._many = isinstance(next(iter(runs.values())), Backtests)

    def _by_series(self) -> dict[Any, dict[Any, Backtest]]:
        """The series that every model finished."""
        if not self._many:
            return {next(iter(self.runs.values())).name: self.runs}
        names = [
            name for name in next(iter(self.runs.values())) if all(name in runs.results for runs in self.runs.values())
        ]
        if not names:
            raise InputError("No series was finished by every model. See .errors, and each run's own.")
        return {name: {model: runs[name] for model, runs in self.runs.items()} for name in names}

    @cached_property
    def scores(self) -> "pd.DataFrame":
        """A row for each model: the columns of `Backtest.scores`, as means over the steps and the series."""
        return self.scores_at(None)

    def scores_at(self, step: Step) -> "pd.DataFrame":
        """`scores`, for one step or for the sums."""
        tables = [score_table(runs, step) for runs in self._by_series().values()]
        return sum(tables[1:], tables[0]) / len(tables)

    def _losses(self, runs: Mapping[Any, Backtest], loss: str, step: Step, q: float | None) -> Losses:
        losses = Losses.of(runs, loss, step, q)
        if absent := [name for name in runs if name not in losses.table]:
            warn(f"{', '.join(map(repr, absent))} cannot have the {loss} loss, and took no part in this comparison.")
        return losses

    def diebold_mariano(self, loss: str = "crps", *, step: Step = None, q: float | None = None) -> "pd.DataFrame":
        """Each model's mean loss, best first, and its test against the best. Over many series, for each of them."""
        tables = {name: self._losses(runs, loss, step, q).against_best() for name, runs in self._by_series().items()}
        return pd.concat(tables, names=["unique_id"]) if self._many else next(iter(tables.values()))

    def ranks(
        self, loss: str = "crps", level: float = 0.90, *, step: Step = None, q: float | None = None
    ) -> Comparison:
        """Over many series: the Friedman test of the models' ranks, and the Nemenyi test of each pair."""
        if not self._many:
            raise InputError("Ranks need many series. For one, use diebold_mariano or confidence_set.")
        means = [self._losses(runs, loss, step, q).table.mean() for runs in self._by_series().values()]
        return compare(pd.DataFrame(means), False, level)

    def confidence_set(
        self, loss: str = "crps", level: float = 0.90, *, step: Step = None, q: float | None = None
    ) -> list[Any]:
        """The names that may be the best, best first: Hansen, Lunde and Nason's set, or over many series Nemenyi's."""
        checks.probability("level", level)
        if not self._many:
            return self._losses(self.runs, loss, step, q).confidence_set(level)
        if len(self.runs) == 1:
            return list(self.runs)
        ranks = (comparison := self.ranks(loss, level, step=step, q=q)).ranks.sort_values(kind="stable")
        return ranks.index[ranks <= ranks.iloc[0] + comparison.critical_distance].tolist()

    def report(self, path: str | os.PathLike[str], loss: str | None = None, alpha: float = 0.01) -> None:
        """Write one self-contained HTML page. The verdict is by `loss`: by default the CRPS, if every model has one."""
        from bctx_fast.report.page import write_page

        series = self._by_series()
        loss = loss or usual_loss(next(iter(series.values())))
        with collect_warnings():
            ranks = self.ranks(loss) if self._many and len(series) > 1 and len(self.runs) > 1 else None
            write_page(race_page(series, self.errors, self.scores, loss, checked_alpha(alpha), ranks), path)

    def __repr__(self) -> str:
        return table_text(self.scores) + "".join(
            "\n" + printable(f"{name} failed: {error}") for name, error in self.errors.items()
        )

    def _repr_html_(self) -> str:
        return table_html(self.scores) + (
            facts_html({f"{name} failed": error for name, error in self.errors.items()}) if self.errors else ""
        )


def race(
    models: Mapping[Any, Any],
    y: Any,
    test_start: Any = None,
    *,
    horizon: int = 1,
    every: int = 1,
    refit_every: int = 1,
    retrain_every: int | None = None,
    window: int | None = None,
    calibrate: bool = False,
    transform: str | None = None,
    exog: Any = None,
    context: Any = None,
    paths: int = 2000,
    seed: int = 0,
    n_jobs: int = -1,
    executor: Any = None,
) -> Race:
    """Backtest each model of a dict on the same origins of one series or many. The arguments are those of `backtest`.

    `calibrate` goes to our models alone, `exog` to those of ours that take it, and `context` to forests.
    A model that fails is named in `errors`, and the rest finish.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError(
            "models must be a dict from names to models, such as {'ours': BCTAR(), 'naive': baselines.Naive()}."
        )
    plan = Plan(
        0, False, refit_every, None, transform, horizon, every, retrain_every, window, calibrate, paths, seed
    ).checked()
    if context is not None and not any(getattr(model, "_wide_context", False) for model in models.values()):
        raise InputError("In a race the context goes to forests, and there is none. Add a BCTForest, or leave it out.")
    if not is_many(y):
        # Trouble with the series or the sizes is no model's fault. Rows are counted as all models see them.
        data = gather(
            y,
            exog,
            None,
            Shape(next((a for m in models.values() if isinstance(m, Model) and (a := m._alphabet([y]))), None)),
        )
        span = complete_span(data)
        test_start = span[0] + plan.placed(test_start, data.part(*span)).start
    runs, errors = {}, {}
    with collect_warnings() as notes:
        for name, model in models.items():
            own = plan._replace(calibrate=calibrate and isinstance(model, Model))
            own_exog = exog if getattr(model, "_takes_exog", False) else None
            own_context = context if getattr(model, "_wide_context", False) else None
            try:
                check_model(model, own, own_exog, own_context)
                runs[name] = _run(model, y, own_exog, own_context, own, test_start, n_jobs, executor)
            except Exception as error:  # Anyone's model may raise anything.
                if (
                    isinstance(model, Model)
                    and not isinstance(error, InputError)
                    and not isinstance(getattr(model, "base", ""), BaseModel)
                ):
                    raise
                errors[name] = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if not runs:
        raise InputError("Every model failed. " + " ".join(f"{name!r}: {error}" for name, error in errors.items()))
    for note in (
        *dict.fromkeys(notes),
        *(f"The model {name!r} failed; see .errors. {error}" for name, error in errors.items()),
    ):
        warn(note)
    return Race(runs, errors)


def _run(model: Any, y: Any, exog: Any, context: Any, plan: Plan, test_start: Any, n_jobs: int, executor: Any) -> Any:
    if not is_many(y):
        return one_series(model, y, exog, context, plan, test_start, n_jobs, executor)
    options, threads = {"plan": plan, "test_start": test_start}, n_jobs if isinstance(model, Model) else 1
    runs = Backtests(run_each(one_series, model, y, exog, context, options, threads, executor))
    if not runs:
        raise InputError(f"It failed on every series. The first: {next(iter(runs.errors.values()))}")
    return runs
