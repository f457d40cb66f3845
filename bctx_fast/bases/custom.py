"""Running the base models that users write."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.base import AdditiveBase, Base, Drawing, Estimate
from bctx_fast.bases.rows import RowBase, nearest_seen
from bctx_fast.bases.user import BaseModel, checked_statistics, is_additive
from bctx_fast.distributions.families import SciPyFamily
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN, sum_children
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.features.trail import Trail
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import WrongBase
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Credible intervals are quantiles of this many draws.
_INTERVAL_DRAWS = 4000
# A guess, for the check of memory: the size of a user's state cannot be known.
_BYTES_PER_STATE = 1024
# How far a loaded fit's evidence may be from the saved one, relatively and in nats.
_RELATIVE_TOLERANCE = 1e-6
_TOLERANCE_IN_NATS = 0.01


class UserBase(Base):
    """Runs a `BaseModel`. Its states are any objects at all, so a file holds what they are made from.

    In a forest the regressors are a table: the lags, then `extra` columns that join exog.
    `linear` is an autoregression of the training values, with one state, which forecasts rows with an imputed lag.
    """

    def __init__(self, base: BaseModel, training: Floats, extra: int = 0, linear: ARBase | None = None) -> None:
        self.base = base.prepare(training)
        self.training = np.array(training)
        self.extra = extra
        self.linear = linear
        if not isinstance(self.base, BaseModel):
            raise InputError(f"{type(base).__name__}.prepare must return a BaseModel, such as self.")
        self.description = type(base).__name__
        self.states = np.zeros(ROOT + 1, object)

    @property
    def bytes_per_node(self) -> int:
        return _BYTES_PER_STATE

    def to_state(self) -> State:
        return {"base": self.base, "training": self.training, "extra": self.extra, "linear": self.linear}

    def attach(self, trie: Trie) -> None:
        """Remake the states by scoring every node, and check that this base gives the saved evidence."""
        saved = trie.log_evidence
        self.states = np.zeros(trie.size, object)
        super().attach(trie)
        try:
            self.score(trie, trie.all_nodes())
        except (ValueError, IndexError, NotImplementedError) as error:
            raise WrongBase(
                f"This base model cannot score the saved fit ({error}). Give the one it was made with."
            ) from None
        trie.refresh(trie.all_nodes())
        if not math.isclose(trie.log_evidence, saved, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_TOLERANCE_IN_NATS):
            raise WrongBase(
                "This base model gives another evidence than the saved one. Give it with the same settings."
            )

    def design(self, rows: Rows) -> Floats:
        """The user's regressors of these rows, from a window of lags or from a forest's table."""
        table = rows.regressors
        if table.ndim == 1:
            order = len(table) - len(rows.y)
            table = sliding_window_view(table, order)[:-1, ::-1]
        return self._regressors(table, rows.exog)

    def _regressors(self, table: Floats, exog: Floats | None) -> Floats:
        order = self.base.order
        if self.extra:
            extra = table[:, order : order + self.extra]
            exog = extra.copy() if exog is None else np.column_stack([exog, extra])
        z = np.asarray(self.base.regressors(table[:, :order], exog), np.float64)
        if z.ndim != 2 or len(z) != len(table):
            raise InputError(f"{self.description}.regressors must give {len(table)} rows, not shape {z.shape}.")
        return z

    def _score_each(self, trie: Trie, nodes: Ints, score: Callable[[int, Any], tuple[float, Any]]) -> None:
        """Keep the log Pe and the state that `score(node, its parent's state)` gives."""
        for node in nodes.tolist():
            checkpoint()
            parent = None if node == ROOT else self.states[trie.parent[node]]
            log_pe, self.states[node] = score(node, parent)
            trie.scores[node, PE] = self._finite(log_pe, node)

    def _finite(self, log_pe: float, node: int) -> float:
        if not math.isfinite(log_pe):
            raise InputError(
                f"{self.description}.score gave log Pe = {log_pe} for a node with {self.count(node)} values. "
                "It must be finite, for a single value too."
            )
        return log_pe

    @property
    def _can_draw(self) -> bool:
        """Whether the user has written `draw`."""
        return type(self.base).draw is not BaseModel.draw

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        z = self.design(rows).repeat(paths.shape[1], axis=0)
        return self._predictives(self._by_state(paths.ravel(), nearest_seen(paths).ravel()), z)

    def draw_step(self, visits: Any, rows: Floats, drawing: Drawing, drawn: dict[Any, Any]) -> Parameters:
        """The fields of `visits` are arrays. Paths that share a key share a draw of the state's parameters."""
        if drawing.plug_in or not self._can_draw:
            groups = self._by_state(visits.node, visits.seen)
        else:
            groups = []
            for group in _groups(visits.key):
                first = group[0]
                key = int(visits.key[first])
                if key not in drawn:
                    drawn[key] = self.base.draw(self._state(visits.node[first], visits.seen[first]), drawn["rng"])
                groups.append((drawn[key], group))
        exog = None if drawing.exog is None else np.tile(drawing.exog[visits.step], (len(rows), 1))
        return self._predictives(groups, self._regressors(rows, exog))

    @property
    def has_bridge(self) -> bool:  # type: ignore[override]
        return self.linear is not None

    def bridge(self, trail: Trail, block: int, plug_in: bool) -> Parameters:
        assert self.linear is not None
        return self.linear.bridge(trail, 0, plug_in)

    def lag_errors(self, trail: Trail, plug_in: bool) -> tuple[Floats, Floats]:
        assert self.linear is not None
        return self.linear.lag_errors(trail, plug_in)

    def impose(self, parameters: Parameters, slots: Ints, bridged: Parameters) -> None:
        """Keep the shape of the user's predictives, and give them the median and the quartiles' distance of these."""
        standard = {name: values[slots] for name, values in parameters.items()}
        standard |= {"loc": np.zeros(len(slots)), "scale": np.ones(len(slots))}
        width = self.family.quantile(0.75, standard) - self.family.quantile(0.25, standard)
        scale = 2 * (ARBase.family.quantile(0.75, bridged) - bridged["loc"]) / width
        parameters["scale"][slots] = scale
        parameters["loc"][slots] = bridged["loc"] - scale * self.family.quantile(0.5, standard)

    def _by_state(self, nodes: Ints, seen: Ints) -> list[tuple[Any, Any]]:
        """Each distinct state, with its positions. Unseen nodes below one ancestor have the same state."""
        labels = 2 * seen + (nodes == UNSEEN)
        return [(self._state(nodes[group[0]], seen[group[0]]), group) for group in _groups(labels)]

    @property
    def family(self) -> SciPyFamily:  # type: ignore[override]
        from scipy import stats

        return SciPyFamily(self.base.family or stats.norm)

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        rng = np.random.default_rng(0)
        count = _INTERVAL_DRAWS if self._can_draw else 1
        draws = [self.draw(node, seen, rng) for _ in range(count)]
        estimates = {}
        for name, value in self.base.params(self._state(node, seen)).items():
            lower, upper = np.quantile([draw[name] for draw in draws], [(1 - level) / 2, (1 + level) / 2])
            estimates[name] = Estimate(value, lower, upper)
        return estimates

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        return dict(self.base.params(self.base.draw(self._state(node, seen), rng)))

    def _state(self, node: int, seen: int) -> Any:
        return self.base.empty_state(self.states[seen]) if node == UNSEEN else self.states[node]

    def _predictives(self, groups: list[tuple[Any, Any]], z: Floats) -> Parameters:
        """The predictive of each row of z, from pairs of a state and the rows that it serves."""
        # The bridge needs a loc and a scale to change, even if the user leaves them at SciPy's defaults.
        parameters: Parameters = {"loc": np.zeros(len(z)), "scale": np.ones(len(z))} if self.has_bridge else {}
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
    """For a `BaseModel` that scores a node from all of its values."""

    kind = "user's rows"
    tables = ("states", "counts")

    def __init__(
        self, base: BaseModel, training: Floats, extra: int = 0, linear: ARBase | None = None, **rows: Any
    ) -> None:
        UserBase.__init__(self, base, training, extra, linear)
        blank: State = {
            "table": np.zeros((0, 0)),
            "leaves": np.zeros(0, np.int32),
            "counts": np.zeros(ROOT + 1, np.int64),
        }
        RowBase.__init__(self, **blank | rows)

    def to_state(self) -> State:
        return super().to_state() | {"table": self.table, "leaves": self.leaves, "counts": self.counts}

    def blank(self) -> "UserRowBase":
        """A base with the same settings and no data, for a new trie."""
        return UserRowBase(self.base, self.training, self.extra)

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

    def __init__(
        self,
        base: BaseModel,
        training: Floats,
        extra: int = 0,
        linear: ARBase | None = None,
        stats: Floats | None = None,
    ) -> None:
        super().__init__(base, training, extra, linear)
        self.stats = np.zeros((ROOT + 1, 0)) if stats is None else stats

    def to_state(self) -> State:
        return super().to_state() | {"stats": self.stats}

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        scored = leaves != UNSEEN
        if not scored.any():
            return
        sums = checked_statistics(self.base, rows.y[scored], self.design(rows)[scored])
        # Only the first rows show how many statistics there are.
        if self.stats.shape[1] == 0:
            self.stats = np.zeros((len(self.stats), 1 + sums.shape[1]))
        np.add.at(self.stats, leaves[scored], np.column_stack((np.ones(len(sums)), sums)))

    def score(self, trie: Trie, nodes: Ints) -> None:
        """All sums come first, because a state may need its parent's."""
        sum_children(trie.children, nodes, self.stats)
        self.score_statistics(trie, nodes)

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        self._score_each(trie, nodes, self._score_node)

    def _score_node(self, node: int, parent: Any) -> tuple[float, Any]:
        # A copy, since the user's state may keep it.
        return self.base.score_statistics(self.stats[node, 1:].copy(), parent)

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        """For each block: note the states along its paths, and then add its rows one at a time."""
        z = self.design(rows)
        scored = np.ones(len(paths), bool) if rows.scored is None else rows.scored
        sums = np.ones((len(z), self.stats.shape[1]))
        if scored.any():
            sums[scored, 1:] = checked_statistics(self.base, rows.y[scored], z[scored])
        gains = np.zeros(paths.shape)
        states: list[Any] = []
        # The log Pe of the nodes that have changed. The trie's own are updated later, from the gains.
        log_pe: dict[int, float] = {}
        for first in range(0, len(paths), block):
            checkpoint()
            own = paths[first : first + block]
            met = np.where(self.stats[own, 0] > 0, own, UNSEEN)
            states += map(self._state, met.ravel().tolist(), nearest_seen(met).ravel().tolist())
            for t in (first + np.flatnonzero(scored[first : first + block])).tolist():
                self.stats[paths[t]] += sums[t]
                state = None
                for level, node in enumerate(paths[t].tolist()):
                    before = log_pe.get(node, trie.scores[node, PE])
                    log_pe[node], state = self._score_node(node, state)
                    gains[t, level] = self._finite(log_pe[node], node) - before
                    self.states[node] = state
        groups = [(state, slice(slot, slot + 1)) for slot, state in enumerate(states)]
        return self._predictives(groups, z.repeat(paths.shape[1], axis=0)), gains.ravel()

    def count(self, node: int) -> int:
        return int(self.stats[node, 0])


def user_base(base: BaseModel, training: Floats, extra: int = 0) -> UserBase:
    """What runs this `BaseModel`, prepared on the training values."""
    runner = UserSumBase if is_additive(base) else UserRowBase
    return runner(base, training, extra)


def spans_real_line(base: BaseModel) -> bool:
    """Whether its predictives are continuous and unbounded, so that they may be moved and stretched."""
    family = base.family
    return family is None or (hasattr(family, "logpdf") and family.a == -math.inf and family.b == math.inf)


def _groups(labels: Ints) -> Iterator[Ints]:
    """The positions of each distinct label."""
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
