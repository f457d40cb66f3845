"""The next step as a mixture of multivariate t distributions, as a vector autoregression gives it."""

import math

import numpy as np

from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.joint.protocol import JointStep
from bctx_fast.joint.scenarios import SCORE_CAP, Sampling, Scenarios, stratified_scores, t_of_normal
from bctx_fast.utils.types import Floats, Ints

# Components with less weight than this get no scenarios.
_LEAST_WEIGHT = 1e-6
# A component's scenarios are in proportion to its weight, but at least this many.
_FEWEST_SCENARIOS = 128
# The formulas give NaN at infinite df, and the normal's values at this.
_MOST_DF = 1e7


class StudentStep(JointStep):
    """c components over k series: `log_weights` (c,), `loc` (c, k), the scale matrices `scale` (c, k, k), `df` (c,)."""

    def __init__(self, log_weights: Floats, loc: Floats, scale: Floats, df: Floats) -> None:
        self.series = np.arange(loc.shape[1])
        self._log_weights = log_weights
        self._loc = loc
        self._scale = scale
        self._df = np.minimum(df, _MOST_DF)

    def margins(self) -> Mixture:
        count = len(self.series)
        parameters = {
            "loc": self._loc.T.ravel(),
            "scale": np.sqrt(np.einsum("cii->ic", self._scale)).ravel(),
            "df": np.tile(self._df, count),
        }
        return Mixture.of(StudentT(), np.tile(self._log_weights, (count, 1)), parameters)

    def covariance(self) -> Floats:
        """By the law of total variance. A component with 2 df or fewer has none, and counts as if it had 3."""
        weights = np.exp(self._log_weights)
        weights /= weights.sum()
        df = np.where(self._df > 2, self._df, 3.0)
        apart = self._loc - weights @ self._loc
        return np.einsum("c,cij->ij", weights * df / (df - 2), self._scale) + (weights * apart.T) @ apart

    def log_density(self, values: Floats) -> float:
        from scipy.special import gammaln

        known = np.flatnonzero(~np.isnan(values))
        count = len(known)
        roots = np.linalg.cholesky(self._scale[:, known][:, :, known])
        errors = values[known] - self._loc[:, known]
        distances = np.sum(np.linalg.solve(roots, errors[..., None]) ** 2, axis=(1, 2))
        df = self._df
        constants = gammaln((df + count) / 2) - gammaln(df / 2) - count / 2 * np.log(math.pi * df)
        log_roots = np.log(np.einsum("cii->ci", roots)).sum(axis=1)
        log_densities = constants - log_roots - (df + count) / 2 * np.log1p(distances / df)
        return float(np.logaddexp.reduce(self._log_weights + log_densities))

    def exact_sum(self, places: Ints, amounts: Floats) -> Mixture:
        scale = np.sqrt(self._scale[:, places][:, :, places] @ amounts @ amounts)
        parameters = {"loc": self._loc[:, places] @ amounts, "scale": scale, "df": self._df}
        return Mixture.of(StudentT(), self._log_weights[None], parameters)

    def scenarios(self, places: Ints, amounts: Floats, compounds_logs: bool, sampling: Sampling) -> Scenarios:
        """Each component is stratified on its own."""
        values = []
        probabilities = []
        for component in np.flatnonzero(self._log_weights > math.log(_LEAST_WEIGHT)):
            weight = math.exp(self._log_weights[component])
            df = float(self._df[component])
            scale = self._scale[component][np.ix_(places, places)]
            own = sampling._replace(draws=max(round(weight * sampling.draws), _FEWEST_SCENARIOS))
            drawn = stratified_scores(np.linalg.cholesky(scale), np.zeros(len(places)), df, amounts, own)
            cap = t_of_normal(np.array(SCORE_CAP), df) * np.sqrt(np.diag(scale))
            values.append(self._loc[component, places] + np.clip(drawn.values, -cap, cap))
            probabilities.append(weight * drawn.probabilities)
        joined = np.vstack(values)
        weights = np.concatenate(probabilities)
        return Scenarios(np.expm1(joined) if compounds_logs else joined, weights / weights.sum())
