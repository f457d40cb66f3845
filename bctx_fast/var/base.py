"""The base model of BCT-VAR: a vector autoregression with a normal inverse Wishart prior."""

from typing import NamedTuple

import numpy as np

from bctx_fast.bases.base import AdditiveBase, Estimate
from bctx_fast.distributions.families import StudentT
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.utils.types import Bools, Floats, Ints, Parameters, State
from bctx_fast.var import kernels
from bctx_fast.var.kernels import COUNT, Predictives
from bctx_fast.var.priors import NormalInverseWishart
from bctx_fast.var.system import build_system


class StatePosterior(NamedTuple):
    """One state's posterior in the data's units: S ~ InvWishart(df, psi), and B ~ MatrixNormal(mean, root root', S)."""

    # Shape (regressors, series).
    mean: Floats
    root: Floats
    df: float
    psi: Floats

    @property
    def modal_covariance(self) -> Floats:
        return self.psi / (self.df + len(self.psi) + 1)


class VARBase(AdditiveBase):
    """y = B'z + e with e ~ Normal(0, S), for a vector y. `kernels` has the formulas."""

    kind = "var"
    # That of each series. The parameters of a predictive are those of `Predictives`, for all series together.
    family = StudentT()

    def __init__(
        self,
        labels: tuple[str, ...],
        order: int,
        intercept: bool,
        prior: NormalInverseWishart,
        stats: Floats | None = None,
    ) -> None:
        """`labels` are the series' names as text, and `prior` is resolved."""
        self.labels = labels
        self.order = order
        self.intercept = intercept
        self.prior = prior
        self.system = build_system(prior, len(labels), order, intercept)
        self.description = f"VAR({order})" if intercept else f"VAR({order}) with no intercept"
        self.width = len(self.system.pivots)
        self.stats = np.zeros((ROOT + 1, self.width * (self.width + 1) // 2)) if stats is None else stats

    def to_state(self) -> State:
        return {
            "labels": self.labels,
            "order": self.order,
            "intercept": self.intercept,
            "prior": self.prior,
            "stats": self.stats,
        }

    def attach(self, trie: Trie) -> None:
        super().attach(trie)
        if self.stats.shape[1:] != (self.width * (self.width + 1) // 2,):
            raise TypeError("its statistics do not suit its model")

    # Learning

    def add(self, trie: Trie, leaves: Ints, rows: Rows) -> None:
        kernels.add_rows(rows.regressors, leaves, self.system, self.stats, np.empty(self.width))

    def score_statistics(self, trie: Trie, nodes: Ints) -> None:
        kernels.score_nodes(self.stats, nodes, self.system, trie.scores, np.empty((self.width, self.width)))

    # Forecasting

    def predict(self, paths: Ints, rows: Rows, plug_in: bool) -> Parameters:
        is_learnt = np.zeros(len(paths), bool)
        predictives, _ = self.forecast_rows(paths, rows, np.zeros(rows.regressors.shape), is_learnt, plug_in)
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in predictives._asdict().items()}

    def forecast_rows(
        self, paths: Ints, rows: Rows, variances: Floats, is_learnt: Bools, plug_in: bool
    ) -> tuple[Predictives, Floats]:
        """The predictives and the gains of `kernels.forecast_rows`."""
        k = len(self.labels)
        out = Predictives(np.empty((*paths.shape, k)), np.empty((*paths.shape, k, k)), np.empty(paths.shape))
        paths = np.ascontiguousarray(paths)
        gains = kernels.forecast_rows(
            rows.regressors, variances, paths, is_learnt, self.system, self.stats, plug_in, out
        )
        return out, gains

    # Describing

    def count(self, node: int) -> int:
        return int(self.stats[node, COUNT])

    def regressor_names(self) -> list[str]:
        constant = ["const"] if self.intercept else []
        return constant + [f"{label} lag{lag}" for lag in range(1, self.order + 1) for label in self.labels]

    def posterior(self, node: int) -> StatePosterior:
        """The posterior at a node. Without an intercept, a prior's centre is a fixed constant that is left out."""
        from scipy.linalg import solve_triangular

        system = self.system
        d = self.width - len(self.labels)
        factor = np.zeros((self.width, self.width))
        kernels.factorise(self.stats[node], system, factor)
        inverse = solve_triangular(factor[:d, :d], np.eye(d), lower=True)

        # From error-correction form to plain lags, still in standard units.
        root = system.basis[:d, :d].T @ inverse.T
        mean = root @ factor[d:, :d].T - system.basis[d:, :d].T

        # The regressors in standard units are `standardising` times those in the data's.
        lag_scales = np.tile(system.scale, self.order)
        standardising = np.diag(np.append(1.0, 1 / lag_scales))
        standardising[1:, 0] = -np.tile(system.center, self.order) / lag_scales
        mean = standardising.T @ mean * system.scale
        mean[0] += system.center
        root = standardising.T @ root

        noise_root = factor[d:, d:] * system.scale[:, None]
        first = 0 if self.intercept else 1
        return StatePosterior(mean[first:], root[first:], system.df + self.count(node), noise_root @ noise_root.T)

    def _parameter_names(self) -> list[str]:
        """Each equation's coefficients and then its variance."""
        return [f"{label}: {name}" for label in self.labels for name in (*self.regressor_names(), "variance")]

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        """Marginal modes with equal-tailed intervals. A coefficient is Student t, and a variance inverse gamma."""
        from scipy import special

        mean, root, df, psi = self.posterior(node)
        tail = (1 - level) / 2
        shape = (df - len(psi) + 1) / 2
        estimates: list[Estimate] = []
        for coefficients, rate in zip(mean.T, psi.diagonal() / 2, strict=True):
            margins = -special.stdtrit(2 * shape, tail) * np.sqrt(rate / shape) * np.linalg.norm(root, axis=1)
            estimates += map(Estimate, coefficients, coefficients - margins, coefficients + margins)
            lower, upper = rate / special.gammainccinv(shape, [tail, 1 - tail])
            estimates.append(Estimate(rate / (shape + 1), lower, upper))
        return dict(zip(self._parameter_names(), estimates, strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        """The parameters of `estimates`, and then the covariance of each pair of series."""
        from scipy import stats

        mean, root, df, psi = self.posterior(node)
        covariance = np.atleast_2d(stats.invwishart.rvs(df, psi, random_state=rng))
        scores = rng.standard_normal((root.shape[1], len(psi)))
        coefficients = mean + root @ scores @ np.linalg.cholesky(covariance).T
        by_equation = np.vstack((coefficients, covariance.diagonal())).T
        drawn = dict(zip(self._parameter_names(), by_equation.ravel().tolist(), strict=True))
        for i, j in zip(*np.triu_indices(len(psi), 1), strict=True):
            drawn[f"{self.labels[i]}, {self.labels[j]}: covariance"] = float(covariance[i, j])
        return drawn
