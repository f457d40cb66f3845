"""The AR base model of one fit."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.bases.ar import kernels
from bctx_fast.bases.ar.batched import score_many
from bctx_fast.bases.ar.kernels import ANCHOR, LAM, MIXING, SCALE, TAU, UNIT, VARIANCE, System, Window
from bctx_fast.bases.ar.priors import Prior
from bctx_fast.bases.ar.sampling import ARSampler
from bctx_fast.bases.ar.system import NO_EXOG, plain_basis, user_order
from bctx_fast.bases.base import ALL_SCORED, AdditiveBase, Drawing, Estimate
from bctx_fast.distributions.families import StudentT
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Updates this many deviations away are checked, and refused if rounding may move a log Pe by this much.
_FAR, _MOST_ROUNDING = 1e5, 0.01
# From this many, nodes are scored batched. A short series never waits for that kernel to compile.
_MANY_NODES = 20_000


def window_of(rows: Rows) -> Window:
    exog, scored = NO_EXOG if rows.exog is None else rows.exog, ALL_SCORED if rows.scored is None else rows.scored
    return Window(rows.regressors, exog, scored)


class Conjugate(NamedTuple):
    """coefficients = center + deviation * root @ normals, and variance ~ InvGamma(shape, rate)."""

    center: Floats
    root: Floats
    shape: float
    rate: float


class ARBase(AdditiveBase):
    family = StudentT()

    kind = "ar"
    walks = gains_are_densities = True

    def __init__(
        self,
        order: int,
        intercept: bool,
        exog_names: Sequence[str],
        prior: Prior,
        system: System,
        stats: Floats | None = None,
    ) -> None:
        self.order, self.intercept, self.exog_names, self.prior = order, intercept, tuple(exog_names), prior
        self.system, k = system, system.basis.shape[1]
        self.stats = np.zeros((ROOT + 1, k * (k + 1) // 2)) if stats is None else stats

    def to_state(self) -> State:
        basis, packed, noise = self.system
        settings = {
            "order": self.order,
            "intercept": self.intercept,
            "exog_names": self.exog_names,
            "prior": self.prior,
        }
        return settings | {"basis": basis, "packed_prior": packed, "noise": noise, "stats": self.stats}

    @classmethod
    def from_state(cls, state: State) -> Self:
        system = System(state.pop("basis"), state.pop("packed_prior"), state.pop("noise"))
        return cls(**state, system=system)

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        exog = NO_EXOG if rows.exog is None else rows.exog
        kernels.accumulate(rows.regressors, exog, self.system.basis, leaves, self.stats)
        if rows.scored is not None:
            self.stats[UNSEEN] = 0.0

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        basis, packed, noise = self.system
        if len(nodes) >= _MANY_NODES:
            score_many(self.stats, nodes, self.system, trie.scores)
        else:
            kernels.score(self.stats, nodes, packed, noise, trie.scores, basis.shape[1])

    def is_near(self, value: float) -> bool:
        """Whether this value can be taken in with no check of the precision."""
        basis = self.system.basis
        return abs(value - basis.item(ANCHOR, -1)) * basis.item(UNIT, -1) <= _FAR

    def check_precision(self, y: Floats, nodes: Ints) -> None:
        basis = self.system.basis
        far = max(y.max() - basis[ANCHOR, -1], basis[ANCHOR, -1] - y.min())
        if far * basis[UNIT, -1] > _FAR:
            k = basis.shape[1]
            if kernels.worst_rounding(self.stats, nodes, self.system, np.empty(k * k + k)) > _MOST_ROUNDING:
                raise InputError(
                    "The new values lie so far from the level that was fitted that sums of squares would lose "
                    "their digits. Check their units, or fit the values after the shift on their own."
                )

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        return self._visit(paths, rows, 0, plug_in)[0]

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        return self._visit(paths, rows, block, plug_in)

    def _visit(self, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        out = np.empty((4, paths.size))
        kernels.walk(window_of(rows), self.system, self.stats, paths, block, plug_in, out)
        return {"loc": out[0], "scale": out[1], "df": out[2]}, out[3]

    def sampler(self, trie: Trie, drawing: Drawing) -> ARSampler:
        return ARSampler.of(self.stats, self.system, trie.parent, drawing)

    def conditionals(self, sampler: Any, loc: Floats, scale: Floats) -> Parameters:
        return {"loc": loc, "scale": scale, "df": np.full((1, 1), np.inf)}

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"AR({self.order})" + ("" if self.intercept else " without intercept")

    def count(self, node: int) -> int:
        return int(self.stats[node, 0])

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        from scipy import special

        center, root, shape, rate = self.posterior(node)
        tail = (1 - level) / 2
        if known := self.system.noise[VARIANCE]:
            reach, variance = -special.ndtri(tail) * math.sqrt(known), Estimate(known, known, known)
        else:
            reach = -special.stdtrit(2 * shape, tail) * math.sqrt(rate / shape)
            variance = Estimate(rate / (shape + 1), *rate / special.gammainccinv(shape, [tail, 1 - tail]))
        margins = reach * np.linalg.norm(root, axis=1)
        coefficients = map(Estimate, center, center - margins, center + margins)
        return dict(zip(self._names(), [*coefficients, variance], strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        center, root, shape, rate = self.posterior(node)
        variance = self.system.noise[VARIANCE] or rate / max(rng.gamma(shape), 1e-100)
        coefficients = center + math.sqrt(variance) * root @ rng.standard_normal(root.shape[1])
        return dict(zip(self._names(), [*coefficients, variance], strict=True))

    def _regressions(self, node: int) -> tuple[Floats, Floats, float, float]:
        """Each column less its regression on the earlier ones, the inverse pivots, and the variance's posterior."""
        k = self.system.basis.shape[1]
        factor = np.zeros(k * k + k)
        kernels.factor_of(self.stats, node, self.system, factor)
        table = factor[: k * k].reshape(k, k)
        residuals = np.eye(k) if len(self.system.basis) == MIXING else self.system.basis[MIXING:].copy()
        for j in range(1, k):
            residuals[j] -= table[j, :j] @ residuals[:j]
        return (
            residuals,
            factor[k * k : -1],
            self.system.noise[TAU] + self.stats[node, 0] / 2,
            self.system.noise[LAM] + table[-1, -1] / 2,
        )

    def standard_estimates(self, node: int) -> tuple[Floats, float]:
        """The coefficients and the variance, in the prior's units."""
        residuals, _, shape, rate = self._regressions(node)
        return -residuals[-1, user_order(self.order, len(self.exog_names), self.intercept)], rate / shape

    def posterior(self, node: int) -> Conjugate:
        """In the data's units and the user's order."""
        residuals, inverse_pivots, shape, rate = self._regressions(node)
        n_exog = len(self.exog_names)
        plain = plain_basis(self.prior, self.order, n_exog)
        residuals *= plain[UNIT]
        residuals[:, 0] -= residuals @ plain[ANCHOR]
        columns, scale = user_order(self.order, n_exog, self.intercept), self.system.noise[SCALE]
        root = residuals[:-1, columns].T * np.sqrt(inverse_pivots)
        return Conjugate(-scale * residuals[-1, columns], root, shape, scale**2 * rate)

    def _names(self) -> list[str]:
        lags = [f"lag{lag}" for lag in range(1, self.order + 1)]
        own = {"count", "const", "variance", *lags}
        exog = [f"exog_{name}" if name in own else name for name in self.exog_names]
        return ["const"] * self.intercept + lags + exog + ["variance"]
