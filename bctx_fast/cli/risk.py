"""bctx risk"""

from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.books import BookOptions, amounts_of, keep_book, kept_book
from bctx_fast.cli.inputs import InputOptions, Loaded, WorkOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.cli.pooling import check_aligned, report_series, some_of
from bctx_fast.cli.reports import PageFile, TablesFolder, as_run, check_report_destinations, give
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn

if TYPE_CHECKING:
    from bctx_fast.evaluation.book.risk import BookRisk, RiskRequest
    from bctx_fast.joint.fit import JointFit
    from bctx_fast.report.findings import Report

_option = partial(typer.Option, rich_help_panel="Forecast", show_default=False)
_daily_option = partial(typer.Option, rich_help_panel="Daily job", show_default=False)
# The transform that each value of --transform stands for. With "none" the file holds returns.
_TRANSFORMS = {"logreturn": "logreturn", "return": "return", "diff": "diff", "none": None}
# Returns with a larger standard deviation than this are more likely in per cent than in fractions.
_MOST_USUAL_DEVIATION = 0.25


@dataclass
class RiskOptions:
    """None leaves a setting as the saved book has it, or else at its default."""

    horizon: Annotated[int | None, _option(help="Steps in the longer span. Default: 10.")] = None
    alpha: Annotated[float | None, _option(help="The tail probability of the value at risk. Default: 0.01.")] = None
    calibrate: Annotated[
        bool | None, _option("--calibrate/--no-calibrate", help="Correct quantiles by earlier one-step errors.")
    ] = None
    paths: Annotated[int | None, _option(help="Simulated paths. Default: 10,000.")] = None
    seed: Annotated[int | None, _option(help="For those paths. Default: 0.")] = None

    def over(self, saved: dict[str, Any]) -> "RiskRequest":
        from bctx_fast.evaluation.book.risk import RiskRequest

        given = {name: value for name, value in asdict(self).items() if value is not None}
        request = RiskRequest(**(saved | given))
        checks.whole("--horizon", request.horizon, 1)
        if not 0 < request.alpha < 0.5:
            raise InputError(f"--alpha is a tail probability, such as 0.01 for 99%, and not {request.alpha:g}.")
        return request


@dataclass
class DailyOptions:
    append: Annotated[str | None, _daily_option(help="Add this file's new prices to the saved book, and save it.")] = (
        None
    )
    strict: Annotated[
        bool | None,
        _daily_option(
            "--strict/--no-strict", help="If any new price is doubtful, save nothing and exit 2. Default: on."
        ),
    ] = None
    revise: Annotated[bool, _daily_option("--revise", help="Take corrections of held prices, and refit.")] = False

    def check(self, is_saved: bool) -> None:
        if self.append is None and (self.strict or self.revise):
            raise InputError("--strict and --revise go with --append. Give the file of new prices there.")
        if self.append is not None and not is_saved:
            raise InputError("--append goes with a saved book. Make one first, with --save NAME.bctx.")


def command(
    invocation: typer.Context,
    file: Annotated[str, typer.Argument(help="A file of prices, - for standard input, or a saved book.")],
    book: BookOptions,
    settings: RiskOptions,
    daily: DailyOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    report: PageFile = None,
    tables: TablesFolder = None,
    save: Save = None,
) -> int:
    """The value at risk and expected shortfall of a book of positions, and each position's part."""
    from bctx_fast.cli.locking import locked
    from bctx_fast.evaluation.book.report import book_report
    from bctx_fast.evaluation.book.risk import BookRisk
    from bctx_fast.persistence.archive import is_saved_fit

    is_saved = is_saved_fit(file)
    daily.check(is_saved)
    _check_files(file, is_saved, [book.positions, daily.append], out, report, tables, save)
    _check_reading(reading)

    saves_in_place = is_saved and save is not None and _resolved(save) == _resolved(file)
    with locked(file) if daily.append or saves_in_place else nullcontext():
        with collect_warnings() as notes:
            if is_saved:
                fit = _saved_fit(file)
                request = settings.over(kept_book(fit).get("request", {}))
                loaded, has_news = _append(fit, daily, reading, work)
                positions = book.read(_all_names(fit), fit._source) if book.positions else book.kept(fit)
            else:
                request = settings.over({})
                loaded = _read_prices(file, reading)
                has_news = True
                positions = book.read([*loaded.raw, *loaded.errors], next(iter(loaded.sources.values())))
                fit = _fitted(loaded, work)
            risk = BookRisk.of(fit, amounts_of(positions, fit, loaded.errors), request)
            _warn_of_stale(risk, has_news)
            with work.workers() as workers:
                record = book_report(fit, risk, bool(report or tables), workers)
        record = as_run(_with_staleness(record, has_news), invocation, file, _summed_up(notes), loaded.errors)
        _write_files(record, risk, out, report, tables)

        # The book is saved last, so that a command which fails leaves the file as it was.
        has_new_settings = keep_book(fit, positions, request)
        if daily.append and (has_news or has_new_settings):
            save = save or file
        if save is not None:
            fit.save(save)
    return give(record, out, None, None)


def _resolved(path: str) -> Path:
    return Path(path).expanduser().resolve()


def _check_files(
    file: str,
    is_saved: bool,
    other_inputs: list[str | None],
    out: OutputOptions,
    report: str | None,
    tables: str | None,
    save: str | None,
) -> None:
    """A saved book may be overwritten by --save, but no other input, and no output by another."""
    others = [path for path in other_inputs if path is not None]
    if [file, *others].count("-") > 1:
        raise InputError("Only one file can come from standard input. Give the other by its name.")
    out.check(file, *others)
    check_report_destinations(report, tables, file, *others)
    check_destination(save, *(others if is_saved else [file, *others]))
    written = [_resolved(path) for path in (out.output, out.plot, report, save) if path is not None]
    if len(set(written)) < len(written):
        raise InputError("Two of --output, --plot, --report and --save name the same file. Give each its own.")


def _check_reading(reading: InputOptions) -> None:
    if reading.transform is not None:
        checks.one_of("--transform", reading.transform, _TRANSFORMS)
    if reading.context_column or reading.exog_column:
        raise InputError("bctx risk models the prices alone. Leave out --context-column and --exog-column.")


def _read_prices(file: str, reading: InputOptions) -> Loaded:
    """All the file's series, unless flags choose some. Those that the book does not hold still train the model."""
    transform = _TRANSFORMS[reading.transform or "logreturn"]
    loaded = replace(reading.of_all_series(), transform=transform).read(file)
    loaded.check_any()
    check_aligned(loaded)
    are_returns = 2 * sum((series < 0).any() for series in loaded.raw.values()) > len(loaded.raw)
    if are_returns and transform in ("logreturn", "return"):
        raise InputError(
            "Most series have negative values, so they are not prices. If they are returns, add --transform none. "
            "For spreads or futures, add --transform diff."
        )
    if transform is None and not are_returns:
        raise InputError("Most series are never negative, so they are not returns. For prices, leave --transform out.")
    if transform is None and min(series.std() for series in loaded.raw.values()) > _MOST_USUAL_DEVIATION:
        warn("The returns look like per cent. If they are, every loss is 100 times too large: give them as fractions.")
    return loaded


def _fitted(loaded: Loaded, work: WorkOptions) -> "JointFit":
    from bctx_fast.cli.appending import remember_panel

    with work.workers() as workers, collect_warnings():  # They sum up what `report_series` gives in full.
        fit = bx.Joint().fit(loaded.raw, transform=loaded.transform, **workers)
    report_series(fit, loaded)
    remember_panel(fit, loaded)
    return fit


def _saved_fit(file: str) -> "JointFit":
    from bctx_fast.joint.fit import JointFit

    fit = bx.load(file)
    if not isinstance(fit, JointFit):
        raise InputError(f"{file!r} is a saved fit, but not a book. Make one from the prices, with bctx risk --save.")
    return fit


def _all_names(fit: "JointFit") -> list[str]:
    """With those of the series that have no forecast, so that a position in one is told why."""
    return [str(name) for name in (*fit.names, *fit.errors)]


def _append(fit: "JointFit", daily: DailyOptions, reading: InputOptions, work: WorkOptions) -> tuple[Loaded, bool]:
    """Take in the file of --append. Returns what was read, and False if that file had nothing new."""
    from bctx_fast.cli.appending import append_to_book

    transform = fit.transform if reading.transform is None else _TRANSFORMS[reading.transform]
    if transform != fit.transform:
        raise InputError(f"The saved book uses the transform {fit.transform or 'none'}. Leave --transform out.")
    if daily.append is None:
        return Loaded(many=True), True
    is_strict = daily.strict is not False
    loaded, changed = append_to_book(fit, daily.append, replace(reading, transform=None), work, is_strict, daily.revise)
    return loaded, bool(changed)


def _warn_of_stale(risk: "BookRisk", has_news: bool) -> None:
    if not has_news:
        warn("These figures are stale: the file had no new price.")
    if risk.stale:
        warn(f"No price on the last date, so the risk is from an earlier one, for {some_of(list(risk.stale))}.")


def _summed_up(notes: list[str]) -> list[str]:
    """The notes, with one for all the series that lack some dates, as most do in a market of several exchanges."""
    from bctx_fast.reading.reader import DroppedRows

    others = [note for note in notes if not isinstance(note, DroppedRows)]
    count = len(notes) - len(others)
    if count < 2:
        return notes
    return [*others, f"{count:,} series have no value on some of the file's dates."]


def _with_staleness(record: "Report", has_news: bool) -> "Report":
    return replace(record, _figures=lambda: record._figures() | {"stale": not has_news})


def _write_files(record: "Report", risk: "BookRisk", out: OutputOptions, page: str | None, tables: str | None) -> None:
    from bctx_fast.evaluation.book.report import contributions_chart, positions_frame
    from bctx_fast.report.canvas import axes

    def picture() -> Any:
        chart = contributions_chart(risk)
        ax = axes(None)
        chart.draw(ax)
        ax.set_title(f"{chart.caption}\nLong positions are blue, and short ones red.")
        return ax

    out.write(lambda: positions_frame(risk), picture)
    if page is not None:
        record.write_page(page)
    if tables is not None:
        record.write_tables(tables)
