"""The baseline for joint forecasts. It is only a description: `joint/dcc.py` has the recursion."""

from dataclasses import dataclass

from bctx_fast.baselines.volatility import GARCH, VarianceBaseline
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

_GJR = GARCH(o=1, dist="t")


@dataclass(frozen=True)
class DCC:
    """Engle's dynamic conditional correlation, as a copula over GARCH margins. `backtest` gives a `JointBacktest`.

    With s a date's scores, scaled to a variance of 1, the correlation is Q brought to a unit diagonal, where

        Q[t] = (1 - a - b) S + a s[t-1] s[t-1]' + b Q[t-1]

    S is the correlation of the training scores. a, b and the degrees of freedom have their maximum likelihood on the
    last 2,000 training dates of at most 40 series. They are estimated again only when the backtest retrains.

    Parameters
    ----------
    margins : GARCH or EWMA, default GARCH(o=1, dist="t")
        Each series' own model, which is estimated again as its `reestimate_every` says.
    dist : {"t", "normal"}, default "t"
        The copula.
    """

    margins: VarianceBaseline = _GJR
    dist: str = "t"

    _models_returns = True

    def __post_init__(self) -> None:
        if not isinstance(self.margins, VarianceBaseline):
            raise InputError(
                f"DCC's margins must be baselines.GARCH() or baselines.EWMA(), not {self.margins!r:.60}. "
                "For others, use Joint."
            )
        checks.one_of("dist", self.dist, ("t", "normal"))
