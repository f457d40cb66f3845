"""Distributions that are known by a table of their quantiles, as a portfolio's is."""

import math

import numpy as np

from bctx_fast.distributions.families import LOWEST_LEVEL, Family
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.utils.types import Floats, Ints, Parameters

# The normal scores of the table's levels, which run from 0.001% to 99.999%.
_STEP = 0.25
_SCORES = _STEP * np.arange(-17, 18)
# Evenly spaced points across one step, about 0.
_OFFSETS = _STEP * (np.arange(8) - 3.5) / 8
# The levels of draws stay this far inside (0, 1), whatever the rounding of their sums.
_LEVEL_MARGIN = 1e-15
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Quantiles differ by at least this share of their whole range, so that the density is finite.
_LEAST_GAP = 1e-9


class Tabulated(Family):
    """One parameter, `quantiles`: a row for each member, with a column for each of `_SCORES`.

    A member is g(Z) for a standard normal Z, where g is linear between those scores and past both ends. A row of equal
    quantiles is a point mass.
    """

    def quantile(self, q: float | Floats, p: Parameters) -> Floats:
        from scipy.special import ndtri

        table = p["quantiles"]
        scores = np.broadcast_to(ndtri(np.maximum(q, LOWEST_LEVEL)), len(table))
        pieces = (np.searchsorted(_SCORES, scores) - 1).clip(0, len(_SCORES) - 2)
        start, slope = _lines(table, pieces)
        return start + slope * (scores - _SCORES[pieces])

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        from scipy.special import ndtr

        scores, _ = _scores_and_slopes(x, p["quantiles"])
        return ndtr(scores)

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        scores, slopes = _scores_and_slopes(x, p["quantiles"])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(slopes > 0, -(scores**2) / 2 - _LOG_ROOT_TWO_PI - np.log(slopes), -np.inf)

    def mean(self, p: Parameters) -> Floats:
        return _mean_below(p["quantiles"], np.full(len(p["quantiles"]), np.inf))

    def partial_mean(self, x: Floats, p: Parameters) -> Floats:
        scores, _ = _scores_and_slopes(x, p["quantiles"])
        return _mean_below(p["quantiles"], scores)

    def variance(self, p: Parameters) -> Floats:
        """The sum over the pieces of E[(a + b Z)^2; Z in the piece], for the centred line a + b z."""
        from scipy.special import ndtr

        intercepts, slopes = _all_lines(p["quantiles"] - self.mean(p)[:, None])
        edges = _edges()
        mass = np.diff(ndtr(edges))
        first = -np.diff(_normal_density(edges))
        second = mass - np.diff(np.nan_to_num(edges) * _normal_density(edges))
        return intercepts**2 @ mass + 2 * (intercepts * slopes) @ first + slopes**2 @ second


def _edges() -> Floats:
    """The scores between which g is linear."""
    return np.concatenate(([-np.inf], _SCORES[1:-1], [np.inf]))


def _normal_density(scores: Floats) -> Floats:
    return np.exp(-(scores**2) / 2 - _LOG_ROOT_TWO_PI)


def _lines(table: Floats, pieces: Ints) -> tuple[Floats, Floats]:
    """The quantile at the start of one piece of each row, and the slope of g along that piece."""
    rows = np.arange(len(table))
    start = table[rows, pieces]
    return start, (table[rows, pieces + 1] - start) / _STEP


def _all_lines(table: Floats) -> tuple[Floats, Floats]:
    """The intercept and the slope of g on each piece of each row."""
    slopes = np.diff(table, axis=1) / _STEP
    return table[:, :-1] - slopes * _SCORES[:-1], slopes


def _scores_and_slopes(x: Floats, table: Floats) -> tuple[Floats, Floats]:
    """The z with g(z) = x in each row, and the slope of g there."""
    pieces = np.sum(table[:, 1:-1] <= x[:, None], axis=1)
    start, slopes = _lines(table, pieces)
    of_point_mass = np.where(x < start, -np.inf, np.inf)
    return _SCORES[pieces] + np.divide(x - start, slopes, out=of_point_mass, where=slopes > 0), slopes


def _mean_below(table: Floats, scores: Floats) -> Floats:
    """E[g(Z); Z <= score] for each row."""
    from scipy.special import ndtr

    intercepts, slopes = _all_lines(table)
    edges = np.minimum(_edges(), scores[:, None])
    return np.sum(intercepts * np.diff(ndtr(edges)) - slopes * np.diff(_normal_density(edges)), axis=1)


def quantile_table(draws: Floats, probabilities: Floats | None = None) -> Floats:
    """One row of `Tabulated`, from draws that are equally likely unless `probabilities` says otherwise.

    Each quantile is the mean of the draws' quantile function over one step of the scores, which evens out their noise.
    """
    from scipy.special import ndtri

    order = np.argsort(draws)
    masses = np.full(len(draws), 1 / len(draws)) if probabilities is None else probabilities[order]
    scores = ndtri(np.clip(np.cumsum(masses) - masses / 2, _LEVEL_MARGIN, 1 - _LEVEL_MARGIN))
    table = np.interp(_SCORES[:, None] + _OFFSETS, scores, draws[order]).mean(axis=1)

    # Past the last draw at either end, the table goes on along the line from the score 1 further in.
    for end, outward in ((0, -1), (-1, 1)):
        inner = np.interp(scores[end] - outward, scores, draws[order])
        beyond = np.maximum(outward * (_SCORES - scores[end]), 0)
        table += beyond * (draws[order[end]] - inner)
    return table + _LEAST_GAP * (table[-1] - table[0]) * _SCORES


def point_mass_table() -> Floats:
    """The row of a value that is surely 0."""
    return np.zeros(len(_SCORES))


def tabulated(tables: Floats) -> Mixture:
    """A step for each row of quantiles."""
    return Mixture.of(Tabulated(), np.zeros((len(tables), 1)), {"quantiles": tables})
