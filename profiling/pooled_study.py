"""Score pooled forests on panels, one step ahead over the last 2,000 dates, with what each of their parts adds.

python profiling/pooled_study.py
"""

import warnings

import numpy as np
import pandas as pd
import panels

import bctx_fast as bx
from bctx_fast.evaluation.backtest import Backtests

# A series needs this many values before the test, so that the peers can be fitted to it.
LEAST_TRAINING = 500
SKEWED_GJR = bx.baselines.GARCH(o=1, dist="skewt", mean="ar", reestimate_every=panels.REFIT)


def variants(base: str) -> dict[str, bx.Pooled]:
    return {
        "pooled, no market, no trees": bx.Pooled(bx.BCTForest(base, depth=0), market=False),
        "pooled, no market": bx.Pooled(bx.BCTForest(base), market=False),
        "pooled, no trees": bx.Pooled(bx.BCTForest(base, depth=0)),
        "pooled": bx.Pooled(bx.BCTForest(base)),
    }


def table(runs: Backtests, column: str) -> pd.DataFrame:
    """One of the backtests' figures, by date and series."""
    return pd.DataFrame({name: pd.Series(getattr(run, column), run.index) for name, run in runs.items()})


def backtest(model: object, panel: pd.DataFrame, context: pd.DataFrame | None = None) -> Backtests:
    """A pooled model gets the whole panel. Any other gets each long series alone, without its blank dates."""
    start = panel.index[-panels.TEST]
    if isinstance(model, bx.Pooled):
        return bx.backtest(model, panel, start, context=None if context is None else dict(context.items()))
    series = {name: y.dropna() for name, y in panel.items() if y[: -panels.TEST].count() >= LEAST_TRAINING}
    contexts = None if context is None else {name: context[name][y.index] for name, y in series.items()}
    return bx.backtest(model, series, start, context=contexts)


def gains_over_gjr(returns: pd.DataFrame) -> pd.Series:
    """Each model's mean log density less that of GJR-GARCH with t errors, in thousandths of a nat."""
    peer = panels.gjr_log_density(returns)
    models = {
        "GJR, skewed t, AR(1) mean": SKEWED_GJR,
        "BCTVolatility, each alone": bx.BCTVolatility(),
        "forest, each alone": bx.BCTForest("volatility"),
    }
    gains = {}
    for name, model in (models | variants("volatility")).items():
        log_density = table(backtest(model, returns), "log_density")
        gains[name] = 1000 * np.nanmean(log_density.reindex_like(peer) - peer)
    return pd.Series(gains)


def errors_over_har(log_variance: pd.DataFrame, returns: pd.DataFrame) -> pd.Series:
    """Each model's mean squared error over HAR's, as a geometric mean across the series."""
    peer = panels.har_squared_errors(log_variance)
    ratios = {}
    for name, model in ({"forest, each alone": bx.BCTForest()} | variants("ar")).items():
        means = table(backtest(model, log_variance, returns), "mean")
        squared_errors = ((means - log_variance) ** 2).reindex_like(peer).where(peer.notna())
        ratios[name] = np.exp(np.log(squared_errors.mean() / peer.mean()).mean())
    return pd.Series(ratios)


def main() -> None:
    variance = panels.indices("rv")
    with warnings.catch_warnings(action="ignore"):
        scores = {
            "shares": gains_over_gjr(panels.shares()).round(1),
            "indices": gains_over_gjr(panels.indices()).round(1),
            "log realised variance": errors_over_har(np.log(variance.where(variance > 0)), panels.indices()).round(3),
        }
    print(pd.concat(scores, axis=1).to_string())


if __name__ == "__main__":
    main()
