"""bctx compile"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import bctx_fast as bx
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings


def _jobs() -> list[tuple[str, Callable[[], Any]]]:
    """Small runs that between them meet the kernels of every model, and those of long series at the usual orders."""
    import numpy as np
    import pandas as pd

    long = bx.simulate("arch_b", 2_200_000, seed=0)
    y, gappy = long[:3000], np.where(np.arange(400) == 200, np.nan, long[:400])
    states = y + 3 * (np.roll(y, 1) > 0.5)

    def use(model: Any, values: Any) -> None:
        fit = model.fit(values[:-50])
        fit.update(values[-50:-1]).update(values[-1].item()).summary()
        for method in ("average", "map"):
            fit.forecast(3, method, 200).to_frame()
        bx.backtest(model, values, -20).to_frame()
        fit.residuals()

    def at_length(order: int) -> None:
        for thresholds in (0.0, (-0.5, 0.5)):
            bx.BCTAR(order, 6, thresholds).fit(long[:120_000])

    models = {
        "AR": (bx.BCTAR(), y),
        "missing values": (bx.BCTAR(), gappy),
        "ARCH": (bx.BCTARCH(), y),
        "volatility": (bx.BCTVolatility(), y),
        "symbols": (bx.BCT(), np.sign(y).astype(int)),
        "AutoBCTAR": (bx.AutoBCTAR(), states[:200]),
        "forest": (bx.BCTForest(), states),
        "volatility forest": (bx.BCTForest("volatility"), y),
        "forest of two symbols": (bx.BCTForest("discrete"), np.digitize(states, [0])),
        "forest of three symbols": (bx.BCTForest("discrete"), np.digitize(states, [0, 1])),
    }
    months = pd.Series(y[:96] + np.arange(96) % 12, pd.period_range("2000-01", periods=96, freq="M"))
    return [
        *((name, partial(use, *given)) for name, given in models.items()),
        *((f"long series, order {order}", partial(at_length, order)) for order in range(1, 7)),
        ("seasons", lambda: bx.AutoBCTAR().fit(months).forecast(3).median),
        ("deep trees", lambda: bx.BCTAR(thresholds=(-0.5, 0.0, 0.5)).fit(long[:600_000])),
        ("shards", lambda: bx.BCTAR().fit(long)),
        ("long backtests", lambda: bx.backtest(bx.BCTAR(), long[:60_000]).mse),
        ("searches", lambda: [bx.select(bx.BCTAR(), long[:n], grid=200).forecast(2) for n in (3000, 60_000)]),
        ("many series", lambda: bx.fit_many(bx.BCTAR(), {"a": y})),
    ]


def command() -> int:
    """Compile the kernels now, so that later runs only load them. For images and clusters."""
    from rich.console import Console
    from rich.progress import Progress as Bar

    from bctx_fast.utils.jit import cache_folder

    if (folder := cache_folder()) is None:
        raise InputError("No folder for the cache can be written. Set NUMBA_CACHE_DIR to one that can.")
    began, jobs, console = time.monotonic(), _jobs(), Console(stderr=True)
    with Bar(console=console, transient=True, disable=not console.is_terminal) as bar, collect_warnings():
        task = bar.add_task("", total=len(jobs))
        for done, (name, job) in enumerate(jobs):
            bar.update(task, description=f"Compiling: {name}", completed=done)
            job()
    print(f"The kernels are in the cache, under {folder}. That took {time.monotonic() - began:.0f} seconds.")
    return 0
