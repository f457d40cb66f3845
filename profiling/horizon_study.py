"""BCTForest against the pretrained forecaster Chronos-2, many steps ahead, on the last 100 origins of six series.

The score is twice the pinball loss, averaged over the nine deciles, the steps and the origins. Chronos-2
(amazon/chronos-2, 120 million weights) saw up to 8,192 values before each origin. Its scores are recorded here, so it
need not be installed. `--earlier` scores the origins before those, on which to tune; Chronos-2 has no scores there.

python profiling/horizon_study.py [--earlier]
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from data_folder import market_file
from tasks import read

import bctx_fast as bx

DECILES = np.arange(1, 10) / 10
ORIGINS = 100


class Task(NamedTuple):
    y: pd.Series
    horizon: int
    # Rows from one origin to the next.
    every: int
    chronos: float

    def earlier(self) -> "Task":
        """Without the scored rows. Its origins are closer together, so that the training rows are not too few."""
        return Task(self.y.iloc[: -ORIGINS * self.every], self.horizon, self.every // 3, np.nan)


def horizon_tasks() -> dict[str, Task]:
    power = dict(tuple(read("electricity_hourly").groupby("market").price))
    indices = pd.read_csv(market_file("rv_oxfordman_31indices"), parse_dates=["date"], index_col="date")
    variance = dict(tuple(indices[indices.rv > 0].groupby("symbol").rv))
    return {
        "power_BE": Task(power["BE"], 24, 72, 4.5411),
        "power_DE": Task(power["DE"], 24, 72, 5.3956),
        "power_FR": Task(power["FR"], 24, 72, 3.6718),
        "volume_btcusdt": Task(np.log1p(read("bars5m_btcusdt").volume), 48, 301, 0.4135),
        "log_rv_sp500": Task(np.log(variance["sp500"]), 22, 22, 0.5593),
        "log_rv_n225": Task(np.log(variance["n225"]), 22, 22, 0.4749),
    }


def scores(task: Task) -> dict[str, float]:
    run = bx.backtest(bx.BCTForest(), task.y, -ORIGINS * task.every, horizon=task.horizon, every=task.every, n_jobs=1)
    steps = [run.step(h) for h in range(1, task.horizon + 1)]
    loss = 2 * np.mean([step.losses("pinball", q=q) for step in steps for q in DECILES])
    coverage = np.mean([np.abs(step.pit - 0.5) <= 0.4 for step in steps])
    return {"loss": loss, "over Chronos-2": loss / task.chronos, "coverage of 80%": coverage}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", action="store_true")
    earlier = parser.parse_args().earlier
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        {name: scores(task.earlier() if earlier else task) for name, task in horizon_tasks().items()}
    ).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.round(4))
