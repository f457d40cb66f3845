"""Comparing methods: by their ranks across series, or two of them on one series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data.series import as_floats, as_vector
from bctx_fast.evaluation.atoms import NOT_COMPARABLE
from bctx_fast.evaluation.frames import OriginLosses, Step, frame_losses
from bctx_fast.evaluation.losses import Loss, checked_loss
from bctx_fast.evaluation.run import Backtest
from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import facts_text, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.types import Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    """The Friedman test of equal mean ranks, and the Nemenyi test of each pair. Made by `compare`.

    Attributes
    ----------
    ranks : Series
        Each method's mean rank over the series. Rank 1 is the best.
    statistic, p_value : float
        Friedman's, allowing for ties. For k methods, the p-value is from chi-squared with k - 1 degrees of freedom.
    critical_distance : float
        Two methods differ at `level` if their mean ranks are further apart than this. It is the `level` quantile of
        the studentised range of k means, times sqrt(k (k + 1) / (12 n_series)).
    pairwise : DataFrame of shape (k, k)
        The Nemenyi p-value of each pair.
    level : float
        The confidence level.
    n_series : int
        The number of series.
    """

    ranks: "pd.Series"
    statistic: float
    p_value: float
    critical_distance: float
    pairwise: "pd.DataFrame"
    level: float
    n_series: int

    def _may_be_best(self) -> list[Any]:
        """The methods within the critical distance of the first, best first."""
        ranks = self.ranks.sort_values(kind="stable")
        return ranks.index[ranks <= ranks.iloc[0] + self.critical_distance].tolist()

    def to_frame(self) -> "pd.DataFrame":
        """The comparison as a table.

        Returns
        -------
        DataFrame
            A row for each method, best first: its `mean rank`, and its p-value against each other method.
        """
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
        """Draw the comparison.

        Parameters
        ----------
        kind : {"both", "ranks", "pairwise"}
            "ranks" is the critical-distance plot, and "pairwise" the matrix of p-values.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The first, if there are two.
        """
        from bctx_fast.report.choice_plots import plot_comparison

        return plot_comparison(self, checks.one_of("kind", kind, ("both", "ranks", "pairwise")), ax)


def _checked_scores(scores: Any) -> "tuple[Floats, pd.Index]":
    """The scores, shape (series, methods), and the methods' names. A first column of text names the series."""
    table = scores.to_pandas() if hasattr(scores, "to_pandas") else pd.DataFrame(scores)
    if table.shape[1]:
        first_column = table.iloc[:, 0]
        if first_column.dtype.kind not in "biuf" and all(isinstance(cell, str) for cell in first_column):
            table = table.set_index(table.columns[0])
    values = as_floats(table, "scores")
    n, k = table.shape
    if n < 2 or k < 2 or table.columns.has_duplicates:
        raise InputError(
            f"scores has {n} series (rows) and {k} methods (columns). Give at least two of each, named apart."
        )
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{table.columns[column]!r} has no score (NaN) on {table.index[row]!r}. Fill it in, or drop that series."
        )
    return values, table.columns


def compare(
    scores: "pd.DataFrame | Mapping[Any, Any] | ArrayLike", higher_is_better: bool, level: float = 0.90
) -> Comparison:
    """Rank methods on each of many series, and test whether their mean ranks differ.

    Parameters
    ----------
    scores : DataFrame, dict or array-like of shape (series, methods)
        Each method's score on each series. Ties share their mean rank.
    higher_is_better : bool
        True for a log score, and False for a loss.
    level : float
        The confidence level of the critical distance.

    Returns
    -------
    Comparison
    """
    from scipy import stats

    checks.probability("level", level)
    values, methods = _checked_scores(scores)
    n, k = values.shape
    losses = -values if checks.flag("higher_is_better", higher_is_better) else values
    ranks = stats.rankdata(losses, axis=1)
    mean_ranks = ranks.mean(axis=0)

    # Friedman's statistic, in the form that allows for ties.
    middle_rank = (k + 1) / 2
    total_squares = np.sum((ranks - middle_rank) ** 2)
    between_squares = np.sum((mean_ranks - middle_rank) ** 2)
    statistic = float((k - 1) * n**2 * between_squares / total_squares) if total_squares else 0.0

    standard_error = math.sqrt(k * (k + 1) / (12 * n))
    studentised_range = stats.studentized_range(k, np.inf)
    distances = np.abs(mean_ranks[:, None] - mean_ranks)
    return Comparison(
        ranks=pd.Series(mean_ranks, methods, name="mean rank"),
        statistic=statistic,
        p_value=float(stats.chi2.sf(statistic, k - 1)),
        critical_distance=float(studentised_range.ppf(level) * standard_error),
        pairwise=pd.DataFrame(studentised_range.sf(distances / standard_error), methods, methods),
        level=level,
        n_series=n,
    )


@dataclass(frozen=True)
class DieboldMariano:
    """The Diebold-Mariano test of equal losses. Made by `diebold_mariano`.

    Attributes
    ----------
    statistic : float
        `mean_difference` over its standard error, with the correction of Harvey, Leybourne and Newbold.
    p_value : float
        Two-sided, from Student's t with n - 1 degrees of freedom.
    mean_difference : float
        The first run's mean loss less the second's. Below 0, the first is better.
    n : int
        The number of origins compared.
    """

    statistic: float
    p_value: float
    mean_difference: float
    n: int


def diebold_mariano(
    first: "Backtest | pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike",
    second: "Backtest | pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike",
    loss: Loss = "log",
    lags: int = 0,
    *,
    q: float | None = None,
    step: Step = None,
) -> DieboldMariano:
    """A two-sided test that two backtests of the same values forecast equally well.

    Parameters
    ----------
    first, second : Backtest, DataFrame or array-like of shape (n,)
        Two backtests, their frames, or two arrays of losses.
    loss : str or callable
        As in `Backtest.losses`. Frames have only "log", "squared", "absolute" and "qlike_mean". Without `step`, a
        function gets each whole backtest.
    lags : int
        The number of autocovariances in the variance of the mean difference, with Bartlett weights (Newey-West).
        With 0, backtests whose horizons overlap use as many as they overlap by. Either way, the small-sample
        correction is for that overlap.
    q : float, optional
        The level of the pinball loss.
    step : int or "sum", optional
        One step, or the sums over the horizon. By default a backtest is tested on its first step, and a frame with a
        column `step`, as `bctx backtest --horizon` writes, on each origin's mean loss over the steps.

    Returns
    -------
    DieboldMariano
    """
    checked_loss(loss)
    if _is_array(first) and _is_array(second):
        if step is not None:
            raise InputError("Arrays of losses have no steps. Leave step out, or give the backtests.")
        first_losses = as_vector(first, "An array of losses")
        second_losses = as_vector(second, "An array of losses")
        if len(first_losses) != len(second_losses):
            raise InputError(
                f"The arrays have {len(first_losses):,} and {len(second_losses):,} losses. "
                "Give one each for the same forecasts."
            )
        return equal_losses_test(first_losses, second_losses, 0, lags)

    one = _origin_losses(first, loss, q, step)
    other = _origin_losses(second, loss, q, step)
    same_shape = one.actual.shape == other.actual.shape
    if not same_shape or not np.allclose(one.actual, other.actual, rtol=1e-9, atol=0, equal_nan=True):
        raise InputError("The two backtests scored different values. Run both on one series from one test_start.")
    atom_counts = {_atom_count(first), _atom_count(second)} - {None}
    if loss == "log" and len(atom_counts) > 1:
        raise InputError(f"One backtest gives some values a probability, and the other a density. {NOT_COMPARABLE}")
    return equal_losses_test(one.losses, other.losses, max(one.overlap, other.overlap), lags)


def _atom_count(run: object) -> int | None:
    """How many first steps are scored by a probability. A frame that was read from a file does not say."""
    return run._atom_count if isinstance(run, Backtest) else getattr(run, "attrs", {}).get("atoms")


def _is_array(run: object) -> bool:
    return not isinstance(run, Backtest | Mapping) and not hasattr(run, "columns")


def at_step(run: Backtest, step: Step) -> list[Backtest]:
    """The backtests that a `Step` stands for."""
    if isinstance(step, str):
        checks.one_of("step, if it is no number,", step, ("sum",))
        return [run.cumulative()]
    return [run, *run._later] if step is None else [run.step(step)]


def losses_at(run: Backtest, loss: Loss, q: float | None, step: Step) -> OriginLosses:
    """Each origin's loss at a `Step`. For None, a named loss is averaged, and a function gets the whole backtest."""
    steps = at_step(run, step)
    scored = steps
    if callable(loss):
        scored = steps[:1] if step is None or isinstance(step, str) else [run._step_alone(step)]
    losses = np.mean([each.losses(loss, q=q) for each in scored], axis=0)
    return OriginLosses(np.array([each.actual for each in steps]), losses, steps[-1]._targets.overlap)


def _origin_losses(run: object, loss: Loss, q: float | None, step: Step) -> OriginLosses:
    if _is_array(run):
        raise InputError("One run is an array of losses, and the other is not. Give two arrays, or two backtests.")
    if not isinstance(run, Backtest):
        return frame_losses(run, loss, step)
    takes_first_step = step is None and not callable(loss)
    return losses_at(run, loss, q, 1 if takes_first_step else step)


def fewest_losses(overlap: int) -> int:
    """The number of forecasts that `equal_losses_test` needs."""
    return 2 * overlap + 2


def _long_run_squares(centred: Floats, lags: int, weighted: bool) -> float:
    """n times the long-run variance: g_0 + 2 sum_k w_k g_k, for g_k = sum_t d_t d_(t-k) and k from 1 to `lags`.

    The weights are Bartlett's, 1 - k / (lags + 1), or 1 if not `weighted` and that gives a positive variance.
    """
    squares = centred @ centred
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    unweighted = squares + 2 * products.sum()
    if not weighted and unweighted > 0:
        return float(unweighted)
    bartlett = 1 - np.arange(1, lags + 1) / (lags + 1)
    return float(squares + 2 * products @ bartlett)


def equal_losses_test(first: Floats, second: Floats, overlap: int, lags: int = 0) -> DieboldMariano:
    """The Diebold-Mariano test on two arrays of losses, in which NaN in both marks a missing value.

    `overlap` is how many earlier forecasts share an innovation with each. It sets the small-sample correction,
    and the number of autocovariances unless `lags` is given.
    """
    from scipy import stats

    is_missing = np.isnan(first) & np.isnan(second)
    with np.errstate(invalid="ignore"):
        differences = (first - second)[~is_missing]
    n = len(differences)
    if n < fewest_losses(overlap) or not np.isfinite(differences).all():
        raise InputError(
            f"The test needs at least {fewest_losses(overlap)} test values, all with finite losses. "
            "Check the backtests."
        )
    lags = checks.whole("lags", lags, 0, n - 1)
    mean = float(differences.mean())
    squares = _long_run_squares(differences - mean, lags or overlap, weighted=lags > 0)
    # The divisor and Student's t are the small-sample correction of Harvey, Leybourne and Newbold.
    standard_error = math.sqrt(squares / ((n - overlap) * (n - overlap - 1)))
    if standard_error:
        statistic = mean / standard_error
    elif mean:
        statistic = math.copysign(math.inf, mean)
    else:
        statistic = 0.0
    return DieboldMariano(statistic, float(2 * stats.t.sf(abs(statistic), n - 1)), mean, n)
