"""The rows of a panel as a learner takes them, and stepping one program for many series."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.program import Companions, Program, Running, take_value, write_row
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints
from bctx_fast.utils.workers import current_workers, run_tasks, worker_count

# A task steps about this many rows: enough to hide its overhead, and few enough to keep all cores busy.
_TASK_ROWS = 16_384


class PanelRows(NamedTuple):
    """One entry for each row, ordered by date and then by series."""

    series: Ints
    dates: Ints
    # In each series' standard units. A missing value is 0 here.
    data: Observed
    # The number of dates just before the row on which its series had no value.
    gaps: Floats
    # The factor by which that gap widens the row's predictive, beyond any change in its unit.
    widenings: Floats
    # A value in the series' own units is center + unit * value.
    centers: Floats
    units: Floats
    # Whether the series' cursor moves past the row, and whether the posterior learns from it. A row that does neither
    # is only forecast. One that only moves the cursor warms up a new series, or came after its date had passed.
    moves: Bools
    learns: Bools

    def only(self, kept: Ints | Bools) -> "PanelRows":
        """A copy of the rows that these positions, or this mask, pick."""
        data = self.data
        tables = {field: getattr(data, field) for field in ("exog", "context", "clock")}
        taken = {field: table[kept] for field, table in tables.items() if table is not None}
        data = data._replace(values=read_only(data.values[kept]), **taken)
        vectors = {field: column[kept] for field, column in self._asdict().items() if field != "data"}
        return PanelRows(data=data, **vectors)

    def edges(self, every: int, first: int) -> Ints:
        """Where each group of `every` dates starts, counted from date `first`, and where the last one ends."""
        groups = (self.dates - first) // every
        return np.concatenate(([0], np.flatnonzero(np.diff(groups)) + 1, [len(groups)]))

    def by_series(self) -> dict[int, Ints]:
        """The positions of each series' rows, in order of date."""
        order = np.argsort(self.series, kind="stable")
        names, starts = np.unique(self.series[order], return_index=True)
        return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))

    def end_to_end(self) -> Observed:
        """One series after another, as a single long one. Rows that are not learnt from count as missing."""
        rows = self.only(np.argsort(self.series, kind="stable"))
        return rows.data._replace(imputed_variance=np.where(rows.learns, 0.0, 1.0))


class _Task(NamedTuple):
    """Some series' memories, with their rows. `series` counts from the first of them."""

    memories: Floats
    rows: PanelRows
    after_values: bool


def step_program(program: Program, memories: Floats, rows: PanelRows, after_values: bool = False) -> Floats:
    """The program's table for these rows. `memories` has a row for each series, and moves past them in place.

    A row of the table is what is known before its value, or with `after_values` what is known once it has come.
    """
    count = min(len(rows.series) // _TASK_ROWS, len(memories))
    n_jobs, executor = current_workers()
    has_one_worker = executor is None and worker_count(n_jobs) == 1
    # Series are stepped apart from one another, so the table is the same however they are shared out.
    if count < 2 or has_one_worker:
        table, _ = _step_task(program, _Task(memories, rows, after_values))
        return table
    # Each task takes a range of series, with all their rows.
    firsts = len(memories) * np.arange(count + 1) // count
    positions = [np.flatnonzero((low <= rows.series) & (rows.series < high)) for low, high in pairwise(firsts)]
    tasks = []
    for number, own in enumerate(positions):
        part = rows.only(own)
        part = part._replace(series=part.series - firsts[number])
        tasks.append(_Task(memories[firsts[number] : firsts[number + 1]], part, after_values))
    table = np.empty((len(rows.series), program.width))
    stepped = run_tasks(_step_task, program, tasks, "Features", n_jobs, executor)
    for number, (own_table, moved) in enumerate(stepped):
        table[positions[number]] = own_table
        memories[firsts[number] : firsts[number + 1]] = moved
    return table


def _step_task(program: Program, task: _Task) -> tuple[Floats, Floats]:
    """The task's table, and its memories after the rows."""
    rows = task.rows
    # Another process may have been sent a read-only copy.
    memories = np.require(task.memories, requirements="W")
    table = np.empty((len(rows.series), program.width))
    running = Running(program.code, Companions.of(rows.data))
    _step_rows(running, rows.series, read_only(rows.data.values), rows.moves, task.after_values, memories, table)
    return table, memories


@jit()
def _step_rows(
    program: Running, series: Ints, values: Floats, moves: Bools, after_values: bool, memories: Floats, table: Floats
) -> None:
    """Write row t of `table` from the memory of series[t], and where moves[t], move that memory past values[t]."""
    for t in range(len(values)):
        memory = memories[series[t]]
        write_row(program, memory, t, table[t])
        if moves[t]:
            take_value(program, memory, t, values[t], False)
        if after_values:
            write_row(program, memory, t, table[t])
