"""The features of a pooled forest: those of a single series, and those that the panel adds."""

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic import Features
from bctx_fast.features.builder import Column, Term
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.cycles import DAY_SECONDS
from bctx_fast.features.names import ewma_name
from bctx_fast.features.program import Program
from bctx_fast.features.signals import filled_context
from bctx_fast.features.terms import Terms
from bctx_fast.pooled.market import MOST_CONTEXT_COLUMNS, Market, own_context_columns, standardised
from bctx_fast.pooled.rows import PanelRows, step_program
from bctx_fast.utils.types import Floats, Ints

# A program reads these as exog, after the user's, and the market's features after them.
GAP = "dates missed since the last value"
# It reads this as the last column of the context.
MARKET_MOVE = "market: standardised move"
# A gap is a regressor up to this many dates. Longer ones are too rare to learn from, and widen a forecast by rule.
LONGEST_LEARNT_GAP = 5

# Half-lives, in rows.
_BETA_HALFLIFE = 128
_OWN_HALFLIVES = (1, 8, 48)
_OWN_DRIFT_HALFLIFE = 8
# Where a beta's two moments, and the size of a move apart from the market, start; and the weight of that in rows.
_STARTING_MOMENT = 0.3
_STARTING_SIZE = 0.8
_STARTING_WEIGHT = 8
# Keeps ratios and logs finite.
_FLOOR = 0.1
# A move apart from the market counts as news by as much as it passes this many of its usual size.
_NEWS = 2.0
_USUAL_NEWS = 0.1
# Companies report on the same weekday 13, 26 or 52 weeks later: each period in days, with a half-life in periods.
_REPORTING_PERIODS = {91: 4.0, 182: 3.0, 364: 1.5}
# News of a year ago is looked for only in daily data that spans this many days.
_LEAST_SPAN_FOR_NEWS = 3 * 364


def with_panel_columns(rows: PanelRows, market: Market | None) -> PanelRows:
    """The rows with the gap and the market's features after their exog, and the market's move after their context."""
    data = rows.data
    exog = [] if data.exog is None else [data.exog]
    exog.append(np.minimum(rows.gaps, LONGEST_LEARNT_GAP)[:, None])
    data = data._replace(exog_names=(*data.exog_names, GAP))
    if market is not None:
        features, moves = market.at(rows.dates)
        exog.append(features)
        data = data._replace(
            exog_names=(*data.exog_names, *market.program.names),
            context=np.column_stack((moves,) if data.context is None else (data.context, moves)),
            context_names=(*data.context_names, MARKET_MOVE),
        )
    return rows._replace(data=data._replace(exog=np.hstack(exog)))


class PanelTerms(Terms):
    """Terms for a sample of a panel. `data` has its series end to end, and tables have the rows `chosen`, by date.

    `exog` and `context` list only the user's columns, so default features treat the panel's as `extended` says.
    """

    def __init__(
        self, rows: PanelRows, chosen: Ints, calendar: Calendar, market: Market | None, of_returns: bool
    ) -> None:
        super().__init__(rows.end_to_end()._replace(imputed_variance=None), calendar)
        self._rows = rows
        self._chosen = chosen
        self._of_returns = of_returns
        self._panel_columns = [Column(self.log(self.exog.pop(GAP), 1.0), GAP, forms.Logged(forms.NUMBER, 1.0).form())]
        self._market_move = self.context.pop(MARKET_MOVE, None)
        if market is not None:
            for name, form in zip(market.program.names, market.program.forms, strict=True):
                self._panel_columns.append(Column(self.exog.pop(name), name, form))

    def whole_table(self, program: Program) -> Floats:
        """The program's table for every row of the sample."""
        memories = np.tile(program.blank, (self._rows.series.max() + 1, 1))
        return step_program(program, memories, self._rows)

    def run(self, program: Program, first: int) -> tuple[Floats, Floats]:
        return self.whole_table(program)[self._chosen[first:]], program.blank

    def extended(self, features: Features) -> Features:
        """A single series' default features, with the panel's columns added to the regressors."""
        # One series' level says nothing of another's.
        own = [column for column in features.regressors if column.form != "level"]
        regressors = own + self._panel_columns
        if not self._of_returns:
            for name in list(self.context)[:MOST_CONTEXT_COLUMNS]:
                column, _ = filled_context(self, name)
                regressors += own_context_columns(self, column, name)
        if self._market_move is not None and self._of_returns:
            regressors += self._apart_from_market(self._market_move)
        return features._replace(regressors=regressors)

    def _apart_from_market(self, market_move: Term) -> list[Column]:
        """The series' beta, and features of its idiosyncratic return: what beta and the market leave of it."""
        score = standardised(self, self.cleaned)
        market = self.filled(market_move, lambda _: self.zero)
        covariance = self.smooth(self.times(score, market), _BETA_HALFLIFE, _STARTING_MOMENT, _STARTING_WEIGHT)
        variance = self.smooth(self.times(market, market), _BETA_HALFLIFE, _STARTING_MOMENT, _STARTING_WEIGHT)
        beta = self.over(covariance, variance, _FLOOR * _STARTING_MOMENT)
        own = self.minus(score, self.times(beta, market))
        size = self.size(own)
        drift = self.smooth(own, _OWN_DRIFT_HALFLIFE, 0.0, _STARTING_WEIGHT)
        name = "idiosyncratic return"
        columns = [
            Column(beta, "beta", forms.NUMBER),
            Column(self.lag(own), f"last {name}", forms.STANDARDISED),
            Column(self.lag(size), f"last absolute {name}", forms.STANDARDISED),
            Column(drift, ewma_name(name, _OWN_DRIFT_HALFLIFE), forms.STANDARDISED),
        ]
        form = forms.Logged(forms.STANDARDISED, _FLOOR).form()
        for halflife in _OWN_HALFLIVES:
            usual = self.smooth(size, halflife, _STARTING_SIZE, _STARTING_WEIGHT)
            columns.append(Column(self.log(usual, _FLOOR), ewma_name(f"absolute {name}", halflife), form))
        # The last of those averages is the slowest.
        return columns + self._recurring_news(self.over(size, usual, _FLOOR))

    def _recurring_news(self, relative_size: Term) -> list[Column]:
        """Profiles of unusually large idiosyncratic returns, over the periods at which companies report."""
        clock = self.data.clock
        is_daily = self.calendar.seconds == DAY_SECONDS
        if clock is None or not is_daily or np.ptp(clock) < _LEAST_SPAN_FOR_NEWS * DAY_SECONDS:
            return []
        excess = self.shifted(relative_size, -_NEWS)
        # max(x, 0) = (x + |x|) / 2
        news = self.plus(self.plus(self.zero, excess, 0.5), self.size(excess), 0.5)
        columns = []
        for days, halflife in _REPORTING_PERIODS.items():
            profile = self.profile(news, self.slots(DAY_SECONDS, days), halflife, _USUAL_NEWS, 1.0)
            columns.append(Column(profile, f"company news on this weekday every {days // 7} weeks", forms.NUMBER))
        return columns
