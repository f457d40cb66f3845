"""Speed-ups over release 0.2.0, which is taken from git. Each version has a process of its own, and they take turns."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from .common import data_file, in_units

_COMMIT, _ROOT = "79d47cf", Path(__file__).parents[2]
_WORKER = """
import sys, time, warnings, numpy as np, bctx_fast as bx
warnings.simplefilter("ignore")
def ar2(n, seed=0): return bx.simulate({"": {"ar": [0.5, -0.3]}}, n, seed)
exec(sys.argv[1])
work = compile(sys.argv[2], "work", "exec")
for _ in sys.stdin:
    start = time.perf_counter()
    exec(work)
    print(time.perf_counter() - start, flush=True)
"""
_FIRST_RUN = """
import time, bctx_fast as bx
fit = bx.BCTAR(order=2, thresholds=0.0).fit(bx.simulate("sim1", 1000, seed=0))
fit.summary(), fit.forecast(12).interval(0.9), fit.update(0.3)
print(time.process_time())
"""


def _folders():
    old = Path(tempfile.gettempdir()) / f"bctx-fast-{_COMMIT}"
    if not old.is_dir():
        archive = subprocess.run(["git", "archive", _COMMIT, "bctx_fast"], cwd=_ROOT, capture_output=True, check=False)
        if archive.returncode:
            raise NotImplementedError("git does not have the old version")  # asv skips on this.
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
    return old, _ROOT


def speed_up(setup, work, rounds=9):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = [
        subprocess.Popen([sys.executable, "-c", _WORKER, setup, work], cwd=folder, **pipes) for folder in _folders()
    ]
    times = np.empty((rounds + 1, 2))
    for row, column in np.ndindex(times.shape):
        workers[column].stdin.write("\n")
        times[row, column] = float(workers[column].stdout.readline())
    for worker in workers:
        worker.communicate()
    old, new = times[1:].min(axis=0)
    print(f"{1e3 * old:.1f} ms, now {1e3 * new:.1f} ms", file=sys.stderr)
    return old / new


_LONG = "y = ar2(10**6 + 1000); "
_RETURNS = "y = bx.simulate('arch_b', 8000, 0); "
_STATES = "y = bx.simulate('sim1', 20_000, 0); "
WORK = {
    "fit, order 2": (_LONG, "bx.BCTAR(2, 10, 0.0).fit(y, keep_data=False)", 25),
    "fit, order 5": (_LONG, "bx.BCTAR(5, 10, 0.0).fit(y, keep_data=False)", 25),
    "fit, four symbols": (_LONG, "bx.BCTAR(2, 10, [-0.75, 0, 0.75]).fit(y)", 9),
    "backtest, order 2": (_LONG, "r = bx.backtest(bx.BCTAR(2, 10, 0.0), y, 1000); r.mse, r.log_score", 4),
    "backtest, order 5": (_LONG, "r = bx.backtest(bx.BCTAR(5, 10, 0.0), y, 1000); r.mse, r.log_score", 4),
    "search": (_LONG, "bx.select(bx.BCTAR(), y, grid=1000, n_jobs=1)", 4),
    "update": (
        "f = bx.BCTAR(2, 10, 0.0).fit(ar2(10**4)); new = ar2(1000, 1).tolist()",
        "[f.update(v).forecast().mean for v in new]",
        25,
    ),
    "short fit": ("y = ar2(1000)", "[bx.BCTAR().fit(y) for _ in range(100)]", 15),
    "fit_many": ("d = {i: ar2(2500, i) for i in range(1000)}", "bx.fit_many(bx.BCTAR(), d, 1)", 9),
    "twelve steps": ("f = bx.BCTAR().fit(ar2(10**4))", "f.forecast(12).interval(0.9)", 15),
    "search, averaged": ("y = ar2(10**4)", "bx.select(bx.BCTAR(), y, n_jobs=1).forecast(12).mean", 15),
    "discrete fit": ("y = (ar2(10**6) > 0).astype(int)", "bx.BCT().fit(y)", 9),
    "ARCH fit": (_RETURNS, "bx.BCTARCH().fit(y)", 15),
    "ARCH backtest": (_RETURNS, "bx.backtest(bx.BCTARCH(), y, -130)", 7),
    "volatility fit": (_RETURNS, "bx.BCTVolatility().fit(y)", 15),
    "volatility, ten steps": (
        _RETURNS + "f = bx.BCTVolatility().fit(y)",
        "f.forecast(10).cumulative().value_at_risk()",
        15,
    ),
    "forest fit": (_STATES, "bx.BCTForest().fit(y)", 7),
    "forest update": (
        _STATES + "f = bx.BCTForest().fit(y); new = y[:500].tolist()",
        "[f.update(v).forecast().mean for v in new]",
        15,
    ),
    "forest, 24 steps": (_STATES + "f = bx.BCTForest().fit(y)", "f.forecast(24, paths=2000).interval(0.9)", 9),
    "volatility forest backtest": (_RETURNS, "bx.backtest(bx.BCTForest('volatility'), y).log_score", 9),
    "backtest of ten steps": (_RETURNS, "bx.backtest(bx.BCTVolatility(), y, -100, horizon=10)", 7),
    "AutoBCTAR, months": (
        "y = 50 + ar2(120) + 5 * np.sin(np.arange(120) * np.pi / 6)",
        "[bx.AutoBCTAR(12).fit(y).forecast(12).median for _ in range(5)]",
        15,
    ),
    "AutoBCTAR, states": (_STATES, "bx.AutoBCTAR().fit(y[:600]).forecast(12).median", 9),
}


@in_units("times faster; at least 0.9")
def track_speed_up(name):
    return speed_up(*WORK[name])


track_speed_up.params, track_speed_up.timeout = [list(WORK)], 600


@in_units("times less CPU time; at least 0.9")
def track_first_run():
    seconds = []
    for folder in _folders():
        with tempfile.TemporaryDirectory() as cache:
            options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True}
            seconds.append(
                float(subprocess.run([sys.executable, "-c", _FIRST_RUN], capture_output=True, **options).stdout)
            )
    print(seconds, file=sys.stderr)
    return seconds[0] / seconds[1]


track_first_run.timeout = 600


def _power_prices():
    file = data_file("markets/electricity_hourly.csv.gz")
    return (
        f"import pandas as pd; rows = pd.read_csv({str(file)!r}, parse_dates=['time'], index_col='time');"
        "y = rows.price[rows.market == 'BE']"
    )


def _eight_tasks():
    data_file("markets/trades_ibm_1990.csv.gz")
    return f"""
sys.path.append({str(_ROOT / "profiling")!r})
import tasks
halves = [(t.y[: t.start], None if t.context is None else t.context[: t.start]) for t in tasks.mean_tasks().values()]
"""


@in_units("times faster; target 3")
def track_forest_paths():
    work = "bx.backtest(bx.BCTForest(), y, -7200, horizon=24, every=72, paths=2000, n_jobs=1)"
    return speed_up(_power_prices(), work, 3)


@in_units("times faster; target 3")
def track_pairs_of_thresholds():
    work = "bx.select(bx.BCTAR(5), y, grid=45, n_thresholds=2, n_jobs=1)"
    return speed_up("y = bx.simulate('sim1', 100_000, 0)", work, 2)


@in_units("times faster; target 1.5")
def track_forest_fits():
    return speed_up(_eight_tasks(), "[bx.BCTForest().fit(y, context=context, n_jobs=1) for y, context in halves]", 4)


@in_units("times faster; target 2.5")
def track_calibrated_volatility_paths():
    return speed_up(_RETURNS, "bx.backtest(bx.BCTVolatility(), y, -500, horizon=10, calibrate=True, n_jobs=1)", 5)


@in_units("times faster; target 1.3")
def track_default_fit():
    return speed_up("y = ar2(10**6)", "bx.BCTAR().fit(y)", 60)


@in_units("times faster")
def track_calibrated_report():
    setup = "import tempfile; folder = tempfile.TemporaryDirectory(); y = bx.simulate('arch_b', 20_000, 0)"
    work = "bx.backtest(bx.BCTVolatility(), y, -10_000, calibrate=True).report(folder.name + '/page.html')"
    return speed_up(setup, work, 1)


@in_units("times less wall time with an empty cache, on two cores; target 1.6")
def track_first_command(command):
    seconds = []
    for folder in _folders():
        with tempfile.TemporaryDirectory() as cache:
            options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True}
            start = time.perf_counter()
            subprocess.run([sys.executable, "-m", "bctx_fast", command], capture_output=True, **options)
            seconds.append(time.perf_counter() - start)
    print(seconds, file=sys.stderr)
    return seconds[0] / seconds[1]


track_first_command.params = [["demo", "compile"]]
for _benchmark in (
    track_forest_paths,
    track_pairs_of_thresholds,
    track_forest_fits,
    track_calibrated_volatility_paths,
    track_calibrated_report,
    track_first_command,
):
    _benchmark.timeout = 900
del _benchmark
