"""The chapters that the reports of a backtest and of a race share."""

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

from bctx_fast import __version__
from bctx_fast.evaluation.forecasters import is_sktime, name_of
from bctx_fast.evaluation.pages.wording import LOSS_NAMES, SCORE_NAMES, SCORES_NOTE, p_cell, p_phrase, png, subject_of
from bctx_fast.evaluation.rolling import Job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import Losses, score_table
from bctx_fast.evaluation.symbol_run import SymbolBacktest
from bctx_fast.models.base import Model
from bctx_fast.report.records import Chapter
from bctx_fast.report.text import figure
from bctx_fast.results.describing import is_asking, shown_states
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

_CONFIDENCE = 0.9
# A model is "clearly" the best where every other's p-value against it is below this.
_CLEAR_P_VALUE = 0.01
_LEVELS_SHOWN = 3
_CHECKSUM_DIGITS = 16


def standing(runs: Mapping[Any, Backtest], loss: str) -> "tuple[list[str], pd.DataFrame]":
    """Sentences on which model is the best by this loss, and the table behind them, best first."""
    losses = Losses.of(runs, loss)
    tests = losses.against_best()
    loss_name = LOSS_NAMES[loss]
    table = pd.DataFrame({loss_name: tests["mean_loss"], "p against the best": tests["p_value"].map(p_cell)})
    confidence_set = None
    with suppress(InputError):  # There may be too few origins.
        confidence_set = losses.confidence_set(_CONFIDENCE)
    if confidence_set is not None:
        marks = ["yes" if model in confidence_set else "no" for model in tests.index]
        table[f"may be the best ({_CONFIDENCE:.0%})"] = marks
    return _standing_in_words(tests, confidence_set, loss_name), table


def _standing_in_words(tests: "pd.DataFrame", confidence_set: list[Any] | None, loss_name: str) -> list[str]:
    """`tests` is the table of `Losses.against_best`."""
    best = tests.index[0]
    lowest = f"{best} has the lowest {loss_name}"
    if len(tests) == 1:
        return [f"{lowest}."]
    if confidence_set is None:
        return [f"{lowest}.", "There are too few origins to tell whether that is chance."]
    if rivals := [str(model) for model in confidence_set if model != best]:
        headline = f"{lowest}, but {' and '.join(rivals)} may be as good."
    else:
        certainty = "clearly" if tests["p_value"].max() < _CLEAR_P_VALUE else "probably"
        headline = f"{best} is {certainty} the best, by the {loss_name}."
    p_value = p_phrase(tests["p_value"].iloc[1])
    return [headline, f"The next is {tests.index[1]}; the test of equal losses gives {p_value}."]


def calibration_chapters(runs: Mapping[Any, Backtest]) -> list[Chapter]:
    """A chapter on the PIT values, if any model has continuous distributions."""
    from bctx_fast.report.score_plots import plot_calibration

    pits = {
        name: run._present(run.pit)
        for name, run in runs.items()
        if run._has("crps") and not run._distributions.discrete
    }
    if not pits:
        return []
    note = (
        "One step ahead. A right model stays near 1, within the grey band. Above it on the right, risk is understated."
    )
    return [Chapter("Calibration", note, (), [png(plot_calibration(pits))])]


def scores_chapter(runs: Mapping[Any, Backtest], loss: str, ranking: "pd.DataFrame", title: str) -> Chapter:
    """The scores, the table of `standing`, and each model's running loss beyond that of the best."""
    from bctx_fast.report.score_plots import plot_running

    best_name = ranking.index[0]
    best = runs[best_name]
    tables = [score_table(runs, None).rename(columns=SCORE_NAMES), ranking]
    note = SCORES_NOTE
    if best.horizon > 1:
        note += f" The first two tables are means over the {best.horizon} steps, and their tests allow for the overlap."
        if not isinstance(best, SymbolBacktest):
            sums = score_table(runs, "sum").rename(columns=SCORE_NAMES)
            tables.append(sums.rename_axis(f"sums of {best.horizon} steps"))

    excess_losses = {
        name: run.losses(loss) - best.losses(loss) for name, run in runs.items() if run._has(loss) and run is not best
    }
    pictures = []
    if excess_losses:
        heading = f"One-step {LOSS_NAMES[loss]} beyond that of {best_name}: a rising line is falling behind"
        pictures.append(png(plot_running(best.index, excess_losses, heading, "running total")))
    return Chapter(title, note, tables, pictures)


def states_chapters(job: Job, name: Hashable) -> list[Chapter]:
    """A chapter on the states of the first training, if the model is one of ours."""
    if not isinstance(job.model, Model):
        return []
    segment = job.plan.segments(len(job.data.values))[0]
    rows = job.data.part(segment.first, segment.begin)
    history, training = job.model._begin(rows, job.alphabet, False, job.plan.transform)
    fit = job.model._fit_rows(history, training, job.plan.hold_back)
    view = fit._tracker.tree()
    states = shown_states(view, fit._history, _LEVELS_SHOWN)

    title = f"States of {name}"
    source = "From the training values."
    if states.leaves == [()]:
        note = f"{source} The likeliest tree has one state, and adds nothing to its base: {view.description}."
        return [Chapter(title, note)]
    picture = png(fit.plot("importance" if is_asking(view) else "tree"))
    return [Chapter(title, f"{source} {states.title}.", [states.table], [picture])]


def _described(model: object) -> str:
    """With its settings, where its repr shows them."""
    return repr(model) if dataclasses.is_dataclass(model) or is_sktime(model) else name_of(model)


def settings_chapter(job: Job, runs: Mapping[Any, Backtest]) -> Chapter:
    """What a reader needs to run the backtests again. `job` is that of the first."""
    data, plan = job.data, job.plan
    run = next(iter(runs.values()))
    labels = range(data.skipped, data.skipped + len(data.values)) if data.labels is None else data.labels
    last_target = run.step(run.horizon).index[-1]
    retrains = plan.retrain_every or plan.window
    facts = {
        "series": subject_of(job),
        "rows": f"{len(data.values):,}, from {figure(labels[0])} to {figure(labels[-1])}",
        "checksum of the values": hashlib.sha256(data.values.tobytes()).hexdigest()[:_CHECKSUM_DIGITS],
        "origins": f"{len(run.actual):,}, with targets from {figure(run.index[0])} to {figure(last_target)}",
        "training": f"the last {plan.window:,} values" if plan.window else "all earlier values",
        "trained afresh": f"every {plan.retrain_every or plan.every:,} values" if retrains else "only at the start",
        "horizon": plan.horizon,
        "every": plan.every,
        "refit_every": plan.refit_every,
        "calibrate": plan.calibrate,
    }
    if plan.horizon > 1:
        facts |= {"paths": plan.paths, "seed": plan.seed}
    facts["version"] = f"bctx-fast {__version__}"
    models = {str(name): _described(each.model) for name, each in runs.items()}
    return Chapter("Data and settings", "Every forecast used only the values before it.", [facts, models])
