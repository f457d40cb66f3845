"""Walk-forward evaluation: forecast each value from the earlier ones alone."""

import numbers
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from bctx_fast import _checks
from bctx_fast._core import Core, Steps
from bctx_fast._data.series import Observed, observe
from bctx_fast._distributions.mixture import Mixture
from bctx_fast._ensemble import Ensemble
from bctx_fast._runtime import Progress
from bctx_fast._types import Floats
from bctx_fast.fit import METHODS
from bctx_fast.forecast import Predictions
from bctx_fast.jobs.batch import is_many, run_many
from bctx_fast.jobs.coverage import VarTest, var_test
from bctx_fast.models.base import Model, checked_model


class Backtest(Predictions):
    """One-step forecasts of the test values. Arrays have one entry for each."""

    def __init__(self, model: Model, test: Observed, steps: Iterator[Steps]) -> None:
        self.model, self.name = model, test.name
        self.actual = test.values.copy()
        self.mean, self.variance, self.log_density = np.empty((3, len(self.actual)))
        self._labels, self._start = test.labels, test.skipped
        self._parts: list[Mixture] = []
        done = 0
        with Progress("Backtesting", len(self.actual)) as progress:
            for mixture, log_density, _ in steps:
                rows = slice(done, done := done + mixture.n)
                (self.mean[rows], self.variance[rows]), self.log_density[rows] = (
                    mixture.moments(),
                    log_density,
                )
                self._parts.append(mixture.compact())
                progress.advance(mixture.n)

    def __repr__(self) -> str:
        return f"Backtest(n={len(self.actual)}, mse={self.mse:.6g}, log_score={self.log_score:.6g})"

    @property
    def index(self) -> Any:
        """The test values' labels, or their positions in the series."""
        import pandas as pd

        return pd.RangeIndex(self._start, self._start + len(self.actual)) if self._labels is None else self._labels

    @property
    def mse(self) -> float:
        return float(np.mean((self.actual - self.mean) ** 2))

    @property
    def log_score(self) -> float:
        """The summed log density. Higher is better."""
        return float(self.log_density.sum())

    @cached_property
    def pit(self) -> Floats:
        """The forecast probability of a value at or below the actual one; uniform for a true model."""
        return self._mixture.cdf(self.actual)

    @property
    def _mixture(self) -> Mixture:
        if len(self._parts) > 1:
            self._parts = [Mixture.chain(self._parts)]
        return self._parts[0]

    def _quantile(self, q: float) -> Floats:
        return self._mixture.quantile(q)

    def _tail_mean(self, q: float) -> Floats:
        return self._mixture.tail_mean(q)

    def var_test(self, alpha: float = 0.01) -> VarTest:
        """Kupiec's and Christoffersen's tests of the value at risk."""
        return var_test(self.actual < -self.value_at_risk(alpha), alpha)

    def to_frame(self) -> Any:
        import pandas as pd

        columns = ("actual", "mean", "variance", "log_density", "pit")
        return pd.DataFrame({name: getattr(self, name) for name in columns}, index=self.index)

    def plot(self, alpha: float = 0.01, ax: Any = None) -> Any:
        """The values, their forecast volatility, the value at risk and its breaches. Returns the Axes."""
        from bctx_fast.report.series_plots import plot_backtest

        return plot_backtest(self, alpha, ax)

    def _repr_html_(self) -> str:
        from bctx_fast.report.html import facts_html

        return facts_html(
            {"test values": len(self.actual), "mean squared error": self.mse, "log score": self.log_score}
        )


def backtest(
    model: Model,
    y: Any,
    test_start: Any = None,
    method: str = "average",
    refit_every: int = 1,
    *,
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
    n_jobs: int = -1,
    executor: Any = None,
) -> Any:
    """Fit on the values before `test_start`, then forecast each later one in turn.

    test_start: a position (from the end if negative) or a date; by default the middle.
    refit_every: how often the nodes take in new values. Contexts and lags advance at every step.

    Thresholds, the prior's scale and any candidates are fixed from the training values.
    Returns a `Backtest`, or for many series (as in `fit_many`) their `Results`.
    """
    checked_model(model)
    use_map = _checks.one_of("method", method, METHODS) == "map"
    refit_every = _checks.whole("refit_every", refit_every, 1)
    if is_many(y):
        options = {
            "test_start": test_start,
            "method": method,
            "refit_every": refit_every,
            "hold_back": hold_back,
        }
        return run_many(backtest, model, y, exog, context, options, n_jobs, executor)
    alphabet = model._alphabet([y])
    data = observe(y, exog, context, alphabet)
    start = _position(test_start, data)
    if alphabet is not None:
        # An alphabet, like any default, may come from the training values alone.
        alphabet = model._alphabet([alphabet.decode(data.values[:start])])
        data = observe(y, exog, context, alphabet)
    core = model._fit_observed(data.part(0, start), alphabet, hold_back, keep_data=False)._core
    test = data.part(start)
    core.check_room(test)
    return Backtest(model, test, _steps(core, test._replace(labels=None), refit_every, use_map))


def _position(test_start: Any, data: Observed) -> int:
    n = len(data.values)
    if test_start is None:
        start = n // 2
    elif isinstance(test_start, numbers.Real):
        given = _checks.whole("test_start", test_start, -n)
        start = n + given if given < 0 else given - data.skipped
    else:
        from bctx_fast._data.dates import comparable, is_dated

        if not is_dated(data.labels):
            raise ValueError(f"test_start is {test_start!r}, but the series has no dates. Give a position.")
        start = int(data.labels.searchsorted(comparable(test_start, data.labels)))
    if not 0 < start < n:
        raise ValueError(
            f"test_start={test_start!r} leaves no {'training' if start <= 0 else 'test'} values among these {n:,}. "
            "Choose a point inside the series."
        )
    return start


def _steps(core: Core | Ensemble, test: Observed, refit_every: int, use_map: bool) -> Iterator[Steps]:
    n, chunk = len(test.values), core.steps_per_chunk
    if core.additive and refit_every <= chunk:
        chunk -= chunk % refit_every
        for start in range(0, n, chunk):
            yield core.walk(test.part(start, start + chunk), refit_every, use_map)
        return
    for first in range(0, n, refit_every):
        block, scout = test.part(first, first + refit_every), core.scout()
        for start in range(0, len(block.values), chunk):
            yield scout.look_ahead(block.part(start, start + chunk), use_map)
        if first + refit_every < n:
            core.absorb(block)
