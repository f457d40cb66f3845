"""A missing value keeps its place, and is not scored."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bctx_fast as bx
from tests.examples import documented_base

pytestmark = pytest.mark.filterwarnings("ignore:.*missing")
FIXED = bx.BCTAR(2, 3, 0.0, prior=bx.NormalInverseGamma(1, 1))


def holed(y, *places):
    return np.where(np.isin(np.arange(len(y)), places), np.nan, y)


@pytest.mark.parametrize(
    "model", [FIXED, bx.BCTVolatility(2), bx.AutoBCTAR(), bx.BCTX(documented_base()(), 2)], ids=repr
)
def test_results_keep_a_row_for_each_value_given(model, y):
    gappy = holed(y, 100, 101, 350)
    fit, run = model.fit(gappy), bx.backtest(model, gappy, 300)
    assert np.flatnonzero(np.isnan(fit.residuals()[::-1])).tolist() == [49, 298, 299]
    assert fit.nobs == len(fit.residuals()) - 3 and np.isfinite(fit.forecast(3, paths=100).mean).all()
    assert (
        np.flatnonzero(np.isnan(run.log_density)).tolist() == [50]
        and np.isfinite([*run.mean, run.mse, run.log_score]).all()
    )


@given(st.sets(st.integers(20, 118), max_size=12), st.integers(15, 119))
def test_stand_ins_do_not_depend_on_how_the_series_is_cut(places, cut):
    y = holed(bx.simulate("sim1", 120, seed=2), *places - {cut - 1})
    whole, pieces = FIXED.fit(y), FIXED.fit(y[:cut])
    for value in y[cut:]:
        pieces.update(value)
    assert (pieces.nobs, pieces.log_evidence) == pytest.approx((whole.nobs, whole.log_evidence))
    assert bx.backtest(FIXED, y, cut).mean == pytest.approx(bx.backtest(FIXED, y, 15).mean[cut - 15 :])


def test_a_search_with_gaps_equals_separate_fits(y):
    gappy = holed(y, 50, 51, 200)
    found = bx.select(bx.BCTAR(depth=3), gappy, [1, 2], 9)
    for order, thresholds, evidence, _ in found.table.itertuples(index=False):
        assert bx.BCTAR(order, 3, thresholds).fit(gappy, hold_back=3).log_evidence == pytest.approx(evidence)


def test_a_season_stays_in_phase_across_a_gap(rng):
    season = 30 + 20 * np.sin(np.arange(12) * np.pi / 6)
    y = holed(np.tile(season, 15) + rng.normal(0, 0.3, 180), 176)
    assert bx.BCTAR(12, 0).fit(y).forecast(12).mean == pytest.approx(season, abs=1.5)


def test_a_gap_never_looks_calm(rng):
    y = bx.simulate("arch_b", 1500, seed=0)
    for model in (bx.BCTVolatility(0), bx.BCTARCH(3, 0)):
        gap, calm = (model.fit(y).update(np.full(30, fill)).forecast().volatility[0] for fill in (np.nan, 1e-3))
        assert gap == pytest.approx(y.std(), rel=0.3) and gap > 1.1 * calm


def test_symbols_may_be_missing():
    assert bx.BCT(1).fit(["a", "b", None, "a", "b", "a"]).nobs == 4
