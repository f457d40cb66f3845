"""Doubtful values are named in one warning, and honest extremes are not."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.data.series import read_only
from bctx_fast.features.doubts import Doubt, doubtful_rows
from bctx_fast.features.screening import _rank_steps
from bctx_fast.utils import workers
from bctx_fast.utils.runtime import collect_warnings

MODEL = bx.BCTAR(1, 2)
N = 600


def doubts(call):
    with collect_warnings() as notes:
        call()
    return [note for note in notes if isinstance(note, Doubt)]


@pytest.fixture
def prices(rng):
    values = 400 * np.exp(np.cumsum(rng.standard_t(5, N)) / 100)
    return pd.Series(values, pd.bdate_range("2020-01-01", periods=N), name="Close")


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("n", [2, 256, 257, 258, 3000])
def test_the_largest_steps_are_those_of_a_sort(n, relative, rng):
    values = rng.lognormal(size=n)
    steps = np.abs(np.diff(values))
    if relative:
        steps /= np.minimum(values[1:], values[:-1])
    leaders = np.empty(7)
    assert _rank_steps(read_only(values), relative, leaders) == steps.argmax()
    assert leaders == pytest.approx(np.sort(np.append(steps, np.zeros(7)))[::-1][:7])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("rows", [[0], [1], [300], [300, 301], [100, 400], [N - 1]])
@pytest.mark.parametrize("error", [-300, 300])
def test_a_wild_value_is_found_anywhere(rows, error, unit, rng):
    values = rng.standard_normal(N)
    values[rows] += error
    values[[50, 299]] = np.nan
    assert doubtful_rows(values * unit).tolist() == rows


@pytest.mark.parametrize("code", [9999, -999, -99.99])
def test_codes_are_found_however_many(code, rng):
    values = rng.poisson(20, N).astype(float)
    values[::9] = code
    assert doubtful_rows(values).tolist() == list(range(0, N, 9))


@pytest.mark.parametrize("transform", [None, "diff", "log", "logreturn", "return"])
@pytest.mark.parametrize(("factor", "length"), [(0.01, 1), (100, 1), (0.5, N), (0.25, N), (10, N)])
def test_a_wrong_unit_or_a_split_is_named_once(factor, length, transform, prices):
    prices.iloc[500 : 500 + length] *= factor
    (in_fit,) = doubts(lambda: MODEL.fit(prices, transform=transform))
    fit = MODEL.fit(prices[:450], transform=transform)
    (in_update,) = doubts(lambda: fit.update(prices[450:]))
    for doubt in (in_fit, in_update):
        assert list(doubt.labels) == [prices.index[500]]
        assert "'Close'" in doubt and str(prices.index[500].date()) in doubt
    fit = MODEL.fit(prices.to_numpy()[:450], transform=transform)
    assert len(doubts(lambda: [fit.update(value) for value in prices[450:]])) == 1


def test_a_backtest_names_them_once(prices):
    prices.iloc[[100, 500]] /= 100
    (doubt,) = doubts(lambda: bx.backtest(MODEL, prices, 300, transform="logreturn"))
    assert list(doubt.labels) == list(prices.index[[100, 500]])


def test_a_split_between_two_blocks_is_found(prices, monkeypatch):
    monkeypatch.setattr(workers, "_BLOCK", 300)
    prices.iloc[300:] /= 2
    assert doubtful_rows(prices.to_numpy()).tolist() == [300]


def test_a_price_of_zero_is_named(prices):
    prices.iloc[77] = 0
    assert doubtful_rows(prices.to_numpy()).tolist() == [77]


def test_one_wild_value_does_not_hide_the_next(rng):
    values = rng.standard_normal(N)
    values[[500, 520]] = 5000, 400
    fit = MODEL.fit(values[:450])
    assert len(doubts(lambda: [fit.update(value) for value in values[450:]])) == 2


HONEST = {
    "fat tails": lambda rng: rng.standard_t(3, 5000),
    "crash": lambda rng: 100 * np.exp(np.cumsum(rng.standard_normal(2000) / 100 - 0.25 * (np.arange(2000) == 1500))),
    "spikes": lambda rng: 40 + rng.standard_normal(5000) + (rng.random(5000) < 0.02) * rng.lognormal(3.5, 1, 5000),
    "intermittent": lambda rng: (rng.random(1000) < 0.1) * rng.negative_binomial(1, 0.1, 1000),
    "ticks": lambda rng: 50 + 0.01 * np.cumsum(rng.integers(-1, 2, 4000) + 80 * (np.arange(4000) == 3000)),
    "opening hours": lambda rng: 500 * (np.arange(2000) % 24 < 8) + rng.standard_normal(2000),
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_extremes_raise_no_doubt(kind, rng):
    values = HONEST[kind](rng).astype(float)
    assert not doubts(lambda: MODEL.fit(values))
    fit = MODEL.fit(values[:600])
    assert not doubts(lambda: [fit.update(value) for value in values[600:]])


def test_a_known_event_raises_no_doubt(rng):
    event = 1.0 * (np.arange(N) == 300)
    assert not doubts(lambda: MODEL.fit(rng.standard_normal(N) + 200 * event, exog=event))


def test_a_doubt_keeps_its_rows_when_it_comes_from_a_worker(prices):
    prices.iloc[9] = 99999
    (doubt,) = pickle.loads(pickle.dumps(doubts(lambda: MODEL.fit(prices))))
    assert isinstance(doubt, Doubt) and doubt.rows.tolist() == [9]


@pytest.mark.parametrize("keep_data", [True, False])
def test_a_regressor_is_named_until_it_has_moved(keep_data, rng, tmp_path):
    exog = pd.DataFrame({"price": rng.standard_normal(N), "budget": 0.0})
    MODEL.fit(rng.standard_normal(N), exog=exog, keep_data=keep_data).save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx")
    with collect_warnings() as notes:
        fit.forecast(exog=[[5.0, 0.0]])
        assert not notes
        fit.forecast(2, exog=[[5.0, 0.0], [5.0, 1.0]])
        fit.update(0.1, exog=[[0.0, 1.0]]).forecast(exog=[[5.0, 2.0]])
    (note,) = notes
    assert "budget" in note and "price" not in note
