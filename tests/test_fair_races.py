"""Peers are run as their best users would run them, and tests of losses count what is independent."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import bctx_fast as bx
from bctx_fast.evaluation.forecasters import name_of

BASE = bx.baselines
NOISE = np.random.default_rng(5).standard_normal(700)
AR = signal.lfilter([1], [1, -0.7], NOISE)
MONTHS = pd.Series(
    50 + 10 * np.sin(np.arange(144) * np.pi / 6) + NOISE[:144], pd.date_range("2000-01-01", periods=144, freq="MS")
)


@pytest.fixture
def naive():
    return pytest.importorskip("sktime.forecasting.naive").NaiveForecaster


@pytest.mark.parametrize("refit_every", [1, 5])
def test_an_sktime_forecaster_sees_every_new_value(naive, refit_every):
    run = bx.backtest(naive("mean", window_length=3), AR[:60], 52, refit_every=refit_every)
    assert_allclose(run.mean, pd.Series(AR).rolling(3).mean()[51:59])


def test_an_sktime_forecaster_keeps_its_own_distribution(naive):
    run = bx.backtest(naive("mean"), NOISE[:102], 100, horizon=2)
    fit = naive("mean").fit(pd.Series(NOISE[:100]))
    own = stats.norm(fit.predict([1]).iloc[0], fit.predict_var([1]).iloc[0, 0] ** 0.5)
    for q in (1e-5, 0.001, 0.003, 0.5, 0.999):
        assert run.quantile(q)[0] == pytest.approx(own.ppf(q), rel=1e-4)
    assert run.expected_shortfall(0.001)[0] == pytest.approx(-own.expect(ub=own.ppf(0.001)) / 0.001, rel=1e-3)
    assert (run.variance[0], run.pit[0]) == pytest.approx((own.var(), own.cdf(NOISE[100])), rel=1e-3)
    z = (NOISE[100] - own.mean()) / own.std()
    crps = own.std() * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert run.losses("crps")[0] == pytest.approx(crps, rel=1e-3)


@pytest.mark.parametrize(
    "index",
    [
        MONTHS.index,
        pd.bdate_range("2000-01-03", periods=144),
        pd.bdate_range("2000-01-03", periods=144).to_period("D"),
        pd.date_range("2021-03-25", periods=144, freq="h", tz="Europe/Oslo"),
    ],
    ids=["months", "business days", "periods with gaps", "clock change"],
)
def test_an_sktime_forecaster_keeps_its_season_whatever_the_labels(index):
    theta = pytest.importorskip("sktime.forecasting.theta").ThetaForecaster(sp=12)
    assert_allclose(bx.backtest(theta, MONTHS.set_axis(index), -2).mean, bx.backtest(theta, MONTHS.to_numpy(), -2).mean)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_an_sktime_forecaster_outlives_a_refit_that_fails():
    smoothing = pytest.importorskip("sktime.forecasting.exp_smoothing").ExponentialSmoothing
    y = 20 + AR[:50]
    y[46] = 0
    with pytest.warns(UserWarning, match="3 estimations failed"):
        run = bx.backtest(smoothing(trend="mul"), y, 45)
    assert np.isfinite(run.mean).all() and len(run.mean) == 5


def test_peers_get_the_regressors_and_the_same_origins():
    sarimax = pytest.importorskip("sktime.forecasting.sarimax").SARIMAX
    x = 1.0 * (NOISE[300:500] > 0)
    y = AR[:200] + 20 * x
    x[:3] = x[-2:] = np.nan
    models = {"ours": bx.BCTAR(), "arima": BASE.ARIMA((1, 0, 0)), "sktime": sarimax(), "naive": BASE.Naive()}
    runs = bx.race(models, y, -8, exog=x, horizon=2, every=2, paths=100).runs
    assert all(list(run.index) == [190, 192, 194, 196] for run in runs.values())
    assert_allclose(runs["arima"].step(2).mean, runs["sktime"].step(2).mean, atol=0.2)
    assert runs["arima"].step(2).mse < 5

    many = bx.race({"ours": bx.BCTAR(), "naive": BASE.Naive()}, {"a": y}, exog={"a": x}).runs
    assert many["ours"]["a"].index.equals(many["naive"]["a"].index)


@pytest.mark.parametrize(
    "model",
    [
        BASE.Naive(),
        BASE.HAR(),
        BASE.ARIMA((1, 0, 1)),
        BASE.ARIMA((0, 1, 1)),
        BASE.ETS(1),
        BASE.GARCH(mean="ar"),
        BASE.GARCH(o=1, dist="t", mean="constant"),
        BASE.HistoricalSimulation(),
    ],
    ids=repr,
)
def test_baselines_are_free_of_the_unit_and_the_offset(model):
    def crps(unit, offset):
        run = bx.backtest(model, unit * (AR[:230] + offset), -20, horizon=2, paths=100)
        return run.scores()["crps"].to_numpy() / unit

    expected = crps(1, 0)
    for unit, offset in ((1e-9, 0), (1e9, 0), (1, 1e6)):
        assert_allclose(crps(unit, offset), expected, rtol=1e-3)


def test_ets_finds_the_season_in_the_training_values():
    told = bx.backtest(BASE.ETS(12), MONTHS, 120).mean
    assert_allclose(bx.backtest(BASE.ETS(), MONTHS, 120).mean, told)
    assert_allclose(bx.backtest(BASE.ETS(), MONTHS.to_numpy(), 120).mean, told)
    late = np.append(NOISE[:100], MONTHS - 50)
    assert_array_equal(bx.backtest(BASE.ETS(), late, 100).mean, bx.backtest(BASE.ETS(1), late, 100).mean)


def test_ets_takes_a_long_season():
    y = np.resize(5 * NOISE[300:348], 300) + NOISE[:300]
    assert bx.backtest(BASE.ETS(48), y, 260).mse < 2


def test_arima_finds_a_drift():
    y = (3 + NOISE[:80]).cumsum()
    assert bx.backtest(BASE.ARIMA(), y, 70, horizon=5, paths=16).step(5).mse < 15


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("model", [BASE.Naive(), BASE.ARIMA((1, 0, 0))], ids=repr)
def test_after_a_gap_a_linear_baseline_forecasts_from_its_last_value(model):
    y = AR[:220].copy()
    whole = bx.backtest(model, y, 200, horizon=5, paths=20_000)
    y[200:203] = np.nan
    gapped = bx.backtest(model, y, 200, horizon=2, paths=20_000)
    for step in (1, 2):
        assert gapped.step(step).mean[3] == pytest.approx(whole.step(3 + step).mean[0])
        assert gapped.step(step).variance[3] == pytest.approx(whole.step(3 + step).variance[0], rel=0.02)


def too_narrow(history, horizon):
    return 0.5 * stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None].repeat(horizon, axis=1)


@pytest.mark.parametrize("model", [BASE.EWMA(), BASE.Naive(), BASE.HistoricalSimulation(), too_narrow], ids=name_of)
def test_peers_are_calibrated_by_their_earlier_pit_values(model):
    y = np.random.default_rng(1).standard_t(3, 420) ** 2 - 1
    pits = np.append(bx.backtest(model, y[:400], 200).pit, bx.backtest(model, y, 400).pit)
    plain = bx.backtest(model, y, 400, horizon=2, every=9)
    run = bx.race({"peer": model}, y, 400, horizon=2, every=9, calibrate=True).runs["peer"]
    for number, origin in enumerate((400, 409, 418)):
        known = pits[: origin - 200]
        level = (len(known) * np.quantile(known, 0.2, method="weibull") + 25 * 0.2) / (len(known) + 25)
        assert run.quantile(0.2)[number] == pytest.approx(plain.quantile(level)[number], rel=1e-3)
    assert not np.allclose(run.step(2).quantile(0.2), plain.step(2).quantile(0.2), rtol=1e-3)


def test_an_sktime_forecaster_is_calibrated(naive):
    y = np.random.default_rng(1).exponential(size=104)
    plain, run = (bx.backtest(naive("mean"), y, 100, horizon=2, calibrate=flag) for flag in (False, True))
    for step in (1, 2):
        assert (run.step(step).quantile(0.1) > plain.step(step).quantile(0.1) + 0.1).all()


def stacked(run):
    parts = {step: run.step(step) for step in range(1, run.horizon + 1)} | {"sum": run.cumulative()}
    return pd.concat([part.to_frame().assign(step=str(step)) for step, part in parts.items()])


@pytest.mark.parametrize("every", [1, 2, 7])
def test_a_table_of_steps_is_tested_as_its_race_is(every):
    race = bx.race({"a": BASE.Naive(), "b": BASE.SeasonalNaive(9)}, AR.cumsum(), horizon=5, every=every, paths=16)
    first, second = race.runs.values()
    for step in (None, 3, "sum"):
        test = bx.diebold_mariano(stacked(second), stacked(first), "squared", step=step)
        assert test.n == len(first.actual)
        assert test.p_value == pytest.approx(race.diebold_mariano("squared", step=step).loc["b", "p_value"], abs=0)
    frames = (run.step(5).to_frame() for run in (first, second))
    assert bx.diebold_mariano(*frames, "squared") == bx.diebold_mariano(first, second, "squared", step=5)


def test_lags_keep_the_correction_for_the_horizon():
    first, second = (bx.backtest(model, AR, -40, horizon=6, paths=16).step(6) for model in (BASE.Naive(), BASE.HAR()))
    differences = first.losses("squared") - second.losses("squared")
    n, h, lags = 35, 6, 8
    centred = differences - differences.mean()
    covariances = np.correlate(centred, centred, "full")[n - 1 - lags : n + lags] / n
    variance = covariances @ (1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)) / n
    harvey = np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n)
    statistic = bx.diebold_mariano(first, second, "squared", lags).statistic
    assert statistic == pytest.approx(harvey * differences.mean() / np.sqrt(variance))


def test_a_table_of_several_series_is_refused():
    frame = bx.backtest(BASE.Naive(), {"a": AR, "b": NOISE}).to_frame()
    with pytest.raises(bx.InputError, match="several series"):
        bx.diebold_mariano(frame, frame)
