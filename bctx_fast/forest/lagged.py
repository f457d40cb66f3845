"""A tree over learnt questions, for a base that was written for a tree model and reads a window of lags."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.base import Visit, draw_value
from bctx_fast.data.series import Observed
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.engine.draws import draw_state
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import fill_row, push
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.program import Program
from bctx_fast.features.questions import Questions
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import TreeSimulator, copy_into, rewind, step
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.types import Floats, Ints, State, Symbols


def with_window(rows: Rows, order: int) -> Rows:
    """These rows with a window, as `Lags` makes it, in place of a table whose first columns are the lags."""
    oldest_first = rows.regressors[0, :order][::-1]
    return rows._replace(regressors=np.concatenate((oldest_first, rows.y)))


class LaggedPipeline(Pipeline):
    """The questions read the program's table, and the base only its first `order` columns."""

    kind = "lagged pipeline"
    contexts: Questions

    def __init__(self, regressors: Program, contexts: Questions, order: int) -> None:
        super().__init__(regressors, contexts)
        self.order = order

    def to_state(self) -> State:
        return {"regressors": self.regressors, "contexts": self.contexts, "order": self.order}

    def advance(self, cursor: Cursor, data: Observed) -> tuple[Rows, Cursor]:
        rows, cursor = super().advance(cursor, data)
        return with_window(rows, self.order), cursor


class LaggedTree(TreePosterior):
    kind = "lagged tree"

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        for batch in _Simulator(self.trie, self.base, self.pipeline, cursor, request).paths(noise):
            store.add(batch)


class QuestionStepper(NamedTuple):
    tree: TreeArrays
    use_map: bool
    sampler: Any
    order: int
    program: Any
    # The program's memory at the end of the series, that of the path, and the step's row of the table.
    start: Floats
    memory: Floats
    row: Floats
    # The questions and a step's answers, deepest first.
    columns: Ints
    thresholds: Floats
    answers: Symbols


class _Simulator(TreeSimulator):
    pipeline: LaggedPipeline

    def _base_rows(self, rows: Floats) -> Floats:
        return rows[:, : self.pipeline.order]

    def _draw_together(self, stepper: Any, scores: Floats, keys: Ints) -> None:
        """A base's own route knows only the paper's contexts."""
        return None

    def _stepper(self, sampler: Any) -> Any:
        deepest_first = self.pipeline.contexts.questions[::-1]
        return QuestionStepper(
            tree=self.trie.arrays,
            use_map=self.request.use_map,
            sampler=sampler,
            order=self.pipeline.order,
            program=self.pipeline.regressors.compiled(self.request.future),
            start=self.cursor.memory,
            memory=self.cursor.memory.copy(),
            row=np.empty(self.pipeline.regressors.width),
            columns=np.array([question.column for question in deepest_first], np.int64),
            thresholds=np.array([question.threshold for question in deepest_first], np.float64),
            answers=np.empty(len(deepest_first), np.uint8),
        )


@rewind.register(QuestionStepper)
def _rewind(stepper: QuestionStepper) -> None:
    copy_into(stepper.memory, stepper.start)


@step.register(QuestionStepper)
def _step(stepper: QuestionStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    fill_row(stepper.program, stepper.memory, t, stepper.row)
    depth = len(stepper.answers)
    for j in range(depth):
        stepper.answers[j] = stepper.row[stepper.columns[j]] > stepper.thresholds[j]
    node, seen, state_key = draw_state(stepper.tree, stepper.answers, depth, key, stepper.use_map)
    lags = stepper.row[: stepper.order]
    value, loc, scale = draw_value(stepper.sampler, Visit(node, seen, state_key, key, t), lags, score)
    push(stepper.program, stepper.memory, t, value)
    return value, loc, scale
