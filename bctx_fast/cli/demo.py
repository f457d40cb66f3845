"""bctx demo"""

import sys

import bctx_fast as bx
from bctx_fast.cli.backtest import backtest_text
from bctx_fast.cli.fit import fit_record
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.report.text import facts_text, table_text

_TEST_YEARS, _TEST_DAYS = 100, 1000


def command(out: OutputOptions) -> int:
    """Fit real series, explain their states and score their forecasts."""
    out.check()
    print("The first run compiles the kernels, which can take a minute; later runs load them.", file=sys.stderr)
    import numpy as np
    import pandas as pd
    from arch.data import sp500
    from statsmodels.datasets import sunspots

    table = sunspots.load_pandas().data.astype({"YEAR": int}).set_index("YEAR").rename_axis("year")
    spots = table["SUNACTIVITY"].rename("yearly sunspot number")
    fit = bx.BCTAR(depth=5).fit(spots)
    forecast = fit.forecast(5).to_frame()
    linear = {"AR(2), no states": bx.BCTAR(depth=0), "BCTAR": fit.model}
    errors = {name: bx.backtest(model, spots, -_TEST_YEARS).mse for name, model in linear.items()}
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff()
    run = bx.backtest(bx.BCTVolatility(), returns, -_TEST_DAYS, refit_every=20)
    bars = sp500.load()
    moves = pd.DataFrame({"return": returns.fillna(0), "range": 100 * np.log(bars["High"] / bars["Low"])})
    volume = np.log(bars["Volume"]).rename("log volume")
    forest, ends = bx.BCTForest(), slice(-_TEST_DAYS)
    states = forest.fit(volume[ends], context=moves[ends])
    roots = {"its linear root": bx.BCTForest(depth=0), "BCTForest": forest}
    misses = {name: bx.backtest(model, volume, -_TEST_DAYS, context=moves).mse for name, model in roots.items()}
    out.write(lambda: forecast, fit.plot)
    parts = [
        f"1. A fit, to the sunspot series that statsmodels ships\n\n{fit.summary()}",
        f"2. Its forecast, averaged over all trees, with 95% intervals\n\n{table_text(forecast)}",
        f"3. Its score: mean squared error of the last {_TEST_YEARS} years, each forecast from earlier "
        f"years\n\n{facts_text(errors)}",
        "4. Risk: BCTVolatility on the S&P 500 daily returns that arch ships, in per "
        f"cent\n\n{backtest_text(run, 0.01)}",
        f"5. A forest, on the S&P 500's daily volume\n\n{states.summary()}",
        f"Behind its next forecast\n{states.explain()}",
        f"Mean squared error of the last {_TEST_DAYS:,} days\n{facts_text(misses)}",
        "Try your own: bctx fit prices.csv --column Close --transform logreturn --model volatility",
    ]
    return out.show(lambda: fit_record(fit) | {"mse": errors, "log_score": run.log_score}, lambda: "\n\n".join(parts))
