"""Transforms, levels, and warnings of a wrong unit."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.cli import run

FORWARD = {
    "diff": np.diff,
    "log": np.log,
    "logreturn": lambda p: np.diff(np.log(p)),
    "return": lambda p: p[1:] / p[:-1] - 1,
}


@pytest.fixture
def prices(y):
    return 50 * np.exp(y.cumsum() / 40)


@pytest.mark.parametrize("name", FORWARD)
def test_a_transform_is_the_same_as_doing_it_by_hand(name, prices):
    model, by_hand = bx.BCTAR(1, 2), FORWARD[name](prices)
    fit = model.fit(prices[:-20], transform=name).update(prices[-20:-1]).update(float(prices[-1]))
    assert fit.log_evidence == pytest.approx(model.fit(by_hand[:-20]).update(by_hand[-20:]).log_evidence)
    assert bx.backtest(model, prices, -50, transform=name).mse == pytest.approx(bx.backtest(model, by_hand, -50).mse)
    assert bx.fit_many(model, {"a": prices}, transform=name)["a"].nobs == fit.nobs
    assert bx.select(model, prices, 1, 3, transform=name).fit.nobs == fit.nobs
    ahead = fit.forecast(4)
    levels = ahead.levels()
    path = FORWARD[name](np.append(prices[-1], levels.samples[7]))[-4:]
    assert path == pytest.approx(ahead.samples[7], abs=1e-9)
    assert np.mean(levels.samples < levels.quantile(0.2), axis=0) == pytest.approx([0.2] * 4, abs=0.015)
    grid = np.linspace(0.7, 1.3, 2001) * prices[-1]
    assert np.trapezoid(np.exp(fit.forecast().levels().log_density(grid)), grid) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", [None, "diff", "logreturn"])
def test_a_split_warns_and_an_ordinary_day_does_not(name, prices):
    with warnings.catch_warnings(action="error"):
        fit = bx.BCTAR().fit(prices, transform=name).update(1.02 * prices[-1])
    with pytest.warns(UserWarning, match="split or a change of unit"):
        fit.update(prices[-1] / 4)


def test_a_confidence_given_as_a_tail_warns(y):
    with pytest.warns(UserWarning, match=r"give 0\.01"):
        bx.BCTAR().fit(y).forecast().value_at_risk(0.99)


def test_the_command_shows_levels_and_risk_only_where_they_mean_something(prices, tmp_path, capsys):
    pd.Series(prices, name="Close").to_csv(file := tmp_path / "prices.csv", index=False)
    run(["forecast", str(file), "--transform", "logreturn", "--plot", str(tmp_path / "fan.png")])
    assert {"level_median", "value_at_risk"} <= set(capsys.readouterr().out.split())
    run(["forecast", str(file)])
    assert "value_at_risk" not in capsys.readouterr().out
    run(["forecast", str(file), "--transform", "logreturn", "--json"])
    record = json.loads(capsys.readouterr().out)
    assert abs(record["mean"][0]) < 0.05 and record["level_median"][0] == pytest.approx(prices[-1], rel=0.05)
