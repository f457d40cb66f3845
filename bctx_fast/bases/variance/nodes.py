"""The ARCH or long-memory base model of one fit."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast._distributions.families import StudentT
from bctx_fast._distributions.special import t_log_peak
from bctx_fast._engine.routing import ROOT, UNSEEN
from bctx_fast._engine.trie import Trie, grown
from bctx_fast._runtime import checkpoint
from bctx_fast._types import Floats, Ints, Parameters
from bctx_fast.bases.nodes import CEILING, Estimate, Journey, Paths
from bctx_fast.bases.rows import RowNodes, nearest_seen
from bctx_fast.bases.variance import filters, scoring
from bctx_fast.bases.variance.errors import Errors

# Rows that one kernel call may re-read, so that Ctrl-C is heard.
_ROWS_PER_CALL = 1_000_000


class VarianceRows(NamedTuple):
    table: Floats
    signal: Floats
    peak: Floats
    locators: Floats


class VarianceNodes(RowNodes):
    """`order` lagged squares, or with order None the long-memory averages. `unit` is the training deviation."""

    family = StudentT()

    def __init__(self, order: int | None, unit: float, errors: Errors) -> None:
        super().__init__()
        self.order, self.unit, self.errors = order, unit, errors
        self.memory = self._first_memory()
        k = 1 + (filters.AVERAGES if order is None else order)
        self.coefficients, self.precisions = np.zeros((ROOT + 1, k)), np.zeros((ROOT + 1, k, k))
        self.stalled = np.zeros(ROOT + 1, bool)
        self.bytes_per_node = 8 * k * (k + 1)

    @property
    def long_memory(self) -> bool:
        return self.order is None

    @property
    def signal_name(self) -> str:  # type: ignore[override]
        return "standardised return" if self.long_memory else "return"

    @property
    def description(self) -> str:  # type: ignore[override]
        errors = "normal" if math.isinf(self.errors.df) else "skewed t" if self.errors.skew else "Student t"
        return f"{'long-memory variance' if self.long_memory else f'ARCH({self.order})'}, {errors} errors"

    def _first_memory(self) -> Floats:
        return filters.START.copy() if self.order is None else np.zeros(self.order)

    def rewound(self) -> Self:
        view = super().rewound()
        view.memory = self._first_memory()
        return view

    def advance(self, y: Floats, exog: Floats | None) -> VarianceRows:
        x, self.memory = y / self.unit, self.memory.copy()
        table = np.empty((self.coefficients.shape[1] + 1, len(y)))
        locators = np.empty((len(self.errors.location), len(y)))
        filters.run_filter(x, self.memory, self.long_memory, table, locators)
        peak = self.errors.peak(locators)
        table[-1] = self.errors.squares(x, peak)
        return VarianceRows(table, x / locators[0] if self.long_memory else y, peak, locators)

    def score_slices(self, trie: Trie, nodes: Ints, order: Ints, starts: Ints) -> None:
        self.coefficients, self.precisions, self.stalled = (
            grown(table, trie.size) for table in (self.coefficients, self.precisions, self.stalled)
        )
        table, df = scoring.gather(self.tables[0], order), self.errors.df
        per_value = t_log_peak(df) + 0.5 * math.log(self.errors.variance) - math.log(self.unit)
        calls = self.counts[nodes].cumsum() // _ROWS_PER_CALL
        for part in np.split(nodes, np.flatnonzero(np.diff(calls)) + 1):
            checkpoint()
            scoring.score(
                table, starts, self.counts, trie.parent, part, df, per_value, scoring.MOST_STEPS,
                self.coefficients, self.precisions, self.stalled, trie.scores,
            )  # fmt: skip

    def predict(self, paths: Ints, rows: VarianceRows, plug_in: bool) -> Parameters:
        coefficients = self.coefficients[nearest_seen(paths)]
        variance = sum(coefficients[:, :, j] * row[:, None] for j, row in enumerate(rows.table[:-1]))
        scale = self.unit * np.sqrt(variance / self.errors.variance).ravel()
        return self._parameters((self.unit * rows.peak).repeat(paths.shape[1]), scale)

    def _parameters(self, loc: Floats, scale: Floats) -> Parameters:
        parameters = {"loc": loc, "scale": scale, "df": np.full(loc.shape, self.errors.df)}
        return parameters | {"skew": np.full(loc.shape, self.errors.skew)} if self.errors.skew else parameters

    def simulate(self, trie: Trie, journey: Journey) -> Paths:
        (df, skew, location), shape, rng = self.errors, (journey.paths, journey.horizon), journey.rng
        samples = rng.standard_normal(shape) if math.isinf(df) else rng.standard_t(df, shape)
        if skew:
            samples = np.abs(samples) * np.where(rng.random(shape) < (1 - skew) / 2, skew - 1, skew + 1)
        loc, scale = np.empty(shape), np.empty(shape)
        filters.simulate(
            trie.children, trie.scores, trie.rules, self.coefficients, self.memory, self.long_memory,
            np.array(location, np.float64), self.errors.variance, self.unit,
            journey.cuts, journey.symbols, journey.given_context, journey.keys(), journey.use_map, CEILING,
            samples, loc, scale,
        )  # fmt: skip
        return Paths(samples, self._parameters(loc, scale))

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
        lags = filters.AVERAGE_NAMES if self.order is None else [f"lag{j + 1}" for j in range(self.order)]
        return ["const", *lags]

    def notes(self) -> dict[str, Any]:
        notes: dict[str, Any] = {"scale": self.unit}
        if not math.isinf(self.errors.df):
            notes["df"] = self.errors.df
        if self.errors.skew:
            notes["skew"] = self.errors.skew
        if any(self.errors.location):
            notes["location"] = self.errors.location
        return notes

    def unconverged(self) -> list[int]:
        return np.flatnonzero(self.stalled).tolist()
