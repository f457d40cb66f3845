"""Engle's dynamic conditional correlation, for `baselines.DCC`.

With s a date's t scores scaled to a variance of 1, the correlation is Q brought to a unit diagonal, where

    Q <- (1 - news - memory) target + news s s' + memory Q
"""

import math
from typing import Any, Self

import numpy as np

from bctx_fast.joint.correlation import (
    LEAST_EIGENVALUE,
    Correlation,
    Dependence,
    DrawSeries,
    Prospect,
    combined,
    positive_definite,
    shared_normals,
    with_unit_diagonal,
)
from bctx_fast.joint.likelihood import DF_GRID, log_likelihood, sampled_series
from bctx_fast.joint.moments import RATES, PairMoments, blended
from bctx_fast.joint.scenarios import t_of_normal
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, State

# The likelihood is that of at most this many of the last dates.
_SCORED_DATES = 2000
# The search is over the log of 1 - memory, and the log of the share of that which is news.
_START = (math.log(0.02), math.log(0.4))
_BOUNDS = ((math.log(0.001), math.log(0.5)), (math.log(0.001), math.log(0.99)))
_MOST_EVALUATIONS = 40
_FIRST_DF = 11.0


def _unit_scores(scores: Floats, df: float) -> Floats:
    """From normal scores to t scores with a variance of 1."""
    return t_of_normal(scores, df) * math.sqrt(1 - 2 / df)


def _news(scores: Floats) -> Floats:
    """s s' for each date. A missing score adds its variance of 1, and no covariance."""
    filled = np.nan_to_num(scores)
    products = filled[:, :, None] * filled[:, None, :]
    np.einsum("tii->ti", products)[np.isnan(scores)] = 1.0
    return products


class DynamicCorrelation(Dependence):
    """`state` is Q. The panel's series are all known when it is trained, as only backtests use it."""

    kind = "dynamic correlation"

    def __init__(self, df: float, news: float, memory: float, target: Floats, state: Floats) -> None:
        self.df = df
        self.news = news
        self.memory = memory
        self.target = target
        self.state = state

    def to_state(self) -> State:
        return dict(vars(self))

    def after(self, scores: Floats) -> Self:
        weights = self.memory ** np.arange(len(scores) - 1, -1, -1)
        filled = np.nan_to_num(_unit_scores(scores, self.df))
        news = (filled.T * weights) @ filled + np.diag(weights @ np.isnan(scores))
        pull = (1 - self.news - self.memory) * weights.sum() * self.target
        state = self.memory ** len(scores) * self.state + self.news * news + pull
        return type(self)(self.df, self.news, self.memory, self.target, state)

    def prospect(self, series: Ints) -> Prospect:
        pairs = np.ix_(series, series)
        return _DccProspect(self.news, self.memory, self.target, series, self.state[pairs])

    def findings(self) -> dict[str, Any]:
        return {"news": self.news, "memory": self.memory}


class _DccProspect(Prospect):
    """On a path, Q is a weighted sum of its first value, the target, and the path's own s s'.

    A normal draw with that covariance is the sum of one draw for each term, so no path needs a matrix of its own.
    """

    def __init__(self, news: float, memory: float, target: Floats, series: Ints, state: Floats) -> None:
        self._news = news
        self._memory = memory
        self._target = target
        self._series = series
        self._root = np.linalg.cholesky(state)

    def correlation(self) -> Correlation:
        loadings = self._root / np.linalg.norm(self._root, axis=1, keepdims=True)
        return Correlation(loadings, np.zeros(len(loadings)))

    def simulate(self, mixing: Floats, rng: np.random.Generator) -> DrawSeries:
        horizon = len(mixing)
        count = len(self._series)
        target_root = np.linalg.cholesky(self._target[np.ix_(self._series, self._series)])
        normals = shared_normals(2 * count + horizon, mixing.shape, rng)
        of_state, of_target, of_news = np.split(normals, [count, 2 * count])
        state_weights = self._memory ** np.arange(horizon)
        target_weights = (1 - self._news - self._memory) * (1 - state_weights) / (1 - self._memory)
        unit_mixing = mixing / np.sqrt(np.mean(mixing**2))

        def draw(place: int, own_rng: np.random.Generator) -> Floats:
            draws = np.sqrt(state_weights)[:, None] * combined(self._root[place], of_state)
            draws += np.sqrt(target_weights)[:, None] * combined(target_root[place], of_target)
            variances = state_weights * np.sum(self._root[place] ** 2) + target_weights
            for step in range(horizon):
                news_weights = self._news * state_weights[:step][::-1]
                earlier = np.sqrt(news_weights)[:, None] * draws[:step] * unit_mixing[:step]
                draws[step] += np.sum(earlier * of_news[:step, step], axis=0)
                draws[step] /= np.sqrt(variances[step] + np.sum(earlier**2, axis=0))
            return draws

        return draw


def trained_dcc(scores: Floats, df: float | None) -> DynamicCorrelation:
    """The state after these normal scores, by date and series, with its parameters at their maximum likelihood."""
    series = sampled_series(scores)
    sample = scores[:, series]
    news, memory = _best_rates(sample, df or _FIRST_DF)
    if df is None:
        matrices = _Recursion(sample, _FIRST_DF).matrices(news, memory)
        recent = sample[-_SCORED_DATES:]
        df = max(DF_GRID, key=lambda each: log_likelihood(matrices, t_of_normal(recent, each), each))
    target = _target(_unit_scores(scores, df))
    return DynamicCorrelation(df, news, memory, target, target).after(scores)


def _target(scores: Floats) -> Floats:
    """Each pair's correlation over the dates that both have, shrunk toward one factor only where those are few."""
    moments = PairMoments.empty().after(scores, np.zeros(len(RATES)))
    matrix = positive_definite(blended(moments.estimates(), moments.counts, np.ones(scores.shape[1]), 0.0, 0.0))
    return with_unit_diagonal(matrix + LEAST_EIGENVALUE * np.eye(len(matrix)))


class _Recursion:
    """The correlations of the last dates of some normal scores, for any parameters."""

    def __init__(self, scores: Floats, df: float) -> None:
        scores = _unit_scores(scores, df)
        self._target = _target(scores)
        self._surprises = _news(scores[-_SCORED_DATES:]) - self._target

    def matrices(self, news: float, memory: float) -> Floats:
        states = np.zeros(self._surprises.shape)
        for date in range(1, len(states)):
            states[date] = memory * states[date - 1] + news * self._surprises[date - 1]
        return with_unit_diagonal(self._target + states)


def _best_rates(scores: Floats, df: float) -> tuple[float, float]:
    from scipy.optimize import minimize

    recursion = _Recursion(scores, df)
    recent = t_of_normal(scores[-_SCORED_DATES:], df)

    def rates(point: Floats) -> tuple[float, float]:
        forgetting, share = np.exp(point).tolist()
        return forgetting * share, 1 - forgetting

    def loss(point: Floats) -> float:
        checkpoint()
        return -log_likelihood(recursion.matrices(*rates(point)), recent, df)

    simplex = np.array(_START) + np.array([[0, 0], [0.7, 0], [0, -0.7]])
    options = {"maxfev": _MOST_EVALUATIONS, "initial_simplex": simplex, "fatol": 0.05, "xatol": 0.05}
    return rates(minimize(loss, _START, method="Nelder-Mead", bounds=_BOUNDS, options=options).x)
