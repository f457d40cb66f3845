"""Joint forecasts from a tracker whose tree has a `VARBase`.

Each function takes `variances`, those of the imputed values among the cursor's lags and any rows that it is given.
They have shape (order + rows, series), and are 0 for an observed value.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths
from bctx_fast.features.parts import Future
from bctx_fast.features.pipeline import Rows
from bctx_fast.joint.forecast import Outlook
from bctx_fast.joint.protocol import JointPaths
from bctx_fast.posterior.adding import route
from bctx_fast.posterior.average import normalised, path_shares
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.results.requests import checked_request
from bctx_fast.utils import checks
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Seed
from bctx_fast.var.base import VARBase
from bctx_fast.var.columns import Columns
from bctx_fast.var.history import FrameHistory
from bctx_fast.var.mixture import JointMixture, StepPaths, VARStep
from bctx_fast.var.rows import Crossed
from bctx_fast.var.sampling import Drawn, Nodes, Start, draw_paths

# A chunk of one-step forecasts has about this many numbers in its scale matrices. So has a batch of paths.
_CHUNK_NUMBERS = 1 << 20


class Asked(NamedTuple):
    """A checked request whose seed is a whole number, and the labels of its steps if the user gave them."""

    request: Request
    labels: Any

    @classmethod
    def checked(cls, history: FrameHistory, horizon: int, method: str, paths: int, seed: Seed, index: Any) -> "Asked":
        request, origin = checked_request(history.histories[0], horizon, method, paths, seed, None, None, index)
        checks.simulation_size(request.paths * len(history.names), request.horizon)
        rng = checks.generator(seed)
        whole_seed = int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**63))
        return cls(request._replace(seed=whole_seed), origin.labels)


def parts_of(tracker: Tracker) -> tuple[TreePosterior, VARBase, Crossed]:
    tree = cast(TreePosterior, tracker.posterior)
    return tree, cast(VARBase, tree.base), cast(Crossed, tree.pipeline.contexts)


def _predict(tracker: Tracker, rows: Rows, variances: Floats, use_map: bool) -> JointMixture:
    """The predictive of each row, from the nodes as they are."""
    tree, base, _ = parts_of(tracker)
    paths = tree.trie.find_paths(rows.contexts)
    predictives, _ = base.forecast_rows(paths, rows, variances, np.zeros(len(paths), bool), use_map)
    return JointMixture(tree.trie.weigh(paths, use_map), *predictives)


def next_step(tracker: Tracker, variances: Floats, use_map: bool) -> JointMixture:
    """The exact predictive of the row after the cursor."""
    tree, _, _ = parts_of(tracker)
    return _predict(tracker, tree.pipeline.next_row(tracker.cursor, Future()), variances, use_map)


def _forecast_and_learn(tracker: Tracker, data: Observed, variances: Floats, use_map: bool) -> JointMixture:
    """Forecast each row and then learn from it, in one pass of the kernel."""
    tree, base, _ = parts_of(tracker)
    rows, cursor = tree.pipeline.advance(tracker.cursor, data)
    route(tree, rows)
    paths = tree.trie.find_paths(rows.contexts)
    is_learnt = np.ones(len(paths), bool) if rows.scored is None else rows.scored
    predictives, gains = base.forecast_rows(paths, rows, variances, is_learnt, use_map)
    log_weights, _ = tree.trie.walk(paths, gains, 1, use_map)
    tree.nobs += int(is_learnt.sum())
    tracker.cursor = cursor
    tracker.rows += len(paths)
    return JointMixture(log_weights, *predictives)


def walk(tracker: Tracker, data: Observed, variances: Floats, block: int, use_map: bool) -> Iterator[JointMixture]:
    """One-step forecasts of `data`, a chunk at a time. The tracker learns after every `block` rows."""
    tree, base, _ = parts_of(tracker)
    tracker.check_room(data)
    size = max(1, _CHUNK_NUMBERS // ((tree.trie.depth + 1) * len(base.labels) ** 2))
    done = 0
    if block == 1:
        for chunk in data.chunks(size):
            yield _forecast_and_learn(tracker, chunk, variances[done:], use_map)
            done += len(chunk.values)
        return
    for rows_of_block in data.chunks(block):
        cursor = tracker.cursor
        for chunk in rows_of_block.chunks(size):
            rows, cursor = tree.pipeline.advance(cursor, chunk)
            yield _predict(tracker, rows, variances[done:], use_map)
            done += len(chunk.values)
        tracker.absorb(rows_of_block)


def noise_for(request: Request, columns: Columns) -> Noise:
    """A score for each step of each modelled series."""
    return Noise(request.paths, request.horizon * len(columns.modelled), request.seed)


def simulate(tracker: Tracker, variances: Floats, request: Request, noise: Noise) -> Drawn:
    """`request.paths` joint paths of the modelled series."""
    tree, base, contexts = parts_of(tracker)
    nodes = Nodes(tree.trie.arrays, tree.trie.parent, base.stats[: tree.trie.size], base.system)
    widths = np.array([len(thresholds) + 1 for thresholds in contexts.by_series])
    cursor = tracker.cursor
    start = Start(cursor.memory, variances, cursor.symbols, np.array(contexts.on), widths, contexts.padded_cuts())

    k = len(base.labels)
    size = max(1, _CHUNK_NUMBERS // (request.horizon * k))
    batches = []
    for first in range(0, request.paths, size):
        checkpoint()
        scores, keys = noise.take(min(size, request.paths - first))
        scores = scores.reshape(request.horizon, k, len(keys))
        batch = Drawn(scores, np.empty(scores.shape), np.empty(scores.shape))
        draw_paths(nodes, start, keys, request.use_map, request.tame, batch)
        batches.append(batch)
    return joined(batches)


def joined(batches: list[Drawn]) -> Drawn:
    if len(batches) == 1:
        return batches[0]
    return Drawn(*(np.concatenate(field, axis=2) for field in zip(*batches, strict=True)))


def over_all_columns(drawn: Drawn, columns: Columns, rng: np.random.Generator) -> Drawn:
    """From paths of the modelled series to those of all. A determined one is drawn given the others at its step."""
    if not columns.determined:
        return drawn
    loc = columns.offsets[:, None] + columns.loadings @ drawn.values
    scale = np.empty(loc.shape)
    scale[:] = columns.noise[:, None]
    values = loc + scale * rng.standard_normal(loc.shape)
    loc[:, columns.modelled] = drawn.loc
    scale[:, columns.modelled] = drawn.scale
    return Drawn(values, loc, scale)


class SimulatedPaths(JointPaths):
    """Paths of all columns, with the normal distribution that each value was drawn from."""

    def __init__(self, drawn: Drawn, order: Ints | None = None) -> None:
        """`order` has the column at each place. By default, they are in their own order."""
        self._drawn = drawn
        self._order = order

    def of(self, place: int) -> Paths:
        column = place if self._order is None else self._order[place]
        values, loc, scale = (np.ascontiguousarray(table[:, column]) for table in self._drawn)
        return Paths(values, {"loc": loc, "scale": scale, "df": np.full((1, 1), np.inf)})


def outlook_of(
    members: Iterable[Tracker], log_evidences: Floats, history: FrameHistory, columns: Columns, asked: Asked
) -> Outlook:
    """The outlook of these trackers, averaged by their evidence. Each is used once, so they may be made in turn."""
    request = asked.request
    log_weights = normalised(log_evidences)
    simulates = request.horizon > 1
    noise = noise_for(request if simulates else request._replace(paths=0), columns)
    first_steps = []
    batches = []
    for member, share in zip(members, path_shares(log_weights, request.paths, noise), strict=True):
        variances = lag_variances(member, history, columns)
        first_steps.append(next_step(member, variances, request.use_map))
        if simulates and share:
            batches.append(simulate(member, variances, request._replace(paths=share), noise))

    step = VARStep(JointMixture.blend(first_steps, log_weights), 0, columns)
    paths: JointPaths = StepPaths(step, request.paths, request.seed)
    if simulates:
        paths = SimulatedPaths(over_all_columns(joined(batches), columns, noise.rng))
    pasts = [own.past() for own in history.histories]
    return Outlook(
        columns={name: column for column, name in enumerate(history.names)},
        step=step,
        paths=paths,
        past_of=pasts.__getitem__,
        transform=history.shared_transform,
        horizon=request.horizon,
        n_paths=request.paths,
        seed=request.seed,
        labels=asked.labels,
    )


def lag_variances(tracker: Tracker, history: FrameHistory, columns: Columns) -> Floats:
    """The `variances` of a tracker that stands at the end of this history."""
    order, k = tracker.cursor.memory.shape
    return history.imputed_variances(columns.modelled, order, np.zeros((0, k)))
