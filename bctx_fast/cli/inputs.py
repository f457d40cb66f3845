"""The options that say what to read, and where the work runs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

import typer

import bctx_fast as bx
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn

if TYPE_CHECKING:
    from bctx_fast.panel.batch import Results

_option = partial(typer.Option, rich_help_panel="Reading", show_default=False)
_work_option = partial(typer.Option, rich_help_panel="Work")
File = Annotated[str, typer.Argument(help="Text, Parquet, .xlsx or .npy; - is standard input.", show_default=False)]
# The options that choose and transform series. The others describe the file's layout, and go to `ReadOptions`.
_SERIES_OPTIONS = ("column", "all_columns", "id_column", "series", "transform", "context_column", "exog_column")
_SCHEDULER_TIMEOUT_SECONDS = 10

# How a series was read: its "flags", the "usual" layout that was detected, and any earlier "files". Fits save it.
Source = dict[str, Any]


def context_for(model: "bx.Model | bx.Pooled", frame: Any) -> Any:
    """The context columns as this model takes them: a table for a forest, and otherwise one series."""
    if isinstance(model, bx.Pooled):
        model = model.model
    if frame is None or model._wide_context:
        return frame
    if frame.shape[1] > 1:
        raise InputError("This model reads one --context-column. For several, use --model forest.")
    return frame.iloc[:, 0]


@dataclass
class Loaded:
    """Series by name, as the file has them. `many` says whether several were asked for."""

    many: bool
    transform: str | None = None
    raw: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    # Each series' context and exog columns, row for row.
    contexts: dict[str, Any] = field(default_factory=dict)
    exogs: dict[str, Any] = field(default_factory=dict)
    # The order of day, month and year in the file's dates, if it has one.
    date_order: str | None = None
    # In a wide file, the row at which each series starts.
    first_rows: dict[str, int] = field(default_factory=dict)

    @property
    def series(self) -> Any:
        """The only series, or the dict of them all."""
        return self.raw if self.many else next(iter(self.raw.values()))

    def options(self, model: "bx.Model | bx.Pooled | None" = None) -> dict[str, Any]:
        """The arguments that go with the series in any job. Without a `model`, each context stays a table."""
        contexts = self.contexts
        if model is not None:
            contexts = {name: context_for(model, frame) for name, frame in contexts.items()}
        options: dict[str, Any] = {"transform": self.transform}
        for argument, by_name in (("exog", self.exogs), ("context", contexts)):
            if by_name:
                options[argument] = by_name if self.many else next(iter(by_name.values()))
        return options

    def by_name(self, result: Any) -> Mapping[str, Any]:
        """What `run` returned, as a mapping by series even if there is only one."""
        return result if self.many else dict.fromkeys(self.raw, result)

    def each(self, action: Callable[[str], Any], names: Iterable[str] | None = None) -> dict[str, Any]:
        """Call `action` on each name. Among many series, one that fails is noted in `errors` and left out."""
        done = {}
        for name in list(self.raw if names is None else names):
            try:
                with collect_warnings() as notes:
                    done[name] = action(name)
            except InputError as error:
                if not self.many:
                    raise
                self.errors[name] = str(error)
            else:
                self._pass_on(name, notes)
        return done

    def pass_on(self, warnings: Mapping[Any, list[str]]) -> None:
        """Give the warnings of many series."""
        for name, notes in warnings.items():
            self._pass_on(name, notes)

    def _pass_on(self, name: str, notes: list[str]) -> None:
        """Give a series' warnings. Among many series, each starts with the name unless it has it already."""
        for note in notes:
            needs_name = self.many and repr(name) not in note
            # A note keeps its class, which tells a doubt from other warnings.
            warn(type(note)(f"{name}: {note}") if needs_name else note)

    def run(self, job: Callable[[Any], Any]) -> Any:
        """The job's result on the only series, or on a dict of them."""
        if not self.many:
            return job(self.series)
        self.check_any()
        with collect_warnings():  # They sum up the errors and warnings, which are given in full.
            results = job(self.raw)
        self.report(results)
        return results

    def check_any(self) -> None:
        if not self.raw:
            raise InputError(f"No series could be read. The first: {next(iter(self.errors.values()))}")

    def report(self, results: "Results[Any]") -> None:
        """Note the errors of a job on many series, and give its warnings. A bug in any series is raised."""
        if results._faults:
            name = results._faults[0]
            raise RuntimeError(f"on the series {name}: {results.errors[name]}")
        self.errors |= results.errors
        self.pass_on(results.warnings)


@dataclass
class InputOptions:
    column: Annotated[list[str] | None, _option(help="A name, or a number from 1. Repeat it for many series.")] = None
    all_columns: Annotated[bool, _option("--all-columns", help="Take each column of numbers as a series.")] = False
    id_column: Annotated[
        list[str] | None, _option(help="The column that names the series of a long file. Repeat it for several.")
    ] = None
    series: Annotated[list[str] | None, _option(help="A series of a long file, by name. Repeat it for many.")] = None
    transform: Annotated[str | None, _option(help="diff, log, logreturn or return.")] = None
    date_column: Annotated[str | None, _option(help="The column of dates, or none.")] = None
    date_order: Annotated[str | None, _option(help="dmy, mdy or ymd, if the dates leave it open.")] = None
    decimal: Annotated[str | None, _option(help="The decimal mark, if the numbers leave it open.")] = None
    separator: Annotated[str | None, _option(help="One character, tab or space.")] = None
    encoding: Annotated[str | None, _option(help="Such as cp1250. A header in a legacy code page may need it.")] = None
    sheet: Annotated[str | None, _option(help="The sheet of a workbook.")] = None
    keep_signs: Annotated[bool, _option("--keep-signs", help="Keep the negative values of a CRSP column PRC.")] = False
    context_column: Annotated[
        list[str] | None, _option(help="A column seen with the series; repeat it for a forest.")
    ] = None

    exog_column: Annotated[
        list[str] | None, _option(help="A regressor that is known before the value in its row. Repeat it for many.")
    ] = None

    def of_all_series(self) -> Self:
        """These options with --all-columns, unless they choose several columns."""
        return self if len(self.column or ()) > 1 else replace(self, all_columns=True)

    def read_future(self, path: str, exog_names: list[str], usual: dict[str, Any]) -> Any:
        """The future rows of exog: a table for all series, or from a long file a dict of tables by name."""
        options = replace(self, column=exog_names[:1], exog_column=exog_names, context_column=None)
        loaded = options.read(path, usual, allow_absent=True, is_future=True)
        loaded.check_any()
        is_wide = list(loaded.raw) == exog_names[:1]
        return loaded.exogs[exog_names[0]] if is_wide else loaded.exogs

    def read(
        self, path: str, usual: dict[str, Any] | None = None, allow_absent: bool = False, is_future: bool = False
    ) -> Loaded:
        """Read the chosen series. `usual` is the layout of an earlier file, for what this one leaves open.

        With `allow_absent`, a series with no values is left out and is no error, as long as another has some.
        A file that `is_future` has exog and no values, so one of its exog columns stands for the series.
        """
        from bctx_fast.features.transform import TRANSFORMS
        from bctx_fast.reading.options import ReadOptions
        from bctx_fast.reading.reader import NoValuesError, Reader
        from bctx_fast.utils import checks

        if self.transform is not None:
            checks.one_of("--transform", self.transform, TRANSFORMS)
        layout = {name: value for name, value in asdict(self).items() if name not in _SERIES_OPTIONS}
        reader = Reader(
            path,
            ReadOptions(**layout, **(usual or {})),
            self.column,
            every=self.all_columns,
            id_column=self.id_column,
            beside=self.context_column or (),
            series=self.series or (),
            allow_absent=allow_absent,
            exog=self.exog_column or (),
        )
        if not is_future and set(reader.chosen) & set(reader.exog):
            raise InputError("A series cannot be its own --exog-column, which is known before it. Choose another.")
        has_many_ids = reader.ids is not None and len(self.series or ()) != 1
        loaded = Loaded(self.all_columns or len(reader.chosen) > 1 or has_many_ids, self.transform)
        makers = reader.makers()

        def make(name: str) -> Any:
            try:
                series, beside = makers[name]()
            except NoValuesError:
                if allow_absent:
                    return None
                raise
            for by_name, columns in ((loaded.contexts, reader.context), (loaded.exogs, reader.exog)):
                if beside is not None and columns:
                    by_name[name] = beside[[reader.name(j) for j in columns]]
            settled = {"usual_date_order": reader.date_order, "usual_decimal": reader.decimal}
            loaded.sources[name] = {"flags": asdict(self), "usual": settled}
            return series

        loaded.raw = {name: series for name, series in loaded.each(make, makers).items() if series is not None}
        if not loaded.raw and not loaded.errors:
            raise InputError("The file has no value for any of the series. Give one that has.")
        loaded.date_order = self.date_order or reader.date_order
        loaded.first_rows = reader.first_rows
        return loaded


@dataclass
class WorkOptions:
    jobs: Annotated[int, _work_option(help="Threads; -1 is one for each core.")] = -1
    scheduler: Annotated[str | None, _work_option(help="The address of a Dask scheduler.")] = None

    @contextmanager
    def workers(self) -> Iterator[dict[str, Any]]:
        """The keyword arguments that say where a job runs. A Dask client stays open for the block."""
        if self.scheduler is None:
            yield {"n_jobs": self.jobs}
            return
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask. Install this package with its [dask] extra.") from None
        try:
            client = Client(self.scheduler, timeout=_SCHEDULER_TIMEOUT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {self.scheduler!r} ({error}). Check the address.") from None
        with client:
            yield {"n_jobs": self.jobs, "executor": client}
