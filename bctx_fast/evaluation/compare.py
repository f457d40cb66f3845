"""Comparing methods: by their ranks across series, or two of them on one series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bctx_fast.data.series import as_floats, as_vector
from bctx_fast.evaluation.run import LOSSES, Backtest
from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import facts_text, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.types import Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    """The Friedman test of equal mean ranks, and the Nemenyi test of each pair. Rank 1 is the best."""

    ranks: "pd.Series"
    statistic: float
    p_value: float
    #: Two methods differ at `level` if their mean ranks are further apart than this.
    critical_distance: float
    #: The Nemenyi p-value of each pair.
    pairwise: "pd.DataFrame"
    level: float
    n_series: int

    def to_frame(self) -> "pd.DataFrame":
        """Each method's mean rank, and its p-value against each other."""
        table = self.pairwise.copy()
        table.insert(0, "mean rank", self.ranks, allow_duplicates=True)
        return table.iloc[np.argsort(self.ranks.to_numpy(), kind="stable")]

    def _facts(self) -> dict[str, Any]:
        return {
            "series": self.n_series,
            "Friedman statistic": self.statistic,
            "p-value": self.p_value,
            f"critical distance at {self.level:.0%}": self.critical_distance,
        }

    def __repr__(self) -> str:
        title = "Mean ranks, and Nemenyi p-values of each pair"
        return f"{facts_text(self._facts())}\n\n{title}\n{table_text(self.to_frame())}"

    def _repr_html_(self) -> str:
        return facts_html(self._facts()) + table_html(self.to_frame())

    def plot(self, kind: str = "both", ax: Axes | None = None) -> Axes:
        """The critical-distance plot ("ranks"), the "pairwise" matrix, or "both". Returns the first Axes."""
        from bctx_fast.report.choice_plots import plot_comparison

        return plot_comparison(self, checks.one_of("kind", kind, ("both", "ranks", "pairwise")), ax)


def compare(scores: Any, higher_is_better: bool, level: float = 0.90) -> Comparison:
    """Rank methods (the columns of `scores`) on each series (its rows). Ties share their mean rank."""
    from scipy import stats

    checks.probability("level", level)
    table = scores.to_pandas() if hasattr(scores, "to_pandas") else pd.DataFrame(scores)
    if table.shape[1] and table.dtypes.iloc[0].kind not in "biuf" and all(isinstance(x, str) for x in table.iloc[:, 0]):
        table = table.set_index(table.columns[0])
    values, (n, k) = as_floats(table, "scores"), table.shape
    if n < 2 or k < 2 or table.columns.has_duplicates:
        raise InputError(
            f"scores has {n} series (rows) and {k} methods (columns). Give at least two of each, named apart."
        )
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{table.columns[column]!r} has no score (NaN) on {table.index[row]!r}. Fill it in, or drop that series."
        )
    ranks = stats.rankdata(-values if checks.flag("higher_is_better", higher_is_better) else values, axis=1)
    means = ranks.mean(axis=0)
    # The form that allows for ties.
    spread = np.sum((ranks - (k + 1) / 2) ** 2)
    statistic = float((k - 1) * n**2 * np.sum((means - (k + 1) / 2) ** 2) / spread) if spread else 0.0
    error, ranges = math.sqrt(k * (k + 1) / (12 * n)), stats.studentized_range(k, np.inf)
    return Comparison(
        pd.Series(means, table.columns, name="mean rank"),
        statistic,
        float(stats.chi2.sf(statistic, k - 1)),
        float(ranges.ppf(level) * error),
        pd.DataFrame(ranges.sf(np.abs(means[:, None] - means) / error), table.columns, table.columns),
        level,
        n,
    )


@dataclass(frozen=True)
class DieboldMariano:
    """`mean_difference` is the first run's loss less the second's: below 0, the first is better."""

    statistic: float
    p_value: float
    mean_difference: float
    n: int


def diebold_mariano(
    first: Any, second: Any, loss: str = "log", lags: int = 0, *, q: float | None = None
) -> DieboldMariano:
    """A two-sided test that two backtests of the same values forecast equally well.

    first, second: backtests, their frames, or two arrays of losses.
    loss, q: as for `Backtest.losses`. Frames have only "log", "squared" and "absolute".
    lags: autocovariances to include, with Bartlett weights. With 0, overlapping horizons get their own.
    """
    checks.one_of("loss", loss, LOSSES)
    if not any(isinstance(run, Backtest | Mapping) or hasattr(run, "columns") for run in (first, second)):
        ours, theirs = (as_vector(run, "An array of losses") for run in (first, second))
        if len(ours) != len(theirs):
            raise InputError(
                f"The arrays have {len(ours):,} and {len(theirs):,} losses. Give one each for the same forecasts."
            )
        return equal_losses_test(ours, theirs, 0, lags)
    actual, other = _field(first, "actual"), _field(second, "actual")
    if actual.shape != other.shape or not np.allclose(actual, other, 1e-9, 0, equal_nan=True):
        raise InputError("The two backtests scored different values. Run both on one series from one test_start.")

    def losses(run: Any) -> Any:
        if isinstance(run, Backtest):
            return run.losses(loss, q=q)
        if loss not in LOSSES[:3]:
            raise InputError(f"A frame does not hold the {loss} loss. Give the backtests themselves.")
        return (
            -_field(run, "log_density")
            if loss == "log"
            else np.abs(actual - _field(run, "mean")) ** (1 + (loss == "squared"))
        )

    overlap = max((run._targets.overlap for run in (first, second) if isinstance(run, Backtest)), default=0)
    return equal_losses_test(losses(first), losses(second), overlap, lags)


def equal_losses_test(first: Floats, second: Floats, overlap: int, lags: int = 0) -> DieboldMariano:
    from scipy import stats

    with np.errstate(invalid="ignore"):
        gaps = (first - second)[~(np.isnan(first) & np.isnan(second))]
    n, overlap = len(gaps), 0 if lags else overlap
    if n < 2 * overlap + 2 or not np.isfinite(gaps).all():
        raise InputError(
            f"The test needs at least {2 * overlap + 2} test values, all with finite losses. Check the backtests."
        )
    apart, reach = gaps - gaps.mean(), checks.whole("lags", lags, 0, n - 1) or overlap
    products = np.array([apart[lag:] @ apart[:-lag] for lag in range(1, reach + 1)])
    squares = apart @ apart + 2 * products @ (1 - np.arange(1, reach + 1) / (reach + 1))
    if overlap and (whole := apart @ apart + 2 * products.sum()) > 0:
        squares = whole
    # The divisor and Student's t are the small-sample correction of Harvey, Leybourne and Newbold.
    error = math.sqrt(squares / ((n - overlap) * (n - overlap - 1)))
    statistic = float(gaps.mean() / error) if error else math.copysign(math.inf, gaps[0]) if gaps[0] else 0.0
    return DieboldMariano(statistic, float(2 * stats.t.sf(abs(statistic), n - 1)), float(gaps.mean()), n)


def _field(run: Any, name: str) -> Any:
    values = run.get(name) if hasattr(run, "get") else getattr(run, name, None)
    if values is None or callable(values):
        raise InputError(f"A run has no {name}. Give results of backtest, or their frames.")
    return as_floats(values, name)
