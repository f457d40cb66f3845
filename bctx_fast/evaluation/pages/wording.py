"""The names and number formats that the reports share."""

import math

from bctx_fast.evaluation.rolling import Job
from bctx_fast.features.transform import NAMES
from bctx_fast.utils.lazy import Axes

LOSS_NAMES = {
    "crps": "CRPS",
    "log": "log loss",
    "squared": "squared error",
    "absolute": "absolute error",
    "qlike": "QLIKE",
}
SCORE_NAMES = {
    "mse": "MSE",
    "mae": "MAE",
    "mase": "MASE",
    "crps": "CRPS",
    "log_score": "log score",
    "qlike": "QLIKE",
    "coverage_90": "90% coverage",
}
SCORES_NOTE = (
    "Lower is better, but for the log score (a sum; higher is better) and the coverage (best near 0.9). The CRPS "
    "scores the whole distribution, and QLIKE its variance. A dash marks a score that a model cannot have."
)
_SMALLEST_P_SHOWN = 0.001


def subject_of(job: Job) -> str:
    """What was forecast, such as "the log returns of Close"."""
    name = "the series" if job.data.name is None else str(job.data.name)
    return name if job.plan.transform is None else f"the {NAMES[job.plan.transform]} of {name}"


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def p_phrase(p_value: float) -> str:
    """A p-value for a sentence."""
    return f"p < {_SMALLEST_P_SHOWN}" if p_value < _SMALLEST_P_SHOWN else f"p = {p_value:.2g}"


def p_cell(p_value: float) -> str:
    """A p-value for a table."""
    if math.isnan(p_value):
        return "-"
    return f"< {_SMALLEST_P_SHOWN}" if p_value < _SMALLEST_P_SHOWN else f"{p_value:.3f}"


def png(ax: Axes) -> bytes:
    from bctx_fast.report.canvas import rendered

    return rendered(ax, "png")
