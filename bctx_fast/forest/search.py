"""Choosing a tree's questions, level by level. A scorer says what each question would gain."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from bctx_fast.forest.histograms import SIGNALS_PER_PASS, Binned
from bctx_fast.forest.recipe import Recipe
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Symbols

# Among questions that gain about as much, a reader is best served by the clock, and least by the linear forecast.
_PLAINNESS = {"minute": 1.05, "hour": 1.05, "weekday": 1.05, "month": 1.05, "forecast": 0.8}
# A level tries the signals of this many passes over the rows.
_FEWEST_PASSES = 2
_MOST_PASSES = 12
# A signal's promise is an EWMA of a floor plus its best gain over the level's best, which counts as at least some nats.
_PROMISE_RATE = 0.3
_PROMISE_FLOOR = 0.2
_LEAST_BEST_GAIN = 10


class Scorer(Protocol):
    def gains(self, signals: Ints, leaves: Ints, level: int) -> Floats:
        """For each of these binned signals and each cut, the gain in log evidence if every leaf may split there.

        `leaves` has each row's leaf, below 2^level; the children of leaf i are 2i and 2i + 1. Levels are asked for
        in order. The result has a column for each column of `Binned.cuts`, with -inf where a cut is not tried.
        """


class Hurdle(NamedTuple):
    """The best of many questions gains something by luck alone, and a tree must show more than that."""

    # Each level's gain is charged this times the log of the number of questions tried.
    charge: float
    # The charged gains, summed down to some level, must pass this many nats.
    nats: float


# For a tree that must show that there is anything to find, and for one that follows such a tree.
FIRST_HURDLE = Hurdle(charge=1.0, nats=7.0)
LATER_HURDLE = Hurdle(charge=0.3, nats=2.0)


class Split(NamedTuple):
    """A question: whether this column of the table is above the cut."""

    column: int
    cut: float
    gain: float


class Found(NamedTuple):
    """One tree's questions, from the root down, and each row's leaf as `Scorer.gains` numbers them."""

    splits: list[Split]
    leaves: Ints


class QuestionSearch:
    """The search for any number of trees on one table. Signals that have paid are asked about more often."""

    def __init__(self, binned: Binned, forms: Sequence[str], recipe: Recipe, rng: np.random.Generator) -> None:
        self._binned = binned
        self._depth = recipe.depth
        self._rng = rng
        self._askable = np.flatnonzero(binned.counts)
        self._plainness = np.array([_PLAINNESS.get(forms[column], 1.0) for column in binned.columns[self._askable]])
        self._promise = np.ones(len(self._askable))
        # For each level searched: the signals that it tried, and what each earned toward its promise.
        self.merits: list[tuple[Ints, Floats]] = []
        passes = round(recipe.share * len(self._askable) / SIGNALS_PER_PASS)
        self._per_level = SIGNALS_PER_PASS * min(max(passes, _FEWEST_PASSES), _MOST_PASSES)

    @property
    def has_signals(self) -> bool:
        """Whether any signal varies."""
        return len(self._askable) > 0

    def fork(self, rng: np.random.Generator) -> Self:
        """A search that can run beside this one. `learn_from` brings back what it finds out about the signals."""
        twin = copy.copy(self)
        twin._rng = rng
        twin._promise = self._promise.copy()
        twin.merits = []
        return twin

    def learn_from(self, merits: list[tuple[Ints, Floats]]) -> None:
        for tried, merit in merits:
            self._promise[tried] = (1 - _PROMISE_RATE) * self._promise[tried] + _PROMISE_RATE * merit

    def choose(self, scorer: Scorer, hurdle: Hurdle, exhaustive: bool) -> Found | None:
        """One tree's questions, or None if their gains may be luck.

        Each level tries a random share of the signals. With `exhaustive`, the first level tries all.
        """
        if not self.has_signals:
            return None
        binned = self._binned
        leaves = np.zeros(binned.bins.shape[1], np.int64)
        splits = []
        surplus = best_surplus = 0.0
        for level in range(self._depth):
            tried = self._draw_signals(everything=exhaustive and level == 0)
            signals = self._askable[tried]
            gains = scorer.gains(signals, leaves, level)
            preferences = gains * self._plainness[tried, None]
            best, cut = divmod(int(preferences.argmax()), gains.shape[1])
            gain = gains[best, cut]
            if gain <= 0:
                break
            self._reward(tried, gains.max(axis=1), gain)
            signal = signals[best]
            splits.append(Split(int(binned.columns[signal]), float(binned.cuts[signal, cut]), float(gain)))
            _descend(leaves, binned.bins[signal], cut)
            surplus += gain - hurdle.charge * math.log(binned.counts[signals].sum())
            best_surplus = max(best_surplus, surplus)
        return Found(splits, leaves) if best_surplus > hurdle.nats else None

    def _draw_signals(self, everything: bool) -> Ints:
        """Positions among the askable signals, drawn without replacement in proportion to their promise."""
        order = np.argsort(self._rng.exponential(size=len(self._askable)) / self._promise)
        return order if everything else order[: self._per_level]

    def _reward(self, tried: Ints, gains: Floats, best_gain: float) -> None:
        merit = _PROMISE_FLOOR + np.maximum(gains, 0.0) / max(best_gain, _LEAST_BEST_GAIN)
        self.merits.append((tried, merit))
        self.learn_from(self.merits[-1:])


@jit()
def _descend(leaves: Ints, bins: Symbols, cut: int) -> None:
    """Move each row to the child that its answer leads to."""
    for t in range(len(leaves)):
        leaves[t] = 2 * leaves[t] + (bins[t] > cut)
