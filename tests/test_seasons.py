"""`AutoBCTAR` on seasons and trends."""

import copy
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bctx_fast as bx
from bctx_fast.distributions.sqrt_t import SqrtT

SEASON = np.array([10, 12, 15, 20, 30, 50, 80, 50, 30, 20, 15, 12.0])


def months(values):
    return pd.Series(values, pd.period_range("2000-01", periods=len(values), freq="M"))


@pytest.mark.parametrize("labelled", [months, np.asarray])
@pytest.mark.parametrize("n", [36, 96, 240])
def test_a_plain_season_is_forecast_better_than_by_last_year(n, labelled):
    errors = np.zeros(2)
    for seed in range(12):
        y = np.resize(SEASON, n + 12) + np.random.default_rng(seed).normal(0, 0.5, n + 12)
        fit = bx.AutoBCTAR().fit(labelled(y[:n]))
        errors += np.abs(y[n:] - [fit.forecast(12, paths=500).mean, y[n - 12 : n]]).mean(axis=1)
        assert fit.period == 12
    assert errors[0] < errors[1]


def components(fit):
    """The trend, the season and the remainder, as they are plotted."""
    return [np.asarray(ax.lines[-1].get_ydata()) for ax in fit.plot("components").figure.axes]


@pytest.mark.parametrize("start", [-20.0, 100.0], ids=["own scale", "square root"])
def test_the_components_recover_a_known_trend_and_season(start, rng):
    trend = start + 0.1 * np.arange(144)
    season = np.resize(SEASON - SEASON.mean(), 144) / 4
    noise = rng.normal(0, 0.3, 144)
    found_trend, found_season, remainder = components(bx.AutoBCTAR().fit(months(trend + season + noise)))
    assert abs(np.mean(found_trend - trend)) < 0.1 / 2, "it trails by over half a step's growth"
    assert np.std(found_trend - trend) < 0.2
    assert np.abs(found_season - season).mean() < 0.2
    assert np.corrcoef(remainder, noise)[0, 1] > 0.7


def wave(index):
    if index.freqstr == "h":
        return 5 * np.sin(index.hour * np.pi / 12) - 4 * (index.day_of_week > 4)
    if index.freqstr in ("D", "B"):
        return np.array([0, 1, 2, 5, -3, -4, 1.0])[index.day_of_week]
    return 6 * np.cos(index.day_of_year * 2 * np.pi / 365.25)


@pytest.mark.parametrize(
    ("freq", "n", "period", "steps"),
    [("QS", 40, 4, 4), ("W", 520, 52.18, 52), ("D", 200, 7, 14), ("B", 200, 5, 10), ("h", 1400, 24, 168)],
)
def test_the_calendar_gives_the_period(freq, n, period, steps, rng):
    index = pd.date_range("2015-01-01", periods=n + steps, freq=freq)
    truth = pd.Series(50 + np.asarray(wave(index)), index)
    y = (truth + rng.normal(0, 0.3, len(index)))[:n]
    fit = bx.AutoBCTAR().fit(y.drop(y.index[[50, 91, 192]]) if freq == "B" else y)
    assert fit.period == period and np.abs(fit.forecast(steps, paths=500).median - truth[n:]).mean() < 0.35


def test_weekly_co2_keeps_its_year():
    from statsmodels.datasets import co2

    y = co2.load_pandas().data["co2"]
    with pytest.warns(UserWarning, match="missing"):
        fit = bx.AutoBCTAR().fit(y[:-104])
    assert np.abs(fit.forecast(104, paths=500).median - y[-104:]).mean() < 0.8
    assert all(word in fit.summary() for word in ("period 52.18", "rising", "square root", "states"))
    _, season, remainder = components(fit)
    assert 5 < np.ptp(season[-52:]) < 8 and np.nanstd(remainder) < 0.4


def test_a_period_may_be_given_or_ruled_out(rng):
    y = np.resize([0, 0, 3, 0, 1.0], 80) + rng.normal(0, 0.3, 80)
    assert [bx.AutoBCTAR(period=period).fit(y).period for period in (None, 10, 1)] == [5, 10, 1]
    assert all(
        bx.AutoBCTAR().fit(np.random.default_rng(seed).normal(size=150).cumsum()).period == 1 for seed in range(10)
    )
    with pytest.raises(bx.InputError, match="period must be"):
        bx.AutoBCTAR(period=0)


def test_the_tree_takes_over_where_there_are_regimes():
    fit = bx.AutoBCTAR().fit(months(bx.simulate("sim1", 600, seed=0)))
    assert fit.map_tree().depth > 0 and fit.candidates().query("depth > 0")["posterior"].sum() > 0.9


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("with_exog", [False, True])
def test_updating_equals_backtesting_and_sees_nothing_later(with_exog, rng):
    x = rng.normal(size=(120, 1))
    y = months(np.resize(SEASON, 120) + 9 + 2 * x[:, 0] * with_exog + rng.normal(0, 0.5, 120)).mask(
        np.isin(np.arange(120), [30, 100])
    )
    exog = (lambda rows: x[rows]) if with_exog else (lambda rows: None)
    run, fit = bx.backtest(bx.AutoBCTAR(), y, 90, exog=exog(slice(None))), bx.AutoBCTAR().fit(y[:90], exog(slice(90)))
    before = fit.log_evidence
    for t in range(90, 120):
        ahead = fit.forecast(exog=exog(slice(t, t + 1)))
        assert (ahead.mean[0], ahead.variance[0]) == pytest.approx((run.mean[t - 90], run.variance[t - 90]))
        fit.update(y[t : t + 1], exog(slice(t, t + 1)))
    assert fit.log_evidence - before == pytest.approx(run.log_score) and run.mse < 0.6


@pytest.mark.filterwarnings("ignore:A new value")
def test_zeros_negatives_and_six_values(rng):
    fading = bx.AutoBCTAR().fit(months(np.maximum(60 - np.arange(60) + rng.normal(0, 2, 60), 0)))
    assert fading.forecast(36).median.min() >= 0
    fit = bx.AutoBCTAR().fit(months(np.resize(SEASON, 60) + rng.normal(0, 1, 60)))
    for value in (0.0, -5.0):
        assert np.isfinite([fit.update(value).log_evidence, *fit.forecast(6).to_frame().to_numpy().ravel()]).all()
    assert bx.AutoBCTAR().fit([10, 12, 13, 15, 18, 19]).forecast(2).median == pytest.approx([20.5, 22], abs=1.5)


@pytest.mark.parametrize(("loc", "bend"), [(-1.0, 0.5), (0.7, 2.0), (30.0, 0.1), (1.0, 0.0)])
def test_the_bent_t_agrees_with_its_own_density(loc, bend):
    family = SqrtT()
    p = {name: np.array([value]) for name, value in {"loc": loc, "scale": 1.3, "df": 11.0, "bend": bend}.items()}
    edge, middle = family.quantile(0.8, p), family.quantile(0.5, p)[0]

    def integral(power, upper=np.inf):
        edges = sorted({-np.inf, min(0.0, upper), min(middle, upper), upper})
        return sum(
            integrate.quad(lambda x: x**power * np.exp(family.log_density(np.array([x]), p)[0]), *ends)[0]
            for ends in pairwise(edges)
        )

    found = [1, 0.8, family.mean(p), family.variance(p) + family.mean(p) ** 2, family.partial_mean(edge, p)]
    assert np.hstack(found) == pytest.approx(
        [integral(0), integral(0, edge[0]), integral(1), integral(2), integral(1, edge[0])], rel=1e-4
    )


def test_paths_follow_the_forecasts_that_updates_would_give(rng):
    fit = bx.AutoBCTAR().fit(months(np.resize(SEASON, 150) + rng.normal(0, 1, 150).cumsum() + 30))
    ahead = fit.forecast(2, paths=20_000)
    seconds = [copy.deepcopy(fit).update(float(ahead.quantile(q)[0])).forecast() for q in np.arange(0.5, 60) / 60]
    means = np.array([each.mean[0] for each in seconds])
    assert ahead.mean[1] == pytest.approx(means.mean(), abs=0.1)
    assert ahead.variance[1] == pytest.approx(means.var() + np.mean([each.variance for each in seconds]), rel=0.25)


def test_a_stated_period_need_not_prove_itself():
    y = np.random.default_rng(0).normal(size=100) + 0.4 * np.tile(np.random.default_rng(1).normal(size=20), 5)
    assert (bx.AutoBCTAR(20).fit(y).period, bx.AutoBCTAR().fit(y).period) == (20, 1)


@pytest.fixture
def wandering(rng):
    """A noisy random walk with a season. It has negative values, so it is modelled on its own scale."""
    return months(np.resize(SEASON, 90) - 40 + rng.normal(0, 0.6, 90).cumsum() + rng.normal(0, 1, 90))


def with_one_member(fit):
    """A copy of a seasonal fit in which the most probable member has all the weight."""
    alone = copy.deepcopy(fit)
    log_weights = alone._tracker.posterior.bank.log_weights
    log_weights[:] = np.where(log_weights == log_weights.max(), 0.0, -np.inf)
    return alone


def test_map_forecasts_are_those_of_the_most_probable_member(wandering):
    fit = bx.AutoBCTAR().fit(wandering)
    assert fit.candidates()["posterior"][0] < 0.9
    found, expected = fit.forecast(12, "map"), with_one_member(fit).forecast(12)
    assert (found.mean[0], found.variance[0]) == pytest.approx((expected.mean[0], expected.variance[0]))
    assert found.mean[0] != pytest.approx(fit.forecast().mean[0])
    # The MAP paths have the mean drift, where the member's own draw it.
    assert_allclose(found.mean, expected.mean, atol=0.03)
    assert found.variance[-1] < expected.variance[-1]
    assert_allclose(fit.simulate(12, seed=1), with_one_member(fit).simulate(12, seed=1))


@pytest.mark.parametrize("refit_every", [1, 4])
def test_a_map_backtest_follows_the_member_that_leads_before_each_value(wandering, refit_every):
    run = bx.backtest(bx.AutoBCTAR(), wandering, 50, method="map", refit_every=refit_every)
    fit = bx.AutoBCTAR().fit(wandering[:50])
    for t in range(50, 90, refit_every):
        ahead = fit.forecast(method="map")
        assert run.mean[t - 50] == pytest.approx(ahead.mean[0])
        assert run.log_density[t - 50] == pytest.approx(ahead.log_density(wandering.iloc[t])[0])
        fit.update(wandering[t : t + refit_every])
    assert run.mean != pytest.approx(bx.backtest(bx.AutoBCTAR(), wandering, 50, refit_every=refit_every).mean)


def test_the_seasonal_family_reports_no_thresholds(wandering):
    fit = bx.AutoBCTAR().fit(wandering)
    assert fit.thresholds == ()
    assert fit.candidates()["thresholds"].tolist() == [()] * 5
    assert "threshold" not in fit.summary()
    assert "below 0" not in fit.summary() + fit._repr_html_()
    assert fit.explain()["weight"].sum() == pytest.approx(1)
