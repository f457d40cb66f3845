"""`BCTForest`, as users meet it."""

import copy
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bctx_fast as bx
from bctx_fast.cli import run
from tests.conftest import state_of
from tests.examples import documented_base

BASES = ["ar", "volatility", "discrete", documented_base("Poisson")()]


def planted(base, n=3000, seed=0):
    """Something changes in the evening, when the last load was high."""
    rng, index = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=n, freq="h")
    context = pd.DataFrame(rng.normal(size=(n, 2)), index, ["load", "idle"])
    state, noise = (index.hour >= 16) & (context["load"].shift() > 0), rng.normal(size=n)
    y = {
        "ar": noise + 3 * state,
        "volatility": noise * (1 + 4 * state),
        "discrete": np.digitize(noise + 3 * state, [0, 1.5]),
    }
    return pd.Series(y[base] if base in y else rng.poisson(2 + 8 * state), index), context


@pytest.mark.parametrize("base", BASES, ids=str)
def test_planted_states_are_found_and_told(base):
    y, context = planted(base)
    fit = bx.BCTForest(base).fit(y, context=context)
    root = bx.backtest(bx.BCTForest(base, depth=0), y, -500, context=context)
    assert bx.backtest(fit.model, y, -500, context=context).log_score > root.log_score + 10
    first = " ".join(fit.questions().query("tree == 0 and level <= 2")["signal"])
    assert "load" in first and ("hour" in first or "time-of-day" in first)
    assert fit.importance().sum() == pytest.approx(1) and fit.importance().filter(like="idle").sum() < 0.1
    assert fit.explain()["weight"].sum() == pytest.approx(1) and "load" in fit.summary() and "%" in repr(fit.explain())
    assert fit.params(member=1)["count"].sum() <= fit.nobs == len(fit.residuals()) == len(fit.state_sequence())
    assert fit.tree_posterior(fit.map_tree()) == fit.top_trees(2)[0].posterior
    assert len(fit.sample_params(2, 0)) == 2 and len(fit.simulate(5, 0)) == 5
    for kind in ("tree", "importance", "states", "volatility"):
        plt.close(fit.plot(kind).figure)


def test_the_users_own_signals_are_all_that_is_asked():
    y, context = planted("ar")
    fit = bx.BCTForest(signals=[bx.Clock("hour"), bx.Lag(1, "load")], regressors=[bx.Lag(1)]).fit(y, context=context)
    hour, load = (
        fit.questions().query(f"tree == 0 and signal == '{name}'").iloc[0] for name in ("hour of the day", "last load")
    )
    assert hour["question"] == "from 16:00" and abs(load["threshold"]) < 0.1
    assert set(fit.importance().index) == {"hour of the day", "last load"}
    evening = fit.update(0.0, context=[2.0, 0.0]).explain(index=[pd.Timestamp("2024-05-06 20:00")])
    assert "from 16:00" in evening["meaning"][0] and "above usual" in evening["effect"][0]


@pytest.mark.parametrize("base", BASES, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_gives_the_root(base, seed):
    context, rng = planted(base, 2000, seed)[1], np.random.default_rng(seed + 9)
    y = (
        rng.normal(size=2000)
        if base in ("ar", "volatility")
        else rng.poisson(1, 2000).clip(0, 2 if base == "discrete" else 99)
    )
    fit = bx.BCTForest(base).fit(pd.Series(y, context.index), context=context)
    assert fit.map_tree().states == [""] and fit.questions().empty and "root" in fit.summary()


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("base", BASES, ids=str)
def test_updating_equals_backtesting(base):
    y, context = planted(base, 900)
    y, model = y.mask(np.isin(np.arange(900), [100, 880])), bx.BCTForest(base)
    fit, tested = model.fit(y[:860], context=context[:860]), bx.backtest(model, y, 860, context=context)
    before, at_once = fit.log_evidence, copy.deepcopy(fit).update(y[860:], context=context[860:])
    for t in range(860, 900):
        ahead = fit.forecast()
        assert (ahead.mean[0], ahead.variance[0]) == pytest.approx(
            (tested.mean[t - 860], tested.variance[t - 860]), rel=1e-9
        )
        fit.update(y[t : t + 1], context=context[t : t + 1])
    assert [fit.log_evidence - before, at_once.log_evidence - before] == pytest.approx([tested.log_score] * 2)


@given(st.sampled_from(BASES[:3]), st.integers(400, 498), st.booleans(), st.sampled_from([1, 7]))
def test_no_value_or_context_row_changes_an_earlier_forecast(base, at, in_context, every):
    (y, context), model = planted(base, 500), bx.BCTForest(base, trees=2)
    before = bx.backtest(model, y, 400, refit_every=every, context=context)
    if in_context:
        context.iloc[at] += 5
    else:
        y.iloc[at] = (y.iloc[at] + 1) % 3
    after = bx.backtest(model, y, 400, refit_every=every, context=context)
    for name in ("mean", "variance"):
        assert_array_equal(getattr(before, name)[: at - 399], getattr(after, name)[: at - 399])
    assert not np.array_equal(before.variance, after.variance)


def test_a_ticks_own_time_is_not_seen_before_it(rng):
    waits = rng.exponential(200, 3000)
    y = pd.Series(rng.normal(size=3000), pd.Timestamp("2024-01-01") + pd.to_timedelta(waits.cumsum(), "s"))
    model = bx.BCTForest(regressors=[bx.Clock("minute")], depth=0)
    later = y.set_axis(y.index[:-1].append(y.index[-1:] + pd.Timedelta("5h")))
    assert bx.backtest(model, y, -1).mean == bx.backtest(model, later, -1).mean


@pytest.mark.parametrize("base", BASES, ids=str)
def test_paths_step_the_clock_and_the_given_context(base):
    y, context = planted(base, 24 * 100 + 14)
    fit = bx.BCTForest(base).fit(y, context=context)
    high, low = (fit.forecast(4, paths=2000, context=np.tile([level, 0.0], (3, 1))) for level in (1.0, -1.0))
    figure = "volatility" if base == "volatility" else "mean"
    gaps = getattr(high, figure) - getattr(low, figure)
    assert gaps[2:].min() > 0.8 and abs(gaps[1]) < 0.6 * gaps[2]
    assert np.mean(high.samples[:, 0] <= high.quantile(0.7)[0]) == pytest.approx(
        high._cdf(high.quantile(0.7)[0])[0], abs=0.03
    )
    assert np.abs(fit.forecast(200, paths=200).samples).max() < 30 * np.abs(y).max()


@pytest.mark.parametrize("base", ["ar", "volatility"])
def test_on_300_values_it_is_no_worse_than_its_root(base):
    series = [bx.simulate("sim3" if base == "ar" else "arch_b", 500, seed) for seed in range(12)]
    scores = [
        sum(bx.backtest(bx.BCTForest(base, depth=depth), y, 300).log_score for y in series) for depth in (None, 0)
    ]
    assert scores[0] > scores[1] - 2


def test_short_series_fall_back_or_are_refused(y):
    with pytest.warns(UserWarning, match="falls back to its linear root"):
        assert bx.BCTForest().fit(y[:200]).log_evidence == bx.BCTForest(depth=0).fit(y[:200]).log_evidence
    with pytest.raises(bx.InputError, match="Too few values"):
        bx.BCTForest().fit(y[:30])


def test_units_exog_and_a_wide_context(rng):
    x, wide = rng.normal(size=(2001, 1)), rng.normal(size=(2000, 80))
    y = 2 * x[:-1, 0] + np.append(0, wide[:-1, 57]) + rng.normal(0, 0.1, 2000)
    plain, scaled = (
        bx.backtest(bx.BCTForest(), k * y + c, -300, exog=x[:-1], context=wide) for k, c in ((1, 0), (1e-6, 5))
    )
    assert plain.mse < 0.03 and scaled.mse == pytest.approx(1e-12 * plain.mse, rel=0.1)
    ahead = bx.BCTForest().fit(y, x[:-1], wide).forecast(2, exog=[[0.0], [50.0]])
    assert ahead.mean[1] == pytest.approx(100, rel=0.05)


def test_a_long_series_is_grown_on_its_end_and_learnt_whole(monkeypatch):
    monkeypatch.setattr("bctx_fast.forest.training.MOST_ROWS", 1000)
    y, context = planted("ar", 6000)
    fit = bx.BCTForest().fit(y, context=context)
    assert fit.params()["count"].sum() == fit.nobs == 5992 and fit.residuals().var() == pytest.approx(1, abs=0.15)


def test_bad_requests_name_their_cause(y):
    fit = bx.BCTForest().fit(y, context=y)
    before = state_of(fit)
    for cause, call in {
        "in sample": lambda: bx.select(bx.BCTForest(), y),
        "no column": lambda: bx.BCTForest(signals=[bx.Lag(1, "volume")]).fit(y),
        "needs times": lambda: bx.BCTForest(signals=[bx.Clock("hour")]).fit(y),
        "look ahead": lambda: bx.BCTForest(signals=[bx.Lag(0, "context1")]).fit(y, context=y),
        "list of Lag": lambda: bx.BCTForest(signals=["y"]),
        "must be one of": lambda: bx.BCTForest("garch"),
        "limit": lambda: bx.BCTForest(trees=256, depth=14),
        "distinct values": lambda: bx.BCTForest("discrete").fit(y.round(1)),
        "needs its values": lambda: fit.update(1.0),
        "infinity": lambda: fit.update(1.0, context=np.inf),
        "Only a BCTForest": lambda: bx.BCTAR().fit(y).questions(),
    }.items():
        with pytest.raises(bx.InputError, match=cause):
            call()
    assert state_of(fit) == before


def test_many_series_and_the_daily_job(tmp_path, capsys):
    y, context = planted("volatility", 700)
    model, table = bx.BCTForest("volatility", seed=3), context.assign(price=100 * np.exp(y.cumsum() / 100)).round(6)
    table[:650].to_csv(tmp_path / "old.csv")
    table[640:].to_csv(tmp_path / "new.csv")
    flags = "--column price --transform logreturn --model forest --base volatility --forest-seed 3"
    flags += " --context-column load --context-column idle"
    assert (
        run(["fit", str(tmp_path / "old.csv"), *flags.split(), "--save", job := str(tmp_path / "job.bctx"), "--json"])
        == 0
    )
    assert "importance" in json.loads(capsys.readouterr().out)
    assert run(["forecast", job, "--append", str(tmp_path / "new.csv")]) == 0
    many = bx.fit_many(model, table[["price"]][:650], context=table.iloc[:650, :2], transform="logreturn")
    many.update(table[["price"]][650:], context=table.iloc[650:, :2])
    assert bx.load(job).log_evidence == pytest.approx(many["price"].log_evidence)
    assert (
        run(
            ["backtest", str(tmp_path / "old.csv"), *flags.split(), "--signal", "size:5:load", "--signal", "clock:hour"]
        )
        == 0
    )


def test_under_300_values_even_a_plain_state_is_not_asked_about():
    load, noise = np.random.default_rng(0).normal(size=(2, 320))
    y, context = noise + 20 * (np.abs(np.roll(load, 1)) > 0.7), pd.DataFrame({"load": load})
    assert len(bx.BCTForest().fit(y, context=context).questions())
    with pytest.warns(UserWarning, match="linear root"):
        assert bx.BCTForest().fit(y[:290], context=context[:290]).questions().empty


def test_a_straight_line_is_continued():
    assert bx.BCTForest().fit(np.arange(400.0)).forecast().mean == pytest.approx([400])


@pytest.mark.parametrize("level", [1e9, -1e10])
def test_the_root_follows_a_level_far_above_the_noise(level):
    y = bx.simulate("sim1", 1000, seed=0)
    root = bx.BCTForest(depth=0)
    plain = root.fit(y).forecast()
    moved = root.fit(y + level).forecast()
    assert moved.mean[0] - level == pytest.approx(plain.mean[0], abs=0.005 * plain.volatility[0])
    assert moved.variance[0] == pytest.approx(plain.variance[0], rel=0.05)
