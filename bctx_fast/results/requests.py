"""Checking what a forecast is asked for against the series that it continues."""

from typing import Any

import numpy as np

from bctx_fast.data.labels import as_times, checked_index, time_form
from bctx_fast.data.series import Observed, as_table, as_vector, check_sizes, is_pandas
from bctx_fast.features.history import History
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Request
from bctx_fast.results.forecast import Origin
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import is_dated, show

METHODS = ("average", "map")
_NOTHING_KNOWN = Future()
# The default request, which a live loop makes at every tick.
_USUAL = Request(1, 10_000)


def check_companions(history: History, action: str, exog: Any, context: Any, needs_context: bool) -> None:
    _, exog_names, has_context, _ = history.columns
    if exog is None and exog_names:
        raise InputError(f"This fit has exog, so {action} needs exog= with a row for each value.")
    if context is None and needs_context:
        raise InputError(f"This fit has a context series, so {action} needs its values in context=.")
    if (exog is not None and not exog_names) or (context is not None and not has_context):
        raise InputError(f"This fit was made without that exog or context. Leave it out of {action}.")


def checked_request(
    history: History, horizon: int, method: str, paths: int, seed: Any, exog: Any, context: Any, index: Any = None
) -> tuple[Request, Origin]:
    if (
        horizon is _USUAL.horizon
        and paths == _USUAL.paths
        and type(paths) is int
        and method == "average"
        and exog is context is index is None
        and not (history.columns.exog or history.reads_clock)
    ):
        return _USUAL if seed is _USUAL.seed else _USUAL._replace(seed=seed), Origin(history.past(), paths, seed)
    use_map = checks.one_of("method", method, METHODS) == "map"
    steps, paths = checks.whole("horizon", horizon, 1), checks.whole("paths", paths, 1)
    checks.simulation_size(paths, steps)
    columns, future = history.columns, _NOTHING_KNOWN
    check_companions(history, "a forecast", exog, context, columns.has_context and not columns.context and steps > 1)
    if index is not None:
        index = _checked_future(history, index, steps)
    if exog is not None:
        exog, index = _future_rows(history, exog, "exog", steps, steps, index)
        future = Future(as_table(exog, "exog", steps, columns.exog)[0])
    if context is not None:
        context = _future_rows(history, context, "context", steps - 1, steps, index)[0]
        if columns.context:
            context = as_table(context, "context", len(context) if np.ndim(context) else 1, columns.context)[0]
        else:
            context = as_vector(context, "context", history.alphabet)
        if len(context) not in (steps - 1, steps):
            raise InputError(f"context has {len(context)} values, and {steps} steps need the next {steps - 1}.")
        future = future._replace(context=context)
    if future is not _NOTHING_KNOWN:
        check_sizes(Observed(np.zeros(0), future.exog, future.context), allow_missing=False)
    if history.reads_clock:
        clock = history.calendar.clock(index) if is_dated(index) else history.next_clocks(steps)
        future = Future(future.exog, future.context, clock)
    return Request(steps, paths, use_map, seed, future), Origin(history.past(), paths, seed, index)


def _checked_future(history: History, index: Any, steps: int) -> Any:
    if isinstance(index, str) or not hasattr(index, "__len__") or len(index) != steps:
        raise InputError(f"index must hold {steps} labels, one for each step.")
    labels, last = checked_index(index if is_pandas(index, "Index") else pd.Index(index)), history.frontier.labels
    if is_dated(labels) and is_dated(last):
        labels = in_terms_of(last, labels)
        if labels[0] < last[-1] or (labels[0] == last[-1] and not history.ticks):
            raise InputError(
                f"index starts at {show(labels[0])}, and the series runs to {show(last[-1])}. Give later times."
            )
    return labels


def _future_rows(history: History, given: Any, what: str, least: int, most: int, index: Any) -> tuple[Any, Any]:
    """The rows for the steps ahead, and their labels. Dated ones are matched by date, and others stand as they are."""
    calendar, last = history.calendar, history.frontier.labels
    if (
        calendar.form is None
        or not is_pandas(given, "Series", "DataFrame")
        or not time_form(labels := as_times(given.index))
    ):
        return given, index
    if not is_dated(last) and time_form(labels) != calendar.form:
        return given, index
    labels = in_terms_of(last, labels)
    wanted = history.frontier.future(most) if index is None else index
    if index is None and (wanted is None or not calendar.is_certain):
        # The user knows the holidays, and the calendar does not.
        order = labels.argsort(kind="stable")
        rows = order[labels[order].searchsorted(last[-1], "left" if history.ticks else "right") :]
        rows = rows[-most:] if history.ticks and len(labels) <= most else rows
        skipped = (
            len(rows) and wanted is not None and labels[rows[0]] > history.frontier.future(6 + calendar.per_day)[-1]
        )
        if len(rows) >= least and not skipped:
            return given.iloc[rows[:most]], labels[rows[:most]] if len(rows) >= most else None
    elif labels.is_unique and ((rows := labels.get_indexer(wanted))[:least] >= 0).all():
        return given.iloc[rows[rows >= 0]], index
    start = f"from {show(wanted[0])}" if wanted is not None else f"after {show(last[-1])}"
    raise InputError(
        f"{what} runs from {show(labels.min())} to {show(labels.max())}, and the forecast needs a row for each of the "
        f"{least} dates {start}. Give those, or an array to go by position."
    )
