"""The scores of `change_points`: on annotated series, on simulations, and against the exact posterior.

    python profiling/change_study.py [annotated] [simulated] [dynamics] [approximation]

The annotated series are 15 of the Turing Change Point Dataset (G. J. J. van den Burg and C. K. I. Williams, 2020,
github.com/alan-turing-institute/TCPD). Five volunteers marked the changes of each. The first part needs ruptures.
"""

import json
import sys
import warnings
from itertools import pairwise
from unittest import mock

import numpy as np
import pandas as pd
from data_folder import data_folder
from scipy.signal import lfilter

import bctx_fast as bx
from bctx_fast.changes.regressions import RegressionEvidence

N = 400
T = np.arange(N)
LATE = T >= N // 2
WAVE = 3 * np.sin(2 * np.pi * T / 12)
# Seeds below 100 were used in tuning.
SEEDS = range(100, 200)
# A change counts as found within this many rows: in the annotated series, and in simulations.
MARKED_MARGIN = 5
MARGIN = 20


def cover(marks, found, n):
    """For each marked segment, its best Jaccard overlap with a found one. The mean is over rows, then annotators."""
    scores = []
    for own in marks:
        total = 0.0
        for start, stop in pairwise(sorted({0, *own, n})):
            overlaps = [
                (min(stop, end) - max(start, begin)) / (max(stop, end) - min(start, begin))
                for begin, end in pairwise([0, *found, n])
            ]
            total += (stop - start) * max(overlaps)
        scores.append(total / n)
    return np.mean(scores)


def matched(marks, found):
    """How many marks have a found change of their own nearby."""
    free = set(found)
    for mark in sorted(marks):
        nearest = min(sorted(free), key=lambda position: abs(position - mark), default=None)
        if nearest is not None and abs(nearest - mark) <= MARKED_MARGIN:
            free.remove(nearest)
    return len(found) - len(free)


def f1(marks, found):
    """Precision is against all annotators together, and recall is their mean. Position 0 counts as a change."""
    found = {0, *found}
    marks = [{0, *own} for own in marks]
    precision = matched(set().union(*marks), found) / len(found)
    recall = np.mean([matched(own, found) / len(own) for own in marks])
    return 2 * precision * recall / (precision + recall)


def ours(y, model=None):
    return bx.change_points(y, model).positions.tolist()


def pelt(y):
    import ruptures

    standard = (y - y.mean()) / y.std()
    return ruptures.Pelt("l2", jump=1).fit(standard).predict(pen=3 * np.log(len(y)))[:-1]


def annotated():
    series = json.loads((data_folder() / "change_points.json").read_text())
    rows = {}
    for method, detect in {"no change": lambda y: [], "PELT": pelt, "change_points": ours}.items():
        for name, item in series.items():
            found = detect(np.array(item["values"], float))
            rows[method, name] = {
                "cover": cover(item["marks"], found, len(item["values"])),
                "F1": f1(item["marks"], found),
            }
    table = pd.DataFrame(rows).T
    print(table.unstack(0).round(2), table.groupby(level=0).mean().round(3), sep="\n\n")
    fooled = [bool(pelt(autoregression(np.random.default_rng(seed), 0.9))) for seed in SEEDS[:20]]
    print(f"PELT finds a change in {sum(fooled)} of 20 stationary AR(0.9) series")


def autoregression(rng, *coefficients):
    """A stationary series with unit shocks."""
    return lfilter([1.0], [1.0, *np.negative(coefficients)], rng.normal(size=2 * N))[N:]


def noise(rng):
    return rng.normal(size=N)


# What makes a series from a generator, and its changes.
PROCESSES = {
    "normal noise": (noise, []),
    "AR(1), 0.9": (lambda rng: autoregression(rng, 0.9), []),
    "AR(2), 1.5 and -0.7": (lambda rng: autoregression(rng, 1.5, -0.7), []),
    "AR(1), 0.95, plus noise of deviation 2": (lambda rng: autoregression(rng, 0.95) + 2 * noise(rng), []),
    "random walk": (lambda rng: noise(rng).cumsum(), []),
    "trend": (lambda rng: noise(rng) + 0.1 * T, []),
    "season of 12": (lambda rng: noise(rng) + WAVE, []),
    "season of 47.3": (lambda rng: noise(rng) + 3 * np.sin(2 * np.pi * T / 47.3), []),
    "one wild value": (lambda rng: noise(rng) + 50 * (rng.integers(N) == T), []),
    "Poisson counts of mean 0.3": (lambda rng: rng.poisson(0.3, N), []),
    "Student t noise, 3 df": (lambda rng: rng.standard_t(3, N), []),
    "lognormal noise": (lambda rng: np.exp(noise(rng)), []),
    "random walk with t steps, 3 df": (lambda rng: rng.standard_t(3, N).cumsum(), []),
    "12 values of noise": (lambda rng: rng.normal(size=12), []),
    "level, by 1": (lambda rng: noise(rng) + LATE, [200]),
    "level, by 2 under a season": (lambda rng: noise(rng) + WAVE + 2 * LATE, [200]),
    "level, by 2 in t noise": (lambda rng: rng.standard_t(3, N) + 2 * LATE, [200]),
    "level, by 8 in an AR(1) of 0.9": (lambda rng: autoregression(rng, 0.9) + 8 * LATE, [200]),
    "level, by 4 for the last 6 values": (lambda rng: noise(rng) + 4 * (T >= N - 6), [N - 6]),
    "level, by 4 for 10 values": (lambda rng: noise(rng) + 4 * (LATE & (T < 210)), [200, 210]),
    "level, by 3 every 40 values": (lambda rng: noise(rng) + 3 * (T // 40 % 2), list(range(40, N, 40))),
    "slope, from 0 to 0.1": (lambda rng: noise(rng) + 0.1 * (T - 200) * LATE, [200]),
    "deviation, doubled": (lambda rng: noise(rng) * (1 + LATE), [200]),
    "autocorrelation, from 0 to 0.8": (lambda rng: np.where(LATE, 0.6 * autoregression(rng, 0.8), noise(rng)), [200]),
    "constant for 80 values": (lambda rng: noise(rng) * (abs(T - 199.5) > 40), [160, 240]),
}


def is_right(found, truth):
    return len(found) == len(truth) and all(abs(a - b) <= MARGIN for a, b in zip(found, truth, strict=True))


def simulated():
    for name, (make, truth) in PROCESSES.items():
        share = np.mean([is_right(ours(make(np.random.default_rng(seed))), truth) for seed in SEEDS])
        print(f"{name:42} right in {share:.1%}", flush=True)


def same_sign_process(rng, n, change):
    """The mean is +0.5 after two values of the same sign and -0.5 otherwise, and from `change` on the reverse."""
    y = rng.normal(size=n)
    for t in range(2, n):
        y[t] += 0.5 * np.sign(y[t - 1] * y[t - 2]) * (1 if t < change else -1)
    return y


def dynamics():
    seeds = range(100, 300)
    for change, truth in ((1000, [1000]), (2000, [])):
        found = [ours(same_sign_process(np.random.default_rng(seed), 2000, change), bx.BCTAR()) for seed in seeds]
        print(f"BCTAR() with the changes {truth}: right in {np.mean([is_right(own, truth) for own in found]):.1%}")


def approximation():
    """Series of 2,000 values with five shifts at random places, against the same search with every row kept."""
    n = 2000
    rows = []
    for seed in SEEDS[:20]:
        rng = np.random.default_rng(seed)
        y = rng.normal(size=n) + rng.normal(size=6)[np.sort(rng.integers(n, size=5)).searchsorted(np.arange(n))]
        rough = bx.change_points(y)
        with mock.patch.object(RegressionEvidence, "effort", RegressionEvidence.effort._replace(exact_rows=n)):
            exact = bx.change_points(y, penalty=rough.penalty)
        rows.append(
            {
                "same positions": np.array_equal(rough.positions, exact.positions),
                "largest error of probability": np.abs(rough.probability - exact.probability).max(),
                "largest error of count": rough.count.sub(exact.count, fill_value=0).abs().max(),
            }
        )
    print(pd.DataFrame(rows).astype(float).agg(["mean", "max"]).round(4))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (annotated, simulated, dynamics, approximation)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
