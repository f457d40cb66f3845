"""The record from which the text, the JSON and the page of a segmentation are drawn."""

from functools import partial
from typing import TYPE_CHECKING, Any

from bctx_fast.features.transform import NAMES
from bctx_fast.report.findings import Report
from bctx_fast.report.records import Chapter, Chart, Pen, Table, Verdict
from bctx_fast.report.text import figure

if TYPE_CHECKING:
    from bctx_fast.changes.result import ChangePoints

# A page or a terminal lists this many changes and segments.
_MOST_ROWS = 40
# The table of the number of changes has those with this probability.
_LEAST_SHOWN = 0.001
# An answer with less probability than this is marked as doubtful.
_CONVINCING = 0.75


def report_of(found: "ChangePoints") -> Report:
    series = found._series
    segments = found.to_frame()
    changes = found.intervals().assign(what=segments["change"].to_numpy()[1:])
    count = found.count

    tables = []
    if len(changes):
        note = "The probability is that of a change from the earliest to the latest, which bound a 95% interval."
        table = Table("changes", "Changes", changes, note, most_rows=_MOST_ROWS)
        tables.append(table.with_formats({"probability": _chance}))
    tables.append(
        Table("segments", "Segments", segments[["start", "end", "length", "description"]], most_rows=_MOST_ROWS)
    )
    tables += found._segmenter.tables(found._spans)
    likely = count[count >= _LEAST_SHOWN].to_frame()
    table = Table("count", "The number of changes", likely, most_rows=_MOST_ROWS)
    tables.append(table.with_formats({"probability": _chance}))

    name = series.data.name
    return Report(
        title="Change points" if name is None else f"Change points of {name}",
        headline=_headline(found),
        verdicts=_remarks(found),
        warnings=list(series.notes),
        settings=_settings(found),
        _chapters=[Chapter("The most probable segmentation", tables=tables)],
        _details=partial(_charts, found),
        _figures=partial(_figures, found),
    )


def _chance(probability: float) -> str:
    return f"{probability:.3f}"


def _percent(probability: float) -> str:
    """Never 0% or 100%, which no model can vouch for."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _headline(found: "ChangePoints") -> Verdict:
    changes = len(found.positions)
    unchanged = float(found.count.iloc[0])
    if changes == 0:
        text = "No change is found."
    elif changes == 1:
        text = f"One change, at {figure(found.labels.tolist()[0])}."
    else:
        text = f"{changes:,} changes."
    support = 1 - unchanged if changes else unchanged
    tone = "" if support >= _CONVINCING else "doubtful"
    return Verdict(f"{text} The probability of at least one is {_percent(1 - unchanged)}.", tone)


def _remarks(found: "ChangePoints") -> list[Verdict]:
    """What was done to the series, and whether the posterior favours another number of changes."""
    remarks = []
    mode = int(found.count.to_numpy().argmax())
    if mode != len(found.positions):
        text = (
            f"The most probable number of changes is {mode:,}, but no single segmentation with as many is as probable."
        )
        remarks.append(Verdict(text, "doubtful"))
    remarks += [Verdict(f"A season of {period:.5g} rows was taken out.", "") for period in found.periods]
    if len(found.outliers):
        first = figure(found._series.labels(found.outliers[:1]).tolist()[0])
        counted = "One wild value was set aside, at"
        if len(found.outliers) > 1:
            counted = f"{len(found.outliers):,} wild values were set aside, the first at"
        remarks.append(Verdict(f"{counted} {first}.", ""))
    return remarks


def _settings(found: "ChangePoints") -> dict[str, Any]:
    series = found._series
    settings: dict[str, Any] = {"values": series.length}
    if series.history.transform is not None:
        settings["modelled as"] = NAMES[series.history.transform.name]
    settings |= found._segmenter.settings()
    settings["penalty in nats"] = found.penalty
    settings["posterior"] = "exact" if found.is_exact else "over the probable segmentations"
    return settings


def _charts(found: "ChangePoints") -> list[Chapter]:
    from bctx_fast.changes.pictures import draw_probability, draw_segments
    from bctx_fast.report.canvas import BLUE, GREY, RED

    picture = found._picture()
    key = {"value": Pen(GREY), "change": Pen(RED)}
    if not picture.symbols:
        key["level or trend"] = Pen(BLUE)
    charts = [
        Chart("The series and its segments.", partial(draw_segments, picture), key),
        Chart("The probability that a new segment starts at each value.", partial(draw_probability, picture), {}, 1.8),
    ]
    return [Chapter("The series", charts=charts)]


def _figures(found: "ChangePoints") -> dict[str, Any]:
    """The keys of the JSON that mirror the result's attributes."""
    return {
        "positions": found.positions,
        "labels": found.labels.tolist(),
        "probability": found._by_position,
        "count": found.count.to_dict(),
        "segments": found.to_frame().to_dict("records"),
        "penalty": found.penalty,
        "is_exact": found.is_exact,
        "periods": found.periods,
        "outliers": found.outliers,
    }
