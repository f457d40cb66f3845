"""A dynamic copula over a model of each series."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from bctx_fast.baselines.dcc import DCC
from bctx_fast.baselines.volatility import VarianceBaseline
from bctx_fast.joint.blend_training import trained_blend
from bctx_fast.joint.correlation import Dependence
from bctx_fast.joint.dcc import trained_dcc
from bctx_fast.joint.fit import JointFit
from bctx_fast.joint.margins import Margins, PooledMargins
from bctx_fast.joint.protocol import JointModel, JointWalk, WalkOptions
from bctx_fast.joint.separate import SeparateMargins
from bctx_fast.joint.tracker import CopulaWalk, JointTracker
from bctx_fast.models.base import Model
from bctx_fast.models.forest import BCTForest
from bctx_fast.pooled.history import PanelHistory, checked_history, without_strays
from bctx_fast.pooled.model import Pooled
from bctx_fast.pooled.notes import doubts, warn_of_prices
from bctx_fast.pooled.panel import Reading
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import Spreading

# A copula with fewer degrees of freedom has scores too wild to tabulate.
_LEAST_DF = 3.0


@dataclass(frozen=True)
class Joint(JointModel):
    """The joint distribution of many series, for the risk of portfolios: a dynamic t copula over their own models.

    Each series' own model, its margin, gives its volatility and tails. The copula joins their PIT values, with
    correlations that follow the recent dates and rise when the market falls.

    Parameters
    ----------
    margins : Pooled, Model, baselines.GARCH or baselines.EWMA, optional
        A pooled model of real values, or a model to fit to each series alone. By default,
        ``Pooled(BCTForest("volatility"))``, which is for returns.
    df : float, optional
        The copula's degrees of freedom, at least 3. With fewer, large moves come together more often. Infinity gives
        the normal copula. By default they are estimated.

    Examples
    --------
    >>> ahead = bx.Joint().fit(prices, transform="logreturn").forecast(10)  # doctest: +SKIP
    >>> ahead.portfolio({"AZN.L": 2e6, "GSK.L": -1e6}).cumulative().value_at_risk(0.01)  # doctest: +SKIP
    """

    margins: Any = None
    df: float | None = None

    def __post_init__(self) -> None:
        if self.margins is None:
            object.__setattr__(self, "margins", Pooled(BCTForest("volatility")))
        model = self.margins.model if isinstance(self.margins, Pooled) else self.margins
        if not isinstance(model, Model | VarianceBaseline):
            raise InputError(
                "margins must be a pooled model, a model such as BCTVolatility(), baselines.GARCH() or "
                f"baselines.EWMA(), not {self.margins!r:.60}."
            )
        if isinstance(model, Model) and model._alphabet([[0, 1]]) is not None:
            raise InputError("A copula joins real values, and these margins are of symbols. Use a model of returns.")
        if self.df is not None:
            if isinstance(self.df, bool) or not isinstance(self.df, int | float) or not self.df >= _LEAST_DF:
                raise InputError(f"df must be a number of at least {_LEAST_DF:g}, not {self.df!r:.60}.")
            object.__setattr__(self, "df", float(self.df))

    def fit(
        self, panel: Any, *, transform: str | None = None, n_jobs: int = -1, executor: Executor | None = None
    ) -> JointFit:
        """Fit the margins, and then the copula. A series that cannot be used is named in `errors`.

        Parameters
        ----------
        panel : dict, or pandas or polars DataFrame
            As in `Pooled.fit`. The series may start and end on different dates, and have holidays of their own.
        transform : {"diff", "log", "logreturn", "return"}, optional
            Model this function of the values. For prices, use "logreturn".
        n_jobs, executor : optional
            The workers of pooled margins, as in `Pooled.fit`. Results do not depend on them.

        Returns
        -------
        JointFit
        """
        with Spreading(n_jobs, executor):
            reading, _ = self._read(panel, None, None)
            return self._fit_read(reading, transform)

    def _fit_read(self, reading: Reading, transform: str | None) -> JointFit:
        panel, strays = without_strays(reading.panel.until_last_value(), 0)
        panel = panel.until_last_value()
        history, errors = checked_history(panel, len(panel.labels), transform, self._shape)
        if self._models_returns:
            warn_of_prices(history)
        fit = JointFit(self, self._train(history), [name for name in panel.names if name not in errors])
        fit._note(reading.errors | strays | errors, reading.warnings, doubts(history, spares_crashes=True))
        return fit

    @property
    def _models_returns(self) -> bool:
        return isinstance(self.margins, VarianceBaseline) or self.margins._models_returns

    def _dependence(self, scores: Floats) -> Dependence:
        return trained_blend(scores, self.df)

    def _train(self, history: PanelHistory, hold_back: int | None = None) -> JointTracker:
        kind: Any = PooledMargins if isinstance(self.margins, Pooled) else SeparateMargins
        margins: Margins
        margins, in_sample = kind.trained(self.margins, history, hold_back)
        return JointTracker.trained(margins, in_sample, self._dependence)

    def _walk(self, history: PanelHistory, begin: int, options: WalkOptions) -> JointWalk:
        return CopulaWalk(self._train(history.until(begin), options.hold_back), history, options)


class _JointDCC(Joint):
    """`baselines.DCC` as a joint model: the same copula, with Engle's recursion for its correlation."""

    def _dependence(self, scores: Floats) -> Dependence:
        return trained_dcc(scores, self.df)


def as_joint_model(model: object) -> JointModel | None:
    """The joint model that this description stands for, or None if it is of one series at a time."""
    if isinstance(model, DCC):
        return _JointDCC(model.margins, None if model.dist == "t" else float("inf"))
    return model if isinstance(model, JointModel) else None
