"""The backtests of portfolios within a joint one."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from bctx_fast.data.series import as_floats, is_pandas
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.evaluation.joint_walks import Followed, Leg, Walks, segment_pits, summary_of_draws
from bctx_fast.evaluation.plan import Plan
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.samples import WIDTH
from bctx_fast.features.overlap import in_terms_of
from bctx_fast.joint.books import Book, check_amounts, columns_of, read_weights, unit_profits
from bctx_fast.joint.protocol import JointPaths
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_dated, show
from bctx_fast.utils.types import Floats


def read_amounts(weights: Any, walks: Walks, columns: Mapping[Any, int], errors: Mapping[Any, str]) -> Floats:
    """The amount held of each of the panel's series on each of its dates.

    A row of a frame holds from its date until the next row's. The first also serves the training dates.
    """
    names = list(columns)
    series = np.array(list(columns.values()))
    if not is_pandas(weights, "DataFrame"):
        fixed = np.zeros(walks.values.shape[1])
        fixed[series] = read_weights(weights, names, errors)
        return np.broadcast_to(fixed, walks.values.shape)

    given = list(weights.columns)
    held = series[columns_of(given, names, errors)]
    table = as_floats(weights, "weights").reshape(weights.shape)
    check_amounts(table, given)
    labels = walks.history.kept.labels
    if is_dated(weights.index) != is_dated(labels) or weights.index.has_duplicates:
        raise InputError("A frame of weights needs one row for each of its dates, labelled as the panel's rows are.")
    dates = in_terms_of(labels, weights.index) if is_dated(labels) else weights.index
    order = dates.argsort()
    rows = dates[order].searchsorted(labels, "right") - 1
    if rows[walks.plan.start] < 0:
        raise InputError(
            f"The weights start on {show(dates.min())}, after the first test date, {show(labels[walks.plan.start])}. "
            "Give a row for that date, with zeros if nothing was held."
        )
    amounts = np.zeros(walks.values.shape)
    amounts[:, held] = table[order[rows.clip(0)]]
    return amounts


def book_backtests(walks: Walks, books: Mapping[Hashable, Floats]) -> dict[Hashable, Backtest]:
    """The backtests of portfolios, each given by `read_amounts`. They share their simulations."""
    followed = [{name: _followed(walks, leg, amounts) for name, amounts in books.items()} for leg in walks.legs]
    summaries = [_summaries(walks, leg, books, own) for leg, own in zip(walks.legs, followed, strict=True)]
    runs = {}
    for name, amounts in books.items():
        if all(np.isnan(own[name].actual[:, 0]).all() for own in followed):
            raise InputError(f"No position of {name!r} has a value on the test dates. Give weights to other series.")
        series = _profit_by_date(walks, amounts)
        runs[name] = walks.backtest(name, series, [own[name] for own in followed], [own.get(name) for own in summaries])
    return runs


def _profit_by_date(walks: Walks, amounts: Floats) -> Floats:
    """The one-step profit of every date, or NaN where no position has a value."""
    gains = unit_profits(np.nan_to_num(walks.values)[None], walks.history.transform)[0]
    has_profit = ((amounts != 0) & ~np.isnan(walks.values)).any(axis=1)
    return np.where(has_profit, np.sum(amounts * gains, axis=1), np.nan)


def _book_at(walks: Walks, leg: Leg, amounts: Floats, date: int) -> Book:
    """The positions at an origin, without those whose series have no value in the whole horizon."""
    has_value = np.sum(~np.isnan(walks.values[date : date + walks.plan.horizon]), axis=0) > 0
    return Book.of(amounts[date], leg.step(date), walks.history.transform, has_value)


def _followed(walks: Walks, leg: Leg, amounts: Floats) -> Followed:
    """A calibrated backtest forecasts every date, for its PIT values, and any other only its origins."""
    plan = walks.plan
    segment = leg.segment
    origins = np.array(segment.origins)
    dates = leg.origins if leg.earlier is None else list(range(segment.begin, segment.end))
    forecasts, profits = walks.record(leg, dates).book_forecasts(amounts[dates], plan.seed)
    at_origins = np.searchsorted(dates, origins)
    pits = None
    if leg.earlier is not None:
        own = np.where(np.isnan(profits), np.nan, Mixture.chain(forecasts).cdf(np.nan_to_num(profits)))
        pits = segment_pits(leg.earlier.book_pits(amounts[list(leg.earlier.dates)], plan.seed), own)

    actual = profits[at_origins, None]
    if plan.horizon > 1:
        actual = np.array([_actual_profits(walks, leg, amounts, date) for date in segment.origins])
    return Followed(origins, Mixture.chain([forecasts[place] for place in at_origins]), actual, pits)


def _actual_profits(walks: Walks, leg: Leg, amounts: Floats, date: int) -> Floats:
    """The profit in each step from an origin. A position makes none on a date without a value."""
    book = _book_at(walks, leg, amounts, date)
    values = walks.values[date : date + walks.plan.horizon, leg.step(date).series[book.places]]
    profits = unit_profits(np.nan_to_num(values), book.transform) @ book.amounts
    return np.where(np.isnan(values).all(axis=1), np.nan, profits)


def _profit_paths(books: list[Book], paths: JointPaths, plan: Plan) -> Floats:
    """Each book's profits, shape (books, horizon, paths). A series is simulated once, however many books hold it."""
    profits = np.zeros((len(books), plan.horizon, plan.paths))
    held = [dict(zip(book.places.tolist(), book.amounts.tolist(), strict=True)) for book in books]
    for place in sorted(set().union(*held)):
        gains = unit_profits(paths.of(place).samples, plan.transform, capped=True)
        for own, amounts in zip(profits, held, strict=True):
            own += amounts.get(place, 0.0) * gains
    return profits


def _summaries(
    walks: Walks, leg: Leg, books: Mapping[Hashable, Floats], followed: Mapping[Hashable, Followed]
) -> dict[Hashable, Floats]:
    """For each book, the summaries of its paths: shape (origins, horizon + 1, WIDTH). None are needed for one step."""
    plan = walks.plan
    if plan.horizon == 1:
        return {}
    summaries = {name: np.empty((len(leg.segment.origins), plan.horizon + 1, WIDTH)) for name in books}
    for number, (date, paths) in enumerate(walks.simulate(leg)):
        at_origin = [_book_at(walks, leg, amounts, date) for amounts in books.values()]
        for name, profits in zip(books, _profit_paths(at_origin, paths, plan), strict=True):
            own = followed[name]
            sorted_pits = None if own.pits is None else own.pits.sorted_at(date - leg.segment.begin)
            summaries[name][number] = summary_of_draws(profits, own.actual[number], sorted_pits)
    return summaries
