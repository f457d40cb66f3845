"""Where the time goes in each benchmarked job. Kernels appear by name.

python profiling/hot_paths.py [JOB ...]
"""

import cProfile
import pstats
import sys

import bctx_fast as bx

y = bx.simulate({"": {"ar": [0.5, -0.3]}}, 10**6, seed=0)
returns, model = bx.simulate("arch_b", 8000, seed=0), bx.BCTAR(thresholds=0.0)
live = model.fit(y[:10_000])
JOBS = {
    "fit": lambda: model.fit(y).map_tree(),
    "backtest": lambda: bx.backtest(model, y, 1000),
    "update": lambda: [live.update(value).forecast().mean for value in y[:10_000].tolist()],
    "volatility": lambda: bx.BCTVolatility().fit(returns),
    "arch-backtest": lambda: bx.backtest(bx.BCTARCH(), returns, -130),
    "sweep": lambda: bx.select(model, y, grid=1000, n_jobs=1),
    "averaged-forecast": lambda: bx.select(model, y[:10_000], n_jobs=1).forecast(12).mean,
    "many": lambda: bx.fit_many(bx.BCTAR(), dict(enumerate(y.reshape(-1, 2500))), n_jobs=1),
    "auto": lambda: bx.AutoBCTAR().fit(y[:300]).forecast(12).mean,
}

for name in sys.argv[1:] or JOBS:
    JOBS[name]()
    with cProfile.Profile() as profile:
        JOBS[name]()
    print(f"==== {name}")
    pstats.Stats(profile).strip_dirs().sort_stats("tottime").print_stats(12)
