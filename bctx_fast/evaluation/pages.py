"""What the reports of a backtest and of a race say."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bctx_fast import __version__, baselines
from bctx_fast.evaluation.external import is_sktime
from bctx_fast.evaluation.rolling import Job, run_job
from bctx_fast.evaluation.run import Backtest, SymbolBacktest
from bctx_fast.evaluation.standings import Losses, score_table, usual_loss
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.transform import NAMES, are_returns
from bctx_fast.models.base import Model
from bctx_fast.models.discrete import BCT
from bctx_fast.report.records import Chapter, Page
from bctx_fast.report.text import figure
from bctx_fast.results.describing import is_asking, shown_states
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import collect_warnings

_LOSS_NAMES = {
    "crps": "CRPS",
    "log": "log loss",
    "squared": "squared error",
    "absolute": "absolute error",
    "qlike": "QLIKE",
}
_SCORE_NAMES = {
    "mse": "MSE",
    "mae": "MAE",
    "mase": "MASE",
    "crps": "CRPS",
    "log_score": "log score",
    "qlike": "QLIKE",
    "coverage_90": "90% coverage",
}
_SCORES_NOTE = (
    "Lower is better, but for the log score (a sum; higher is better) and the coverage (best near 0.9). The CRPS "
    "scores the whole distribution, and QLIKE its variance. A dash marks a score that a model cannot have."
)
_ES_LEVEL = 0.025


def _png(ax: Any) -> bytes:
    from bctx_fast.report.canvas import rendered

    return rendered(ax, "png")


def _job_of(run: Backtest) -> Job:
    return run._page.args[0]  # type: ignore[union-attr]


def _is_returns(job: Job, run: Backtest) -> bool:
    return job.alphabet is None and are_returns(job.model, job.plan.transform, run._present(run.actual))


def _name_of(model: Any) -> str:
    return getattr(model, "__name__", type(model).__name__)


def _subject(job: Job) -> str:
    name = "the series" if job.data.name is None else str(job.data.name)
    return name if job.plan.transform is None else f"the {NAMES[job.plan.transform]} of {name}"


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def _p_cell(value: float) -> str:
    return "-" if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def _risk_row(run: Backtest, alpha: float) -> dict[str, Any]:
    test, light, shortfall = run.var_test(alpha), run.traffic_light(alpha), math.nan
    with suppress(InputError):
        shortfall = run.es_test(_ES_LEVEL).p_value
    p_values = {"Kupiec p": test.kupiec_p_value, "clustering p": test.independence_p_value, "shortfall p": shortfall}
    counts = {"tested": test.n, "breaches": test.breaches, "expected": round(test.expected, 1)}
    return counts | p_values | {"Basel zone": light.zone}


def _risk_table(rows: Mapping[Any, Backtest], alpha: float, title: str) -> Any:
    table = pd.DataFrame.from_dict({name: _risk_row(run, alpha) for name, run in rows.items()}, "index")
    return table.assign(**{name: table[name].map(_p_cell) for name in table if name.endswith(" p")}).rename_axis(title)


def _risk_note(alpha: float, horizon: int) -> str:
    overlap = f" Sums of {horizon} steps overlap, so only those that share no step are tested." * (horizon > 1)
    return (
        f"A breach is a loss beyond the {_percent(alpha)} value at risk. A p-value under 0.05 speaks against the "
        "model: Kupiec's for too many or too few breaches, the next for their coming together, and the last for "
        f"losses beyond the {_percent(_ES_LEVEL)} expected shortfall. The Basel zone is of the last 250.{overlap}"
    )


def _risk_verdict(run: Backtest, alpha: float) -> tuple[list[str], str]:
    row, test = _risk_row(run, alpha), run.var_test(alpha)
    counts = (
        f"It was breached {test.breaches:,} times in {test.n:,} forecasts, where {test.expected:,.1f} were expected"
    )
    faults = [f"it is breached too {'often' if test.breaches > test.expected else 'seldom'}"] * (
        test.kupiec_p_value < 0.05
    )
    faults += [f"its breaches come together ({_p(test.independence_p_value)})"] * (test.independence_p_value < 0.05)
    faults += ["losses pass the expected shortfall"] * (row["shortfall p"] < 0.05)
    subject = f"The {_percent(alpha)} value at risk"
    headline = f"{subject} fails: {', and '.join(faults)}." if faults else f"{subject} passes its tests."
    if not faults and test.expected < 2.5:
        headline = f"{subject} is not rejected, but so few forecasts can show little."
    lines = [
        headline,
        f"{counts} ({_p(test.kupiec_p_value)}). The last {min(test.n, 250)} are in Basel's {row['Basel zone']} zone.",
    ]
    if run.horizon > 1:
        sums = run.cumulative().var_test(alpha)
        lines.append(
            f"Over {run.horizon} steps it was breached in {sums.breaches} of {sums.n:,} separate spans "
            f"({_p(sums.kupiec_p_value)})."
        )
    return lines, "bad" if faults else "good" if test.expected >= 2.5 and row["Basel zone"] == "green" else "doubtful"


def _coverage_verdict(run: Backtest) -> tuple[list[str], str]:
    if isinstance(run, SymbolBacktest):
        return [
            f"The likeliest symbol was right {run.accuracy:.1%} of the time, with a log loss of {run.log_loss:.4g}."
        ], ""
    if not run._has("crps"):
        return [f"The point forecasts miss by {math.sqrt(run.mse):.4g}, as a root mean square."], ""
    covered, n = run._scores()["coverage_90"], len(run._present(run.actual))
    sound = abs(covered - 0.9) < max(0.01, 2 * 0.3 / math.sqrt(n))
    quality = "are about right" if sound else "are too narrow" if covered < 0.9 else "are too wide"
    return [f"The 90% intervals {quality}: they held {covered:.1%} of {n:,} values."], "good" if sound else "doubtful"


def _standing(runs: Mapping[Any, Backtest], loss: str) -> tuple[list[str], Any]:
    """The verdict, and the table behind it."""
    losses, name = Losses.of(runs, loss, None, None), _LOSS_NAMES[loss]
    table, kept = losses.against_best(), None
    with suppress(InputError):
        kept = losses.confidence_set(0.9)
    best, others = table.index[0], [str(model) for model in kept or () if model != table.index[0]]
    lines = [f"{best} has the lowest {name}."]
    if len(table) > 1 and kept is None:
        lines.append("There are too few origins to tell whether that is chance.")
    elif len(table) > 1:
        lines = [
            f"{best} has the lowest {name}, but {' and '.join(others)} may be as good."
            if others
            else f"{best} is {'clearly' if table['p_value'].max() < 0.01 else 'probably'} the best, by the {name}."
        ]
        lines.append(f"The next is {table.index[1]}; the test of equal losses gives {_p(table['p_value'].iloc[1])}.")
    shown = pd.DataFrame({name: table["mean_loss"], "p against the best": table["p_value"].map(_p_cell)})
    return lines, shown if kept is None else shown.assign(
        **{"may be the best (90%)": ["yes" if model in kept else "no" for model in table.index]}
    )


def _calibration(runs: Mapping[Any, Backtest]) -> list[Chapter]:
    from bctx_fast.report.score_plots import plot_calibration

    pits = {
        name: run._present(run.pit)
        for name, run in runs.items()
        if run._has("crps") and not run._distributions.discrete
    }
    note = (
        "One step ahead. A right model stays near 1, within the grey band. Above it on the right, risk is understated."
    )
    return [Chapter("Calibration", note, (), [_png(plot_calibration(pits))])] if pits else []


def _scores(runs: Mapping[Any, Backtest], loss: str, standing: Any, title: str) -> Chapter:
    from bctx_fast.report.score_plots import plot_running

    best, name = runs[standing.index[0]], _LOSS_NAMES[loss]
    tables = [score_table(runs, None).rename(columns=_SCORE_NAMES), standing]
    gaps = {
        model: run.losses(loss) - best.losses(loss) for model, run in runs.items() if run._has(loss) and run is not best
    }
    heading = f"One-step {name} beyond that of {standing.index[0]}: a rising line is falling behind"
    pictures = [_png(plot_running(best.index, gaps, heading, "running total"))] if gaps else []
    note = _SCORES_NOTE
    if best.horizon > 1:
        note += f" The first two tables are means over the {best.horizon} steps, and their tests allow for the overlap."
        if not isinstance(best, SymbolBacktest):
            tables.append(
                score_table(runs, "sum").rename(columns=_SCORE_NAMES).rename_axis(f"sums of {best.horizon} steps")
            )
    return Chapter(title, note, tables, pictures)


def _states(job: Job, name: Any) -> list[Chapter]:
    if not isinstance(job.model, Model):
        return []
    first = job.plan.segments(len(job.data.values))[0]
    begun = job.model._begin(job.data.part(first.first, first.begin), job.alphabet, False, job.plan.transform)
    fit = job.model._fit_rows(*begun, job.plan.hold_back)
    view = fit._tracker.tree()
    states, note = shown_states(view, fit._history, 3), "From the training values."
    if states.leaves == [()]:
        return [
            Chapter(
                f"States of {name}",
                f"{note} The likeliest tree has one state, and adds nothing to its base: {view.description}.",
            )
        ]
    pictures = [_png(fit.plot("importance" if is_asking(view) else "tree"))]
    return [Chapter(f"States of {name}", f"{note} {states.title}.", [states.table], pictures)]


def _settings(job: Job, run: Backtest, models: Mapping[Any, Any]) -> Chapter:
    data, plan = job.data, job.plan
    labels = range(data.skipped, data.skipped + len(data.values)) if data.labels is None else data.labels
    facts = {
        "series": _subject(job),
        "rows": f"{len(data.values):,}, from {figure(labels[0])} to {figure(labels[-1])}",
        "checksum of the values": hashlib.sha256(data.values.tobytes()).hexdigest()[:16],
        "origins": f"{len(run.actual):,}, with targets from {figure(run.index[0])} "
        f"to {figure(run.step(run.horizon).index[-1])}",
        "training": f"the last {plan.window:,} values" if plan.window else "all earlier values",
        "trained afresh": f"every {plan.retrain_every or plan.every:,} values"
        if plan.retrain_every or plan.window
        else "only at the start",
    }
    shown = ("horizon", "every", "refit_every", "calibrate", *("paths", "seed") * (plan.horizon > 1))
    described = {
        str(name): repr(model) if dataclasses.is_dataclass(model) or is_sktime(model) else _name_of(model)
        for name, model in models.items()
    }
    tables = [
        facts | {name: getattr(plan, name) for name in shown} | {"version": f"bctx-fast {__version__}"},
        described,
    ]
    return Chapter("Data and settings", "Every forecast used only the values before it.", tables)


def _rivals(job: Job, run: Backtest) -> dict[str, Any]:
    if job.alphabet is not None:
        return {"frequencies alone": BCT(0, job.alphabet.labels)}
    if _is_returns(job, run):
        return {
            "GJR-t": baselines.GARCH(o=1, dist="t"),
            "EWMA": baselines.EWMA(),
            "historical": baselines.HistoricalSimulation(),
        }
    cycles = calendar_cycles(Calendar.of(job.data.labels), job.data.labels)
    return {"naive": baselines.Naive()} | (
        {"seasonal naive": baselines.SeasonalNaive(round(cycles[0].rows))} if cycles else {}
    )


def backtest_page(job: Job, run: Backtest, alpha: float) -> Page:
    name, bare = _name_of(job.model), job.data._replace(exog=None, context=None, exog_names=(), context_names=())
    runs, risky = {name: run}, _is_returns(job, run) and run._has("crps")
    with collect_warnings():
        for rival, model in _rivals(job, run).items():
            with suppress(InputError):  # A series too short for a baseline still gets its report.
                runs[rival] = run_job(
                    Job(model, bare, job.alphabet, job.plan._replace(calibrate=False, hold_back=None)), -1, None
                )
        verdict, tone = _risk_verdict(run, alpha) if risky else _coverage_verdict(run)
        loss = "log" if job.alphabet is not None else usual_loss(runs)
        standing, table = _standing(runs, loss)
        sections = []
        if risky:
            sums = {
                f"{model}, {run.horizon} steps": each.cumulative() for model, each in runs.items() if run.horizon > 1
            }
            sections.append(
                Chapter(
                    "Breaches",
                    _risk_note(alpha, run.horizon),
                    [_risk_table(runs | sums, alpha, "model")],
                    [_png(run.plot(alpha))],
                )
            )
        sections += [
            *_calibration({name: run}),
            _scores(runs, loss, table, "Scores against the baselines"),
            *_states(job, name),
        ]
    sections.append(_settings(job, run, {model: each.model for model, each in runs.items()}))
    return Page(
        f"Backtest of {name} on {_subject(job)}",
        [*verdict, *[f"Among the baselines: {standing[0]}"] * (len(runs) > 1)],
        tone,
        sections,
    )


def race_page(
    series: Mapping[Any, Mapping[Any, Backtest]],
    errors: Mapping[Any, str],
    scores: Any,
    loss: str,
    alpha: float,
    ranks: Any,
) -> Page:
    from bctx_fast.report.score_plots import plot_running

    checks.one_of("A report's loss", loss, _LOSS_NAMES)
    runs = next(iter(series.values()))
    first = next(iter(runs.values()))
    job, failed = _job_of(first), [f"{name} failed and took no part: {error}" for name, error in errors.items()]
    settings = _settings(job, first, {name: run.model for name, run in runs.items()})
    if len(series) > 1:
        means = pd.DataFrame(
            {name: Losses.of(own, loss, None, None).table.mean() for name, own in series.items()}
        ).T.rename_axis("series")
        verdict, sections = [f"One model ran on {len(series)} series."], []
        if ranks is not None:
            order = ranks.ranks.sort_values(kind="stable")
            near = [str(name) for name in order.index[1:] if order[name] - order.iloc[0] <= ranks.critical_distance]
            rest = f"but {' and '.join(near)} may be as good" if near else "and is clearly ahead of the rest"
            verdict = [
                f"{order.index[0]} ranks first by the {_LOSS_NAMES[loss]}, {rest}.",
                f"Friedman's test that all are as good: {_p(ranks.p_value)}.",
            ]
            sections.append(
                Chapter(
                    "Ranks",
                    "Rank 1 is the best on a series.",
                    [ranks.to_frame().round(3).rename_axis("model")],
                    [_png(ranks.plot())],
                )
            )
        sections.append(
            Chapter(
                "Scores",
                f"{_SCORES_NOTE} These are means over the series, so the largest weigh most.",
                [scores.rename(columns=_SCORE_NAMES)],
            )
        )
        sections += [
            Chapter(f"Mean {_LOSS_NAMES[loss]} on each series", "", [means]),
            settings._replace(title="Settings, and the first series"),
        ]
        return Page(f"A race of {len(runs)} models on {len(series)} series", verdict + failed, "", sections)
    verdict, table = _standing(runs, loss)
    sections, risky = [], {name: run for name, run in runs.items() if run._has("crps") and _is_returns(job, first)}
    if risky:
        excess = {
            name: (run.actual < -run.value_at_risk(alpha)) - alpha * ~np.isnan(run.actual)
            for name, run in risky.items()
        }
        tables = [_risk_table(risky, alpha, "one step")]
        if first.horizon > 1:
            sums = {name: run.cumulative() for name, run in risky.items() if run.cumulative()._has("crps")}
            tables += [_risk_table(sums, alpha, f"sums of {first.horizon} steps")] * bool(sums)
        picture = _png(plot_running(first.index, excess, "One-step breaches beyond those expected", "running total"))
        sections.append(Chapter("Breaches", _risk_note(alpha, first.horizon), tables, [picture]))
        rejected = [str(name) for name, run in risky.items() if run.var_test(alpha).kupiec_p_value < 0.05]
        verdict.append(
            f"The one-step {_percent(alpha)} value at risk "
            + (f"fails Kupiec's test for {', '.join(rejected)}." if rejected else "passes Kupiec's test for all.")
        )
    sections += [*_calibration(runs), _scores(runs, loss, table, "Scores")]
    for name in [name for name in table.index if isinstance(runs[name].model, Model)][:2]:
        sections += _states(_job_of(runs[name]), name)
    return Page(f"A race of {len(runs)} models on {_subject(job)}", verdict + failed, "", [*sections, settings])
