"""Market features: means across series of what each one's own past says, as of the date before."""

import copy
from typing import Self

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.builder import Column, Term, TermBuilder
from bctx_fast.features.names import ewma_name, volatility_ratio_name
from bctx_fast.features.program import Program
from bctx_fast.pooled.rows import PanelRows, step_program
from bctx_fast.utils.jit import jit
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Bools, Floats, Ints, State

# Half-lives, in rows. They come from a trial on the tasks of docs/pooled.md.
_VOLATILITY_HALFLIVES = (1, 4, 16, 48, 1024)
_DRIFT_HALFLIVES = (2, 12, 48)
_SHORT_DRIFT_HALFLIVES = (2, 12)
_CONTEXT_HALFLIVES = (2, 16)
_REFERENCE_HALFLIFE = 16
_SLOW_HALFLIFE = 128
# In standard units a typical move has size 1. EWMAs start there with the weight of this many rows.
_STARTING_WEIGHT = 2
# Floors keep ratios and logs finite, and bounds keep one wild series from moving the market.
_VOLATILITY_FLOOR = 0.02
_RATIO_FLOOR = 0.1
_MOST_VOLATILITIES = 6.0
# In standard units. Clipped here, a wrong entry soon fades from its series' EWMAs, and a crash still counts in full.
_WILD_MOVE = 50.0
# This many of the first columns of the context are standardised, and averaged into the market.
MOST_CONTEXT_COLUMNS = 2
# A series counts through its holidays, and no longer once it has had no value for more dates than this.
_LONGEST_HOLIDAY = 5
# The ridge penalty of the features' VAR(1), as a share of the number of dates, and the most that its roots may be.
_PATH_RIDGE = 0.01
_MOST_ROOT = 0.999
# The first column of the market's program: each series' last standardised move.
_MOVE = 0


def standardised(terms: TermBuilder, move: Term) -> Term:
    """A move over the EWMA of its own absolute value, clipped."""
    volatility = terms.smooth(terms.size(move), _REFERENCE_HALFLIFE, 1.0, _STARTING_WEIGHT)
    return terms.clipped(terms.over(move, volatility, _VOLATILITY_FLOOR), _MOST_VOLATILITIES)


def _drifts(terms: TermBuilder, move: Term, name: str, halflives: tuple[int, ...]) -> list[Column]:
    """The last standardised move, its absolute value, and its EWMAs."""
    score = standardised(terms, move)
    columns = [
        Column(terms.lag(score), f"last standardised {name}", forms.STANDARDISED),
        Column(terms.lag(terms.size(score)), f"last absolute standardised {name}", forms.STANDARDISED),
    ]
    for halflife in halflives:
        drift = terms.smooth(score, halflife, 0.0, halflife)
        columns.append(Column(drift, ewma_name(f"standardised {name}", halflife), forms.STANDARDISED))
    return columns


def _volatility_ratios(terms: TermBuilder, move: Term, prefix: str, halflives: tuple[int, ...]) -> list[Column]:
    """The log of each fast EWMA of the absolute move over a slow one. Their names start with `prefix`."""
    slow = terms.smooth(terms.size(move), _SLOW_HALFLIFE, 1.0, _STARTING_WEIGHT)
    columns = []
    for halflife in halflives:
        volatility = terms.smooth(terms.size(move), halflife, 1.0, _STARTING_WEIGHT)
        ratio = terms.clipped(terms.over(volatility, slow, _VOLATILITY_FLOOR), _MOST_VOLATILITIES)
        name = prefix + volatility_ratio_name(halflife, _SLOW_HALFLIFE)
        columns.append(Column(terms.log(ratio, _RATIO_FLOOR), name, forms.Logged(forms.RATIO, _RATIO_FLOOR).form()))
    return columns


def _anomaly(terms: TermBuilder, term: Term) -> Term:
    return terms.minus(term, terms.smooth(term, _SLOW_HALFLIFE))


def own_context_columns(terms: TermBuilder, column: Term, name: str) -> list[Column]:
    """One column of a series' context against its own volatility, so that calm and stormy series teach the same."""
    anomaly = _anomaly(terms, column)
    drifts = _drifts(terms, anomaly, name, _SHORT_DRIFT_HALFLIVES)
    return drifts + _volatility_ratios(terms, anomaly, f"{name} ", _CONTEXT_HALFLIVES)


def market_program(kind_of_move: str, context_names: tuple[str, ...]) -> Program:
    """What each series adds to the market. Its move is its "return", "change", or "deviation" from its level."""
    terms = TermBuilder((), context_names)
    move = terms.minus(terms.value, terms.lag(terms.value)) if kind_of_move == "change" else terms.value
    move = terms.clipped(move, _WILD_MOVE)
    if kind_of_move == "deviation":
        move = _anomaly(terms, move)

    columns = _drifts(terms, move, kind_of_move, _DRIFT_HALFLIVES)
    for halflife in _SHORT_DRIFT_HALFLIVES:
        drift = terms.smooth(standardised(terms, move), halflife, 0.0, halflife)
        name = ewma_name(f"standardised {kind_of_move}", halflife)
        columns.append(Column(terms.size(drift), f"absolute {name}", forms.STANDARDISED))
    columns += _volatility_ratios(terms, move, "", _VOLATILITY_HALFLIVES)
    for name in context_names[:MOST_CONTEXT_COLUMNS]:
        columns += _drifts(terms, _anomaly(terms, terms.context[name]), name, _SHORT_DRIFT_HALFLIVES)
    return terms.program([column._replace(name=f"market: {column.name}") for column in columns])


class Market(Part):
    """The market's record, and each series' part in it. `absorb` changes it, so use that on a copy from `widened`."""

    kind = "market"

    def __init__(self, program: Program, first_date: int) -> None:
        self.program = program
        # The record starts at this date.
        self.first_date = first_date
        # Row t is known before date t, so there is one more row than there are dates.
        self.features = np.zeros((1, program.width))
        # The mean standardised move of each date.
        self.moves = np.zeros(0)
        # For each series: the program's memory, its latest features, and the date of those.
        self.memories = np.zeros((0, len(program.blank)))
        self.latest = np.zeros((0, program.width))
        self.latest_date = np.zeros(0, np.int64)
        # The VAR(1) of the features: their means in the first row, then the matrix that carries deviations on.
        self.dynamics = np.zeros((1 + program.width, program.width))

    def to_state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> Self:
        market = cls(state["program"], state["first_date"])
        vars(market).update(state)
        if market.memories.shape[1] != len(market.program.blank) or market.latest.shape[1] != market.program.width:
            raise TypeError("its market is inconsistent")
        return market

    @property
    def n_dates(self) -> int:
        """The number of the first date that is not on record."""
        return self.first_date + len(self.moves)

    def at(self, dates: Ints) -> tuple[Floats, Floats]:
        """The features and the move of each date. That of the next date is not known, and is 0 here."""
        rows = dates - self.first_date
        return self.features[rows], np.append(self.moves, 0.0)[rows]

    def widened(self, count: int) -> Self:
        """A copy that has `count` series. The new ones have not started."""
        new = count - len(self.memories)
        twin = copy.copy(self)
        twin.memories = np.vstack((self.memories, np.tile(self.program.blank, (new, 1))))
        twin.latest = np.vstack((self.latest, np.zeros((new, self.program.width))))
        twin.latest_date = np.append(self.latest_date, np.full(new, -1 - _LONGEST_HOLIDAY))
        return twin

    def absorb(self, rows: PanelRows, stop: int) -> None:
        """Extend the record to the date before `stop`.

        Rows of dates that are already on record move their series' memory, and change nothing that is on record.
        """
        rows = rows.only(rows.moves)
        rows = rows._replace(data=rows.data._replace(exog=None, clock=None))
        table = step_program(self.program, self.memories, rows, after_values=True)
        first = self.n_dates
        count = max(stop - first, 0)
        features = np.vstack((self.features[-1], np.empty((count, self.program.width))))
        moves = np.zeros(count)
        _average(table, rows.series, rows.dates, rows.learns, first, self.latest, self.latest_date, features, moves)
        self.features = np.vstack((self.features, features[1:]))
        self.moves = np.append(self.moves, moves)

    def fit_dynamics(self) -> None:
        """A ridge regression of each date's standardised features on the last's, scaled down if it would explode."""
        means = self.features.mean(axis=0)
        deviations = self.features.std(axis=0)
        deviations[deviations == 0] = 1.0
        scores = (self.features - means) / deviations
        before = scores[:-1]
        after = scores[1:]
        penalty = _PATH_RIDGE * len(scores) * np.eye(len(means))
        matrix = np.linalg.solve(before.T @ before + penalty, before.T @ after)
        largest_root = np.abs(np.linalg.eigvals(matrix)).max()
        matrix *= _MOST_ROOT / max(largest_root, _MOST_ROOT)
        self.dynamics = np.vstack((means, matrix * deviations / deviations[:, None]))

    def expected_path(self, horizon: int) -> Floats:
        """The features of the next dates, shape (horizon, features). The first row is known."""
        means = self.dynamics[0]
        matrix = self.dynamics[1:]
        path = np.empty((horizon, len(means)))
        path[0] = self.features[-1]
        for step in range(1, horizon):
            path[step] = means + (path[step - 1] - means) @ matrix
        return path


@jit()
def _average(
    table: Floats,
    series: Ints,
    dates: Ints,
    learns: Bools,
    first: int,
    latest: Floats,
    latest_date: Ints,
    features: Floats,
    moves: Floats,
) -> None:
    """For each date from `first` on: note the rows that are learnt from, then average the series that are live.

    moves[d] is the mean move of date first + d, and features[d + 1] the mean of the latest features after it. With no
    live series the features stay as they were.
    """
    row = 0
    for d in range(len(moves)):
        movers = 0
        while row < len(dates) and dates[row] <= first + d:
            if learns[row]:
                latest_date[series[row]] = dates[row]
                for j in range(table.shape[1]):
                    latest[series[row], j] = table[row, j]
                moves[d] += table[row, _MOVE]
                movers += 1
            row += 1
        moves[d] /= max(movers, 1)

        live = 0
        for j in range(table.shape[1]):
            features[d + 1, j] = 0.0
        for i in range(len(latest)):
            if first + d - latest_date[i] <= _LONGEST_HOLIDAY:
                live += 1
                for j in range(table.shape[1]):
                    features[d + 1, j] += latest[i, j]
        for j in range(table.shape[1]):
            features[d + 1, j] = features[d + 1, j] / live if live else features[d, j]
