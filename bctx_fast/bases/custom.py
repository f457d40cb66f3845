"""Running the base models that users write."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast.bases.base import AdditiveBase, Base, Drawing, Estimate
from bctx_fast.bases.rows import RowBase, nearest_seen
from bctx_fast.bases.user import BaseModel, checked_statistics, is_additive
from bctx_fast.distributions.families import SciPyFamily
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN, sum_children
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import WrongBase
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Parameters, State

_INTERVAL_DRAWS = 4000


class UserBase(Base):
    """Runs a `BaseModel`. Its states are any objects at all, so a file holds what they are made from.

    In a forest the regressors are a table: the lags, then `extra` columns that join exog.
    """

    def __init__(self, base: BaseModel, training: Floats, extra: int = 0) -> None:
        self.base, self.training, self.extra = base.prepare(training), np.array(training), extra
        if not isinstance(self.base, BaseModel):
            raise InputError(f"{type(base).__name__}.prepare must return a BaseModel, such as self.")
        self.description = type(base).__name__
        self.states = np.zeros(ROOT + 1, object)

    @property
    def bytes_per_node(self) -> int:
        return 1024

    def to_state(self) -> State:
        return {"base": self.base, "training": self.training, "extra": self.extra}

    def attach(self, trie: Trie) -> None:
        self.states, saved = np.zeros(trie.size, object), trie.log_evidence
        super().attach(trie)
        try:
            self.score(trie, trie.all_nodes())
        except (ValueError, IndexError, NotImplementedError) as error:
            raise WrongBase(
                f"This base model cannot score the saved fit ({error}). Give the one it was made with."
            ) from None
        trie.refresh(trie.all_nodes())
        if not math.isclose(trie.log_evidence, saved, rel_tol=1e-6, abs_tol=0.01):
            raise WrongBase(
                "This base model gives another evidence than the saved one. Give it with the same settings."
            )

    def design(self, rows: Rows) -> Floats:
        table = rows.regressors
        if table.ndim == 1:
            table = sliding_window_view(table, len(table) - len(rows.y))[:-1, ::-1]
        return self._regressors(table, rows.exog)

    def _regressors(self, table: Floats, exog: Floats | None) -> Floats:
        order = self.base.order
        if self.extra:
            exog = np.column_stack([*(() if exog is None else (exog,)), table[:, order : order + self.extra]])
        z = np.asarray(self.base.regressors(table[:, :order], exog), np.float64)
        if z.ndim != 2 or len(z) != len(table):
            raise InputError(f"{self.description}.regressors must give {len(table)} rows, not shape {z.shape}.")
        return z

    def _score_each(self, trie: Trie, nodes: Ints, score: Callable[[int, Any], tuple[float, Any]]) -> None:
        for node in nodes.tolist():
            checkpoint()
            log_pe, self.states[node] = score(node, None if node == ROOT else self.states[trie.parent[node]])
            trie.scores[node, PE] = self._finite(log_pe, node)

    def _finite(self, log_pe: float, node: int) -> float:
        if not math.isfinite(log_pe):
            raise InputError(
                f"{self.description}.score gave log Pe = {log_pe} for a node with {self.count(node)} values. "
                "It must be finite, for a single value too."
            )
        return log_pe

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        nodes, seen = paths.ravel(), nearest_seen(paths).ravel()
        z = self.design(rows).repeat(paths.shape[1], axis=0)
        groups = _groups(2 * seen + (nodes == UNSEEN))
        return self._predictives([(self._state(nodes[g[0]], seen[g[0]]), g) for g in groups], z)

    def draw_step(self, visits: Any, rows: Floats, drawing: Drawing, drawn: dict[Any, Any]) -> Parameters:
        nodes, seen, keys = visits.node, visits.seen, visits.key
        draws, states = not drawing.plug_in and type(self.base).draw is not BaseModel.draw, []
        for group in _groups(keys if draws else 2 * seen + (nodes == UNSEEN)):
            state, key = self._state(nodes[group[0]], seen[group[0]]), int(keys[group[0]])
            if draws and key not in drawn:
                drawn[key] = self.base.draw(state, drawn["rng"])
            states.append((drawn[key] if draws else state, group))
        exog = None if drawing.exog is None else np.tile(drawing.exog[visits.step], (len(rows), 1))
        return self._predictives(states, self._regressors(rows, exog))

    @property
    def family(self) -> SciPyFamily:  # type: ignore[override]
        from scipy import stats

        return SciPyFamily(self.base.family or stats.norm)

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        rng = np.random.default_rng(0)
        count = 1 if type(self.base).draw is BaseModel.draw else _INTERVAL_DRAWS
        draws = [self.draw(node, seen, rng) for _ in range(count)]
        return {
            name: Estimate(value, *np.quantile([d[name] for d in draws], [(1 - level) / 2, (1 + level) / 2]))
            for name, value in self.base.params(self._state(node, seen)).items()
        }

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        return dict(self.base.params(self.base.draw(self._state(node, seen), rng)))

    def _state(self, node: int, seen: int) -> Any:
        return self.base.empty_state(self.states[seen]) if node == UNSEEN else self.states[node]

    def _predictives(self, groups: list[tuple[Any, Any]], z: Floats) -> Parameters:
        parameters: Parameters = {}
        for state, group in groups:
            for name, values in self.base.predictive(state, z[group]).items():
                if name not in parameters:
                    parameters[name] = np.full(len(z), np.nan)
                parameters[name][group] = values
        if np.isnan(self.family.quantile(0.5, parameters)).any():
            raise InputError(
                f"{self.description}.predictive gave NaN, or arguments that its family does not allow. "
                "Check it on a node with one value, and on an empty one."
            )
        return parameters


class UserRowBase(UserBase, RowBase):
    kind = "user's rows"
    tables = ("states", "counts")

    def __init__(self, base: BaseModel, training: Floats, extra: int = 0, **rows: Any) -> None:
        UserBase.__init__(self, base, training, extra)
        blank: State = {
            "table": np.zeros((0, 0)),
            "leaves": np.zeros(0, np.int32),
            "counts": np.zeros(ROOT + 1, np.int64),
        }
        RowBase.__init__(self, **blank | rows)

    def to_state(self) -> State:
        return super().to_state() | {"table": self.table, "leaves": self.leaves, "counts": self.counts}

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        self.hold(leaves, np.vstack([self.design(rows).T, rows.y]))

    def score(self, trie: Trie, nodes: Ints) -> None:
        order, starts = self.grouped(trie)
        rows = self.table.T[order]
        rows.flags.writeable = False

        def score(node: int, parent: Any) -> tuple[float, Any]:
            own = rows[starts[node] : starts[node] + self.counts[node]]
            return self.base.score(own[:, -1], own[:, :-1], parent)

        self._score_each(trie, nodes, score)


class UserSumBase(UserBase, AdditiveBase):
    """A node's statistics are its count, then the user's."""

    kind = "user's sums"
    tables = ("states", "stats")
    walks = True

    def __init__(self, base: BaseModel, training: Floats, extra: int = 0, stats: Floats | None = None) -> None:
        super().__init__(base, training, extra)
        self.stats = np.zeros((ROOT + 1, 0)) if stats is None else stats

    def to_state(self) -> State:
        return super().to_state() | {"stats": self.stats}

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        if (scored := leaves > 0).any():
            sums = checked_statistics(self.base, rows.y[scored], self.design(rows)[scored])
            if not self.stats.shape[1]:
                self.stats = np.zeros((len(self.stats), 1 + sums.shape[1]))
            np.add.at(self.stats, leaves[scored], np.column_stack((np.ones(len(sums)), sums)))

    def score(self, trie: Trie, nodes: Ints) -> None:
        sum_children(trie.children, nodes, self.stats)
        self.score_statistics(trie, nodes)

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        self._score_each(
            trie, nodes, lambda node, parent: self.base.score_statistics(self.stats[node, 1:].copy(), parent)
        )

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        z, scored = self.design(rows), np.ones(len(paths), bool) if rows.scored is None else rows.scored
        sums, gains, states, log_pe = (
            np.ones((len(z), self.stats.shape[1])),
            np.zeros(paths.shape),
            list[Any](),
            dict[int, float](),
        )
        if scored.any():
            sums[scored, 1:] = checked_statistics(self.base, rows.y[scored], z[scored])
        for first in range(0, len(paths), block):
            checkpoint()
            met = paths[first : first + block] * (self.stats[paths[first : first + block], 0] > 0)
            states += map(self._state, met.ravel().tolist(), nearest_seen(met).ravel().tolist())
            for t in (first + np.flatnonzero(scored[first : first + block])).tolist():
                self.stats[paths[t]] += sums[t]
                parent = None
                for level, node in enumerate(paths[t].tolist()):
                    after, parent = self.base.score_statistics(self.stats[node, 1:].copy(), parent)
                    gains[t, level] = self._finite(after, node) - log_pe.get(node, trie.scores[node, PE])
                    log_pe[node], self.states[node] = after, parent
        each = [(state, slice(slot, slot + 1)) for slot, state in enumerate(states)]
        return self._predictives(each, z.repeat(paths.shape[1], axis=0)), gains.ravel()

    def count(self, node: int) -> int:
        return int(self.stats[node, 0])


def user_base(base: BaseModel, training: Floats, extra: int = 0) -> UserBase:
    return (UserSumBase if is_additive(base) else UserRowBase)(base, training, extra)


def _groups(labels: Ints) -> Iterator[Ints]:
    """The positions of each distinct label."""
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
