"""Default features for changes in whole ticks: whether the price moves, which way, and how far.

An EWMA of the changes, times its number of rows, is how far the price stands above its own EWMA. Trades bounce between
the bid and the ask, so that distance tells of all three. A *breakout* is how far the price stands outside the range of
the prices 2, 3 and 4 rows before. A stray price makes one until it is undone, and none after.
"""

from functools import reduce

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.automatic import events
from bctx_fast.features.automatic.context import Features, companion_features
from bctx_fast.features.automatic.events import nonzero_ewma, observed_lags, ratio_name
from bctx_fast.features.builder import Column, Parameter, Term
from bctx_fast.features.ewma import decay_of
from bctx_fast.features.names import counted, ewma_name, lag_name
from bctx_fast.features.terms import Terms

_LAGS = 4
_SIZE_LAGS = 2
# Half-lives, in rows.
_PRICE_HALFLIVES = (1, 3, 10, 50)
_SIGN_HALFLIVES = (2, 8, 32)
_SIZE_HALFLIFE = 128
_SIZE_HALFLIVES = (2, 8, 32, 1024)
# The width of a move's distribution follows its mean size less about this, which leaves some where all are 1 tick.
_SIZE_SHIFT = 0.7
# A change counts as at most this many mean moves. A stray price is seldom further off, unless it is a code.
_MOST_MOVES = 100.0
# In the EWMAs of sizes it counts as at most this many.
_MOST_MOVES_IN_SIZES = 10.0
# The share of a breakout that is undone is shrunk toward 0, as if breakouts of this many ticks in all had not been.
_BREAKOUT_PRIOR = 10.0
# The forms of log(1 + mean moves), and of the log of a width.
_LOG_MOVES = forms.Logged(forms.STANDARDISED, 1.0).form()
_LOG_WIDTH = forms.Logged(forms.NUMBER, -_SIZE_SHIFT).form()


class _Changes:
    """The terms that the features of the three questions share."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        values = terms.data.present(terms.data.values)
        start = Parameter("median move", float(np.median(np.abs(values[values != 0]))))
        self.ticks = terms.capped(terms.value, start.times(_MOST_MOVES))
        self.signs = terms.clipped(terms.value, 1.0)
        self._sizes = terms.size(terms.capped(terms.value, start.times(_MOST_MOVES_IN_SIZES)))
        self.mean_move = nonzero_ewma(terms, self._sizes, _SIZE_HALFLIFE, terms.number(start))
        self.log_width = self.log_width_at(self.mean_move)
        self.last_side = terms.last_sign(terms.value)
        self.last_move = Column(self.last_side, "sign of the last move", forms.SIGN)

    def log_width_at(self, mean_move: Term) -> Term:
        return self.terms.log(self.terms.shifted(mean_move, -1.0), 1 - _SIZE_SHIFT)

    def _in_moves(self, ticks: Term) -> Term:
        return self.terms.over(ticks, self.mean_move, 0.0)

    def distances(self) -> list[Column]:
        """How far the price is above each of its earlier levels, in mean moves."""
        terms = self.terms
        lags = observed_lags(terms, self.ticks, _SIZE_LAGS)
        columns = [
            Column(self._in_moves(lag), lag_name("change", k), forms.STANDARDISED) for k, lag in enumerate(lags, 1)
        ]
        for halflife in _PRICE_HALFLIVES:
            rows = 1 / (1 - decay_of(halflife))
            distance = terms.plus(terms.zero, terms.smooth(self.ticks, halflife, 0.0, rows), rows)
            name = f"price less its EWMA (half-life {counted(halflife, 'row')})"
            columns.append(Column(self._in_moves(distance), name, forms.STANDARDISED))
        return columns

    def breakout(self, side: int) -> Term:
        """The breakout upward if `side` is 1, or downward if it is -1: its ticks beyond a mean move, or 0."""
        terms = self.terms
        total, *earlier = observed_lags(terms, terms.plus(terms.zero, self.ticks, side), _LAGS)
        sums = []
        for change in earlier:
            total = terms.plus(total, change)
            sums.append(total)
        beyond = terms.minus(reduce(self._smaller, sums), self.mean_move)
        return terms.minus(beyond, self._smaller(beyond, terms.zero))

    def _smaller(self, a: Term, b: Term) -> Term:
        """min(a, b) = (a + b - |a - b|) / 2."""
        terms = self.terms
        twice = terms.minus(terms.plus(a, b), terms.size(terms.minus(a, b)))
        return terms.plus(terms.zero, twice, 0.5)

    def breakouts(self) -> list[Column]:
        return [
            Column(self.log_above(self._in_moves(self.breakout(side))), f"breakout {word}", _LOG_MOVES)
            for side, word in ((1, "upward"), (-1, "downward"))
        ]

    def share_undone(self) -> Parameter:
        """On the training rows, by how much a move back from a breakout passes a mean move, over that breakout."""
        terms = self.terms
        columns = [Column(term, "") for term in (self.breakout(1), self.breakout(-1), self.mean_move)]
        table, _ = terms.program(columns).run(terms.data, 0)
        upward, downward, mean_move = table.T
        changes = np.nan_to_num(terms.data.unfilled())
        breakout = np.where(changes < 0, upward, downward) * (changes != 0)
        undone = np.minimum(np.abs(changes) - mean_move, breakout)[breakout > 0]
        return Parameter("share of a breakout undone", max(undone.sum() / (breakout.sum() + _BREAKOUT_PRIOR), 0.0))

    def log_above(self, distance: Term) -> Term:
        """log(1 + distance), or 0 where the distance is negative."""
        return self.terms.log(distance, 1.0)

    def negated(self, term: Term) -> Term:
        return self.terms.plus(self.terms.zero, term, -1.0)

    def widths(self) -> list[Column]:
        """The sizes of recent moves."""
        terms = self.terms
        columns = [Column(self.log_width, ewma_name("ticks in a move", _SIZE_HALFLIFE), _LOG_WIDTH)]
        for halflife in _SIZE_HALFLIVES:
            log_width = self.log_width_at(nonzero_ewma(terms, self._sizes, halflife, self.mean_move))
            name = ratio_name("size of moves", halflife, _SIZE_HALFLIFE)
            columns.append(Column(terms.minus(log_width, self.log_width), name, forms.LOG_RATIO))
        return columns


def _with_companions(terms: Terms, offset: Term, regressors: list[Column], signals: list[Column]) -> Features:
    companions = companion_features(terms, events.profile_cycles(terms))
    return Features(offset, regressors + companions.regressors, signals + companions.signals)


def for_move(terms: Terms) -> Features:
    """For the log odds of a move. Distances count by their size, and by whether the last move led away or back."""
    changes = _Changes(terms)
    offset, regressors, _ = events.for_nonzero(terms, "a move")
    regressors = regressors + changes.widths()
    if not events.has_zeros(terms):
        return Features(offset, regressors, [])
    regressors += changes.breakouts()
    for distance in changes.distances():
        size = changes.log_above(terms.size(distance.term))
        regressors.append(Column(size, f"absolute {distance.name}", _LOG_MOVES))
    for distance in changes.distances()[1:]:
        onward = terms.times(terms.clipped(distance.term, 2.0), changes.last_side)
        regressors.append(Column(onward, f"{distance.name}, signed as the last move", forms.STANDARDISED))
    return _with_companions(terms, offset, regressors, [changes.last_move])


def for_direction(terms: Terms) -> Features:
    """For the log odds that a move is up: the signs of the last moves, and the distances in signed logs."""
    changes = _Changes(terms)
    lags = observed_lags(terms, changes.signs, _LAGS)
    regressors = [Column(lag, f"sign of the {lag_name('change', k)}", forms.NUMBER) for k, lag in enumerate(lags, 1)]
    # This product is 0 without a move, and with one has the sign of the move before.
    earlier_side = terms.last_sign(terms.times(events.is_nonzero(terms), changes.last_side))
    regressors.append(changes.last_move)
    regressors.append(Column(earlier_side, "sign of the second-last move", forms.SIGN))
    for halflife in _SIGN_HALFLIVES:
        regressors.append(
            Column(terms.smooth(changes.signs, halflife), ewma_name("the sign of the change", halflife), forms.NUMBER)
        )
    for distance in changes.distances():
        signed_log = terms.minus(changes.log_above(distance.term), changes.log_above(changes.negated(distance.term)))
        regressors.append(Column(signed_log, f"signed log of the {distance.name}", forms.NUMBER))
    regressors += changes.breakouts()
    signals = events.for_nonzero(terms, "a move").regressors + changes.widths()
    return _with_companions(terms, terms.zero, regressors, signals)


def for_size(terms: Terms, side: int) -> Features:
    """For the log width of a rise, if `side` is 1, or of a fall: recent sizes, and where the price stands.

    The offset holds the part of a breakout that a move back will undo. It is linear in the breakout, however far that
    goes. The regressors fade as it grows, since their exponential would multiply it and overshoot.
    """
    changes = _Changes(terms)
    undone = terms.times(changes.breakout(-side), terms.number(changes.share_undone()))
    offset = changes.log_width_at(terms.plus(changes.mean_move, undone))
    regressors = changes.widths()
    for distance in changes.distances():
        for word, signed in (("above", distance.term), ("below", changes.negated(distance.term))):
            regressors.append(Column(changes.log_above(signed), f"part {word} 0 of the {distance.name}", _LOG_MOVES))
    fading = terms.over(changes.mean_move, terms.plus(changes.mean_move, undone), 0.0)
    regressors = [column._replace(term=terms.times(column.term, fading)) for column in regressors]
    regressors.append(
        Column(terms.minus(terms.number(1.0), fading), "share of the move that undoes a breakout", forms.SHARE)
    )
    regressors += events.for_nonzero(terms, "a move").regressors
    return _with_companions(terms, offset, regressors, [changes.last_move])
