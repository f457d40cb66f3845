"""The bases "ticks", "counts" and "positive" against GARCH, LightGBM and log-HAR, on each series' second half.

OMP_NUM_THREADS=1 python profiling/distribution_study.py [ticks] [trades] [demand] [variances] [--tuning]

With --tuning, each series is first cut to its first half, so that the scored values are never seen.
"""

import argparse
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import tasks
from data_folder import market_file
from scipy import optimize, stats

import bctx_fast as bx

TRADES = 120_000
# The minutes of the day at which each market opens and closes.
SESSIONS = {"trades_ibm_1990": (570, 960), "trades_acdm_2009": (600, 1105), "trades_aig_2013": (570, 960)}
REFITS = 4
DEMAND_DAYS = 2000
DEMAND_SERIES = 10
# For each horizon, the days from one origin to the next.
HORIZONS = {1: 1, 5: 5, 22: 11}
PATHS = 512


def cut(y, tuning):
    """The series, and the position at which its scored half starts."""
    if tuning:
        y = y.iloc[: len(y) // 2]
    return y, len(y) // 2


def backtest(model, y, start, **settings):
    return bx.backtest(model, y, start, n_jobs=1, **settings)


def coverage_99(run):
    lower, upper = run.interval(0.99)
    return np.mean((lower <= run.actual) & (run.actual <= upper))


# Ticks


def price_changes(name):
    """The changes between trades of one day, in ticks."""
    prices = tasks.read(name).price.iloc[:TRADES]
    day = prices.index.normalize()
    changes = prices.diff()[np.append(False, day[1:] == day[:-1])].round(6)
    return (changes / changes[changes > 0].mode()[0]).round(6)


def garch_qlike(y, start):
    """That of a GARCH(1, 1) with a constant mean and normal errors, whose likelihood is QLIKE itself."""
    from arch import arch_model

    fit = arch_model(y.to_numpy(), rescale=False).fit(last_obs=start, disp="off")
    variance = fit.forecast(start=start - 1, reindex=False).variance.to_numpy()[:-1, 0]
    return np.mean(np.log(variance) + (y.to_numpy()[start:] - fit.params["mu"]) ** 2 / variance)


def ticks(tuning):
    rows = {}
    for name in SESSIONS:
        y, start = cut(price_changes(name), tuning)
        ours = backtest(bx.BCTForest("ticks"), y, start)
        student = backtest(bx.BCTForest(), y, start)
        rows[name] = {
            "99% covers": coverage_99(ours),
            "QLIKE": ours.losses("qlike").mean(),
            "GARCH's": garch_qlike(y, start),
            "MSE over ar's": ours.mse / student.mse,
            "log loss": -ours.log_density.mean(),
            "ar: 99% covers": coverage_99(student),
            "ar: QLIKE": student.losses("qlike").mean(),
        }
    return pd.DataFrame(rows).T


# Counts


def trades_a_minute(name):
    times = tasks.read(name).index
    counts = pd.Series(1.0, times, name="trades").resample("min").sum()
    minute = counts.index.hour * 60 + counts.index.minute
    opens, closes = SESSIONS[name]
    return counts[(opens <= minute) & (minute < closes) & counts.index.normalize().isin(times.normalize())]


def lightgbm_log_loss(y, start):
    """That of a negative binomial about LightGBM's Poisson mean. Both are fitted again at each quarter of the test."""
    import lightgbm

    minute = y.index.hour * 60 + y.index.minute
    columns = {f"lag {k}": y.shift(k) for k in (1, 2, 3)}
    columns |= {f"EWMA {halflife}": y.ewm(halflife=halflife).mean().shift() for halflife in (2, 8, 32, 128, 512)}
    columns["profile"] = y.groupby(minute // 5).transform(lambda part: part.ewm(halflife=100).mean().shift())
    features = pd.DataFrame(columns | {"minute": minute, "weekday": y.index.day_of_week}).to_numpy(float)
    counts = y.to_numpy()
    settings = {"objective": "poisson", "learning_rate": 0.05, "num_leaves": 8, "num_threads": 1, "verbose": -1}

    def rows(first, stop):
        return lightgbm.Dataset(features[first:stop], counts[first:stop])

    def log_losses(log_shape, observed, means):
        shape = np.exp(log_shape)
        return -stats.nbinom.logpmf(observed, shape, shape / (shape + means))

    losses = []
    for end, until in pairwise(np.linspace(start, len(y), REFITS + 1).astype(int)):
        split = int(0.85 * end)
        stop = [lightgbm.early_stopping(30, verbose=False)]
        rounds = lightgbm.train(settings, rows(0, split), 1000, [rows(split, end)], callbacks=stop).best_iteration
        means = lightgbm.train(settings, rows(0, end), max(rounds, 1)).predict(features[:until], num_threads=1)
        known = (counts[:end], means[:end])
        fit = optimize.minimize_scalar(
            lambda log_shape, *known: log_losses(log_shape, *known).sum(), None, (-5, 10), known
        )
        losses.append(log_losses(fit.x, counts[end:until], means[end:]))
    return np.concatenate(losses).mean()


def trades(tuning):
    rows = {}
    for name in SESSIONS:
        y, start = cut(trades_a_minute(name), tuning)
        ours = backtest(bx.BCTForest("counts"), y, start)
        rows[name] = {
            "minutes": len(y),
            "log loss": -ours.log_density.mean(),
            "over LightGBM's": -ours.log_density.mean() / lightgbm_log_loss(y, start),
            "above the 99% quantile": np.mean(ours.actual > ours.quantile(0.99)),
        }
    return pd.DataFrame(rows).T


def intermittent_demand(sizes, rng):
    """Daily demand that is 0 on about 85% of days. Its chance drifts, and is higher on Fridays."""
    days = pd.date_range("2015-01-01", periods=DEMAND_DAYS)
    drift = 0.4 * np.sin(2 * np.pi * (np.arange(DEMAND_DAYS) / 500 + rng.random()))
    chance = 0.125 * np.exp(drift) * np.where(days.day_of_week == 4, 2.0, 1.0)
    return pd.Series((rng.random(DEMAND_DAYS) < chance) * sizes(rng, DEMAND_DAYS), days, float, "demand")


def demand(tuning):
    kinds = {
        "1 + Poisson(3)": lambda rng, n: 1 + rng.poisson(3, n),
        "geometric, mean 10": lambda rng, n: rng.geometric(0.1, n),
        "lognormal, rounded up": lambda rng, n: np.ceil(rng.lognormal(2, 1, n)),
    }
    rows = {}
    for kind, sizes in kinds.items():
        shares = []
        for seed in range(DEMAND_SERIES):
            y, start = cut(intermittent_demand(sizes, np.random.default_rng(seed)), tuning)
            runs = {base: backtest(bx.BCTForest(base), y, start) for base in ("counts", "ar")}
            above = {base: np.mean(run.actual > run.quantile(0.99)) for base, run in runs.items()}
            shares.append({"zeros": np.mean(y == 0)} | above)
        table = pd.DataFrame(shares)
        rows[kind] = table.mean().to_dict() | {"counts, worst series": table["counts"].max()}
    return pd.DataFrame(rows).T


# Realised variances


def qlike_mean(actual, mean):
    """QLIKE for a series that is itself a variance, less its value at a perfect forecast."""
    return np.mean(actual / mean - np.log(actual / mean) - 1)


def direct_log_har(y, origins, horizon):
    """The mean of the next `horizon` values' sum, from a regression of its log on those of the day, week and month.

    At each origin it is fitted to all the sums that have ended. The mean of the lognormal corrects the bias.
    """
    design = np.column_stack([np.ones(len(y)), *(np.log(y.rolling(days).mean().shift()) for days in (1, 5, 22))])
    targets = np.log(y.rolling(horizon).sum().shift(1 - horizon)).to_numpy()
    means = []
    for origin in origins:
        known = slice(22, origin - horizon + 1)
        weights, squares, _, _ = np.linalg.lstsq(design[known], targets[known])
        means.append(np.exp(design[origin] @ weights + 0.5 * squares[0] / len(targets[known])))
    return np.array(means)


def variances(tuning):
    table = pd.read_csv(market_file("rv_oxfordman_31indices"))
    rows = {}
    for symbol, own in table.groupby("symbol"):
        y, start = cut(own.rv.reset_index(drop=True), tuning)
        rows[symbol] = {}
        for horizon, every in HORIZONS.items():
            sums = backtest(bx.BCTForest("positive"), y, start, horizon=horizon, every=every, paths=PATHS).cumulative()
            origins = start + every * np.arange(len(sums.actual))
            theirs = qlike_mean(sums.actual, direct_log_har(y, origins, horizon))
            rows[symbol][f"{horizon} days"] = qlike_mean(sums.actual, sums.mean) / theirs
    ratios = pd.DataFrame(rows).T
    summary = {"geometric mean": np.exp(np.log(ratios).mean()), "worst": ratios.max(), "won": (ratios < 1).sum()}
    return pd.DataFrame(summary).T


STUDIES = {study.__name__: study for study in (ticks, trades, demand, variances)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        print(name, STUDIES[name](arguments.tuning).round(4).to_string(), sep="\n", end="\n\n", flush=True)
