import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bctx_fast as bx
from bctx_fast.pooled import unrest
from bctx_fast.pooled.modelled import Marks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def autoregressions(series=30, dates=600):
    noise = np.random.default_rng(0).normal(size=(dates, series))
    return pd.DataFrame(50 + lfilter([1], [1, -0.6], noise, axis=0))


def test_unrest_follows_its_formula():
    generator = np.random.default_rng(0)
    values = generator.normal(size=(80, 3)) * np.where(np.arange(80) // 20 == 1, 30, 1)[:, None]
    values[generator.random(values.shape) < 0.2] = np.nan
    gaps = generator.integers(0, 3, values.shape).astype(np.int32)
    typical_steps = np.array([1.0, 2.0, np.nan])
    marks = Marks.unread(3)
    is_unsettled = np.zeros(values.shape, bool)
    unrest._follow(values, gaps, typical_steps, marks, is_unsettled)

    for series in range(2):
        own = pd.Series(values[:, series]).dropna()
        steps = own.diff().abs() / typical_steps[series] / np.sqrt(1 + gaps[own.index, series])
        expected = steps.clip(upper=64).fillna(1.0).ewm(halflife=4, adjust=False).mean()
        assert marks.unrest[series] == pytest.approx(expected.iloc[-1])
        last_crossing = (expected > 7).where((expected > 7) | (expected <= 2.5)).ffill().astype(bool)
        assert np.flatnonzero(is_unsettled[:, series]).tolist() == expected.index[last_crossing].tolist() != []
    assert not is_unsettled[:, 2].any()


@pytest.mark.parametrize("factor", [10, 20, 100, 1e4])
def test_a_change_of_unit_does_not_widen_the_other_series(factor):
    clean = autoregressions()
    spoilt = clean.copy()
    spoilt.iloc[400:, 0] *= factor
    model = bx.Pooled(bx.BCTAR(1, 2))
    expected = model.fit(clean).forecast()[1].volatility
    assert model.fit(spoilt).forecast()[1].volatility == pytest.approx(expected, rel=0.03)


def test_unrest_does_not_depend_on_how_dates_are_batched():
    panel = autoregressions(4, 200)
    panel.iloc[160:, 0] *= 12
    model = bx.Pooled(bx.BCTAR(1, 2))
    at_once = model.fit(panel[:150]).update(panel[150:])
    in_parts = model.fit(panel[:150])
    for start in range(150, 200, 7):
        in_parts.update(panel[start : start + 7])
    assert at_once.nobs == in_parts.nobs < model.fit(panel[:150]).nobs + 4 * 50 - 20
    assert at_once.log_evidence == pytest.approx(in_parts.log_evidence)
