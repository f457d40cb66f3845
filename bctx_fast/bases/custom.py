"""Base models that users write in plain NumPy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast._distributions.families import SciPyFamily
from bctx_fast._engine.draws import draw_states
from bctx_fast._engine.passes import PE
from bctx_fast._engine.routing import ROOT, UNSEEN
from bctx_fast._engine.trie import Trie
from bctx_fast._runtime import checkpoint
from bctx_fast._types import Floats, Ints, Parameters
from bctx_fast.bases.nodes import CEILING, Estimate, Journey, Paths
from bctx_fast.bases.rows import RowNodes, Rows, nearest_seen
from bctx_fast.quantizers import quantize

_INTERVAL_DRAWS = 4000


class BaseModel(ABC):
    """The model inside each state of a `BCTX`. Write `score` and `predictive`; the rest is optional.

    A *state* is whatever `score` returns to describe a node's posterior. Treat it as read-only.
    """

    #: How many previous values `regressors` needs.
    order: int = 0
    #: The scipy.stats family of the predictive, such as `scipy.stats.t`. None is the normal.
    family: Any = None

    def prepare(self, y: Floats) -> "BaseModel":
        """A model with any settings fixed from the training values. Leave `self` unchanged."""
        return self

    def regressors(self, lags: Floats, exog: Floats | None) -> Floats:
        """A row for each value, from its lags (most recent first) and its row of exog."""
        return lags if exog is None else np.column_stack([lags, exog])

    @abstractmethod
    def score(self, y: Floats, z: Floats, parent: Any) -> tuple[float, Any]:
        """Log Pe and the state of a node, from its values, their regressors and its parent's state.

        There is always at least one value. `parent` is None at the root.
        """

    @abstractmethod
    def predictive(self, state: Any, z: Floats) -> Mapping[str, Any]:
        """The arguments of `family` for each row of z, such as {"loc": array, "scale": number}."""

    def empty_state(self, parent: Any) -> Any:
        """The state of a node with no data. A conjugate model returns its prior."""
        return parent

    def params(self, state: Any) -> Mapping[str, float]:
        """Named estimates, for `params()` and `summary()`."""
        return {}

    def draw(self, state: Any, rng: np.random.Generator) -> Any:
        """A state with parameters drawn from the posterior, for intervals and simulated paths."""
        return state


class CustomNodes(RowNodes):
    def __init__(self, base: BaseModel, training: Floats) -> None:
        super().__init__()
        self.base = base.prepare(training)
        if not isinstance(self.base, BaseModel):
            raise ValueError(f"{type(base).__name__}.prepare must return a BaseModel, such as self.")
        # Kept so that a saved fit can prepare its base again.
        self.training = np.array(training)
        self.description = type(base).__name__
        self.states: list[Any] = []
        self.memory = np.zeros(base.order)

    @property
    def family(self) -> SciPyFamily:  # type: ignore[override]
        from scipy import stats

        return SciPyFamily(self.base.family or stats.norm)

    def advance(self, y: Floats, exog: Floats | None) -> Rows:
        window = np.concatenate((self.memory, y))
        lags = sliding_window_view(window, len(self.memory))[:-1, ::-1]
        self.memory = window[len(y) :].copy()
        return Rows(np.vstack([self._regressors(lags, exog).T, y]), y)

    def score_slices(self, trie: Trie, nodes: Ints, order: Ints, starts: Ints) -> None:
        rows = self.tables[0].T[order]
        rows.flags.writeable = False
        self.states += [None] * (trie.size - len(self.states))
        for node in nodes.tolist():
            checkpoint()
            own = rows[starts[node] : starts[node] + self.counts[node]]
            parent = None if node == ROOT else self.states[trie.parent[node]]
            log_pe, self.states[node] = self.base.score(own[:, -1], own[:, :-1], parent)
            if not math.isfinite(log_pe):
                raise ValueError(
                    f"{self.description}.score gave log Pe = {log_pe} for a node with {len(own)} values. "
                    "It must be finite, for a single value too."
                )
            trie.scores[node, PE] = log_pe

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        nodes, seen = paths.ravel(), nearest_seen(paths).ravel()
        z = rows.table[:-1].T.repeat(paths.shape[1], axis=0)
        groups = _groups(2 * seen + (nodes == UNSEEN))
        return self._predictives([(self._state(nodes[g[0]], seen[g[0]]), g) for g in groups], z)

    def simulate(self, trie: Trie, journey: Journey) -> Paths:
        paths, horizon, order, rng = journey.paths, journey.horizon, len(self.memory), journey.rng
        values = np.tile(np.concatenate((self.memory, np.zeros(horizon))), (paths, 1))
        symbols, keys = np.tile(journey.symbols, (paths, 1)), journey.keys()
        draws = not journey.use_map and type(self.base).draw is not BaseModel.draw
        drawn: dict[int, Any] = {}
        steps = []
        for t in range(horizon):
            checkpoint()
            nodes, seen, state_keys = draw_states(
                trie.children, trie.scores, trie.rules, symbols, trie.depth + t, keys, journey.use_map
            )
            states = []
            for group in _groups(state_keys if draws else 2 * seen + (nodes == UNSEEN)):
                state, key = self._state(nodes[group[0]], seen[group[0]]), int(state_keys[group[0]])
                if draws and key not in drawn:
                    drawn[key] = self.base.draw(state, rng)
                states.append((drawn[key] if draws else state, group))
            exog = None if journey.exog is None else np.tile(journey.exog[t], (paths, 1))
            steps.append(self._predictives(states, self._regressors(values[:, t : t + order][:, ::-1], exog)))
            new = self.family.quantile(rng.uniform(1e-300, 1, paths), steps[-1])
            values[:, order + t] = np.clip(new, -CEILING, CEILING)
            if not journey.given_context:
                symbols[:, trie.depth + t] = quantize(journey.cuts, values[:, order + t])
        return Paths(values[:, order:], {name: np.column_stack([p[name] for p in steps]) for name in steps[0]})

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

    def _regressors(self, lags: Floats, exog: Floats | None) -> Floats:
        z = np.asarray(self.base.regressors(lags, exog), np.float64)
        if z.ndim != 2 or len(z) != len(lags):
            raise ValueError(f"{self.description}.regressors must give {len(lags)} rows, not shape {z.shape}.")
        return z

    def _predictives(self, groups: list[tuple[Any, Ints]], z: Floats) -> Parameters:
        parameters: Parameters = {}
        for state, group in groups:
            for name, values in self.base.predictive(state, z[group]).items():
                if name not in parameters:
                    parameters[name] = np.full(len(z), np.nan)
                parameters[name][group] = values
        if np.isnan(self.family.quantile(0.5, parameters)).any():
            raise ValueError(
                f"{self.description}.predictive gave NaN, or arguments that its family does not allow. "
                "Check it on a node with one value, and on an empty one."
            )
        return parameters


def _groups(labels: Ints) -> Iterator[Ints]:
    """The positions of each distinct label."""
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
