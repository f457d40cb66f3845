"""The time and memory of joint fits and of portfolios' forecasts."""

import warnings
from pathlib import Path

import bctx_fast as bx

from .common import extra_megabytes, in_units, ratio
from .pooled import _shares, market

LARGE = 500
SMALL = 50


def ten_day_risk(fit):
    book = fit.forecast(10).portfolio(dict.fromkeys(fit.names, 1.0))
    return book.cumulative().expected_shortfall(0.025)


@in_units("over pymgarch's DCC with t errors, on 20 shares; target 0.1")
def track_fit():
    import pymgarch

    shares = _shares().iloc[:, :20]
    with warnings.catch_warnings(action="ignore"):
        return ratio(lambda: bx.Joint().fit(shares), lambda: pymgarch.DCC(dist="t").fit(shares), 1)


@in_units("500 series over 50; target 15")
def track_fit_growth():
    large = market(LARGE)
    small = market(SMALL)
    return ratio(lambda: bx.Joint().fit(large), lambda: bx.Joint().fit(small), 1)


@in_units("500 series over 50; target 15")
def track_forecast_growth():
    large = bx.Joint().fit(market(LARGE))
    small = bx.Joint().fit(market(SMALL))
    return ratio(lambda: ten_day_risk(large), lambda: ten_day_risk(small), 2)


@in_units("MB beyond the input, for a fit and a ten-day portfolio of 500 series; target 2,000")
def track_memory():
    setup = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from benchmarks.joint import LARGE, bx, market, ten_day_risk
ten_day_risk(bx.Joint().fit(market(10, 500)))
panel = market(LARGE)
"""
    return extra_megabytes(setup, "ten_day_risk(bx.Joint().fit(panel))")


for benchmark in (track_fit, track_fit_growth, track_forecast_growth, track_memory):
    benchmark.timeout = 900
