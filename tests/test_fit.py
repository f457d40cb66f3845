"""What a fit offers: trees, states, dates, updates and forecasts."""

from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from tests import naive
from tests.conftest import state_of

MODEL = bx.BCTAR(thresholds=0.0, prior=bx.NormalInverseGamma(2, 0.2))


def test_models_are_frozen_and_hashable():
    prior = bx.NormalInverseGamma(1, 1, mean=[0, 1, 0], cov=np.eye(3))
    models = {bx.BCTAR(thresholds=t, prior=prior) for t in (0, [0.0], np.zeros(1), np.float32(0))}
    assert len(models) == 1
    with pytest.raises(FrozenInstanceError):
        MODEL.order = 3


def test_the_true_tree_and_parameters_are_recovered():
    fit = bx.BCTAR(thresholds=0).fit(bx.simulate("sim1", 50_000, seed=0))
    expected = [[0, 0.5, 0, 0.05], [0, -0.3, -0.2, 0.1], [0, 0.7, -0.3, 0.15]]
    for each in (fit, bx.BCTAR(thresholds=0).fit(fit.simulate(50_000, seed=1))):
        assert each.map_tree().states == ["00", "01", "1"]
        assert each.params()[["const", "lag1", "lag2", "variance"]].to_numpy() == pytest.approx(
            np.array(expected), abs=0.05
        )
        assert each.params()["count"].sum() == each.nobs == 49_990


def test_states_and_residuals_follow_the_map_tree(dated):
    fit, y = MODEL.fit(dated), dated.to_numpy()
    params, states = fit.params(), fit.state_sequence()
    assert states.index.equals(dated.index[10:])
    assert all(c.startswith(s) for c, s in zip(naive.contexts(y, [0], 10, 10), states, strict=False))
    assert set(states) == set(params.index)
    rows = params.loc[states]
    means = np.sum(rows[["const", "lag1", "lag2"]].to_numpy() * naive.regressors(y, 2, 10)[:-1], axis=1)
    assert fit.residuals().to_numpy() == pytest.approx((y[10:] - means) / np.sqrt(rows["variance"].to_numpy()))


def test_past_ten_symbols_commas_separate_them():
    fit = bx.BCT(2).fit(np.tile([0, 11, 1, 11, 2, 3, 4, 5, 6, 7, 8, 9, 10], 200))
    assert {"11,0", "11,11", "10"} <= set(fit.map_tree().states)
    assert fit.tree_posterior(fit.map_tree().states) == fit.map_tree().posterior


@pytest.mark.parametrize("states", [["0"], ["0", "1", "10"], ["0", "2"], ["0", "0", "1"], "01", [], [0, 1]])
def test_an_improper_tree_is_refused(y, states):
    with pytest.raises(ValueError, match=r"[Ss]tate"):
        MODEL.fit(y).tree_posterior(states)


def test_without_its_data_a_fit_still_updates_and_says_what_it_lacks(y):
    fit = MODEL.fit(y[:300], keep_data=False).update(y[300:])
    assert fit.forecast(3).mean == pytest.approx(MODEL.fit(y).forecast(3).mean)
    for method in (fit.state_sequence, fit.residuals, fit.diagnostics):
        with pytest.raises(ValueError, match="keep_data"):
            method()


def test_a_fit_does_not_follow_later_changes_to_its_input_or_itself(y):
    fit = MODEL.fit(y)
    states = fit.state_sequence()
    forecast = fit.forecast()
    mean = fit.forecast().mean
    y[:] = 0
    assert np.array_equal(fit.state_sequence(), states)
    fit.update([3.0, 4.0])
    assert forecast.mean == mean


def test_thousands_of_single_updates_keep_the_series():
    y = bx.simulate("sim1", 3000, seed=0)
    fit = MODEL.fit(y[:50])
    for value in y[50:]:
        fit.update(value)
    assert fit.residuals() == pytest.approx(MODEL.fit(y).residuals())


@pytest.mark.parametrize("keep_data", [True, False])
def test_dated_values_count_once_and_revisions_are_refused(dated, keep_data):
    fit = MODEL.fit(dated[:350], keep_data=keep_data)
    for batch in (dated[340:360], dated[340:360], dated[360:361], dated):
        fit.update(batch)
    assert fit.log_evidence == pytest.approx(MODEL.fit(dated).log_evidence)
    before = state_of(fit)
    with pytest.raises(ValueError, match=f"{dated.index[-3].date()} was revised"):
        fit.update(dated[-3:] + 0.01)
    with pytest.raises(ValueError, match="out of order"):
        fit.update(pd.Series([1.0], pd.to_datetime(["2021-07-04"])))
    with pytest.raises(ValueError, match="out of order"):
        fit.update(pd.Series([1.0], pd.to_datetime(["1999-01-04"])))
    assert state_of(fit) == before


def test_an_update_may_start_with_the_nan_that_diff_leaves(dated):
    fit = MODEL.fit(dated[:300].diff()).update(dated[299:].diff())
    assert fit.log_evidence == pytest.approx(MODEL.fit(dated.diff()).log_evidence)


def test_ticks_that_share_a_time_are_all_counted(y):
    ticks = pd.Series(y, pd.Timestamp("2024-03-01 09:30") + pd.to_timedelta(np.arange(len(y)) // 4, "s"))
    fit = MODEL.fit(ticks[:202]).update(ticks[202:302]).update(ticks[280:]).update(ticks)
    assert fit.log_evidence == pytest.approx(MODEL.fit(y).log_evidence)


def test_undated_values_continue_a_regular_index(dated):
    fit = MODEL.fit(dated[:390]).update(dated.iloc[390]).update(dated.to_numpy()[391:395]).update(dated[393:])
    assert fit.state_sequence().index.equals(dated.index[10:])


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (
            pd.bdate_range(end="2024-03-08", periods=401).delete(390),
            pd.to_datetime(["2024-03-11", "2024-03-12"]),
        ),
        (
            pd.period_range(end="2020Q4", periods=400, freq="Q"),
            pd.period_range("2021Q1", periods=2, freq="Q"),
        ),
        (
            pd.date_range(end="2024-01-01", periods=400, freq="h", tz="UTC"),
            pd.date_range("2024-01-01 01:00", periods=2, freq="h", tz="UTC"),
        ),
        (pd.RangeIndex(400), [400, 401]),
        (pd.Index([f"row {i}" for i in range(400)]), [1, 2]),
    ],
)
def test_a_forecast_continues_the_index(y, index, expected):
    assert list(MODEL.fit(pd.Series(y, index)).forecast(2).to_frame().index) == list(expected)


def test_many_steps_from_the_map_tree_follow_the_recursion():
    fit = bx.BCTAR(1, 0).fit(y := bx.simulate({"": {"const": 1, "ar": [0.8]}}, 500, seed=0))
    c, phi, variance = fit.params().loc["", ["const", "lag1", "variance"]]
    forecast, powers = fit.forecast(6, "map", paths=100_000), phi ** np.arange(6)
    mean = c * powers.cumsum() + phi * powers * y[-1]
    assert forecast.mean == pytest.approx(mean, abs=0.02)
    assert forecast.variance == pytest.approx(variance * (powers**2).cumsum(), rel=0.02)
    total, deviation = forecast.cumulative(), np.sqrt(variance * (powers.cumsum() ** 2).cumsum())
    assert total.volatility == pytest.approx(deviation, rel=0.01)
    assert (total.value_at_risk(0.05) + mean.cumsum()) / deviation == pytest.approx(1.645, abs=0.03)
    assert (total.expected_shortfall(0.05) + mean.cumsum()) / deviation == pytest.approx(2.063, abs=0.03)
    assert total.log_density(mean.cumsum()) == pytest.approx(-np.log(deviation * np.sqrt(2 * np.pi)), abs=0.03)


@pytest.mark.parametrize("prior", [None, bx.NormalInverseGamma(0.5, 0.1, cov=30)])
def test_forecasts_from_thin_states_are_stable_across_seeds(y, prior):
    fit = bx.BCTAR(prior=prior).fit(y[:60])
    runs = [fit.forecast(24, seed=seed) for seed in range(6)]
    assert all(np.quantile(np.abs(run.samples), 0.999) < 30 * y.std() for run in runs)
    assert all(run.explosive[0] == 0 and run.explosive.max() <= 0.01 for run in runs)
    deviations = np.array([run.volatility[1:] for run in runs])
    assert (np.ptp(deviations, axis=0) < 0.12 * deviations.mean(axis=0)).all()
    assert (np.ptp([run.mean[1:] for run in runs], axis=0) < 0.1 * deviations.mean(axis=0)).all()
    assert np.array_equal(runs[0].samples, fit.forecast(24, seed=0).samples)


def test_exog_and_context_drive_the_forecast(rng):
    switch, exog = rng.normal(size=2000), pd.DataFrame(rng.normal(size=(2000, 2)), columns=["rate", "oil"])
    y = np.where(np.roll(switch, 1) >= 0, 2, -2) * exog["oil"] + 0.1 * rng.normal(size=2000)
    fit = bx.BCTAR(0, 3, 0).fit(y, exog, switch)
    assert fit.params()["oil"].to_numpy() == pytest.approx([-2, 2], abs=0.02)
    future = pd.DataFrame({"oil": [0, 1, 3], "rate": [0, 0, 0]})
    assert fit.forecast(3, exog=future, context=[1, -1]).mean == pytest.approx([0, 2, -6], abs=0.1)
    with pytest.raises(ValueError, match="needs exog"):
        fit.forecast()
    with pytest.raises(ValueError, match="context="):
        fit.forecast(3, exog=future)


@pytest.mark.parametrize("data", ["aab" * 50, ["up", "up", "down"] * 50, np.tile([7, 7, -1], 50)])
def test_discrete_data_may_be_a_string_labels_or_integers(data):
    fit = bx.BCT(4).fit(data)
    forecast = fit.forecast(3)
    assert list(forecast.mode) == list(data[:3])
    assert forecast.probabilities.sum(axis=1) == pytest.approx(1)
    before = fit.log_evidence
    assert forecast.log_density(data[0])[0] == pytest.approx(fit.update(data[0]).log_evidence - before)
    with pytest.raises(ValueError, match="not in the alphabet"):
        fit.update(["?"])
    assert set(fit.simulate(50, seed=0)) == set(data)


def test_simulate_follows_a_users_tree():
    tree = {"0": {"const": 1.0, "variance": 0.01}, "1": {"ar": [-0.5], "variance": 0.04}}
    y = bx.simulate(tree, 20_000, seed=0, thresholds=0.5)
    low = y[:-1] < 0.5
    assert (y[1:][low].mean(), y[1:][low].var()) == pytest.approx((1, 0.01), rel=0.05)
    assert np.var((y[1:] + 0.5 * y[:-1])[~low]) == pytest.approx(0.04, rel=0.05)
    with pytest.raises(ValueError, match="explodes"):
        bx.simulate({"": {"ar": [1.5]}})
