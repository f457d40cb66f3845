"""The risk of a book of positions after a joint fit's last date, for the whole and for each position."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.evaluation.pages.risk_tests import ES_ALPHA
from bctx_fast.joint.fit import JointFit
from bctx_fast.joint.forecast import JointForecast
from bctx_fast.results.forecast import Forecast
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats

# A portfolio's first step comes from stratified scenarios, whose tail figures vary by about this share between seeds.
FIRST_STEP_ERROR = 0.002


class RiskRequest(NamedTuple):
    """What to forecast. A saved book keeps these by name."""

    horizon: int = 10
    # The tail probability of the value at risk.
    alpha: float = 0.01
    calibrate: bool = False
    paths: int = 10_000
    seed: int = 0


class SpanRisk(NamedTuple):
    """The losses over some steps from the origin. Errors are standard errors of the simulation."""

    steps: int
    value_at_risk: float
    expected_shortfall: float
    value_at_risk_error: float
    expected_shortfall_error: float
    # By name: the `value_at_risk` and `expected_shortfall` of each position alone, and its `contribution`.
    positions: "pd.DataFrame"


@dataclass(frozen=True, eq=False)
class BookRisk:
    """A book's risk over one step, and over the whole horizon if that is longer."""

    request: RiskRequest
    amounts: "pd.Series"
    # The label of the fit's last row.
    date: Any
    spans: list[SpanRisk]
    # A note for each position whose series has no value on that date.
    stale: dict[Any, str]
    _fit: JointFit

    @classmethod
    def of(cls, fit: JointFit, amounts: Mapping[Any, float], request: RiskRequest) -> Self:
        ahead = fit.forecast(request.horizon, paths=request.paths, seed=request.seed, calibrate=request.calibrate)
        index = pd.Index(list(amounts), name="name", tupleize_cols=False)
        stale = {name: ahead.warnings[name][0] for name in amounts if name in ahead.warnings}
        spans = _spans(ahead, amounts, index, request.alpha)
        return cls(request, pd.Series(list(amounts.values()), index), fit._history.kept.labels[-1], spans, stale, fit)

    def correlation(self) -> "pd.DataFrame":
        """That of the positions' series on the next date."""
        ahead = self._fit.forecast(1)
        place_of = {name: place for place, name in enumerate(ahead.names)}
        index = self.amounts.index
        places = [place_of[name] for name in index]
        return pd.DataFrame(ahead.correlation[0][np.ix_(places, places)], index, index.rename(None))


def _spans(ahead: JointForecast, amounts: Mapping[Any, float], index: "pd.Index", alpha: float) -> list[SpanRisk]:
    """The risk of the first step and of the whole horizon, which are the first and the last of the running sums."""

    def tail_figures(sums: Forecast) -> dict[str, Floats]:
        return {"value_at_risk": sums.value_at_risk(alpha), "expected_shortfall": sums.expected_shortfall(ES_ALPHA)}

    sums = ahead.portfolio(amounts).cumulative()
    book = tail_figures(sums)
    errors = sums._errors(tail_figures)
    horizons = sorted({1, ahead.horizon})
    contributions = {steps: ahead.contributions(amounts, ES_ALPHA, cumulative=steps > 1) for steps in horizons}
    no_risk = dict.fromkeys(book, np.zeros(ahead.horizon))
    with Progress("Positions", len(amounts)) as progress:
        alone = [
            tail_figures(ahead.portfolio({name: amount}).cumulative()) if amount else no_risk
            for name, amount in progress.track(amounts.items())
        ]

    spans = []
    for steps in horizons:
        last = steps - 1
        positions = pd.DataFrame({key: [own[key][last] for own in alone] for key in book}, index)
        positions["contribution"] = contributions[steps].to_numpy()
        figures = {}
        for key, by_step in book.items():
            least_error = FIRST_STEP_ERROR * abs(by_step[0]) if steps == 1 else 0.0
            figures[key] = float(by_step[last])
            figures[f"{key}_error"] = float(max(errors[key][last], least_error))
        spans.append(SpanRisk(steps=steps, positions=positions, **figures))
    return spans
