"""The options that say what to read, and where the work runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_option = partial(typer.Option, rich_help_panel="Reading", show_default=False)
File = Annotated[str, typer.Argument(help="Text, Parquet, .xlsx or .npy; - is standard input.", show_default=False)]
_MANY = ("column", "all_columns", "id_column", "transform", "context_column")


def context_for(model: Any, frame: Any) -> Any:
    if frame is not None and not model._wide_context and frame.shape[1] > 1:
        raise InputError("This model reads one --context-column. For several, use --model forest.")
    return frame if frame is None or model._wide_context else frame.iloc[:, 0]


@dataclass
class Loaded:
    """Series by name, as the file has them. `many` says whether several were asked for."""

    many: bool
    transform: str | None = None
    raw: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    # How each was read, for a saved fit to remember.
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)

    # Each series' context columns, row for row.
    contexts: dict[str, Any] = field(default_factory=dict)

    @property
    def series(self) -> Any:
        """The only series, or the dict of them all."""
        return self.raw if self.many else next(iter(self.raw.values()))

    def options(self, model: "bx.Model | None" = None) -> dict[str, Any]:
        """The arguments that go with the series in any job. Without a `model`, each context stays a table."""
        if not self.contexts:
            return {"transform": self.transform}
        contexts = self.contexts
        if model is not None:
            contexts = {name: context_for(model, frame) for name, frame in contexts.items()}
        return {"transform": self.transform, "context": contexts if self.many else next(iter(contexts.values()))}

    def each(self, action: Callable[[str], Any], names: Any = None) -> dict[str, Any]:
        """Among many series, one that fails is set aside."""
        done = {}
        for name in list(self.raw if names is None else names):
            try:
                done[name] = action(name)
            except InputError as error:
                if not self.many:
                    raise
                self.errors[name] = str(error)
        return done

    def run(self, job: Callable[[Any], Any]) -> Any:
        """The job's result on the only series, or on a dict of them."""
        if not self.many:
            return job(*self.raw.values())
        if not self.raw:
            raise InputError(f"No series could be read. The first: {next(iter(self.errors.values()))}")
        results = job(self.raw)
        for name in results._faults:
            raise RuntimeError(f"on the series {name}: {results.errors[name]}")
        self.errors |= results.errors
        for name, messages in results.warnings.items():
            for message in messages:
                warn(f"{name}: {message}")
        return results


@dataclass
class InputOptions:
    column: Annotated[list[str] | None, _option(help="A name, or a number from 1. Repeat it for many series.")] = None
    all_columns: Annotated[bool, _option("--all-columns", help="Take each column of numbers as a series.")] = False
    id_column: Annotated[str | None, _option(help="The column that names the series of a long file.")] = None
    transform: Annotated[str | None, _option(help="diff, log, logreturn or return.")] = None
    date_column: Annotated[str | None, _option(help="The column of dates, or none.")] = None
    date_order: Annotated[str | None, _option(help="dmy, mdy or ymd, if the dates leave it open.")] = None
    decimal: Annotated[str | None, _option(help="The decimal mark, if the numbers leave it open.")] = None
    separator: Annotated[str | None, _option(help="One character, tab or space.")] = None
    encoding: Annotated[str | None, _option(help="Such as cp1250.")] = None
    sheet: Annotated[str | None, _option(help="The sheet of a workbook.")] = None

    context_column: Annotated[
        list[str] | None, _option(help="A column seen with the series; repeat it for a forest.")
    ] = None

    def read(self, path: str, usual: dict[str, Any] | None = None) -> Loaded:
        from bctx_fast.features.transform import TRANSFORMS
        from bctx_fast.reading.options import ReadOptions
        from bctx_fast.reading.reader import Reader
        from bctx_fast.utils import checks

        if self.transform is not None:
            checks.one_of("--transform", self.transform, TRANSFORMS)
        options = ReadOptions(
            **{name: value for name, value in asdict(self).items() if name not in _MANY}, **usual or {}
        )
        reader = Reader(path, options, self.column, self.all_columns, self.id_column, self.context_column or ())
        loaded = Loaded(self.all_columns or len(reader.chosen) > 1 or reader.ids is not None, self.transform)
        makers = reader.makers()

        def make(name: str) -> Any:
            series, context = makers[name]()
            if self.context_column:
                loaded.contexts[name] = context
            settled = {"usual_date_order": reader.date_order, "usual_decimal": reader.decimal}
            loaded.sources[name] = {"flags": asdict(self), "usual": settled}
            return series

        loaded.raw = loaded.each(make, makers)
        return loaded


@dataclass
class WorkOptions:
    jobs: Annotated[int, typer.Option(help="Threads; -1 is one for each core.", rich_help_panel="Work")] = -1
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.", rich_help_panel="Work")] = (
        None
    )

    @contextmanager
    def workers(self) -> Iterator[dict[str, Any]]:
        if self.scheduler is None:
            yield {"n_jobs": self.jobs}
            return
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask. Install this package with its [dask] extra.") from None
        try:
            client = Client(self.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {self.scheduler!r} ({error}). Check the address.") from None
        with client:
            yield {"n_jobs": self.jobs, "executor": client}
