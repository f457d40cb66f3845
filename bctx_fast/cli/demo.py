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
# The simulated market is small, so that the demo stays quick.
_SHARES = 12
_MARKET_DAYS = 1000
_MARKET_TEST_DAYS = 250


def command(out: OutputOptions) -> int:
    """Fit real series and a simulated market, explain their states and score their forecasts."""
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

    densities = _mean_log_densities(_simulated_market())

    sections = [
        f"1. A fit, to the sunspot series that statsmodels ships\n\n{fit.summary()}",
        f"2. Its forecast, averaged over all trees, with 95% intervals\n\n{table_text(forecast)}",
        f"3. Its score: mean squared error of the last {_TEST_YEARS} years, each forecast from earlier years",
        facts_text(mse),
        "4. Risk: BCTVolatility on the S&P 500 daily returns that arch ships, in per cent",
        backtest_text(risk, 0.01),
        *_forest_sections(bars, returns),
        f"6. One volatility forest for a simulated market of {_SHARES} shares, whose volatilities share a factor",
        f"Mean log density of the last {_MARKET_TEST_DAYS} days, in nats a return; higher is better",
        facts_text(densities),
        "Try your own: bctx fit prices.csv --column Close --transform logreturn --model volatility\n"
        "For a file of many: bctx forecast market.csv --pooled --transform logreturn",
    ]
    out.write(lambda: forecast, fit.plot)
    scores = {"mse": mse, "log_score": risk.log_score, "pooled_log_density": densities}
    return out.show(lambda: fit_record(fit) | scores, lambda: "\n\n".join(sections))


def _sunspots() -> "pd.Series":
    from statsmodels.datasets import sunspots

    table = sunspots.load_pandas().data.astype({"YEAR": int})
    return table.set_index("YEAR")["SUNACTIVITY"].rename_axis("year").rename("yearly sunspot number")


def _simulated_market() -> "pd.DataFrame":
    """Daily returns in per cent, r[t, i] = exp(h[t]) (0.4 m[t] + 0.9 e[t, i]).

    The market's move m is normal, and each share's own e is a Student t. The log volatility h is an AR(1).
    """
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    log_volatility = bx.simulate({"": {"ar": [0.97], "variance": 0.015}}, _MARKET_DAYS, rng)
    market_moves = rng.normal(size=(_MARKET_DAYS, 1))
    own_moves = rng.standard_t(8, (_MARKET_DAYS, _SHARES))
    returns = np.exp(log_volatility)[:, None] * (0.4 * market_moves + 0.9 * own_moves)
    return pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=_MARKET_DAYS)).add_prefix("share ")


def _mean_log_densities(market: "pd.DataFrame") -> dict[str, float]:
    """The out-of-sample score of a volatility forest: alone, pooled, and pooled with market features."""
    forest = bx.BCTForest("volatility")
    rivals: dict[str, bx.Model | bx.Pooled] = {
        "a forest for each share": forest,
        "pooled": bx.Pooled(forest, market=False),
        "pooled, with market features": bx.Pooled(forest),
    }
    densities = {}
    for name, model in rivals.items():
        runs = bx.backtest(model, market, -_MARKET_TEST_DAYS)
        densities[name] = sum(run.log_score for run in runs.values()) / (len(runs) * _MARKET_TEST_DAYS)
    return densities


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
