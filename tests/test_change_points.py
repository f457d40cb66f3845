"""`change_points` and `bctx changes`, as users call them."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import nile

import bctx_fast as bx
from bctx_fast.changes import change_points
from bctx_fast.cli import run
from tests.examples import documented_base

N = 400
T = np.arange(N)
LATE = T >= 200
WAVE = 3 * np.sin(2 * np.pi * T / 12)
GAP = np.where(abs(T - 125) < 25, np.nan, 0.0)


def wave(period, amplitude):
    return amplitude * np.sin(2 * np.pi * T / period)


def autoregression(noise, coefficient):
    return lfilter([1.0], [1.0, -coefficient], noise)


def same_sign_process(rng, n=2000):
    """The mean is +0.5 after two values of the same sign and -0.5 otherwise, and from halfway the reverse."""
    y = rng.normal(size=n)
    for t in range(2, n):
        y[t] += 0.5 * np.sign(y[t - 1] * y[t - 2]) * (1 if t < n // 2 else -1)
    return y


@pytest.fixture
def shifted(rng):
    values = 100 + rng.normal(size=N) + 8 * LATE
    return pd.Series(values, pd.date_range("2020-01-01", periods=N, tz="Europe/Paris"), name="load")


@pytest.fixture
def flow():
    data = nile.load_pandas().data
    return data.set_index(data["year"].astype(int))["volume"]


UNCHANGED = {
    "noise": lambda noise: noise,
    "persistent": lambda noise: autoregression(noise, 0.9),
    "persistent with noise": lambda noise: autoregression(noise, 0.95) + 2 * noise[::-1],
    "random walk": np.cumsum,
    "trend": lambda noise: noise + 0.1 * T,
    "season": lambda noise: noise + WAVE,
    "fractional season": lambda noise: noise + 3 * np.sin(2 * np.pi * T / 30.4),
    "growing season": lambda noise: noise + (1 + T / 100) * (10 + WAVE),
    "wild value": lambda noise: noise + 1e9 * (T == 77),
    "wild first and last": lambda noise: noise + 50 * np.isin(T, [0, N - 1]),
    "skewed": np.exp,
    "rare counts": lambda noise: (noise > 1.5) * 1.0,
    "constant": lambda noise: np.full(N, 0.1),
    "exact line": lambda noise: 0.1 * T,
    "exact season": lambda noise: WAVE,
    "strong season with a gap": lambda noise: noise + wave(24, 30) + GAP,
    "strong fractional season": lambda noise: noise + wave(18.85, 30),
    "nearly exact fractional season": lambda noise: noise + wave(30.44, 300),
}
# A series, its changes, how near they must be found, and a word that must describe the first.
CHANGED = {
    "level": (lambda noise: noise + 6 * LATE, [200], 0, "level rises"),
    "variance": (lambda noise: noise * (1 + 2 * LATE), [200], 5, "deviation rises"),
    "trend": (lambda noise: noise + 0.1 * (T - 200) * LATE, [200], 20, "slope rises"),
    "persistence": (lambda noise: np.where(LATE, 0.5 * autoregression(noise, 0.85), noise), [200], 20, "autocorrel"),
    "under a season": (lambda noise: noise + WAVE - 3 * LATE, [200], 2, "level falls"),
    "under a strong season": (lambda noise: noise + wave(18.85, 30) + 3 * LATE + GAP, [200], 2, "level rises"),
    "larger than its season": (lambda noise: noise + wave(52, 10) + 30 * LATE, [200], 0, "level rises"),
    "in a rate of yes and no": (lambda noise: 1.0 * (noise > 1.3 - 2 * LATE), [200], 10, "level rises"),
    "in a persistent series": (lambda noise: autoregression(noise, 0.9) + 12 * LATE, [200], 0, "level rises"),
    "near the start": (lambda noise: noise + 8 * (T < 4), [4], 0, "level falls"),
    "near the end": (lambda noise: noise + 8 * (T >= N - 4), [N - 4], 0, "level rises"),
    "close together": (lambda noise: noise + 7 * (abs(T - 202) <= 2), [200, 205], 0, "level rises"),
    "beside a huge one": (lambda noise: noise + 1e4 * (T >= 100) + 6 * LATE, [100, 200], 0, "level rises"),
    "regular": (lambda noise: noise + 6 * (T // 50 % 2), list(range(50, N, 50)), 0, "level rises"),
    "constant stretch": (lambda noise: noise * (abs(T - 200) > 40), [160, 241], 2, "deviation falls"),
    "with no noise": (lambda noise: 1.0 * LATE, [200], 0, "level rises from 0 to 1"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", UNCHANGED)
def test_it_is_not_fooled(rng, name):
    found = change_points(UNCHANGED[name](rng.normal(size=N)))
    assert found.positions.tolist() == []
    assert "No change is found" in str(found.summary())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CHANGED)
def test_it_finds_and_names_a_change(rng, name):
    make, expected, margin, words = CHANGED[name]
    found = change_points(make(rng.normal(size=N)))
    assert len(found.positions) == len(expected)
    assert np.abs(found.positions - expected).max() <= margin
    assert words in found.to_frame().loc[1, "change"]


def test_the_nile(flow):
    found = change_points(flow)
    assert found.positions.tolist() == [28]
    assert found.labels.tolist() == [1899]
    assert found.probability.idxmax() == 1899
    assert found.count.idxmax() == 1
    assert found.count.sum() == pytest.approx(1)
    assert found.count @ found.count.index == pytest.approx(found.probability.sum())
    segments = found.to_frame()
    assert segments[["start", "end", "length"]].to_numpy().tolist() == [[1871, 1898, 28], [1899, 1970, 72]]
    np.testing.assert_allclose(segments["mean"], [flow[:28].mean(), flow[28:].mean()])
    assert segments.loc[1, "change"] == "the level falls from 1,098 to 850"
    assert found.fits[1].log_evidence == pytest.approx(bx.BCTAR(1, 0).fit(flow[28:]).log_evidence)


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_units_do_not_matter(flow, unit):
    np.testing.assert_allclose(
        change_points(unit * (flow + 1e6)).probability, change_points(flow).probability, atol=1e-6
    )


def test_many_changes_in_a_long_series(rng):
    y = rng.normal(size=20_000) + np.repeat(rng.choice([-6, 6], 200).cumsum(), 100)
    found = change_points(y)
    assert not found.is_exact
    assert len(found.positions) == found.count.idxmax() == 199
    assert np.abs(found.positions - np.arange(100, 20_000, 100)).max() <= 1
    assert found.count @ found.count.index == pytest.approx(found.probability.sum())


def test_a_tree_sees_a_change_that_the_moments_hide(rng):
    y = same_sign_process(rng)
    assert change_points(y).positions.tolist() == []
    found = change_points(y, bx.BCTAR())
    (position,) = found.positions
    assert abs(position - 1000) <= 20
    assert [fit.map_tree().depth for fit in found.fits] == [2, 2]
    assert [fit.nobs for fit in found.fits] == [position - 10, 2000 - position]
    assert "the last two values were low, then high" in str(found.summary())


def test_symbols_and_a_users_base(rng):
    found = change_points("ab" * 100 + "abb" * 80, bx.BCT(3))
    assert found.positions.tolist() == [202]
    assert "".join(found.fits[1].forecast(3).mode) == "abb"
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["a", "b"]
    plt.close("all")

    counts = rng.poisson(np.where(LATE, 20, 2))
    assert change_points(counts, bx.BCTX(documented_base("Poisson")(), depth=2)).positions.tolist() == [200]


def test_exog_and_moving_average_terms(rng):
    x = rng.normal(size=N)
    y = np.where(LATE, -2, 2) * x + 0.3 * rng.normal(size=N)
    for model in (bx.BCTAR(1, 1), bx.BCTAR(1, 1, ma=1)):
        found = change_points(y, model, exog=x)
        (position,) = found.positions
        assert abs(position - 200) <= 2
        assert found.fits[1].forecast(1, exog=[1.0]).mean[0] == pytest.approx(-2, abs=0.3)


@pytest.mark.parametrize("model", [None, bx.BCTAR(0, 0)])
def test_positions_count_the_values_that_were_given(shifted, model):
    gappy = shifted.drop(shifted.index[50:60])
    gappy.iloc[[0, 100, 190, -1]] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        found = change_points(gappy, model)
    assert found.positions.tolist() == [191]
    assert found.labels[0] == shifted.index[201]
    assert found.probability.index.equals(gappy.index)
    assert found.probability.idxmax() == found.labels[0]
    assert not found.probability[gappy.isna()].any()
    assert found.to_frame()["length"].sum() == len(gappy) - 2
    assert found.fits[1].forecast(1).to_frame().index[0] == shifted.index[-1]


def test_a_long_gap_in_a_random_walk_is_no_change(rng):
    y = rng.normal(size=900).cumsum()
    y[300:600] = np.nan
    y[600:] += 20
    with pytest.warns(UserWarning, match="missing"):
        assert change_points(y).positions.tolist() == []


@pytest.mark.parametrize("model", [None, bx.BCTAR(1, 1)])
def test_a_transform_keeps_positions_and_levels(shifted, model):
    prices = np.exp((shifted - 104).cumsum() / 1000)
    found = change_points(prices, model, transform="logreturn")
    assert found.positions.tolist() == [200]
    assert len(found.probability) == N
    for fit, last in zip(found.fits, prices.iloc[[199, -1]], strict=True):
        assert fit.forecast(1).levels().median[0] == pytest.approx(last, rel=0.01)
    found.fits[1].update(prices.iloc[-1] * 1.004)
    assert found.fits[1].residuals().abs().iloc[-1] < 1


def test_settings_are_heeded(rng):
    y = rng.normal(size=N) + WAVE + 7 * (abs(T - 202) <= 2)
    assert change_points(y).periods == change_points(y, period=12).periods == (12,)
    assert change_points(y, period=1).periods == ()
    assert change_points(y, penalty=500).positions.tolist() == []
    assert change_points(y, penalty=1.0, min_length=30).to_frame()["length"].min() >= 30


@pytest.mark.parametrize("n", range(3, 13))
def test_very_short_series(rng, n):
    found = change_points(rng.normal(size=n))
    assert found.count.idxmax() == 0
    assert "Segments" in str(found.summary())


def test_short_series_seldom_have_wild_values(rng):
    assert sum(len(change_points(values).outliers) > 0 for values in rng.normal(size=(40, 8))) <= 4
    assert change_points([0.3, -1.0, 0.8, 500.0, -0.2, 1.1, 0.1, -0.7]).outliers.tolist() == [3]


def test_a_fractional_period_is_found_closely(rng):
    assert change_points(rng.normal(size=N) + wave(18.85, 30)).periods == pytest.approx([18.85], abs=0.005)


def test_floating_point_error_is_no_season_and_no_noise():
    found = change_points(3 + 0.1 * np.arange(100))
    assert found.periods == ()
    assert found.to_frame().loc[0, "description"] == "rises from 3 to 12.9, deviation 0"


@pytest.mark.filterwarnings("ignore")
def test_a_wild_value_does_not_flatten_the_picture(shifted):
    shifted.iloc[50] = 1e6
    ax = change_points(shifted).plot()
    bottom, top = ax.get_ylim()
    plt.close(ax.figure)
    assert 90 < bottom < shifted.min()
    assert shifted.drop(shifted.index[50]).max() < top < 125


def test_the_result_owns_its_data_and_pickles(shifted):
    values = shifted.to_numpy().copy()
    found = change_points(values)
    values[:] = 0.0
    assert pickle.loads(pickle.dumps(found)).to_frame().loc[1, "mean"] == pytest.approx(108, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": bx.BCTARCH(1, 1)}, "no statistics that add"),
        ({"model": bx.BCTForest(trees=1)}, "learns its structure"),
        ({"model": bx.AutoBCTAR()}, "learns its structure"),
        ({"model": bx.Pooled(bx.BCTAR())}, "model of one series"),
        ({"model": bx.BCTAR(), "period": 12}, "period goes with no model"),
        ({"model": bx.BCTAR}, r"Write BCTAR\(\)"),
        ({"exog": T}, "need a model"),
        ({"period": 200}, "needs 600 values"),
        ({"period": 1.5}, "at least 2"),
        ({"penalty": -1}, "penalty"),
        ({"min_length": 2}, "min_length"),
        ({"min_length": 500}, "a segment needs 500"),
    ],
)
def test_refusals(rng, options, message):
    with pytest.raises(bx.InputError, match=message):
        change_points(rng.normal(size=N), **options)


@pytest.mark.parametrize("y", [[], [1.0], [1.0, 2.0], [np.nan] * 9, [1.0, np.inf, 2.0, 3.0], "abab", np.ones((9, 2))])
def test_unusable_series(y):
    with pytest.raises(bx.InputError):
        change_points(y)


def test_the_command(flow, rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"volume": flow, "noise": rng.normal(size=100)}).to_csv("nile.csv")

    def bctx(line, status=0):
        assert run(["changes", "nile.csv", *line.split()]) == status
        return capsys.readouterr()

    record = json.loads(bctx("--column volume --json --plot a.png --report a.html --output a.csv").out)
    assert record["positions"] == [28]
    np.testing.assert_allclose(record["probability"], change_points(flow).probability)
    assert "the level falls from 1,098 to 850" in Path("a.html").read_text()
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv("a.csv")["length"].tolist() == [28, 72]
    assert "The most probable tree" in bctx("--column volume --order 0 --depth 1").out

    series = json.loads(bctx("--all-columns --json").out)["series"]
    assert {name: own["positions"] for name, own in series.items()} == {"volume": [28], "noise": []}
    assert "cannot be segmented" in bctx("--column volume --model arch", status=2).err
    assert "one series" in bctx("--all-columns --report b.html", status=2).err
