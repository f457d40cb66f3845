"""Pictures of residuals."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from bctx_fast.report.canvas import BLUE, GREY, RED, axes, plain, with_fonts
from bctx_fast.report.diagnostics import autocorrelations, diagnose
from bctx_fast.report.records import Residuals
from bctx_fast.utils.errors import InputError


def plot_diagnostics(errors: Residuals, ax: Any) -> Any:
    if ax is not None and np.size(ax) != 4:
        raise InputError("The diagnostics have four panels. Give four Axes, or none.")
    _, residuals, pit = errors
    p_values = diagnose(errors, min(10, max(1, len(pit) // 4)))["p_value"]
    grid = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1] if ax is None else ax
    trace, histogram, *correlograms = map(axes, np.ravel(grid))
    trace.plot(residuals, color=GREY, linewidth=0.5)
    name = "" if errors.name is None else f"{errors.name}: "
    trace.set(title=plain(f"{name}standardised residuals"), xlabel="position")
    histogram.hist(pit, bins=20, range=(0, 1), density=True, color=BLUE, rwidth=0.92)
    histogram.axhline(1, color=RED, linewidth=1)
    histogram.set(
        title=f"PIT, flat if the errors fit (p = {p_values['PIT']:.2g})",
        xlabel="probability of a lower value",
    )
    lags = min(20, len(pit) // 2)
    panels = (("residuals", residuals, "Ljung-Box"), ("squares", residuals**2, "ARCH-LM"))
    for panel, (what, values, test) in zip(correlograms, panels, strict=True):
        panel.axhspan(-1.96 / len(pit) ** 0.5, 1.96 / len(pit) ** 0.5, color="#e5e5e5")
        panel.bar(np.arange(1, lags + 1), autocorrelations(values, lags), 0.6, color=BLUE)
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.set(title=f"autocorrelation of {what} ({test} p = {p_values[test]:.2g})", xlabel="lag")
        panel.title.set_fontsize(11)
    return with_fonts(trace)
