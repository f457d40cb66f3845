"""The AR base model of one fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast._distributions.families import StudentT
from bctx_fast._engine.routing import ROOT
from bctx_fast._engine.trie import Trie
from bctx_fast._types import Floats, Ints, Parameters
from bctx_fast.bases.ar import kernels
from bctx_fast.bases.ar.kernels import ANCHOR, INTERCEPT, LAM, MIXING, SCALE, TAU, UNIT, VARIANCE
from bctx_fast.bases.ar.system import NO_EXOG, System, plain_basis, user_order
from bctx_fast.bases.nodes import CEILING, AdditiveNodes, Estimate, Journey, Paths
from bctx_fast.priors import Prior

_UNKNOWN = np.zeros(1)


class Rows(NamedTuple):
    # The values, after the `order` that come before them.
    window: Floats
    exog: Floats
    # In a model of differences, the value before each.
    levels: Floats | None = None


class Posterior(NamedTuple):
    """coefficients = center + deviation * root @ normals, and variance ~ InvGamma(shape, rate)."""

    center: Floats
    root: Floats
    shape: float
    rate: float


class ARNodes(AdditiveNodes):
    family = StudentT()

    def __init__(self, order: int, intercept: bool, exog_names: list[str], prior: Prior, system: System) -> None:
        self.order, self.intercept, self.exog_names, self.prior = order, intercept, exog_names, prior
        self.basis, self.packed_prior, self.noise = system
        k = self.basis.shape[1]
        self.stats = np.zeros((ROOT + 1, k * (k + 1) // 2))
        self.bytes_per_node = self.stats.strides[0]
        self.memory = np.zeros(order)

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"AR({self.order})" + ("" if self.intercept else " without intercept")

    def advance(self, y: Floats, exog: Floats | None) -> Rows:
        window = np.concatenate((self.memory, y))
        self.memory = window[len(y) :].copy()
        return Rows(window, NO_EXOG if exog is None else exog)

    def upcoming(self, exog: Floats | None) -> Rows:
        return Rows(np.concatenate((self.memory, _UNKNOWN)), NO_EXOG if exog is None else exog)

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        self.make_room(trie)
        kernels.accumulate(rows.window, rows.exog, self.basis, leaves, self.stats)

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        kernels.score(self.stats, nodes, self.packed_prior, self.noise, trie.scores, self.basis.shape[1])

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        return self.walk(paths, rows, 0, plug_in)[0]

    def walk(self, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        out = np.empty((4, paths.size))
        kernels.walk(
            rows.window, rows.exog, self.basis, self.stats, paths, self.packed_prior, self.noise, block, plug_in, out
        )  # fmt: skip
        if rows.levels is not None:
            out[0] += rows.levels.repeat(paths.shape[1])
        return {"loc": out[0], "scale": out[1], "df": out[2]}, out[3]

    def simulate(self, trie: Trie, journey: Journey) -> Paths:
        samples = journey.rng.standard_normal((journey.paths, journey.horizon))
        loc, scale = np.empty_like(samples), np.empty_like(samples)
        kernels.simulate(
            trie.children, trie.scores, trie.rules, self.stats, self.packed_prior, self.noise, self.basis,
            self.memory[: self.order], NO_EXOG if journey.exog is None else journey.exog,
            journey.cuts, journey.symbols, journey.given_context, journey.keys(), journey.use_map, CEILING,
            samples, loc, scale,
        )  # fmt: skip
        return Paths(samples, {"loc": loc, "scale": scale, "df": np.full(samples.shape, np.inf)})

    def count(self, node: int) -> int:
        return int(self.stats[node, 0])

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        from scipy import special

        center, root, shape, rate = self.posterior(node)
        tail = (1 - level) / 2
        if known := self.noise[VARIANCE]:
            reach, variance = -special.ndtri(tail) * math.sqrt(known), Estimate(known, known, known)
        else:
            reach = -special.stdtrit(2 * shape, tail) * math.sqrt(rate / shape)
            variance = Estimate(rate / (shape + 1), *rate / special.gammainccinv(shape, [tail, 1 - tail]))
        margins = reach * np.linalg.norm(root, axis=1)
        coefficients = map(Estimate, center, center - margins, center + margins)
        return dict(zip(self._names(), [*coefficients, variance], strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        center, root, shape, rate = self.posterior(node)
        variance = self.noise[VARIANCE] or rate / max(rng.gamma(shape), 1e-100)
        coefficients = center + math.sqrt(variance) * root @ rng.standard_normal(root.shape[1])
        return dict(zip(self._names(), [*coefficients, variance], strict=True))

    def _regressions(self, node: int) -> tuple[Floats, Floats, float, float]:
        """Each column less its regression on the earlier ones, the inverse pivots, and the variance's posterior."""
        k = self.basis.shape[1]
        factor = np.zeros(k * k + k)
        kernels.factorise(self.stats, node, self.packed_prior, self.noise[INTERCEPT], factor, k)
        table = factor[: k * k].reshape(k, k)
        residuals = np.eye(k) if len(self.basis) == MIXING else self.basis[MIXING:].copy()
        for j in range(1, k):
            residuals[j] -= table[j, :j] @ residuals[:j]
        return (
            residuals,
            factor[k * k : -1],
            self.noise[TAU] + self.stats[node, 0] / 2,
            self.noise[LAM] + table[-1, -1] / 2,
        )

    def standard_estimates(self, node: int) -> tuple[Floats, float]:
        """The coefficients and the variance, in the prior's units."""
        residuals, _, shape, rate = self._regressions(node)
        return -residuals[-1, user_order(self.order, len(self.exog_names), self.intercept)], rate / shape

    def posterior(self, node: int) -> Posterior:
        """In the data's units and the user's order."""
        residuals, inverse_pivots, shape, rate = self._regressions(node)
        n_exog = len(self.exog_names)
        plain = plain_basis(self.prior, self.order, n_exog)
        residuals *= plain[UNIT]
        residuals[:, 0] -= residuals @ plain[ANCHOR]
        columns, scale = user_order(self.order, n_exog, self.intercept), self.noise[SCALE]
        root = residuals[:-1, columns].T * np.sqrt(inverse_pivots)
        return Posterior(-scale * residuals[-1, columns], root, shape, scale**2 * rate)

    def _names(self) -> list[str]:
        lags = [f"lag{lag}" for lag in range(1, self.order + 1)]
        own = {"count", "const", "variance", *lags}
        exog = [f"exog_{name}" if name in own else name for name in self.exog_names]
        return ["const"] * self.intercept + lags + exog + ["variance"]


class DifferencedARNodes(ARNodes):
    """An AR on the differences, with contexts from them too, that predicts the series itself."""

    signal_name = "move"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # The last differences, then the last value.
        self.memory = np.zeros(self.order + 1)

    @property
    def description(self) -> str:  # type: ignore[override]
        return super().description + " on differences"

    def advance(self, y: Floats, exog: Floats | None) -> Rows:
        levels = np.concatenate((self.memory[-1:], y[:-1]))
        window = np.concatenate((self.memory[:-1], y - levels))
        self.memory = np.concatenate((window[len(y) :], y[-1:]))
        return Rows(window, NO_EXOG if exog is None else exog, levels)

    def upcoming(self, exog: Floats | None) -> Rows:
        return AdditiveNodes.upcoming(self, exog)

    def signal(self, y: Floats, rows: Rows) -> Floats:
        return rows.window[self.order :]

    def simulate(self, trie: Trie, journey: Journey) -> Paths:
        moves, parameters = super().simulate(trie, journey)
        samples = self.memory[-1] + moves.cumsum(axis=1)
        parameters["loc"][:, 0] += self.memory[-1]
        parameters["loc"][:, 1:] += samples[:, :-1]
        return Paths(samples, parameters)
