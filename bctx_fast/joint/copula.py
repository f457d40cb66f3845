"""The next step and the paths of a t copula, from each series' own distribution and their correlation."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths
from bctx_fast.joint.correlation import Correlation, DrawSeries, Prospect
from bctx_fast.joint.likelihood import copula_log_density, normal_scores, t_scores
from bctx_fast.joint.margins import Margins
from bctx_fast.joint.protocol import JointPaths, JointStep
from bctx_fast.joint.scenarios import SCORE_CAP, Sampling, Scenarios, mixing_draws, stratified_scores
from bctx_fast.joint.spans import over_spans, stretch_weights
from bctx_fast.panel.seeds import series_seed
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# A margin is interpolated between its quantiles at evenly spaced normal scores. They reach one step past the cap.
_KNOT_STEP = SCORE_CAP / 10
_KNOTS = _KNOT_STEP * np.arange(-11, 12)
# Components of a margin with a lower log weight than this are left out of those quantiles.
_NEGLIGIBLE = -12.0
# The intervals of the table that turns t scores into normal ones.
_INTERVALS = 4096
# A one-step log return stops here, so that its exponential is finite.
_MOST_LOG_RETURN = 100.0


@lru_cache(maxsize=16)
def _normal_table(df: float) -> tuple[Floats, float]:
    """The normal scores of evenly spaced t scores from -reach to reach, and that reach, which is the cap's."""
    from scipy.special import ndtri, stdtr

    reach = float(t_scores(np.array(SCORE_CAP), df))
    return ndtri(stdtr(df, np.linspace(-reach, reach, _INTERVALS + 1))), reach


@jit(inline=True)
def _normal_score(table: Floats, reach: float, score: float) -> float:
    """The normal score of a t score, capped, by linear interpolation in a `_normal_table`."""
    place = (min(max(score, -reach), reach) + reach) * (_INTERVALS / (2 * reach))
    below = min(int(place), _INTERVALS - 1)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@jit()
def _to_normal_scores(table: Floats, reach: float, scores: Floats) -> None:
    for k in range(len(scores)):
        scores[k] = _normal_score(table, reach, scores[k])


@jit()
def _to_values(table: Floats, reach: float, knots: Floats, scores: Floats) -> None:
    """Replace t scores, by draw and series, with the series' quantiles at their levels.

    Row i of `knots` has series i's quantiles at `_KNOTS`, and a Catmull-Rom spline runs through them.
    """
    middle = knots.shape[1] // 2
    for draw in range(len(scores)):
        for i in range(len(knots)):
            place = _normal_score(table, reach, scores[draw, i]) * (1 / _KNOT_STEP) + middle
            at = min(max(int(place), 1), knots.shape[1] - 3)
            x = place - at
            start = knots[i, at]
            rise = knots[i, at + 1] - start
            first_slope = (knots[i, at + 1] - knots[i, at - 1]) / 2
            last_slope = (knots[i, at + 2] - start) / 2
            cubic = first_slope + last_slope - 2 * rise
            scores[draw, i] = start + x * (first_slope + x * (rise - first_slope - cubic + x * cubic))


class CopulaStep(JointStep):
    """`margins` has a step for each of `series`, and `prospect` their correlation over one date.

    `spans` has the number of dates that each one's value spans, by default 1.
    """

    def __init__(
        self, series: Ints, margins: Mixture, prospect: Prospect, df: float, spans: Ints | None = None
    ) -> None:
        self.spans = np.ones(len(series), int) if spans is None else spans
        self.series = series
        self.prospect = prospect
        self.df = df
        self._margins = margins

    def margins(self) -> Mixture:
        return self._margins

    def _correlation(self, places: Ints) -> Correlation:
        return over_spans(self.prospect.correlation().among(places), self.spans[places])

    @cached_property
    def _knots(self) -> Floats:
        """Each series' quantiles at `_KNOTS`, shape (series, knots)."""
        from scipy.special import ndtr

        margins = self._margins.above(_NEGLIGIBLE)
        levels = ndtr(_KNOTS).repeat(margins.n)
        return np.ascontiguousarray(Mixture.chain([margins] * len(_KNOTS)).quantile(levels).reshape(len(_KNOTS), -1).T)

    def covariance(self) -> Floats:
        """The copula's correlation, with the margins' variances. One that is infinite is that of the capped margin."""
        _, variances = self._margins.moments()
        if not np.isfinite(variances).all():
            weights = np.exp(-(_KNOTS**2) / 2)
            weights /= weights.sum()
            capped = (self._knots - (self._knots @ weights)[:, None]) ** 2 @ weights
            variances = np.where(np.isfinite(variances), variances, capped)
        deviations = np.sqrt(variances)
        return self._correlation(np.arange(len(self.series))).matrix() * np.outer(deviations, deviations)

    def log_density(self, values: Floats) -> float:
        known = np.flatnonzero(~np.isnan(values))
        filled = np.nan_to_num(values)
        scores = t_scores(normal_scores(self._margins.cdf(filled)[known]), self.df)
        distance, log_determinant = self._correlation(known).distance_and_log_determinant(scores)
        of_margins = self._margins.log_density(filled)[known].sum()
        return float(of_margins + copula_log_density(scores, distance, log_determinant, self.df))

    def scenarios(self, places: Ints, amounts: Floats, compounds_logs: bool, sampling: Sampling) -> Scenarios:
        knots = self._knots[places]
        if compounds_logs:
            knots = np.expm1(np.minimum(knots, _MOST_LOG_RETURN))
        # A position's part in the direction is its amount times its spread, between the scores -1.9 and 1.9.
        middle = len(_KNOTS) // 2
        direction = amounts * (knots[:, middle + 4] - knots[:, middle - 4])
        loadings, unique = self._correlation(places)
        drawn = stratified_scores(loadings, unique, self.df, direction, sampling)
        _to_values(*_normal_table(self.df), knots, drawn.values)
        return drawn


class GivenNoise(Noise):
    """Hands a model's simulator these normal scores, shape (horizon, paths), in place of its own."""

    def __init__(self, scores: Floats, rng: np.random.Generator) -> None:
        super().__init__(1, len(scores), rng)
        self._scores = scores

    def take(self, n: int) -> tuple[Floats, Ints]:
        scores = self._scores[:, self._taken : self._taken + n].copy()
        self._taken += n
        return scores, self.rng.integers(0, 2**64, n, dtype=np.uint64)


class CopulaPaths(JointPaths):
    """Each series' own simulator runs on scores that the copula has joined, so its volatility follows its path.

    What the series share is drawn once, and each series is then simulated alone, when it is asked for.
    """

    def __init__(self, margins: Margins, step: CopulaStep, request: Request, seed: list[int]) -> None:
        self._margins = margins
        self._step = step
        self._request = request
        self._seed = seed

    def __reduce__(self) -> tuple[Any, ...]:
        return CopulaPaths, (self._margins, self._step, self._request, self._seed)

    @cached_property
    def _shared(self) -> tuple[Floats, DrawSeries]:
        rng = np.random.default_rng(self._seed)
        mixing = mixing_draws(self._step.df, (self._request.horizon, self._request.paths), rng)
        return mixing, self._step.prospect.simulate(mixing, rng)

    def of(self, place: int) -> Paths:
        mixing, draw = self._shared
        series = int(self._step.series[place])
        name = self._margins.history.kept.names[series]
        rng = np.random.default_rng([*self._seed, series_seed(0, name)])
        normals = draw(place, rng)
        if self._step.spans[place] > self._step.spans.min():
            normals[0] = self._with_missed_dates(normals[0], place, rng)
        scores = mixing * normals
        _to_normal_scores(*_normal_table(self._step.df), scores.reshape(-1))
        return self._margins.paths(series, self._request, GivenNoise(scores, rng))

    def _with_missed_dates(self, latest: Floats, place: int, own_rng: np.random.Generator) -> Floats:
        """A series' first normal draws over its whole span, from those of the dates that all series share."""
        loadings, unique = self._step.prospect.correlation()
        weights = stretch_weights(self._step.spans)[place]
        draws = weights[0] * latest
        for stretch in range(1, np.count_nonzero(weights)):
            # Series that missed the same dates draw the same factors for them.
            shared_rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=[stretch]))
            factors = shared_rng.standard_normal((loadings.shape[1], len(latest)))
            own = np.sqrt(unique[place]) * own_rng.standard_normal(len(latest))
            draws += weights[stretch] * (loadings[place] @ factors + own)
        return draws
