"""Pictures of residuals."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bctx_fast.report.canvas import BLUE, GREY, RED, panels
from bctx_fast.report.diagnostics import autocorrelations, diagnose
from bctx_fast.report.fonts import with_fonts
from bctx_fast.report.labels import set_title, titled
from bctx_fast.report.records import Residuals
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

_MOST_TESTED_LAGS = 10
_MOST_DRAWN_LAGS = 20
_TITLE_SIZE = 10
# The 97.5% quantile of the normal distribution.
_Z_95 = 1.96


def plot_diagnostics(errors: Residuals, ax: Any) -> Axes:
    """The residuals, the histogram of PIT values, and the correlograms of the residuals and of their squares."""
    if ax is not None and np.size(ax) != 4:
        raise InputError("The diagnostics have four panels. Give four Axes, or none.")
    residuals = errors.standardised
    tested_lags = min(_MOST_TESTED_LAGS, max(1, len(residuals) // 4))
    p_values = diagnose(errors, tested_lags)["p_value"]
    trace, histogram, of_residuals, of_squares = panels(ax, 2, 2, figsize=(10, 6.5))

    trace.plot(residuals, color=GREY, linewidth=0.5)
    set_title(trace, titled(errors.name, "standardised residuals"), _TITLE_SIZE)
    trace.set_xlabel("position")

    histogram.hist(errors.pit, bins=20, range=(0, 1), density=True, color=BLUE, rwidth=0.92)
    histogram.axhline(1, color=RED, linewidth=1)
    set_title(histogram, f"PIT, uniform if calibrated (p = {p_values['PIT']:.2g})", _TITLE_SIZE)
    histogram.set_xlabel("PIT value")

    _plot_correlogram(of_residuals, residuals, f"residuals (Ljung-Box p = {p_values['Ljung-Box']:.2g})")
    _plot_correlogram(of_squares, residuals**2, f"squares (ARCH-LM p = {p_values['ARCH-LM']:.2g})")
    return with_fonts(trace)


def _plot_correlogram(ax: Axes, values: Floats, subject: str) -> None:
    """Autocorrelations, over the 95% band of white noise."""
    lags = min(_MOST_DRAWN_LAGS, len(values) // 2)
    half_width = _Z_95 / math.sqrt(len(values))
    ax.axhspan(-half_width, half_width, color="#e5e5e5")
    ax.bar(np.arange(1, lags + 1), autocorrelations(values, lags), width=0.6, color=BLUE)
    ax.locator_params(axis="x", integer=True)
    set_title(ax, f"Autocorrelation of {subject}", _TITLE_SIZE)
    ax.set_xlabel("lag")
