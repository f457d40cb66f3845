"""Score priors that are free of units on simulated series, as gains over the default.

    python profiling/prior_study.py

Each figure is a mean log score for 100 test values, over the last half of series of 200 and 1,000 values.
"""

from itertools import product

import numpy as np
import pandas as pd

import bctx_fast as bx

# A process, and the order and thresholds to fit it with.
CASES = {
    "sim1": ("sim1", 2, [0]),
    "sim2": ("sim2", 1, [-0.5, 0.5]),
    "sim3": ("sim3", 5, [-0.2]),
    "ar2": ({"": {"ar": [0.5, -0.3]}}, 2, None),
    "noise": ({"": {}}, 2, None),
    "walk": ({"": {"ar": [1.0]}}, 2, None),
    "arch_b": ("arch_b", 2, None),
}


def score(prior: bx.NormalInverseGamma | None) -> dict[str, float]:
    return {
        name: 100
        * np.mean(
            [
                bx.backtest(
                    bx.BCTAR(order, thresholds=thresholds, prior=prior), bx.simulate(process, n, seed)
                ).log_density.mean()
                for n, seed in product((200, 1000), range(40))
            ]
        )
        for name, (process, order, thresholds) in CASES.items()
    }


settings = product([(1.5, 0.1), (1.5, 0.5), (1.5, 1.5), (3.0, 2.0)], [0.1, 0.3, 1.0, 10.0])
table = pd.DataFrame(
    {(*noise, cov): score(bx.NormalInverseGamma(*noise, cov=cov, center=None, scale=None)) for noise, cov in settings}
).T
table = (table - pd.Series(score(None))).rename_axis(["tau", "lam", "cov"])
print(table.assign(mean=table.mean(axis=1), worst=table.min(axis=1)).round(2).to_string())
