"""Simulated panels, as wide frames on working days."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def _frame(values):
    return pd.DataFrame(values, pd.bdate_range("2015-01-01", periods=len(values))).add_prefix("s")


def returns(series=6, dates=400, seed=0):
    """Returns whose volatility follows one persistent factor, and jumps after a fall of the market."""
    rng = np.random.default_rng(seed)
    market = rng.normal(size=dates)
    log_volatility = lfilter([0, 1], [1, -0.95], 0.12 * rng.normal(size=dates)) + 0.6 * (np.roll(market, 1) < -1)
    errors = 0.6 * market[:, None] + 0.7 * rng.standard_t(6, (dates, series))
    return _frame(0.01 * np.exp(log_volatility)[:, None] * errors)


def levels(series=6, dates=400, seed=0):
    """Autoregressions that share some of their shocks, and rise after a large fall."""
    rng = np.random.default_rng(seed)
    shocks = 0.5 * rng.normal(size=(dates, 1)) + rng.normal(size=(dates, series))
    return _frame(lfilter([1], [1, -0.7], shocks + 1.5 * (np.roll(shocks, 1, axis=0) < -1), axis=0))


def symbols(series=6, dates=400, seed=0):
    return _frame(np.digitize(levels(series, dates, seed), [0.0, 1.5]))
