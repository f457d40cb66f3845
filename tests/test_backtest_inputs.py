"""Backtests of awkward series, starts and sizes."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bctx_fast as bx
from bctx_fast.evaluation.start import in_order

BASE = bx.baselines
SMALL = bx.BCTAR(1, 2)
NOISE = np.random.default_rng(3).standard_normal(600)
DAYS = pd.date_range("2020-07-01", periods=600, unit="s")


@pytest.mark.parametrize(
    ("index", "start", "first"),
    [
        (np.arange(1950, 2020), "2000", 2000),
        (np.arange(1950, 2020), 2000, 2000),
        (np.arange(1950, 2020), 50, 2000),
        (np.arange(1950, 2020), dt.date(2000, 6, 1), 2000),
        (DAYS.strftime("%Y%m%d").astype(int), "2021-06", 20210601),
        (DAYS, 2021, "2021-01-01"),
        (DAYS, 20210601, "2021-06-01"),
        (DAYS, "13/06/2021", "2021-06-13"),
        (DAYS, "01.10.2020", "2020-10-01"),
        (DAYS, "1 June 2021", "2021-06-01"),
        (DAYS, "2021-06-01 00:00:00.5", "2021-06-02"),
        (DAYS, pd.Period("2021Q2"), "2021-04-01"),
        (pd.period_range("2000-01", periods=70, freq="M"), pd.Period("2003"), "2003-01"),
        (pd.period_range("2000-01", periods=70, freq="M"), "2003-02-15", "2003-02"),
        (pd.date_range("2021-08-31", periods=300, freq="h", tz="America/Santiago"), "2021-09-05", "2021-09-05 01:00"),
        (pd.date_range("2021-10-25", periods=300, freq="h", tz="Europe/Oslo"), "31/10/2021 02:00", "2021-10-31 02:00"),
    ],
)
def test_a_start_may_be_any_date(index, start, first):
    run = bx.backtest(SMALL, pd.Series(NOISE[: len(index)], index), start)
    assert str(run.index[0]).startswith(str(first))


def test_an_ambiguous_start_is_refused_unless_a_file_settles_it():
    y = pd.Series(NOISE, DAYS)
    with pytest.raises(bx.InputError, match="2021-06-01 or 2021-01-06"):
        bx.backtest(SMALL, y, "01/06/2021")
    assert [in_order("01/06/2021", order) for order in ("dmy", "mdy")] == ["2021-06-01", "2021-01-06"]


def test_a_position_that_is_also_a_year_of_the_series_is_named():
    y = pd.Series(np.resize(NOISE, 2100), pd.date_range("2010-01-01", periods=2100))
    with pytest.warns(UserWarning, match="taken as a position"):
        assert len(bx.backtest(SMALL, y, 2012).actual) == 88


def test_a_huge_backtest_is_refused_with_a_remedy_that_fits():
    with pytest.raises(bx.InputError, match="every=1876 or more"):
        bx.backtest(SMALL, np.resize(NOISE, 400_000), horizon=50_000, paths=10)


def with_flat_stretch(level, start=350, stop=460):
    y = NOISE.copy()
    y[start:stop] = level
    return y


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("level", [0.0, 7.0, np.nan])
@pytest.mark.parametrize(
    "model",
    [SMALL, bx.AutoBCTAR(), BASE.Naive(), BASE.HAR(), BASE.GARCH(), BASE.EWMA(), BASE.HistoricalSimulation(50)],
    ids=repr,
)
def test_a_flat_window_does_not_end_a_backtest(model, level):
    run = bx.backtest(model, with_flat_stretch(level), 440, window=100, every=10, horizon=2, paths=100)
    scores = run.scores()[["mse", "mase", "crps", "qlike"]].to_numpy()
    assert len(run.actual) == 16 and (np.abs(scores) < 1e5).all()


def test_a_flat_window_is_doubled():
    y = with_flat_stretch(0.0)
    for start in (200, 450):
        with pytest.warns(UserWarning, match="2 estimations failed.*constant"):
            run = bx.backtest(SMALL, y, start, window=100, every=10)
        assert run.mean[list(run.index).index(450)] == pytest.approx(SMALL.fit(y[250:450]).forecast().mean[0])


def test_a_refit_that_fails_leaves_the_earlier_fit_to_go_on():
    class Fragile(bx.BCTAR):
        def _train(self, data, hold_back, alphabet):
            if len(data.values) == 500:
                raise np.linalg.LinAlgError("singular")
            return super()._train(data, hold_back, alphabet)

    with pytest.warns(UserWarning, match="1 estimation failed.*singular"):
        run = bx.backtest(Fragile(), NOISE, 300, retrain_every=100)
    assert_allclose(run.mean[100:], bx.backtest(bx.BCTAR(), NOISE, 400).mean)


def test_a_window_that_is_too_short_is_refused():
    with pytest.raises(bx.InputError, match="Too few values"):
        bx.backtest(bx.BCTAR(), NOISE, window=5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [BASE.Naive(), BASE.SeasonalNaive(4), BASE.HAR(), BASE.ETS(), BASE.ARIMA()], ids=repr)
@pytest.mark.parametrize(
    "exact", [np.zeros(60), np.arange(60.0), np.resize([1.0, 5, 2, 3], 60)], ids=["flat", "line", "season"]
)
def test_noise_after_an_exact_fit_has_a_bounded_score(model, exact):
    run = bx.backtest(model, np.append(exact, exact[-1] + NOISE[:5]), 60)
    assert -1e7 < run.log_score < 10


def test_each_of_many_series_has_its_own_paths():
    def quantiles(names):
        runs = bx.backtest(SMALL, dict.fromkeys(names, NOISE), -5, horizon=2, paths=100)
        return {name: run.step(2).quantile(0.1).tolist() for name, run in runs.items()}

    both = quantiles("ab")
    assert both["a"] != both["b"] and quantiles("b")["b"] == both["b"]


def prices():
    return pd.Series(100 * np.exp(NOISE.cumsum() / 100), pd.bdate_range("2020-01-01", periods=600))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [bx.BCTVolatility(), BASE.EWMA()], ids=repr)
@pytest.mark.parametrize("options", [{}, {"window": 200}, {"retrain_every": 5}, {"retrain_every": 4}], ids=str)
def test_a_fall_after_a_blank_is_a_breach(model, options):
    y = prices()
    y.iloc[595:] *= 0.85
    y.iloc[594] = np.nan
    run = bx.backtest(model, y, 590, transform="logreturn", horizon=3, paths=200, **options)
    fall = np.log(y.iloc[595] / y.iloc[593])
    for step in (1, 2, 3):
        at = 6 - step
        assert run.step(step).actual[at] == pytest.approx(fall) and fall < -run.step(step).value_at_risk()[at]
    sums = run.cumulative()
    assert sums.actual[3] == pytest.approx(np.log(y.iloc[595] / y.iloc[592])) and np.isnan(sums.actual[2])
    assert sums.actual[3] < -sums.value_at_risk()[3]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("transform", ["logreturn", "diff"])
def test_a_sum_over_many_holidays_is_the_whole_change(transform):
    y = prices().to_numpy(copy=True)
    y[500:590:7] = y[501:590:7] = np.nan
    sums = bx.backtest(SMALL, y, 490, transform=transform, horizon=30, paths=50, retrain_every=40).cumulative()
    levels = pd.Series(np.log(y) if transform == "logreturn" else y)
    assert_allclose(sums.actual, (levels - levels.ffill().shift(30))[519:])


@pytest.mark.filterwarnings("ignore")
def test_a_sum_that_holds_part_of_a_change_is_missing():
    def missing_origins(y):
        sums = bx.backtest(SMALL, y, 490, transform="logreturn", horizon=5, paths=50).cumulative()
        return (490 + np.flatnonzero(np.isnan(sums.actual))).tolist()

    # The change over a long gap is scaled to one step's.
    y = prices().to_numpy(copy=True)
    y[500:520] = np.nan
    assert missing_origins(y) == list(range(496, 520))
    # A predictable change loses the part that was imputed.
    growth = np.exp(np.cumsum(0.1 + NOISE / 1000))
    growth[500] = np.nan
    assert missing_origins(growth) == list(range(496, 501))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("negative", "is_floored"), [(0.0, True), (-9999, False), (-0.5, False)])
def test_medians_are_floored_as_the_fit_floors_them(negative, is_floored):
    y = np.maximum(np.linspace(30, -3, 200) + np.random.default_rng(1).standard_normal(200), 0)
    y[180] = negative
    medians = bx.backtest(bx.AutoBCTAR(), y, 150).median
    fit = bx.AutoBCTAR().fit(y[:150])
    for value, median in zip(y[150:], medians, strict=True):
        assert median == pytest.approx(fit.forecast().median[0], abs=1e-6)
        fit.update(value)
    assert (medians.min() >= 0) == is_floored


@pytest.mark.parametrize("options", [{}, {"window": 100, "every": 50}], ids=str)
def test_one_warning_names_the_doubtful_values_of_training_and_test(options):
    y = NOISE.copy()
    y[[250, 450]] = 9999
    for call in (
        lambda: bx.backtest(SMALL, y, **options),
        lambda: bx.backtest(BASE.Naive(), y, **options),
        lambda: bx.race({"ours": SMALL, "naive": BASE.Naive()}, y, **options),
    ):
        with pytest.warns(UserWarning) as notes:
            call()
        (doubt,) = [str(note.message) for note in notes if "doubtful" in str(note.message)]
        assert "position 250" in doubt and "position 450" in doubt
