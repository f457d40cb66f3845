"""The regressors and contexts of rows that hold a value for each of several series."""

import math
from itertools import product

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.engine.trie import Contexts
from bctx_fast.features.lags import Lags
from bctx_fast.features.parts import ContextRule, Wording
from bctx_fast.features.quantizers import cuts_of, quantize
from bctx_fast.report.text import figure
from bctx_fast.report.words import symbol_key, symbol_words
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, State, Symbols

# A key lists at most this many symbols.
_MOST_IN_KEY = 16


class VectorLags(Lags):
    """A block's regressors are one window of shape (order + rows, series). No matrix of lags is made."""

    kind = "vector lags"

    def __init__(self, order: int, series: int) -> None:
        super().__init__(order)
        self.series = series

    def to_state(self) -> State:
        return {"order": self.order, "series": self.series}

    def start(self) -> Floats:
        return np.zeros((self.order, self.series))

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        # The row of a value that is not known yet has one placeholder for all series.
        n = len(data.values)
        window = np.empty((self.order + n, self.series))
        window[: self.order] = memory
        window[self.order :] = data.values
        return window, window[self.order :], window[n:].copy()


class Crossed(ContextRule):
    """The paper's contexts, on one or more series. Level d asks in which band each of them was d steps ago.

    A symbol has the series' own symbols as its digits, with the first series' as the most significant.
    """

    kind = "crossed"

    def __init__(
        self, on: tuple[int, ...], labels: tuple[str, ...], by_series: tuple[tuple[float, ...], ...], depth: int
    ) -> None:
        """`on` has the positions of the series, `labels` their names as text, and `by_series` their thresholds."""
        self.on = on
        self.labels = labels
        self.by_series = by_series
        self.thresholds = by_series[0] if len(on) == 1 else by_series  # type: ignore[assignment]
        self.cuts_by_series = [cuts_of(thresholds, "upper") for thresholds in by_series]
        symbols = math.prod(len(thresholds) + 1 for thresholds in by_series)
        if symbols > checks.MAX_SYMBOLS:
            raise InputError(
                f"These {len(on)} columns and their thresholds make {symbols:,} symbols, past the limit of "
                f"{checks.MAX_SYMBOLS}. Name fewer columns in on=, or give fewer thresholds."
            )
        self.widths = (symbols,) * depth

    def to_state(self) -> State:
        return {"on": self.on, "labels": self.labels, "by_series": self.by_series, "depth": len(self.widths)}

    def advance(self, recent: Symbols, signal: Floats, regressors: Floats) -> tuple[Contexts, Symbols]:
        own_symbols = [
            quantize(cuts, signal[:, series]) for series, cuts in zip(self.on, self.cuts_by_series, strict=True)
        ]
        crossed = own_symbols[0]
        for own, cuts in zip(own_symbols[1:], self.cuts_by_series[1:], strict=True):
            crossed = crossed * np.uint8(len(cuts) + 1) + own
        symbols = np.concatenate((recent, crossed))
        return Contexts(symbols, 1, len(signal)), symbols[len(signal) :].copy()

    def of_paths(self, recent: Symbols, rows: Floats) -> Symbols:
        return recent

    def wording(self) -> Wording:
        own_words = [symbol_words(thresholds, None) for thresholds in self.by_series]
        if len(self.on) == 1:
            (words,) = own_words
            return Wording(words, symbol_key(words, self.by_series[0], "upper"), f"{self.labels[0]} value")
        named = [[f"{label} {word}" for word in own] for label, own in zip(self.labels, own_words, strict=True)]
        words = [f"({', '.join(bands)})" for bands in product(*named)]
        key = symbol_key(words[:_MOST_IN_KEY], None, "upper")
        if len(words) > _MOST_IN_KEY:
            key += ", ..."
        return Wording(words, key, "row")

    def cuts_in_words(self) -> str:
        """Such as "gdp, cut at 0.5; inflation, cut at 2, 4"."""
        pairs = zip(self.labels, self.by_series, strict=True)
        return "; ".join(f"{label}, cut at {figure(thresholds)}" for label, thresholds in pairs)

    def padded_cuts(self) -> Floats:
        """A row of cuts for each series, filled up with infinity."""
        table = np.full((len(self.on), max(map(len, self.by_series))), np.inf)
        for row, cuts in zip(table, self.cuts_by_series, strict=True):
            row[: len(cuts)] = cuts
        return table
