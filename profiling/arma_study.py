"""BCTAR with moving-average terms against statsmodels' ARIMA of the true orders, on simulated ARMA processes.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python profiling/arma_study.py
"""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

import bctx_fast as bx

LENGTH = 2000
BURN_IN = 200
SEEDS = 10
# The AR and the MA weights.
PROCESSES = [([0.9], [-0.6]), ([], [-0.95]), ([0.5], [0.9]), ([0.99], [-0.9]), ([1.2, -0.5], [-1.0, 0.7])]


def ratios(ar, ma, seed):
    """The one-step MSE over the second half, over that of an ARIMA fitted to the first."""
    noise = np.random.default_rng(seed).normal(size=BURN_IN + LENGTH)
    y = lfilter([1, *ma], [1, *np.negative(ar)], noise)[BURN_IN:]
    peer = ARIMA(y[: LENGTH // 2], order=(len(ar), 0, len(ma))).fit()
    theirs = np.mean((y - peer.apply(y).fittedvalues)[LENGTH // 2 :] ** 2)
    return {
        "with ma": bx.backtest(bx.BCTAR(len(ar), ma=len(ma)), y).mse / theirs,
        "without": bx.backtest(bx.BCTAR(len(ar)), y).mse / theirs,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for ar, ma in PROCESSES:
        table = pd.DataFrame([ratios(ar, ma, seed) for seed in range(SEEDS)])
        print(f"AR {ar}, MA {ma}\n{table.agg(['mean', 'max']).round(3)}")
