"""The ARCH or long-memory base model of one fit."""

import math
from typing import Any, Self

import numpy as np

from bctx_fast.bases.base import Drawing, Estimate, Origin
from bctx_fast.bases.rows import RowBase, nearest_seen
from bctx_fast.bases.variance import following, scoring
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.bases.variance.paths import draw_paths
from bctx_fast.bases.variance.sampling import Reversion, VarianceSampler
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.special import t_log_mode_density
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie, grown
from bctx_fast.features.pipeline import Rows
from bctx_fast.features.volatility import AVERAGE_NAMES, AVERAGES
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Multiplications in one kernel call, so that Ctrl-C is heard.
_WORK_PER_CALL = 1_000_000_000
# The scoring steps that a node is taken to need, when nodes are shared out among calls.
_EXPECTED_STEPS = 16


class VarianceBase(RowBase):
    """A variance that is linear in `order` lagged squares, or with order None in the long-memory regressors.

    `unit` is the training deviation. `scoring` has the likelihood and the Laplace approximation, and `errors` the
    skewed t.
    """

    family = StudentT()

    kind = "variance"
    tables = ("coefficients", "precisions", "stalled", "counts", "slopes", "marks", "newest")

    def __init__(self, order: int | None, unit: float, errors: Errors) -> None:
        self.order = order
        self.unit = unit
        self.errors = errors
        k = 1 + (AVERAGES if order is None else order)
        nodes = ROOT + 1
        super().__init__(np.zeros((k + 1, 0)), np.zeros(0, np.int32), np.zeros(nodes, np.int64))
        # The fields of `scoring.Estimates`.
        self.coefficients = np.zeros((nodes, k))
        self.precisions = np.zeros((nodes, k, k))
        self.stalled = np.zeros(nodes, bool)
        self.slopes = np.zeros((nodes, k + 1, k))
        self.marks = np.zeros((nodes, 3))
        # Whether every update reads all the rows on its path again.
        self.exact = True
        # Otherwise `following` needs these chains of rows, which so far reach the first `_linked` of them.
        self.newest = np.zeros(nodes, np.int64)
        self.previous = np.zeros(0, np.int64)
        self._linked = 0
        # The sum and the largest of the table's last row.
        self.squares = 0.0
        self.largest = 0.0

    def to_state(self) -> State:
        errors = {"df": self.errors.df, "skew": self.errors.skew, "location": self.errors.location}
        rows = {"table": self.table, "leaves": self.leaves, "counts": self.counts}
        nodes = {"coefficients": self.coefficients, "precisions": self.precisions, "stalled": self.stalled}
        if not self.exact:
            nodes |= {"slopes": self.slopes, "marks": self.marks}
        return {"order": self.order, "unit": self.unit, **errors, **rows, **nodes, "squares": self.squares}

    @classmethod
    def from_state(cls, state: State) -> Self:
        base = cls(state["order"], state["unit"], Errors(state["df"], state["skew"], state["location"]))
        RowBase.__init__(base, state["table"], state["leaves"], state["counts"])
        nodes = len(base.counts)
        base.coefficients = state["coefficients"]
        base.precisions = state["precisions"]
        base.stalled = state["stalled"]
        base.exact = "marks" not in state
        base.slopes = state.get("slopes", grown(base.slopes, nodes))
        base.marks = state.get("marks", grown(base.marks, nodes))
        base.newest = grown(base.newest, nodes)
        base.squares = state["squares"]
        base.largest = float(base.table[-1].max(initial=0.0))
        return base

    @property
    def walks(self) -> bool:  # type: ignore[override]
        return not self.exact

    def trimmed(self, size: int, own: bool = False) -> Self:
        twin = super().trimmed(size, own)
        twin.previous = self.previous[: self.held].copy()
        return twin

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        """Forecast the rows and learn from them, `block` at a time, in amortised constant time for each.

        Returns the predictive at each node of each path, and what the row added to that node's log Pe, both flat.
        """
        if self._linked < self.held:
            self._link_rows()
        table, modes = self.scoring_table(rows.y, rows.regressors)
        scored = np.ones(len(paths), bool) if rows.scored is None else rows.scored
        places = np.where(scored, self.held + scored.cumsum() - 1, -1)
        self._hold(paths[:, -1] * scored, table)
        self.previous = grown(self.previous, len(self.leaves))
        self._linked = self.held

        held = following.Held(self.table, self.counts, self.newest, self.previous)
        arrivals = following.Arrivals(paths, table, places, block)
        settings = self._scoring_settings(scoring.MOST_STEPS)
        variances = np.zeros(paths.shape)
        gains = np.zeros(paths.shape)
        following.follow(trie.children, held, self._estimates, settings, arrivals, variances, gains)
        return self._predictive(modes.repeat(paths.shape[1]), variances.ravel()), gains.ravel()

    def _link_rows(self) -> None:
        self.newest = np.zeros_like(self.newest)
        self.previous = np.zeros(len(self.leaves), np.int64)
        following.link_rows(self.leaves[: self.held], self.newest, self.previous)

    @property
    def _estimates(self) -> scoring.Estimates:
        return scoring.Estimates(self.coefficients, self.precisions, self.stalled, self.slopes, self.marks)

    def scoring_table(self, y: Floats, regressors: Floats) -> tuple[Floats, Floats]:
        """The table that `scoring` reads, of shape (k + 1, values), and the mode of each value's distribution."""
        k = self.coefficients.shape[1]
        modes = self.errors.modes(regressors[k - 1 :])
        table = np.empty((k + 1, len(y)))
        table[0] = 1.0
        table[1:k] = regressors[: k - 1]
        table[k] = self.errors.squares(y / self.unit, modes)
        return table, modes

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        table, _ = self.scoring_table(rows.y, rows.regressors)
        self._hold(leaves, table)

    def _hold(self, leaves: Ints, table: Floats) -> None:
        first = self.held
        self.hold(leaves, table)
        squares = self.table[-1, first : self.held]
        self.squares += float(squares.sum())
        self.largest = float(squares.max(initial=self.largest))

    def score(self, trie: Trie, nodes: Ints) -> None:
        """Estimate these nodes from all their rows, and write their log Pe.

        The work is cut into batches of nodes and bursts of steps, so that Ctrl-C is heard however large the order.
        """
        order, starts = self.grouped(trie)
        table = scoring.in_order(self.table, order)
        k = self.coefficients.shape[1]
        burst = max(2, _WORK_PER_CALL // (k * k * (self.held + k)))
        work_per_step = k * k * (self.counts[nodes] + k)
        batch_of_node = work_per_step.cumsum() // (_WORK_PER_CALL // _EXPECTED_STEPS)
        for batch in np.split(nodes, np.flatnonzero(np.diff(batch_of_node)) + 1):
            waiting = batch
            for done in range(0, scoring.MOST_STEPS, burst):
                checkpoint()
                settings = self._scoring_settings(min(burst, scoring.MOST_STEPS - done), resumed=done > 0)
                scoring.score(table, starts, self.counts, trie.parent, waiting, settings, self._estimates)
                waiting = waiting[self.stalled[waiting]]
                if not len(waiting):
                    break
        trie.scores[nodes, PE] = self.marks[nodes, scoring.LOG_PE]

    def _scoring_settings(self, most_steps: int, resumed: bool = False) -> scoring.Settings:
        df = self.errors.df
        per_value = t_log_mode_density(df) + 0.5 * math.log(self.errors.variance) - math.log(self.unit)
        return scoring.Settings(df, per_value, most_steps, resumed)

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        table, modes = self.scoring_table(rows.y, rows.regressors)
        coefficients = self.coefficients[nearest_seen(paths)]
        variance = sum(coefficients[:, :, j] * row[:, None] for j, row in enumerate(table[:-1]))
        return self._predictive(modes.repeat(paths.shape[1]), np.ravel(variance))

    def _predictive(self, modes: Floats, variance: Floats) -> Parameters:
        """The skewed t in the series' own units, from modes and variances in those of the training deviation."""
        parameters = {"loc": self.unit * modes, "scale": self.unit * np.sqrt(variance / self.errors.variance)}
        return parameters | self._shapes(modes.shape)

    def _shapes(self, size: tuple[int, ...]) -> Parameters:
        shapes = {"df": np.full(size, self.errors.df)}
        if self.errors.skew:
            shapes["skew"] = np.full(size, self.errors.skew)
        return shapes

    def sampler(self, trie: Trie, drawing: Drawing) -> VarianceSampler:
        reversion = Reversion()
        if drawing.tame:
            mean_square = self.squares / self.held / self.errors.variance
            largest_square = self.largest / self.errors.variance
            reversion = Reversion.of(
                self.coefficients[ROOT], self.count(ROOT), self.errors, mean_square, largest_square
            )
        return VarianceSampler.of(self.coefficients, self.counts, trie.parent, self.errors, self.unit, reversion)

    def draw_together(
        self, sampler: VarianceSampler, origin: Origin, scores: Floats, keys: Ints
    ) -> tuple[Floats, Floats] | None:
        return draw_paths(sampler, origin, scores, keys) if self.long_memory else None

    def conditionals(self, sampler: VarianceSampler, loc: Floats, scale: Floats) -> Parameters:
        return {"loc": loc, "scale": scale} | self._shapes((1, 1))

    @property
    def long_memory(self) -> bool:
        return self.order is None

    @property
    def description(self) -> str:  # type: ignore[override]
        variance = "long-memory variance" if self.long_memory else f"ARCH({self.order})"
        if math.isinf(self.errors.df):
            return f"{variance}, normal errors"
        errors = "skewed t" if self.errors.skew else "Student t"
        return f"{variance}, {errors} errors"

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        """Each coefficient, with its interval by the Laplace approximation."""
        from scipy.special import ndtri

        deviations = np.linalg.norm(self._covariance_factor(node, seen), axis=1)
        margin = ndtri((1 + level) / 2) * deviations
        modes = self._moved(seen, np.zeros_like(margin))
        lower = self._moved(seen, -margin)
        upper = self._moved(seen, margin)
        return {name: Estimate(modes[name], lower[name], upper[name]) for name in modes}

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        factor = self._covariance_factor(node, seen)
        return self._moved(seen, factor @ rng.standard_normal(len(factor)))

    def _covariance_factor(self, node: int, seen: int) -> Floats:
        """R such that R R' is the Laplace covariance of (log a_0, a_1, ...). An empty node has the prior's width."""
        if node == UNSEEN:
            return np.eye(self.coefficients.shape[1]) / math.sqrt(2 * math.pi)
        return np.linalg.inv(np.tril(self.precisions[seen])).T

    def _moved(self, node: int, move: Floats) -> dict[str, float]:
        """The coefficients by name, after this move of (log a_0, a_1, ...), within bounds and in the series' units."""
        a = self.coefficients[node]
        constant = max(a[0] * math.exp(move[0]), scoring.FLOOR) * self.unit**2
        weights = np.clip(a[1:] + move[1:], 0, 1)
        return dict(zip(self._names(), [constant, *weights], strict=True))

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
