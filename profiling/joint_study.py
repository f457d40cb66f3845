"""Score joint forecasts and the risk of portfolios, over the last 2,000 dates.

python profiling/joint_study.py [scores] [books] [horizon] [indices] [pymgarch]

With no argument it runs all but the last, which needs the package pymgarch.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import panels

import bctx_fast as bx

BOOKS = 20
ALPHA = 0.01
# The level of Kupiec's test.
SIGNIFICANCE = 0.05


def seeded_books(names: pd.Index) -> dict[int, pd.Series]:
    """Random weights. The even books are long, and the odd ones are long and short."""
    books = {}
    for seed in range(BOOKS):
        rng = np.random.default_rng(seed)
        weights = rng.normal(size=len(names)) if seed % 2 else rng.exponential(size=len(names))
        books[seed] = pd.Series(weights / np.abs(weights).sum(), names)
    return books


def breaches(runs: dict[int, bx.Backtest], alpha: float = ALPHA) -> dict[str, float]:
    tests = [run.var_test(alpha) for run in runs.values()]
    rates = np.array([100 * test.breaches / test.n for test in tests])
    return {
        "Kupiec rejects": sum(test.kupiec_p_value < SIGNIFICANCE for test in tests),
        "breaches of long books, %": rates[::2].mean(),
        "of long and short, %": rates[1::2].mean(),
    }


def scores() -> pd.DataFrame:
    """Against `panels.dcc_score`, on the shares."""
    returns = panels.shares()
    peer = panels.dcc_score(returns)
    models = {
        "Joint()": bx.Joint(),
        "baselines.DCC()": bx.baselines.DCC(),
    }
    rows = {}
    for name, model in models.items():
        run = bx.backtest(model, returns, -panels.TEST)
        own = panels.joint_score(run.actual, run.log_density, run.covariance)
        rows[name] = {
            "log density": 1000 * (own.log_density - peer.log_density),
            "least variance": own.least_variance / peer.least_variance,
            "QLIKE": own.book_qlike - peer.book_qlike,
        }
    return pd.DataFrame(rows).T


def books() -> pd.DataFrame:
    """The one-day value at risk of books of the shares."""
    returns = panels.shares()
    rows = {}
    for name, calibrate in (("plain", False), ("calibrated", True)):
        run = bx.backtest(bx.Joint(), returns, -panels.TEST, calibrate=calibrate)
        rows[name] = breaches(run.portfolios(seeded_books(returns.columns)))
    return pd.DataFrame(rows).T


def horizon() -> pd.DataFrame:
    """Their ten-day value at risk, from origins ten days apart."""
    returns = panels.shares()
    run = bx.backtest(bx.Joint(), returns, -panels.TEST, horizon=10, every=10)
    sums = {seed: book.cumulative() for seed, book in run.portfolios(seeded_books(returns.columns)).items()}
    return pd.DataFrame({f"alpha {alpha}": breaches(sums, alpha) for alpha in (ALPHA, 0.05)}).T


def indices() -> pd.DataFrame:
    """The indices that have enough training values for DCC, with their own starts and holidays."""
    returns = panels.indices()
    returns = returns.loc[:, returns[: -panels.TEST].count() >= 100]
    rows = {}
    for name, model in (("Joint()", bx.Joint()), ("baselines.DCC()", bx.baselines.DCC())):
        run = bx.backtest(model, returns, -panels.TEST)
        rows[name] = {"log density": 1000 * run.log_score / np.isfinite(run.actual).sum()}
        rows[name] |= breaches(run.portfolios(seeded_books(returns.columns)))
    table = pd.DataFrame(rows).T
    table["log density"] -= table["log density"].iloc[-1]
    return table


def pymgarch() -> pd.Series:
    """`baselines.DCC` against pymgarch: normal errors, five shares, and the same parameters over 500 later dates."""
    import pymgarch

    returns = panels.shares().iloc[-2500:, :5]
    theirs = pymgarch.DCC().fit(returns[:-500])
    filtered = theirs.filter(returns)
    margins = bx.baselines.GARCH(mean="constant", reestimate_every=len(returns))
    run = bx.backtest(bx.baselines.DCC(margins, dist="normal"), returns, -500)
    ratios = np.einsum("tii->ti", run.covariance / filtered.conditional_covariances[-500:])
    differences = run.correlation - filtered.conditional_correlations[-500:]
    return pd.Series(
        {
            "largest relative difference of a variance": np.abs(ratios - 1).max(),
            "largest difference of a correlation": np.abs(differences).max(),
            "mean difference of a correlation": np.abs(differences).mean(),
        }
    )


STUDIES = {study.__name__: study for study in (scores, books, horizon, indices, pymgarch)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for wanted in sys.argv[1:] or list(STUDIES)[:-1]:
        print(wanted, STUDIES[wanted]().round(4).to_string(), sep="\n", end="\n\n", flush=True)
