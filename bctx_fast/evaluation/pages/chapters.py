"""The chapters that set several models side by side, which the reports of a backtest and of a race share."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from bctx_fast.evaluation.losses import LackingFigureError, Loss
from bctx_fast.evaluation.pages.risk import by_horizon, excess_breaches_chart, risk_note, side_by_side
from bctx_fast.evaluation.pages.risk_tests import RiskTests
from bctx_fast.evaluation.pages.wording import SCORE_NAMES, decimals, loss_words, simulated_score
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.standings import score_table
from bctx_fast.report.records import Chapter, Chart, Pen, Table
from bctx_fast.report.score_plots import BAND_LEVEL, draw_pit_histograms, draw_running, draw_tail_coverage
from bctx_fast.utils.lazy import pd

_CALIBRATION_HEIGHT_INCHES = 2.6


def calibration_chapters(runs: Mapping[Any, Backtest], pens: Mapping[Any, Pen]) -> list[Chapter]:
    """A chapter on the PIT values, if any model has continuous distributions."""
    pits = {
        name: run._present(run.pit)
        for name, run in runs.items()
        if run._has("crps") and (run._randomises_pits or not run._distributions.discrete)
    }
    if not pits:
        return []
    key = {name: pens[name] for name in pits}
    drawings = {
        "All outcomes, by their place in the forecast distribution": draw_pit_histograms,
        "Breaches in the lower tail: above the band, risk is understated": draw_tail_coverage,
    }
    charts = [
        Chart(caption, partial(draw, pits=pits, pens=pens), key, _CALIBRATION_HEIGHT_INCHES)
        for caption, draw in drawings.items()
    ]
    note = f"One step ahead. A right model stays near 1, and at {BAND_LEVEL:.0%} of points within the grey band."
    return [Chapter("Calibration", note, charts=charts)]


def scores_table(name: str, caption: str, scores: "pd.DataFrame", is_simulated: bool) -> Table:
    """From a frame with the columns of `Backtest.scores`."""
    frame = scores.rename(columns=SCORE_NAMES)
    formats = dict.fromkeys(frame.columns, simulated_score) if is_simulated else {}
    return Table(name, caption, frame).with_formats({**formats, SCORE_NAMES["coverage_90"]: decimals(3)})


def mean_scores_table(scores: "pd.DataFrame", horizon: int, n_series: int = 1) -> Table:
    """The scores of each model, with a caption that says what they are means over."""
    caption = "Scores one step ahead" if horizon == 1 else f"Scores, as means over the {horizon} steps"
    if n_series > 1:
        caption += f", averaged over the {n_series:,} series, so that the largest weigh most"
    return scores_table("scores", caption, scores, horizon > 1)


def sums_tables(runs: Mapping[Any, Backtest]) -> list[Table]:
    """The scores of the sums over the horizon, where there are such sums."""
    first = next(iter(runs.values()))
    if first.horizon == 1 or any(run._targets.alphabet is not None for run in runs.values()):
        return []
    return [
        scores_table("scores_of_sums", f"Scores of the sums of {first.horizon} steps", score_table(runs, "sum"), True)
    ]


def excess_loss_charts(runs: Mapping[Any, Backtest], loss: Loss, best: Any, pens: Mapping[Any, Pen]) -> list[Chart]:
    """Each model's running loss beyond that of the best, if there is another."""
    losses = {}
    for name, run in runs.items():
        with suppress(LackingFigureError):
            losses[name] = run.losses(loss)
    excess = {name: own - losses[best] for name, own in losses.items() if name != best}
    if not excess:
        return []
    subject = f"The {loss_words(loss)}" if callable(loss) else f"One-step {loss_words(loss)}"
    caption = f"{subject} beyond that of {best}: a rising line is falling behind"
    draw = partial(draw_running, labels=runs[best].index, lines=excess, pens=pens)
    return [Chart(caption, draw, {name: pens[name] for name in excess})]


def rival_risk_chapter(title: str, tested: Mapping[Any, Sequence[RiskTests]], pens: Mapping[Any, Pen]) -> Chapter:
    """For each horizon, every model's tests, and a chart of their breaches."""
    horizons = by_horizon(tested)
    alpha = next(iter(horizons[0].values())).alpha
    tables = [side_by_side(horizon, "model") for horizon in horizons]
    return Chapter(title, risk_note(alpha), tables, charts=[excess_breaches_chart(each, pens) for each in horizons])
