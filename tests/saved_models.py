"""A saved file for each kind of model, with what it gave at each of twelve later steps.

`python -m tests.saved_models` writes those of the current format. Old ones never change.
"""

import json
import sys
import tempfile
import warnings
import zipfile

import numpy as np
import pandas as pd

import bctx_fast as bx
from tests.conftest import ROOT
from tests.examples import documented_base

N, STEPS = 120, 12
TIME = np.arange(N + STEPS + 1)
# Forests need more values than the rest, so theirs start earlier.
LONG = np.arange(len(TIME) + 300)
# No random generator, whose streams may change.
NOISE = np.sin(TIME**1.7) * (1 + 0.5 * np.cos(TIME / 5))
MONTHS = pd.date_range("2001-01-01", periods=len(TIME), freq="MS")
EXOG = pd.DataFrame({"rate": np.cos(TIME**1.3), "wind": np.sin(TIME / 3)}, MONTHS)
WALK = pd.Series(np.cumsum(np.cumsum(NOISE) / 4 + 1), MONTHS, name="walk")
RETURNS = pd.Series(NOISE / 100, pd.bdate_range("2024-01-01", periods=len(TIME)))
BOTH = {"exog": EXOG, "context": pd.Series(np.cos(TIME**1.5), MONTHS)}


SIGNAL = pd.DataFrame({"load": np.sin(LONG**1.5)}, pd.date_range("2024-01-01", periods=len(LONG), freq="h"))
STATES = np.sin(LONG**1.7) + 4 * (SIGNAL["load"].shift().abs() > 0.8)


def cases():
    """By name: the model, its series, what goes with that, and options of `fit`."""
    driven = NOISE + EXOG["rate"]
    return {
        "auto-differences": (bx.AutoBCTAR(), WALK, {}, {}),
        "auto-exog-context": (bx.AutoBCTAR(), WALK + 3 * EXOG["rate"].cumsum(), BOTH, {}),
        "ar-exog-context": (bx.BCTAR(2, 3, bx.Quantiles([0.3, 0.7])), driven, BOTH, {}),
        "ar-without-data": (bx.BCTAR(3, 4), NOISE, {}, {"keep_data": False}),
        "ar-held-back": (bx.BCTAR(1, 2, ties="lower", beta=0.3), WALK, {}, {"hold_back": 9}),
        "arch": (bx.BCTARCH(2, 2), RETURNS, {}, {}),
        "volatility": (bx.BCTVolatility(2), RETURNS, {}, {"keep_data": False}),
        "discrete": (bx.BCT(3), np.array(["down", "flat", "up"])[np.digitize(NOISE, [-0.4, 0.4])], {}, {}),
        "auto-season": (bx.AutoBCTAR(), pd.Series(20 + NOISE + 5 * (TIME % 12 > 8), MONTHS), {}, {}),
        "forest": (bx.BCTForest(trees=1, depth=2), STATES, {"context": SIGNAL}, {"keep_data": False}),
        "forest-volatility": (bx.BCTForest("volatility", 1, 1), RETURNS, {}, {}),
        "forest-discrete": (bx.BCTForest("discrete", 1, 2), np.digitize(STATES, [-1, 1]), {"context": SIGNAL}, {}),
        "forest-custom": (
            bx.BCTForest(documented_base("Poisson")(), 2, 2),
            STATES.abs().round(),
            {"context": SIGNAL},
            {},
        ),
        "arma": (bx.BCTAR(1, 2, ma=2), driven, {"exog": EXOG}, {}),
        "forest-ticks": (bx.BCTForest("ticks", 1, 2), (2 * np.sin(LONG**1.7)).round() / 4, {}, {}),
        "forest-counts": (bx.BCTForest("counts", 1, 2), STATES.abs().round(), {"context": SIGNAL}, {}),
        "forest-positive": (bx.BCTForest("positive", 1, 2), STATES.clip(lower=0), {"context": SIGNAL}, {}),
        "forest-tied": (bx.BCTForest(trees=1, depth=2), STATES.round().clip(lower=0), {}, {}),
        "forest-spiky": (
            bx.BCTForest(trees=1, depth=2),
            50 + np.tan(1.56 * np.sin(LONG**1.7)) * (LONG % 9 == 0) + np.sin(LONG**1.5),
            {},
            {},
        ),
        "custom": (bx.BCTX(documented_base()(), 2), NOISE, {}, {}),
    }


def rows(series, start, stop):
    early = len(series) - len(TIME)
    return getattr(series, "iloc", series)[start and start + early : stop + early]


def trail(fit, y, companions):
    """What a fit says before each of the next values, which it then takes in."""
    found = []
    for t in range(N, N + STEPS):
        new = {name: rows(series, t, t + 1) for name, series in companions.items()}
        ahead, trees = fit.forecast(exog=new.get("exog")), fit.top_trees(2)
        figures = [
            fit.nobs,
            fit.log_evidence,
            trees[0].posterior,
            ahead.mean[0],
            ahead.variance[0],
            ahead.quantile(0.1)[0],
        ]
        found.append({"figures": list(map(float, figures)), "states": trees[0].states, "label": str(ahead.index[0])})
        fit.update(rows(y, t, t + 1), **new)
    return found


def write(every_case):
    with tempfile.TemporaryDirectory() as scratch:
        bx.BCTAR().fit(NOISE).save(f"{scratch}/any.bctx")
        with zipfile.ZipFile(f"{scratch}/any.bctx") as archive:
            version = json.loads(archive.read("manifest.json"))["version"]
    folder = ROOT / "tests" / "fixtures" / f"models-{version}"
    folder.mkdir(exist_ok=True)
    for name, (model, y, companions, options) in every_case.items():
        if not (folder / f"{name}.bctx").exists():
            fit = model.fit(rows(y, 0, N), **{key: rows(part, 0, N) for key, part in companions.items()}, **options)
            fit.save(folder / f"{name}.bctx")
            (folder / f"{name}.json").write_text(json.dumps(trail(fit, y, companions)) + "\n")
            print(name, fit.candidates()["base"][0], file=sys.stderr)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(cases())
