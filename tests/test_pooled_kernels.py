"""The kernels of pooled models against plain versions, and the checks that stand around them."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bctx_fast as bx
from bctx_fast.data.series import Observed, read_only
from bctx_fast.distributions.noise import Noise
from bctx_fast.evaluation.race import _keep_common_origins
from bctx_fast.features.builder import Column, TermBuilder
from bctx_fast.features.parts import Future
from bctx_fast.forest import nodes as heap
from bctx_fast.forest.kernels import Trees
from bctx_fast.pooled import boosting, market, shape
from bctx_fast.pooled.ahead import SeriesAhead
from bctx_fast.pooled.rows import PanelRows, step_program
from bctx_fast.posterior.protocol import Request
from tests.panels import levels, returns, symbols

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VOLATILITY = bx.Pooled(bx.BCTForest("volatility"))
MEAN = bx.Pooled(bx.BCTForest(trees=4, depth=3))
AR = bx.Pooled(bx.BCTAR(2, 3))
seeds = st.integers(0, 999)


def random_rows(rng, series, dates):
    """A panel with holes. Some of its rows only move their series' cursor, and some do not even that."""
    at, columns = np.nonzero(rng.random((dates, series)) < 0.7)
    n = len(at)
    moves = rng.random(n) < 0.85
    return PanelRows(
        series=columns.copy(),
        dates=at.copy(),
        data=Observed(read_only(rng.standard_t(4, n))),
        gaps=np.zeros(n),
        widenings=np.ones(n),
        centers=np.zeros(n),
        units=np.ones(n),
        moves=moves,
        learns=moves & (rng.random(n) < 0.85),
    )


# The shape of returns

POOLED_TAIL = 1 / 6


def plain_mode_and_scale(parameters, volatility, last, log_scale, pooled_tail=POOLED_TAIL):
    tail, skew, drift, momentum = parameters
    scale = np.exp(log_scale - 0.9 * (tail - pooled_tail))
    # The halves have the masses (1 +- skew) / 2 and the means +-(1 +- skew) E|t|.
    mean_absolute_t = 2 * stats.t.pdf(0, 1 / tail) / (1 - tail)
    mean_error = ((1 + skew) ** 2 - (1 - skew) ** 2) / 2 * mean_absolute_t
    return volatility * (drift + momentum * last) - scale * mean_error, scale


def two_piece_log_density(y, mode, scale, tail, skew):
    stretch = 1 + np.sign(y - mode) * skew
    return stats.t.logpdf((y - mode) / (scale * stretch), 1 / tail) - np.log(scale)


def plain_scores(y, parameters, volatility, last, log_scale, step=1e-5):
    """Central differences of the log density. That of the tail holds the mode still."""
    held_mode, _ = plain_mode_and_scale(parameters, volatility, last, log_scale)

    def log_density(j, change):
        moved = parameters + change * np.eye(4)[j]
        mode, scale = plain_mode_and_scale(moved, volatility, last, log_scale)
        return two_piece_log_density(y, held_mode if j == shape.TAIL else mode, scale, *moved[:2])

    return np.array([(log_density(j, step) - log_density(j, -step)) / (2 * step) for j in range(4)])


def after_return(volatility, value):
    """The EWMA of absolute returns at half-life 16, and the clipped last return over it."""
    size = min(abs(value), 20 * volatility)
    return volatility + (1 - 0.5 ** (1 / 16)) * (size - volatility), np.clip(value / volatility, -2, 2)


@settings(max_examples=6)
@given(seeds, st.floats(0.02, 0.3), st.floats(-0.45, 0.45))
def test_the_shape_follows_the_derivatives_of_its_log_density(seed, tail, skew):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, 2, 10)
    log_scales = rng.normal(0.3, 0.2, len(rows.series))
    # Gains this large move the parameters visibly, and some of them to their bounds.
    shared = shape.ReturnShape(POOLED_TAIL, np.array([tail, skew, 0.05, -0.1]), np.array([20.0, 50.0, 30.0, 10.0]))
    states = shared.blank_states(2)
    found, scores = shared.walk(states, rows, log_scales)

    for series in range(2):
        parameters = shared.start
        volatility = 1.0
        last = 0.0
        count = 0
        for t in np.flatnonzero(rows.series == series):
            y = rows.data.values[t]
            mode, scale = plain_mode_and_scale(parameters, volatility, last, log_scales[t])
            predictive = [found["loc"][t], found["scale"][t], 1 / found["df"][t], found["skew"][t]]
            assert_allclose(predictive, [mode, scale, *parameters[:2]], atol=1e-3)
            expected = plain_scores(y, parameters, volatility, last, log_scales[t]) if rows.learns[t] else np.zeros(4)
            assert_allclose(scores[t], expected, rtol=2e-3, atol=3e-3)
            if rows.learns[t]:
                count += 1
                parameters = parameters + shared.gains * scores[t] / (np.array([500, 1000, 1000, 500]) + count)
                parameters[:2] = parameters[:2].clip([1 / 100, -0.5], [1 / 3, 0.5])
            if rows.moves[t]:
                volatility, last = after_return(volatility, y)
        assert_allclose(states[series], [*parameters, volatility, last, count], atol=1e-12)


def test_the_shape_bounds_a_wild_return_and_its_own_memory():
    rows = random_rows(np.random.default_rng(0), 1, 9).only(np.array([0]))
    rows = rows._replace(data=Observed(read_only(np.array([1e9]))), moves=np.array([True]), learns=np.array([True]))
    shared = shape.ReturnShape(POOLED_TAIL, np.array([POOLED_TAIL, 0.0, 0.0, 0.0]), np.ones(4))
    states = shared.blank_states(1)
    states[0, shape.COUNT] = 1e6
    _, scores = shared.walk(states, rows, np.zeros(1))
    assert_allclose(scores[0], plain_scores(20.0, shared.start, 1.0, 0.0, 0.0), atol=1e-3)
    assert_allclose(states[0, :4], shared.start + scores[0] / [800, 1500, 3000, 1200])
    assert_allclose(states[0, [shape.VOLATILITY, shape.LAST]], after_return(1.0, 20.0))


def two_piece_quantile(level, tail, skew):
    mass_below = (1 - skew) / 2
    if level < mass_below:
        return (1 - skew) * stats.t.ppf(level / (1 - skew), 1 / tail)
    return (1 + skew) * stats.t.ppf(0.5 + (level - mass_below) / (1 + skew), 1 / tail)


def test_skewed_paths_are_the_forests_scale_under_the_series_own_shape():
    tracker = bx.Pooled(VOLATILITY.model, market=False).fit(returns())._panel
    parameters = np.array([0.2, -0.3, 0.1, 0.25])
    tracker.learner.states[2, :4] = parameters
    state = tracker.learner.states[2].copy()
    forest = tracker.learner.posterior
    ahead = SeriesAhead(tracker, 2)
    horizon = 4
    dates = pd.bdate_range(returns().index[-1], periods=horizon + 1)[1:]
    request = Request(horizon, 5, False, 0, Future(None, None, tracker.history.clock(dates)))
    paths = ahead.paths(request, Noise(5, horizon, 0))
    normal_scores, _ = Noise(5, horizon, 0).take(5)

    future = ahead.standard_future(request.future, horizon)
    unit = tracker.units.scale[2]
    for path in range(5):
        values = paths.samples[:, path] / unit
        data = Observed(values, future.exog, clock=future.clock)
        table, _, _ = forest.programs[0].advance(tracker.learner.memories[0][2], data)
        volatility, last = state[[shape.VOLATILITY, shape.LAST]]
        for t, log_scale in enumerate(forest.boosters[0].foresee(table)):
            mode, scale = plain_mode_and_scale(parameters, volatility, last, log_scale, tracker.learner.shape.tail)
            error = two_piece_quantile(stats.norm.cdf(normal_scores[t, path]), *parameters[:2])
            found = [paths.parameters["loc"][t, path] / unit, paths.parameters["scale"][t, path] / unit, values[t]]
            assert_allclose(found, [mode, scale, mode + scale * error], atol=1e-3)
            volatility, last = after_return(volatility, values[t])
    assert_array_equal(tracker.learner.states[2], state)


# The market and the features


@given(seeds, st.integers(1, 4), st.integers(0, 30))
def test_the_market_is_the_mean_of_the_series_that_are_live(seed, count, cut):
    rng = np.random.default_rng(seed)
    dates, series = (each.copy() for each in np.nonzero(rng.random((30, count)) < 0.2))
    table = rng.normal(size=(len(dates), 3))
    learns = rng.random(len(dates)) < 0.8
    latest = np.zeros((count, 3))
    latest_date = np.full(count, -99)
    features = np.full((31, 3), 7.0)
    moves = np.zeros(30)
    for first, stop in ((0, cut), (cut, 30)):
        own = (first <= dates) & (dates < stop)
        rows = (table[own], series[own], dates[own], learns[own])
        market._average(*rows, first, latest, latest_date, features[first : stop + 1], moves[first:stop])

    expected = np.full(3, 7.0)
    for date in range(30):
        is_recent = learns & (date - 5 <= dates) & (dates <= date)
        last_rows = [table[is_recent & (series == i)][-1] for i in np.unique(series[is_recent])]
        if last_rows:
            expected = np.mean(last_rows, axis=0)
        assert_allclose(features[date + 1], expected, atol=1e-12)
        today = table[learns & (dates == date), 0]
        assert moves[date] == pytest.approx(today.mean() if len(today) else 0.0)


def lag_and_ewma(values):
    """The last value, and the EWMA at half-life 3 of all of them."""
    if not len(values):
        return [0.0, 0.0]
    return [values[-1], np.average(values, weights=0.5 ** (np.arange(len(values))[::-1] / 3))]


@given(seeds, st.booleans(), st.sampled_from([8, 10_000]))
def test_one_program_steps_each_series_as_if_it_were_alone(seed, after_values, task_rows):
    rows = random_rows(np.random.default_rng(seed), 4, 12)
    terms = TermBuilder((), ())
    program = terms.program([Column(terms.lag(terms.value), "lag"), Column(terms.smooth(terms.value, 3), "EWMA")])
    memories = np.tile(program.blank, (4, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bctx_fast.pooled.rows._TASK_ROWS", task_rows)
        halves = [
            step_program(program, memories, rows.only(own), after_values) for own in (rows.dates < 6, rows.dates >= 6)
        ]

    for t, row in enumerate(np.vstack(halves)):
        is_seen = rows.moves & (rows.series == rows.series[t])
        is_seen[t + 1 if after_values else t :] = False
        assert_allclose(row, lag_and_ewma(rows.data.values[is_seen]), atol=1e-12)


# A tree, date by date


def one_tree(depth):
    """Level k asks whether column k is above 0. The regressors are a constant and the first seven columns."""
    mixing = np.zeros((1, heap.MIXING_ROWS, 8))
    mixing[0, :8] = np.eye(8)
    mixing[0, heap.LIMITS] = np.inf
    return Trees(
        shapes=np.array([[0, depth, 1]]),
        columns=np.arange(3)[None].copy(),
        cuts=np.zeros((1, 3)),
        inputs=np.arange(7)[None].copy(),
        mixing=mixing,
        rates=np.array([0.6]),
        nodes=heap.blank_nodes(2 << depth),
    )


def plain_tree(table, response, weight, row, depth, level=0):
    """The log evidence of these rows over all subtrees, up to a constant, and the averaged forecast for `row`."""
    z = np.column_stack((np.ones(len(table)), table))
    precision = np.eye(8) + z.T @ (weight[:, None] * z)
    moment = z.T @ (weight * response)
    mean = np.linalg.solve(precision, moment)
    own_evidence = 0.5 * (moment @ mean - np.linalg.slogdet(precision).logabsdet)
    own_forecast = np.append(1.0, row) @ mean
    if level == depth:
        return own_evidence, own_forecast
    goes_with_row = (table[:, level] > 0) == (row[level] > 0)
    near, far = ((table[own], response[own], weight[own]) for own in (goes_with_row, ~goes_with_row))
    near_evidence, near_forecast = plain_tree(*near, row, depth, level + 1)
    far_evidence, _ = plain_tree(*far, row, depth, level + 1)
    total = np.logaddexp(own_evidence, near_evidence + far_evidence)
    stop = np.exp(own_evidence - total)
    return total - np.log(2), stop * own_forecast + (1 - stop) * near_forecast


# The third has a date of more rows than a block holds.
@pytest.mark.parametrize("edges", [None, [0, 1, 4, 13, 14, 40], [0, 5, 5 + heap.BLOCK + 9, 5 + heap.BLOCK + 12]])
@pytest.mark.parametrize("depth", [0, 2])
def test_a_tree_forecasts_a_date_from_the_earlier_dates_alone(edges, depth, rng):
    groups = list(pairwise(edges or range(31)))
    n = groups[-1][1]
    table = rng.normal(0, 0.5, (n, 7))
    response = rng.normal(size=n) + 2 * np.abs(table[:, 0])
    weight = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.85)
    trees = one_tree(depth)
    working = np.array([response, weight, np.ones(n)])
    found = boosting._walk_stage(trees, range(1), table, working, None if edges is None else np.array(edges))

    for start, stop in groups:
        for t in range(start, stop):
            _, forecast = plain_tree(table[:start], response[:start], weight[:start], table[t], depth)
            assert found[t] == pytest.approx(0.6 * forecast, abs=1e-9)
    assert trees.nodes[1, heap.COUNT] == np.count_nonzero(weight)


def test_rows_are_weighted_by_the_correlation_within_their_date(rng):
    dates = np.array([3, 3, 3, 4, 6, 6, 6, 6])
    scores = rng.normal(0.8, 1, 8)
    information = np.array([1, 4, 2, 1, 1, 0, 3, 1.0])
    is_known = information > 0
    working = np.array([scores / np.sqrt(information.clip(1)), information, np.zeros(8)])
    are_pairs = (dates[:, None] == dates) & np.outer(is_known, is_known) & ~np.eye(8, dtype=bool)
    expected = np.outer(scores, scores)[are_pairs].mean() / np.mean(scores[is_known] ** 2)
    assert 0 < expected < 1
    assert boosting.date_correlation(working, dates) == pytest.approx(expected)
    weights = boosting.row_weights(0.5, dates, np.where(is_known, 1.0, np.nan))
    assert_allclose(weights, np.where(dates == 4, 1, 2**-0.5))


@settings(max_examples=8)
@given(seeds, st.sets(st.integers(371, 399), max_size=4), st.sampled_from([VOLATILITY, AR]))
def test_updates_in_any_batches_and_any_order_of_columns_agree(seed, cuts, model):
    rng = np.random.default_rng(seed)
    prices = 100 * np.exp(returns().cumsum())
    prices.iloc[380:390, 0] = prices.iloc[379, 0]
    prices.iloc[:, 1:] = prices.iloc[:, 1:].mask(rng.random((400, 5)) < 0.2)
    at_once = model.fit(prices[:370], transform="logreturn").update(prices[370:])
    batched = model.fit(prices[:370], transform="logreturn")
    for start, stop in pairwise([370, *sorted(cuts), 400]):
        batched.update(prices.iloc[start:stop, rng.permutation(6)])
    assert batched.log_evidence == pytest.approx(at_once.log_evidence, rel=1e-12)
    pd.testing.assert_frame_equal(batched.forecast().to_frame(), at_once.forecast().to_frame(), rtol=1e-9)


# Doubtful values


def with_code(panel, row, column):
    panel = panel.copy()
    panel.iloc[row, column] = 9999.0
    return panel


def test_a_fit_names_each_series_with_a_doubtful_value():
    panel = with_code(levels(), 100, 2)
    with pytest.warns(UserWarning, match="1 of the series had warnings"):
        fit = AR.fit(panel)
    assert list(fit.warnings) == ["s2"]
    assert f"9999 at {panel.index[100]:%Y-%m-%d}" in fit.warnings["s2"][0]
    assert AR.fit(levels()).warnings == {}


@pytest.mark.parametrize("keep_data", [True, False])
def test_an_update_names_only_the_doubtful_values_that_it_brings(keep_data):
    panel = with_code(with_code(with_code(levels(), 300, 2), 391, 2), 391, 4)
    # The last of them comes after a gap that is longer than the dates to which an update looks back.
    panel.iloc[360:391, 4] = np.nan
    fit = AR.fit(panel[:390], keep_data=keep_data)
    assert fit.update(panel[390:391]).warnings == {}
    fit.update(panel[391:392])
    assert list(fit.warnings) == ["s2", "s4"]
    for (note,) in fit.warnings.values():
        assert f"1 value is doubtful: 9999 at {panel.index[391]:%Y-%m-%d}" in note
    assert fit.update(panel[385:]).warnings == {}


def test_the_past_of_a_series_that_joins_is_examined():
    panel = with_code(levels(), 100, 0)
    assert list(AR.fit(panel.iloc[:, 1:]).update(panel[["s0"]]).warnings) == ["s0"]


# Races


def test_a_series_is_left_out_unless_its_origins_are_the_same_dates():
    panel = levels(series=3, dates=60)
    naive = bx.baselines.Naive()
    runs = {
        "lacks s0": bx.backtest(naive, panel.iloc[:, 1:], 40, every=10),
        "whole": bx.backtest(naive, panel, 40, every=10),
        # Fewer origins for s0, and as many on other dates for s1.
        "moved": bx.backtest(naive, {"s0": panel.s0[:45], "s1": panel.s1[1:], "s2": panel.s2}, 40, every=10),
    }
    with pytest.warns(UserWarning, match="took no part"):
        _keep_common_origins(runs, are_changes=False)
    assert [list(each) for each in runs.values()] == [["s2"]] * 3
    assert set(runs["whole"].errors) == set(runs["moved"].errors) == {"s0", "s1"}


def test_a_race_leaves_out_a_series_that_a_pooled_model_starts_late():
    panel = levels()
    panel.iloc[:-38, 0] = np.nan
    race = bx.race({"pooled": AR, "naive": bx.baselines.Naive()}, panel, -30)
    assert "same origins" in race.runs["naive"].errors["s0"]
    assert list(race.runs["pooled"]) == list(race.runs["naive"]) == list(panel)[1:]


def test_a_race_starts_series_with_row_numbers_at_the_same_number():
    panel = {name: y[10 * j :] for j, (name, y) in enumerate(levels().reset_index(drop=True).items())}
    race = bx.race({"pooled": AR, "naive": bx.baselines.Naive()}, panel, -100, every=60)
    for runs in race.runs.values():
        assert [list(run.index) for run in runs.values()] == [[300, 360]] * 6


def test_a_race_keeps_series_that_close_at_different_hours():
    panel = levels(series=2)
    closes = {
        "Tokyo": panel["s0"].shift(15, freq="h").tz_localize("Asia/Tokyo"),
        "New York": panel["s1"].shift(16, freq="h").tz_localize("America/New_York"),
    }
    race = bx.race({"pooled": AR, "naive": bx.baselines.Naive()}, closes, -30)
    for runs in race.runs.values():
        assert_array_equal([runs[name].actual for name in closes], panel[-30:].T)


def test_a_race_scores_no_change_that_its_models_measure_differently():
    prices = 100 * np.exp(returns().cumsum())
    prices.iloc[-40:-25, 0] = np.nan
    prices.iloc[-20:-18, 1] = np.nan
    with pytest.warns(UserWarning, match="not scored"):
        race = bx.race({"pooled": AR, "alone": AR.model}, prices, -50, transform="logreturn", horizon=2, paths=32)
    for name, unscored in (("s0", 16), ("s1", 2), ("s2", 0)):
        pooled, alone = (runs[name] for runs in race.runs.values())
        assert np.isnan(pooled.log_density).sum() == np.isnan(alone.losses()).sum() == unscored
        assert_allclose(pooled.step(2).actual, alone.step(2).actual, atol=1e-12)
        assert_allclose(pooled.cumulative().actual, alone.cumulative().actual, atol=1e-12)


# Gaps, and what a backtest may see


@pytest.mark.parametrize("model", [AR, MEAN], ids=["BCTAR", "mean"])
def test_a_change_over_a_gap_has_the_drift_of_all_its_steps(model):
    meters = (10 + 0.1 * levels()).cumsum()
    meters.iloc[5:300:4, 0] = np.nan
    meters.iloc[-6:-4, 0] = np.nan
    run = bx.backtest(model, meters, -4, transform="diff")["s0"]
    assert_allclose(run.mean, [30, 10, 10, 10], atol=0.6)
    assert (run.volatility < 0.4).all()
    ahead = model.fit(meters[:-4], transform="diff").forecast(3, paths=500)["s0"]
    assert_allclose(ahead.mean, [30, 10, 10], atol=0.6)
    assert ahead.cumulative().mean[-1] == pytest.approx(50, abs=1.5)


def test_a_forests_evidence_scores_the_value_after_a_gap_as_a_backtest_does(rng):
    walks = pd.DataFrame(rng.normal(size=(400, 6)).cumsum(axis=0))
    walks.iloc[350:390, 0] = np.nan
    fit = MEAN.fit(walks[:340])
    before = fit.log_evidence
    expected = sum(run.log_score for run in bx.backtest(MEAN, walks, 340).values())
    assert fit.update(walks[340:]).log_evidence - before == pytest.approx(expected)


def test_select_quantises_a_change_over_a_gap_as_the_fit_does():
    panel = (1 + levels()).cumsum()
    panel.iloc[7::5, :3] = np.nan
    found = bx.select(AR, panel, orders=[2], grid=[1.0, 2.0, 3.0], n_thresholds=1, transform="diff")
    assert found.table["log_evidence"][0] == pytest.approx(found.fit.log_evidence, rel=1e-9)


def test_series_that_have_not_started_do_not_decide_how_gaps_widen(rng):
    walks = pd.DataFrame(rng.normal(size=(200, 3)).cumsum(axis=0)).add_prefix("z")
    walks.iloc[-20:, 0] = np.nan
    unlisted = pd.DataFrame(np.nan, walks.index, range(120)).add_prefix("a")
    alone, beside = (AR.fit(panel).forecast()["z0"] for panel in (walks, unlisted.join(walks)))
    assert beside.variance == pytest.approx(alone.variance)


@pytest.mark.parametrize("labels", [[0, 1, 2, 7], ["b", "c", "d", "a"]])
def test_a_new_symbol_moves_no_earlier_forecast(labels):
    panel = symbols().map(labels.__getitem__)
    changed = panel.copy()
    changed.iloc[-1, 0] = labels[-1]
    before, after = (bx.backtest(bx.Pooled(bx.BCT(3)), each, -20) for each in (panel, changed))
    assert_array_equal(after["s1"].log_density, before["s1"].log_density)
    assert_array_equal(after["s0"].log_density[:19], before["s0"].log_density[:19])
    assert "count as missing" in after.warnings["s0"][0]
