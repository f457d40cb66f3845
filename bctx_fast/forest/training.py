"""From a series to a booster that has taken it in."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.features import automatic
from bctx_fast.features.automatic import Features
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program import READS_CONTEXT
from bctx_fast.features.signals import Signal, columns_of
from bctx_fast.features.terms import Column, Term, Terms
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.growing import Grower, Recipe
from bctx_fast.forest.kernels import CENTER, MEAN_LINK, SCALE_LINK, UNIT, WEIGHTS, Link
from bctx_fast.forest.roots import fit_root
from bctx_fast.utils.types import Floats

# Roots and questions are chosen on at most this many of the latest rows. The nodes take in all.
MOST_ROWS = 200_000
CHUNK = 4096
_MOST_REGRESSORS, _MOST_SIGNALS = 62, 160
_SCREENING_ROWS = 20_000


class Given(NamedTuple):
    """The user's own lists; None leaves either to us."""

    regressors: tuple[Signal, ...] | None = None
    signals: tuple[Signal, ...] | None = None


def _own_features(terms: Terms, features: Features, given: Given, kind: int) -> Features:
    if given.regressors is not None:
        columns = columns_of(given.regressors, terms, kind == SCALE_LINK)
        if kind == SCALE_LINK:
            floors = 0.02 * np.abs(terms.table(columns, max(len(terms.data.values) - MOST_ROWS, 0))).mean(axis=0)
            columns = [
                Column(terms.log(term, floor or 1.0), name, "log") if form == "size" else Column(term, name, form)
                for (term, name, form), floor in zip(columns, floors, strict=True)
            ]
        columns += [Column(term, name) for name, term in terms.exog.items() if term not in [c.term for c in columns]]
        features = Features(terms.zero, columns, features.regressors + features.signals)
    return features


def _screened(terms: Terms, columns: list[Column], targets: Floats, most: int) -> list[Column]:
    """From a wide context, those whose bins best tell the targets apart."""
    if len(columns) <= most:
        return columns
    first = max(len(targets) - _SCREENING_ROWS, 0)
    known, scores = ~np.isnan(targets[first:]), []
    ranks = np.searchsorted(np.sort(own := targets[first:][known]), own).astype(float)
    ranks -= ranks.mean()
    for start in range(0, len(columns), 64):
        for values in terms.table(columns[start : start + 64], first)[known].T:
            bins = np.searchsorted(np.quantile(values[::7], [0.1, 0.3, 0.5, 0.7, 0.9]), values)
            scores.append(np.sum(np.bincount(bins, ranks) ** 2 / np.bincount(bins).clip(1)))
    of_context = [bool(column.term.reads & READS_CONTEXT) for column in columns]
    return [columns[j] for j in np.sort(np.lexsort((-np.array(scores), np.array(of_context)))[:most])]


def _linear_term(terms: Terms, root: Floats, regressors: list[Column]) -> Term:
    slopes = (root[WEIGHTS] * root[UNIT])[1 : len(regressors) + 1]
    term = terms.shifted(terms.zero, root[WEIGHTS, 0] - slopes @ root[CENTER, 1 : len(regressors) + 1])
    for column, slope in zip(regressors, slopes.tolist(), strict=True):
        term = terms.plus(term, column.term, slope)
    return term


def train_booster(
    terms: Terms, features: Features, link: Link, targets: Floats, given: Given, recipe: Recipe
) -> tuple[Booster, Cursor, Floats]:
    """Also returns its one-step forecast of each row. A target of NaN is not learnt from."""
    first = max(len(targets) - MOST_ROWS, 0)
    offset, regressors, signals = _own_features(terms, features, given, link.kind)
    measure = (
        np.abs(targets)
        if link.kind == SCALE_LINK
        else np.diff(targets, prepend=np.nan)
        if offset != terms.zero
        else targets
    )
    signals = _screened(terms, regressors + signals, measure, _MOST_SIGNALS)
    regressors = _screened(terms, regressors, measure, _MOST_REGRESSORS)
    head = [
        Column(offset, "offset", "value" if offset == terms.zero else "level"),
        Column(terms.shifted(terms.zero, 1.0), "precision"),
    ]
    root = fit_root(link, terms.table(head + regressors, first), len(regressors), targets[first:], recipe.root_memory)
    fitted = Column(
        _linear_term(terms, root.table, regressors),
        "linear forecast" + " of the change" * (link.kind == MEAN_LINK and offset != terms.zero),
        "forecast",
    )
    if link.kind == MEAN_LINK:
        spread = max(float(np.nanmean(np.abs(targets[first:] - root.forecasts))), 1e-6 / math.sqrt(root.link.factor))
        residual = terms.minus(terms.minus(terms.value, offset), fitted.term)
        (_, more, others), expected = automatic.of_residuals(terms, residual, spread)
        regressors, signals = regressors + more * (given.regressors is None), signals + more + others
        blended = terms.shifted(terms.plus(terms.zero, expected, recipe.weighting / spread), 1 - recipe.weighting)
        head[1] = Column(terms.over(head[1].term, terms.times(blended, blended), 0.0), "precision")
    asked = [fitted, *signals] if given.signals is None else columns_of(given.signals, terms, link.kind == SCALE_LINK)
    columns = head + regressors + [fitted]
    columns += [column for column in dict.fromkeys(asked) if column not in columns and recipe.trees and recipe.depth]
    program = terms.program(columns)
    table, memory = program.run(terms.data, first)
    if link.kind == MEAN_LINK:
        root = fit_root(link, table, len(regressors), targets[first:], recipe.root_memory)
    booster, forecasts = Booster(program, root.link, root.table, root.limits), root.forecasts
    if recipe.trees and recipe.depth:
        usable = regressors + asked * (given.regressors is None)
        inputs = [columns.index(column) for column in dict.fromkeys([fitted, *usable]) if "level" not in column.form]
        positions = [columns.index(column) for column in dict.fromkeys(asked)]
        Grower(booster, table, inputs, positions, recipe).grow(targets[first:], forecasts)
    booster.span = float(forecasts.min()), float(forecasts.max())
    if first:
        booster.forget()
        cursor, forecasts = Cursor(program.start()), np.empty(len(targets))
        for at, rows in zip(range(0, len(targets), CHUNK), terms.data.chunks(CHUNK), strict=True):
            table, cursor = booster.advance(cursor, rows)
            forecasts[at : at + CHUNK] = booster.walk(table, targets[at : at + CHUNK], None, False)
    return booster, Cursor(memory), forecasts
