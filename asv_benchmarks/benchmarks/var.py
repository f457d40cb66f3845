"""BCTVAR on three series, against statsmodels fitting one VAR."""

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR

import bctx_fast as bx

from .common import MILLION, ar2, in_units, ratio

_MIXING = np.array([[1.0, 0.5, 0.2], [0.0, 1.0, 0.3], [0.0, 0.0, 1.0]])
_UPDATES = 200


class MillionRows:
    def setup(self):
        self.values = np.column_stack([ar2(MILLION, seed) for seed in range(3)]) @ _MIXING
        self.model = bx.BCTVAR(order=2, depth=5)

    def _over_one_var(self, data):
        return ratio(lambda: self.model.fit(data), lambda: VAR(data).fit(2), rounds=3)

    @in_units("of statsmodels' time; target 0.5")
    def track_fit(self):
        return self._over_one_var(self.values)

    @in_units("of statsmodels' time; target 0.5")
    def track_fit_of_a_dated_frame(self):
        times = pd.date_range("2020-01-01", periods=MILLION, freq="min")
        return self._over_one_var(pd.DataFrame(self.values, times, ["a", "b", "c"]))

    @in_units("after 1e6 rows over after 1e3; target 1.2")
    def track_update_growth(self):
        def updates(fit):
            return lambda: [fit.update(row) for row in self.values[:_UPDATES]]

        return ratio(updates(self.model.fit(self.values)), updates(self.model.fit(self.values[:1000])))
