"""Searches and batches at depth 10. B is at order 5."""

import os
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

import bctx_fast as bx

from .common import MILLION, ar2, best_times, extra_megabytes, in_units, over_b, python, ratio


@in_units("B; target 25")
def track_thousand_thresholds():
    y = ar2(MILLION)
    return over_b(lambda: bx.select(bx.BCTAR(), y, grid=1000, n_jobs=1).best, 5, rounds=4)


def _search_and_forecast(horizon):
    y = ar2(10_000)
    return over_b(lambda: bx.select(bx.BCTAR(), y, n_jobs=1).forecast(horizon).mean, 5)


@in_units("B; target 0.5")
def track_default_grid_and_one_step():
    return _search_and_forecast(1)


@in_units("B; target 0.5")
def track_default_grid_and_twelve_steps():
    return _search_and_forecast(12)


@in_units("B; target 30")
def track_pairs():
    y = ar2(10_000)
    return over_b(lambda: bx.select(bx.BCTAR(), y, n_thresholds=2, n_jobs=1).best, 5, rounds=4)


@in_units("one thread's time over two's; target at least 1.7")
def track_two_threads():
    series = {seed: ar2(2500, seed) for seed in range(2000)}
    return ratio(lambda: bx.fit_many(bx.BCTAR(), series, 1), lambda: bx.fit_many(bx.BCTAR(), series, 2))


@in_units("MB beyond the mapped pages; target 500")
def track_memory_mapped():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "long.npy"
        np.save(file, ar2(100 * MILLION))
        setup = f"y = np.load({str(file)!r}, mmap_mode='r'); bx.BCTAR().fit(np.array(y[:1000]))"
        return extra_megabytes(setup, "bx.BCTAR().fit(y)")


class AutoArima:
    """statsforecast pins other versions, so set STATSFORECAST_PYTHON to the Python of its own environment."""

    def setup(self):
        if "STATSFORECAST_PYTHON" not in os.environ:
            raise NotImplementedError("STATSFORECAST_PYTHON is not set")

    @in_units("of AutoARIMA's time; target under 1")
    def track_auto(self):
        y = ar2(300)
        code = f"""
import timeit, numpy as np
from statsforecast.models import AutoARIMA
y = np.array({y.tolist()})
print(min(timeit.repeat(lambda: AutoARIMA().fit(y).predict(12), number=1, repeat=6)))
"""
        theirs = float(python(code, os.environ["STATSFORECAST_PYTHON"]))
        return best_times([lambda: bx.AutoBCTAR().fit(y).forecast(12).mean], 5)[0] / theirs


@in_units("10,000 series over 1,000; target 12")
def track_many_growth():
    series = dict(enumerate(ar2(10_000 * 500).reshape(-1, 500)))
    few = dict(islice(series.items(), 1000))
    return ratio(lambda: bx.fit_many(bx.BCTAR(), series, 1), lambda: bx.fit_many(bx.BCTAR(), few, 1), 3)


@in_units("1e5 values over 1e4; target 12")
def track_auto_growth():
    long, short = (bx.simulate("sim1", n, seed=0) for n in (100_000, 10_000))
    return ratio(lambda: bx.AutoBCTAR().fit(long, n_jobs=1), lambda: bx.AutoBCTAR().fit(short, n_jobs=1), 3)
