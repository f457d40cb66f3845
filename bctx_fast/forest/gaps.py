"""How much wider a mean's predictive is after missing values.

A missing value is replaced by its forecast, so the errors that were not seen stay in later forecasts. With the root's
impulse response psi, the variance after g missing rows is 1 + psi_1^2 + ... + psi_g^2 times the usual one. The excess
over 1 is the state. Each observed value multiplies it by theta^2, as in the ARMA(1, 1) that is nearest to psi.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats

# Below 1, so that observed values always end the widening.
_MOST_THETA = 0.95
# A smaller excess counts as none, which spares later rows the work.
_NEGLIGIBLE = 1e-4


class GapModel(NamedTuple):
    # The excess variance after 0, 1, 2, ... missing rows.
    excess: Floats
    # The share of a forecast's error that is still in the next forecast, once the value has been seen.
    theta: float

    @classmethod
    def of(cls, psi: Floats) -> "GapModel":
        """From the impulse response, which is taken to stay level after its last row."""
        squares = psi[:-1] @ psi[:-1]
        phi = psi[1:] @ psi[:-1] / squares if squares > 0 else 0.0
        theta = np.clip(phi - psi[0], -_MOST_THETA, _MOST_THETA)
        return cls(np.append(0.0, np.cumsum(psi**2)), float(theta))

    def widening(self, state: Floats, data: Observed) -> tuple[Floats | None, Floats]:
        """The factor on each row's scale, or None if all are 1, and the state after these rows."""
        if data.imputed_variance is None and state[0] == 0:
            return None, state
        is_missing = np.isnan(data.unfilled())
        variances = np.empty(len(is_missing))
        last = _walk_excess(read_only(self.excess), self.theta, state[0], is_missing, variances)
        return np.sqrt(variances), np.array([last])


def narrowed(errors: Observed, widening: Floats | None) -> Observed:
    """The errors as they would be without gaps, which is what the booster of their scale reads and learns."""
    return errors if widening is None else errors._replace(values=errors.values / widening)


def widened(forecasts: list[Floats], widening: Floats | None) -> list[Floats]:
    """The boosters' forecasts, with the widening in the last, which is a log scale."""
    return forecasts if widening is None else [*forecasts[:-1], forecasts[-1] + np.log(widening)]


@jit()
def _walk_excess(table: Floats, theta: float, excess: float, is_missing: Bools, variances: Floats) -> float:
    """Write each row's relative variance. A missing row adds what it would to the gap that has the same excess."""
    for t in range(len(is_missing)):
        variances[t] = 1.0 + excess
        if is_missing[t]:
            rows = 0
            while rows < len(table) - 2 and table[rows + 1] <= excess:
                rows += 1
            excess += table[rows + 1] - table[rows]
        else:
            excess *= theta * theta
            if excess < _NEGLIGIBLE:
                excess = 0.0
    return excess
