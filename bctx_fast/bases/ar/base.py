"""The AR base model of one fit. `kernels` gives its formulas."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bctx_fast.bases.ar import dense, kernels, single
from bctx_fast.bases.ar.batched import score_many
from bctx_fast.bases.ar.bridge import Bridge, spoilt_sums
from bctx_fast.bases.ar.kernels import ANCHOR, LAM, MIXING, SCALE, TAU, UNIT, VARIANCE, System, Window
from bctx_fast.bases.ar.levelled import walk_levels
from bctx_fast.bases.ar.priors import Prior
from bctx_fast.bases.ar.sampling import ARSampler
from bctx_fast.bases.ar.system import NO_EXOG, plain_basis, user_order
from bctx_fast.bases.base import ALL_SCORED, AdditiveBase, Drawing, Estimate
from bctx_fast.data.series import Observed
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Contexts, Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.features.trail import Trail
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# An update this many of the prior's scales from the fitted level is checked for loss of precision.
_FAR = 1e5
# It is refused if rounding may move a log Pe by this many nats.
_MOST_ROUNDING = 0.01
# From this many, nodes are scored batched. A short series never waits for that kernel to compile.
_MANY_NODES = 20_000
# A gamma draw of small shape can underflow to 0, and is a divisor.
_LEAST_GAMMA = 1e-100


def _window_of(rows: Rows) -> Window:
    exog = NO_EXOG if rows.exog is None else rows.exog
    scored = ALL_SCORED if rows.scored is None else rows.scored
    return Window(rows.regressors, exog, scored)


class Conjugate(NamedTuple):
    """coefficients = center + deviation * root @ normals, and variance ~ InvGamma(shape, rate)."""

    center: Floats
    root: Floats
    shape: float
    rate: float


class _Regressions(NamedTuple):
    """A node's LDL' factorisation, read as regressions, in the prior's units."""

    # Shape (k, k). Row j weighs the columns to give column j less its regression on the earlier ones.
    residuals: Floats
    inverse_pivots: Floats
    # The variance's posterior is InvGamma(shape, rate).
    shape: float
    rate: float


class ARBase(AdditiveBase):
    """A linear regression on a constant, exog and the series' own lags, with a conjugate prior."""

    kind = "ar"
    family = StudentT()
    walks = True
    walks_scores = True
    gains_are_densities = True
    has_bridge = True

    def __init__(
        self,
        order: int,
        intercept: bool,
        exog_names: Sequence[str],
        prior: Prior,
        system: System,
        stats: Floats | None = None,
        spoilt: Floats | None = None,
    ) -> None:
        self.order = order
        self.intercept = intercept
        self.exog_names = tuple(exog_names)
        self.prior = prior
        self.system = system
        k = system.basis.shape[1]
        self.stats = np.zeros((ROOT + 1, k * (k + 1) // 2)) if stats is None else stats
        # The statistics of the scored rows that had an imputed lag, if there were any. It is replaced, never changed.
        self.spoilt = spoilt

    def to_state(self) -> State:
        return {
            "order": self.order,
            "intercept": self.intercept,
            "exog_names": self.exog_names,
            "prior": self.prior,
            "basis": self.system.basis,
            "packed_prior": self.system.prior,
            "noise": self.system.noise,
            "stats": self.stats,
            "spoilt": self.spoilt,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        system = System(state.pop("basis"), state.pop("packed_prior"), state.pop("noise"))
        return cls(**state, system=system)

    def blank(self) -> Self:
        twin = super().blank()
        twin.spoilt = None
        return twin

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        exog = NO_EXOG if rows.exog is None else rows.exog
        kernels.accumulate(rows.regressors, exog, self.system.basis, leaves, self.stats)
        if rows.scored is not None:
            # Missing values were added to the unseen node, which must stay empty.
            self.stats[UNSEEN] = 0.0

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        basis, packed, noise = self.system
        if len(nodes) >= _MANY_NODES:
            score_many(self.stats, nodes, self.system, trie.scores)
        else:
            kernels.score(self.stats, nodes, packed, noise, trie.scores, basis.shape[1])

    def _is_near(self, value: float) -> bool:
        """Whether this value can be taken in with no check of the precision."""
        basis = self.system.basis
        return abs(value - basis.item(ANCHOR, -1)) * basis.item(UNIT, -1) <= _FAR

    def check_precision(self, y: Floats, nodes: Ints) -> None:
        if self._is_near(y.min()) and self._is_near(y.max()):
            return
        k = self.system.basis.shape[1]
        if kernels.worst_rounding(self.stats, nodes, self.system, np.empty(k * k + k)) > _MOST_ROUNDING:
            raise InputError(
                "The new values lie so far from the level that was fitted that sums of squares would lose "
                "their digits. Check their units, or fit the values after the shift on their own."
            )

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        parameters, _ = self._visit(paths, rows, 0, plug_in)
        return parameters

    def walk(self, trie: Trie, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        return self._visit(paths, rows, block, plug_in)

    def _visit(self, paths: Ints, rows: Rows, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        out = np.empty((4, paths.size))
        kernels.walk(_window_of(rows), self.system, self.stats, paths, block, plug_in, out)
        loc, scale, df, gains = out
        return {"loc": loc, "scale": scale, "df": df}, gains

    def sampler(self, trie: Trie, drawing: Drawing) -> ARSampler:
        return ARSampler.of(self.stats, self.system, trie.parent, drawing)

    def conditionals(self, sampler: ARSampler, loc: Floats, scale: Floats) -> Parameters:
        """Given its parameters, a step is normal."""
        return {"loc": loc, "scale": scale, "df": np.full((1, 1), np.inf)}

    # Imputed lags

    def note_gaps(self, trail: Trail) -> None:
        sums = spoilt_sums(trail, self.system.basis)
        self.spoilt = sums if self.spoilt is None else self.spoilt + sums

    def bridge(self, trail: Trail, block: int, plug_in: bool) -> Parameters:
        return Bridge(self.system, self.stats[ROOT], self.spoilt).predict(trail, block, plug_in)

    def impose(self, parameters: Parameters, slots: Ints, bridged: Parameters) -> None:
        for name, values in bridged.items():
            parameters[name][slots] = values

    def lag_errors(self, trail: Trail, plug_in: bool) -> tuple[Floats, Floats]:
        return Bridge(self.system, self.stats[ROOT], self.spoilt).lag_errors(trail, plug_in)

    # Fast paths

    def fuses_with(self, pipeline: Pipeline) -> bool:
        return pipeline.contexts.cuts is not None and not self.exog_names

    def absorb_one(
        self, trie: Trie, pipeline: Pipeline, cursor: Cursor, value: float, journal: Journal
    ) -> Cursor | None:
        # `previous` is 0 unless the pipeline takes differences.
        modelled = value - cursor.previous
        needed = trie.size + trie.depth
        if needed > len(trie.parent) or needed > len(self.stats) or not self._is_near(modelled):
            return None
        memory = cursor.memory.copy()
        symbols = cursor.symbols.copy()
        single.absorb(trie, self.stats, self.system, (memory, symbols, pipeline.contexts.cuts), modelled, journal)
        return Cursor(memory, symbols, value if pipeline.differenced else 0.0)

    def forecast_one(self, trie: Trie, pipeline: Pipeline, cursor: Cursor) -> Mixture:
        past = (cursor.memory, cursor.symbols, pipeline.contexts.cuts)
        out = single.forecast(trie, self.stats, self.system, past)
        loc = out[single.LOC]
        if pipeline.differenced:
            loc = loc + cursor.previous
        parameters = {"loc": loc, "scale": out[single.SPREAD], "df": out[single.DF]}
        return Mixture(self.family, 1, single.one_step(trie.depth), out[single.LOG_WEIGHT], parameters)

    def direct_span(self, trie: Trie, pipeline: Pipeline, data: Observed) -> range | None:
        n = len(data.values)
        if n < dense.LONG or not self.fuses_with(pipeline):
            return None
        reads_own_values = data.imputed_variance is None and data.context is None and not pipeline.differenced
        if not reads_own_values or not dense.fits(self.order, len(pipeline.contexts.thresholds), trie.depth):
            return None
        # The kernel loads a whole SIMD vector at each row, so it stops short of the end.
        return range(max(trie.depth, self.order, 1), n - WIDTH)

    def add_direct(self, trie: Trie, pipeline: Pipeline, y: Floats, span: range) -> None:
        cuts = pipeline.contexts.cuts
        assert cuts is not None
        contexts, sums = dense.dense_sums(y, span.start, span.stop, self.system.basis, cuts, trie.depth)
        leaves = trie.route(Contexts(contexts.ravel(), trie.depth, len(sums)), None)
        self.make_room(trie)
        self.stats[leaves] += sums

    def walk_scores(self, trie: Trie, leaves: Ints, rows: Rows) -> Floats:
        return walk_levels(_window_of(rows), self.system, self.stats, trie, leaves)

    # Describing states

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"AR({self.order})" if self.intercept else f"AR({self.order}) without intercept"

    def count(self, node: int) -> int:
        return int(self.stats[node, 0])

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        """Posterior modes with equal-tailed intervals. Coefficients are Student t, or normal at a known variance."""
        from scipy import special

        center, root, shape, rate = self.posterior(node)
        tail = (1 - level) / 2
        known_variance = self.system.noise[VARIANCE]
        if known_variance:
            reach = -special.ndtri(tail) * math.sqrt(known_variance)
            variance = Estimate(known_variance, known_variance, known_variance)
        else:
            reach = -special.stdtrit(2 * shape, tail) * math.sqrt(rate / shape)
            lower, upper = rate / special.gammainccinv(shape, [tail, 1 - tail])
            variance = Estimate(rate / (shape + 1), lower, upper)
        margins = reach * np.linalg.norm(root, axis=1)
        coefficients = map(Estimate, center, center - margins, center + margins)
        return dict(zip(self._names(), [*coefficients, variance], strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        center, root, shape, rate = self.posterior(node)
        variance = self.system.noise[VARIANCE]
        if not variance:
            variance = rate / max(rng.gamma(shape), _LEAST_GAMMA)
        coefficients = center + math.sqrt(variance) * root @ rng.standard_normal(root.shape[1])
        return dict(zip(self._names(), [*coefficients, variance], strict=True))

    def _regressions(self, node: int) -> _Regressions:
        """Invert L by forward substitution, and undo any whitening of the rows."""
        basis, _, noise = self.system
        k = basis.shape[1]
        factor = np.zeros(k * k + k)
        kernels.factor_of(self.stats, node, self.system, factor)
        table = factor[: k * k].reshape(k, k)
        residuals = basis[MIXING:].copy() if len(basis) > MIXING else np.eye(k)
        for j in range(1, k):
            residuals[j] -= table[j, :j] @ residuals[:j]
        shape = noise[TAU] + self.stats[node, 0] / 2
        rate = noise[LAM] + table[-1, -1] / 2
        return _Regressions(residuals, factor[k * k : -1], shape, rate)

    def standard_estimates(self, node: int) -> tuple[Floats, float]:
        """The coefficients and the variance, in the prior's units."""
        residuals, _, shape, rate = self._regressions(node)
        columns = user_order(self.order, len(self.exog_names), self.intercept)
        return -residuals[-1, columns], rate / shape

    def posterior(self, node: int) -> Conjugate:
        """A node's posterior, in the data's units and the user's order of coefficients."""
        residuals, inverse_pivots, shape, rate = self._regressions(node)
        n_exog = len(self.exog_names)
        plain = plain_basis(self.prior, self.order, n_exog)
        residuals *= plain[UNIT]
        residuals[:, 0] -= residuals @ plain[ANCHOR]
        columns = user_order(self.order, n_exog, self.intercept)
        scale = self.system.noise[SCALE]
        root = residuals[:-1, columns].T * np.sqrt(inverse_pivots)
        return Conjugate(-scale * residuals[-1, columns], root, shape, scale**2 * rate)

    def _names(self) -> list[str]:
        """The parameters' names. An exog column that clashes with one of ours gets a prefix."""
        constant = ["const"] if self.intercept else []
        lags = [f"lag{lag}" for lag in range(1, self.order + 1)]
        taken = {"count", "const", "variance", *lags}
        exog = [f"exog_{name}" if name in taken else name for name in self.exog_names]
        return [*constant, *lags, *exog, "variance"]
