"""A saved file for each kind of pooled model, with what it gave on each of five later dates.

`python -m tests.saved_panels` writes those of the current format. Old ones never change.
"""

import json

import numpy as np
import pandas as pd

import bctx_fast as bx
from bctx_fast.persistence.archive import VERSION
from tests.examples import documented_base
from tests.saved_fits import FIXTURES

N = 130
STEPS = 5
TIME = np.arange(N + STEPS + 1)
DATES = pd.bdate_range("2024-01-01", periods=len(TIME))
# No random generator, whose streams may change.
NOISE = pd.DataFrame({name: np.sin(TIME**power) for name, power in {"a": 1.7, "b": 1.6, 3: 1.8}.items()}, DATES)
NOISE.iloc[:20, 1] = np.nan
NOISE.iloc[[60, N - 1], 2] = np.nan
RATE = pd.Series(np.cos(TIME**1.3), DATES, name="rate")


def cases():
    """By name: the model, its panel, its exog, and options of `fit`."""
    prices = 100 * np.exp(NOISE.cumsum() / 100)
    return {
        "volatility": (bx.BCTForest("volatility", 1, 2), prices, None, {"transform": "logreturn"}),
        "mean": (bx.BCTForest(trees=1, depth=2), NOISE.add(RATE, axis=0), RATE, {"keep_data": False}),
        "custom": (bx.BCTForest(documented_base("Poisson")(), 2, 2), (3 * NOISE).abs().round(), None, {}),
        "ar": (bx.BCTAR(2, 3), NOISE * [1, 10, 100], RATE, {}),
        "discrete": (bx.BCT(2), np.sign(NOISE.fillna(1).round(3) + 1e-4).astype(int), None, {}),
    }


def fitted(name):
    model, panel, exog, options = cases()[name]
    return bx.Pooled(model).fit(panel[:N], None if exog is None else exog[:N], **options)


def trail(fit, name):
    """What a fit says before each of the next dates, which it then takes in. Shape (dates, figures)."""
    _, panel, exog, _ = cases()[name]
    found = []
    for t in range(N, N + STEPS):
        next_exog = None if exog is None else exog[t : t + 1]
        figures = [fit.nobs, fit.log_evidence]
        for ahead in fit.forecast(exog=next_exog).values():
            figures += [ahead.mean[0], ahead.variance[0], ahead.quantile(0.1)[0]]
        found.append(list(map(float, figures)))
        fit.update(panel[t : t + 1], next_exog)
    return found


if __name__ == "__main__":
    folder = FIXTURES / f"panels-{VERSION}"
    folder.mkdir(exist_ok=True)
    for name in cases():
        if not (folder / f"{name}.bctx").exists():
            fit = fitted(name)
            fit.save(folder / f"{name}.bctx")
            (folder / f"{name}.json").write_text(json.dumps(trail(fit, name)) + "\n")
