"""Checking what a forecast is asked for against the series that it continues."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data.labels import as_times, checked_index, time_form
from bctx_fast.data.series import Observed, as_table, as_vector, check_sizes, is_pandas
from bctx_fast.features.doubts import in_series
from bctx_fast.features.history import History
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Request
from bctx_fast.results.forecast import Origin
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_dated, show
from bctx_fast.utils.types import Floats, Ints, Seed

METHODS = ("average", "map")
_NOTHING_KNOWN = Future()
# The default request, which a live loop makes at every tick.
_USUAL = Request(horizon=1, paths=10_000)
# Dated rows may start late by a closure, such as a holiday: by one day's rows, and this many steps more.
_LONGEST_CLOSURE = 6


def check_companions(history: History, action: str, exog: object, context: object, needs_context: bool) -> None:
    """Refuse an action that lacks the exog or the context of its fit, or has one that its fit lacks."""
    columns = history.columns
    if exog is None and columns.exog:
        raise InputError(f"This fit has exog, so {action} needs exog= with a row for each value.")
    if context is None and needs_context:
        raise InputError(f"This fit has a context series, so {action} needs its values in context=.")
    if (exog is not None and not columns.exog) or (context is not None and not columns.has_context):
        raise InputError(f"This fit was made without that exog or context. Leave it out of {action}.")


def checked_request(
    history: History,
    horizon: int,
    method: str,
    paths: int,
    seed: Seed,
    exog: ArrayLike | None,
    context: ArrayLike | None,
    index: ArrayLike | None = None,
) -> tuple[Request, Origin]:
    """Check the arguments of `Fit.forecast`. Returns what the posterior needs, and what the `Forecast` does."""
    # Tests of identity and type keep out True and 1.0, which equal the defaults and must be refused.
    has_default_sizes = horizon is _USUAL.horizon and type(paths) is int and paths == _USUAL.paths
    gives_no_future = exog is None and context is None and index is None
    if has_default_sizes and gives_no_future and method == "average":
        needs_future = history.columns.exog or history.reads_clock
        if not needs_future:
            request = _USUAL if seed is _USUAL.seed else _USUAL._replace(seed=seed)
            return request, Origin(history.past(), paths, seed)

    use_map = checks.one_of("method", method, METHODS) == "map"
    steps = checks.whole("horizon", horizon, 1)
    paths = checks.whole("paths", paths, 1)
    checks.simulation_size(paths, steps)
    future, labels = _checked_future(history, steps, exog, context, index)
    return Request(steps, paths, use_map, seed, future), Origin(history.past(), paths, seed, labels)


def _checked_future(
    history: History, steps: int, exog: ArrayLike | None, context: ArrayLike | None, index: ArrayLike | None
) -> "tuple[Future, pd.Index | None]":
    """What is known of the steps ahead, and their labels if `index` or a dated `exog` gives them."""
    columns = history.columns
    # A forest's context has named columns, and it can forecast without their future values.
    needs_context = columns.has_context and not columns.context and steps > 1
    check_companions(history, "a forecast", exog, context, needs_context)
    labels = None if index is None else _checked_labels(history, index, steps)

    future = _NOTHING_KNOWN
    if exog is not None:
        rows, labels = _future_rows(history, exog, "exog", steps, steps, labels)
        table, _ = as_table(rows, "exog", steps, columns.exog)
        future = Future(table)
        _warn_of_untried_exog(history, table)
    if context is not None:
        future = future._replace(context=_future_context(history, context, steps, labels))
    if future is not _NOTHING_KNOWN:
        check_sizes(Observed(np.zeros(0), future.exog, future.context), allow_missing=False)
    if history.reads_clock:
        clock = history.calendar.clock(labels) if is_dated(labels) else history.next_clocks(steps)
        future = Future(future.exog, future.context, clock)
    return future, labels


def _warn_of_untried_exog(history: History, table: Floats) -> None:
    """Name the regressors that these future rows move, and that have been constant so far."""
    still = history.still_exog
    if still is None or np.isnan(still).all():
        return
    is_moved = (np.abs(table - still) > 0).any(axis=0)
    if is_moved.any():
        names = history.columns.exog
        constants = ", ".join(f"{names[j]!r} has always been {still[j]:g}" for j in np.flatnonzero(is_moved))
        warn(
            f"{in_series(history.columns.name)}{constants}, and the forecast moves it. The fit has not seen such a "
            "regressor's effect, so do not rely on it."
        )


def _future_context(history: History, context: ArrayLike, steps: int, labels: "pd.Index | None") -> Floats:
    rows, _ = _future_rows(history, context, "context", steps - 1, steps, labels)
    if history.columns.context:
        count = len(rows) if np.ndim(rows) else 1
        values, _ = as_table(rows, "context", count, history.columns.context)
    else:
        values = as_vector(rows, "context", history.alphabet)
    if len(values) not in (steps - 1, steps):
        raise InputError(f"context has {len(values)} values, and {steps} steps need the next {steps - 1}.")
    return values


def _checked_labels(history: History, index: Any, steps: int) -> "pd.Index":
    """The user's labels for the steps, which must follow the series' own."""
    if isinstance(index, str) or not hasattr(index, "__len__") or len(index) != steps:
        raise InputError(f"index must hold {steps} labels, one for each step.")
    labels = checked_index(index if is_pandas(index, "Index") else pd.Index(index))
    recent = history.frontier.labels
    if is_dated(labels) and is_dated(recent):
        labels = in_terms_of(recent, labels)
        # Only ticks may share a time.
        if labels[0] < recent[-1] or (labels[0] == recent[-1] and not history.ticks):
            raise InputError(
                f"index starts at {show(labels[0])}, and the series runs to {show(recent[-1])}. Give later times."
            )
    return labels


def _dates_of(history: History, given: Any) -> "pd.Index | None":
    """The dates of the given rows in the series' own terms, or None if the rows must be taken by position."""
    form = history.calendar.form
    if form is None or not is_pandas(given, "Series", "DataFrame"):
        return None
    dates = as_times(given.index)
    if not time_form(dates):
        return None
    if not is_dated(history.frontier.labels) and time_form(dates) != form:
        return None
    return in_terms_of(history.frontier.labels, dates)


def _rows_after_the_series(history: History, dates: "pd.Index", most: int) -> Ints:
    """The positions of the dates that follow the series, in order of time."""
    order = dates.argsort(kind="stable")
    first = dates[order].searchsorted(history.frontier.labels[-1], "left" if history.ticks else "right")
    return order[first:][:most]


def _rows_at(history: History, dates: "pd.Index", wanted: "pd.Index") -> Ints:
    """The position among `dates` of each wanted label, or -1. A stamp may be a little early or late."""
    rows = dates.get_indexer(wanted)
    if history.calendar.form != "stamps" or history.calendar.grid is None or (rows >= 0).all():
        return rows
    order = dates.argsort()
    nearest = dates[order].get_indexer(wanted, method="nearest", tolerance=history.calendar.tolerance)
    return np.where(nearest >= 0, order[nearest], -1)


def _future_rows(
    history: History, given: Any, what: str, least: int, most: int, labels: "pd.Index | None"
) -> "tuple[Any, pd.Index | None]":
    """Between `least` and `most` of the given rows, for the steps ahead, and the steps' labels if they are known.

    Dated rows are matched by date, and others stand as they are.
    """
    dates = _dates_of(history, given)
    if dates is None:
        return given, labels
    frontier = history.frontier
    wanted = frontier.future(most) if labels is None else labels

    if labels is None and (wanted is None or not history.calendar.is_certain):
        # The user knows the holidays, and the calendar does not, so the given dates become the labels.
        rows = _rows_after_the_series(history, dates, most)
        starts_late = False
        if len(rows) and wanted is not None:
            starts_late = dates[rows[0]] > frontier.future(_LONGEST_CLOSURE + history.calendar.per_day)[-1]
        if len(rows) >= least and not starts_late:
            return given.iloc[rows], dates[rows] if len(rows) == most else None
    elif dates.is_unique:
        rows = _rows_at(history, dates, wanted)
        if (rows[:least] >= 0).all():
            return given.iloc[rows[rows >= 0]], labels

    start = f"after {show(frontier.labels[-1])}" if wanted is None else f"from {show(wanted[0])}"
    raise InputError(
        f"{what} runs from {show(dates.min())} to {show(dates.max())}, and the forecast needs a row for each of the "
        f"{least} dates {start}. Give those, or an array to go by position."
    )
