"""Choosing a pooled forest's roots and questions, on a sample that is spread over all the dates."""

import numpy as np

from bctx_fast.forest.growing import grow_booster
from bctx_fast.forest.likelihoods.scale import VolatilityForest
from bctx_fast.forest.likelihoods.student import StudentForest
from bctx_fast.forest.posterior import Forest, Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.training import Given, design_booster, settings_for
from bctx_fast.pooled import boosting
from bctx_fast.pooled.forest import PooledForest, booster_rows
from bctx_fast.pooled.learner import Learner, Pooling, spread_sample
from bctx_fast.pooled.market import Market, market_program
from bctx_fast.pooled.reader import RowReader
from bctx_fast.pooled.returns import SkewedVolatilityForest
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.shape import fit_shape
from bctx_fast.pooled.terms import PanelTerms, with_panel_columns
from bctx_fast.pooled.units import typical_size
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers

# Roots and questions are chosen on about this many rows, of at least this many series.
SAMPLE_ROWS = 100_000
FEWEST_SERIES = 20
# With fewer values than this in all, a forest is refused, as that of one series is.
_FEWEST_VALUES = 32
# Market features have one value a date, however many series share it. Fitted to 60 dates of 120 simulated series, they
# put a book's volatility at 0.4 to 6 times the true one. On 250 dates that was 0.7 to 1.3.
_FEWEST_MARKET_DATES = 250
# The root gives half its weight to later rows after about this many dates, or after this many rows if that is more.
_ROOT_MEMORY_DATES = 2000
_LEAST_ROOT_MEMORY = 20_000
# Daily returns hold little that trees can find, so there are few, with strong priors. Chosen on the dates before those
# that docs/pooled.md scores.
_RETURNS_RECIPE = Recipe(9, 5, per_stage=3, rate=0.6, prior_rows=1000.0, share=0.35, doubles_when_short=False)
# A mean holds more. Chosen on the same dates.
_MEAN_RECIPE = Recipe(48, 5, per_stage=4, prior_rows=1000.0, doubles_when_short=False)


class ForestPooling(Pooling):
    """Pools a `BCTForest` with a named base."""

    floors_at_zero = True

    def __init__(self, base: type[Forest], given: Given, has_market: bool) -> None:
        self._base = SkewedVolatilityForest if base is VolatilityForest else base
        self._given = given
        self._has_market = has_market
        self.has_location_and_scale = issubclass(base, StudentForest)
        self.has_unit = base.has_unit
        self.standardises = self.has_location_and_scale or self.has_unit
        self.fewest_moves = max(self.fewest_moves, base.fewest_moves_for_unit)
        self.models_returns = base.least_df_of_returns is not None

    def check_values(self, values: Floats) -> None:
        self._base.check_values(values)

    def center_and_scale(self, values: Floats, kind_of_move: str) -> tuple[float, float]:
        """A persistent series starts at 0, where its lags do. The scale is the size of a typical return or change."""
        if self.has_unit:
            return 0.0, self._base.unit_of(values)
        if self.models_returns:
            return 0.0, typical_size(values)
        center = values[0] if kind_of_move == "change" else np.median(values)
        return float(center), typical_size(np.diff(values))

    def blank_learner(self, training: RowReader) -> Learner:
        """Record the market, grow each booster on a sample of series, and put its nodes back to their priors."""
        if training.counts.sum() < _FEWEST_VALUES:
            raise InputError(
                f"Too few values: the series have {training.counts.sum()} to learn from, and a forest needs "
                f"{_FEWEST_VALUES}. Give longer series, or more."
            )
        is_too_short = self.models_returns and training.n_dates - training.first_date < _FEWEST_MARKET_DATES
        market = _recorded_market(training) if self._has_market and not is_too_short else None
        sample = training.rows(spread_sample(training.counts, SAMPLE_ROWS, FEWEST_SERIES, self._given.seed))
        sample = with_panel_columns(sample, market)
        forest = self._base.untrained(sample.only(sample.learns).data, training.alphabet)
        forecasts: list[Floats] = []
        correlations = []
        for quantity in forest.quantities():
            correlation, own = self._add_booster(forest, quantity, sample, forecasts, market, training)
            correlations.append(correlation)
            forecasts.append(own)
        shape = None
        if self._base is SkewedVolatilityForest:
            shape = fit_shape(forest.boosters[0].likelihood.settings()["df"], sample, forecasts[0])
        for booster in forest.boosters:
            booster.forget()
        return PooledForest(forest, correlations, market, shape)

    def _add_booster(
        self,
        forest: Forest,
        quantity: Quantity,
        sample: PanelRows,
        earlier: list[Floats],
        market: Market | None,
        training: RowReader,
    ) -> tuple[float, Floats]:
        """Give the forest its next booster. Returns the correlation within a date, and the sample's forecasts."""
        rows, targets = booster_rows(forest, len(earlier), sample, earlier)
        chosen = _thinned(np.flatnonzero(rows.learns), self._given.seed)
        targets = targets[chosen]
        dates = rows.dates[chosen]
        given, recipe = self._settings(quantity, len(chosen), training)
        terms = PanelTerms(rows, chosen, training.calendar, market, self.models_returns)
        design = design_booster(terms, training.alphabet, quantity.likelihood, targets, 0, given, recipe)

        working = boosting.working_table(design.root.likelihood, targets, design.root.forecasts, design.table)
        correlation = boosting.date_correlation(working, dates)
        weights = boosting.row_weights(correlation, dates, targets)
        _, executor = current_workers()
        booster, own = grow_booster(design.root, design.table, targets, design.layout, recipe, weights, executor)
        forest.boosters.append(booster)
        forest.programs.append(design.program)

        if len(forest.boosters) < len(forest.quantities()):
            # The next booster's features read this one's forecasts of every row.
            return correlation, booster.foresee(terms.whole_table(design.program))
        forecasts = np.full(len(rows.series), np.nan)
        forecasts[chosen] = own
        return correlation, forecasts

    def _settings(self, quantity: Quantity, n: int, training: RowReader) -> tuple[Given, Recipe]:
        """The settings for n rows, with a root whose memory is counted in dates."""
        given, recipe = settings_for(quantity, self._given, n)
        if self.has_location_and_scale and quantity.auxiliary is None:
            recipe = given.recipe(_RETURNS_RECIPE if self.models_returns else _MEAN_RECIPE, n)
        rows_per_date = training.counts.sum() / (training.n_dates - training.first_date)
        return given, recipe._replace(root_memory=max(_ROOT_MEMORY_DATES * rows_per_date, _LEAST_ROOT_MEMORY))


def _recorded_market(training: RowReader) -> Market:
    """The market over all the training dates, from every series and not only the sample."""
    program = market_program(training.habits.kind_of_move, training.context_names)
    market = Market(program, training.first_date).widened(len(training.counts))
    with Progress("Reading the market", training.n_dates - training.first_date) as progress:
        for rows, stop in training.blocks():
            progress.advance(stop - market.n_dates)
            market.absorb(rows, stop)
    market.fit_dynamics()
    return market


def _thinned(positions: Ints, seed: int) -> Ints:
    """Where a few series are long, a random share of their rows."""
    if len(positions) <= 2 * SAMPLE_ROWS:
        return positions
    return np.sort(np.random.default_rng(seed).choice(positions, 2 * SAMPLE_ROWS, replace=False))
