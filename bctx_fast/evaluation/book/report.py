"""The report of a book of positions: its risk, each position's part, and on the page its backtest and correlations."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bctx_fast import __version__
from bctx_fast.evaluation.book.backtest import BookBacktest, book_backtest
from bctx_fast.evaluation.book.risk import FIRST_STEP_ERROR, BookRisk, SpanRisk
from bctx_fast.evaluation.pages.risk_tests import ES_ALPHA
from bctx_fast.evaluation.pages.wording import named_rows, percent, span_name_of
from bctx_fast.features.transform import NAMES
from bctx_fast.joint.fit import JointFit
from bctx_fast.joint.model import Joint
from bctx_fast.report.book_plots import MOST_BARS, draw_contributions, draw_correlations
from bctx_fast.report.canvas import BLUE, RED
from bctx_fast.report.digits import within_error
from bctx_fast.report.findings import Report
from bctx_fast.report.records import Chapter, Chart, Pen, Table, Verdict
from bctx_fast.report.text import figure
from bctx_fast.report.words import counted
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

_PAIRS_SHOWN = 10
# A chart of bars is this high for its axis, and then for each bar.
_AXIS_INCHES = 0.6
_BAR_INCHES = 0.24
_CORRELATIONS_INCHES = 4.4


def book_report(fit: JointFit, risk: BookRisk, is_tested: bool, workers: Mapping[str, Any]) -> Report:
    """The report. With `is_tested` the book is also backtested, which takes longer than all the rest."""
    labels = fit._history.kept.labels
    spans = {span_name_of(labels, span.steps): span for span in risk.spans}
    verdicts = _findings(risk, next(iter(spans)))
    tested: BookBacktest | None = None
    if is_tested:
        try:
            tested = book_backtest(fit, risk, workers)
            verdicts += tested.verdicts
        except InputError as cause:
            verdicts.append(Verdict(f"The book has no backtest. {cause}", "doubtful"))

    def details() -> list[Chapter]:
        return [*(tested.chapters() if tested else []), *_correlation_chapters(risk)]

    def figures() -> dict[str, Any]:
        return _figures(fit, risk) | ({"backtest": tested.figures()} if tested else {})

    book = Chapter("The book", tables=[_book_table(risk, spans)], charts=[contributions_chart(risk)])
    return Report(
        title=f"Risk of {counted(len(risk.amounts), 'position')} after {figure(labels[-1])}",
        headline=Verdict(_headline(risk, spans), tested.tone if tested else ""),
        verdicts=verdicts,
        settings=_settings(fit, risk),
        _chapters=[book, Chapter("Positions", tables=[_positions_table(risk, spans)])],
        _details=details,
        _figures=figures,
    )


def _level(alpha: float) -> str:
    """The confidence level, such as "99%"."""
    return percent(1 - alpha)


def _amount_text(amount: float) -> str:
    return figure(amount).removesuffix(".00")


def _written(span: SpanRisk) -> tuple[str, str]:
    """The book's value at risk and shortfall, to the digits that their errors allow."""
    value_at_risk = within_error(span.value_at_risk, span.value_at_risk_error)
    return value_at_risk, within_error(span.expected_shortfall, span.expected_shortfall_error)


def _headline(risk: BookRisk, spans: Mapping[str, SpanRisk]) -> str:
    name, first = next(iter(spans.items()))
    value_at_risk, shortfall = _written(first)
    return (
        f"After {figure(risk.date)}, the book's {name} {_level(risk.request.alpha)} value at risk is {value_at_risk}, "
        f"and its {_level(ES_ALPHA)} expected shortfall is {shortfall}."
    )


def _findings(risk: BookRisk, span_name: str) -> list[Verdict]:
    """The book's exposure, and where its risk comes from."""
    amounts = risk.amounts
    gross = _amount_text(float(amounts.abs().sum()))
    net = _amount_text(float(amounts.sum()))
    findings = [f"It has {counted(len(amounts), 'position')}, with a gross amount of {gross} and a net of {net}."]
    if np.count_nonzero(amounts) > 1:
        first = risk.spans[0]
        contributions = first.positions["contribution"]
        largest = contributions.idxmax()
        share = contributions.max() / contributions.sum()
        saved = 1 - first.expected_shortfall / first.positions["expected_shortfall"].sum()
        findings.append(
            f"{largest} contributes most to the {span_name} shortfall: {share:.0%}. "
            f"Together, the positions have {max(saved, 0):.0%} less shortfall than the sum of their own."
        )
    return [Verdict(text) for text in findings]


def _book_table(risk: BookRisk, spans: Mapping[str, SpanRisk]) -> Table:
    columns = (f"{_level(risk.request.alpha)} value at risk", f"{_level(ES_ALPHA)} expected shortfall")
    rows = {
        name: dict(zip(columns, (span.value_at_risk, span.expected_shortfall), strict=True))
        for name, span in spans.items()
    }
    cells = zip(*map(_written, spans.values()), strict=True)
    note = "Losses, in the units of the amounts, to the digits that their simulation errors allow."
    return Table("book", "The whole book", named_rows(rows, "horizon"), note, dict(zip(columns, cells, strict=True)))


def _positions_table(risk: BookRisk, spans: Mapping[str, SpanRisk]) -> Table:
    """A row for each position, the largest contribution first."""
    order = np.argsort(-risk.spans[0].positions["contribution"].to_numpy(), kind="stable")
    frame = risk.amounts.iloc[order].to_frame("amount")
    written = {"amount": list(map(_amount_text, frame["amount"]))}
    titles = {"value_at_risk": "VaR", "expected_shortfall": "ES", "contribution": "contribution"}
    for name, span in spans.items():
        positions = span.positions.iloc[order]
        # A position's figures are about as uncertain, for the size of its own shortfall, as the book's are.
        relative_error = max(span.expected_shortfall_error / abs(span.expected_shortfall), FIRST_STEP_ERROR)
        errors = relative_error * positions["expected_shortfall"].abs()
        for key, title in titles.items():
            frame[f"{name} {title}"] = positions[key].to_numpy()
            written[f"{name} {title}"] = list(map(within_error, positions[key], errors))
    note = "VaR and ES are of each position alone. Contributions add up to the book's ES, and a hedge's is negative."
    return Table("positions", "Each position, the largest contribution first", frame, note, written)


def contributions_chart(risk: BookRisk) -> Chart:
    contributions = risk.spans[0].positions["contribution"]
    shares = contributions / contributions.sum()
    draw = partial(
        draw_contributions, names=list(shares.index), shares=shares.to_numpy(), amounts=risk.amounts.to_numpy()
    )
    height = _AXIS_INCHES + _BAR_INCHES * min(len(shares), MOST_BARS)
    caption = "Each position's share of the book's expected shortfall, one step ahead"
    if len(shares) > MOST_BARS:
        caption += f": the {MOST_BARS} largest in size, of {len(shares):,}"
    return Chart(caption, draw, {"long": Pen(BLUE), "short": Pen(RED)}, height)


def _correlation_chapters(risk: BookRisk) -> list[Chapter]:
    """The closest pairs and a picture of all, and the whole matrix for export. One position has none."""
    matrix = risk.correlation()
    names = list(matrix.index)
    if len(names) < 2:
        return []
    values = matrix.to_numpy()
    first, second = np.triu_indices(len(names), 1)
    correlations = values[first, second]
    closest = np.argsort(-np.abs(correlations), kind="stable")[:_PAIRS_SHOWN]
    pairs = {f"{names[first[k]]} and {names[second[k]]}": {"correlation": correlations[k]} for k in closest}
    table = Table("pairs", "The most closely related pairs", named_rows(pairs, "pair"))
    mean = correlations.mean()
    note = f"Forecast for the next date, between the series, whether held long or short. The mean is {mean:z.2f}."
    draw = partial(draw_correlations, names=names, matrix=values)
    chart = Chart("Correlations, with similar series side by side", draw, height_inches=_CORRELATIONS_INCHES)
    return [
        Chapter("Correlations", note, [table.with_formats({"correlation": "{:z.2f}".format})], charts=[chart]),
        Chapter("Correlation matrix", tables=[Table("correlations", "Correlations", matrix)], is_shown=False),
    ]


def _settings(fit: JointFit, risk: BookRisk) -> dict[str, Any]:
    labels = fit._history.kept.labels
    request = risk.request
    modelled = "as they are" if fit.transform is None else f"by their {NAMES[fit.transform]}"
    return {
        "series": f"{len(fit.names):,}, modelled {modelled}",
        "dates": f"{len(labels):,}, from {figure(labels[0])} to {figure(labels[-1])}",
        "model": "a dynamic t copula over a pooled volatility forest" if fit.model == Joint() else repr(fit.model),
        "calibrated": "yes" if request.calibrate else "no",
        "simulated paths": f"{request.paths:,}, with the seed {request.seed}",
        "version": f"bctx-fast {__version__}",
    }


def positions_frame(risk: BookRisk) -> "pd.DataFrame":
    """A row for each position, in the book's order. Its columns have the same names whatever the horizon."""
    whole = risk.spans[-1].positions.add_prefix("cumulative_")
    frame = pd.concat([risk.amounts.rename("amount"), risk.spans[0].positions, whole], axis=1)
    return frame.assign(stale=[name in risk.stale for name in frame.index])


def _figures(fit: JointFit, risk: BookRisk) -> dict[str, Any]:
    """The top level of the JSON. Keys that start with "cumulative" are over the whole horizon."""
    first = risk.spans[0]
    whole = risk.spans[-1]
    return {
        "value_at_risk": first.value_at_risk,
        "expected_shortfall": first.expected_shortfall,
        "cumulative_value_at_risk": whole.value_at_risk,
        "cumulative_expected_shortfall": whole.expected_shortfall,
        "cumulative_standard_errors": {
            "value_at_risk": whole.value_at_risk_error,
            "expected_shortfall": whole.expected_shortfall_error,
        },
        "date": risk.date,
        "horizon": whole.steps,
        "alpha": risk.request.alpha,
        "shortfall_alpha": ES_ALPHA,
        "transform": fit.transform,
        "gross": risk.amounts.abs().sum(),
        "net": risk.amounts.sum(),
        "positions": positions_frame(risk).reset_index().to_dict("records"),
    }
