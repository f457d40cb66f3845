"""Calibration, and the tests of a value at risk."""

import numpy as np
import pytest
from scipy import stats

import bctx_fast as bx
from bctx_fast.evaluation.coverage import traffic_light


@pytest.fixture(scope="module")
def heavy():
    return np.random.default_rng(0).standard_t(3, 9000)


def test_calibration_mends_tails_that_the_model_has_wrong(heavy):
    plain, mended = (bx.backtest(bx.BCTARCH(1, 0), heavy, 3000, refit_every=500, calibrate=c) for c in (False, True))
    assert plain.var_test(0.05).kupiec_p_value < 0.001 and plain.es_test(0.01).p_value < 0.001
    assert min(mended.var_test(0.05).kupiec_p_value, mended.var_test(0.01).kupiec_p_value) > 0.05
    assert stats.kstest(mended.pit, "uniform").pvalue > 0.05 and mended.log_score == plain.log_score


def test_a_fit_keeps_its_transforms_through_updates_and_saves(heavy, tmp_path):
    model = bx.BCTAR(1, 1)
    fit, late = model.fit(heavy[:2500]), model.fit(heavy[:2500]).update(heavy[2500:2600])
    fit.forecast(calibrate=True)
    fit.update(heavy[2500:2599]).save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx").update(heavy[2599])
    fit._history.complete = False
    expected = bx.backtest(model, heavy[:2601], 2500, calibrate=True).value_at_risk()[-1]
    assert [each.forecast(calibrate=True).value_at_risk()[0] for each in (fit, late)] == pytest.approx([expected] * 2)
    mended, plain = (fit.forecast(3, calibrate=c).value_at_risk(0.1) for c in (True, False))
    assert (mended < 0.9 * plain).all()
    for cause, bad in {
        "did not keep": model.fit(heavy, keep_data=False),
        "at least 100": model.fit(heavy[:50]),
        "discrete": bx.BCT(1).fit("aab" * 99),
    }.items():
        with pytest.raises(bx.InputError, match=cause):
            bad.forecast(calibrate=True)


def test_the_traffic_light_has_basels_zones():
    lights = [traffic_light(np.arange(250) < count, 0.01) for count in (0, 4, 5, 9, 10)]
    assert [light.zone for light in lights] == ["green", "green", "yellow", "yellow", "red"]
    assert [light.probability for light in lights] == pytest.approx([0.0811, 0.8922, 0.9588, 0.9997, 0.9999], abs=1e-4)


def test_the_shortfall_test_holds_its_level():
    model = bx.BCTAR(0, 0, intercept=False, prior=bx.KnownVariance(1.0))
    runs = [bx.backtest(model, np.random.default_rng(seed).normal(size=520), 20) for seed in range(400)]
    tests, y = [run.es_test() for run in runs], runs[0].actual
    assert tests[0].statistic == pytest.approx(1 + y[y < -1.959964].sum() / (500 * 0.025 * 2.337803), abs=1e-5)
    for level in (0.05, 0.2, 0.5):
        assert stats.binomtest(sum(test.p_value < level for test in tests), 400, level).pvalue > 0.005


def test_overlapping_sums_are_thinned_before_they_are_tested(heavy):
    for every, n in ((1, 30), (4, 25), (10, 30)):
        assert (
            bx.backtest(bx.baselines.Naive(), heavy, -309, horizon=10, every=every, paths=200).cumulative().var_test().n
            == n
        )
