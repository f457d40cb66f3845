"""A backtest from its plan: train each segment, forecast from its origins, and join the pieces."""

from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.evaluation.distributions import Calibrated, Distributions, Mixtures, Stretch
from bctx_fast.evaluation.external import guest_forecasts
from bctx_fast.evaluation.plan import Plan, Prepared, Segment, naive_error, prepare
from bctx_fast.evaluation.run import Backtest, Forecasts, SymbolBacktest, Targets
from bctx_fast.evaluation.samples import forecasts_of
from bctx_fast.evaluation.walks import Simulation, Walked, one_step, simulate_origins
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.transform import checked_transform
from bctx_fast.models.base import Model
from bctx_fast.results.pits import next_pits, training_pits
from bctx_fast.utils.runtime import Progress, collect_warnings, warn
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import Spreading, run_tasks

# A segment's origins are simulated in at most this many tasks, of at least this many each.
_TASKS, _LEAST_ORIGINS = 8, 256


class Job(NamedTuple):
    model: Any
    data: Observed
    alphabet: Alphabet | None
    plan: Plan


class Piece(NamedTuple):
    """A segment's forecasts. `actual` and `labels` have a column or an entry for each step."""

    actual: Floats
    labels: list[Any]
    naive_error: float
    notes: tuple[str, ...]
    first: Walked | None
    summaries: Floats | None
    # With calibration: the transforms from before the segment, its own, and how many of those precede each origin.
    pits: tuple[Floats, Floats, Ints] | None = None


def _begin(job: Job, rows: Observed) -> tuple[History, Admitted]:
    if isinstance(job.model, Model):
        return job.model._begin(rows, job.alphabet, False, job.plan.transform)
    return History.begin(rows, False, None, checked_transform(job.plan.transform), lambda _: False)


def _piece(job: Job, prepared: Prepared, first: Walked | None, summaries: Floats | None) -> Piece:
    test, origins, steps = prepared.test, prepared.origins, range(job.plan.horizon)
    if job.plan.horizon == 1 and len(origins) == len(test.values):
        actual, labels = (
            test.unfilled()[:, None].copy(),
            [range(test.skipped, test.skipped + len(origins)) if test.labels is None else test.labels],
        )
    else:
        actual = test.unfilled()[origins[:, None] + np.array(steps)]
        labels = [test.skipped + origins + h if test.labels is None else test.labels[origins + h] for h in steps]
    return Piece(actual, labels, naive_error(prepared), prepared.notes, first, summaries)


def _our_segment(job: Job, segment: Segment, n_jobs: int = 1, executor: Any = None) -> Piece:
    model, plan = job.model, job.plan
    prepared = prepare(partial(_begin, job), job.data, segment, plan.horizon)
    history, training, test, origins, own, _ = prepared
    with collect_warnings() as notes, Spreading(n_jobs, executor):
        tracker = model._train_on(history, training.data, plan.hold_back)
        model._review(tracker)
    walked = one_step(
        tracker.copy() if plan.horizon > 1 else tracker, test.part(0, own), plan.refit_every, plan.use_map
    )
    pits = known = ends = None
    if plan.calibrate:
        earlier = training_pits(lambda rows: model._train_on(history, rows, None), training.data)
        rows = test.part(0, own)
        before = np.append(0, np.cumsum(np.ones(own, int) if rows.scored is None else rows.scored))
        pits = earlier, rows.present(Mixtures([walked.stretch], False).each(next_pits, rows.values)), before[origins]
        known, ends = np.concatenate(pits[:2]), len(earlier) + before
    if len(origins) < own:
        kept = np.zeros(own, bool)
        kept[origins] = True
        walked = walked._replace(figures=walked.figures[:, origins], stretch=walked.stretch._replace(kept=kept))
    summaries = None
    if plan.horizon > 1:
        stalled = test.clock is not None and not history.calendar.is_regular
        clock_before = np.append(training.data.clock[-1], test.clock) if stalled else None  # type: ignore[index, arg-type]
        shared = Simulation(tracker, test._replace(labels=None, absent=None), plan, clock_before, known, ends)
        tasks = np.array_split(origins, min(_TASKS, -(-len(origins) // _LEAST_ORIGINS)))
        summaries = np.concatenate(run_tasks(simulate_origins, shared, tasks, "Simulating", n_jobs, executor))
    return _piece(job, prepared._replace(notes=(*notes, *prepared.notes)), walked, summaries)._replace(pits=pits)


def _guest_segment(job: Job, segment: Segment) -> Piece:
    prepared = prepare(partial(_begin, job), job.data, segment, job.plan.horizon)
    first, summaries = guest_forecasts(job.model, prepared, job.plan, job.data.name)
    walked, actual = None, prepared.test.values[prepared.origins]
    if first is not None:
        walked = Walked(np.array([*first.moments(), first.log_density(actual)]), Stretch([first]), False)
    return _piece(job, prepared, walked, summaries)


def _segments(job: Job, segments: list[Segment]) -> list[Piece]:
    with collect_warnings():
        run, progress = (
            _our_segment if isinstance(job.model, Model) else _guest_segment,
            Progress("Backtesting", len(segments)),
        )
        with progress:
            return [run(job, segment) for segment in progress.track(segments)]


def _joined(labels: list[Any]) -> Any:
    if len(labels) == 1:
        return labels[0]
    return np.concatenate(labels) if isinstance(labels[0], range | np.ndarray) else labels[0].append(labels[1:])


def _first_step(pieces: list[Piece], calibrate: bool) -> Forecasts | None:
    walks = [piece.first for piece in pieces if piece.first is not None]
    if not walks:
        return None
    figures = walks[0].figures if len(walks) == 1 else np.hstack([walked.figures for walked in walks])
    distributions: Distributions = Mixtures([walked.stretch for walked in walks], walks[0].discrete)
    if calibrate:
        # Each training brings its own transforms, so that a forecast is what its fit would have given.
        records = [piece.pits for piece in pieces if piece.pits is not None]
        starts = np.cumsum([0, *(len(earlier) + len(own) for earlier, own, _ in records)])
        spans = [
            np.column_stack((np.full(len(n), at), at + len(earlier) + n))
            for at, (earlier, _, n) in zip(starts, records, strict=False)
        ]
        distributions = Calibrated(
            distributions, np.concatenate([part for record in records for part in record[:2]]), np.vstack(spans)
        )
    return Forecasts(figures[0], figures[1], figures[2], distributions)


def run_job(job: Job, n_jobs: int, executor: Any) -> Backtest:
    model, data, alphabet, plan = job
    segments, ours = plan.segments(len(data.values)), isinstance(model, Model)
    if len(segments) == 1 and ours:
        pieces = [_our_segment(job, segments[0], n_jobs, executor)]
    else:
        size = min(-(-len(segments) // (4 * _TASKS)), 64)
        tasks = [segments[at : at + size] for at in range(0, len(segments), size)]
        # A user's function need not be safe in threads.
        threads = n_jobs if ours else 1
        pieces = list(chain.from_iterable(run_tasks(_segments, job, tasks, "Backtesting", threads, executor)))
    for note in dict.fromkeys(pieces[0].notes + pieces[-1].notes):
        warn(note)
    actual, discrete = (
        np.concatenate([piece.actual for piece in pieces]),
        pieces[0].first is not None and pieces[0].first.discrete,
    )
    summaries: Any = None if pieces[0].summaries is None else np.concatenate([piece.summaries for piece in pieces])

    def backtest_at(step: int, values: Floats, forecasts: Forecasts, span: int = 1) -> Backtest:
        labels, overlap = _joined([piece.labels[step] for piece in pieces]), step // plan.every
        targets = Targets(
            values, labels, data.name, pieces[0].naive_error * span, overlap, alphabet if not step else None, span
        )
        return (Backtest if targets.alphabet is None else SymbolBacktest)(model, targets, forecasts)

    first = _first_step(pieces, plan.calibrate) or forecasts_of(summaries[:, 0], discrete)
    run = backtest_at(0, actual[:, 0], first)
    run._later = [backtest_at(h, actual[:, h], forecasts_of(summaries[:, h], discrete)) for h in range(1, plan.horizon)]
    if plan.horizon > 1:
        run._sums = backtest_at(
            plan.horizon - 1, actual.sum(axis=1), forecasts_of(summaries[:, -1], discrete), plan.horizon
        )
    return run
