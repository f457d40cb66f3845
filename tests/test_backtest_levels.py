"""Backtests in the series' own units, their losses, and their arrays of origins by steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bctx_fast as bx
from bctx_fast.baselines import HAR, HistoricalSimulation, Naive

pytestmark = pytest.mark.filterwarnings("ignore:.*missing")

TRANSFORMS = ["diff", "log", "logreturn", "return"]
START = 300


def prices(n=330, seed=0):
    changes = 0.02 * np.random.default_rng(seed).standard_normal(n)
    return pd.Series(50 * np.exp(changes.cumsum()), pd.date_range("2020-01-01", periods=n))


def variances(n=700, seed=0):
    logs = np.zeros(n)
    for t, shock in enumerate(np.random.default_rng(seed).standard_normal(n - 1)):
        logs[t + 1] = 0.9 * logs[t] + 0.4 * shock
    return np.exp(logs)


@pytest.mark.parametrize("gap", [0, 1, 12])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_levels_are_those_of_the_forecast(transform, gap):
    y = prices()
    y.iloc[START + 15 - gap : START + 15] = np.nan
    model = bx.BCTAR()
    run = bx.backtest(model, y, START, horizon=4, every=15, transform=transform, paths=20_000).levels()
    fit = model.fit(y.iloc[:START], transform=transform)
    fit.update(y.iloc[START : START + 15])
    forecast = fit.forecast(4, paths=100_000).levels()
    actual = y.iloc[START + 15 : START + 19].to_numpy()
    tolerance = 0.03 * forecast.volatility[0]

    np.testing.assert_array_equal(run.by_step("actual")[1], actual)
    assert run.quantile(0.1)[1] == pytest.approx(forecast.quantile(0.1)[0], rel=1e-9)
    assert run.log_density[1] == pytest.approx(forecast.log_density(actual)[0], rel=1e-7)
    assert run.expected_shortfall(0.05)[1] == pytest.approx(forecast.expected_shortfall(0.05)[0], abs=tolerance)
    np.testing.assert_allclose(run.by_step("mean")[1], forecast.mean, atol=tolerance)
    np.testing.assert_allclose(run.by_step("variance")[1], forecast.variance, rtol=0.05)
    np.testing.assert_allclose(run.by_step("quantile", 0.9)[1], forecast.quantile(0.9), atol=2 * tolerance)
    np.testing.assert_allclose(run.by_step("log_density")[1], forecast.log_density(actual), atol=0.2)

    sums = run.cumulative()
    drawn = forecast.samples.sum(axis=1)
    assert sums.actual[1] == pytest.approx(actual.sum())
    assert sums.mean[1] == pytest.approx(drawn.mean(), abs=4 * tolerance)
    assert sums.pit[1] == pytest.approx(np.mean(drawn <= actual.sum()), abs=0.02)
    assert sums.log_density[1] == pytest.approx(stats.gaussian_kde(drawn).logpdf(actual.sum())[0], abs=0.25)


def test_one_step_of_logs_is_lognormal():
    y = variances()
    logs = bx.backtest(Naive(), y, 600, transform="log")
    run = logs.levels()
    mu, sigma, actual = logs.mean, logs.volatility, y[600:]
    end = stats.norm.ppf(0.999)
    whole_mean = np.exp(mu + sigma**2 / 2)
    z = (np.log(actual) - mu) / sigma
    cdf = stats.norm.cdf
    crps = actual * (2 * cdf(z) - 1) - 2 * whole_mean * (cdf(z - sigma) + cdf(sigma / np.sqrt(2)) - 1)

    np.testing.assert_allclose(run.mean, whole_mean * (cdf(end - sigma) - cdf(-end - sigma)) / 0.998, rtol=1e-4)
    np.testing.assert_allclose(run.log_density, stats.lognorm.logpdf(actual, sigma, scale=np.exp(mu)))
    np.testing.assert_allclose(run.losses("crps"), crps, rtol=1e-3)
    np.testing.assert_array_equal(run.pit, logs.pit)
    assert run.cumulative() is run
    assert run.scores()["mase"].item() == pytest.approx(run.losses("absolute").mean() / np.abs(np.diff(y[:600])).mean())


@pytest.mark.parametrize("options", [{}, {"calibrate": True}, {"window": 200}, {"refit_every": 7}])
@pytest.mark.parametrize("model", [bx.BCTAR(), Naive(), HistoricalSimulation(100)], ids=repr)
def test_levels_come_from_the_same_paths(model, options):
    y = prices()
    changes = bx.backtest(model, y, START, horizon=3, every=5, transform="diff", paths=400, **options)
    last = y.shift().loc[changes.index].to_numpy()
    for step, modelled in ((1, changes), (3, changes.cumulative())):
        levels = changes.levels().step(step)
        np.testing.assert_allclose(levels.quantile(0.05), last + modelled.quantile(0.05))
        np.testing.assert_allclose(levels.mean, last + modelled.mean)
        np.testing.assert_allclose(levels.losses("crps"), modelled.losses("crps"))


def test_a_function_has_levels():
    y = prices()
    run = bx.backtest(lambda history, horizon: np.full(horizon, 0.5), y, START, horizon=2, transform="return").levels()
    np.testing.assert_allclose(run.cumulative().mean, (1.5 + 2.25) * y.shift().loc[run.index])


def test_sktime_has_the_levels_that_its_quantiles_give():
    forecaster = pytest.importorskip("sktime.forecasting.naive").NaiveForecaster()
    y = prices()
    logs = bx.backtest(forecaster, y, -4, horizon=2, transform="log")
    np.testing.assert_allclose(logs.levels().by_step("quantile", 0.9), np.exp(logs.by_step("quantile", 0.9)))
    returns = bx.backtest(forecaster, y, -4, horizon=2, transform="logreturn").levels()
    assert returns.scores()["crps"].isna().tolist() == [False, True]


def test_the_ways_to_levels_agree():
    y = prices()
    options = {"horizon": 3, "transform": "log", "paths": 200}
    run = bx.backtest(bx.BCTAR(), y, START, **options)
    restored = pickle.loads(pickle.dumps(run))
    at_once = bx.backtest(bx.BCTAR(), y, START, levels=True, **options)
    y[:] = 1.0
    pd.testing.assert_frame_equal(run.levels().scores(), at_once.scores())
    pd.testing.assert_frame_equal(restored.levels().scores(), at_once.scores())
    assert run.step(2).levels() is run.levels().step(2)
    assert run.levels().levels() is run.levels()
    with pytest.raises(bx.InputError, match=r"levels\(\).cumulative\(\)"):
        run.cumulative().levels()
    plain = bx.backtest(Naive(), prices(), START)
    assert plain.levels() is plain


@pytest.mark.parametrize("model", [bx.BCTAR(), bx.Pooled(bx.BCTAR())], ids=repr)
def test_many_series_have_levels(model):
    panel = {"a": prices(), "b": prices(seed=1).drop(pd.Timestamp("2020-11-05"))}
    runs = bx.backtest(model, panel, "2020-10-27", horizon=2, transform="logreturn", paths=400)
    for name, run in runs.levels().items():
        last = panel[name].shift().loc[run.index].to_numpy()
        np.testing.assert_array_equal(run.actual, panel[name].loc[run.index])
        np.testing.assert_allclose(run.step(2).median, last * np.exp(runs[name].cumulative().median), rtol=1e-4)


def test_qlike_mean_ranks_forecasts_of_a_variance():
    y = variances()
    race = bx.race({"ours": bx.BCTAR(), "history": HistoricalSimulation()}, y, 400, transform="log").levels()
    run = race.runs["ours"]
    np.testing.assert_allclose(run.losses("qlike_mean"), np.log(run.mean) + y[400:] / run.mean)
    assert race.confidence_set("qlike_mean") == ["ours"]
    test = bx.diebold_mariano(run, race.runs["history"], "qlike_mean")
    assert test == bx.diebold_mariano(run.to_frame(), race.runs["history"].to_frame(), "qlike_mean")


def test_each_qlike_says_when_it_is_the_wrong_one():
    y = variances()
    with pytest.warns(UserWarning, match="use qlike_mean"):
        bx.backtest(HAR(), y).losses("qlike")
    with pytest.raises(bx.InputError, match="levels"):
        bx.backtest(HAR(), 1000 * y, transform="log").losses("qlike_mean")
    with pytest.raises(bx.InputError, match="use qlike"):
        bx.backtest(HAR(), np.log(y)).losses("qlike_mean")
    with pytest.warns(UserWarning, match="mean of 0 or less"):
        losses = bx.backtest(lambda history, horizon: [-1.0], y, 600).losses("qlike_mean")
    floor = 0.01 * np.abs(np.diff(y[:600])).mean()
    np.testing.assert_allclose(losses, np.log(floor) + y[600:] / floor)


def squared_by_step(run):
    return (run.by_step("actual") - run.by_step("mean")) ** 2


@pytest.mark.parametrize("step", [None, 1, 2, "sum"])
def test_a_function_serves_as_a_loss(step):
    y = variances()
    y[650] = np.nan
    race = bx.race({"har": HAR(), "naive": Naive()}, y, 500, horizon=3, paths=100)
    pd.testing.assert_frame_equal(
        race.diebold_mariano(squared_by_step, step=step), race.diebold_mariano("squared", step=step)
    )
    assert race.confidence_set(squared_by_step, step=step) == race.confidence_set("squared", step=step)
    if step is not None:
        runs = race.runs.values()
        assert bx.diebold_mariano(*runs, squared_by_step, step=step) == bx.diebold_mariano(*runs, "squared", step=step)


def test_a_function_gets_the_whole_backtest(tmp_path):
    def rest_of_day(run):
        return run.levels().cumulative().losses("absolute")

    panel = {seed: variances(seed=seed) for seed in range(3)}
    race = bx.race({"har": HAR(), "naive": Naive()}, panel, 600, horizon=3, every=3, transform="log", paths=100)
    in_levels = race.levels()
    pd.testing.assert_frame_equal(race.diebold_mariano(rest_of_day), in_levels.diebold_mariano("absolute", step="sum"))
    pd.testing.assert_series_equal(race.ranks(rest_of_day).ranks, in_levels.ranks("absolute", step="sum").ranks)
    race.report(tmp_path / "race.html", rest_of_day)
    assert "rest_of_day" in (tmp_path / "race.html").read_text()


def test_a_model_that_lacks_what_a_function_reads_is_left_out():
    race = bx.race({"har": HAR(), "naive": Naive(), "point": lambda y, horizon: y[-1:]}, variances(), 600)
    with pytest.warns(UserWarning, match="'point' cannot have the custom loss"):
        table = race.diebold_mariano(lambda run: np.subtract(*run.interval(0.9)) ** 2)
    assert list(table.index) == ["har", "naive"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda run: run.mse, "not their mean"),
        (lambda run: run.actual[1:], "each of the 100 origins"),
        (lambda run: np.nan * run.actual, "NaN for every origin"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(bx.InputError, match=message):
        bx.backtest(Naive(), variances(), 600).losses(function)


def test_arrays_of_origins_by_steps():
    y = prices()
    run = bx.backtest(Naive(), y, START, horizon=3, every=10, paths=100)
    rows = START + np.array([[0], [10], [20]]) + np.arange(3)
    np.testing.assert_array_equal(run.by_step("actual"), y.to_numpy()[rows])
    np.testing.assert_array_equal(run.by_step("index"), y.index.to_numpy()[rows])
    np.testing.assert_array_equal(run.by_step("losses", "pinball", q=0.1)[:, 2], run.step(3).losses("pinball", q=0.1))
    assert run.by_step("quantile", [0.1, 0.9]).shape == (2, 3, 3)
    for arguments in (["mse"], ["mean", 0.5], ["quantile"]):
        with pytest.raises(bx.InputError):
            run.by_step(*arguments)


def test_an_infinite_loss_of_the_users_own_is_named():
    def relative(run):
        return np.where(np.arange(len(run.actual)) == 3, np.inf, run.losses("absolute"))

    table = bx.race({"tree": bx.BCTAR(), "naive": Naive()}, prices(), START)
    with pytest.warns(UserWarning, match="relative loss is infinite at 1 of 30 origins"):
        table.diebold_mariano(relative)


def test_the_test_of_a_value_at_risk_on_a_grid_warns_of_its_ties():
    changes = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], 600, p=[0.2, 0.6, 0.2])
    run = bx.backtest(bx.BCTForest("ticks"), changes, START)
    ties = np.count_nonzero(changes[START:] == -1)
    with pytest.warns(UserWarning, match=f"met exactly {ties} times"):
        assert run.var_test(0.01).breaches == 0
