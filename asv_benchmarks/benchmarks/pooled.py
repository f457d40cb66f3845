"""The time and memory of a pooled volatility forest."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bctx_fast as bx

from .common import data_file, extra_megabytes, in_units, ratio

SERIES = 3000
DATES = 5000
MODEL = bx.Pooled(bx.BCTForest("volatility"))


def market(series, dates=DATES):
    """Daily returns with one common factor, and log volatilities that are AR(1), partly common and partly their own."""
    generator = np.random.default_rng(0)
    returns = np.empty((dates, series))
    common = 0.0
    own = np.zeros(series)
    for date in range(dates):
        common = 0.98 * common + 0.07 * generator.normal()
        own = 0.97 * own + 0.06 * generator.normal(size=series)
        shocks = 0.6 * generator.normal() + generator.standard_t(6, series)
        returns[date] = np.exp(common + own) * shocks / 100
    return pd.DataFrame(returns, pd.bdate_range("2000-01-03", periods=dates), copy=False)


def _shares():
    prices = pd.read_csv(data_file("markets/daily_ftse64.csv.gz"), index_col="date", parse_dates=True)
    returns = 100 * np.log(prices.ffill()).diff().iloc[1:]
    is_holiday = (returns == 0).mean(axis=1) >= 0.9
    return returns[~is_holiday]


@in_units("over arch fitting one GJR-GARCH to each share; target 0.75")
def track_fit():
    from arch import arch_model

    shares = _shares()
    columns = [y.dropna().to_numpy() for _, y in shares.items()]

    def fit_each():
        return [arch_model(y, mean="Zero", o=1, dist="t").fit(disp="off") for y in columns]

    with warnings.catch_warnings(action="ignore"):
        return ratio(lambda: MODEL.fit(shares, n_jobs=1), fit_each, 3)


@in_units("times faster on two threads")
def track_two_threads():
    panel = market(SERIES // 10)
    return ratio(lambda: MODEL.fit(panel, n_jobs=1), lambda: MODEL.fit(panel, n_jobs=2), 2)


@in_units("3,000 series over 300; target 12")
def track_time_growth():
    large = market(SERIES)
    small = market(SERIES // 10)
    return ratio(lambda: MODEL.fit(large, keep_data=False), lambda: MODEL.fit(small, keep_data=False), 1)


@in_units("MB beyond the input; target 1,500")
def track_memory():
    setup = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from benchmarks.pooled import MODEL, SERIES, market
MODEL.fit(market(30, 2000))
panel = market(SERIES)
"""
    return extra_megabytes(setup, "MODEL.fit(panel, keep_data=False)")


@in_units("MB with keep_data=False; target 50")
def track_saved_file():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "market.bctx"
        MODEL.fit(market(SERIES), keep_data=False).save(file)
        return file.stat().st_size / 1e6


@in_units("over ManyFits of forests; target 0.1")
def track_update_and_forecast(series, keep_data):
    """One new date, and then the table of every series' next forecast."""
    rounds = 7
    panel = market(series, DATES + rounds + 1)
    training = panel[:DATES]

    def daily_job(fit):
        new_dates = iter(range(DATES, len(panel)))

        def work():
            date = next(new_dates)
            return fit.update(panel[date : date + 1]).forecast(n_jobs=1).to_frame()

        return work

    pooled = MODEL.fit(training, keep_data=keep_data)
    each_alone = bx.fit_many(MODEL.model, training, keep_data=keep_data)
    return ratio(daily_job(pooled), daily_job(each_alone), rounds)


track_update_and_forecast.params = [[64, 300], [True, False]]
track_update_and_forecast.param_names = ["series", "keep_data"]
for benchmark in (track_fit, track_time_growth, track_memory, track_saved_file, track_update_and_forecast):
    benchmark.timeout = 900
