"""bctx demo"""

import sys
from typing import TYPE_CHECKING

import bctx_fast as bx
from bctx_fast.cli.backtest import backtest_text
from bctx_fast.cli.fit import fit_record
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.report.text import facts_text, table_text

if TYPE_CHECKING:
    import pandas as pd

_TEST_YEARS = 100
_TEST_DAYS = 1000


def command(out: OutputOptions) -> int:
    """Fit real series, explain their states and score their forecasts."""
    out.check()
    print("The first run compiles the kernels, which can take a minute; later runs load them.", file=sys.stderr)
    import numpy as np
    from arch.data import sp500

    sunspots = _sunspots()
    fit = bx.BCTAR(depth=5).fit(sunspots)
    forecast = fit.forecast(5).to_frame()
    rivals = {"AR(2), no states": bx.BCTAR(depth=0), "BCTAR": fit.model}
    mse = {name: bx.backtest(model, sunspots, -_TEST_YEARS).mse for name, model in rivals.items()}

    bars = sp500.load()
    returns = 100 * np.log(bars["Adj Close"]).diff()
    risk = bx.backtest(bx.BCTVolatility(), returns, -_TEST_DAYS, refit_every=20)

    sections = [
        f"1. A fit, to the sunspot series that statsmodels ships\n\n{fit.summary()}",
        f"2. Its forecast, averaged over all trees, with 95% intervals\n\n{table_text(forecast)}",
        f"3. Its score: mean squared error of the last {_TEST_YEARS} years, each forecast from earlier years",
        facts_text(mse),
        "4. Risk: BCTVolatility on the S&P 500 daily returns that arch ships, in per cent",
        backtest_text(risk, 0.01),
        *_forest_sections(bars, returns),
        "Try your own: bctx fit prices.csv --column Close --transform logreturn --model volatility",
    ]
    out.write(lambda: forecast, fit.plot)
    return out.show(lambda: fit_record(fit) | {"mse": mse, "log_score": risk.log_score}, lambda: "\n\n".join(sections))


def _sunspots() -> "pd.Series":
    from statsmodels.datasets import sunspots

    table = sunspots.load_pandas().data.astype({"YEAR": int})
    return table.set_index("YEAR")["SUNACTIVITY"].rename_axis("year").rename("yearly sunspot number")


def _forest_sections(bars: "pd.DataFrame", returns: "pd.Series") -> list[str]:
    """A forest of the log volume, which may ask about each day's return and range."""
    import numpy as np
    import pandas as pd

    volume = np.log(bars["Volume"]).rename("log volume")
    daily_range = 100 * np.log(bars["High"] / bars["Low"])
    context = pd.DataFrame({"return": returns.fillna(0), "range": daily_range})
    fit = bx.BCTForest().fit(volume[:-_TEST_DAYS], context=context[:-_TEST_DAYS])
    rivals = {"its linear root": bx.BCTForest(depth=0), "BCTForest": fit.model}
    mse = {name: bx.backtest(model, volume, -_TEST_DAYS, context=context).mse for name, model in rivals.items()}
    return [
        f"5. A forest, on the S&P 500's daily volume\n\n{fit.summary()}",
        f"Behind its next forecast\n{fit.explain()}",
        f"Mean squared error of the last {_TEST_DAYS:,} days\n{facts_text(mse)}",
    ]
