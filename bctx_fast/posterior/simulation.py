"""The one simulator of paths. A stepper composes the features, the trees and the base model that it steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.base import Base, Drawing, Visit, draw_value
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import CEILING, Paths
from bctx_fast.engine.draws import draw_state, symbol_of
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.engine.trie import Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import fill_row, push
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised, quantize
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils.jit import dispatched, jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Symbols

_SIMULATED_TOGETHER = 1 << 20


@dispatched
def rewind(stepper: Any) -> None:
    """Go back to the end of the series."""


@dispatched
def step(stepper: Any, t: int, key: np.uint64, score: float) -> None:
    """Draw step t and move past it; returns the value, and the loc and scale it was drawn with."""


@jit(generic=True, scalar=True)
def _run(stepper: Any, keys: Ints, values: Floats, loc: Floats, scale: Floats) -> None:
    for path in range(len(keys)):
        rewind(stepper)
        for t in range(len(values)):
            values[t, path], loc[t, path], scale[t, path] = step(stepper, t, keys[path], values[t, path])


def batches(request: Request, noise: Noise) -> Iterator[tuple[Floats, Ints]]:
    size = max(1, _SIMULATED_TOGETHER // request.horizon)
    for start in range(0, request.paths, size):
        checkpoint()
        scores, keys = noise.take(min(size, request.paths - start))
        # Every path of the MAP model has the same tree and parameters.
        yield scores, np.ones_like(keys) if request.use_map else keys


def run(stepper: Any, scores: Floats, keys: Ints) -> tuple[Floats, Floats]:
    """Turn the scores into values, in place; returns their loc and scale."""
    loc, scale = np.empty_like(scores), np.empty_like(scores)
    _run(stepper, keys, scores, loc, scale)
    return loc, scale


@jit(inline=True)
def copy_into(target: Floats, source: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]


class TreeStepper(NamedTuple):
    tree: TreeArrays
    use_map: bool
    sampler: Any
    regressors: Any
    start: Floats
    memory: Floats
    row: Floats
    # For differences: the last value of the series, then that of the path. Otherwise empty.
    level: Floats
    cuts: Floats
    # The last `depth` symbols and room for the horizon. Without cuts they are given.
    symbols: Symbols


@rewind.register(TreeStepper)
def _rewind(stepper: TreeStepper) -> None:
    copy_into(stepper.memory, stepper.start)
    if len(stepper.level):
        stepper.level[1] = stepper.level[0]


@step.register(TreeStepper)
def _step(stepper: TreeStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    end = len(stepper.tree.rules) - 1 + t
    fill_row(stepper.regressors, stepper.memory, t, stepper.row)
    node, seen, state_key = draw_state(stepper.tree, stepper.symbols, end, key, stepper.use_map)
    value, loc, scale = draw_value(stepper.sampler, Visit(node, seen, state_key, key, t), stepper.row, score)
    signal = push(stepper.regressors, stepper.memory, t, value)
    if len(stepper.cuts):
        stepper.symbols[end] = symbol_of(stepper.cuts, signal)
    if len(stepper.level):
        loc += stepper.level[1]
        value = stepper.level[1] = stepper.level[1] + value
    return value, loc, scale


def simulate_tree(
    trie: Trie, base: Base, pipeline: Pipeline, cursor: Cursor, request: Request, noise: Noise
) -> Iterator[Paths]:
    future, contexts = request.future, pipeline.contexts
    drawing = Drawing(request.horizon, request.use_map, request.tame, future.exog)
    for scores, keys in batches(request, noise):
        sampler = base.sampler(trie, drawing)
        if sampler is None:
            yield _step_from_python(trie, base, pipeline, cursor, (request, drawing, noise.rng), scores, keys)
            continue
        assert isinstance(contexts, Quantised)
        symbols, cuts = np.concatenate((cursor.symbols, np.zeros(request.horizon, np.uint8))), contexts.cuts
        if future.context is not None:
            symbols[trie.depth :][: len(future.context)], cuts = quantize(cuts, future.context), cuts[:0]
        features = pipeline.regressors.compiled(future), cursor.memory, cursor.memory.copy()
        row, level = np.empty(pipeline.regressors.width), np.full(2 * pipeline.differenced, cursor.previous)
        stepper = TreeStepper(trie.arrays, request.use_map, sampler, *features, row, level, cuts, symbols)
        yield Paths(scores, base.conditionals(sampler, *run(stepper, scores, keys)))


def _step_from_python(
    trie: Trie,
    base: Base,
    pipeline: Pipeline,
    cursor: Cursor,
    how: tuple[Request, Drawing, Any],
    values: Floats,
    keys: Ints,
) -> Paths:
    """The same steps, with all paths abreast, for a base model that is not compiled."""
    from scipy.special import ndtr

    (request, drawing, rng), n, given = how, len(keys), how[0].future.context
    regressors, drawn, steps = pipeline.regressors.compiled(request.future), {"rng": rng}, []
    memories, symbols = np.tile(cursor.memory, (n, 1)), np.tile(cursor.symbols, (n, 1))
    rows, signals, states = np.empty((n, pipeline.regressors.width)), np.empty(n), np.empty((3, n), np.uint64)
    for t in range(request.horizon):
        checkpoint()
        _fill_rows(regressors, memories, t, rows)
        _draw_states(trie.arrays, pipeline.contexts.of_paths(symbols, rows), keys, request.use_map, states)
        visits: Any = (*states[:2].astype(np.int64), states[2], keys, t)
        steps.append(base.draw_step(Visit(*visits), rows, drawing, drawn))
        values[t] = np.clip(base.family.quantile(ndtr(values[t]).clip(1e-300, 1 - 1e-16), steps[-1]), -CEILING, CEILING)
        _push_values(regressors, memories, t, values[t], signals)
        if given is not None and given.ndim == 1 and t < len(given):
            signals[:] = given[t]
        symbols = pipeline.contexts.after_paths(symbols, signals)
    return Paths(values, {name: np.array([each[name] for each in steps]) for name in steps[0]})


@jit(generic=True)
def _fill_rows(regressors: Any, memories: Floats, t: int, rows: Floats) -> None:
    for path in range(len(rows)):
        fill_row(regressors, memories[path], t, rows[path])


@jit(generic=True)
def _push_values(regressors: Any, memories: Floats, t: int, values: Floats, signals: Floats) -> None:
    for path in range(len(values)):
        signals[path] = push(regressors, memories[path], t, values[path])


@jit()
def _draw_states(tree: TreeArrays, symbols: Symbols, keys: Ints, use_map: bool, out: Ints) -> None:
    for path in range(len(keys)):
        out[0, path], out[1, path], out[2, path] = draw_state(
            tree, symbols[path], symbols.shape[1], keys[path], use_map
        )
