"""Each fast path, against its plain twin."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bctx_fast as bx
from bctx_fast.bases.ar import dense, sparse_sweep
from bctx_fast.bases.variance.base import VarianceBase
from bctx_fast.distributions import calibration
from bctx_fast.distributions.families import StudentT
from bctx_fast.features import program as plain
from bctx_fast.features.parts import Future
from bctx_fast.features.program_paths import LANES
from bctx_fast.features.quantizers import median
from bctx_fast.forest import growing, kernels, nodes
from bctx_fast.forest.design_matrix import DesignMatrix
from bctx_fast.forest.paths import PathBatch, stepped
from bctx_fast.posterior.protocol import Request
from tests.conftest import state_of

STEPS = 30


def hourly(n, seed=0):
    """A series with states, a daily profile, a regressor and a context."""
    rng = np.random.default_rng(seed)
    index = pd.date_range("2024-01-30", periods=n, freq="h")
    exog = rng.normal(size=(n, 1))
    y = bx.simulate("sim1", n, seed) + np.sin(np.arange(n) * np.pi / 12) + 0.3 * exog[:, 0]
    return pd.Series(y, index), exog, pd.DataFrame({"load": rng.gamma(2, size=n)}, index)


def forest_and_future(kind):
    y, exog, context = hourly(2000)
    clock = y.index[-1].value // 10**9 + 3600 * np.arange(1, STEPS + 1)
    if kind == "companions":
        # The context is given for some of the steps only.
        future = Future(exog[:STEPS].copy(), context.to_numpy()[:5].copy(), clock)
        return bx.BCTForest().fit(y, exog, context), future
    if kind == "volatility":
        returns = pd.Series(bx.simulate("arch_b", len(y), 0), y.index)
        # A scale that depends on the hour and on the last sign together needs a tree.
        returns *= np.where((returns.shift() > 0) == (y.index.hour < 12), 3, 1)
        return bx.BCTForest("volatility").fit(returns), Future(None, None, clock)
    return bx.BCTForest("discrete").fit(np.digitize(y, [-0.5, 0.5])), Future()


@pytest.mark.parametrize("kind", ["companions", "volatility", "symbols"])
def test_paths_in_lanes_are_forecast_as_each_is_alone(kind, rng):
    fit, future = forest_and_future(kind)
    forest, cursor = fit._tracker.posterior, fit._tracker.cursor
    paths = LANES + 3
    values = rng.normal(size=(STEPS, paths))
    if kind == "symbols":
        values = rng.integers(0, 3, values.shape).astype(float)
    else:
        # A wild value, a level shift and a halt, each on one path.
        values[3, 1] = 1e4
        values[5:, 2] += 500
        values[2:, -1] = 0.0

    assert any(len(booster.trees.shapes) for booster in forest.boosters)
    for booster, program, own in zip(forest.boosters, forest.programs, cursor.parts, strict=True):
        part = stepped(booster, program, own.memory, Request(STEPS, paths, False, 0, future))
        batch = PathBatch(part, paths)
        memories = np.tile(own.memory, (paths, 1))
        rows = np.empty((paths, program.width))
        expected = np.empty(paths)
        for t in range(STEPS):
            for path in range(paths):
                plain.write_row(part.program, memories[path], t, rows[path])
                plain.take_value(part.program, memories[path], t, values[t, path], False)
            kernels.frozen_forecasts(part.booster, rows, expected)
            assert_allclose(batch.forecast(t), expected.clip(part.lowest, part.highest), rtol=1e-9, atol=1e-11)
            batch.take(t, values[t])


@pytest.mark.parametrize("base", ["ar", "volatility"])
def test_a_bases_compiled_paths_are_those_that_any_forest_can_draw(base, monkeypatch):
    from bctx_fast.forest.likelihoods.student import StudentForest
    from bctx_fast.forest.posterior import Forest

    y = bx.simulate("sim1" if base == "ar" else "arch_b", 1500, 0)
    fit = bx.BCTForest(base, depth=0).fit(y)
    compiled = fit.forecast(4, paths=LANES + 5, seed=1).samples
    monkeypatch.setattr(StudentForest, "simulate", Forest.simulate)
    # The compiled route reads its quantiles from a table.
    assert_allclose(fit.forecast(4, paths=LANES + 5, seed=1).samples, compiled, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "last_return"),
    [
        (bx.BCTVolatility(), 0.1),
        (bx.BCTVolatility(), -15.0),
        (bx.BCTVolatility(depth=0, mean=False), 0.1),
        (bx.BCTVolatility(depth=6, thresholds=[-0.5, 0.5], beta=0.05), 2.0),
    ],
)
def test_volatility_paths_in_lanes_are_those_of_the_general_simulator(model, last_return, monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(bx.simulate("arch_b", 1500, 0)).update(last_return)
    together = fit.forecast(12, paths=150, seed=2)
    samples, densities = together.samples, together.log_density(np.zeros(12))
    monkeypatch.setattr(VarianceBase, "draw_together", lambda *_: None)
    alone = fit.forecast(12, paths=150, seed=2)
    assert_allclose(samples, alone.samples, rtol=1e-9, atol=1e-12)
    assert_allclose(densities, alone.log_density(np.zeros(12)), rtol=1e-9)


def test_single_precision_trains_nearly_the_same_tree(rng):
    n, depth = 60_000, 4
    z = rng.standard_t(5, (n, 8)).clip(-5, 5)
    z[:, 0] = 1.0
    leaves = rng.integers(1 << depth, 2 << depth, n)
    deviation = 17.0
    responses = deviation * (rng.normal(size=n) + 0.2 * z[:, 1] * (leaves % 3 - 1))
    working = np.array([responses, rng.uniform(0.2, 3, n) / deviation**2, responses])
    double_nodes, double_forecasts = nodes.train_tree(depth, leaves, z, working)
    single_nodes, single_forecasts = nodes.train_tree(depth, leaves, z.astype(np.float32), working)
    assert 0 < np.abs(single_forecasts - double_forecasts).max() < 1e-4 * deviation
    assert_allclose(single_nodes[:, nodes.ODDS], double_nodes[:, nodes.ODDS], atol=0.01)
    assert np.linalg.eigvalsh(single_nodes[:, : nodes.MEAN].reshape(-1, 8, 8)).min() > 0


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_single_precision_serves_a_series_in_any_unit(unit):
    y = bx.simulate("sim1", growing._FEWEST_FOR_SINGLE + 500, 0)
    model = bx.BCTForest(trees=4)
    plain_run = bx.backtest(model, y, -200)
    assert_allclose(bx.backtest(model, unit * y, -200).mean / unit, plain_run.mean, atol=1e-4)


def test_a_forest_is_the_same_on_any_number_of_threads():
    y, exog, context = hourly(growing._FEWEST_FOR_SINGLE + 100)
    fits = [bx.BCTForest(trees=6).fit(y, exog, context, n_jobs=n_jobs) for n_jobs in (1, 2, 5)]
    assert len(fits[0]._tracker.posterior.members()) > 1
    assert state_of(fits[0]) == state_of(fits[1]) == state_of(fits[2])


def test_a_design_matrix_in_blocks_is_the_plain_one(rng):
    n = 3077
    table = rng.standard_t(3, (n, 6)) * [1, 1, 5, 0, 1e-9, 1] + [0, 0, 1e6, 4, 0, 0]
    raw = table[:, 2:5]
    standardised = (raw - raw.mean(axis=0)) / np.where([True, False, True], raw.std(axis=0), np.inf)
    x = np.column_stack([np.ones(n), standardised.clip(-3, 3)])
    weights = rng.random(n)
    design = DesignMatrix(table, 3, 3.0)
    assert_allclose(design.gram(weights), x.T @ (weights[:, None] * x), atol=1e-6)
    assert_allclose(design.extents, np.abs(standardised).max(axis=0), rtol=1e-9)


@given(
    st.integers(0, 99),
    st.sampled_from([1, 4, 9]),
    st.sampled_from([1, 2, 4]),
    st.booleans(),
    st.sampled_from([None, bx.NormalInverseGamma(1, 2, 0.3, 0.5), bx.KnownVariance(0.2, -0.1)]),
    st.sampled_from(["plain", "gaps", "prices"]),
)
def test_the_sparse_search_gives_the_evidences_of_the_sweep(seed, depth, n_thresholds, intercept, prior, kind):
    y = bx.simulate("sim1", 400, seed).round(1)
    context = y.copy()
    if kind == "gaps":
        y[[50, 51, 300]] = np.nan
    if kind == "prices":
        y = 1e6 + y.cumsum()
    model = bx.BCTAR(5, depth, intercept=intercept, prior=prior)
    space = {"depths": [0, depth // 2 + 1, depth], "betas": [None, 0.3], "context": context}

    def evidences(rows_per_node):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
            patch.setattr(dense, "LONG", 0)
            patch.setattr(sparse_sweep, "_ROWS_PER_NODE", rows_per_node)
            found = bx.select(model, y, [0, 2, 5], [-0.45, -0.15, 0.05, 0.35, 0.65], n_thresholds, **space)
        return np.sort(found.table["log_evidence"])

    assert_allclose(evidences(np.inf), evidences(0), rtol=1e-9)


@given(st.integers(0, 99), st.sampled_from([0, 1, 30, 1000]))
def test_calibrated_levels_follow_their_formula(seed, n):
    rng = np.random.default_rng(seed)
    ranked = np.sort(rng.beta(0.7, 1.2, n).round(2))
    levels = rng.uniform(0.001, 0.999, 20)
    empirical = np.interp(levels * (n + 1), np.arange(n + 2), [0, *ranked, 1])
    corrected = calibration.corrected_levels(ranked, levels)
    assert_allclose(corrected, (n * empirical + 25 * levels) / (n + 25), rtol=1e-12)
    assert (calibration.corrected_levels(ranked, levels.reshape(4, 5).T) == corrected.reshape(4, 5).T).all()
    assert_allclose([calibration.corrected_pit(ranked, level) for level in corrected], levels, rtol=1e-9)

    grid = np.linspace(-6, 6, 1201)
    corrected_grid = special.ndtri(calibration.corrected_levels(ranked, special.ndtr(grid)))
    scores = rng.normal(0, 4, (3, 7))
    assert_allclose(calibration.corrected_scores(ranked, scores), np.interp(scores, grid, corrected_grid), atol=1e-10)


def test_a_sliding_window_of_pit_values_is_the_sorted_one(rng):
    pits = rng.random(4000).round(3)
    # Steps of one, a pause, a long jump, a new segment, and a step back.
    spans = np.array([(0, 0), *((0, stop) for stop in (*range(995, 1010), 1009, 1400, 2600)), (2600, 2700), (10, 50)])
    windows = [np.sort(pits[max(start, stop - calibration.WINDOW) : stop]) for start, stop in spans]
    levels = np.array([0.01, 0.5])
    own = rng.random(len(spans))
    expected_levels = [calibration.corrected_levels(window, levels) for window in windows]
    assert (calibration.rolling_levels(pits, spans, levels) == expected_levels).all()
    assert calibration.rolling_pits(pits, spans, own).tolist() == list(map(calibration.corrected_pit, windows, own))


@given(st.integers(8, 40), st.sampled_from([2.5, 30.0, 1000.0]), st.sampled_from([0.0, -0.3]), st.integers(-90, 90))
def test_the_mean_density_of_paths_is_that_of_their_family(paths, df, skew, log_unit):
    rng = np.random.default_rng(paths)
    unit = 10.0**log_unit
    points = unit * rng.normal(0, [[1], [300], [1]], (3, paths))
    shapes = {"df": np.array([df]), "skew": np.array([skew])}
    parameters = {"loc": unit * rng.normal(size=points.size), "scale": unit * rng.gamma(2, size=points.size)} | shapes
    # A path that has overflowed has no density.
    parameters["loc"][-1] = np.nan
    by_path = StudentT().log_density(points.ravel(), parameters).reshape(points.shape)
    expected = special.logsumexp(np.nan_to_num(by_path, nan=-np.inf), axis=1) - np.log(paths)
    assert_allclose(StudentT().quick_log_mean_density(points, parameters), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("n", [200_000, 200_001])
def test_the_median_of_a_long_series_is_numpys(n, rng):
    noise = rng.normal(size=n)
    # In the last, every sampled value is far from the median.
    for series in (noise, noise.cumsum(), noise.round(), np.zeros(n), noise + 50 * (np.arange(n) % 101 == 0)):
        assert median(series) == np.median(series)
