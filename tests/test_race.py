"""Baselines, guests, races and their pages."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.evaluation.compare import equal_losses_test

BASE = bx.baselines
RETURNS = bx.simulate("arch_b", 700, seed=0)


@pytest.mark.parametrize(("dist", "mean"), [("normal", "zero"), ("t", "constant"), ("skewt", "ar")])
def test_garch_is_archs(dist, mean):
    from arch import arch_model

    model = arch_model(RETURNS, mean=mean, lags=1, o=1, dist=dist)
    fit = model.fit(last_obs=680, disp="off")
    theirs = fit.forecast(horizon=3, start=679, reindex=False)
    ours = bx.backtest(BASE.GARCH(o=1, dist=dist, mean=mean), RETURNS, 680, horizon=3, paths=6000)
    centre, variance = theirs.mean.to_numpy()[:18], theirs.variance.to_numpy()[:18]
    shape = fit.params.to_numpy()[len(fit.params) - model.distribution.num_params :]
    assert ours.log_density == pytest.approx(
        model.distribution.loglikelihood(shape, ours.actual - centre[:, 0], variance[:, 0], True), abs=0.01
    )
    assert ours.variance == pytest.approx(variance[:, 0], rel=0.01) and ours.step(3).variance == pytest.approx(
        variance[:, 2], rel=0.12
    )


def test_the_simple_baselines_are_what_they_say(y):
    assert_array_equal(bx.backtest(BASE.SeasonalNaive(7), y, 300, horizon=9, paths=16).step(9).mean, y[294:386])
    assert bx.backtest(BASE.EWMA(), y, 300).variance == pytest.approx(
        pd.Series(y**2).ewm(alpha=0.06, adjust=False).mean()[299:399], rel=1e-6
    )
    assert bx.backtest(BASE.HistoricalSimulation(100), y, 300).quantile(0.05) == pytest.approx(
        pd.Series(y).rolling(100).quantile(0.05)[299:399]
    )
    means = np.column_stack([np.ones(400), *(pd.Series(y).rolling(k).mean().shift() for k in (1, 5, 22))])
    assert bx.backtest(BASE.HAR(), y, 300).mean == pytest.approx(
        means[300:] @ np.linalg.lstsq(means[22:300], y[22:300])[0]
    )


@pytest.mark.filterwarnings("ignore")
def test_arima_and_ets_are_statsmodels(y):
    from statsmodels.tsa.arima.model import ARIMA

    level = 50 + y.cumsum()
    theirs = ARIMA(level[:300], order=(1, 1, 1)).fit().apply(level[:350]).get_forecast(4)
    ours = bx.backtest(BASE.ARIMA((1, 1, 1)), level, 300, horizon=4).step(4)
    assert ours.mean[50] == pytest.approx(theirs.predicted_mean[3]) and ours.variance[50] == pytest.approx(
        theirs.var_pred_mean[3], rel=0.03
    )
    seasonal = 20 + 5 * (np.arange(400) % 4) + y
    assert bx.backtest(BASE.ETS(4), seasonal, 300, horizon=6, paths=16).step(6).mse < 2 * y.var()


def test_a_race_names_failures_and_shows_what_a_model_lacks_as_absent(dated):
    def broken(history, horizon):
        raise RuntimeError("no licence")

    models = {
        "ours": bx.BCTAR(),
        "twin": bx.BCTAR(),
        "far": lambda history, horizon: 3 + np.random.default_rng(0).normal(size=(99, horizon)),
        "point": lambda history, horizon: np.full(horizon, history.iloc[-1]),
        "broken": broken,
        "misshapen": lambda history, horizon: np.zeros(7),
    }
    with pytest.warns(UserWarning, match="failed"):
        table = bx.race(models, dated, horizon=2, paths=400)
    assert (
        "no licence" in table.errors["broken"]
        and "shape (7,)" in table.errors["misshapen"]
        and "broken failed" in repr(table)
    )
    assert table.scores.isna().sum(axis=1).to_dict() == {"ours": 0, "twin": 0, "far": 1, "point": 4}
    assert table.scores_at(2).loc["ours", "crps"] == table.runs["ours"].step(2).losses("crps").mean()
    with pytest.warns(UserWarning, match="'point' cannot have the crps"):
        assert table.confidence_set() == ["ours", "twin"]
    tests = table.diebold_mariano("squared", step=2)
    assert (
        tests.loc["point", "p_value"]
        == bx.diebold_mariano(table.runs["point"].step(2), table.runs["ours"].step(2), "squared").p_value
    )


def test_an_sktime_forecaster_takes_part(y):
    naive = pytest.importorskip("sktime.forecasting.naive")
    table = bx.race({"theirs": naive.NaiveForecaster(), "ours": BASE.Naive()}, y, -12, horizon=2)
    assert table.scores["mse"].iloc[0] == pytest.approx(table.scores["mse"].iloc[1])
    assert table.scores["crps"].iloc[0] == pytest.approx(table.scores["crps"].iloc[1], rel=0.03)


def test_diebold_mariano_holds_its_level_when_horizons_overlap(rng):
    gaps = [np.convolve(rng.normal(size=409), np.ones(10), "valid") for _ in range(400)]
    allowing = np.mean([equal_losses_test(gap, 0 * gap, 9).p_value < 0.1 for gap in gaps])
    ignoring = np.mean([bx.diebold_mariano(gap, 0 * gap).p_value < 0.1 for gap in gaps])
    assert 0.06 < allowing < 0.15 and ignoring > 0.5


class Reader(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.feed(file.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value[:5] for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data


NAME = "<script>a</script> $x$ {{ 1 + 1 }}"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            "backtest --transform logreturn --model volatility --calibrate --horizon 2 --paths 200",
            "Basel traffic light",
        ),
        ("backtest --model auto", "90% intervals"),
        (
            "race --transform logreturn --models volatility,forest:volatility,gjr,ewma,historical:99 "
            "--horizon 3 --paths 200",
            "may be the best",
        ),
        ("race --column other --models ar,naive,har", "Friedman"),
    ],
)
def test_one_command_gives_a_page_that_fetches_nothing(flags, words, tmp_path):
    prices = pd.DataFrame(
        {NAME: 100 * np.exp(RETURNS.cumsum() / 50), "other": RETURNS}, pd.bdate_range("2020-01-01", periods=700)
    )
    prices.to_csv(file := tmp_path / "prices.csv")
    outputs = [
        "--report",
        str(tmp_path / "page.html"),
        "--output",
        str(tmp_path / "table.csv"),
        "--test-start",
        "-150",
        "--json",
    ]
    assert run([*flags.split(), str(file), "--column", NAME, *outputs]) == 0
    page, table = Reader(tmp_path / "page.html"), pd.read_csv(tmp_path / "table.csv")
    assert (
        {link for link in page.links if link[0] != "#"} == {"data:"}
        and "script" not in page.tags
        and "img" in page.tags
    )
    assert NAME in page.text and words in page.text and bx.__version__ in page.text
    assert ("crps" if "race" in flags else "expected_shortfall") in table


def test_many_series_are_ranked(y):
    table = bx.race(
        {"ours": bx.BCTAR(), "naive": BASE.Naive()}, {seed: bx.simulate("arch_a", 200, seed) for seed in range(8)}
    )
    assert (
        table.ranks().ranks.tolist() == [1, 2]
        and table.confidence_set() == ["ours"]
        and len(table.diebold_mariano()) == 16
    )


def test_symbols_and_guests_have_pages_too(y, tmp_path):
    for model, series, words in (
        (bx.BCT(2), "abcb" * 60, "likeliest symbol"),
        (lambda h, n: h[-n:], y, "point forecasts"),
    ):
        bx.backtest(model, series, horizon=2, paths=200).report(tmp_path / "page.html")
        assert words in Reader(tmp_path / "page.html").text
