"""The volatility models on ftse, against `arch` fitting one GJR-GARCH."""

import tracemalloc

import numpy as np
from arch import arch_model

import bctx_fast as bx

from .common import ftse, in_units, ratio


class Ftse:
    def setup(self):
        self.y = ftse()

    def _over_gjr(self, work):
        return ratio(work, lambda: arch_model(10 * self.y, mean="Zero", o=1).fit(disp="off"))

    @in_units("GJR fits; target 0.25")
    def track_arch_fit(self):
        return self._over_gjr(lambda: bx.BCTARCH().fit(self.y))

    @in_units("GJR fits; target 0.5")
    def track_volatility_fit(self):
        return self._over_gjr(lambda: bx.BCTVolatility().fit(self.y))

    @in_units("GJR fits; target 2.5")
    def track_arch_backtest(self):
        return self._over_gjr(lambda: bx.backtest(bx.BCTARCH(), self.y, -130))

    @in_units("of arch's time; target 1")
    def track_ten_steps_from_1000_origins(self):
        def theirs():
            fit = arch_model(10 * self.y, mean="Zero", o=1, dist="t").fit(last_obs=len(self.y) - 1009, disp="off")
            fit.forecast(horizon=10, start=len(self.y) - 1000, method="simulation", simulations=2000, reindex=False)

        return ratio(
            lambda: bx.backtest(bx.BCTVolatility(), self.y, -1009, horizon=10, paths=2000, n_jobs=1), theirs, 2
        )

    @in_units("3e4 over 3e3; target 15")
    def track_backtest_growth(self):
        long = np.tile(self.y, 4)[:30_000]
        return ratio(
            lambda: bx.backtest(bx.BCTVolatility(), long), lambda: bx.backtest(bx.BCTVolatility(), long[:3000]), 3
        )


class TenTimesTheData:
    params = (["BCTARCH", "BCTVolatility"],)

    def setup(self, name):
        self.model, self.short = getattr(bx, name)(), ftse()
        self.long = np.tile(self.short, 10)

    @in_units("times; target 12")
    def track_time(self, name):
        return ratio(lambda: self.model.fit(self.long), lambda: self.model.fit(self.short))

    @in_units("times; target 12")
    def track_memory(self, name):
        peaks = []
        for y in (self.short, self.short, self.long):
            tracemalloc.start()
            self.model.fit(y)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return peaks[2] / peaks[1]
