"""BCTVAR as it is used: recovery, frames of every kind, updates, backtests, searches and saved fits."""

import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR

import bctx_fast as bx
from bctx_fast import cli
from tests.naive_var import THRESHOLD_VAR, threshold_var

LINEAR = {"": ([[0.5, 0.2, 0.0], [-0.1, 0.4, 0.2], [0.2, 0.0, 0.6]], [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])}


@pytest.fixture(scope="module")
def frame():
    return threshold_var(600).set_axis(pd.date_range("2020-01-01", periods=600, tz="Europe/Paris"))


@pytest.fixture(scope="module")
def prices(frame):
    return 100 * np.exp(0.01 * frame.cumsum())


def assert_same(one, other):
    assert one.nobs == other.nobs
    assert_allclose(one.log_evidence, other.log_evidence, rtol=1e-9)
    assert_allclose(one.forecast(2, paths=50).samples, other.forecast(2, paths=50).samples, rtol=1e-6)


def fixed(fit):
    """The model whose defaults are those that this fit took from its data."""
    return bx.BCTVAR(fit.model.order, fit.model.depth, fit.thresholds, prior=fit.prior)


def test_recovers_a_threshold_var():
    fit = bx.BCTVAR(thresholds=0.0).fit(threshold_var(8000))
    assert fit.map_tree().states == list(THRESHOLD_VAR)
    assert fit.map_tree().posterior > 0.99
    for state, (lags, covariance) in THRESHOLD_VAR.items():
        assert_allclose(fit.coefficients(state).iloc[1:].T, lags, atol=0.12)
        assert_allclose(fit.covariance(state), covariance, rtol=0.08, atol=0.06)


def test_linear_data_costs_under_two_percent():
    y = threshold_var(700, states=LINEAR)
    run = bx.backtest(bx.BCTVAR(order=2), y, 300)
    values = y.to_numpy()
    theirs = [VAR(values[:t]).fit(2).forecast(values[t - 2 : t], 1)[0] for t in range(300, 700)]
    ours = np.column_stack([np.ravel(run[name].mean) for name in y])
    assert np.mean((ours - values[300:]) ** 2) / np.mean((theirs - values[300:]) ** 2) == pytest.approx(1, abs=0.02)
    assert bx.BCTVAR(order=2).fit(y).map_tree().states == [""]


@pytest.mark.parametrize("units", [(1e-30, 1e30), (1e9, 1e-9)])
def test_the_default_is_free_of_units(frame, units):
    plain = bx.BCTVAR(order=2).fit(frame)
    scaled = bx.BCTVAR(order=2).fit((frame + 1000) * units)
    assert_allclose(scaled.log_evidence + scaled.nobs * np.log(units).sum(), plain.log_evidence, rtol=1e-9)
    assert_allclose(scaled.forecast(3).mean / units - 1000, plain.forecast(3).mean, atol=1e-6)
    assert_allclose(scaled.forecast(3).correlation, plain.forecast(3).correlation, atol=1e-6)


def test_every_form_of_frame(frame):
    fit = bx.BCTVAR().fit(frame)
    long = frame.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    forms = [frame.to_numpy(), frame.to_numpy().tolist(), dict(frame.items()), long, frame.astype("Float64")]
    forms += [frame.rename_axis("ds").reset_index(), frame.set_axis([f"row {t}" for t in range(600)])]
    for form in forms:
        assert_same(bx.BCTVAR().fit(form), fit)
    assert fit.forecast(2).index.equals(pd.date_range("2021-08-23", periods=2, tz="Europe/Paris"))


@pytest.mark.parametrize("names", [[1, "1"], [("x", 1), ("x", 2)], [2.5, "<b>\n"], ["count", "state"]])
def test_odd_names(frame, names, tmp_path):
    odd = frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    fit = bx.BCTVAR(on=names[1]).fit(odd[:-1]).update(odd.iloc[-1])
    assert (fit.names, fit.on, fit.forecast().names) == (names, names[1:], names)
    assert_allclose(fit.log_evidence, bx.BCTVAR(on="b").fit(frame[:-1]).update(frame).log_evidence)
    assert "<b>" not in fit.summary().html
    assert (len(fit.diagnostics()), fit.params().shape[1]) == (6, 25)
    fit.save(tmp_path / "fit.bctx")
    assert bx.load(tmp_path / "fit.bctx").names == names


def test_contexts_on_several_columns(frame):
    model = bx.BCTVAR(depth=2, thresholds={"b": bx.Quantiles([0.3, 0.7]), "a": 0})
    fit = model.fit(frame)
    assert model == bx.BCTVAR(depth=2, on=["b", "a"], thresholds=[bx.Quantiles([0.3, 0.7]), [0]])
    assert fit.on == ["b", "a"]
    assert fit.thresholds == (tuple(frame["b"].quantile([0.3, 0.7])), (0.0,))
    symbols = 2 * np.searchsorted(fit.thresholds[0], frame["b"], "right") + (frame["a"] >= 0)
    assert fit.state_sequence(depth=1).tolist() == symbols[1:-1].astype(str).tolist()
    assert "the last row was (b low, a up)" in fit.summary()


def test_updates_of_every_form(frame):
    fit = bx.BCTVAR().fit(frame[:590])
    fit.update(frame[580:593][["b", "a"]]).update(frame.iloc[593]).update(frame.iloc[594].to_dict())
    fit.update(frame.iloc[595].to_numpy()).update(frame[596:].to_numpy()).update(frame[:0]).update([]).update(frame)
    assert_same(fit, fixed(fit).fit(frame))
    assert fit.state_sequence().index.equals(frame.index[5:])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([1.0, np.inf], "column 'b'.*infinity"),
        ([1.0, 2.0, 3.0], "2 series"),
        ({"a": 1.0}, "lack the column 'b'"),
        ({"a": 1.0, "b": 1.0, "c": 1.0}, "no column 'c'"),
        ({"a": 1.0, "b": "x"}, "text"),
        (pd.DataFrame({"a": [9.0], "b": [9.0]}, [pd.Timestamp("2020-06-01", tz="Europe/Paris")]), "revised"),
    ],
)
def test_a_refused_update_loses_nothing(frame, rows, message):
    fit = bx.BCTVAR().fit(frame)
    with pytest.raises(bx.InputError, match=message):
        fit.update(rows)
    assert_same(fit, bx.BCTVAR().fit(frame))


def test_a_wild_row_warns_and_can_be_undone_or_survived(frame):
    fit = bx.BCTVAR().fit(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="doubtful"):
            fit.update([1e12, 1e12])
    assert_same(fit, bx.BCTVAR().fit(frame))
    with pytest.warns(UserWarning, match="doubtful"):
        fit.update(np.vstack(([1e12, 1e12], frame[:20])))
    ahead = fit.forecast(3, paths=200)
    assert np.isfinite([fit.log_evidence, ahead.log_density([0, 0]), *ahead.covariance.ravel()]).all()


@pytest.mark.parametrize("transform", ["logreturn", "log", {"a": "diff"}, {"a": "log", "b": "return"}])
def test_transforms_updates_and_revisions(prices, transform):
    forward = {"logreturn": lambda y: np.log(y).diff(), "log": np.log, "diff": pd.Series.diff, None: pd.Series.copy}
    forward["return"] = pd.Series.pct_change
    by_name = transform if isinstance(transform, dict) else dict.fromkeys(prices, transform)
    modelled = pd.DataFrame({name: forward[by_name.get(name)](prices[name]) for name in prices}).dropna()
    fit = bx.BCTVAR().fit(prices[:500], transform=transform).update(prices[:-1]).update(prices.iloc[-1].tolist())
    assert_same(fit, fixed(fit).fit(modelled))
    assert fit.forecast()["a"].levels().median[0] == pytest.approx(prices["a"].iloc[-1], rel=0.03)

    corrected = prices.copy()
    corrected.iloc[300] *= 1.01
    assert_same(fit.update(corrected[300:301], revise=True), bx.BCTVAR().fit(corrected, transform=transform))


def test_missing_values(frame):
    gappy = frame.drop(frame.index[200])
    gappy.iloc[:10, 1] = gappy.iloc[100, 0] = gappy.iloc[-1, 0] = np.nan
    with pytest.warns(UserWarning, match="starts late|missing") as caught:
        fit = bx.BCTVAR(thresholds=0).fit(gappy)
    assert "first 10 rows are left out, as 'b' starts late" in str(caught[0].message)
    assert fit.nobs == 600 - 10 - 5 - 3
    assert fit.residuals().isna().sum().tolist() == [2, 0]
    with pytest.warns(UserWarning, match="starts late|missing"):
        assert_same(fixed(fit).fit(gappy[:50]).update(gappy), fit)
        assert_same(fit.update(frame[-1:], revise=True), bx.BCTVAR(thresholds=0).fit(gappy.fillna(frame[-1:])))


def test_a_missing_lag_widens_the_forecast():
    walks = np.random.default_rng(0).standard_normal((2000, 2)).cumsum(axis=0)
    fit = bx.BCTVAR(order=2, depth=0).fit(walks)
    with pytest.warns(UserWarning, match="missing"):
        ahead = fit.update([np.nan, walks[-1, 1]]).forecast(2, paths=40_000)
    assert 1.5 < ahead.covariance[0, 0, 0] < 2.8
    assert ahead.covariance[0, 1, 1] == pytest.approx(1, abs=0.1)
    assert_allclose(np.cov(ahead.samples[:, 0].T), ahead.covariance[0], atol=0.05)


def test_constant_and_duplicate_columns_leave_the_tree_alone(frame, tmp_path):
    untidy = frame.assign(copy=frame["a"], total=3 + frame["a"] - 2 * frame["b"], zero=0.0)
    untidy.insert(0, "peg", 7.8)
    with pytest.warns(UserWarning, match="'peg' is constant; 'copy' is an exact linear function of 'a'; 'total'"):
        fit = bx.BCTVAR().fit(untidy[:-1]).update(untidy)
    plain = bx.BCTVAR().fit(frame[:-1]).update(frame)
    assert (fit.log_evidence, fit.on) == (plain.log_evidence, ["a"])
    fit.save(tmp_path / "fit.bctx")
    for horizon in (1, 3):
        ahead = bx.load(tmp_path / "fit.bctx").forecast(horizon)
        peg, a, b, copy, total, zero = ahead.samples.T
        assert_allclose(ahead.mean[:, 1:3], plain.forecast(horizon).mean)
        assert_allclose([peg - 7.8, copy - a, total - (3 + a - 2 * b), zero], 0, atol=1e-4)
        assert np.isfinite(np.linalg.cholesky(ahead.covariance)).all()
    assert ahead.log_density(untidy.iloc[0]) == pytest.approx(plain.forecast().log_density(frame.iloc[0]))
    with pytest.warns(UserWarning, match="break that rule"):
        fit.update(untidy.iloc[-1].to_dict() | {"copy": 1.0})
    with pytest.raises(bx.InputError, match="'peg' is constant, so it cannot be a context"):
        bx.BCTVAR(on="peg").fit(untidy)


def test_a_column_with_no_noise_is_named(frame):
    for column in (np.arange(600), frame["a"].shift().fillna(0)):
        with pytest.warns(UserWarning, match="'c' follows exactly from the rows before"):
            bx.BCTVAR().fit(frame.assign(c=column))


def test_short_and_wide_frames_give_finite_forecasts():
    rng = np.random.default_rng(0)
    for shape in ((6, 2), (12, 20)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ahead = bx.BCTVAR(order=2).fit(rng.standard_normal(shape)).forecast(30, paths=200)
        assert np.abs(ahead.mean).max() < 10
        assert (np.linalg.eigvalsh(ahead.covariance) > 0).all()


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"on": "z"}, None, "'z', which is no column"),
        ({"on": []}, None, "at least one"),
        ({"on": "a", "thresholds": {"b": 0}}, None, "not in on="),
        ({"thresholds": [[0], [1]]}, None, "settings for 2 columns"),
        ({"on": ["a", "b"], "thresholds": np.arange(20.0)}, None, "441 symbols"),
        ({"prior": bx.NormalInverseGamma(1, 1)}, None, "must be NormalInverseWishart"),
        ({"prior": bx.NormalInverseWishart(1, 1)}, None, "need more than 1"),
        ({"prior": bx.NormalInverseWishart(4, [1, 1, 1])}, None, "psi has the shape"),
        ({"prior": bx.NormalInverseWishart(4, 1, np.zeros((2, 2)))}, None, "3 regressors and 2 series"),
        ({}, lambda y: y[:0], "Too few"),
        ({}, lambda y: y[:5], "Too few"),
        ({}, lambda y: y[[]], "no columns"),
        ({}, lambda y: y[::-1], "out of order"),
        ({}, lambda y: y * 0, "Every column is constant"),
        ({}, lambda y: y.assign(b=np.nan), "'b' has no values"),
        ({}, lambda y: y.assign(b="x"), "'b' holds text"),
        ({}, lambda y: y.assign(b=y["b"] * 1e80), "'b'.*Rescale"),
        ({}, lambda y: y.set_axis(["a", "a"], axis=1), "Two columns"),
        ({}, lambda y: np.zeros((9, 2, 2)), "shape"),
    ],
)
def test_bad_input(frame, settings, change, message):
    with pytest.raises(bx.InputError, match=message):
        bx.BCTVAR(**settings).fit(frame if change is None else change(frame))


@pytest.mark.parametrize("psi", [0, [1, -1], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1], [1, 2]], "1", np.nan])
def test_bad_priors(psi):
    with pytest.raises(bx.InputError, match="psi"):
        bx.NormalInverseWishart(4, psi)


@pytest.mark.parametrize("keep_data", [True, False])
def test_saved_and_pickled_fits_carry_on(prices, keep_data, tmp_path):
    model = bx.BCTVAR(2, 2, {"b": bx.Quantiles([0.4]), "a": None})
    fit = model.fit(prices[:500], transform="logreturn", keep_data=keep_data)
    fit.save(tmp_path / "fit.bctx")
    copies = [bx.load(tmp_path / "fit.bctx"), pickle.loads(pickle.dumps(fit))]
    earlier = fit.forecast()
    expected = fit.forecast().samples
    fit.update(prices)
    assert_array_equal(earlier.samples, expected)
    for copy in copies:
        assert (copy.model, copy.prior, copy.nobs) == (model, fit.prior, 497)
        assert_same(copy.update(prices), fit)


@pytest.mark.parametrize(("method", "refit_every"), [("average", 1), ("map", 1), ("average", 4)])
def test_backtest_is_forecasting_and_updating(prices, method, refit_every):
    # Not in sorted order, as the default context is the first column.
    prices = prices[["b", "a"]]
    returns = np.log(prices).diff()
    run = bx.backtest(bx.BCTVAR(order=2), prices, 580, method, refit_every, transform="logreturn")
    fit = bx.BCTVAR(order=2).fit(prices[:580], transform="logreturn")
    for origin in range(0, 20, refit_every):
        ahead = fit.update(prices[: 580 + origin]).forecast(1, method)
        assert_allclose(np.ravel(run.log_density)[origin], ahead.log_density(returns.iloc[580 + origin]), rtol=1e-7)
        assert_allclose(run.covariance[origin], ahead.covariance[0], rtol=1e-7)
        assert_allclose(np.ravel(run["a"].mean)[origin], ahead["a"].mean[0], rtol=1e-7)
    assert isinstance(run.portfolio({"a": 1, "b": -1}), bx.Backtest)


def test_backtest_of_several_steps_with_gaps(frame):
    gappy = frame.drop(frame.index[585])
    gappy.iloc[588, 1] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        run = bx.backtest(bx.BCTVAR(), gappy, 580, horizon=3, paths=4000)
        ahead = bx.BCTVAR().fit(gappy[:580]).update(gappy[:592]).forecast(3)
    assert_allclose(run["b"].mean[12], ahead["b"].mean, atol=0.08)
    assert_allclose(run.covariance[12], ahead.covariance[0], rtol=1e-7)


def test_calibration_repairs_heavy_tails():
    y = np.random.default_rng(0).standard_t(3, (3000, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = bx.BCTVAR(depth=0).fit(y)
    assert fit.forecast()[0].quantile(0.75)[0] > 1.0
    assert fit.forecast(calibrate=True)[0].quantile(0.75)[0] == pytest.approx(0.765, abs=0.15)


def test_select(frame):
    found = bx.select(bx.BCTVAR(depth=3), frame, orders=[1, 2], grid=[-0.5, 0.0, 0.5])
    assert (found.best.order, found.best.thresholds) == (1, (0.0,))
    assert found.fit.log_evidence == found.table["log_evidence"][0]
    for row in found.table.itertuples():
        assert_allclose(bx.BCTVAR(row.order, 3, row.thresholds).fit(frame).log_evidence, row.log_evidence)


def test_select_averages_its_forecasts():
    y = threshold_var(80, states=LINEAR)
    prior = bx.NormalInverseWishart(5, 1, cov=[1, 1, 1, 1, 0.1, 0.1, 0.1])
    found = bx.select(bx.BCTVAR(depth=2, prior=prior), y, orders=[1, 2], grid=3)
    densities = []
    for row in found.table.itertuples():
        own = bx.NormalInverseWishart(5, 1, cov=prior.cov[: 1 + 3 * row.order])
        densities.append(bx.BCTVAR(row.order, 2, row.thresholds, prior=own).fit(y).forecast().log_density([1, 0, -1]))
    ahead = found.forecast(2, paths=999)
    assert found.table["posterior"][0] < 0.9
    assert_allclose(np.exp(ahead.log_density([1, 0, -1])), found.table["posterior"] @ np.exp(densities), rtol=1e-4)
    assert ahead.samples.shape == (999, 2, 3)


def test_select_on_several_columns(frame):
    model = bx.BCTVAR(depth=2, on=["a", "b"])
    found = bx.select(model, frame * [1, 1e6], orders=1, grid=5)
    assert found.best.thresholds == bx.Quantiles(found.table["quantiles"][0])
    assert found.fit.thresholds[0][0] == pytest.approx(0, abs=0.3)
    assert_allclose(found.best.fit(frame * [1, 1e6]).log_evidence, found.table["log_evidence"][0])
    assert found.plot().get_xlabel() == "quantile of each column"
    assert bx.select(model, frame, orders=[1, 2], n_thresholds=0).best == model
    plt.close("all")


def test_descriptions(frame):
    fit = bx.BCTVAR(thresholds=0).fit(frame)
    for words in (
        "a, cut at 0",
        "gain over one VAR",
        "Equations in state 10: the last two a values were down, then up",
    ):
        assert words in fit.summary()
    assert fit.explain()["weight"].sum() == pytest.approx(1)
    assert fit.spells()["length"].sum() == fit.nobs
    assert_allclose(fit.residuals().std(), 1, atol=0.03)
    assert bx.BCTVAR(thresholds=0).fit(fit.simulate(3000, seed=0)).map_tree().states == fit.map_tree().states
    for kind in ("tree", "states", "spells", "diagnostics"):
        assert fit.plot(kind, series="b").has_data()
    plt.close("all")


def test_command(prices, tmp_path, capsys):
    def run(*arguments):
        status = cli.run(["var", *map(str, arguments)])
        return status, *capsys.readouterr()

    prices = prices.tz_localize(None).rename_axis("date")
    old, new, saved = (tmp_path / name for name in ("old.csv", "new.csv", "fit.bctx"))
    prices[:500].to_csv(old)
    prices[490:].assign(other=1).to_csv(new)
    flags = ["--transform", "logreturn", "--on", "b", "--order", "2", "--thresholds", "0"]
    status, text, _ = run(old, *flags, "--save", saved, "--output", tmp_path / "ahead.csv", "--horizon", 3)
    assert status == 0
    assert "b, cut at 0" in text
    assert len(pd.read_csv(tmp_path / "ahead.csv")) == 6

    fit = bx.BCTVAR(2, thresholds=0, on="b").fit(prices[:500], transform="logreturn").update(prices)
    record = json.loads(run(saved, "--append", new, "--json")[1])
    assert_allclose(record["covariance"], fit.forecast(10).covariance, rtol=1e-6)
    assert bx.load(saved).nobs == fit.nobs
    assert json.loads(run(old, "--transform", "logreturn", "--select", "--json", "--horizon", 1)[1])["order"] == 1
    for arguments, message in (([saved, "--order", 1], "has its model"), ([old, "--on", "z"], "no column")):
        status, _, error = run(*arguments)
        assert status == 2
        assert message in error
