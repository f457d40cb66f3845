"""The correlation of `Joint`: a blend of slow and fast estimates, in which the market factor swells and shrinks.

With R the blend and m its loadings on the market, the next date's correlation is R + (g - 1) m m', brought back to a
unit diagonal. The gain g follows the market's own score f, the mean of the series' scores:

    log g = clustering * log(fast mean of f^2 / slow mean of f^2) - leverage * (mean of recent f / its size)
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.distributions.noise import Noise
from bctx_fast.joint.correlation import Correlation, Dependence, DrawSeries, Prospect, combined, shared_normals
from bctx_fast.joint.moments import Moments
from bctx_fast.utils.types import Floats, Ints, State

# Scores are clipped here before they are learnt from, so that one wild value cannot set a correlation.
SCORE_CLIP = 4.0
# The rates of the market's running means. Tuned on the FTSE shares, before the dates that docs/joint.md scores.
_FAST_RATE = 1 / 20
_SLOW_RATE = 1 / 250
_DRIFT_RATE = 1 / 10
# The gain stays between this and its inverse.
_MOST_GAIN = 3.0
# Keeps the ratios finite for a market that never moves.
_LEAST_SQUARE = 1e-8


class Weights(NamedTuple):
    """The blend's parameters. The defaults are the centre of their prior, and were tuned as those rates were."""

    fast: float = 0.5
    shrinkage: float = 0.45
    clustering: float = 0.4
    leverage: float = 0.7


class MarketState(NamedTuple):
    """Running means of the market's score. Each is a number, or an array over paths or dates."""

    fast_square: Any
    slow_square: Any
    drift: Any

    def after(self, score: Any) -> "MarketState":
        size = np.sqrt(self.slow_square + _LEAST_SQUARE)
        return MarketState(
            self.fast_square + _FAST_RATE * (score**2 - self.fast_square),
            self.slow_square + _SLOW_RATE * (score**2 - self.slow_square),
            self.drift + _DRIFT_RATE * (score / size - self.drift),
        )

    def gain(self, weights: Weights) -> Any:
        ratio = (self.fast_square + _LEAST_SQUARE) / (self.slow_square + _LEAST_SQUARE)
        log_gain = weights.clustering * np.log(ratio) - weights.leverage * self.drift
        return np.exp(np.clip(log_gain, -math.log(_MOST_GAIN), math.log(_MOST_GAIN)))


def market_scores(scores: Floats, signs: Floats) -> Floats:
    """For each date, the mean of its series' scores, each with its sign. NaN if it has none."""
    counts = np.sum(~np.isnan(scores), axis=1)
    return np.nan_to_num(scores) @ signs / np.where(counts > 0, counts, np.nan)


def market_states(start: MarketState, scores: Floats) -> list[MarketState]:
    """The state before each of these scores of the market, and after the last."""
    states = [start]
    for score in scores.tolist():
        states.append(states[-1] if math.isnan(score) else states[-1].after(score))
    return states


class Blend(Dependence):
    """`signs` is 1 for each series that moved with the market in training, and -1 for each that moved against it."""

    kind = "blend"

    def __init__(self, df: float, weights: Weights, signs: Floats, moments: Moments, market: MarketState) -> None:
        self.df = df
        self.weights = weights
        self.signs = signs
        self.moments = moments
        self.market = market

    def to_state(self) -> State:
        market = {name: float(value) for name, value in self.market._asdict().items()}
        return vars(self) | {"weights": self.weights._asdict(), "market": market}

    @classmethod
    def from_state(cls, state: State) -> Self:
        weights = Weights(**state["weights"])
        return cls(state["df"], weights, state["signs"], state["moments"], MarketState(**state["market"]))

    def after(self, scores: Floats) -> Self:
        scores = np.clip(scores, -SCORE_CLIP, SCORE_CLIP)
        signs = np.append(self.signs, np.ones(scores.shape[1] - len(self.signs)))
        market = market_states(self.market, market_scores(scores, signs))[-1]
        return type(self)(self.df, self.weights, signs, self.moments.after(scores), market)

    def prospect(self, series: Ints) -> Prospect:
        signs = self.signs[series]
        blend = self.moments.correlation(series, signs, self.weights.fast, self.weights.shrinkage)
        return _BlendProspect(blend, signs, self.weights, self.market)

    def findings(self) -> dict[str, Any]:
        weights = self.weights
        return {
            "weight of the fast correlations": f"{weights.fast:.2f}",
            "shrinkage toward one factor": f"{weights.shrinkage:.2f}",
            "gain of the market factor": f"{self.market.gain(weights):.2f} on the next date",
        }


class _BlendProspect(Prospect):
    """On a path the blend stands still, as it would hardly move in a few steps, and the market's gain moves."""

    def __init__(self, blend: Correlation, signs: Floats, weights: Weights, market: MarketState) -> None:
        self._blend = blend
        self._weights = weights
        self._market = market
        # The market is this unit combination of the factors, and the series have these loadings on it.
        direction = signs @ blend.loadings
        self._direction = direction / (np.linalg.norm(direction) or 1.0)
        self._on_market = blend.loadings @ self._direction
        # The variance of the market's score, at a gain of 1.
        self._market_variance = float(np.mean(signs * self._on_market)) ** 2

    def correlation(self) -> Correlation:
        gain = float(self._market.gain(self._weights))
        loadings = self._blend.loadings + (math.sqrt(gain) - 1) * np.outer(self._on_market, self._direction)
        variances = 1 + (gain - 1) * self._on_market**2
        return Correlation(loadings / np.sqrt(variances)[:, None], self._blend.unique / variances)

    def simulate(self, mixing: Floats, rng: np.random.Generator) -> DrawSeries:
        horizon, paths = mixing.shape
        loadings, unique = self._blend
        # The market's draws decide most of a portfolio's risk, so they come from the lattice.
        market_draws, _ = Noise(paths, horizon, rng).take(paths)
        factors = shared_normals(loadings.shape[1], mixing.shape, rng)
        gains = self._gains(market_draws * mixing / np.sqrt(np.mean(mixing**2)))
        market = np.sqrt(gains) * market_draws

        def draw(place: int, own_rng: np.random.Generator) -> Floats:
            on_market = self._on_market[place]
            draws = on_market * market + combined(loadings[place] - on_market * self._direction, factors)
            if unique[place] > 0:
                draws += math.sqrt(unique[place]) * own_rng.standard_normal(mixing.shape)
            return draws / np.sqrt(1 + (gains - 1) * on_market**2)

        return draw

    def _gains(self, shocks: Floats) -> Floats:
        """The gain at each step of each path, when the market has these shocks of variance 1."""
        gains = np.empty(shocks.shape)
        state = self._market
        for step, shock in enumerate(shocks):
            gains[step] = state.gain(self._weights)
            variance = gains[step] * self._market_variance / (1 + (gains[step] - 1) * self._market_variance)
            state = state.after(np.sqrt(variance) * np.clip(shock, -SCORE_CLIP, SCORE_CLIP))
        return gains
