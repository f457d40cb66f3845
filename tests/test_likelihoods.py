"""The bases "ticks", "counts" and "positive", as a user meets them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.forest.likelihoods.hurdle import HurdleForest
from bctx_fast.forest.posterior import Forest

BASES = ("ticks", "counts", "positive")
pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|doubtful)")


def trade_prices(rng, n, tick=0.01):
    """A slow walk, and trades that bounce between its bid and its ask."""
    middle = np.cumsum(rng.choice([-1, 0, 1], n, p=[0.05, 0.9, 0.05]) * rng.geometric(0.6, n))
    at_ask = np.cumsum(rng.random(n) < 0.3) % 2
    return np.round((5000 + middle + at_ask) * tick, 6)


def levels_of(rng, n):
    """A persistent positive level, about 1."""
    logs = np.zeros(n)
    for t in range(1, n):
        logs[t] = 0.97 * logs[t - 1] + 0.15 * rng.normal()
    return np.exp(logs)


def sample(base, rng, n=1500):
    if base == "ticks":
        return np.diff(trade_prices(rng, n + 1))
    if base == "counts":
        return rng.poisson(3 * levels_of(rng, n) * rng.gamma(3, 1 / 3, n)).astype(float)
    return 50 * levels_of(rng, n) * rng.gamma(3, 1 / 3, n) * (rng.random(n) > 0.2)


@pytest.mark.parametrize("base", BASES)
def test_updates_backtests_and_saved_fits_agree(base, rng, tmp_path):
    y = sample(base, rng)
    y[[700, 1210, 1211]] = np.nan
    model = bx.BCTForest(base)
    tested = bx.backtest(model, y, 1200)
    fit = model.fit(y[:1200])
    before = fit.log_evidence
    assert fit.forecast().mean == pytest.approx(tested.mean[:1])
    fit.update(y[1200]).update(y[1201:1300]).save(tmp_path / "fit.bctx")
    loaded = bx.load(tmp_path / "fit.bctx").update(y[1300:])
    assert loaded.log_evidence - before == pytest.approx(tested.log_score)
    assert_array_equal(loaded.forecast(5, paths=200).samples, fit.update(y[1300:]).forecast(5, paths=200).samples)
    assert np.isfinite(tested.scores().to_numpy()).all()
    assert "{y}" not in fit.summary()
    assert len(fit.explain())


@pytest.mark.parametrize("base", BASES)
def test_compiled_paths_are_those_of_the_quantile_function(base, rng, monkeypatch):
    fit = bx.BCTForest(base).fit(sample(base, rng))
    compiled = fit.forecast(6, paths=300)
    monkeypatch.setattr(HurdleForest, "simulate", Forest.simulate)
    plain = fit.forecast(6, paths=300)
    assert len(np.unique(plain.samples)) > 4
    assert_allclose(compiled.samples, plain.samples, rtol=1e-3)
    assert_allclose(compiled.variance, plain.variance, rtol=1e-3)


@pytest.mark.parametrize("base", BASES)
def test_a_wild_value_costs_the_later_forecasts_little(base, rng):
    y = sample(base, rng, 2400)
    clean = bx.backtest(bx.BCTForest(base), y, 1200)
    y[[600, 1500]] = 1e9
    wild = bx.backtest(bx.BCTForest(base), y, 1200)
    assert np.isfinite(wild.log_density).all()
    assert wild.log_density[320:].mean() > clean.log_density[320:].mean() - 0.03
    assert np.abs(wild.mean).max() < 100 * np.abs(y[y < 1e9]).max()


@pytest.mark.parametrize("base", BASES)
def test_the_users_own_features_are_taken(base, rng):
    y = sample(base, rng)
    model = bx.BCTForest(base, regressors=[bx.Lag(1), bx.Smooth(8)], signals=[bx.Lag(2)])
    chosen = bx.backtest(model, y, 1000)
    assert chosen.log_density.mean() > bx.backtest(bx.BCTForest(base), y, 1000).log_density.mean() - 0.1


@pytest.mark.parametrize(
    ("base", "change", "message"),
    [
        ("counts", lambda y: y + 0.5, "base='positive'"),
        ("counts", lambda y: y - 1, "base='ticks'"),
        ("positive", lambda y: y - 1, "no value below 0"),
        ("counts", lambda y: np.where(np.arange(len(y)) == 50, 4, 0), "3 values that are not 0"),
        ("ticks", lambda y: 50 + y.cumsum(), "transform='diff'"),
        ("ticks", lambda y: np.sin(np.arange(len(y))), "no grid"),
    ],
)
def test_a_series_of_the_wrong_kind_is_refused(base, change, message, rng):
    with pytest.raises(bx.InputError, match=message):
        bx.BCTForest(base).fit(change(sample(base, rng, 400)))


# Ticks


def test_ticks_learn_the_bounce_and_give_prices_on_the_grid(rng):
    prices = trade_prices(rng, 4000)
    prices[rng.choice(3990, 20)] += 0.003
    fit = bx.BCTForest("ticks").fit(prices, transform="diff")
    ahead = fit.forecast(10, paths=500).levels()
    assert_allclose(ahead.samples, ahead.samples.round(2), rtol=1e-13)
    assert ahead.median[0] == prices[-1]
    assert np.exp(fit.forecast().levels().log_density(prices[-1] + 0.01 * np.arange(-300, 301))).sum() == pytest.approx(
        1
    )

    tested = bx.backtest(bx.BCTForest("ticks"), prices, 2000, transform="diff")
    _, counts = np.unique(tested.actual.round(2), return_counts=True)
    assert -tested.log_density.mean() < stats.entropy(counts) - 0.05


def test_ticks_follow_moves_of_hundreds_of_ticks(rng):
    scales = 200 * levels_of(rng, 3000)
    changes = 0.25 * np.round(rng.laplace(0, scales))
    tested = bx.backtest(bx.BCTForest("ticks"), changes, 1500)
    true = stats.laplace.logpdf(4 * changes, 0, scales)[1500:].mean()
    assert tested.log_density.mean() > true - 0.12
    assert tested.quantile(0.9) % 0.25 == pytest.approx(0)


def test_ticks_expect_a_stray_price_to_be_undone_however_far_it_is(rng):
    prices = trade_prices(rng, 6000)
    prices[rng.choice(5900, 60)] += rng.choice([-1, 1], 60) * rng.integers(4, 12, 60) / 100
    fit = bx.BCTForest("ticks").fit(prices, transform="diff").update(prices[-1] + 0.5)
    assert -0.65 < fit.forecast().mean[0] < -0.2


@pytest.mark.parametrize("moves", [(-1, 1), (-1, 0, 1)])
def test_moves_of_a_size_that_training_never_had_leave_the_forecast_sane(moves, rng):
    ahead = bx.BCTForest("ticks").fit(rng.choice(moves, 400)).update([0, 40, -40, 1, 3, 0, 1, -1]).forecast(2)
    assert (ahead.volatility > 0.5).all()
    assert (ahead.volatility < 10).all()


# Counts


def test_counts_come_near_the_true_model(rng):
    rates = 20 * levels_of(rng, 3000) ** 0.3
    y = rng.negative_binomial(4, 4 / (4 + rates))
    tested = bx.backtest(bx.BCTForest("counts"), y, 1500)
    assert tested.log_density.mean() > stats.nbinom.logpmf(y, 4, 4 / (4 + rates))[1500:].mean() - 0.04


def test_intermittent_demand_seldom_passes_its_99_percent_quantile(rng):
    y = (rng.random(3000) < 0.15) * rng.geometric(0.1, 3000)
    tested = bx.backtest(bx.BCTForest("counts"), y, 1000)
    assert 0.003 < np.mean(tested.actual > tested.quantile(0.99)) < 0.02
    assert not tested.median.any()


@pytest.mark.parametrize("base", ["counts", "positive"])
def test_zeros_that_training_never_had_are_soon_expected(base, rng):
    fit = bx.BCTForest(base).fit(rng.poisson(200, 1000))
    assert fit.forecast().volatility == pytest.approx(200**0.5, rel=0.15)
    assert fit.update(np.zeros(400)).forecast().median == 0
    assert fit.update(rng.poisson(200, 400)).forecast().median == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize("base", ["counts", "positive"])
def test_a_known_event_multiplies_the_forecast(base, rng):
    promotion = (rng.random(1000) < 0.05).astype(float)
    fit = bx.BCTForest(base).fit(rng.poisson(20 * 5**promotion), exog=promotion)
    assert fit.forecast(3, exog=[0, 1, 0]).mean == pytest.approx([20, 100, 20], rel=0.15)


# Positive values


def test_solar_output_is_zero_at_night_and_never_negative(rng):
    hours = pd.date_range("2024-01-01", periods=24 * 90, freq="h")
    sun = np.sin((hours.hour - 6) * np.pi / 12).to_numpy().round(9).clip(0)
    y = pd.Series(100 * sun * rng.gamma(8, 1 / 8, len(hours)), hours)
    ahead = bx.BCTForest("positive").fit(y).forecast(24)
    _, upper = ahead.interval(0.95)
    assert not upper[sun[:24] == 0].any()
    assert ahead.samples.min() == 0
    assert ahead.mean[sun[:24] > 0] == pytest.approx(100 * sun[:24][sun[:24] > 0], rel=0.2)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_positive_forecasts_are_free_of_the_unit(unit, rng):
    y = sample("positive", rng, 600)
    model = bx.BCTForest("positive", depth=0)
    assert model.fit(unit * y).forecast(3).mean == pytest.approx(unit * model.fit(y).forecast(3).mean, rel=1e-3)


def test_the_mean_of_a_heavy_tailed_amount_is_finite_and_near_the_truth(rng):
    y = rng.lognormal(0, 1.5, 4000)
    ahead = bx.BCTForest("positive").fit(y).forecast()
    assert ahead.mean == pytest.approx(np.exp(1.5**2 / 2), rel=0.3)
    assert np.isfinite(ahead.variance)


# Pooling and the command


@pytest.mark.parametrize("base", BASES)
def test_pooled_series_keep_their_own_units(base, rng, tmp_path):
    units = {"a": 1, "b": 1, "c": 1} if base == "counts" else {"a": 1, "b": 25, "c": 0.5}
    dates = pd.date_range("2020-01-01", periods=900)
    panel = pd.DataFrame({name: unit * sample(base, rng, 900) for name, unit in units.items()}, dates)
    panel.iloc[[100, 820], 1] = np.nan
    model = bx.Pooled(bx.BCTForest(base))
    runs = bx.backtest(model, panel, 600)
    for name in units:
        alone = bx.backtest(bx.BCTForest(base), panel[name], 600)
        assert np.nanmean(runs[name].log_density) > np.nanmean(alone.log_density) - 0.05

    fit = model.fit(panel[:600])
    before = fit.log_evidence
    fit.save(tmp_path / "pooled.bctx")
    fit = bx.load(tmp_path / "pooled.bctx").update(panel[600:])
    assert fit.log_evidence - before == pytest.approx(sum(runs[name].log_score for name in units))
    ahead = fit.forecast(3, paths=2000)["b"]
    assert ahead.samples[:, 0].std() == pytest.approx(ahead.volatility[0], rel=0.25)
    assert len(fit.explain("b"))
    if base == "ticks":
        assert set(np.abs(ahead.samples).ravel()) >= {0.0, 0.25}
        assert not (ahead.samples % 0.25).any()


def test_a_pooled_fit_names_the_series_that_is_no_count(rng):
    panel = pd.DataFrame({name: sample("counts", rng, 200) for name in "ab"})
    fit = bx.Pooled(bx.BCTForest("counts")).fit(panel[:190])
    panel.loc[195, "b"] = 0.5
    with pytest.raises(bx.InputError, match=r"'b'.*whole numbers"):
        fit.update(panel[190:])


@pytest.mark.parametrize("base", BASES)
def test_the_command_takes_each_base(base, rng, tmp_path, capsys):
    y = sample(base, rng, 500)
    pd.DataFrame({"y": y}).to_csv(tmp_path / "y.csv", index=False)
    assert run(["backtest", str(tmp_path / "y.csv"), "--model", "forest", "--base", base, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["log_score"] == pytest.approx(bx.backtest(bx.BCTForest(base), y, -printed["n"]).log_score)


@pytest.mark.parametrize("base", ["counts", "discrete", "ar"])
@pytest.mark.parametrize("start", [600, 701], ids=["in an update", "in training"])
@pytest.mark.filterwarnings("ignore:.*small counts")
def test_the_effect_of_an_event_does_not_overshoot_its_first_row(base, start, rng):
    y = (rng.random(900) < 0.5).astype(float)
    y[::150] = 2
    y[700] = 2 if base == "discrete" else 6
    event = np.zeros(900)
    event[700::5] = 1
    run = bx.backtest(bx.BCTForest(base, depth=0), y, start, exog=event)
    assert run.mean.max() < 8
    assert run.variance.max() < 1000
    if base == "discrete":
        assert run.log_density.min() > -10


def test_the_chance_of_a_count_follows_an_event_that_training_never_saw(rng):
    event = np.zeros(1000)
    event[600:] = rng.random(400) < 0.2
    y = rng.poisson(np.where(event, 4.0, 0.1))
    run = bx.backtest(bx.BCTForest("counts", depth=0), y, 590, exog=event)
    assert run.mean[-100:][event[-100:] == 1].mean() == pytest.approx(4, rel=0.25)


def test_the_first_row_of_an_event_does_not_widen_later_amounts(rng):
    y = (rng.random(900) < 0.5) * rng.gamma(9, 1 / 9, 900)
    y[700] = 20
    event = np.zeros(900)
    event[700::5] = 1
    assert bx.backtest(bx.BCTForest("positive", depth=0), y, 600, exog=event).mean.max() < 20
