"""One job over many series, where a bad series is reported by name and the others finish."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from bctx_fast.data.labels import as_times, is_panel
from bctx_fast.data.series import is_pandas
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import checkpoint, collect_warnings, warn
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.workers import run_tasks

LONG_COLUMNS = ("unique_id", "ds", "y")
# A task holds about this many values, so that its overhead is small and progress is smooth.
_TASK_VALUES = 100_000


class Outcome(NamedTuple):
    result: Any
    error: Exception | None
    warnings: list[str]


Result = TypeVar("Result")


class Results(Mapping[Any, Result]):
    """Each series' result by name. `errors` and `warnings` are dicts by name too."""

    def __init__(self, outcomes: Mapping[Any, Outcome]) -> None:
        self._faults = [name for name, o in outcomes.items() if isinstance(o.error, RuntimeError)]
        self.results: dict[Any, Any] = {name: o.result for name, o in outcomes.items() if o.error is None}
        self.errors = {name: str(o.error) for name, o in outcomes.items() if o.error is not None}
        self.warnings = {name: o.warnings for name, o in outcomes.items() if o.warnings}

    def __getitem__(self, name: Any) -> Result:
        if name in self.errors and name not in self.results:
            raise KeyError(f"{name!r} failed: {self.errors[name]}")
        return self.results[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} series, {len(self.errors)} errors)"

    def to_frame(self) -> "pd.DataFrame":
        """Every series' own frame, stacked, with the columns unique_id and ds in front."""
        return stack({name: result.to_frame() for name, result in self.results.items()})


def stack(frames: Mapping[Any, Any]) -> Any:
    if not frames:
        return pd.DataFrame(columns=LONG_COLUMNS[:2])
    table = pd.concat(frames.values())
    labelled = table.index.name != "candidate"
    if labelled:
        table.insert(0, "ds", table.index)
    table.insert(0, "unique_id", [name for name, frame in frames.items() for _ in range(len(frame))])
    return table.reset_index(drop=True)


def is_many(data: Any) -> bool:
    if is_pandas(data, "Series"):
        return is_panel(data.index) and len(data.index.unique(0)) > 1
    return isinstance(data, Mapping) or hasattr(data, "columns")


def named_series(data: Any) -> dict[Any, Any]:
    """A dict, a wide frame or a long frame, as a dict of series."""
    if isinstance(data, Mapping):
        series = dict(data)
    elif is_pandas(data, "Series", "DataFrame") and is_panel(data.index):
        series = _split_frame(_long(data))
    elif not is_many(data):
        raise InputError("Give many series as a dict, a wide DataFrame, or a long one with unique_id, ds and y.")
    else:
        series = _split_frame(data if is_pandas(data, "DataFrame") else data.to_pandas())
    if not series:
        raise InputError("There are no series here. Give at least one.")
    return series


def _long(data: Any) -> Any:
    """A series or a frame with an index of (series, time), as a long frame."""
    if data.ndim > 1 and "y" not in data.columns and data.shape[1] > 1:
        raise InputError(f"This frame has the columns {list(data.columns)}. Choose one, or name the values y.")
    values = data if data.ndim == 1 else data["y"] if "y" in data.columns else data.iloc[:, 0]
    return values.rename("y").rename_axis(LONG_COLUMNS[:2]).reset_index()


def _split_frame(frame: Any) -> dict[Any, Any]:
    if frame.columns.has_duplicates:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    if "unique_id" not in frame.columns:
        dates = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
        wide = frame.set_index(dates[0]) if len(dates) == 1 else frame
        return dict(wide.items())
    if missing := [name for name in LONG_COLUMNS if name not in frame.columns]:
        raise InputError(f"A long frame needs the columns unique_id, ds and y, and this one has no {missing[0]}.")
    if frame["unique_id"].isna().any():
        raise InputError(f"unique_id is missing in row {frame['unique_id'].isna().argmax()}. Name that row's series.")
    # Rows of a long frame carry their own times, and come in any order.
    if frame["ds"].dtype.kind not in "Miuf":
        codes, distinct = pd.factorize(frame["ds"], use_na_sentinel=False)
        frame = frame.assign(ds=as_times(pd.Index(distinct))[codes])
    ordered = (
        frame.sort_values("ds", kind="stable")
        if frame["ds"].dtype.kind in "Miuf" or is_dated(pd.Index(frame["ds"]))
        else frame
    )
    values = ordered.set_index("ds")["y"]
    rows = ordered.groupby("unique_id", sort=False, observed=True).indices
    return {name: values.iloc[rows[name]].rename(name) for name in frame["unique_id"].unique().tolist()}


def companions(given: Any, name: Any) -> Any:
    """A series' exog or context: its entry of a dict by name, or the one that all share."""
    if is_pandas(given, "Series", "DataFrame") and is_panel(given.index):
        return given.xs(name) if name in given.index.levels[0] else None
    return given.get(name) if isinstance(given, Mapping) else given


def attempt(function: Callable[..., Any], *arguments: Any, **options: Any) -> Outcome:
    checkpoint()
    with collect_warnings() as warnings:
        try:
            return Outcome(function(*arguments, **options), None, warnings)
        except (ValueError, ArithmeticError) as error:
            # Without its traceback, which would hold the series.
            kind = InputError if isinstance(error, InputError) else RuntimeError
            return Outcome(None, kind(str(error)), warnings)


def run_batches(
    function: Callable[..., list[Outcome]],
    items: Mapping[Any, Any],
    sizes: Sequence[int],
    shared: tuple[Any, ...],
    label: str,
    n_jobs: int,
    executor: Any,
) -> dict[Any, Outcome]:
    """Call function(shared, some items) until all are done, and warn once of any that failed."""
    batches: list[list[Any]] = [[]]
    room = min(_TASK_VALUES, sum(sizes) // 16)
    filled = 0
    for item, size in zip(items.values(), sizes, strict=True):
        if batches[-1] and filled + size > room:
            batches.append([])
            filled = 0
        batches[-1].append(item)
        filled += size
    done = run_tasks(function, shared, batches, label, n_jobs, executor)
    outcomes = dict(zip(items, (outcome for batch in done for outcome in batch), strict=True))
    warn_of_failures(outcomes)
    return outcomes


def warn_of_failures(outcomes: Mapping[Any, Outcome]) -> None:
    if failed := [name for name, outcome in outcomes.items() if outcome.error is not None]:
        warn(f"{len(failed)} of {len(outcomes)} series failed; see .errors. {failed[0]!r}: {outcomes[failed[0]].error}")


def series_items(data: Any, exog: Any, context: Any, trim: bool = False) -> tuple[dict[Any, Any], list[int]]:
    """(y, exog, context) by name, and each series' length. `trim` drops a wide frame's padding."""
    series = named_series(data)
    items: dict[Any, Any] = {name: (y, companions(exog, name), companions(context, name)) for name, y in series.items()}
    if (
        trim
        and hasattr(data, "columns")
        and not is_panel(getattr(data, "index", pd.RangeIndex(0)))
        and "unique_id" not in data.columns
    ):
        for name, y in series.items():
            present = y.notna().to_numpy()
            rows = slice(present.argmax(), len(y) - present[::-1].argmax() if present.any() else 0)
            items[name] = tuple(None if part is None else getattr(part, "iloc", part)[rows] for part in items[name])
    return items, [len(y) if hasattr(y, "__len__") else 1 for y in series.values()]


def run_each(
    job: Callable[..., Any],
    model: Any,
    data: Any,
    exog: Any,
    context: Any,
    options: Any,
    n_jobs: int,
    executor: Any,
) -> dict[Any, Outcome]:
    items, sizes = series_items(data, exog, context)
    return run_batches(_run_batch, items, sizes, (job, model, options), "Series", n_jobs, executor)


def _run_batch(shared: tuple[Callable[..., Any], Any, Any], items: list[Any]) -> list[Outcome]:
    job, model, options = shared
    return [attempt(job, model, y, exog=exog, context=context, n_jobs=1, **options) for y, exog, context in items]
