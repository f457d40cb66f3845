"""What the tree adds to a VAR of US macroeconomic series, out of sample.

python profiling/var_study.py

Each quarter from 1985 is forecast from the earlier ones. Every choice of context is shown, good or bad.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.api import OLS
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import bctx_fast as bx

FIRST_TEST = "1985Q1"
CRISIS = "2008Q1"
ORDER = 2
DEPTH = 5


def macro():
    """Growth of real GDP, inflation, unemployment and the three-month rate, in percent, from 1959 to 2009."""
    data = macrodata.load_pandas().data
    data.index = pd.period_range("1959Q1", periods=len(data), freq="Q")
    growth = 400 * np.log(data["realgdp"]).diff()
    columns = {"growth": growth, "inflation": data["infl"], "unemployment": data["unemp"], "rate": data["tbilrate"]}
    return pd.DataFrame(columns).iloc[1:]


def least_squares(frame, start):
    """The means and joint log densities of statsmodels' VAR, refitted every quarter."""
    values = frame.to_numpy()
    means = []
    densities = []
    for t in range(start, len(values)):
        fit = VAR(values[:t]).fit(ORDER)
        means.append(fit.forecast(values[t - ORDER : t], 1)[0])
        densities.append(stats.multivariate_normal(means[-1], fit.sigma_u).logpdf(values[t]))
    return np.array(means), np.array(densities)


def walked(model, frame, start):
    """The same figures for one of our models. All hold back the same rows."""
    run = bx.backtest(model, frame, start, hold_back=DEPTH)
    return np.column_stack([np.ravel(run[name].mean) for name in frame]), np.ravel(run.log_density)


def p_value(differences):
    """Of a two-sided test that their mean is 0, with a Newey-West variance over four quarters."""
    return OLS(differences, np.ones(len(differences))).fit(cov_type="HAC", cov_kwds={"maxlags": 4}).pvalues[0]


def main():
    frame = macro()
    start = frame.index.get_loc(FIRST_TEST)
    training = frame[:start]
    actual = frame[start:].to_numpy()
    models = {"one VAR (depth 0)": bx.BCTVAR(ORDER, 0)}
    models |= {f"on {name}": bx.BCTVAR(ORDER, DEPTH, on=name) for name in frame}
    searches = [bx.select(bx.BCTVAR(ORDER, DEPTH, on=name), training, orders=ORDER) for name in frame]
    chosen = max(searches, key=lambda found: found.fit.log_evidence).best
    models[f"selected: on {chosen.on}, at {chosen.thresholds[0]:.3g}"] = chosen

    their_means, their_densities = least_squares(frame, start)
    their_mse = np.mean((their_means - actual) ** 2, axis=0)
    _, linear_densities = walked(models["one VAR (depth 0)"], frame, start)
    linear_evidence = models["one VAR (depth 0)"].fit(training, hold_back=DEPTH).log_evidence
    rows = {}
    for label, model in models.items():
        means, densities = walked(model, frame, start)
        gains = densities - linear_densities
        rows[label] = {
            "training evidence over one VAR": model.fit(training, hold_back=DEPTH).log_evidence - linear_evidence,
            "log score over statsmodels": np.mean(densities - their_densities),
            "over one VAR": gains.mean(),
            "before 2008": gains[frame.index[start:] < CRISIS].mean(),
            "p": p_value(gains) if model.depth else np.nan,
            **dict(zip(frame, np.mean((means - actual) ** 2, axis=0) / their_mse, strict=True)),
        }
    print(f"{len(actual)} quarters. The last four columns are MSEs over statsmodels'.")
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
