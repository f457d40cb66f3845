"""The ARCH or long-memory base model of one fit."""

import math
from typing import Any, Self

import numpy as np

from bctx_fast.bases.base import Drawing, Estimate
from bctx_fast.bases.rows import RowBase, nearest_seen
from bctx_fast.bases.variance import following, scoring
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.bases.variance.sampling import VarianceSampler
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.special import t_log_peak
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie, grown
from bctx_fast.features.pipeline import Rows
from bctx_fast.features.volatility import AVERAGE_NAMES, AVERAGES
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Multiplications in one kernel call, so that Ctrl-C is heard.
_WORK_PER_CALL = 1_000_000_000


class VarianceBase(RowBase):
    """`order` lagged squares, or with order None the long-memory averages. `unit` is the training deviation."""

    family = StudentT()

    kind = "variance"
    tables = ("coefficients", "precisions", "stalled", "counts", "slopes", "marks", "newest")

    def __init__(self, order: int | None, unit: float, errors: Errors) -> None:
        self.order, self.unit, self.errors = order, unit, errors
        k = 1 + (AVERAGES if order is None else order)
        super().__init__(np.zeros((k + 1, 0)), np.zeros(0, np.int32), np.zeros(ROOT + 1, np.int64))
        self.coefficients, self.precisions = np.zeros((ROOT + 1, k)), np.zeros((ROOT + 1, k, k))
        self.stalled = np.zeros(ROOT + 1, bool)
        self.slopes, self.marks = np.zeros((ROOT + 1, k + 1, k)), np.zeros((ROOT + 1, 3))
        # Whether every update reads all the rows on its path again. Otherwise `following` needs chains of rows.
        self.exact, self.newest, self.previous, self._linked = (
            True,
            np.zeros(ROOT + 1, np.int64),
            np.zeros(0, np.int64),
            0,
        )
        # The sum and the largest of the table's last row.
        self.squares = self.largest = 0.0

    def to_state(self) -> State:
        errors = {"df": self.errors.df, "skew": self.errors.skew, "location": self.errors.location}
        rows = {"table": self.table, "leaves": self.leaves, "counts": self.counts}
        nodes = {"coefficients": self.coefficients, "precisions": self.precisions, "stalled": self.stalled}
        nodes |= {} if self.exact else {"slopes": self.slopes, "marks": self.marks}
        return {"order": self.order, "unit": self.unit, **errors, **rows, **nodes, "squares": self.squares}

    @classmethod
    def from_state(cls, state: State) -> Self:
        base = cls(state["order"], state["unit"], Errors(state["df"], state["skew"], state["location"]))
        RowBase.__init__(base, state["table"], state["leaves"], state["counts"])
        base.coefficients, base.precisions, base.stalled = state["coefficients"], state["precisions"], state["stalled"]
        base.squares, base.largest = state["squares"], float(base.table[-1].max(initial=0.0))
        size, base.exact = len(base.counts), "marks" not in state
        base.slopes, base.marks = (
            state.get("slopes", grown(base.slopes, size)),
            state.get("marks", grown(base.marks, size)),
        )
        base.newest = grown(base.newest, size)
        return base

    @property
    def walks(self) -> bool:  # type: ignore[override]
        return not self.exact

    def trimmed(self, size: int, own: bool = False) -> Self:
        twin = super().trimmed(size, own)
        twin.previous = self.previous[: self.held].copy()
        return twin

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        if self._linked < self.held:
            self.newest, self.previous = np.zeros_like(self.newest), np.zeros(len(self.leaves), np.int64)
            following.link_rows(self.leaves[: self.held], self.newest, self.previous)
        (table, peak), scored = (
            self.scoring_table(rows.y, rows.regressors),
            np.ones(len(paths), bool) if rows.scored is None else rows.scored,
        )
        places = np.where(scored, self.held + scored.cumsum() - 1, -1)
        self._hold(paths[:, -1] * scored, table)
        self.previous, self._linked = grown(self.previous, len(self.leaves)), self.held
        held, (variances, gains) = (
            following.Held(self.table, self.counts, self.newest, self.previous),
            np.zeros((2, *paths.shape)),
        )
        arrivals = following.Arrivals(paths, table, places, block)
        following.follow(
            trie.children, held, self._estimates, self.climb(scoring.MOST_STEPS), arrivals, variances, gains
        )
        return self._predictive(peak.repeat(paths.shape[1]), variances.ravel()), gains.ravel()

    @property
    def _estimates(self) -> scoring.Estimates:
        return scoring.Estimates(self.coefficients, self.precisions, self.stalled, self.slopes, self.marks)

    def scoring_table(self, y: Floats, regressors: Floats) -> tuple[Floats, Floats]:
        """The table that `scoring` reads, and the peak of each value's distribution."""
        k = self.coefficients.shape[1]
        table, peak = np.empty((k + 1, len(y))), self.errors.peak(regressors[k - 1 :])
        table[0], table[1:k], table[k] = 1.0, regressors[: k - 1], self.errors.squares(y / self.unit, peak)
        return table, peak

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        self._hold(leaves, self.scoring_table(rows.y, rows.regressors)[0])

    def _hold(self, leaves: Ints, table: Floats) -> None:
        first = self.held
        self.hold(leaves, table)
        self.squares += float(self.table[-1, first : self.held].sum())
        self.largest = float(self.table[-1, first : self.held].max(initial=self.largest))

    def score(self, trie: Trie, nodes: Ints) -> None:
        order, starts = self.grouped(trie)
        table, k = scoring.in_order(self.table, order), self.coefficients.shape[1]
        # Steps in one kernel call: few enough for Ctrl-C to be heard, however large the order.
        burst = max(2, _WORK_PER_CALL // (k * k * (self.held + k)))
        calls = (k * k * (self.counts[nodes] + k)).cumsum() // (_WORK_PER_CALL // 16)
        for part in np.split(nodes, np.flatnonzero(np.diff(calls)) + 1):
            for done in range(0, scoring.MOST_STEPS, burst):
                checkpoint()
                climb = self.climb(min(burst, scoring.MOST_STEPS - done), done > 0)
                scoring.score(table, starts, self.counts, trie.parent, part, climb, self._estimates)
                if not len(part := part[self.stalled[part]]):
                    break
        trie.scores[nodes, PE] = self.marks[nodes, 2]

    def climb(self, most_steps: int, resumed: bool = False) -> scoring.Climb:
        df = self.errors.df
        per_value = t_log_peak(df) + 0.5 * math.log(self.errors.variance) - math.log(self.unit)
        return scoring.Climb(df, per_value, most_steps, resumed)

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        table, peak = self.scoring_table(rows.y, rows.regressors)
        coefficients = self.coefficients[nearest_seen(paths)]
        variance = sum(coefficients[:, :, j] * row[:, None] for j, row in enumerate(table[:-1]))
        return self._predictive(peak.repeat(paths.shape[1]), np.ravel(variance))

    def _predictive(self, peak: Floats, variance: Floats) -> Parameters:
        parameters = {"loc": self.unit * peak, "scale": self.unit * np.sqrt(variance / self.errors.variance)}
        return parameters | self._shapes(peak.shape)

    def _shapes(self, size: tuple[int, ...]) -> Parameters:
        df, skew, _ = self.errors
        return {"df": np.full(size, df)} | ({"skew": np.full(size, skew)} if skew else {})

    def sampler(self, trie: Trie, drawing: Drawing) -> VarianceSampler:
        level = self.squares / self.held / self.errors.variance
        nodes = self.coefficients, self.counts, trie.parent
        return VarianceSampler.of(
            *nodes, self.errors, self.unit, level if drawing.tame else None, self.largest / self.errors.variance
        )

    def conditionals(self, sampler: Any, loc: Floats, scale: Floats) -> Parameters:
        return {"loc": loc, "scale": scale} | self._shapes((1, 1))

    @property
    def long_memory(self) -> bool:
        return self.order is None

    @property
    def description(self) -> str:  # type: ignore[override]
        errors = "normal" if math.isinf(self.errors.df) else "skewed t" if self.errors.skew else "Student t"
        return f"{'long-memory variance' if self.long_memory else f'ARCH({self.order})'}, {errors} errors"

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        from scipy.special import ndtri

        margin = ndtri((1 + level) / 2) * np.linalg.norm(self._root(node, seen), axis=1)
        ends = (self._moved(seen, move).values() for move in (0 * margin, -margin, margin))
        return dict(zip(self._names(), map(Estimate, *ends), strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        root = self._root(node, seen)
        return self._moved(seen, root @ rng.standard_normal(len(root)))

    def _root(self, node: int, seen: int) -> Floats:
        """A root of the Laplace covariance of (log a_0, a_1, ...). An empty node has only the prior's width."""
        if node == UNSEEN:
            return np.eye(self.coefficients.shape[1]) / math.sqrt(2 * math.pi)
        return np.linalg.inv(np.tril(self.precisions[seen])).T

    def _moved(self, node: int, move: Floats) -> dict[str, float]:
        a = self.coefficients[node]
        constant = max(a[0] * math.exp(move[0]), scoring.FLOOR) * self.unit**2
        return dict(zip(self._names(), [constant, *np.clip(a[1:] + move[1:], 0, 1)], strict=True))

    def _names(self) -> list[str]:
        lags = AVERAGE_NAMES if self.order is None else [f"lag{j + 1}" for j in range(self.order)]
        return ["const", *lags]

    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"scale": self.unit}
        if not math.isinf(self.errors.df):
            settings["df"] = self.errors.df
        if self.errors.skew:
            settings["skew"] = self.errors.skew
        if any(self.errors.location):
            settings["location"] = self.errors.location
        return settings

    def unconverged(self) -> list[int]:
        return np.flatnonzero(self.stalled).tolist()
