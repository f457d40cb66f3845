"""bctx demo"""

import sys
from importlib import metadata
from typing import TYPE_CHECKING, Any, NamedTuple

import bctx_fast as bx
from bctx_fast.cli.fit import fit_record
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.cli.processes import run_jobs
from bctx_fast.report.text import facts_text, table_text

if TYPE_CHECKING:
    import pandas as pd

_SUNSPOT_DEPTH = 5
_YEARS_AHEAD = 5
_TEST_YEARS = 100
_TEST_DAYS = 1000
# The simulated market is small, so that the demo stays quick.
_SHARES = 10
_MARKET_DAYS = 1000
_MARKET_TEST_DAYS = 250


class _Part(NamedTuple):
    """What one of the demo's jobs adds to the text, and to the JSON."""

    sections: list[str]
    scores: dict[str, Any]


def command(out: OutputOptions) -> int:
    """Fit real series and a simulated market, explain their states and score their forecasts."""
    out.check()
    print("If this is the first run, the kernels are compiled, which takes about half a minute.", file=sys.stderr)
    (fit, states), risk, errors, pooling, forest = run_jobs([_states, _risk, _errors, _pooling, _forest])
    sections = [
        *states.sections,
        *errors.sections,
        *risk.sections,
        *forest.sections,
        *pooling.sections,
        "Try your own: bctx fit prices.csv --column Close --transform logreturn --model volatility\n"
        "For a file of many: bctx forecast market.csv --pooled --transform logreturn",
    ]
    out.write(lambda: fit.forecast(_YEARS_AHEAD).to_frame(), fit.plot)
    scores = errors.scores | risk.scores | pooling.scores
    return out.show(lambda: fit_record(fit) | scores, lambda: "\n\n".join(sections))


def _states() -> tuple["bx.Fit[Any]", _Part]:
    fit = bx.BCTAR(depth=_SUNSPOT_DEPTH).fit(_sunspots())
    forecast = fit.forecast(_YEARS_AHEAD).to_frame()
    sections = [
        f"1. A fit, to the sunspot series that statsmodels ships\n\n{fit.summary()}",
        f"2. Its forecast, averaged over all trees, with 95% intervals\n\n{table_text(forecast)}",
    ]
    return fit, _Part(sections, {})


def _errors() -> _Part:
    sunspots = _sunspots()
    rivals = {"AR(2), no states": bx.BCTAR(depth=0), "BCTAR": bx.BCTAR(depth=_SUNSPOT_DEPTH)}
    mse = {name: bx.backtest(model, sunspots, -_TEST_YEARS).mse for name, model in rivals.items()}
    title = f"3. Its score: mean squared error of the last {_TEST_YEARS} years, each forecast from earlier years"
    return _Part([title, facts_text(mse)], {"mse": mse})


def _sp500() -> tuple["pd.DataFrame", "pd.Series"]:
    """The index's daily bars, and its returns in per cent."""
    import numpy as np
    import pandas as pd

    # Importing arch would take longer than all that is done with the data.
    file = metadata.distribution("arch").locate_file("arch/data/sp500/sp500.csv.gz")
    bars = pd.read_csv(str(file), index_col="Date", parse_dates=True)
    return bars, 100 * np.log(bars["Adj Close"]).diff()


def _risk() -> _Part:
    _, returns = _sp500()
    run = bx.backtest(bx.BCTVolatility(), returns, -_TEST_DAYS, refit_every=20)
    title = "4. Risk: BCTVolatility on the S&P 500 daily returns that arch ships, in per cent"
    return _Part([title, run.summary()._results_text()], {"log_score": run.log_score})


def _pooling() -> _Part:
    densities = _mean_log_densities(_simulated_market())
    sections = [
        f"6. One volatility forest for a simulated market of {_SHARES} shares, whose volatilities share a factor",
        f"Mean log density of the last {_MARKET_TEST_DAYS} days, in nats a return; higher is better",
        facts_text(densities),
    ]
    return _Part(sections, {"pooled_log_density": densities})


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


def _forest() -> _Part:
    """A forest of the log volume, which may ask about each day's return and range."""
    import numpy as np
    import pandas as pd

    bars, returns = _sp500()
    volume = np.log(bars["Volume"]).rename("log volume")
    daily_range = 100 * np.log(bars["High"] / bars["Low"])
    context = pd.DataFrame({"return": returns.fillna(0), "range": daily_range})
    fit = bx.BCTForest().fit(volume[:-_TEST_DAYS], context=context[:-_TEST_DAYS])
    rivals = {"its linear root": bx.BCTForest(depth=0), "BCTForest": fit.model}
    mse = {name: bx.backtest(model, volume, -_TEST_DAYS, context=context).mse for name, model in rivals.items()}
    sections = [
        f"5. A forest, on the S&P 500's daily volume\n\n{fit.summary()}",
        f"Behind its next forecast\n{fit.explain()}",
        f"Mean squared error of the last {_TEST_DAYS:,} days\n{facts_text(mse)}",
    ]
    return _Part(sections, {})
