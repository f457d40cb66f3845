"""Tests of a fit's residuals."""

import numpy as np

from bctx_fast.report.records import Residuals
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats


def autocorrelations(values: Floats, lags: int) -> Floats:
    apart = values - values.mean()
    return np.array([apart[lag:] @ apart[:-lag] for lag in range(1, lags + 1)]) / (apart @ apart or 1.0)


def _arch_lm(residuals: Floats, lags: int) -> float:
    """n times the R-squared of the squared residuals on their own lags."""
    squares = np.lib.stride_tricks.sliding_window_view(residuals**2, lags + 1)
    squares = squares - squares.mean(axis=0)
    past, now = squares[:, :-1], squares[:, -1]
    return float(len(now) * now @ past @ np.linalg.lstsq(past, now)[0] / (now @ now or 1.0))


def diagnose(errors: Residuals, lags: int) -> "pd.DataFrame":
    from scipy import stats

    _, residuals, pit = errors
    n = len(residuals)
    if n < 2 * checks.whole("lags", lags, 1) + 3:
        raise InputError(f"Too few values: {n} residuals cannot test {lags} lags. Use fewer lags or a longer series.")
    ljung_box = n * (n + 2) * np.sum(autocorrelations(residuals, lags) ** 2 / (n - np.arange(1, lags + 1)))
    engle = _arch_lm(residuals, lags)
    rows = {
        "Ljung-Box": (ljung_box, stats.chi2.sf(ljung_box, lags), "autocorrelation is left"),
        "ARCH-LM": (engle, stats.chi2.sf(engle, lags), "volatility still clusters"),
        "PIT": (*stats.kstest(pit, "uniform")[:2], "the errors have another shape"),
    }
    columns = ["statistic", "p_value", "a small p-value means"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("test")
