"""The backtest of a pooled model: one walk over the panel's dates, cut into a `Backtest` for each series.

`test_start`, `refit_every`, `retrain_every` and `window` count the panel's dates. `every` and `horizon` count each
series' own rows, as they do for a model of one series, so that a race has the same origins for both. Origins by the
clock are picked among each series' own rows too.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, Shape, read_only
from bctx_fast.distributions.families import Family
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Ahead
from bctx_fast.evaluation.distributions import SegmentPits, Stretch
from bctx_fast.evaluation.levels import FirstSteps, Starts, summarise
from bctx_fast.evaluation.pages.backtest import BacktestPage
from bctx_fast.evaluation.plan import Plan, Segment, check_size, seasonal_naive_error
from bctx_fast.evaluation.rolling import Job, Piece, backtest_of
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.samples import WIDTH
from bctx_fast.evaluation.searches import search_arguments
from bctx_fast.evaluation.start import RowNumber
from bctx_fast.evaluation.walks import Walked
from bctx_fast.features.imputation import carried_forward
from bctx_fast.features.parts import Future
from bctx_fast.features.transform import Transform
from bctx_fast.panel.batch import Outcome, warn_of_failures
from bctx_fast.panel.seeds import series_seed
from bctx_fast.pooled.ahead import SeriesAhead
from bctx_fast.pooled.calibration import training_pits
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.learner import Walk
from bctx_fast.pooled.model import Pooled
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.pooled.notes import doubts, joined, warn_by_series, warn_of_prices
from bctx_fast.pooled.panel import Reading
from bctx_fast.pooled.tracker import Forecasts, PanelTracker, train
from bctx_fast.posterior.protocol import Request
from bctx_fast.results.pits import next_pits
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.times import is_dated, show
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import Spreading, current_workers, run_tasks

_NO_ORIGINS = "It has no value to forecast after test_start, beyond the first few that start it."


class _Series(NamedTuple):
    """One series over the whole panel."""

    # The dates of its rows, from its first value to its last, and the modelled values there.
    dates: Ints
    values: Floats
    # The place among those of the first test row.
    start: int
    # The values that are scored: the modelled ones, or in a backtest of levels the raw ones.
    scored: Floats
    # In a backtest of levels, the transform as it stands before each row.
    starts: Starts | None
    # With origins by the clock, the places of those among `dates`.
    clock_rows: Ints | None

    def origins(self, forecast_dates: Ints, plan: Plan) -> Ints:
        """Of the dates on which it was forecast, the places in `forecast_dates` that are origins."""
        rows = np.searchsorted(self.dates, forecast_dates)
        has_room = rows + plan.horizon <= len(self.dates)
        is_due = (rows - self.start) % plan.every == 0 if self.clock_rows is None else np.isin(rows, self.clock_rows)
        return np.flatnonzero(has_room & is_due)


class _SeriesWalk(NamedTuple):
    """One series' one-step forecasts in a segment."""

    dates: Ints
    mixture: Mixture
    # The places among them of the origins.
    origins: Ints
    pits: SegmentPits | None

    def sorted_pits_at(self, origin: int) -> Floats | None:
        return None if self.pits is None else self.pits.sorted_at(origin)


def pooled_backtests(
    model: Pooled, y: Any, exog: Any, context: Any, plan: Plan, test_start: Any, n_jobs: int, executor: Executor | None
) -> dict[Any, Outcome]:
    """Each series' backtest, or why it has none, in the order in which the series were given."""
    with Spreading(n_jobs, executor):
        reading, shape = model._read(y, exog, context)
    plan = _placed_on_dates(plan.on_given_rows(), test_start, reading.panel.labels)
    outcomes = _outcomes(model, reading, shape, plan, n_jobs, executor)
    if plan.scored_transform is not None:
        levels = _PanelLevels(partial(_outcomes, model, reading, shape, plan._replace(levels=True), n_jobs, None))
        for name, outcome in outcomes.items():
            if outcome.error is None:
                outcome.result._offer_levels(partial(levels.of, name))
    return outcomes


class _PanelLevels:
    """The panel's backtest in levels. It runs once, when the levels of some series are first asked for."""

    def __init__(self, run: Callable[[], dict[Any, Outcome]]) -> None:
        self._run = run

    @cached_property
    def _outcomes(self) -> dict[Any, Outcome]:
        return self._run()

    def of(self, name: Any) -> Backtest:
        return self._outcomes[name].result


def _outcomes(
    model: Pooled, reading: Reading, shape: Shape, plan: Plan, n_jobs: int, executor: Executor | None
) -> dict[Any, Outcome]:
    """`pooled_backtests`, for a panel that has been read and a plan that has been placed on its dates."""
    labels = reading.panel.labels
    with Spreading(n_jobs, executor):
        if isinstance(shape.encode, Alphabet):
            reading, alphabet = _in_training_alphabet(model, reading, shape.encode, plan.start)
            shape = shape._replace(encode=alphabet)
        origins = plan.origin_count(len(labels)) * len(reading.panel.names)
        check_size(origins, plan)
        history, faults = model._history(reading, shape, plan.start, plan.transform)
        every_series = list(_each_series(history, plan))
        if model._models_returns:
            warn_of_prices(history)
        pieces: list[list[Piece]] = [[] for _ in every_series]
        segments = plan.segments(len(labels))
        with Progress("Backtesting", len(segments)) as progress:
            for segment in progress.track(segments):
                for series, piece in _segment_pieces(model, history, every_series, plan, segment).items():
                    pieces[series].append(piece)

    passed_over = {name: [fault] for name, fault in faults.items() if name in history.kept.names}
    warnings = joined(passed_over, reading.warnings, doubts(history))
    outcomes = {name: Outcome(None, InputError(faults.get(name, _NO_ORIGINS)), []) for name in reading.panel.names}
    outcomes |= {name: Outcome(None, InputError(reason), []) for name, reason in reading.errors.items()}
    for series, name in enumerate(history.kept.names):
        if pieces[series]:
            run = _backtest(model, history, series, every_series[series], plan, pieces[series])
            outcomes[name] = Outcome(run, None, warnings.get(name, []))
    warn_of_failures(outcomes)
    warn_by_series(warnings)
    return outcomes


def _placed_on_dates(plan: Plan, test_start: Any, labels: Any) -> Plan:
    """`Plan.placed`, on the panel's dates. It reads only a series' length and labels, so zeros serve as values."""
    return plan.placed(test_start, Observed(np.zeros(len(labels)), labels=labels))


def _in_training_alphabet(model: Pooled, reading: Reading, whole: Alphabet, start: int) -> tuple[Reading, Alphabet]:
    """The panel in the alphabet of its dates before `start`, since any default may come from those alone.

    A symbol that first comes later counts as missing, with a warning. To leave its series out would change the earlier
    forecasts of the others.
    """
    panel = reading.panel
    training = panel.values[:start]
    alphabet = model.model._alphabet([whole.decode(training[~np.isnan(training)])])
    assert alphabet is not None
    numbers = dict(zip(alphabet.labels, alphabet.support, strict=True))
    values = np.full(panel.values.shape, np.nan)
    for label, old_number in zip(whole.labels, whole.support, strict=True):
        values[panel.values == old_number] = numbers.get(label, np.nan)

    is_unknown = np.isnan(values) & ~np.isnan(panel.values)
    warnings = {}
    for series in np.flatnonzero(is_unknown.any(axis=0)):
        first = panel.labels[is_unknown[:, series].argmax()]
        warnings[panel.names[series]] = [
            f"From {show(first)} on, it has symbols that no series had before test_start, and they count as missing. "
            "Start the test later, or use BCT with all of them in alphabet=."
        ]
    recoded = reading._replace(panel=panel._replace(values=values), warnings=joined(reading.warnings, warnings))
    return recoded, alphabet


def panel_start(model: Pooled, y: Any, plan: Plan, test_start: Any) -> Any:
    """`test_start` as a date of the panel, or a row number, so that models of one series start there too."""
    reading, _ = model._read(y, None, None)
    labels = reading.panel.labels
    start = _placed_on_dates(plan, test_start, labels).start
    return labels[start] if is_dated(labels) else RowNumber(labels[start])


def _each_series(history: PanelHistory, plan: Plan) -> Iterator[_Series]:
    """Each series with the rows that it would have alone: those that were given, without blanks at either end."""
    panel = history.kept
    modelled = read_on(history, Marks.unread(len(panel.names)), 0, finds_halts=False).values
    for series in range(len(panel.names)):
        dates = np.flatnonzero(panel.given[:, series])
        has_value = np.flatnonzero(~np.isnan(panel.values[dates, series]))
        dates = dates[has_value[0] : has_value[-1] + 1] if len(has_value) else dates[:0]
        start = int(np.searchsorted(dates, plan.start))
        clock_rows = None if plan.clock is None else plan.clock.origins(panel.labels[dates], start)
        values = modelled[dates, series]
        own = _Series(dates, values, start, values, None, clock_rows)
        if plan.levels and plan.transform is not None:
            raw = panel.values[dates, series]
            # A pooled model forecasts the whole change over a gap, so none is stretched.
            last = carried_forward(np.append(np.nan, raw), None)[:-1]
            own = own._replace(scored=raw, starts=Starts(plan.transform, last, np.ones(len(raw))))
        yield own


def _segment_pieces(
    model: Pooled, whole: PanelHistory, every_series: list[_Series], plan: Plan, segment: Segment
) -> dict[int, Piece]:
    """Train on a segment's first dates, and forecast its others. Returns a piece for each series that has origins."""
    # Its rows keep their numbers in the whole panel.
    history = whole._replace(kept=whole.kept.dates(segment.first, segment.end), first_row=segment.first)
    training = history.until(segment.begin)
    if search_arguments(model) is not None:
        model = model._best_on(training._replace(first_row=0))  # type: ignore[attr-defined]
    pooling = model._pooling()
    hold_back = model._hold_back(plan.hold_back)
    tracker = train(pooling, training, hold_back)
    earlier_pits = training_pits(pooling, training, hold_back) if plan.calibrate else None
    walk = Walk(plan.refit_every, segment.begin, plan.use_map)
    _, blocks = tracker.advance(history, walk, with_blanks=True)

    walks = {}
    for series, forecasts in _by_series(blocks):
        origins = every_series[series].origins(forecasts.dates, plan)
        if len(origins):
            pits = None if earlier_pits is None else _pits(earlier_pits[series], forecasts.values, forecasts.mixture)
            walks[series] = _SeriesWalk(forecasts.dates, forecasts.mixture, origins, pits)
    summaries = _simulated(tracker, whole, every_series, walks, plan, walk) if plan.horizon > 1 else {}
    is_floored = tracker.is_floored
    return {
        series: _piece(whole, every_series[series], own, summaries.get(series), plan, segment, is_floored[series])
        for series, own in walks.items()
    }


def _by_series(blocks: list[Forecasts]) -> Iterator[tuple[int, Forecasts]]:
    """Each series that was forecast, with its own forecasts in order of date."""
    if not blocks:
        return
    series = np.concatenate([block.series for block in blocks])
    dates = np.concatenate([block.dates for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    mixture = Mixture.chain([block.mixture for block in blocks])
    # Sorting the rows and the mixture's components by series once spares a pass over all of them for each series.
    # `places` has, for each component, the place of its row among the sorted rows.
    order = np.argsort(series, kind="stable")
    places = np.argsort(order)[mixture.steps]
    components = np.argsort(places, kind="stable")
    places = places[components]
    numbers, firsts, counts = np.unique(series[order], return_index=True, return_counts=True)
    for number, first, count in zip(numbers.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        span = slice(*np.searchsorted(places, [first, first + count]))
        own = components[span]
        parameters = {key: column[own] for key, column in mixture.parameters.items()}
        steps = (places[span] - first).astype(np.int32)
        own_mixture = Mixture(mixture.family, count, steps, mixture.log_weights[own], parameters)
        rows = order[first : first + count]
        yield number, Forecasts(series[rows], dates[rows], values[rows], own_mixture)


def _pits(earlier: Floats, values: Floats, mixture: Mixture) -> SegmentPits:
    """One series' PIT values: those of its training dates, then those of these forecasts."""
    is_known = ~np.isnan(values)
    own = next_pits(mixture, np.nan_to_num(values))[is_known]
    return SegmentPits.of(earlier, own, is_known)


class _Origin(NamedTuple):
    """One series at one origin."""

    series: int
    request: Request
    sorted_pits: Floats | None
    actual: Floats
    # In a backtest of levels, the transform to undo.
    start: Transform | None


def _simulated(
    tracker: PanelTracker,
    whole: PanelHistory,
    every_series: list[_Series],
    walks: dict[int, _SeriesWalk],
    plan: Plan,
    walk: Walk,
) -> dict[int, Floats]:
    """For each series, the summaries of its paths: shape (origins, horizon + 1, WIDTH)."""
    if not walks:
        return {}
    family = next(iter(walks.values())).mixture.family
    summaries = {series: np.empty((len(own.origins), plan.horizon + 1, WIDTH)) for series, own in walks.items()}
    # For each date, the series that have an origin there, each with that origin's number.
    by_date: dict[int, list[tuple[int, int]]] = {}
    for series, own in walks.items():
        for number, date in enumerate(own.dates[own.origins].tolist()):
            by_date.setdefault(date, []).append((series, number))
    first_row = tracker.history.first_row
    history = whole._replace(kept=whole.kept.dates(first_row), first_row=first_row)

    with Progress("Simulating", len(by_date)) as progress:
        for date in progress.track(sorted(by_date)):
            # The posterior is that of the last refit, and the cursors are those of the origin.
            last_refit = date - (date - walk.first) % walk.every
            tracker, _ = tracker.advance(history.until(last_refit), walk)
            at_origin, _ = tracker.advance(history.until(date), walk._replace(learns=False))
            origins = [
                _origin(whole, series, every_series[series], walks[series], number, plan)
                for series, number in by_date[date]
            ]
            found = run_tasks(_summarise, (at_origin, family, plan), origins, "Simulating", *current_workers())
            for (series, number), summary in zip(by_date[date], found, strict=True):
                summaries[series][number] = summary
    return summaries


def _origin(whole: PanelHistory, series: int, own: _Series, walk: _SeriesWalk, number: int, plan: Plan) -> _Origin:
    """What is known at an origin: the exog of its steps, and their times if the calendar is regular."""
    panel = whole.kept
    date = int(walk.dates[walk.origins[number]])
    first = int(np.searchsorted(own.dates, date))
    steps = slice(first, first + plan.horizon)
    known_dates = own.dates[steps] if whole.calendar.is_regular else np.full(plan.horizon, date - 1)
    exog = None if panel.exog is None else panel.exog[own.dates[steps], series]
    future = Future(exog, None, whole.clock(panel.labels[known_dates]))
    seed = [series_seed(plan.seed, panel.names[series]), date]
    request = Request(plan.horizon, plan.paths, plan.use_map, seed, future)
    start = None if own.starts is None else own.starts.at(first)
    return _Origin(series, request, walk.sorted_pits_at(walk.origins[number]), own.scored[steps], start)


def _summarise(shared: tuple[PanelTracker, Family, Plan], origin: _Origin) -> Floats:
    """Simulate from one origin, and summarise each step and their sum."""
    tracker, family, plan = shared
    ahead = SeriesAhead(tracker, origin.series)
    request = origin.request
    paths = ahead.paths(request, Noise(plan.paths, plan.horizon, request.seed, origin.sorted_pits))
    is_floored = bool(tracker.is_floored[origin.series])
    drawn = Ahead(paths.samples, None, family, paths.parameters, never_negative=is_floored)
    return summarise(drawn, origin.actual, origin.start, lambda: ahead.root_variance(request), plan.calibrate)


def _piece(
    whole: PanelHistory,
    own: _Series,
    walk: _SeriesWalk,
    summaries: Floats | None,
    plan: Plan,
    segment: Segment,
    is_floored: bool,
) -> Piece:
    """One series' forecasts in a segment, in the form that the backtest of a single series joins.

    `is_floored` says whether they were floored at 0 at the end of training.
    """
    is_origin = np.zeros(len(walk.dates), bool)
    is_origin[walk.origins] = True
    mixture = walk.mixture.only(is_origin)
    rows = np.searchsorted(own.dates, walk.dates[walk.origins])[:, None] + np.arange(plan.horizon)
    actual = own.scored[rows]
    modelled = own.values[rows[:, 0]]
    labels = [whole.kept.labels[own.dates[step]] for step in rows.T]
    figures = np.array([*mixture.moments(), mixture.log_density(np.nan_to_num(modelled))])
    first = Walked(figures, Stretch([mixture.compact()]), mixture.family.discrete)
    is_training = (segment.first <= own.dates) & (own.dates < walk.dates[0])
    scale = seasonal_naive_error(own.scored[is_training], whole.calendar, whole.kept.labels[own.dates[is_training]])
    negative_dates = own.dates[(own.values < 0) & (own.dates >= segment.begin)]
    last_floored_date = negative_dates.min(initial=segment.end)
    return Piece(
        actual=actual,
        labels=labels,
        origins=walk.origins,
        naive_error=scale,
        notes=(),
        first=first,
        summaries=summaries,
        never_negative=is_floored & (walk.dates[walk.origins] <= last_floored_date),
        pits=walk.pits,
        first_steps=None if own.starts is None else FirstSteps(own.starts.part(rows[:, 0]), modelled, actual[:, 0]),
    )


def _backtest(
    model: Pooled, history: PanelHistory, series: int, own: _Series, plan: Plan, pieces: list[Piece]
) -> Backtest:
    """One series' backtest, with the job from which its report runs the baselines on the same origins."""
    panel = history.kept
    data = Observed(
        read_only(panel.values[own.dates, series]), labels=panel.labels[own.dates], name=panel.names[series]
    )
    start = data.labels.get_loc(pieces[0].labels[0][0])
    window = None if plan.window is None else min(plan.window, start)
    own_plan = plan._replace(start=start, window=window).with_clock_rows(data.labels)
    job = Job(model, data, history.alphabet, own_plan)
    run = backtest_of(job, pieces)
    run._page = BacktestPage(job)
    return run
