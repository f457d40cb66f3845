"""Pooled models: exactness, no look-ahead, and real panels."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import bctx_fast as bx
from tests.examples import documented_base
from tests.panels import levels, returns, symbols

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VOLATILITY = bx.Pooled(bx.BCTForest("volatility"))
AR = bx.Pooled(bx.BCTAR(2, 3))
# Each kind of pooling, with a panel that suits it.
CASES = {
    "volatility": (VOLATILITY, returns),
    "mean": (bx.Pooled(bx.BCTForest(trees=4, depth=3)), levels),
    "symbols": (bx.Pooled(bx.BCTForest("discrete", trees=2, depth=2)), symbols),
    "own base": (bx.Pooled(bx.BCTForest(documented_base()(), 2, 2)), levels),
    "BCTAR": (AR, levels),
    "BCT": (bx.Pooled(bx.BCT(3)), symbols),
}
each_case = pytest.mark.parametrize(("model", "make"), CASES.values(), ids=CASES)
each_unit_free_case = pytest.mark.parametrize(
    ("model", "make"), [CASES[name] for name in ("volatility", "mean", "BCTAR")], ids=["volatility", "mean", "BCTAR"]
)


def ragged(panel):
    """With a late start, an early end, holidays and a long gap."""
    panel = panel.astype(float)
    panel.iloc[:120, 1] = np.nan
    panel.iloc[-15:, 2] = np.nan
    panel.iloc[7::11, 3] = np.nan
    panel.iloc[-40:-25, 4] = np.nan
    return panel


def table(runs, figure):
    return pd.DataFrame({name: pd.Series(getattr(run, figure), run.index) for name, run in runs.items()})


def next_step(fit, **options):
    ahead = fit.forecast(**options)
    return pd.DataFrame({name: [ahead[name].mean[0], ahead[name].variance[0]] for name in ahead})


@each_case
def test_no_value_moves_a_forecast_of_its_own_date(model, make):
    panel = ragged(make())
    changed = panel.copy()
    changed.iloc[-10:] = panel.iloc[200:210].to_numpy()
    first, second = (bx.backtest(model, each, -50) for each in (panel, changed))
    for figure in ("mean", "variance"):
        before, after = (table(runs, figure).drop(columns="s2") for runs in (first, second))
        pd.testing.assert_frame_equal(before[:-9], after[:-9], check_exact=True, check_freq=False)
        assert not np.allclose(before.iloc[-9], after.iloc[-9], rtol=1e-9, atol=0)


@each_case
def test_a_backtest_is_forecast_then_update(model, make):
    panel = ragged(make())
    runs = bx.backtest(model, panel, -28)
    fit = model.fit(panel[:-28])
    means, variances = table(runs, "mean"), table(runs, "variance")
    for date in panel.index[-28:-22]:
        ahead = next_step(fit)
        assert ahead.iloc[0].to_numpy() == pytest.approx(means.loc[date, ahead.columns].to_numpy(), rel=1e-9)
        assert ahead.iloc[1].to_numpy() == pytest.approx(variances.loc[date, ahead.columns].to_numpy(), rel=1e-9)
        fit.update(panel.loc[date])


@each_case
def test_the_order_of_the_columns_and_the_layout_do_not_matter(model, make):
    panel = ragged(make())
    expected = next_step(model.fit(panel[:-20]).update(panel[-20:]))
    long = panel.rename_axis("ds").melt(ignore_index=False, var_name="unique_id", value_name="y").dropna().reset_index()
    long = long.sample(frac=1, random_state=0)
    is_early = long["ds"] < panel.index[-20]
    layouts = [
        (panel.iloc[:-20, ::-1], panel.iloc[-20:, [3, 1, 0, 2, 5, 4]]),
        (long[is_early], pl.from_pandas(long[~is_early])),
        ({name: y.dropna() for name, y in panel[:-20].items()}, dict(panel[-30:].items())),
    ]
    for early, late in layouts:
        found = next_step(model.fit(early).update(late))
        pd.testing.assert_frame_equal(found[expected.columns], expected, check_exact=True)


@each_unit_free_case
def test_each_series_may_have_its_own_units(model, make):
    panel = ragged(make())
    units = pd.Series([1e-6, 1, 1e3, 7, 1e9, 0.02], panel.columns)
    offsets = units * (0 if make is returns else 50)
    plain, scaled = bx.backtest(model, panel, -30), bx.backtest(model, panel * units + offsets, -30)
    pd.testing.assert_frame_equal((table(scaled, "mean") - offsets) / units, table(plain, "mean"), rtol=1e-5, atol=1e-7)
    pd.testing.assert_frame_equal(table(scaled, "volatility") / units, table(plain, "volatility"), rtol=1e-5)


@each_case
def test_a_saved_or_pickled_fit_carries_on_alike(model, make, tmp_path):
    panel = ragged(make())
    fit = model.fit(panel[:-20], keep_data=False)
    fit.save(tmp_path / "fit.bctx")
    twins = [bx.load(tmp_path / "fit.bctx", documented_base()())]
    if not isinstance(getattr(model.model, "base", None), bx.BaseModel):
        twins.append(pickle.loads(pickle.dumps(fit)))
    expected = fit.update(panel[-20:]).forecast(3, paths=64).to_frame()
    for twin in twins:
        assert twin.update(panel[-20:]).forecast(3, paths=64).to_frame().equals(expected)
        assert twin.log_evidence == fit.log_evidence
    assert "6, over 400 dates" in fit.summary()
    assert fit.explain("s3")["weight"].sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["volatility", "mean"])
def test_results_do_not_depend_on_the_workers(name, monkeypatch):
    monkeypatch.setattr("bctx_fast.pooled.rows._TASK_ROWS", 500)
    monkeypatch.setattr("bctx_fast.pooled.boosting._FEWEST_TO_SPREAD", 1)
    monkeypatch.setattr("bctx_fast.forest.histograms._FEWEST_TO_SPREAD", 1)
    model, make = CASES[name]
    panel = make(dates=1500)
    # A state that no linear root can stand for.
    panel *= np.where(panel.index.weekday % 4 == 1, 1, 3 ** np.sign(panel.shift(fill_value=0.0).T)).T
    expected = model.fit(panel, n_jobs=1)
    assert len(expected.questions())
    with ThreadPoolExecutor(3) as executor:
        for fit in (model.fit(panel, n_jobs=2), model.fit(panel, executor=executor)):
            assert fit.log_evidence == expected.log_evidence
            assert fit.forecast().to_frame().equals(expected.forecast().to_frame())


def test_a_dask_cluster_gives_the_same_fit(monkeypatch):
    distributed = pytest.importorskip("dask.distributed")
    monkeypatch.setattr("bctx_fast.pooled.rows._TASK_ROWS", 4000)
    panel = returns(dates=1500)
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        fit = VOLATILITY.fit(panel, executor=client)
        table = fit.forecast(2, paths=64, executor=client).to_frame()
    assert table.equals(VOLATILITY.fit(panel, n_jobs=1).forecast(2, paths=64).to_frame())


@pytest.mark.parametrize("name", ["volatility", "mean", "BCTAR"])
def test_blocks_of_dates_do_not_matter(name, monkeypatch):
    model, make = CASES[name]
    panel = ragged(make())
    expected = table(bx.backtest(model, panel, -100, refit_every=7), "log_density")
    monkeypatch.setattr("bctx_fast.pooled.reader._BLOCK_ROWS", 1)
    monkeypatch.setattr("bctx_fast.pooled.reader._FEWEST_BLOCK_DATES", 16)
    pd.testing.assert_frame_equal(table(bx.backtest(model, panel, -100, refit_every=7), "log_density"), expected)


# Exact trees


@pytest.mark.parametrize("model", [bx.BCTAR(2, 4), bx.BCTAR(1, 3, [-0.3, 0.2], intercept=False), bx.BCTAR(0, 2)])
def test_a_panel_of_one_series_is_its_own_fit(model, y):
    y = 40 + 3 * y if model.thresholds is None else y
    pooled, alone = bx.Pooled(model).fit({"a": y[:300]}).update({"a": y[300:]}), model.fit(y[:300]).update(y[300:])
    assert (pooled.log_evidence, pooled.nobs) == pytest.approx((alone.log_evidence, alone.nobs))
    assert pooled.thresholds == pytest.approx(alone.thresholds)
    pd.testing.assert_frame_equal(pooled.params(), alone.params())
    assert pooled.forecast()["a"].quantile(0.1) == pytest.approx(alone.forecast().quantile(0.1))
    assert pooled.forecast(3)["a"].mean == pytest.approx(alone.forecast(3).mean, abs=0.03)


def log_weighted(rows, log_pe, depth, level=0):
    """The CTW recursion with beta = 1/2, over rows of (symbols from the most recent, anything)."""
    if level == depth or not rows:
        return log_pe(rows)
    children = [[row for row in rows if row[0][level] == symbol] for symbol in (0, 1)]
    split = sum(log_weighted(child, log_pe, depth, level + 1) for child in children)
    return np.logaddexp(log_pe(rows), split) - np.log(2)


@settings(max_examples=10)
@given(st.lists(st.integers(1, 40), min_size=2, max_size=4), st.integers(0, 100))
def test_the_series_statistics_add_into_one_exact_tree(lengths, seed):
    from scipy import stats

    rng = np.random.default_rng(seed)
    panel = {j: rng.normal(size=n) for j, n in enumerate([12, *lengths])}
    rows = [(y[t - 2 : t][::-1] >= 0, y[t - 1], y[t]) for y in panel.values() for t in range(2, len(y))]

    def log_pe(rows):
        if not rows:
            return 0.0
        z = np.array([[1.0, row[1]] for row in rows])
        return stats.multivariate_normal(cov=2 * np.eye(len(z)) + z @ z.T).logpdf([row[2] for row in rows])

    model = bx.Pooled(bx.BCTAR(1, 2, 0.0, prior=bx.KnownVariance(2.0)))
    assert model.fit(panel).log_evidence == pytest.approx(log_weighted(rows, log_pe, 2))
    in_two = model.fit({j: y[:9] for j, y in panel.items()}).update({j: y[9:] for j, y in panel.items()})
    assert in_two.log_evidence == pytest.approx(log_weighted(rows, log_pe, 2))


@pytest.mark.parametrize("grid", [[-0.4, 0.0, 0.4], 5])
def test_select_finds_what_each_series_is_too_short_to_show(grid):
    panel = {j: bx.simulate("sim1", 60 + j, seed=j) * 10.0 ** (j % 3 * (grid == 5)) for j in range(40)}
    found = bx.select(bx.Pooled(bx.BCTAR(depth=4)), panel, orders=[1, 2, 3], grid=grid)
    assert found.best.model.order == 2
    assert abs(found.fit.thresholds[0]) < 1.5 * (grid == 5) or found.fit.thresholds == (0.0,)
    assert found.table["thresholds"][0] == pytest.approx(found.fit.thresholds)
    assert found.table["log_evidence"][0] == pytest.approx(found.fit.log_evidence)
    assert found.best.fit(panel, hold_back=found.hold_back).log_evidence == found.fit.log_evidence
    assert len(found.forecast(2, paths=32).to_frame()) == 80


def test_select_searches_a_pooled_tree_of_symbols_and_refuses_a_forest():
    found = bx.select(bx.Pooled(bx.BCT()), symbols(), depths=[0, 2])
    assert found.best.model.depth == 2
    assert found.table["log_evidence"][0] == pytest.approx(found.fit.log_evidence)
    with pytest.raises(bx.InputError, match="in sample"):
        bx.select(VOLATILITY, returns())


# What pooling is for


def test_the_market_tells_of_volatility_that_one_series_cannot():
    panel = returns(series=30, dates=1200)
    alone = bx.backtest(bx.BCTVolatility(), panel, -400)
    without, with_market = (bx.backtest(bx.Pooled(VOLATILITY.model, market), panel, -400) for market in (False, True))
    scores = [table(runs, "log_density").mean().mean() for runs in (alone, without, with_market)]
    assert scores[2] > max(scores[:2]) + 0.005
    assert 0.88 < (abs(table(with_market, "pit") - 0.5) < 0.45).mean().mean() < 0.92


def test_tails_and_skew_differ_by_series():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(3000, 3))
    panel = {
        "thin": normal[:, 0],
        "fat": rng.standard_t(3, 3000),
        "left": normal[:, 1] * np.where(normal[:, 1] < 0, 1.5, 0.5),
    }
    found = VOLATILITY.fit(panel).to_frame().set_index("unique_id")
    assert found["df"]["fat"] < 4.5 < 12 < found["df"]["thin"]
    assert found["skew"]["left"] < -0.25 < -0.12 < found["skew"]["thin"]


def test_the_mean_of_a_return_reads_only_its_own_past():
    panel = returns(dates=1500)
    panel["follower"] = panel["s0"].shift(fill_value=0.0)
    panel["own"] = lfilter([1], [1, -0.3], panel["s1"])
    fit = VOLATILITY.fit(panel[:-1])
    up, down = (
        next_step(pickle.loads(pickle.dumps(fit)).update(panel[-1:].assign(s0=move, own=move)))
        for move in (0.03, -0.03)
    )
    assert up["follower"][0] == pytest.approx(down["follower"][0], rel=1e-6)
    assert up["follower"][1] != down["follower"][1]
    assert up["own"][0] - down["own"][0] > 0.003


def test_later_steps_are_calibrated_and_revert():
    panel = returns(series=12, dates=900)
    runs = bx.backtest(VOLATILITY, panel, -300, horizon=5, every=10, paths=400)
    pits = np.concatenate([run.cumulative().pit for run in runs.values()])
    assert 0.84 < np.mean(abs(pits - 0.5) < 0.45) < 0.96
    calm = VOLATILITY.fit(panel)
    shaken = VOLATILITY.fit(panel).update(panel[-3:].shift(3, freq="B") * 0 - 0.06)
    ratios = shaken.forecast(60, paths=2000)["s0"].volatility / calm.forecast(60, paths=2000)["s0"].volatility
    assert ratios[0] > 1.5 and 0.8 < ratios[-1] < 0.7 * ratios[0] + 0.3


# Real panels


@each_unit_free_case
@pytest.mark.parametrize("with_its_past", [False, True])
def test_a_series_that_joins_with_twenty_values_gets_a_sensible_forecast(model, make, with_its_past):
    panel = make()
    known = next_step(model.fit(panel))["s0"]
    fit = model.fit(panel.iloc[: None if with_its_past else -20, 1:])
    fit.update(1000 * panel[["s0"]][-20:] if with_its_past else panel[-20:].assign(s0=1000 * panel["s0"]))
    mean, variance = next_step(fit)["s0"]
    assert fit.errors == {}
    assert 0.55 < (variance / known[1]) ** 0.5 / 1000 < 1.8
    assert abs(mean / 1000 - known[0]) < known[1] ** 0.5


@each_case
def test_a_new_series_starts_alike_however_its_dates_are_batched(model, make):
    panel = make().astype(float)
    panel.iloc[:-25, 0] = np.nan
    at_once = model.fit(panel.iloc[:-25, 1:]).update(panel[-25:])
    daily = model.fit(panel.iloc[:-25, 1:]).update(panel[-25:-24])
    assert "too few values" in daily.errors["s0"] and "s0" not in daily.forecast()
    for start in range(-24, 0, 4):
        daily.update(panel[start:][:4])
    # The errors of a mean on the first dates are those of the forest as it is when the series starts.
    pd.testing.assert_frame_equal(
        next_step(daily), next_step(at_once), rtol=0.03 if model is CASES["mean"][0] else 1e-9
    )
    assert daily.errors == {}


@each_unit_free_case
def test_bad_series_are_named_and_change_nothing(model, make):
    panel = make()
    infinite = panel["s0"].where(panel.index != panel.index[50], np.inf)
    bad = {"flat": 3.0, "empty": np.nan, "infinite": infinite, "words": "n/a"}
    with pytest.warns(UserWarning, match="4 of .* series failed"):
        fit = model.fit(panel.assign(**bad))
    assert set(fit.errors) == set(bad) and fit.names == list(panel)
    pd.testing.assert_frame_equal(next_step(fit), next_step(model.fit(panel)), rtol=1e-9)
    assert set(bx.backtest(model, panel.assign(**bad), -10).errors) == set(bad)


@each_unit_free_case
@pytest.mark.parametrize("row", [100, -60])
def test_one_wild_value_does_not_poison_the_other_series(model, make, row):
    panel = make(series=12)
    wild = panel.copy()
    wild.iloc[row, 0] = 1e9
    with pytest.warns(UserWarning, match="s0"):
        dirty = table(bx.backtest(model, wild, -80), "log_density")
    clean = table(bx.backtest(model, panel, -80), "log_density")
    assert abs((dirty - clean).iloc[:, 1:].mean().mean()) < 0.015


def test_a_fall_after_a_holiday_counts_and_a_halt_is_not_safe():
    prices = 100 * np.exp(returns(dates=900).cumsum())
    usual = VOLATILITY.fit(prices, transform="logreturn").forecast()
    prices.iloc[-2:, 0] = np.nan, 0.85 * prices.iloc[-3, 0]
    prices.iloc[-40:, 1] = prices.iloc[-41, 1]
    runs = bx.backtest(VOLATILITY, prices, -50, transform="logreturn")
    assert runs["s0"].actual[-1] == pytest.approx(np.log(0.85))
    assert np.isfinite(runs["s1"].log_density).all()
    ahead = VOLATILITY.fit(prices, transform="logreturn").forecast()
    assert ahead["s0"].value_at_risk() > 1.2 * usual["s0"].value_at_risk()
    assert ahead["s1"].value_at_risk() > 0.5 * usual["s1"].value_at_risk()
    assert ahead["s0"].levels().median == pytest.approx(prices.iloc[-1, 0], rel=0.01)


@pytest.mark.parametrize("name", ["mean", "BCTAR"])
def test_intervals_widen_after_a_gap(name):
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 20)).cumsum(axis=0))
    after = np.arange(330, 700, 30)
    for column in range(10):
        walks.iloc[(after[:, None] - np.arange(1, 21)).ravel(), column] = np.nan
    model = CASES[name][0]
    pits = table(bx.backtest(model, walks, 300), "pit").loc[after].iloc[:, :10]
    assert 0.8 < (abs(pits - 0.5) < 0.45).mean().mean() < 0.97
    ahead = model.fit(walks[:330]).forecast(2)
    assert ahead[0].volatility == pytest.approx(np.sqrt([21, 22]), rel=0.25)
    assert "stale" in ahead.warnings[0][0] and 19 not in ahead.warnings


@pytest.mark.parametrize("name", ["mean", "BCTAR"])
def test_exog_may_be_shared_or_by_series(name):
    model, panel = CASES[name][0], levels()
    promo = pd.DataFrame(1.0 * (np.random.default_rng(1).random(panel.shape) < 0.2), panel.index, panel.columns)
    long = promo.rename_axis("ds").melt(ignore_index=False, var_name="unique_id", value_name="promo").reset_index()
    for exog, effect in (
        (dict(promo.items()), promo),
        (long, promo),
        (promo["s0"].rename("promo"), promo[["s0"]].values),
    ):
        fit = model.fit(panel + 3 * effect, exog=exog)
        on, off = (fit.forecast(exog=[[value]]).to_frame()["mean"] for value in (1.0, 0.0))
        assert (on - off).to_numpy() == pytest.approx(3, rel=0.3)
    with pytest.raises(bx.InputError, match="needs exog"):
        fit.forecast()
    with pytest.raises(bx.InputError, match="needs exog"):
        fit.update(panel[-1:].shift(1, freq="B"))


def test_a_context_is_read_only_after_its_row():
    panel = levels()
    news = pd.DataFrame(np.random.default_rng(1).normal(size=panel.shape), panel.index, panel.columns)
    model = CASES["mean"][0]
    errors = [
        np.mean([run.mse for run in bx.backtest(model, y, -100, context=dict(news.items())).values()])
        for y in (panel + 3 * news.shift(fill_value=0.0), panel + 3 * news)
    ]
    assert errors[0] < 0.3 * errors[1]


def test_overlaps_are_skipped_and_revisions_are_named_or_taken():
    prices = 100 * np.exp(returns().cumsum())
    fit = VOLATILITY.fit(prices[:-5], transform="logreturn")
    expected = next_step(VOLATILITY.fit(prices[:-5], transform="logreturn").update(prices[-5:]))
    assert next_step(fit.update(prices).update(prices[-3:])).equals(expected)
    adjusted = prices.assign(s2=prices["s2"] / 2)
    assert "revise=True" in fit.update(adjusted).errors["s2"]
    assert next_step(fit).equals(expected)
    fit.update(adjusted, revise=True)
    assert fit.errors == {} and next_step(fit).equals(next_step(VOLATILITY.fit(adjusted, transform="logreturn")))
    with pytest.raises(bx.InputError, match="keep_data=True"):
        VOLATILITY.fit(prices, transform="logreturn", keep_data=False).update(adjusted, revise=True)


@each_case
def test_an_interrupted_update_leaves_the_fit_as_it_was(model, make, monkeypatch):
    panel = make()
    fit = model.fit(panel[:-20])
    before = next_step(fit)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("bctx_fast.pooled.tracker.PanelTracker.in_own_units", interrupt)
        fit.update(panel[-20:])
    assert next_step(fit).equals(before)
    assert next_step(fit.update(panel[-20:])).equals(next_step(model.fit(panel[:-20]).update(panel[-20:])))


def test_calibration_is_that_of_a_backtest():
    panel = ragged(returns())
    runs = bx.backtest(VOLATILITY, panel, -10, calibrate=True)
    asked_early = VOLATILITY.fit(panel[:-10])
    asked_early.forecast(calibrate=True)
    for fit in (asked_early, VOLATILITY.fit(panel[:-10])):
        ahead = fit.update(panel[-10:-1]).forecast(calibrate=True)
        assert ahead["s1"].value_at_risk(0.05) == pytest.approx(runs["s1"].value_at_risk(0.05)[-1])
        assert ahead["s1"].value_at_risk(0.05) != pytest.approx(fit.forecast()["s1"].value_at_risk(0.05))


@pytest.mark.parametrize("options", [{}, {"horizon": 3, "every": 7, "paths": 64}, {"window": 250, "retrain_every": 25}])
def test_a_race_has_the_same_origins_for_pooled_models_and_others(options, tmp_path):
    panel = {name: y.dropna() for name, y in ragged(returns()).items()}
    if "window" in options:
        del panel["s1"]
    models = {"pooled": VOLATILITY, "alone": bx.BCTVolatility(), "ewma": bx.baselines.EWMA()}
    race = bx.race(models, panel, -60, **options)
    assert race.errors == {} and np.isfinite(race.scores["crps"]).all()
    for name in panel:
        assert race.runs["pooled"][name].index.equals(race.runs["alone"][name].index)
        assert np.array_equal(race.runs["pooled"][name].actual, race.runs["alone"][name].actual)
    assert len(race.diebold_mariano()) == 3 * len(panel)
    if not options:
        race.report(tmp_path / "race.html")
        race.runs["pooled"]["s3"].report(tmp_path / "one.html")
        assert "Pooled" in (tmp_path / "one.html").read_text()


@each_case
def test_map_forecasts_and_held_refits_match_updates(model, make):
    panel = make()
    runs = bx.backtest(model, panel, -6, "map", horizon=2, paths=32)
    fit = model.fit(panel[:-6]).update(panel[-6:-4])
    assert fit.forecast(1, "map")["s0"].variance[0] == pytest.approx(runs["s0"].variance[2])
    held = bx.backtest(model, panel, -6, refit_every=3, horizon=2, paths=32)
    assert held["s0"].variance[0] == pytest.approx(model.fit(panel[:-6]).forecast()["s0"].variance[0])
    assert held["s0"].variance[1] != bx.backtest(model, panel, -6)["s0"].variance[1]


def test_what_cannot_be_pooled_is_refused_by_name(y):
    for model in (bx.BCTVolatility(), bx.BCTARCH(), bx.AutoBCTAR()):
        with pytest.raises(bx.InputError, match="cannot be pooled"):
            bx.Pooled(model)
    for panel, message in ((y, "many series"), (returns()["s0"], "many series"), ({"a": y[:5]}, "enough values")):
        with pytest.raises(bx.InputError, match=message):
            VOLATILITY.fit(panel)
    with pytest.raises(bx.InputError, match="no forecast of 'nobody'"):
        AR.fit(levels()).explain("nobody")
