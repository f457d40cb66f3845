"""A backtest's forecasts in the series' own units, before its transform.

They are those of `Forecast.levels`. The exponential of a Student t has no mean, so after any transform but "diff" the
moments leave out 0.1% of each tail.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.paths import CEILING, TRIMMED, Ahead
from bctx_fast.evaluation.distributions import Distributions, pinball
from bctx_fast.evaluation.plan import Prepared
from bctx_fast.evaluation.quantiles import Quantiles, summarise_quantiles
from bctx_fast.evaluation.records import Forecasts
from bctx_fast.evaluation.samples import (
    LOG_DENSITY,
    MEAN,
    WIDTH,
    density_paths,
    fill_from_values,
    moments_without_tails,
    running_sum_moments,
    summarise_paths,
    widest_squared_deviation,
    with_sum,
)
from bctx_fast.features.imputation import WINDOW, carried_forward
from bctx_fast.features.transform import Transform
from bctx_fast.results.path_statistics import fenced_moments, floored, log_mean_density
from bctx_fast.results.smoothing import amount_log_density, smoothed_log_density
from bctx_fast.utils.types import Floats, Ints

# An exact first step is solved for this many quantiles, and a spline through them gives the middles of the slices.
_SOLVED_QUANTILES = 25
_SLICES = 400
# The slices of this many forecasts are held at once, which is 6 MB.
_FORECASTS_PER_BLOCK = 2048
# A level on a grid of ticks is a sum of changes, and may differ from the price by this share of it through rounding.
_ROUNDING = 1e-11


class Starts(NamedTuple):
    """The transform as it stands at each of n origins. The arrays have shape (n,), and are fields of `Transform`."""

    name: str
    last: Floats
    stretch: Floats

    @classmethod
    def of(cls, prepared: Prepared) -> "Starts":
        """At a segment's origins. After a gap, the first change spans it, as in a forecast."""
        transform = prepared.history.transform
        raw = prepared.test.raw
        assert transform is not None and raw is not None
        origins = prepared.origins
        last = carried_forward(np.append(transform.last, raw), None)[origins]
        stretch = np.ones(len(origins))
        follows_gap = np.append(transform.stale, np.isnan(raw))[origins]
        if transform.takes_differences and follows_gap.any():
            recent = prepared.history.recent
            values = np.concatenate((recent, prepared.test.unfilled()))
            known = np.flatnonzero(~np.isnan(values))
            for place in np.flatnonzero(follows_gap).tolist():
                stop = len(recent) + origins[place]
                gap_start = known[np.searchsorted(known, stop) - 1] + 1
                resumed = Transform(transform.name, last[place], True).resumed(
                    values[max(gap_start - WINDOW, 0) : stop]
                )
                last[place] = resumed.last
                stretch[place] = resumed.stretch
        return cls(transform.name, last, stretch)

    @classmethod
    def joined(cls, parts: list["Starts"]) -> "Starts":
        last = np.concatenate([part.last for part in parts])
        return cls(parts[0].name, last, np.concatenate([part.stretch for part in parts]))

    def at(self, place: int) -> Transform:
        return Transform(self.name, float(self.last[place]), stretch=float(self.stretch[place]))

    def part(self, places: slice | Ints) -> "Starts":
        return Starts(self.name, self.last[places], self.stretch[places])

    def _unstretched(self) -> Transform:
        """One transform for all the origins: its methods broadcast over `last`."""
        return Transform(self.name, self.last)  # type: ignore[arg-type]

    def first_levels(self, changes: Floats) -> Floats:
        """The level after one step, for changes of shape (k, n)."""
        levels = self._unstretched().levels(changes[None])[0]
        for place in np.flatnonzero(self.stretch != 1).tolist():
            levels[:, place] = self.at(place).levels(changes[None, :, place])[0]
        return levels.clip(-CEILING, CEILING)

    def log_slopes(self, levels: Floats) -> Floats:
        """The log of the first change's derivative by the level, at a level for each origin."""
        _, log_slopes = self._unstretched().changes(self.last, levels)
        log_slopes = np.broadcast_to(log_slopes, levels.shape).copy()
        for place in np.flatnonzero(self.stretch != 1).tolist():
            _, stretched = self.at(place).first_changes(levels[place : place + 1])
            log_slopes[place] = stretched.item()
        return log_slopes


class FirstSteps(NamedTuple):
    """What turns n one-step forecasts into levels: their starts, and their targets in both units, shape (n,)."""

    starts: Starts
    modelled: Floats
    levels: Floats

    @classmethod
    def joined(cls, parts: list["FirstSteps"]) -> "FirstSteps":
        return cls(
            Starts.joined([part.starts for part in parts]),
            np.concatenate([part.modelled for part in parts]),
            np.concatenate([part.levels for part in parts]),
        )


class _Levels(Distributions):
    """The distributions of an increasing function of each modelled value. Its scores are at the known targets."""

    def __init__(self, modelled: Distributions, steps: FirstSteps, crps: Floats | None) -> None:
        """`crps` is None if the function is linear."""
        self._modelled = modelled
        self._steps = steps
        self._crps = crps
        self.discrete = modelled.discrete

    def pit(self, actual: Floats) -> Floats:
        return self._modelled.pit(np.nan_to_num(self._steps.modelled))

    def quantiles(self, levels: Floats) -> Floats:
        quantiles = self._steps.starts.first_levels(self._modelled.quantiles(levels))
        return _snapped(quantiles, self._steps.levels) if self.discrete else quantiles

    def tail_mean(self, q: float) -> Floats:
        if self._crps is not None:
            return super().tail_mean(q)
        return self._steps.starts.first_levels(self._modelled.tail_mean(q)[None])[0]

    def crps(self, actual: Floats) -> Floats:
        if self._crps is not None:
            return self._crps.copy()
        return self._steps.starts.stretch * self._modelled.crps(np.nan_to_num(self._steps.modelled))


def _snapped(values: Floats, actual: Floats) -> Floats:
    """Discrete values, with those that differ from the actual one by rounding alone made equal to it."""
    return np.where(np.abs(values - actual) <= _ROUNDING * np.abs(actual), actual, values)


def exact_levels(first: Forecasts, steps: FirstSteps) -> Forecasts:
    """Exact one-step forecasts, in levels. A density gains the transform's Jacobian, and a probability does not."""
    modelled = first.distributions
    assert modelled is not None and first.variance is not None and first.log_density is not None
    starts = steps.starts
    log_density = first.log_density if modelled.discrete else first.log_density + starts.log_slopes(steps.levels)
    if starts.name == "diff":
        mean = starts.first_levels(first.mean[None])[0]
        return Forecasts(mean, first.variance * starts.stretch**2, log_density, _Levels(modelled, steps, None))
    mean, variance, crps = _integrals(modelled, steps)
    return Forecasts(mean, variance, log_density, _Levels(modelled, steps, crps))


class _Slices(NamedTuple):
    """A rule for integrals over the level of a quantile, without the trimmed tails."""

    solved_levels: Floats
    # Shape (slices, solved levels). It takes the solved quantiles to those at the middles of the slices.
    spline: Floats
    middles: Floats
    widths: Floats


@cache
def _slices() -> _Slices:
    """Levels are evenly spaced in their normal scores, in which a quantile is nearly linear."""
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtr, ndtri

    end = ndtri(1 - TRIMMED)
    solved = np.linspace(-end, end, _SOLVED_QUANTILES)
    edges = np.linspace(-end, end, _SLICES + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    spline = CubicSpline(solved, np.eye(_SOLVED_QUANTILES))(middles)
    return _Slices(ndtr(solved), spline, ndtr(middles), np.diff(ndtr(edges)))


def _integrals(modelled: Distributions, steps: FirstSteps) -> Floats:
    """The trimmed mean, the trimmed variance and the CRPS of each level, shape (3, n).

    The CRPS is twice the integral of the pinball loss over its level. Each trimmed tail counts at its inner end.
    """
    rule = _slices()
    solved = modelled.quantiles(rule.solved_levels[:, None])
    weights = rule.widths / rule.widths.sum()
    crps_widths = rule.widths.copy()
    crps_widths[[0, -1]] += TRIMMED
    figures = np.empty((3, solved.shape[1]))
    for start in range(0, solved.shape[1], _FORECASTS_PER_BLOCK):
        block = slice(start, start + _FORECASTS_PER_BLOCK)
        quantiles = (rule.spline @ solved[:, block]).clip(solved[0, block], solved[-1, block])
        levels = steps.starts.part(block).first_levels(quantiles)
        mean = weights @ levels
        figures[0, block] = mean
        figures[1, block] = weights @ (levels - mean) ** 2
        figures[2, block] = 2 * crps_widths @ pinball(steps.levels[block], levels, rule.middles[:, None])
    return figures


def summarise(
    ahead: Ahead, actual: Floats, start: Transform | None, least_variance: Callable[[], float] | None, calibrated: bool
) -> Floats:
    """`summarise_paths`, in levels if there is a transform to undo from `start`."""
    if start is None:
        return summarise_paths(ahead, actual, least_variance, calibrated)
    return _summarise_levels(ahead, actual, start, least_variance, calibrated)


def _summarise_levels(
    ahead: Ahead, actual: Floats, start: Transform, least_variance: Callable[[], float] | None, calibrated: bool
) -> Floats:
    """As `summarise_paths`, for the levels of the paths from `start` and for their sum. `actual` is in levels."""
    steps = len(actual)
    targets = with_sum(np.nan_to_num(actual))
    summary = np.full((len(targets), WIDTH), np.nan)
    is_linear = start.name == "diff"
    if ahead.samples is not None:
        levels = _finite_levels(start, ahead.samples)
        values = drawn = with_sum(levels)
        if ahead.never_negative and start.takes_differences:
            values = with_sum(_finite_levels(start, floored(ahead.samples, True)))
        if ahead.family is not None and ahead.family.discrete:
            values = _snapped(values, targets[:, None])
        ordered = np.ascontiguousarray(np.sort(values, axis=1))
        if is_linear and not (ahead.family is not None and ahead.family.has_trimmed_moments):
            means, variances = running_sum_moments(ahead, drawn, calibrated)
            moments = fenced_moments(means, variances, least_variance or (lambda: widest_squared_deviation(ordered[0])))
        else:
            moments = moments_without_tails(drawn)
        fill_from_values(values, ordered, moments, ahead.family, targets, summary)
        if ahead.parameters:
            summary[:, LOG_DENSITY] = _log_densities(ahead, start, levels, targets)
        if is_linear and ahead.family is not None and ahead.family.has_smoothed_sums:
            unmoved = with_sum(np.full(steps, start.last))
            for row in range(1, len(targets)):
                sums = drawn[row] - unmoved[row]
                conditional = summary[row, LOG_DENSITY]
                summary[row, LOG_DENSITY] = amount_log_density(sums, targets[row] - unmoved[row], conditional)
        if ahead.parameters and steps > 1 and not is_linear:
            summary[steps, LOG_DENSITY] = smoothed_log_density(ordered[steps], targets[steps])
    # The exponential of a mean is no mean, but it is all that a point forecast has.
    if ahead.mean is not None and (is_linear or ahead.samples is None):
        summary[:, MEAN] = with_sum(_finite_levels(start, ahead.mean))
    return summary


def _finite_levels(start: Transform, values: Floats) -> Floats:
    return np.nan_to_num(start.levels(values)).clip(-CEILING, CEILING)


def _log_densities(ahead: Ahead, start: Transform, levels: Floats, targets: Floats) -> Floats:
    """The log of the paths' mean conditional density at each target, given each path's previous level.

    The density of the sum is that of the last level, at the target less the path's earlier levels.
    """
    assert ahead.family is not None
    steps = len(levels)
    rows, paths, parameters = density_paths(ahead, len(targets))
    previous = np.vstack((np.full(levels.shape[1], start.last), levels[:-1]))
    before = previous[rows, paths]
    points = targets[:, None].repeat(before.shape[1], axis=1)
    points[steps:] -= levels[:-1, paths].sum(axis=0)
    changes, log_slopes = start.changes(before, points)
    with np.errstate(all="ignore"):
        by_path = ahead.family.log_density(np.nan_to_num(changes).ravel(), parameters).reshape(changes.shape)
        return log_mean_density(by_path if ahead.family.discrete else by_path + log_slopes)


def summarise_quantile_levels(forecast: Quantiles, actual: Floats, start: Transform, ranked: Floats | None) -> Floats:
    """As `summarise_quantiles`, in levels. A level that adds up several changes needs paths, and has only a mean."""
    from scipy.special import ndtri

    known = 1 if start.takes_differences else len(actual)
    mean = _finite_levels(start, forecast.mean)
    values = _finite_levels(start, forecast.values[:known])
    if start.name != "diff":
        rule = _slices()
        for step in range(known):
            changes = np.interp(ndtri(rule.middles), ndtri(forecast.levels), forecast.values[step])
            mean[step] = np.average(_finite_levels(start, changes[None])[0], weights=rule.widths)
    means = with_sum(mean)
    summary = np.full((len(means), WIDTH), np.nan)
    summary[:, MEAN] = means
    with_quantiles = summarise_quantiles(Quantiles(mean[:known], forecast.levels, values), actual[:known], ranked)
    summary[:known] = with_quantiles[:known]
    summary[len(actual) :, MEAN] = summary[: len(actual), MEAN].sum()
    return summary
