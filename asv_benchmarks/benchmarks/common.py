"""Data, baselines and timing. Each benchmark reports a ratio to a baseline timed beside it."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import bctx_fast as bx

MILLION = 10**6


def ar2(n, seed=0):
    return bx.simulate({"": {"ar": [0.5, -0.3]}}, n, seed)


def least_squares(y, order):
    """The baseline B: build the lag matrix, and fit one plain AR."""
    lags = [y[order - lag : -lag] for lag in range(1, order + 1)]
    return np.linalg.lstsq(np.column_stack([np.ones(len(y) - order), *lags]), y[order:])


def best_times(works, rounds):
    """The best warm time of each. They take turns, so that a busy spell touches all alike."""
    times = np.empty((rounds + 1, len(works)))
    for row, column in np.ndindex(times.shape):
        start = time.perf_counter()
        result = works[column]()
        times[row, column] = time.perf_counter() - start
        del result
    return times[1:].min(axis=0)


def ratio(work, baseline, rounds=9):
    ours, theirs = best_times([work, baseline], rounds)
    return ours / theirs


def over_b(work, order, rounds=9):
    y = ar2(MILLION)
    return ratio(work, lambda: least_squares(y, order), rounds)


def python(code, executable=sys.executable):
    return subprocess.run([executable, "-c", code], check=True, capture_output=True, text=True).stdout


def extra_megabytes(setup, work):
    """How far a new process's peak memory rises during `work`. Linux only."""
    code = f"""
import numpy as np, bctx_fast as bx
def status(key): return next(int(line.split()[1]) for line in open('/proc/self/status') if line.startswith(key))
{setup}
open('/proc/self/clear_refs', 'w').write('5')
before, mapped = status('VmRSS'), status('RssFile') + status('RssShmem')
fit = {work}
print((status('VmHWM') - before - (status('RssFile') + status('RssShmem') - mapped)) * 1024 / 1e6)
"""
    return float(python(code))


def data_file(name):
    """A file of the data folder, which profiling/README.md describes."""
    file = Path(os.environ.get("BCTX_DATA", Path(__file__).parents[3] / "shared" / "data")) / name
    if not file.is_file():
        raise NotImplementedError(f"{file} is absent")  # asv skips on this.
    return file


def ftse():
    return np.loadtxt(data_file("replication/table3/data/ftse.txt"))


def in_units(unit):
    def label(benchmark):
        benchmark.unit = unit
        return benchmark

    return label
