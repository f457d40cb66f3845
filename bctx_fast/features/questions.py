"""Contexts in which each level asks its own question."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.engine.trie import Contexts
from bctx_fast.features.parts import ContextRule
from bctx_fast.utils.types import Floats, State, Symbols


class Question(NamedTuple):
    """Symbol 1 means that this column of the regressors' table is above the threshold."""

    column: int
    threshold: float
    # In nats of evidence, when it was chosen.
    gain: float
    signal: str
    form: str


class Questions(ContextRule):
    """Level d asks question d of the row's own regressors, so no past symbols are needed."""

    kind = "questions"

    def __init__(self, questions: Sequence[Question]) -> None:
        self.questions = [Question(*question) for question in questions]
        self.widths = (2,) * len(questions)
        self.thresholds = tuple(question.threshold for question in self.questions)
        # Deepest first, as paths have their symbols.
        self._columns = [question.column for question in self.questions][::-1]

    def to_state(self) -> State:
        return {"questions": list(map(tuple, self.questions))}

    def advance(self, recent: Symbols, signal: Floats, regressors: Floats) -> tuple[Contexts, Symbols]:
        symbols = self.of_paths(recent, regressors).ravel()
        return Contexts(symbols, len(self.widths), len(regressors)), recent

    def of_paths(self, recent: Symbols, rows: Floats) -> Symbols:
        above = rows[:, self._columns] > self.thresholds[::-1]
        return np.ascontiguousarray(above).view(np.uint8)
