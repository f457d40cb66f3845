"""BCTForest against LightGBM, GJR-GARCH and HAR, on one thread.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python profiling/forest_study.py
"""

import time
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import tasks
from data_folder import market_file, paper_indices

import bctx_fast as bx

DAYS = 1040


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def run(task, model, with_context=True):
    return bx.backtest(model, task.y, task.start, context=task.context if with_context else None, n_jobs=1)


def means():
    rows = {}
    for name, task in tasks.mean_tasks().items():
        (_, theirs, first_fit), all_fits = timed(lambda task=task: tasks.lightgbm_score(task))
        ours, whole = timed(lambda task=task: run(task, bx.BCTForest()))
        context = None if task.context is None else task.context[: task.start]
        fit = timed(lambda task=task, context=context: bx.BCTForest().fit(task.y[: task.start], context=context))[1]
        errors = {"forest": ours.mse / theirs, "root": run(task, bx.BCTForest(depth=0)).mse / theirs}
        rows[name] = errors | {
            "coverage": np.mean(np.abs(ours.pit - 0.5) <= 0.45),
            "fit": fit,
            "their fit": first_fit,
            "backtest": whole,
            "their backtest": all_fits,
        }
    table = pd.DataFrame(rows).T
    print(table.round(3), "\nMSE over LightGBM's", np.exp(np.log(table[["forest", "root"]]).mean()).round(4).tolist())
    print(
        "time over LightGBM's",
        {name: round(table[name].sum() / table[f"their {name}"].sum(), 2) for name in ("fit", "backtest")},
    )


def refitted_gjr(task):
    edges = np.linspace(task.start, len(task.y), 5).astype(int)

    class Quarter(tasks.Task):
        start = None

    scores = []
    for Quarter.start, stop in pairwise(edges):
        scores.append(tasks.garch_score(Quarter(task.y[:stop], None))[0])
    return np.mean(scores)


def volatilities():
    rows = {}
    for name, task in tasks.volatility_tasks().items():
        forest, root = bx.BCTForest("volatility"), bx.BCTForest("volatility", depth=0)
        runs = {"forest": run(task, forest), "root": run(task, root), "no context": run(task, forest, False)}
        scores = {label: each.log_density.mean() for label, each in runs.items()} | {"GJR refitted": refitted_gjr(task)}
        rows[name] = pd.Series(scores) - tasks.garch_score(task)[0]
    print("log density over GJR-t, nats a bar\n", pd.DataFrame(rows).T.round(4))


def direction_by_lightgbm(task, sides):
    import lightgbm

    features, losses = np.column_stack([task.regressors, task.signals]), []
    for end, until in pairwise(np.linspace(task.start, len(sides), 5).astype(int)):
        settings = {
            "objective": "multiclass",
            "num_class": 3,
            "learning_rate": 0.05,
            "feature_fraction": 0.8,
            "num_threads": 1,
            "verbose": -1,
        }
        early, late, both = (
            lightgbm.Dataset(features[a:b], sides[a:b])
            for a, b in ((4, int(0.85 * end)), (int(0.85 * end), end), (4, end))
        )
        rounds = lightgbm.train(
            settings, early, 1000, [late], callbacks=[lightgbm.early_stopping(30, verbose=False)]
        ).best_iteration
        chances = lightgbm.train(settings, both, rounds).predict(features[end:until])
        losses += list(-np.log(chances[np.arange(until - end), sides[end:until]]))
    return np.mean(losses)


def directions():
    for name, task in tasks.mean_tasks().items():
        if name.startswith("trades"):
            sides = task._replace(y=np.sign(task.y).astype(int) + 1)
            theirs = direction_by_lightgbm(task, sides.y.to_numpy())
            losses = run(sides, bx.BCTForest("discrete")).log_loss, run(sides, bx.BCT(), False).log_loss
            print(name, "log loss over LightGBM's: forest {:.4f}, BCT {:.4f}".format(*np.array(losses) / theirs))


def daily():
    models = {
        "forest": bx.BCTForest("volatility"),
        "root": bx.BCTForest("volatility", depth=0),
        "BCTVolatility": bx.BCTVolatility(),
    }
    indices = {name: np.loadtxt(file) for name, file in paper_indices().items()}
    runs = bx.race(models | {"GJR-t": bx.baselines.GARCH(o=1, dist="t")}, indices, -DAYS).runs
    scores = pd.DataFrame({model: {name: each.log_score for name, each in own.items()} for model, own in runs.items()})
    gains = scores.sub(scores.pop("GJR-t"), axis=0)
    print(
        "indices: nats over GJR-t, and wins\n", pd.DataFrame({"mean": gains.mean().round(1), "wins": (gains > 0).sum()})
    )
    variances = pd.read_csv(market_file("rv_oxfordman_31indices"), parse_dates=["date"])
    logs = {name: np.log(own.set_index("date")["rv"]) for name, own in variances[variances.rv > 0].groupby("symbol")}
    runs = bx.race({"forest": bx.BCTForest(), "root": bx.BCTForest(depth=0), "HAR": bx.baselines.HAR()}, logs).runs
    errors = pd.DataFrame({model: {name: each.mse for name, each in own.items()} for model, own in runs.items()})
    ratios = errors.div(errors.pop("HAR"), axis=0)
    print(
        f"{len(ratios)} log realised variances: MSE over HAR's\n",
        ratios.agg([lambda r: np.exp(np.log(r).mean()), "min", "max"]).round(3),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    bx.backtest(bx.BCTForest(), bx.simulate("sim1", 3000, 0))  # Loads the kernels before anything is timed.
    for study in (means, volatilities, directions, daily):
        study()
