"""With a differencing transform, the change over a gap is scored. Wild values do not spoil imputed ones."""

import io

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.features.imputation import filled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = bx.BCTAR(1, 1, 0.0)
CHANGES = {
    "diff": lambda before, after: after - before,
    "logreturn": lambda before, after: np.log(after / before),
    "return": lambda before, after: after / before - 1,
}


@pytest.fixture
def prices(rng):
    values = 100 * np.exp(np.cumsum(rng.standard_normal(500)) / 100)
    return pd.Series(values, pd.date_range("2020-01-01", periods=500), name="Close")


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("blanks", [1, 4])
@pytest.mark.parametrize("absent", [False, True])
def test_a_fall_after_a_holiday_is_scored_whole(absent, blanks, name, prices):
    prices.iloc[-1] = 0.85 * prices.iloc[-2 - blanks]
    fall = CHANGES[name](prices.iloc[-2 - blanks], prices.iloc[-1])
    prices.iloc[-1 - blanks : -1] = np.nan
    given = prices.dropna() if absent else prices
    run = bx.backtest(MODEL, given, 400, transform=name)
    assert run.actual[-1] == pytest.approx(fall)
    assert run.actual[-1] < run.quantile(0.01)[-1]
    assert MODEL.fit(given, transform=name).nobs == 498 - blanks
    read = bx.read_series(io.BytesIO(given.to_csv().encode()), transform=name)
    assert read.iloc[-1] == pytest.approx(fall)


def test_the_change_over_a_long_gap_is_scaled_to_one_step(prices):
    prices.iloc[-100:-1] = np.nan
    run = bx.backtest(MODEL, prices, 300, transform="logreturn")
    assert run.actual[-1] == pytest.approx(np.log(prices.iloc[-1] / prices.iloc[-101]) / 10)


@pytest.mark.parametrize("blanks", [1, 30])
def test_a_meter_does_not_jump_after_a_gap(blanks, rng):
    meter = np.cumsum(100 + rng.standard_normal(500))
    meter[-1 - blanks : -1] = np.nan
    assert bx.backtest(MODEL, meter, 400, transform="diff").actual[-1] == pytest.approx(100, abs=5)
    fit = MODEL.fit(meter[:400], transform="diff").update(meter[400:-1])
    assert fit.forecast().levels().median[0] == pytest.approx(meter[-1], abs=30)


@pytest.mark.parametrize("name", CHANGES)
def test_results_do_not_depend_on_how_updates_are_cut(name, prices):
    prices.iloc[[410, 412, 413, *range(430, 460)]] = np.nan
    whole = MODEL.fit(prices[:400], transform=name).update(prices[400:])
    singly = MODEL.fit(prices[:400], transform=name)
    overlapping = MODEL.fit(prices[:400], transform=name)
    for row in range(400, 500):
        singly.update(prices.iloc[row])
        overlapping.update(prices[row - 40 : row + 1])
    assert singly.log_evidence == pytest.approx(whole.log_evidence)
    assert overlapping.log_evidence == pytest.approx(whole.log_evidence)


@pytest.mark.parametrize("name", CHANGES)
def test_levels_after_a_long_gap_span_it(name, prices):
    fit = MODEL.fit(prices, transform=name)
    usual = fit.forecast().levels()
    levels = fit.update(np.full(24, np.nan)).forecast().levels()
    assert np.ptp(levels.interval(0.9)) == pytest.approx(5 * np.ptp(usual.interval(0.9)), rel=0.05)
    assert levels.volatility == pytest.approx(5 * usual.volatility, rel=0.05)
    grid = np.linspace(0.5, 1.5, 2001) * prices.iloc[-1]
    assert np.trapezoid(np.exp(levels.log_density(grid)), grid) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("wild", [[-1], [-2], [-3, -2], [-12], [-100]])
@pytest.mark.parametrize("season", [0, 10])
def test_a_wild_neighbour_does_not_spoil_an_imputed_value(season, wild, rng):
    clean = 50 + season * np.sin(np.arange(204) * np.pi / 6) + rng.standard_normal(204)
    dirty = clean.copy()
    dirty[wild] = 9999
    (value, variance), (expected, usual) = (filled(past, np.full(1, np.nan), False) for past in (dirty, clean))
    assert value == pytest.approx(expected, abs=7)
    assert variance < 3 * usual


def test_an_imputed_value_follows_a_lasting_shift(rng):
    past = rng.standard_normal(200) + 500 * (np.arange(200) >= 195)
    assert filled(past, np.full(1, np.nan), False)[0] == pytest.approx(500, abs=10)
