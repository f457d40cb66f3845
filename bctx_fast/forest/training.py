"""From a series to a trained forest: each booster's features are written, made into a table, and learnt from.

Learning from a table is in roots.py and growing.py, which know no series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features.automatic import Features
from bctx_fast.features.automatic.cleaning import without_wild_exog
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program import READS_CONTEXT, Program
from bctx_fast.features.signals import Signal
from bctx_fast.features.terms import Column, Term, Terms
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.gaps import GapModel, narrowed, widened
from bctx_fast.forest.growing import Layout, grow_booster
from bctx_fast.forest.impulse import impulse_response, is_explosive
from bctx_fast.forest.kernels import ALARM, SHIFT_ALARM
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.posterior import CHUNK, Forest, Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.roots import Root, fit_root
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.types import Floats

# Roots and questions are chosen on at most this many of the latest rows. The nodes learn from all.
MOST_ROWS = 200_000
# With fewer rows than this, a forest is only its root.
FEWEST_FOR_QUESTIONS = 300
# Below this many rows, trees are cheap and noisy, so twice as many are averaged.
_SHORT = 12_000
# The default depth is the number of times that the rows can be halved before fewer than this are left.
_ROWS_PER_LEAF = 40
_MOST_REGRESSORS = 62
_MOST_SIGNALS = 160
_SCREENING_ROWS = 20_000
_SCREENING_QUANTILES = [0.1, 0.3, 0.5, 0.7, 0.9]
# To bound time and memory, screening tabulates this many columns at once, and finds quantiles on every so many rows.
_SCREENED_TOGETHER = 64
_QUANTILE_STRIDE = 7
# Each third of a series that keeps to one range covers this share of it, which a random walk's seldom do.
_COVERED_SHARE = 0.75
# While a root is explosive it is fitted again with each of these least penalties, as shares of the information.
_CALMING_RIDGES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)


class Given(NamedTuple):
    """The user's settings. None leaves one to the default."""

    regressors: Sequence[Signal] | None = None
    signals: Sequence[Signal] | None = None
    trees: int | None = None
    depth: int | None = None
    seed: int = 0

    def recipe(self, default: Recipe, n: int) -> Recipe:
        """`default`, with these settings, for a series of n rows."""
        recipe = default._replace(seed=self.seed)
        if self.trees is not None:
            recipe = recipe._replace(trees=self.trees)
        elif n < _SHORT and recipe.doubles_when_short:
            recipe = recipe._replace(trees=2 * recipe.trees, per_stage=2 * recipe.per_stage)
        if n < FEWEST_FOR_QUESTIONS:
            return recipe._replace(depth=0)
        if self.depth is not None:
            return recipe._replace(depth=self.depth)
        return recipe._replace(depth=min(recipe.depth, (n // _ROWS_PER_LEAF).bit_length()))


class Design(NamedTuple):
    """A booster's features, with the table that they make of the training rows and the root fitted to it."""

    program: Program
    layout: Layout
    table: Floats
    # The program's memory after the last row.
    memory: Floats
    root: Root
    # The root's impulse response, if it is that of a mean.
    response: Floats | None


def train_forest(
    base: type[Forest], data: Observed, hold_back: int, alphabet: Alphabet | None, calendar: Calendar, given: Given
) -> Tracker:
    """Train the boosters of this base in turn. The first `hold_back` rows only warm up the features."""
    data, has_wild_exog = without_wild_exog(data)
    scored = data.part(hold_back)
    forest = base.untrained(scored, alphabet)
    is_left_out = has_wild_exog | (np.arange(len(data.values)) < hold_back)
    forecasts: list[Floats] = []
    cursors = []
    widening = None
    gap_state = forest.start().memory
    for number, quantity in enumerate(forest.quantities()):
        series = narrowed(forest.series_for(number, data, forecasts), widening)
        targets = np.where(is_left_out, np.nan, forest.targets(number, series))
        first = max(len(targets) - MOST_ROWS, 0)
        own, recipe = settings_for(quantity, given, len(targets))
        design = design_booster(Terms(series, calendar), alphabet, quantity.likelihood, targets, first, own, recipe)
        booster, forecast = grow_booster(design.root, design.table, targets[first:], design.layout, recipe)
        if first > 0:
            forecast = _relearn(booster, design.program, series, targets)
        if quantity.likelihood.follows_shifts:
            booster.root[ALARM] = SHIFT_ALARM
        if design.response is not None and not series.has_covariates:
            booster.bounds = _lasting_range(series.values)
        forest.boosters.append(booster)
        forest.programs.append(design.program)
        forecasts.append(forecast)
        cursors.append(Cursor(design.memory))
        if design.response is not None and forest.widens_after_gaps:
            forest.gaps = GapModel.of(design.response)
            widening, gap_state = forest.widening(forest.start(), data)
    mixture = forest.mixture([forecast[hold_back:] for forecast in widened(forecasts, widening)])
    forest.count(scored, mixture.log_density(scored.values))
    return Tracker(forest, Cursor(gap_state, parts=tuple(cursors)), len(scored.values))


def _lasting_range(values: Floats) -> Floats | None:
    """The lowest and the highest value, if each third of the series covers most of that range."""
    least_covered = min(np.ptp(third) for third in np.array_split(values, 3))
    return np.array([values.min(), values.max()]) if least_covered >= _COVERED_SHARE * np.ptp(values) else None


def settings_for(quantity: Quantity, given: Given, n: int) -> tuple[Given, Recipe]:
    """Of the user's settings, an auxiliary booster takes only the seed, and a depth of 0."""
    if quantity.auxiliary is None:
        return given, given.recipe(quantity.likelihood.recipe, n)
    depth = 0 if given.depth == 0 else quantity.auxiliary.depth
    own = Given(trees=quantity.auxiliary.trees, depth=depth, seed=given.seed)
    return own, own.recipe(quantity.auxiliary, n)


def _relearn(booster: Booster, program: Program, series: Observed, targets: Floats) -> Floats:
    """Let the nodes learn from the whole series, where they were grown on its end. Returns their forecasts."""
    booster.forget()
    memory = program.start()
    forecasts = np.empty(len(targets))
    for start in range(0, len(targets), CHUNK):
        stop = start + CHUNK
        table, _, memory = program.advance(memory, series.part(start, stop))
        forecasts[start:stop] = booster.walk(table, targets[start:stop], with_root=False)
    return forecasts


def design_booster(
    terms: Terms,
    alphabet: Alphabet | None,
    likelihood: Likelihood,
    targets: Floats,
    first: int,
    given: Given,
    recipe: Recipe,
) -> Design:
    """Write a booster's features, and fit its root to the rows from `first` on.

    The table has the offset, the precision, the regressors, the root's own forecast, and then the other signals.
    """
    offset, regressors, signals = _starting_features(terms, alphabet, likelihood, targets, first, given)
    has_offset = offset != terms.zero
    targets = targets[first:]
    shift = likelihood.shift(terms)
    whole_offset = offset if shift == terms.zero else terms.plus(offset, shift)
    offset_column = Column(whole_offset, "offset", "level" if has_offset else "value")
    precision = Column(terms.is_active, "precision")
    program = terms.program([offset_column, precision, *regressors])
    table, memory = terms.run(program, first)
    root, response = _stable_root(terms, likelihood, program, table, memory, len(regressors), targets, recipe)
    linear = Column(_linear_term(terms, root, regressors), likelihood.forecast_name(has_offset), "forecast")

    refinement = root.likelihood.refine(terms, offset, linear.term, targets, root.forecasts, recipe)
    if refinement is not None:
        precision = Column(refinement.precision, "precision")
        signals = signals + refinement.regressors + refinement.signals
        if given.regressors is None:
            regressors = regressors + refinement.regressors

    asked = [linear, *signals] if given.signals is None else likelihood.signal_columns(given.signals, terms)
    inputs = [linear, *regressors, *asked] if given.regressors is None else [linear, *regressors]
    if not recipe.has_trees:
        asked = inputs = []
    columns = [offset_column, precision, *regressors, linear]
    columns += [column for column in dict.fromkeys(asked) if column not in columns]
    program = terms.program(columns)
    table, memory = terms.run(program, first)
    if refinement is not None:
        root, response = _stable_root(terms, likelihood, program, table, memory, len(regressors), targets, recipe)
    for number, column in enumerate(regressors):
        if not likelihood.may_wake(column):
            root.freeze(number)
    layout = Layout(
        program.names,
        program.forms,
        # A level can leave its training range for good, so nodes do not regress on one.
        inputs=[columns.index(column) for column in dict.fromkeys(inputs) if "level" not in column.form],
        signals=[columns.index(column) for column in dict.fromkeys(asked)],
    )
    return Design(program, layout, table, memory, root, response)


def _stable_root(
    terms: Terms,
    likelihood: Likelihood,
    program: Program,
    table: Floats,
    memory: Floats,
    size: int,
    targets: Floats,
    recipe: Recipe,
) -> tuple[Root, Floats | None]:
    """The root on the table's first `size` regressors, and for a mean its impulse response.

    A series with no noise leaves some combinations of its lags unseen, and the best fit may be explosive in those.
    """
    for least_ridge in _CALMING_RIDGES:
        root = fit_root(likelihood, table, size, targets, recipe.root_memory, least_ridge)
        deviation = root.likelihood.deviation
        if deviation is None:
            return root, None
        response = impulse_response(root, program, memory, terms.data, deviation)
        if not is_explosive(response, deviation, terms.extent):
            break
    return root, response


def _starting_features(
    terms: Terms, alphabet: Alphabet | None, likelihood: Likelihood, targets: Floats, first: int, given: Given
) -> Features:
    """The default features or the user's regressors, screened. The signals include the default regressors."""
    offset, regressors, signals = terms.extended(likelihood.default_features(terms, alphabet))
    if given.regressors is not None:
        offset = terms.zero
        signals = regressors + signals
        regressors = likelihood.regressor_columns(given.regressors, terms, first)
        used = {column.term for column in regressors}
        regressors += [Column(term, name) for name, term in terms.exog.items() if term not in used]
    screening_targets = likelihood.screening_targets(targets, offset != terms.zero)
    signals = _screened(terms, regressors + signals, screening_targets, _MOST_SIGNALS)
    regressors = _screened(terms, regressors, screening_targets, _MOST_REGRESSORS)
    return Features(offset, regressors, signals)


def _screened(terms: Terms, columns: list[Column], targets: Floats, most: int) -> list[Column]:
    """At most `most` columns: the series' own first, then those of the context that best tell the targets apart.

    A column's score is the between-bin sum of squares of the targets' ranks, as in the Kruskal-Wallis test.
    """
    if len(columns) <= most:
        return columns
    first = max(len(targets) - _SCREENING_ROWS, 0)
    is_known = ~np.isnan(targets[first:])
    known = targets[first:][is_known]
    ranks = np.searchsorted(np.sort(known), known).astype(float)
    ranks -= ranks.mean()
    scores = []
    for start in range(0, len(columns), _SCREENED_TOGETHER):
        table = terms.table(columns[start : start + _SCREENED_TOGETHER], first)
        for values in table[is_known].T:
            edges = np.quantile(values[::_QUANTILE_STRIDE], _SCREENING_QUANTILES)
            bins = np.searchsorted(edges, values)
            scores.append(np.sum(np.bincount(bins, ranks) ** 2 / np.bincount(bins).clip(1)))
    reads_context = np.array([bool(column.term.reads & READS_CONTEXT) for column in columns])
    best_first = np.lexsort((-np.array(scores), reads_context))
    return [columns[j] for j in np.sort(best_first[:most])]


def _linear_term(terms: Terms, root: Root, regressors: list[Column]) -> Term:
    """The root's forecast without its offset, at the weights that it has now."""
    intercept, slopes = root.line()
    term = terms.shifted(terms.zero, intercept)
    for column, slope in zip(regressors, slopes.tolist(), strict=True):
        term = terms.plus(term, column.term, slope)
    return term
