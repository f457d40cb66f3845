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
    kind = "questions"

    def __init__(self, questions: Sequence[Question]) -> None:
        self.questions = [Question(*question) for question in questions]
        self.widths, self.thresholds = (2,) * len(questions), tuple(each.threshold for each in self.questions)
        self._columns = [question.column for question in self.questions][::-1]

    def to_state(self) -> State:
        return {"questions": list(map(tuple, self.questions))}

    def advance(self, recent: Symbols, signal: Floats, regressors: Floats) -> tuple[Contexts, Symbols]:
        return Contexts(self.of_paths(recent, regressors).ravel(), len(self.widths), len(regressors)), recent

    def of_paths(self, recent: Symbols, rows: Floats) -> Symbols:
        return np.ascontiguousarray(rows[:, self._columns] > self.thresholds[::-1]).view(np.uint8)
