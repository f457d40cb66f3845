"""What a report says of the value at risk and the expected shortfall."""

import math
from collections.abc import Mapping
from typing import Any

from bctx_fast.evaluation.pages.wording import p_cell, p_phrase, percent
from bctx_fast.evaluation.rolling import Job
from bctx_fast.evaluation.run import Backtest
from bctx_fast.features.transform import are_returns
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

SIGNIFICANCE = 0.05
# Basel's tail probability for the expected shortfall.
_ES_ALPHA = 0.025
# With fewer breaches expected than in Basel's 250 days at 1%, passing the tests shows little.
_FEWEST_EXPECTED = 2.5


def is_of_returns(job: Job, run: Backtest) -> bool:
    """Whether a value at risk means anything for this series."""
    return job.alphabet is None and are_returns(job.model, job.plan.transform, run._present(run.actual))


def _shortfall_p_value(run: Backtest) -> float:
    try:
        return run.es_test(_ES_ALPHA).p_value
    except InputError:  # Some expected shortfall is not a loss.
        return math.nan


def _risk_row(run: Backtest, alpha: float) -> dict[str, Any]:
    test = run.var_test(alpha)
    return {
        "tested": test.n,
        "breaches": test.breaches,
        "expected": round(test.expected, 1),
        "Kupiec p": p_cell(test.kupiec_p_value),
        "clustering p": p_cell(test.independence_p_value),
        "shortfall p": p_cell(_shortfall_p_value(run)),
        "Basel zone": run.traffic_light(alpha).zone,
    }


def risk_table(runs: Mapping[Any, Backtest], alpha: float, title: str) -> "pd.DataFrame":
    rows = {name: _risk_row(run, alpha) for name, run in runs.items()}
    return pd.DataFrame.from_dict(rows, "index").rename_axis(title)


def risk_note(alpha: float, horizon: int) -> str:
    """How to read `risk_table`."""
    note = (
        f"A breach is a loss beyond the {percent(alpha)} value at risk. A p-value under {SIGNIFICANCE} speaks against "
        "the model: Kupiec's for too many or too few breaches, the next for their coming together, and the last for "
        f"losses beyond the {percent(_ES_ALPHA)} expected shortfall. The Basel zone is of the last 250."
    )
    if horizon > 1:
        note += f" Sums of {horizon} steps overlap, so only those that share no step are tested."
    return note


def risk_verdict(run: Backtest, alpha: float) -> tuple[list[str], str]:
    """The sentences that open a report on returns, and their tone: "good", "doubtful" or "bad"."""
    test = run.var_test(alpha)
    light = run.traffic_light(alpha)
    faults = []
    if test.kupiec_p_value < SIGNIFICANCE:
        faults.append("it is breached too often" if test.breaches > test.expected else "it is breached too seldom")
    if test.independence_p_value < SIGNIFICANCE:
        faults.append(f"its breaches come together ({p_phrase(test.independence_p_value)})")
    if _shortfall_p_value(run) < SIGNIFICANCE:
        faults.append("losses pass the expected shortfall")

    if faults:
        finding = f"fails: {', and '.join(faults)}"
        tone = "bad"
    elif test.expected < _FEWEST_EXPECTED:
        finding = "is not rejected, but so few forecasts can show little"
        tone = "doubtful"
    else:
        finding = "passes its tests"
        tone = "good" if light.zone == "green" else "doubtful"

    lines = [
        f"The {percent(alpha)} value at risk {finding}.",
        f"It was breached {test.breaches:,} times in {test.n:,} forecasts, where {test.expected:,.1f} were expected "
        f"({p_phrase(test.kupiec_p_value)}). The last {light.n} are in Basel's {light.zone} zone.",
    ]
    if run.horizon > 1:
        sums = run.cumulative().var_test(alpha)
        lines.append(
            f"Over {run.horizon} steps it was breached in {sums.breaches} of {sums.n:,} separate spans "
            f"({p_phrase(sums.kupiec_p_value)})."
        )
    return lines, tone
