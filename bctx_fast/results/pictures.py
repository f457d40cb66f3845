"""From a posterior to the records that pictures are drawn from."""

import numpy as np

from bctx_fast.features.history import History
from bctx_fast.features.transform import NAMES
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.choice_plots import plot_importance
from bctx_fast.report.records import Line, Risk
from bctx_fast.report.residual_plots import plot_diagnostics
from bctx_fast.report.series_plots import plot_components, plot_risk
from bctx_fast.report.state_plots import plot_states
from bctx_fast.report.tree_plot import plot_tree
from bctx_fast.results.asking import importance_of, questions_of
from bctx_fast.results.describing import FOREST_LEVELS, Vocabulary, is_asking, shown_states
from bctx_fast.results.in_sample import InSample
from bctx_fast.results.trees import parse_state
from bctx_fast.results.units import Subject
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import Axes

_KINDS = ("tree", "states", "spells", "volatility", "diagnostics", "importance", "components")
# The tail probability of the value at risk that is drawn.
_ALPHA = 0.01


def draw(
    kind: str,
    tracker: Tracker,
    history: History,
    subject: Subject,
    member: int | None,
    depth: int | None,
    ax: Axes | None,
) -> Axes:
    """Draw one of the pictures of `Fit.plot`."""
    checks.one_of("kind", kind, _KINDS)
    view = tracker.tree(member)
    name = history.columns.name
    if kind == "tree":
        levels = checks.MAX_DEPTH if depth is None else checks.whole("depth", depth, 0)
        return plot_tree(shown_states(view, history, levels, Vocabulary(view, history, subject)), name, ax)
    if kind == "importance":
        return plot_importance(importance_of(questions_of(tracker, subject)), name, ax)
    if kind == "components":
        data = history.everything("plot")
        return plot_components(Line(name, data.unfilled(), data.labels), tracker.posterior.components(data), ax)

    sample = InSample(tracker, history.everything("plot"), member)
    if kind == "diagnostics":
        return plot_diagnostics(sample.errors(), ax)
    if subject.transform is not None and name is not None:
        name = f"{name} ({NAMES[subject.transform]})"
    line = Line(name, sample.data.unfilled(), sample.data.labels, sample.start)
    if kind in ("states", "spells"):
        states = sample.states(FOREST_LEVELS if depth is None and is_asking(view) else depth)
        vocabulary = Vocabulary(view, history, subject)
        conditions = {state: vocabulary.conditions(parse_state(state, view.trie.m)) for state in set(states)}
        return plot_states(line, states, conditions, kind, ax)
    mean, variance = sample.mixture.moments()
    title = "volatility and value at risk, in sample"
    return plot_risk(Risk(line, title, _ALPHA, mean, np.sqrt(variance), sample.mixture.quantile(_ALPHA)), ax)
