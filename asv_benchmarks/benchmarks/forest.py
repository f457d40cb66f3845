"""How a forest's costs grow. `profiling/forest_study.py` times it against LightGBM."""

import sys
import tracemalloc
from pathlib import Path

import bctx_fast as bx

from .common import MILLION, data_file, in_units, ratio


def _series(n):
    return bx.simulate("sim1", n, seed=0)


def _steps(model, n):
    fit, values = model.fit(_series(n)), _series(500).tolist()
    return lambda: [fit.update(value).forecast().mean for value in values]


@in_units("over BCTAR's; target 5")
def track_update_and_forecast():
    return ratio(_steps(bx.BCTForest(), 20_000), _steps(bx.BCTAR(), 20_000))


@in_units("after 1e6 over after 2e4; target 1")
def track_update_growth():
    return ratio(_steps(bx.BCTForest(), MILLION), _steps(bx.BCTForest(), 20_000))


@in_units("2e5 over 2e4; target 12")
def track_time_growth():
    long, short = _series(200_000), _series(20_000)
    return ratio(lambda: bx.BCTForest().fit(long), lambda: bx.BCTForest().fit(short), 3)


@in_units("2e5 over 2e4; target 12")
def track_memory_growth():
    peaks = []
    for y in map(_series, (20_000, 20_000, 200_000)):
        tracemalloc.start()
        bx.BCTForest().fit(y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return peaks[2] / peaks[1]


@in_units("times faster than on one; target 1.5")
def track_fits_on_two_threads():
    data_file("markets/trades_ibm_1990.csv.gz")
    sys.path.append(str(Path(__file__).parents[2] / "profiling"))
    import tasks

    def fits(n_jobs):
        for task in mean_tasks:
            context = None if task.context is None else task.context[: task.start]
            bx.BCTForest().fit(task.y[: task.start], context=context, n_jobs=n_jobs)

    mean_tasks = tasks.mean_tasks().values()
    return ratio(lambda: fits(1), lambda: fits(2), 4)


track_fits_on_two_threads.timeout = 600
