"""One job over many series, where a bad series is reported by name and the others finish."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeVar

from bctx_fast.features.doubts import Doubt
from bctx_fast.panel.frames import is_many, series_items, stack
from bctx_fast.panel.items import Item
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import checkpoint, collect_warnings, warn
from bctx_fast.utils.workers import run_tasks

__all__ = [
    "Outcome",
    "Results",
    "attempt",
    "is_many",
    "lengths_of",
    "run_batches",
    "run_each",
    "warn_of_failures",
    "warn_of_outcomes",
]

# A task holds at most about this many values, so that its overhead is small and progress is smooth.
_TASK_VALUES = 100_000
# A small job is still cut into about this many tasks, so that workers can share it.
_FEWEST_TASKS = 16

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """How a job ended on one series. The error is an `InputError`, or a `RuntimeError` for a bug."""

    result: Any
    error: Exception | None
    warnings: list[str]


class Results(Mapping[Any, Result]):
    """The result of each series that succeeded, by name.

    Attributes
    ----------
    results : dict
        The same mapping, as a dict.
    errors : dict
        The error message of each series that failed.
    warnings : dict
        The list of warnings of each series that had any.
    """

    def __init__(self, outcomes: Mapping[Any, Outcome]) -> None:
        self.results: dict[Any, Any] = {}
        self.errors: dict[Any, str] = {}
        self.warnings: dict[Any, list[str]] = {}
        # The series that failed by a bug, and not by their input.
        self._faults: list[Any] = []
        for name, outcome in outcomes.items():
            if outcome.error is None:
                self.results[name] = outcome.result
            else:
                self.errors[name] = str(outcome.error)
            if isinstance(outcome.error, RuntimeError):
                self._faults.append(name)
            if outcome.warnings:
                self.warnings[name] = outcome.warnings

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
        """Stack the frames of all the series.

        Returns
        -------
        pandas.DataFrame
            The column unique_id, then ds if the rows are times, then the columns of each result's `to_frame`.
        """
        return stack({name: result.to_frame() for name, result in self.results.items()})


def attempt(function: Callable[..., Any], *arguments: Any, **options: Any) -> Outcome:
    """Call a function for one series, and record its result or error, and its warnings."""
    checkpoint()
    with collect_warnings() as warnings:
        try:
            return Outcome(function(*arguments, **options), None, warnings)
        except (ValueError, ArithmeticError) as error:
            # A new error has no traceback, which would keep the series in memory.
            kind = InputError if isinstance(error, InputError) else RuntimeError
            return Outcome(None, kind(str(error)), warnings)


def warn_of_failures(outcomes: Mapping[Any, Outcome]) -> None:
    failed = [name for name, outcome in outcomes.items() if outcome.error is not None]
    if failed:
        first = failed[0]
        warn(f"{len(failed)} of {len(outcomes)} series failed; see .errors. {first!r}: {outcomes[first].error}")


def warn_of_outcomes(outcomes: Mapping[Any, Outcome]) -> None:
    """Warn once if any series failed, and once if any has doubtful values."""
    warn_of_failures(outcomes)
    doubts = {name: note for name, outcome in outcomes.items() for note in outcome.warnings if isinstance(note, Doubt)}
    if doubts:
        name, doubt = next(iter(doubts.items()))
        warn(f"{len(doubts)} of {len(outcomes)} series have doubtful values; see .warnings. {name!r}: {doubt}")


def lengths_of(items: Mapping[Hashable, Item]) -> list[int]:
    return [item.size for item in items.values()]


def _group(items: Sequence[Any], sizes: Sequence[int]) -> list[list[Any]]:
    """Cut the items, in order, into batches of about equal total size."""
    capacity = min(_TASK_VALUES, sum(sizes) // _FEWEST_TASKS)
    batches: list[list[Any]] = [[]]
    filled = 0
    for item, size in zip(items, sizes, strict=True):
        if batches[-1] and filled + size > capacity:
            batches.append([])
            filled = 0
        batches[-1].append(item)
        filled += size
    return batches


def run_batches(
    function: Callable[..., list[Outcome]],
    items: Mapping[Any, Any],
    sizes: Sequence[int],
    shared: tuple[Any, ...],
    label: str,
    n_jobs: int,
    executor: Executor | None,
) -> dict[Any, Outcome]:
    """Call `function(shared, batch)` on batches of the items, and warn once if any failed.

    `sizes` is the work in each item, as a number of values. `label` names the progress bar.
    """
    batches = _group(list(items.values()), sizes)
    finished = run_tasks(function, shared, batches, label, n_jobs, executor)
    in_order = [outcome for batch in finished for outcome in batch]
    outcomes = dict(zip(items, in_order, strict=True))
    warn_of_outcomes(outcomes)
    return outcomes


def run_each(
    job: Callable[..., Any],
    model: Any,
    data: Any,
    exog: Any,
    context: Any,
    options: Mapping[str, Any],
    n_jobs: int,
    executor: Executor | None,
    own_options: Callable[[Hashable], Mapping[str, Any]] | None = None,
) -> dict[Any, Outcome]:
    """Call `job(model, y, exog=..., context=..., n_jobs=1, **options)` for each series y of `data`.

    `own_options` gives, for a series' name, the options that differ by series, such as its `series_seed`.
    """
    items = series_items(data, exog, context)
    tasks = {name: (item, own_options(name) if own_options else {}) for name, item in items.items()}
    return run_batches(_run_batch, tasks, lengths_of(items), (job, model, options), "Series", n_jobs, executor)


def _run_batch(
    shared: tuple[Callable[..., Any], Any, Mapping[str, Any]], tasks: list[tuple[Item, Mapping[str, Any]]]
) -> list[Outcome]:
    job, model, options = shared

    def run(item: Item, own_options: Mapping[str, Any]) -> Any:
        y, exog, context = item.read()
        return job(model, y, exog=exog, context=context, n_jobs=1, **{**options, **own_options})

    return [attempt(run, *task) for task in tasks]
