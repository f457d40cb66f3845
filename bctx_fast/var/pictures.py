"""From a tree of vector autoregressions to the records that pictures are drawn from."""

from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.records import Line
from bctx_fast.report.residual_plots import plot_diagnostics
from bctx_fast.report.state_plots import plot_states
from bctx_fast.report.tree_plot import plot_tree
from bctx_fast.results.describing import Vocabulary, shown_states
from bctx_fast.results.trees import parse_state
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import Axes
from bctx_fast.var.columns import Columns
from bctx_fast.var.history import FrameHistory
from bctx_fast.var.in_sample import FrameInSample

_KINDS = ("tree", "states", "spells", "diagnostics")


def draw(kind: str, tracker: Tracker, history: FrameHistory, columns: Columns, position: int, ax: Axes | None) -> Axes:
    """Draw one of the pictures of `VARFit.plot`, of the modelled series at this position."""
    checks.one_of("kind", kind, _KINDS)
    vocabulary = Vocabulary(tracker.tree(), history.histories[0])
    name = columns.names[columns.modelled[position]]
    if kind == "tree":
        states = shown_states(tracker.tree(), history.histories[0])
        # Each series has the same number of estimates: those of its own equation.
        count = states.estimates.shape[1] // len(columns.modelled)
        own = states.estimates.iloc[:, position * count : (position + 1) * count]
        own = own.rename(columns=lambda label: label.removeprefix(f"{columns.labels[position]}: "))
        return plot_tree(states._replace(estimates=own), f"The equation of {name}", ax)

    series = history.everything("plot")
    sample = FrameInSample(tracker, [series[j] for j in columns.modelled])
    if kind == "diagnostics":
        return plot_diagnostics(sample.errors_by_series()[position], ax)
    line = Line(name, sample.values[:, position], sample.data.labels, sample.start)
    sequence = sample.states()
    symbols = tracker.tree().trie.m
    conditions = {state: vocabulary.conditions(parse_state(state, symbols)) for state in set(sequence)}
    return plot_states(line, sequence, conditions, kind, ax)
