"""A backtest from its plan: train each segment, forecast from its origins, and join the pieces."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_varies
from bctx_fast.evaluation.atoms import with_atoms
from bctx_fast.evaluation.distributions import Calibrated, Distributions, Mixtures, SegmentPits, Stretch
from bctx_fast.evaluation.external import external_forecasts
from bctx_fast.evaluation.fallback import failure_note, is_flat, substitutes
from bctx_fast.evaluation.floored import Floored
from bctx_fast.evaluation.forecasters import ESTIMATION_ERRORS, is_function
from bctx_fast.evaluation.levels import FirstSteps, Starts, exact_levels
from bctx_fast.evaluation.plan import Plan, Prepared, Segment, naive_error, prepare, scored_values
from bctx_fast.evaluation.records import Forecasts, Targets
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.samples import VARIANCE, forecasts_of, with_sum
from bctx_fast.evaluation.symbol_run import SymbolBacktest
from bctx_fast.evaluation.walks import Origins, Simulation, Walked, one_step, simulate_origins
from bctx_fast.features.doubts import Doubt, doubt_of
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.transform import checked_transform
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.path_statistics import floored
from bctx_fast.results.pits import next_pits, training_pits
from bctx_fast.utils.runtime import Progress, collect_warnings, recorded_warnings, warn
from bctx_fast.utils.types import Bools, Floats, Ints
from bctx_fast.utils.workers import Spreading, run_tasks

# Tasks do not depend on the number of workers, so neither do the results.
# A segment's origins are simulated in at most this many tasks, with one task for each so many origins.
_SIMULATION_TASKS = 8
_ORIGINS_PER_TASK = 256
# Many segments are shared among about this many tasks, with at most so many in each.
_SEGMENT_TASKS = 32
_MOST_SEGMENTS_PER_TASK = 64
# Origins by the clock are unevenly spaced. Their overlap is the most among this share of them, so that a rare half day
# does not halve the sample of every test.
_USUAL_ORIGINS = 0.9


class Job(NamedTuple):
    """A model, one series, and the plan for their backtest."""

    model: Any
    data: Observed
    alphabet: Alphabet | None
    plan: Plan


class Piece(NamedTuple):
    """A segment's forecasts."""

    # Shape (origins, horizon).
    actual: Floats
    # For each step, the labels or the positions of its targets.
    labels: list[Any]
    origins: Ints
    naive_error: float
    notes: tuple[str, ...]
    first: Walked | None
    summaries: Floats | None
    # For each origin, whether its quantiles are floored at 0.
    never_negative: Bools
    pits: SegmentPits | None = None
    # Why each estimation that failed did so.
    failures: tuple[str, ...] = ()
    # The places among `origins` of those whose targets hold only part of the change over a gap.
    incomplete_sums: Ints = np.zeros(0, np.int64)
    # In a backtest of levels, `actual` and `summaries` are levels and `first` is not. This converts it.
    first_steps: FirstSteps | None = None


def _begin(job: Job, rows: Observed) -> tuple[History, Admitted]:
    if isinstance(job.model, Model):
        return job.model._begin(rows, job.alphabet, False, job.plan.transform)
    return History.begin(rows, False, None, checked_transform(job.plan.transform), lambda _: False)


def _targets(test: Observed, origins: Ints, plan: Plan) -> tuple[Floats, list[Any]]:
    """The values forecast from each origin, shape (origins, horizon), and each step's labels or positions."""
    horizon = plan.horizon
    values = scored_values(test, plan)
    if horizon == 1 and len(origins) == len(test.values):
        # Every row is a target, so none need be picked out.
        positions = range(test.skipped, test.skipped + len(origins))
        return values[:, None].copy(), [positions if test.labels is None else test.labels]
    actual = values[origins[:, None] + np.arange(horizon)]
    if test.labels is None:
        return actual, [test.skipped + origins + step for step in range(horizon)]
    return actual, [test.labels[origins + step] for step in range(horizon)]


def _incomplete_sums(prepared: Prepared, horizon: int) -> Ints:
    """The places among the origins of those with a missing target, after which the change was not taken whole."""
    test = prepared.test
    transform = prepared.history.transform
    if transform is None or test.raw is None or test.is_complete:
        return np.zeros(0, np.int64)
    is_reduced = np.abs(test.values - transform.whole_changes(test.raw)) > 0
    # A gap that ends at the first target lies before the origin, and is no part of the sum.
    later_targets = prepared.origins[:, None] + np.arange(1, horizon)
    return np.flatnonzero(is_reduced[later_targets].any(axis=1))


def _piece(
    job: Job, prepared: Prepared, first: Walked | None, summaries: Floats | None, starts: Starts | None
) -> Piece:
    actual, labels = _targets(prepared.test, prepared.origins, job.plan)
    unfloored = np.zeros(len(actual), bool)
    scale = naive_error(prepared, job.plan)
    piece = Piece(actual, labels, prepared.origins, scale, prepared.notes, first, summaries, unfloored)
    if starts is not None:
        return piece._replace(first_steps=FirstSteps(starts, prepared.test.unfilled()[prepared.origins], actual[:, 0]))
    return piece._replace(incomplete_sums=_incomplete_sums(prepared, job.plan.horizon))


def _never_negative(tracker: Tracker, prepared: Prepared) -> Bools:
    """`tracker.never_negative` at each origin: it holds until a negative value has been seen."""
    if not tracker.never_negative:
        return np.zeros(len(prepared.origins), bool)
    is_negative = prepared.test.unfilled() < 0
    first_negative = is_negative.argmax() if is_negative.any() else len(is_negative)
    return prepared.origins <= first_negative


def _segment_pits(model: Model, prepared: Prepared, walked: Walked) -> SegmentPits:
    earlier = training_pits(lambda rows: model._train_on(prepared.history, rows, None), prepared.training.data)
    rows = prepared.test.part(0, prepared.own_rows)
    own = rows.present(Mixtures([walked.stretch], False).evaluate(next_pits, rows.values))
    scored = np.ones(prepared.own_rows, bool) if rows.scored is None else rows.scored
    return SegmentPits.of(earlier, own, scored)


def _at_origins(walked: Walked, prepared: Prepared) -> Walked:
    """Of the forecasts of all the segment's rows, those made at its origins."""
    if len(prepared.origins) == prepared.own_rows:
        return walked
    kept = np.zeros(prepared.own_rows, bool)
    kept[prepared.origins] = True
    return Walked(walked.figures[:, prepared.origins], walked.stretch._replace(kept=kept), walked.discrete)


def _simulation(tracker: Tracker, prepared: Prepared, plan: Plan, pits: SegmentPits | None) -> Simulation:
    test = prepared.test
    training_clock = prepared.training.data.clock
    clock_before = None
    if test.clock is not None and training_clock is not None and not prepared.history.calendar.is_regular:
        clock_before = np.append(training_clock[-1], test.clock)
    return Simulation(tracker, test._replace(labels=None, absent=None), plan, clock_before, pits)


def _our_segment(job: Job, segment: Segment, n_jobs: int = 1, executor: Executor | None = None) -> Piece:
    """Train one of our models, walk it through the test rows, and simulate the later steps from each origin."""
    model, plan = job.model, job.plan
    prepared = prepare(partial(_begin, job), job.data, segment, plan)
    starts = Starts.of(prepared) if plan.undoes_transform else None
    with collect_warnings() as notes, Spreading(n_jobs, executor):
        tracker = model._train_on(prepared.history, prepared.training.data, plan.hold_back)
        model._review(tracker)
    never_negative = _never_negative(tracker, prepared)

    # The simulations start again from the end of training, so the walk must not move their tracker.
    walking_tracker = tracker.copy() if plan.horizon > 1 else tracker
    walked = one_step(walking_tracker, prepared.test.part(0, prepared.own_rows), plan.refit_every, plan.use_map)
    pits = _segment_pits(model, prepared, walked) if plan.calibrate else None

    summaries = None
    if plan.horizon > 1:
        count = min(_SIMULATION_TASKS, math.ceil(len(prepared.origins) / _ORIGINS_PER_TASK))
        tasks = [
            Origins(prepared.origins[places], None if starts is None else starts.part(places))
            for places in np.array_split(np.arange(len(prepared.origins)), count)
        ]
        shared = _simulation(tracker, prepared, plan, pits)
        summaries = np.concatenate(run_tasks(simulate_origins, shared, tasks, "Simulating", n_jobs, executor))
    piece = _piece(job, prepared, _at_origins(walked, prepared), summaries, starts)
    return piece._replace(notes=(*notes, *prepared.notes), never_negative=never_negative, pits=pits)


def _external_segment(job: Job, segment: Segment) -> Piece:
    prepared = prepare(partial(_begin, job), job.data, segment, job.plan)
    starts = Starts.of(prepared) if job.plan.undoes_transform else None
    if segment.first > 0 and not is_function(job.model):
        # As our own models do, so that the window grows until it shows how much the series varies.
        check_varies(prepared.training.data.values)
    first, summaries, failures, pits = external_forecasts(job.model, prepared, job.plan, job.data.name, starts)
    walked = None
    if first is not None:
        log_density = first.log_density(prepared.test.values[prepared.origins])
        walked = Walked(np.array([*first.moments(), log_density]), Stretch([first]), False)
    return _piece(job, prepared, walked, summaries, starts)._replace(pits=pits, failures=tuple(failures))


def _segment_or_substitute(run: Callable[[Job, Segment], Piece], job: Job, segment: Segment) -> Piece:
    """Run a segment, on other training rows if its own cannot be fitted.

    A failure of the first training is raised unless its window is flat, as the settings are then the likely cause.
    """
    try:
        return run(job, segment)
    except ESTIMATION_ERRORS as error:
        is_refit = segment.begin > job.plan.start
        if is_refit or is_flat(job.data.values[segment.first : segment.begin]):
            for substitute in substitutes(segment, job.plan.start):
                with suppress(*ESTIMATION_ERRORS):
                    piece = run(job, substitute)
                    # A baseline that was trained earlier fails again at the first origin, which is counted once.
                    return piece._replace(failures=(str(error), *piece.failures[1:]))
        raise


def _run_segments(job: Job, segments: list[Segment]) -> list[Piece]:
    run = _our_segment if isinstance(job.model, Model) else _external_segment
    with collect_warnings(), Progress("Backtesting", len(segments)) as progress:
        return [_segment_or_substitute(run, job, segment) for segment in progress.track(segments)]


def _pieces(job: Job, n_jobs: int, executor: Executor | None) -> list[Piece]:
    """Workers share the segments, or the work within one if there is only one."""
    segments = job.plan.segments(len(job.data.values))
    is_ours = isinstance(job.model, Model)
    if len(segments) == 1 and is_ours:
        run = partial(_our_segment, n_jobs=n_jobs, executor=executor)
        return [_segment_or_substitute(run, job, segments[0])]
    size = min(math.ceil(len(segments) / _SEGMENT_TASKS), _MOST_SEGMENTS_PER_TASK)
    tasks = [segments[start : start + size] for start in range(0, len(segments), size)]
    # A user's function need not be safe in threads.
    threads = n_jobs if is_ours else 1
    return list(chain.from_iterable(run_tasks(_run_segments, job, tasks, "Backtesting", threads, executor)))


def _joined_labels(pieces: list[Piece], step: int) -> Any:
    labels = [piece.labels[step] for piece in pieces]
    if len(labels) == 1:
        return labels[0]
    if isinstance(labels[0], range | np.ndarray):
        return np.concatenate(labels)
    return labels[0].append(labels[1:])


def _calibrated(distributions: Distributions, pieces: list[Piece]) -> Calibrated:
    """Each training brings its own PIT values, so that a forecast is what its fit would have given."""
    values = []
    spans = []
    start = 0
    for piece in pieces:
        assert piece.pits is not None
        stops = start + piece.pits.before[piece.origins]
        spans.append(np.column_stack((np.full(len(stops), start), stops)))
        values.append(piece.pits.values)
        start += len(piece.pits.values)
    return Calibrated(distributions, np.concatenate(values), np.vstack(spans))


def _exact_first_step(pieces: list[Piece], never_negative: Bools) -> Forecasts | None:
    walks = [piece.first for piece in pieces if piece.first is not None]
    if not walks:
        return None
    mean, variance, log_density = walks[0].figures if len(walks) == 1 else np.hstack([walk.figures for walk in walks])
    mixtures = Mixtures([walk.stretch for walk in walks], walks[0].discrete)
    if never_negative.any():
        mixtures = Floored(mixtures, never_negative)
        mean = floored(mean, never_negative)
    first = Forecasts(mean, variance, log_density, mixtures)
    first_steps = [piece.first_steps for piece in pieces if piece.first_steps is not None]
    return exact_levels(first, FirstSteps.joined(first_steps)) if first_steps else first


def _all_forecasts(pieces: list[Piece], plan: Plan) -> list[Forecasts]:
    """Those of each step, and with several steps those of their sum."""
    never_negative = np.concatenate([piece.never_negative for piece in pieces])
    if plan.undoes_transform and plan.transform == "log":
        # A log of 0 is no floor for the levels behind it.
        never_negative[:] = False
    first = _exact_first_step(pieces, never_negative)
    forecasts = [] if first is None else [first]
    if pieces[0].summaries is not None:
        discrete = pieces[0].first is not None and pieces[0].first.discrete
        summaries = np.concatenate([piece.summaries for piece in pieces if piece.summaries is not None])
        forecasts += [forecasts_of(summaries[:, row], discrete) for row in range(len(forecasts), summaries.shape[1])]
        lacking = np.isnan(summaries[:, 0, VARIANCE])
        if lacking.any() and not lacking.all():
            warn(f"{lacking.sum():,} of {len(lacking):,} forecasts have no distribution, so only means are scored.")
    if plan.calibrate and forecasts[0].distributions is not None and all(piece.pits for piece in pieces):
        forecasts[0] = forecasts[0]._replace(distributions=_calibrated(forecasts[0].distributions, pieces))

    if never_negative.any() and not plan.undoes_transform:
        for step, own in enumerate(forecasts):
            forecasts[step] = own._replace(mean=floored(own.mean, never_negative), never_negative=never_negative)
    return forecasts


def _sums(piece: Piece, plan: Plan) -> Floats:
    """Each origin's sum over the steps. It is missing if a step is, unless a later change holds that step's move."""
    transform = checked_transform(plan.scored_transform)
    if transform is None or not transform.takes_differences:
        return piece.actual.sum(axis=1)
    sums = np.nansum(piece.actual, axis=1)
    sums[np.isnan(piece.actual[:, -1])] = np.nan
    sums[piece.incomplete_sums] = np.nan
    return sums


def run_job(job: Job, n_jobs: int, executor: Executor | None) -> Backtest:
    """The job's backtest, which keeps its warnings for its report."""
    with recorded_warnings() as notes:
        pieces = _pieces(job, n_jobs, executor)
        _warn_of(job, pieces)
        run = backtest_of(job, pieces)
    run._warnings = notes
    return run


def _warn_of(job: Job, pieces: list[Piece]) -> None:
    for note in dict.fromkeys(pieces[0].notes + pieces[-1].notes):
        if not isinstance(note, Doubt):
            warn(note)
    # One warning names the doubtful values of the whole series, in place of those of each training.
    doubt = doubt_of(job.data) if job.alphabet is None else None
    if doubt is not None:
        warn(doubt)
    failures = [failure for piece in pieces for failure in piece.failures]
    if failures:
        warn(failure_note(failures))


def _overlap(labels: Any, first_labels: Any, step: int, plan: Plan) -> int:
    """How many later origins come at or before a forecast's target at this step, from 0. `labels` are the targets'."""
    if plan.clock is None:
        return step // plan.every
    if step == 0:
        return 0
    later_origins = first_labels.searchsorted(labels, side="right") - np.arange(1, len(labels) + 1)
    return int(np.quantile(later_origins, _USUAL_ORIGINS, method="lower"))


def _moves_of_levels(levels: Floats, pieces: list[Piece]) -> list[Floats]:
    """For each step and then for their sum, how far the levels are from those that modelled values of 0 give."""
    starts = Starts.joined([piece.first_steps.starts for piece in pieces if piece.first_steps is not None])
    unmoved = starts.first_levels(np.zeros((1, len(levels))))
    return list(with_sum(levels.T - unmoved))


def backtest_of(job: Job, pieces: list[Piece]) -> Backtest:
    """Join the pieces. The result is that of the first step, and holds those of the later steps and of their sum."""
    plan = job.plan
    actual = np.concatenate([piece.actual for piece in pieces])
    forecasts = _all_forecasts(pieces, plan)
    scale = pieces[0].naive_error
    labels = [_joined_labels(pieces, step) for step in range(plan.horizon)]
    shared = Targets(actual[:, 0], labels[0], job.data.name, scale, transform=plan.transform, in_levels=plan.levels)
    shared = shared._replace(alphabet=job.alphabet)
    targets = [
        shared._replace(actual=actual[:, step], labels=own, overlap=_overlap(own, labels[0], step, plan))
        for step, own in enumerate(labels)
    ]

    if plan.horizon > 1:
        actual_sums = np.concatenate([_sums(piece, plan) for piece in pieces])
        sums = targets[-1]._replace(actual=actual_sums, naive_error=scale * plan.horizon, span=plan.horizon)
        targets.append(sums)
    if pieces[0].first is not None:
        first = pieces[0].first.stretch
        moves = _moves_of_levels(actual, pieces) if plan.undoes_transform else [target.actual for target in targets]
        forecasts = [with_atoms(own, moved, first) for own, moved in zip(forecasts, moves, strict=True)]

    if job.alphabet is None:
        run = Backtest(job.model, targets[0], forecasts[0])
    else:
        run = SymbolBacktest(job.model, targets[0], forecasts[0])
    run._later = [Backtest(job.model, targets[step], forecasts[step]) for step in range(1, plan.horizon)]
    if plan.horizon > 1:
        run._sums = Backtest(job.model, targets[-1], forecasts[-1])
    return run
