"""`Joint` as a user meets it: fits, portfolios, updates and backtests."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx

POOLED = bx.Joint(bx.Pooled(bx.BCTForest("volatility", depth=0)))
BOOK = {"d": 1e6, "a": -4e5, "c": 2e5}


def market(dates=500, names="dacb", seed=0):
    """Prices whose log returns have the correlation 0.5, and a common volatility that clusters."""
    rng = np.random.default_rng(seed)
    log_volatility = np.zeros(dates)
    for date in range(1, dates):
        log_volatility[date] = 0.97 * log_volatility[date - 1] + 0.08 * rng.normal()
    shocks = rng.normal(size=(dates, 1)) + rng.normal(size=(dates, len(names)))
    returns = 0.005 * np.exp(log_volatility)[:, None] * shocks
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), pd.bdate_range("2020-01-01", periods=dates), list(names))


PRICES = market()


def fitted(prices, model=POOLED):
    return model.fit(prices, transform="logreturn")


@pytest.fixture(scope="module")
def fit():
    return fitted(PRICES, bx.Joint())


@pytest.fixture(scope="module")
def ahead(fit):
    return fit.forecast(5)


def assert_positive_definite(matrices):
    assert np.linalg.eigvalsh(matrices).min() > 0


def test_the_paths_and_the_moments_describe_one_distribution(ahead):
    assert ahead.names == list("dacb")
    assert ahead.samples.shape == (10_000, 5, 4)
    np.testing.assert_array_equal(ahead.samples[:, :, 1], ahead["a"].samples)
    np.testing.assert_allclose(ahead.covariance[:, 1, 1], ahead["a"].variance)
    np.testing.assert_allclose(ahead.mean[:, 1], ahead["a"].mean)
    np.testing.assert_allclose(np.corrcoef(ahead.samples[:, 0].T), ahead.correlation[0], atol=0.03)
    assert np.abs(ahead.correlation[:, 0, 1:] - 0.5).max() < 0.15
    assert_positive_definite(ahead.covariance)
    assert ahead.log_density({"a": 0.01}) == pytest.approx(ahead["a"].log_density(0.01)[0])
    assert ahead.index[0] == PRICES.index[-1] + pd.offsets.BDay()
    assert len(ahead.to_frame()) == 20


def test_each_series_keeps_its_margin(fit, ahead):
    alone = fit.model.margins.fit(PRICES, transform="logreturn").forecast(5)["c"]
    assert ahead["c"].value_at_risk()[0] == pytest.approx(alone.value_at_risk()[0])
    np.testing.assert_allclose(ahead["c"].cumulative().volatility, alone.cumulative().volatility, rtol=0.04)


def test_a_portfolio_is_bought_and_held(ahead):
    book = ahead.portfolio(BOOK)
    amounts = np.array([BOOK.get(name, 0) for name in ahead.names])
    held = np.expm1(ahead.samples.cumsum(axis=1)) @ amounts
    # All but the few paths on which a return is capped.
    assert np.isclose(book.cumulative().samples, held).mean() > 0.998
    assert book.value_at_risk(0.05)[0] == pytest.approx(-np.quantile(held[:, 0], 0.05), rel=0.05)
    assert np.isfinite(book.cumulative().log_density(0.0)).all()
    assert ahead.portfolio({"a": 1.0}).quantile(0.01)[0] == pytest.approx(np.expm1(ahead["a"].quantile(0.01)[0]), 0.005)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_portfolio_has_the_units_of_its_weights(ahead, unit):
    scaled = ahead.portfolio(pd.Series(BOOK) * unit).expected_shortfall()
    np.testing.assert_allclose(scaled, unit * ahead.portfolio(BOOK).expected_shortfall())


def test_contributions_sum_to_the_shortfall_and_a_hedge_is_negative(ahead):
    book = ahead.portfolio(BOOK)
    first = ahead.contributions(BOOK)
    whole = ahead.contributions(BOOK, cumulative=True)
    assert list(first.index) == list(BOOK)
    assert first.sum() == pytest.approx(book.expected_shortfall(0.025)[0])
    assert whole.sum() == pytest.approx(book.cumulative().expected_shortfall(0.025)[-1])
    assert first["a"] < 0 and whole["a"] < 0


def test_the_shortfall_of_a_short_position_is_stable_across_seeds():
    returns = 0.04 * np.random.default_rng(0).standard_t(3, (600, 2))
    wild = fitted(pd.DataFrame(np.exp(returns.cumsum(axis=0))))
    books = [wild.forecast(10, seed=seed).portfolio({0: -1.0, 1: 0.5}).cumulative() for seed in range(6)]
    shortfalls = np.array([book.expected_shortfall(0.025) for book in books])
    spread = shortfalls.std(axis=0) / shortfalls.mean(axis=0)
    assert spread[0] < 0.02
    assert spread[-1] < 0.06


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ({"a": 1, "zz": 1}, "'zz'"),
        ({"a": np.nan}, "'a' is NaN"),
        ({}, "empty"),
        ({"a": 0}, "empty"),
        ([1, 2, 3, 4], "dict or a Series"),
        (pd.Series([1, 2], ["a", "a"]), "more than once"),
    ],
)
def test_bad_weights_are_refused(ahead, weights, words):
    with pytest.raises(bx.InputError, match=words):
        ahead.portfolio(weights)


@pytest.mark.parametrize(
    "settings", [{"margins": bx.BCT()}, {"margins": bx.baselines.Naive()}, {"margins": "garch"}, {"df": 2}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(bx.InputError):
        bx.Joint(**settings)


@pytest.mark.parametrize(
    "margins", [POOLED.margins, bx.Pooled(bx.BCTAR(depth=2)), bx.BCTVolatility(depth=1), bx.baselines.GARCH(dist="t")]
)
def test_a_backtest_forecasts_as_a_saved_and_updated_fit_does(margins, tmp_path):
    model = bx.Joint(margins)
    prices = PRICES.copy()
    prices.iloc[-8:-6, 1] = np.nan
    run = bx.backtest(model, prices, -10, transform="logreturn")
    fitted(prices[:-10], model).update(prices[-12:-7]).save(tmp_path / "book.bctx")
    ahead = bx.load(tmp_path / "book.bctx").update(prices[-7:-1]).forecast(2, paths=200)
    np.testing.assert_allclose(ahead.covariance[0], run.covariance[-1], rtol=1e-6)
    assert ahead.log_density(run.actual[-1]) == pytest.approx(run.log_density[-1])
    assert ahead.portfolio(BOOK).value_at_risk()[0] == pytest.approx(run.portfolio(BOOK).value_at_risk()[-1], rel=0.02)
    np.testing.assert_allclose(run["c"].variance, run.covariance[:, 2, 2])


def test_results_can_be_pickled_and_outlive_an_update():
    fit = fitted(PRICES[:-5])
    untouched = pickle.loads(pickle.dumps(fit)).forecast(3, paths=200)
    ahead = fit.forecast(3, paths=200)
    fit.update(PRICES[-5:])
    np.testing.assert_array_equal(ahead.samples, untouched.samples)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ahead))["a"].samples, untouched["a"].samples)


def test_the_order_of_the_columns_changes_nothing():
    forward = fitted(PRICES).forecast(2, paths=200)
    backward = fitted(PRICES.iloc[:, ::-1]).forecast(2, paths=200)
    np.testing.assert_array_equal(forward.samples, backward.samples[:, :, ::-1])


def test_a_strict_update_takes_a_crash_and_refuses_a_slip():
    fit = fitted(PRICES[:-1])
    last = PRICES[-1:]
    for wrong in (last * [1, 100, 1, 1], last * 100, last * [1, -1, 1, 1], PRICES[-3:] * 1.001):
        with pytest.raises(bx.InputError, match="strict"):
            fit.update(wrong, strict=True)
    assert fit.to_frame()["last"].max() == PRICES.index[-2]
    calm = fit.forecast().portfolio(BOOK).value_at_risk()
    with pytest.warns(UserWarning, match="doubtful"):
        copy.copy(fit).update(last * [1, 0.55, 1, 1])
    fit.update(last * 0.55, strict=True)
    assert fit.forecast().portfolio(BOOK).value_at_risk() > 1.5 * calm


def test_a_revision_gives_the_fit_of_the_corrected_panel():
    corrected = PRICES.copy()
    corrected.iloc[-3, 0] *= 1.01
    revised = fitted(PRICES).update(corrected[-4:], revise=True, strict=True)
    np.testing.assert_allclose(revised.forecast().covariance, fitted(corrected).forecast().covariance)


def test_duplicate_constant_halted_and_late_series():
    prices = PRICES.assign(twin=3 * PRICES["a"], flat=7.0)
    prices.iloc[:400, 0] = np.nan
    prices.iloc[300:440, 2] = prices.iloc[299, 2]
    with pytest.warns(UserWarning, match="flat"):
        ahead = fitted(prices).forecast(3, paths=2000)
    assert ahead.names == [*"dacb", "twin"]
    assert_positive_definite(ahead.covariance)
    assert ahead.correlation[0, 1, 4] > 0.99
    assert np.abs(ahead.correlation[0, 1, [0, 2]] - 0.5).max() < 0.17
    assert ahead.portfolio({"a": 1, "twin": -1}).volatility[0] < 0.15 * ahead["a"].volatility[0]
    with pytest.raises(bx.InputError, match=r"'flat'.*too few values that vary"):
        ahead.portfolio({"flat": 1})


@pytest.mark.parametrize("count", [1, 70, 130])
def test_one_series_or_more_series_than_dates(count):
    ahead = fitted(market(60, range(count))).forecast(2, paths=100)
    assert_positive_definite(ahead.covariance)
    deviation = ahead.portfolio(dict.fromkeys(range(count), 1 / count)).volatility[0]
    assert deviation == pytest.approx(np.sqrt(ahead.covariance[0].mean()), rel=0.1)
    assert ahead.correlation[0].mean() > 0.3


@pytest.mark.parametrize("model", [POOLED, bx.Joint(bx.baselines.EWMA())])
def test_a_series_may_join_in_an_update(model):
    fit = fitted(PRICES.iloc[:300, :3], model).update(PRICES[300:])
    assert fit.names == list("dacb")
    assert fit.forecast().correlation[0, 3, :3] == pytest.approx(0.5, abs=0.17)
    assert "copula" in fit.summary()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (POOLED, {"retrain_every": 8, "window": 300, "calibrate": True}),
        (POOLED, {"horizon": 3, "refit_every": 4, "paths": 100}),
        (bx.baselines.DCC(), {"horizon": 2, "paths": 100}),
    ],
)
def test_a_backtest_never_looks_ahead(model, options):
    changed = PRICES.copy()
    changed.iloc[-10:] *= np.exp(np.random.default_rng(1).normal(0, 0.03, (10, 4)))
    runs = [bx.backtest(model, prices, -20, transform="logreturn", **options) for prices in (PRICES, changed)]
    for figure in (
        lambda run: run.covariance,
        lambda run: run.portfolio(BOOK).cumulative().value_at_risk(),
        lambda run: run["a"].cumulative().value_at_risk(),
    ):
        first, second = map(figure, runs)
        np.testing.assert_allclose(first[:11], second[:11], rtol=1e-9)
        assert not np.allclose(first[11], second[11], rtol=1e-6, atol=0)


def test_a_portfolio_backtest_scores_the_profits_of_its_weights_by_date(tmp_path):
    prices = PRICES.copy()
    prices.iloc[-15, 1] = np.nan
    run = bx.backtest(POOLED, prices, -40, transform="logreturn", horizon=4, every=4, paths=200)
    weights = pd.DataFrame([BOOK, {"d": 0, "a": 0, "c": 0}, BOOK], PRICES.index[[-40, -32, -28]])
    book = run.portfolio(weights)
    held = (prices / prices.shift(4) - 1)[list(BOOK)] @ pd.Series(BOOK)
    expected = held.iloc[-37::4].to_numpy(copy=True)
    expected[2] = np.nan
    np.testing.assert_allclose(book.cumulative().actual, expected)
    assert np.isfinite(book.scores()).all(axis=None)
    book.report(tmp_path / "book.html")
    assert "historical" in (tmp_path / "book.html").read_text()
    with pytest.raises(bx.InputError, match="after the first test date"):
        run.portfolio(weights[1:])


def test_calibration_mends_a_copula_that_misses_a_books_tails():
    """The spread of two series has heavy tails, which normal margins and a normal copula cannot give it."""
    rng = np.random.default_rng(0)
    common = rng.normal(size=1600)
    returns = pd.DataFrame({"x": common + 0.1 * rng.standard_t(2.5, 1600), "y": common})
    model = bx.Joint(bx.baselines.EWMA(0.99), df=np.inf)
    spread = {"x": 1, "y": -1}
    plain = bx.backtest(model, returns, 1000).portfolio(spread)
    calibrated = bx.backtest(model, returns, 1000, calibrate=True).portfolio(spread)
    assert plain.var_test(0.2).kupiec_p_value < 0.01 < calibrated.var_test(0.2).kupiec_p_value
    ahead = model.fit(returns[:-1]).forecast(2, calibrate=True)
    assert ahead.portfolio(spread).value_at_risk(0.2)[0] == pytest.approx(calibrated.value_at_risk(0.2)[-1], rel=0.2)
    assert ahead.contributions(spread).sum() == pytest.approx(ahead.portfolio(spread).expected_shortfall(0.025)[0])


def test_the_standard_error_of_a_first_step_is_its_spread_across_seeds(fit):
    books = [fit.forecast(1, paths=16, seed=seed).portfolio(BOOK).cumulative() for seed in range(30)]
    for figure, arguments in [("value_at_risk", [0.01]), ("expected_shortfall", [0.025])]:
        spread = np.std([getattr(book, figure)(*arguments) for book in books], ddof=1)
        stated = np.mean([book.standard_error(figure, *arguments) for book in books])
        assert stated == pytest.approx(spread, rel=0.4)


def test_an_exact_first_step_has_no_standard_error():
    book = bx.BCTVAR(depth=0).fit(PRICES.diff()[1:]).forecast(2, paths=100).portfolio(BOOK)
    first, second = book.standard_error("value_at_risk", 0.01)
    assert first == 0 < second


def test_a_short_wide_panel_gives_about_the_true_risk_on_every_date():
    rng = np.random.default_rng(0)
    returns = pd.DataFrame(rng.normal(size=(100, 1)) + rng.normal(size=(100, 120)))
    deviations = np.sqrt(bx.backtest(bx.Joint(), returns, 60).covariance.mean(axis=(1, 2)))
    assert deviations == pytest.approx(np.ones(40), abs=0.35)


@pytest.mark.parametrize("model", [POOLED, POOLED.margins, bx.Joint(bx.baselines.EWMA())])
def test_prices_without_a_transform_are_warned_of(model):
    with pytest.warns(UserWarning, match="look like prices"):
        model.fit(PRICES)
    with pytest.warns(UserWarning, match="look like prices"):
        bx.backtest(model, PRICES, 495)


def test_a_hedge_does_not_cover_the_dates_that_one_leg_missed():
    prices = PRICES[:-1].copy()
    prices.iloc[-3:, :2] = np.nan
    prices.iloc[-1:, 2] = np.nan
    fit = fitted(prices[:-5]).update(prices[-5:])
    ahead = fit.forecast(1)
    spans = np.array([4, 4, 2, 1])
    shared = np.minimum.outer(spans, spans) / np.sqrt(np.outer(spans, spans))
    daily = fit._tracker.dependence.prospect(np.array([3, 0, 2, 1])).correlation().matrix()
    assert ahead.correlation[0] == pytest.approx(daily * shared)
    assert np.corrcoef(ahead.samples[:, 0].T) == pytest.approx(daily * shared, abs=0.04)
    hedge = np.array([1, 0, 0, -1])
    variance = ahead.portfolio({"d": 1, "b": -1}).variance[0]
    assert variance == pytest.approx(hedge @ ahead.covariance[0] @ hedge, rel=0.05)

    run = bx.backtest(POOLED, pd.concat([prices, PRICES[-1:]]), len(prices) - 5, transform="logreturn")
    assert run.covariance[-1] == pytest.approx(ahead.covariance[0])
