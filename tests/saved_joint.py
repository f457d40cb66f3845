"""A saved file for each kind of joint model, with what it gave on each of five later dates.

`python -m tests.saved_joint` writes those of the current format. Old ones never change.
"""

import json

import numpy as np

import bctx_fast as bx
from bctx_fast.persistence.archive import VERSION
from tests.saved_fits import FIXTURES
from tests.saved_panels import NOISE, STEPS, TIME, N

# The series share a factor.
RETURNS = NOISE.add(np.sin(TIME**1.45), axis=0)
MODELS = {
    "pooled-margins": bx.Joint(bx.Pooled(bx.BCTForest("volatility", 1, 2))),
    "own-margins": bx.Joint(bx.BCTAR(1, 2)),
    "baseline-margins": bx.Joint(bx.baselines.EWMA()),
    "var": bx.BCTVAR(2, 2, on=["a", 3]),
}


def trail(fit):
    """What a fit says before each of the next dates, which it then takes in. Shape (dates, figures)."""
    found = []
    for t in range(N, N + STEPS):
        ahead = fit.forecast()
        density = ahead.log_density(RETURNS.iloc[t])
        found.append([float(density), *ahead.mean[0].tolist(), *ahead.covariance[0].ravel().tolist()])
        fit.update(RETURNS[t : t + 1])
    return found


if __name__ == "__main__":
    folder = FIXTURES / f"joint-{VERSION}"
    folder.mkdir(exist_ok=True)
    for name, model in MODELS.items():
        if not (folder / f"{name}.bctx").exists():
            fit = model.fit(RETURNS[:N])
            fit.save(folder / f"{name}.bctx")
            (folder / f"{name}.json").write_text(json.dumps(trail(fit)) + "\n")
