"""A segment's level, trend, noise and persistence by least squares, and how to say them."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.utils.types import Floats, Ints

# A trend, a persistence or a difference is named if it is this many standard errors from 0.
_CLEAR = 3.0
# Standard errors allow for an autocorrelation of at most this, at which they are still finite.
_MOST_PERSISTENCE = 0.98
# Residuals within this share of the largest value are floating-point error.
_FLOAT_ERROR = 1e-14


class Outline(NamedTuple):
    """What describes a segment. `deviation` and `autocorrelation` are about its line, or if flat its mean."""

    length: int
    mean: float
    # For each row.
    slope: float
    deviation: float
    autocorrelation: float
    has_trend: bool
    # The line or the mean, at the first row and at the last.
    ends: tuple[float, float]
    # Standard errors, of the slope and of either end.
    slope_error: float
    end_error: float

    @classmethod
    def of(cls, rows: Ints, values: Floats) -> "Outline":
        """From the values observed at these rows, of which there are at least two."""
        n = len(values)
        mean = float(values.mean())
        times = rows - rows.mean()
        spread = float(times @ times)
        slope = float(times @ (values - mean)) / spread
        least = _FLOAT_ERROR * float(np.abs(values).max())
        deviation, autocorrelation = _noise(values - mean - slope * times, least)
        slope_error = _long_run(deviation, autocorrelation, n) / math.sqrt(spread)
        has_trend = abs(slope) > max(_CLEAR * slope_error, least / n)
        # An end of a line has twice the standard error of its middle.
        end_error = 2 * _long_run(deviation, autocorrelation, n) / math.sqrt(n)
        ends = (mean + slope * times[0], mean + slope * times[-1])
        if not has_trend:
            deviation, autocorrelation = _noise(values - mean, least)
            end_error = _long_run(deviation, autocorrelation, n) / math.sqrt(n)
            ends = (mean, mean)
        return cls(n, mean, slope, deviation, autocorrelation, has_trend, ends, slope_error, end_error)


def _noise(residuals: Floats, least: float) -> tuple[float, float]:
    """The standard deviation and the first autocorrelation. Both are 0 if no residual is beyond `least`."""
    scale = float(np.abs(residuals).max())
    if scale <= least:
        return 0.0, 0.0
    scaled = residuals / scale
    return scale * float(scaled.std(ddof=1)), float(scaled[1:] @ scaled[:-1] / (scaled @ scaled))


def _long_run(deviation: float, autocorrelation: float, n: int) -> float:
    """The long-run standard deviation of an AR(1). An autocorrelation r of n residuals is about (2 + 4r) / n low."""
    persistence = min(max(autocorrelation + (2 + 4 * autocorrelation) / n, 0.0), _MOST_PERSISTENCE)
    return deviation * math.sqrt((1 + persistence) / (1 - persistence))


def _number(value: float, unit: float = 0.0) -> str:
    """Three significant digits, or as many as show a tenth of `unit`."""
    digits = 3
    if 0 < unit < abs(value):
        digits = min(max(digits, math.ceil(math.log10(abs(value) / unit)) + 1), 10)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def shape_words(shape: Outline) -> str:
    """Such as "level 850, deviation 125"."""
    first, last = shape.ends
    if shape.has_trend:
        words = _move_words("", first, last)
    elif not shape.deviation:
        return f"constant at {shape.mean:,.10g}"
    else:
        words = f"level {_number(shape.mean, shape.deviation)}"
    words += f", deviation {_number(shape.deviation)}"
    if abs(shape.autocorrelation) * math.sqrt(shape.length) > _CLEAR:
        words += f", autocorrelation {shape.autocorrelation:.2f}"
    return words


def _move_words(subject: str, before: float, after: float) -> str:
    verb = "rises" if after > before else "falls"
    unit = abs(after - before)
    return f"{subject} {verb} from {_number(before, unit)} to {_number(after, unit)}".lstrip()


def _in_errors(difference: float, error: float) -> float:
    if not difference:
        return 0.0
    return abs(difference) / error if error else math.inf


def change_words(before: Outline, after: Outline) -> str:
    """What clearly differs between two consecutive segments, or failing that what differs most."""
    jump = _in_errors(after.ends[0] - before.ends[1], math.hypot(before.end_error, after.end_error))
    scores = {_move_words("the level", before.ends[1], after.ends[0]): jump}

    if before.has_trend or after.has_trend:
        bend = _in_errors(after.slope - before.slope, math.hypot(before.slope_error, after.slope_error))
        scores[_move_words("the slope", before.slope, after.slope) + " a row"] = bend

    # An autocorrelation has a standard error of about 1 / sqrt(n), and a log deviation of 1 / sqrt(2n).
    error = math.sqrt(1 / before.length + 1 / after.length)
    noise = _move_words("the deviation", before.deviation, after.deviation)
    if before.deviation and after.deviation:
        scores[noise] = _in_errors(math.log(after.deviation / before.deviation), error / math.sqrt(2))
        persistence = _move_words(
            "the autocorrelation", round(before.autocorrelation, 2), round(after.autocorrelation, 2)
        )
        scores[persistence] = _in_errors(after.autocorrelation - before.autocorrelation, error)
    elif before.deviation or after.deviation:
        scores[noise] = math.inf

    least = min(_CLEAR, max(scores.values()))
    return "; ".join(words for words, score in scores.items() if score >= least)
