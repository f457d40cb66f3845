"""Values to rows: a transform, then regressors and contexts. Fits, updates, backtests and paths all step here."""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.engine.trie import Contexts
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import ContextRule, Future, Regressors
from bctx_fast.features.transform import Transform
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Bools, Floats, State


class Rows(NamedTuple):
    """What a base model and a trie need of some values."""

    y: Floats
    regressors: Floats
    exog: Floats | None
    contexts: Contexts
    # The rows to learn from, or None for all.
    scored: Bools | None = None
    # What the transform took from each value, for the predictive to give back.
    shift: Floats | None = None
    # The factor that missing values put on each predictive's scale, where the regressors know it.
    widening: Floats | None = None


class Pipeline(Part):
    """Makes rows of values, or with `differenced` of their changes. What it must remember is in the cursor."""

    kind = "pipeline"

    def __init__(self, regressors: Regressors, contexts: ContextRule, differenced: bool = False) -> None:
        self.regressors = regressors
        self.contexts = contexts
        self.differenced = differenced

    def to_state(self) -> State:
        return {"regressors": self.regressors, "contexts": self.contexts, "differenced": self.differenced}

    @property
    def signal_name(self) -> str:
        return "move" if self.differenced else self.regressors.signal_name

    def start(self) -> Cursor:
        return Cursor(self.regressors.start(), np.zeros(len(self.contexts.widths), np.uint8))

    def advance(self, cursor: Cursor, data: Observed) -> tuple[Rows, Cursor]:
        """The rows of these values, and the cursor after them."""
        shift = None
        previous = 0.0
        if self.differenced:
            raw = data.values
            data = data._replace(values=Transform("diff", cursor.previous).forward(raw))
            shift = np.concatenate(([cursor.previous], raw[:-1]))
            previous = float(raw[-1])
        if self.regressors.screens:
            regressors, signal, memory, scored, zeros = self.regressors.screen(cursor.memory, cursor.zeros, data)
        else:
            regressors, signal, memory = self.regressors.advance(cursor.memory, data)
            scored = data.scored
            zeros = cursor.zeros
        # A context of one unnamed column is quantised in place of the series. A table feeds the regressors.
        if data.context is not None and not data.context_names:
            signal = data.context
        contexts, symbols = self.contexts.advance(cursor.symbols, signal, regressors)
        rows = Rows(data.values, regressors, data.exog, contexts, scored, shift)
        return rows, Cursor(memory, symbols, previous, zeros=zeros)

    def next_row(self, cursor: Cursor, future: Future) -> Rows:
        """The row of the next value, which is not known yet."""
        rows, _ = self.advance(cursor, future.first_row())
        return rows
