"""The names and number formats that the reports share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from bctx_fast.evaluation.losses import Loss, loss_name
from bctx_fast.evaluation.rolling import Job
from bctx_fast.features.transform import NAMES
from bctx_fast.report.digits import within_error
from bctx_fast.report.text import figure
from bctx_fast.report.words import listed
from bctx_fast.utils.lazy import pd

# A test rejects where its p-value is below this.
SIGNIFICANCE = 0.05
# Below this, a report says "clearly".
CLEAR_SIGNIFICANCE = 0.01
LOSS_NAMES = {
    "crps": "CRPS",
    "log": "log loss",
    "squared": "squared error",
    "absolute": "absolute error",
    "qlike": "QLIKE",
    "qlike_mean": "QLIKE of the mean",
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
# What a table's column "result" says, by the tone.
RESULTS = {"good": "passes", "doubtful": "doubtful", "bad": "fails", "": "not tested"}

_SMALLEST_P_SHOWN = 0.001
_TWO_DECIMALS_FROM = 0.1
# A mean score over simulated forecasts keeps the digits that an error of this share allows, which are three.
_SIMULATED_SCORE_ERROR = 0.01
# A sentence names at most this many series or models.
_MOST_NAMED = 8
# A step has a name where the usual distance between labels is in one of these ranges of hours.
_STEP_NAMES = {"hour": (1, 1), "day": (23, 25), "week": (167, 169), "month": (28 * 24, 31 * 24 + 1)}


def loss_words(loss: Loss) -> str:
    return f"{loss_name(loss)} loss" if callable(loss) else LOSS_NAMES[loss]


def subject_of(job: Job) -> str:
    """What was forecast, such as "the log returns of Close"."""
    name = "the series" if job.data.name is None else str(job.data.name)
    transform = job.plan.scored_transform
    return name if transform is None else f"the {NAMES[transform]} of {name}"


def span_name(job: Job, steps: int) -> str:
    """Such as "10-day", or "10-step" where the labels do not tell how long a step is."""
    return span_name_of(job.data.labels, steps)


def span_name_of(labels: Any, steps: int) -> str:
    """As `span_name`, for rows with these labels."""
    if isinstance(labels, pd.DatetimeIndex) and len(labels) > 1:
        hours = (labels[1:] - labels[:-1]).median() / pd.Timedelta(hours=1)
        for unit, (least, most) in _STEP_NAMES.items():
            if least <= hours <= most:
                return f"{steps}-{unit}"
    return f"{steps}-step"


def some_of(names: Iterable[Any]) -> str:
    """Names for a sentence: the first few, and the number of the others."""
    texts = [str(name) for name in names]
    if len(texts) > _MOST_NAMED + 1:
        texts[_MOST_NAMED:] = [f"{len(texts) - _MOST_NAMED:,} more"]
    return listed(texts)


def named_rows(rows: Mapping[Any, Mapping[str, Any]], title: str) -> "pd.DataFrame":
    """A frame with a row for each name. Names that are tuples stay whole."""
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=title, tupleize_cols=False))


def by_series(warnings: Mapping[Any, Sequence[str]]) -> list[str]:
    """Each series' warnings, which start with its name unless they have it already."""
    return [note if repr(name) in note else f"{name}: {note}" for name, notes in warnings.items() for note in notes]


def attributed(warnings: Mapping[Any, Sequence[str]]) -> list[str]:
    """Each model's warnings, once each. One that not all the models gave starts with the names of those that did."""
    givers: dict[str, list[Any]] = {}
    for model, notes in warnings.items():
        for note in dict.fromkeys(notes):
            givers.setdefault(note, []).append(model)
    return [note if len(models) == len(warnings) else f"{some_of(models)}: {note}" for note, models in givers.items()]


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def p_cell(p_value: float) -> str:
    """A p-value for a table. One just under a threshold is not rounded up to it."""
    if math.isnan(p_value):
        return "-"
    if p_value < _SMALLEST_P_SHOWN:
        return f"< {_SMALLEST_P_SHOWN}"
    rounded = round(p_value, 3)
    if p_value < rounded and rounded in (CLEAR_SIGNIFICANCE, SIGNIFICANCE):
        rounded -= _SMALLEST_P_SHOWN
    return f"{rounded:.3f}"


def simulated_p_cell(p_value: float) -> str:
    """The p-value of a test of the shortfall. Its simulation error is at most 0.005, so it has two decimals.

    Below 0.1 the error is at most 0.003, and a third decimal tells it from the thresholds.
    """
    return f"{p_value:.2f}" if p_value >= _TWO_DECIMALS_FROM else p_cell(p_value)


def p_phrase(cell: str) -> str:
    """A table's p-value, for a sentence."""
    return f"p {cell}" if cell.startswith("<") else f"p = {cell}"


def simulated_score(score: float) -> str:
    return within_error(score, _SIMULATED_SCORE_ERROR * abs(score))


def decimals(places: int) -> Callable[[float], str]:
    """A function that writes a number with so many decimals."""
    return lambda value: f"{value:,.{places}f}" if math.isfinite(value) else figure(value)
