"""The fits in tests/fixtures, one of each kind. A new format version adds files; old ones never change.

python -m tests.saved_fits
"""

import json
import tempfile

import numpy as np
import pandas as pd

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.panel.batch import Outcome
from bctx_fast.panel.many import ManyFits
from bctx_fast.persistence.archive import VERSION
from tests.conftest import ROOT
from tests.examples import documented_base

FIXTURES = ROOT / "tests" / "fixtures"


def series(n=70):
    """Needs no random generator, whose streams may change."""
    return np.sin(np.arange(n) ** 1.7) * (1 + 0.5 * np.cos(np.arange(n) / 5))


def write_prices(file, rows):
    prices = pd.DataFrame({"Open": 1, "Close": 100 + series(73)}, pd.date_range("2024-01-01", periods=73))
    prices[rows].to_csv(file, date_format="%d/%m/%Y", float_format="%.4f")
    return str(file)


def make_fits():
    y = series()
    days = pd.Series(y, pd.bdate_range("2024-01-01", periods=70, tz="Europe/London"), name="close")
    return {
        "ar": bx.BCTAR(2, 3).fit(days),
        "ar, lean": bx.BCTAR(1, 2, bx.Quantiles([0.3, 0.7]), False, bx.KnownVariance(0.5)).fit(days, keep_data=False),
        "ar, exog": bx.BCTAR(1, 2).fit(y, np.cos(y), np.roll(y, 1)),
        "ar, whitened": bx.BCTAR(1, 2, prior=bx.NormalInverseGamma(1, 1)).fit(
            pd.Series(1e6 + y, pd.period_range("2000Q1", periods=70))
        ),
        "arch": bx.BCTARCH(1, 2, dist="t").fit(pd.Series(y)),
        "volatility": bx.BCTVolatility(1).fit(y),
        "auto": bx.AutoBCTAR().fit(y[:20].cumsum() + np.arange(20)),
        "discrete": bx.BCT(2).fit(np.where(y > 0, "up", "down")),
        "custom": bx.BCTX(documented_base()(), 2).fit(y),
    }


def carry_on(fit):
    """Update a fit, and return figures that depend on all that it holds."""
    new, extra = series(73)[70:], {}
    if fit._history.columns.exog:
        extra = {"exog": np.cos(new), "context": new}
    fit.update(["up", "up", "down"] if fit.alphabet else new + 1e6 * (max(fit.thresholds, default=0) > 1e5), **extra)
    forecast = fit.forecast(exog=0.5 if extra else None)
    figures = [
        fit.nobs,
        fit.log_evidence,
        fit.map_tree().posterior,
        forecast.mean[0],
        forecast.quantile(0.1)[0],
    ]
    return [
        *map(float, figures),
        float(np.sum(fit.residuals())) if fit._history.complete else 0.0,
        str(forecast.index[0]),
    ]


if __name__ == "__main__":
    fits = make_fits()
    ManyFits({name: Outcome(fit, None, []) for name, fit in fits.items()}).save(FIXTURES / f"format-{VERSION}.bctx")
    (FIXTURES / f"format-{VERSION}.json").write_text(
        json.dumps({name: carry_on(fit) for name, fit in fits.items()}, indent=1) + "\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--column", "Close", "--transform", "logreturn", "--depth", "2"]
        run(
            [
                "fit",
                write_prices(f"{folder}/old.csv", slice(70)),
                *flags,
                "--save",
                f"{FIXTURES}/format-{VERSION}-job.bctx",
            ]
        )
