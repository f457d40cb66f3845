"""Standard methods, to race against. Each is a frozen description that `backtest` and `race` take as a model."""

from bctx_fast.baselines.dcc import DCC
from bctx_fast.baselines.linear import HAR, Naive, SeasonalNaive
from bctx_fast.baselines.profile import TimeOfDay
from bctx_fast.baselines.state_space import ARIMA, ETS
from bctx_fast.baselines.volatility import EWMA, GARCH, HistoricalSimulation

__all__ = ["ARIMA", "DCC", "ETS", "EWMA", "GARCH", "HAR", "HistoricalSimulation", "Naive", "SeasonalNaive", "TimeOfDay"]
