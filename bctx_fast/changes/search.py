"""The posterior over segmentations, for any way of scoring a segment.

A short series has a boundary at every row, and the result is exact. A long one is cut into cells. The middle row of a
cell stands for all its rows, and has their summed prior odds. Cells that may hold a change are cut in three, those
that cannot are dropped, and the recursions are run again, until the likely changes are known to the row.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from bctx_fast.changes.recursions import Block, add_backward, add_best, add_counts, add_forward
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

# A cell is dropped if neither it nor a neighbour has this probability of a change.
_LEAST_PROBABILITY = 1e-5
# The start of a segment is given up once it is this many nats behind the best, unless it is among the few best.
_HOPELESS = 30.0
_ALWAYS_KEPT = 4
# After the first pass the cells crowd about the changes, so this many times more starts are kept.
_CROWDING = 8
# The numbers of changes that the prior may expect are powers of the first, up to one in this many rows.
_RATE_STEP = 4
_LEAST_MEAN_LENGTH = 20
# A series counts as this long at least. Otherwise noise of 10 values would show a change one time in six.
_LEAST_PRIOR_ROWS = 50
# The prior probability of expecting m changes falls as this power of m.
_RATE_PRIOR_POWER = 2.0
# A credible interval leaves out this much on each side.
_TAIL = 0.025
# The number of changes is followed over a window of this many numbers about its mean, at first.
_COUNT_WINDOW = 128
# The window is doubled until it loses no more than this probability. Rounding alone loses less, even in a long series.
_MOST_LOST = 1e-5

# Given the numbers of some boundaries, as starts and as stops, the log evidence of each pair: shape (starts, stops).
# It is minus infinity for a segment that is too short.
Scorer = Callable[[Ints, Ints], Floats]


class Effort(NamedTuple):
    """How finely to search, which depends on what a segment costs to score."""

    # Up to this many rows, every segmentation is counted.
    exact_rows: int
    # The first cells of n rows are this multiple of sqrt(n) wide.
    cell_width: float
    # The first pass keeps this many of the most probable starts of the current segment.
    beam: int
    # It keeps more, if it can do so and score no more than this many segments.
    cheap_segments: int
    # The stops that are scored in one call.
    batch: int
    # A cell is cut if a change in it has this probability.
    resolution: float


class Evidence(Protocol):
    """The marginal likelihood of any run of a series' rows."""

    rows: int
    effort: Effort

    def scorer(self, boundaries: Ints, min_length: int) -> Scorer:
        """What scores the segments between these rows. The first is 0, and the last is `rows`."""

    def hints(self) -> Ints:
        """Rows that a quick look suggests for a change. Each gets a cell of its own from the first pass."""


class Cells(NamedTuple):
    """Runs of rows at which a segment may start, in order."""

    first: Ints
    width: Ints

    @classmethod
    def between(cls, edges: Ints) -> "Cells":
        return cls(edges[:-1], np.diff(edges))

    @property
    def middle(self) -> Ints:
        return self.first + self.width // 2

    def refined(self, is_cut: Bools, is_kept: Bools) -> "Cells":
        """The kept cells, with those that are cut in thirds."""
        third = np.where(is_cut, (self.width + 1) // 3, 0)
        widths = np.column_stack((third, self.width - 2 * third, third))
        firsts = self.first[:, None] + widths.cumsum(axis=1) - widths
        exists = (widths > 0) & is_kept[:, None]
        return Cells(firsts[exists], widths[exists])


class Interval(NamedTuple):
    """The first and last rows at which a change may lie, and the probability of a change between them."""

    earliest: int
    latest: int
    probability: float


class Segmentations:
    """The posterior over the segmentations that have their changes in these cells.

    Each change has the prior odds exp(-penalty), and a `penalty` of None is estimated. With a `beam`, only about that
    many starts of the current segment are followed, so the time is linear in the number of cells.
    """

    def __init__(
        self, evidence: Evidence, cells: Cells, penalty: float | None, min_length: int, beam: int | None
    ) -> None:
        self.rows = evidence.rows
        self.cells = cells
        self.is_exact = beam is None
        # Cell c is boundary c + 1. Block b has the stops from boundary 1 + b * batch.
        self._boundaries = np.concatenate(([0], cells.middle, [evidence.rows]))
        self._batch = evidence.effort.batch
        self._score = evidence.scorer(self._boundaries, min_length)
        self._blocks = self._scored_blocks(math.log(self.rows) if penalty is None else penalty, beam)

        self.penalty = self._best_penalty() if penalty is None else penalty
        self._log_odds = self._log_odds_at(self.penalty)
        self._forward = self._forward_at(self.penalty)
        self._backward = np.full(len(self._boundaries), -np.inf)
        self._backward[-1] = 0.0
        for block in reversed(self._blocks):
            add_backward(block, self._log_odds, self._backward)
        log_probability = self._forward + self._backward - self._forward[-1]
        self.cell_probability = np.exp(np.minimum(log_probability[1:-1], 0.0))
        self.best_cells = self._best()

    def __getstate__(self) -> dict[str, Any]:
        """The scorer cannot be pickled, so what needs it is worked out first."""
        return vars(self) | {"intervals": self.intervals, "_score": None}

    @property
    def changes(self) -> Ints:
        """The first row of each new segment, in the most probable segmentation."""
        return self.cells.middle[self.best_cells]

    def probability(self) -> Floats:
        """For each row, the probability that a segment starts there. That of a cell is spread over its rows."""
        first, width = self.cells
        rows = np.repeat(first - (width.cumsum() - width), width) + np.arange(width.sum())
        probability = np.zeros(self.rows)
        probability[rows] = np.repeat(self.cell_probability / width, width)
        return probability

    def count(self) -> Floats:
        """The probability of 0, 1, 2, ... changes."""
        window = _COUNT_WINDOW
        count = self._count_within(window)
        while count.sum() < 1 - _MOST_LOST and window < 2 * len(self._boundaries):
            window *= 2
            count = self._count_within(window)
        return count / count.sum()

    def _count_within(self, window: int) -> Floats:
        """`count`, less the segmentations whose running number of changes leaves this window about its mean."""
        means = np.zeros(len(self._boundaries))
        lowest = np.zeros(len(self._boundaries), np.int64)
        starts = np.zeros(1, np.int64)
        chances = np.zeros((1, window))
        chances[0, 0] = 1.0
        for block in self._blocks:
            checkpoint()
            followed = block.starts[block.starts < block.first_stop]
            of_stops = np.zeros((block.log_evidence.shape[1], window))
            chances = np.concatenate((chances[starts.searchsorted(followed)], of_stops))
            starts = block.starts
            add_counts(block, self._log_odds, self._forward, means, lowest, chances)
        by_segments = np.concatenate((np.zeros(lowest[-1]), chances[-1]))
        return by_segments[1:]

    @cached_property
    def intervals(self) -> list[Interval]:
        """For each change of the most probable segmentation, its 95% credible interval given the changes beside it."""
        first, width = self.cells
        best = [0, *(self.best_cells + 1).tolist(), len(self._boundaries) - 1]
        intervals = []
        for before, own, after in zip(best, best[1:], best[2:], strict=False):
            between = np.arange(before + 1, after)
            log_weights = self._score(np.array([before]), between)[0] + self._score(between, np.array([after]))[:, 0]
            log_weights += self._log_odds[between]
            shares = np.exp(log_weights - log_weights.max()).cumsum()
            low, high = between[shares.searchsorted([_TAIL * shares[-1], (1 - _TAIL) * shares[-1]])].tolist()
            low = min(low, own)
            high = max(high, own)
            latest = first[high - 1] + width[high - 1] - 1
            intervals.append(Interval(int(first[low - 1]), int(latest), self._probability_within(low, high)))
        return intervals

    def _probability_within(self, low: int, high: int) -> float:
        """Of any change at the boundaries from `low` to `high`: that a segment starts before them and stops there."""
        total = 0.0
        for starts, first_stop, log_evidence in self._blocks[(low - 1) // self._batch : (high - 1) // self._batch + 1]:
            stops = first_stop + np.arange(log_evidence.shape[1])
            onward = self._log_odds[stops] + self._backward[stops] - self._forward[-1]
            chances = np.exp(self._forward[starts, None] + log_evidence + onward)
            total += chances[starts < low][:, (low <= stops) & (stops <= high)].sum()
        return min(float(total), 1.0)

    def _log_odds_at(self, penalty: float) -> Floats:
        """The log prior odds of a change at each boundary, summed over the rows of its cell."""
        return np.concatenate(([0.0], np.log(self.cells.width) - penalty, [0.0]))

    def _forward_at(self, penalty: float) -> Floats:
        log_odds = self._log_odds_at(penalty)
        forward = np.zeros(len(self._boundaries))
        for block in self._blocks:
            add_forward(block, log_odds, forward)
        return forward

    def _best_penalty(self) -> float:
        """log(n / m), for the most probable m of 1, 4, 16, ... changes expected in n rows.

        With m fixed at 1, a series that shifts often would be taken for one persistent series.
        """
        rows = max(self.rows, _LEAST_PRIOR_ROWS)
        log_posteriors = {}
        expected = 1
        while expected == 1 or expected * _LEAST_MEAN_LENGTH <= self.rows:
            odds = expected / rows
            log_evidence = self._forward_at(-math.log(odds))[-1] - self.rows * math.log1p(odds)
            log_posteriors[expected] = log_evidence - _RATE_PRIOR_POWER * math.log(expected)
            expected *= _RATE_STEP
        return math.log(rows / max(log_posteriors, key=log_posteriors.__getitem__))

    def _scored_blocks(self, penalty: float, beam: int | None) -> list[Block]:
        """Score the segments in the order of their stops, running the forward recursion to tell which to follow."""
        log_odds = self._log_odds_at(penalty)
        forward = np.zeros(len(self._boundaries))
        starts = np.zeros(1, np.int64)
        blocks = []
        for first in range(1, len(self._boundaries), self._batch):
            checkpoint()
            stops = np.arange(first, min(first + self._batch, len(self._boundaries)))
            starts = np.concatenate((starts, stops))
            blocks.append(Block(starts, first, self._score(starts, stops)))
            if beam is not None:
                add_forward(blocks[-1], log_odds, forward)
                starts = starts[_worth_following(blocks[-1], forward, beam)]
        return blocks

    def _best(self) -> Ints:
        """The cells of the most probable segmentation's changes."""
        best = np.full(len(self._boundaries), -np.inf)
        best[0] = 0.0
        previous = np.zeros(len(best), np.int64)
        for block in self._blocks:
            add_best(block, self.penalty, best, previous)
        cells = []
        boundary = previous[-1]
        while boundary > 0:
            cells.append(boundary - 1)
            boundary = previous[boundary]
        return np.array(cells[::-1], np.int64)


def _worth_following(block: Block, forward: Floats, beam: int) -> Bools:
    """Which of a block's starts may begin the segment that runs on past its last stop.

    They are the most probable, and those too recent to be scored. A slight change shows only long after it, so a few
    others are kept at every distance: boundary i, for twice the largest power of 2 that divides i.
    """
    starts = block.starts
    log_evidence = block.log_evidence[:, -1]
    log_weights = forward[starts] + log_evidence
    ranks = (-log_weights).argsort().argsort()
    is_landmark = starts[-1] - starts <= 2 * (starts & -starts)
    has_hope = log_weights > log_weights.max() - _HOPELESS
    is_recent = log_evidence == -np.inf
    return is_recent | (ranks < _ALWAYS_KEPT) | (has_hope & (is_landmark | (ranks < beam)))


def search(evidence: Evidence, penalty: float | None, min_length: int) -> Segmentations:
    """The posterior over the segmentations whose segments all have `min_length` rows or more.

    A `penalty` of None is estimated, in the first pass.
    """
    effort = evidence.effort
    stop = max(evidence.rows - min_length + 1, min_length)
    if evidence.rows <= effort.exact_rows:
        return Segmentations(evidence, Cells.between(np.arange(min_length, stop + 1)), penalty, min_length, None)

    grid = np.arange(min_length, stop, math.ceil(effort.cell_width * math.sqrt(evidence.rows)))
    hints = evidence.hints()
    edges = np.concatenate((grid, [stop], hints, hints + 1))
    cells = Cells.between(np.unique(edges.clip(min_length, stop)))
    beam = max(effort.beam, effort.cheap_segments // max(len(cells.first), 1))
    found = Segmentations(evidence, cells, penalty, min_length, beam)
    while True:
        is_likely = found.cell_probability > effort.resolution
        is_likely[found.best_cells] = True
        is_cut = _with_neighbours(is_likely) & (cells.width > 1)
        if not is_cut.any():
            return found
        is_kept = _with_neighbours(found.cell_probability > _LEAST_PROBABILITY) | _with_neighbours(is_likely)
        cells = cells.refined(is_cut, is_kept)
        found = Segmentations(evidence, cells, found.penalty, min_length, max(beam, _CROWDING * effort.beam))


def _with_neighbours(marked: Bools) -> Bools:
    widened = marked.copy()
    widened[1:] |= marked[:-1]
    widened[:-1] |= marked[1:]
    return widened
