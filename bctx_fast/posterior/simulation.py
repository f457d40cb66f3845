"""The one simulator of paths. A stepper composes the features, the trees and the base model that it steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.base import Base, Drawing, Origin, Visit, draw_value
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import CEILING, Paths
from bctx_fast.engine.draws import draw_state, symbol_of
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.engine.trie import Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import fill_row, push
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import quantize
from bctx_fast.posterior.gaps import Starts
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils.jit import dispatched, jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Symbols

# Values in one batch of paths, which bounds the memory in use and lets Ctrl-C be heard.
_SIMULATED_TOGETHER = 1 << 20
# Probabilities are kept inside (0, 1), where quantiles are finite.
_LEAST_PROBABILITY = 1e-300
_MOST_PROBABILITY = 1 - 1e-16


@dispatched
def rewind(stepper: Any) -> None:
    """Go back to the end of the series."""


@dispatched
def step(stepper: Any, t: int, key: np.uint64, score: float) -> None:
    """Draw step t and move past it; returns the value, and the loc and scale it was drawn with."""


@jit(scalar=True)
def _run(stepper: Any, keys: Ints, values: Floats, loc: Floats, scale: Floats) -> None:
    """Step each path in turn. `values`, of shape (horizon, paths), comes in as standard normal scores."""
    for path in range(len(keys)):
        rewind(stepper)
        for t in range(len(values)):
            values[t, path], loc[t, path], scale[t, path] = step(stepper, t, keys[path], values[t, path])


def batches(request: Request, noise: Noise) -> Iterator[tuple[Floats, Ints]]:
    """Standard normal scores of shape (horizon, paths), and a random key for each path, a batch at a time."""
    size = max(1, _SIMULATED_TOGETHER // request.horizon)
    for start in range(0, request.paths, size):
        checkpoint()
        scores, keys = noise.take(min(size, request.paths - start))
        if request.use_map:
            # Every path of the MAP model has the same tree and parameters.
            keys = np.ones_like(keys)
        yield scores, keys


def run(stepper: Any, scores: Floats, keys: Ints) -> tuple[Floats, Floats]:
    """Turn the scores into values, in place; returns their loc and scale."""
    loc = np.empty_like(scores)
    scale = np.empty_like(scores)
    _run(stepper, keys, scores, loc, scale)
    return loc, scale


@jit(inline=True)
def copy_into(target: Floats, source: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]


class TreeStepper(NamedTuple):
    """All that `step` needs to simulate one tree."""

    tree: TreeArrays
    use_map: bool
    # The base's record for `draw_value`, and the regressors' for `fill_row` and `push`.
    sampler: Any
    regressors: Any
    # The regressors' memory at the end of the series, that of the path, and the regressors of the step.
    start: Floats
    memory: Floats
    row: Floats
    # For differences: the last value of the series, then that of the path. Otherwise empty.
    level: Floats
    cuts: Floats
    # The last `depth` symbols and room for the horizon. Without cuts they are given.
    symbols: Symbols
    # How many of the latest symbols at the end of the series were observed.
    known: int
    # After missing values: `Starts.draw` for each path, and in one entry the number of paths begun. Otherwise empty.
    starts: Floats
    begun: Ints


@rewind.register(TreeStepper)
def _rewind(stepper: TreeStepper) -> None:
    copy_into(stepper.memory, stepper.start)
    if len(stepper.level):
        stepper.level[1] = stepper.level[0]
    if len(stepper.starts):
        start = stepper.starts[stepper.begun[0]]
        stepper.begun[0] += 1
        copy_into(stepper.memory, start[:-1])
        if len(stepper.level):
            stepper.level[1] = start[-1]


@jit(inline=True)
def _cut(tree: TreeArrays, known: int) -> TreeArrays:
    """The tree for a draw that reads at most this many symbols."""
    return TreeArrays(tree.children, tree.scores, tree.rules[: known + 1])


@step.register(TreeStepper)
def _step(stepper: TreeStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    """Draw a state for the path's context, draw a value there, and make that the latest of the context."""
    depth = len(stepper.tree.rules) - 1
    end = depth + t
    fill_row(stepper.regressors, stepper.memory, t, stepper.row)
    tree = _cut(stepper.tree, stepper.known + t)
    node, seen, state_key = draw_state(tree, stepper.symbols, end, key, stepper.use_map)
    value, loc, scale = draw_value(stepper.sampler, Visit(node, seen, state_key, key, t), stepper.row, score)
    signal = push(stepper.regressors, stepper.memory, t, value)
    if len(stepper.cuts):
        stepper.symbols[end] = symbol_of(stepper.cuts, signal)
    if len(stepper.level):
        loc += stepper.level[1]
        value += stepper.level[1]
        stepper.level[1] = value
    return value, loc, scale


class TreeSimulator:
    """Paths of one tree from one cursor: in a kernel if the base has a sampler, and otherwise from Python."""

    def __init__(self, trie: Trie, base: Base, pipeline: Pipeline, cursor: Cursor, request: Request) -> None:
        self.trie = trie
        self.base = base
        self.pipeline = pipeline
        self.cursor = cursor
        self.request = request
        self.drawing = Drawing(request.horizon, request.use_map, request.tame, request.future.exog)

    def paths(self, noise: Noise) -> Iterator[Paths]:
        """The requested paths, a batch at a time."""
        after_gap = None
        if self.cursor.trail is not None:
            after_gap = Starts(self, self.cursor, self.request.future, self.request.use_map)
        for scores, keys in batches(self.request, noise):
            starts = None if after_gap is None else after_gap.draw(len(keys), noise.rng)
            sampler = self.base.sampler(self.trie, self.drawing)
            if sampler is None:
                yield self._step_from_python(scores, keys, starts, noise.rng)
                continue
            stepper = self._stepper(sampler)
            if starts is not None:
                stepper = stepper._replace(starts=starts)
            loc, scale = self._draw_together(stepper, scores, keys) or run(stepper, scores, keys)
            yield Paths(scores, self.base.conditionals(sampler, loc, scale))

    def _draw_together(self, stepper: TreeStepper, scores: Floats, keys: Ints) -> tuple[Floats, Floats] | None:
        """The base's own quicker route, where it has one. That serves only paths that start from a whole past."""
        has_whole_past = stepper.known == self.trie.depth and not len(stepper.starts)
        if stepper.use_map or len(stepper.level) or not has_whole_past:
            return None
        origin = Origin(stepper.tree, stepper.start, stepper.symbols, stepper.cuts)
        return self.base.draw_together(stepper.sampler, origin, scores, keys)

    def _stepper(self, sampler: Any) -> TreeStepper:
        """A stepper at the end of the series."""
        cursor = self.cursor
        future = self.request.future
        cuts = self.pipeline.contexts.cuts
        assert cuts is not None, "a compiled sampler needs quantised contexts"
        symbols = np.concatenate((cursor.symbols, np.zeros(self.request.horizon, np.uint8)))
        if future.context is not None:
            depth = self.trie.depth
            symbols[depth : depth + len(future.context)] = quantize(cuts, future.context)
            cuts = cuts[:0]
        return TreeStepper(
            tree=self.trie.arrays,
            use_map=self.request.use_map,
            sampler=sampler,
            regressors=self.pipeline.regressors.compiled(future),
            start=cursor.memory,
            memory=cursor.memory.copy(),
            row=np.empty(self.pipeline.regressors.width),
            level=np.full(2, cursor.previous) if self.pipeline.differenced else np.empty(0),
            cuts=cuts,
            symbols=symbols,
            known=self.trie.depth - cursor.unknown,
            starts=np.empty((0, 0)),
            begun=np.zeros(1, np.int64),
        )

    def _step_from_python(self, scores: Floats, keys: Ints, starts: Floats | None, rng: np.random.Generator) -> Paths:
        """The same steps, each for all paths at once. The scores, of shape (horizon, paths), become the values."""
        from scipy.special import ndtr

        if self.pipeline.differenced:
            raise NotImplementedError("paths of differences need a base with a sampler")
        n = len(keys)
        contexts = self.pipeline.contexts
        given_signal = self.request.future.context
        regressors = self.pipeline.regressors.compiled(self.request.future)
        memories = np.tile(self.cursor.memory, (n, 1)) if starts is None else starts[:, :-1].copy()
        symbols = np.tile(self.cursor.symbols, (n, 1))
        rows = np.empty((n, self.pipeline.regressors.width))
        signals = np.empty(n)
        drawn = {"rng": rng}
        steps = []
        for t in range(self.request.horizon):
            checkpoint()
            _fill_rows(regressors, memories, t, rows)
            visits = self._visits(contexts.of_paths(symbols, rows), keys, t)
            parameters = self.base.draw_step(visits, self._base_rows(rows), self.drawing, drawn)
            steps.append(parameters)

            probabilities = ndtr(scores[t]).clip(_LEAST_PROBABILITY, _MOST_PROBABILITY)
            scores[t] = np.clip(self.base.family.quantile(probabilities, parameters), -CEILING, CEILING)

            _push_values(regressors, memories, t, scores[t], signals)
            if given_signal is not None and given_signal.ndim == 1 and t < len(given_signal):
                signals[:] = given_signal[t]
            symbols = contexts.after_paths(symbols, signals)
        return Paths(scores, {name: np.array([step[name] for step in steps]) for name in steps[0]})

    def _base_rows(self, rows: Floats) -> Floats:
        """The columns of a step's rows that the base reads."""
        return rows

    def _visits(self, symbols: Symbols, keys: Ints, t: int) -> Visit:
        """The state of every path at step t, as a `Visit` whose fields are arrays."""
        states = np.empty((3, len(keys)), np.uint64)
        known = self.trie.depth - self.cursor.unknown + t
        _draw_states(self.trie.arrays, symbols, known, keys, self.request.use_map, states)
        nodes, seen = states[:2].astype(np.int64)
        return Visit(nodes, seen, states[2], keys, t)  # type: ignore[arg-type]


@jit()
def _fill_rows(regressors: Any, memories: Floats, t: int, rows: Floats) -> None:
    for path in range(len(rows)):
        fill_row(regressors, memories[path], t, rows[path])


@jit()
def _push_values(regressors: Any, memories: Floats, t: int, values: Floats, signals: Floats) -> None:
    for path in range(len(values)):
        signals[path] = push(regressors, memories[path], t, values[path])


@jit()
def _draw_states(tree: TreeArrays, symbols: Symbols, known: int, keys: Ints, use_map: bool, out: Ints) -> None:
    """Write each path's node, its deepest ancestor with data, and its key to `out`, of shape (3, paths)."""
    for path in range(len(keys)):
        node, seen, key = draw_state(_cut(tree, known), symbols[path], symbols.shape[1], keys[path], use_map)
        out[0, path] = node
        out[1, path] = seen
        out[2, path] = key
