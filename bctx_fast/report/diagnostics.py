"""Tests of a fit's residuals."""

import numpy as np

from bctx_fast.report.records import Residuals
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats


def autocorrelations(values: Floats, lags: int) -> Floats:
    """At lags 1 to `lags`. Those of a constant series are taken as 0."""
    from statsmodels.tsa.stattools import acf

    if np.ptp(values) == 0:
        return np.zeros(lags)
    return acf(values, nlags=lags, fft=True)[1:]


def _ljung_box(residuals: Floats, lags: int) -> tuple[float, float]:
    """The Q statistic and its p-value. `acorr_ljungbox` gives the same, but in time quadratic in the length."""
    from statsmodels.tsa.stattools import q_stat

    statistics, p_values = q_stat(autocorrelations(residuals, lags), len(residuals))
    return statistics[-1], p_values[-1]


def _arch_lm(residuals: Floats, lags: int) -> tuple[float, float]:
    """Engle's LM statistic and its p-value. Squares that are constant have no R-squared, and show no clustering."""
    from statsmodels.stats.diagnostic import het_arch

    if np.ptp(residuals[lags:] ** 2) == 0:
        return 0.0, 1.0
    # Without `store`, statsmodels 0.15 warns that the type of the result will change.
    statistic, p_value, *_ = het_arch(residuals, nlags=lags, store=True)
    return statistic, p_value


def diagnose(errors: Residuals, lags: int) -> "pd.DataFrame":
    """Ljung-Box and ARCH-LM tests of the standardised residuals, and a Kolmogorov-Smirnov test of the PIT values."""
    from scipy import stats

    residuals = errors.standardised
    lags = checks.whole("lags", lags, 1)
    # ARCH-LM's regression loses `lags` rows, fits lags + 1 coefficients, and is left two degrees of freedom.
    fewest = 2 * lags + 3
    if len(residuals) < fewest:
        raise InputError(
            f"Too few values: {len(residuals)} residuals cannot test {lags} lags. Use fewer lags or a longer series."
        )
    uniformity = stats.kstest(errors.pit, "uniform")
    rows = {
        "Ljung-Box": (*_ljung_box(residuals, lags), "the residuals are autocorrelated"),
        "ARCH-LM": (*_arch_lm(residuals, lags), "volatility still clusters"),
        "PIT": (uniformity.statistic, uniformity.pvalue, "the error distribution is misspecified"),
    }
    columns = ["statistic", "p_value", "a small p-value means"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("test")
