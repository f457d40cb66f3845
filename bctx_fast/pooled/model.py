"""One model for a whole panel."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from bctx_fast.data.series import Shape
from bctx_fast.forest.training import Given
from bctx_fast.models.ar import BCTAR
from bctx_fast.models.base import Model
from bctx_fast.models.forest import BCTForest
from bctx_fast.panel.frames import named_series
from bctx_fast.pooled.fit import PooledFit
from bctx_fast.pooled.forest_training import ForestPooling
from bctx_fast.pooled.history import PanelHistory, checked_history, without_strays
from bctx_fast.pooled.learner import Pooling
from bctx_fast.pooled.notes import doubts, warn_of_prices
from bctx_fast.pooled.panel import Reading, read_panel
from bctx_fast.pooled.tracker import train
from bctx_fast.pooled.tree_training import CANNOT_POOL, AutoregressionPooling, TreePooling, UserForestPooling
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.workers import Spreading

# A model of symbols finds an alphabet in this, and any other has none.
_TWO_SYMBOLS = np.arange(2)


@dataclass(frozen=True)
class Pooled:
    """One forest, or one exact tree, that learns from every series of a panel.

    Each series keeps its own scale and recent past, so the series may be in any units. Dates align their rows, and
    all the rows of a date are forecast before any is learnt from.

    Parameters
    ----------
    model : BCTForest, BCTAR or BCT
        What to pool. For returns, use ``BCTForest("volatility")``; it gains a mean, a skew and tails for each series.
        Any other model of one tree whose statistics add can be pooled too.
    market : bool, default True
        Whether a forest with a named base also reads market features: means across the series of their recent
        volatility and drift, as of the date before. Exact trees read only their own series.

    Examples
    --------
    >>> fit = bx.Pooled(bx.BCTForest("volatility")).fit(prices, transform="logreturn")  # doctest: +SKIP
    >>> fit.forecast(10)["AZN.L"].cumulative().value_at_risk(0.01)  # doctest: +SKIP
    """

    model: Model
    market: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"Pooled takes a model such as BCTForest('volatility'), not {self.model!r:.60}.")
        if not isinstance(self.model, BCTForest) and (self.model._not_searched or self.model._estimates_settings):
            raise InputError(f"{type(self.model).__name__} {CANNOT_POOL}")
        if isinstance(self.model, BCTAR) and self.model.ma:
            raise InputError(
                "BCTAR with moving-average terms cannot be pooled, as each series learns its own residuals. "
                "Use ma=0, and a higher order."
            )
        object.__setattr__(self, "market", checks.flag("market", self.market))

    def fit(
        self,
        panel: Any,
        exog: Any = None,
        context: Any = None,
        hold_back: int | None = None,
        keep_data: bool = True,
        *,
        transform: str | None = None,
        n_jobs: int = -1,
        executor: Executor | None = None,
    ) -> PooledFit:
        """Fit to all the series of a panel. One that cannot be used is named in `errors`, and the others go on.

        Parameters
        ----------
        panel : dict, or pandas or polars DataFrame
            Series by name, a wide frame, or a long one with the columns unique_id, ds and y. They may start and end
            on different dates, and have holidays of their own. Series without dates are aligned by position.
        exog, context : optional
            As in `Model.fit`: one for all series, a dict by name, or a long frame.
        hold_back : int, optional
            How many of each series' first values are context only. By default, as for one series.
        keep_data : bool, default True
            Whether to keep the whole panel, which `calibrate=True` and `revise=True` need.
        transform : {"diff", "log", "logreturn", "return"}, optional
            Model this function of the values. A change after missing values is measured from the last known one.
        n_jobs : int, default -1
            The number of threads; -1 is all cores. Results do not depend on it.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Computes the features and walks the trees, in place of the threads.

        Returns
        -------
        PooledFit
        """
        keep_data = checks.flag("keep_data", keep_data)
        with Spreading(n_jobs, executor):
            reading, shape = self._read(panel, exog, context)
            return self._fit_read(reading, shape, transform, self._hold_back(hold_back), keep_data)

    def _fit_read(self, reading: Reading, shape: Shape, transform: str | None, hold_back: int, keep: bool) -> PooledFit:
        panel, strays = without_strays(reading.panel.until_last_value(), 0)
        panel = panel.until_last_value()
        history, errors = self._history(reading._replace(panel=panel), shape, len(panel.labels), transform)
        if self._models_returns:
            warn_of_prices(history)
        tracker = train(self._pooling(), history._replace(keeps_all=keep), hold_back)
        fit = PooledFit(self, tracker, [name for name in reading.panel.names if name not in errors])
        fit._note(reading.errors | strays | errors, reading.warnings, doubts(history))
        return fit

    @property
    def _models_returns(self) -> bool:
        return self.model._models_returns

    def _pooling(self) -> Pooling:
        model = self.model
        if not isinstance(model, BCTForest):
            return AutoregressionPooling(model) if isinstance(model, BCTAR) else TreePooling(model)
        if model._named_base is None:
            return UserForestPooling(model, self._hold_back(None))
        given = Given(model.regressors, model.signals, model.trees, model.depth, model.seed)
        return ForestPooling(model._named_base, given, self.market)

    def _hold_back(self, given: int | None) -> int:
        least = self.model._least_hold_back(0)
        if given is not None and checks.whole("hold_back", given, 0) < least:
            raise InputError(f"hold_back is {given}, but this depth and order need at least {least}.")
        return least if given is None else int(given)

    def _read(self, panel: Any, exog: Any, context: Any) -> tuple[Reading, Shape]:
        """The panel, and what its rows look like. Symbols have one alphabet for all series."""
        if exog is not None and not self.model._takes_exog:
            raise InputError(f"{type(self.model).__name__} takes no exog. Leave it out, or use BCTAR.")
        alphabet = None
        if self.model._alphabet([_TWO_SYMBOLS]) is not None:
            alphabet = self.model._alphabet(list(named_series(panel).values()))
        shape = Shape(alphabet, None, self.model._wide_context)
        return read_panel(panel, exog, context, shape), shape

    def _history(
        self, reading: Reading, shape: Shape, training_dates: int, transform: str | None
    ) -> tuple[PanelHistory, dict[Any, str]]:
        return checked_history(reading.panel, training_dates, transform, shape)
