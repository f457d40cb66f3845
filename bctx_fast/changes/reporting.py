"""The record from which the text, the JSON and the page of a segmentation are drawn."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from bctx_fast.report.findings import Report
from bctx_fast.report.records import Chapter, Chart, Pen, Table, Verdict
from bctx_fast.report.text import figure
from bctx_fast.utils.lazy import pd

if TYPE_CHECKING:
    from bctx_fast.changes.pictures import Picture

# A page or a terminal lists this many changes and segments.
_MOST_ROWS = 40
# The table of the number of changes has those with this probability.
_LEAST_SHOWN = 0.001
# An answer with less probability than this is marked as doubtful.
_CONVINCING = 0.75


class Findings(NamedTuple):
    """A segmentation, as plain tables."""

    name: Any
    # Those of `ChangePoints.to_frame`, `intervals` and `count`.
    segments: "pd.DataFrame"
    intervals: "pd.DataFrame"
    counts: "pd.Series"
    # Any that the model adds.
    tables: Sequence[Table]
    periods: Sequence[float]
    outlier_labels: Sequence[Any]
    warnings: Sequence[str]
    settings: dict[str, Any]
    # These make the picture and the JSON's own keys, when they are asked for.
    picture: Callable[[], "Picture"]
    figures: Callable[[], dict[str, Any]]


def report_of(found: Findings) -> Report:
    """Tables of the changes, the segments and the number of changes. A page also has the charts."""
    tables = []
    if len(found.intervals):
        changes = found.intervals.assign(what=found.segments["change"].to_numpy()[1:])
        note = "The probability is that of a change from the earliest to the latest, which bound a 95% interval."
        tables.append(Table("changes", "Changes", changes, note, most_rows=_MOST_ROWS))
    segments = found.segments[["start", "end", "length", "description"]]
    tables.append(Table("segments", "Segments", segments, most_rows=_MOST_ROWS))
    tables += found.tables
    likely = found.counts[found.counts >= _LEAST_SHOWN].to_frame()
    tables.append(Table("count", "The number of changes", likely, most_rows=_MOST_ROWS))
    tables = [table.with_formats({"probability": "{:.3f}".format}) for table in tables]

    return Report(
        title="Change points" if found.name is None else f"Change points of {found.name}",
        headline=_headline(found),
        verdicts=_remarks(found),
        warnings=list(found.warnings),
        settings=found.settings,
        _chapters=[Chapter("The most probable segmentation", tables=tables)],
        _details=partial(_charts, found),
        _figures=found.figures,
    )


def _percent(probability: float) -> str:
    """Never 0% or 100%, which no model can vouch for."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _headline(found: Findings) -> Verdict:
    changes = len(found.intervals)
    unchanged = float(found.counts.iloc[0])
    if changes == 0:
        text = "No change is found."
    elif changes == 1:
        text = f"One change, at {figure(found.intervals.index.tolist()[0])}."
    else:
        text = f"{changes:,} changes."
    support = 1 - unchanged if changes else unchanged
    tone = "" if support >= _CONVINCING else "doubtful"
    return Verdict(f"{text} The probability of at least one is {_percent(1 - unchanged)}.", tone)


def _remarks(found: Findings) -> list[Verdict]:
    """What was done to the series, and whether the posterior favours another number of changes."""
    remarks = []
    mode = int(found.counts.to_numpy().argmax())
    if mode != len(found.intervals):
        text = (
            f"The most probable number of changes is {mode:,}, but no single segmentation with as many is as probable."
        )
        remarks.append(Verdict(text, "doubtful"))
    remarks += [Verdict(f"A season of {period:.5g} rows was taken out.", "") for period in found.periods]
    if len(found.outlier_labels):
        first = figure(found.outlier_labels[0])
        counted = "One wild value was set aside, at"
        if len(found.outlier_labels) > 1:
            counted = f"{len(found.outlier_labels):,} wild values were set aside, the first at"
        remarks.append(Verdict(f"{counted} {first}.", ""))
    return remarks


def _charts(found: Findings) -> list[Chapter]:
    from bctx_fast.changes.pictures import draw_probability, draw_segments
    from bctx_fast.report.canvas import BLUE, GREY, RED

    picture = found.picture()
    key = {"value": Pen(GREY), "change": Pen(RED)}
    if not picture.symbols:
        key["level or trend"] = Pen(BLUE)
    charts = [
        Chart("The series and its segments.", partial(draw_segments, picture), key),
        Chart("The probability that a new segment starts at each value.", partial(draw_probability, picture), {}, 1.8),
    ]
    return [Chapter("The series", charts=charts)]
