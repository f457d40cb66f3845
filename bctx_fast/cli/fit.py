"""bctx fit"""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination
from bctx_fast.cli.pooling import model_and_series, panel_record, report_series
from bctx_fast.cli.regimes import RegimeOptions
from bctx_fast.report.text import table_text
from bctx_fast.utils import checks
from bctx_fast.utils.runtime import collect_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bctx_fast.features.history import History
    from bctx_fast.pooled.fit import PooledFit

# The other pictures are of one series.
_POOLED_PICTURES = ("tree", "importance")


def fit_loaded(loaded: Loaded, model: "bx.Model | bx.Pooled", work: WorkOptions) -> Any:
    """A `Fit`, `ManyFits` or `PooledFit` that remembers how its series were read."""
    from bctx_fast.cli.appending import remember, remember_panel

    options = loaded.options(model)
    if isinstance(model, bx.Pooled):
        with work.workers() as workers, collect_warnings():
            pooled = model.fit(loaded.raw, **options, **workers)
        report_series(pooled, loaded)
        remember_panel(pooled, loaded)
        return pooled
    fit_series = partial(bx.fit_many, model) if loaded.many else model.fit
    with work.workers() as workers:
        result = loaded.run(lambda y: fit_series(y, **options, **workers))
    for name, fit in loaded.by_name(result).items():
        remember(fit, loaded.raw[name], loaded.sources[name])
    return result


def fit_record(fit: "bx.Fit") -> dict[str, Any]:
    """What --json prints of a fit."""
    return {"model": type(fit.model).__name__} | _posterior_record(fit, fit._history)


def _pooled_record(fit: "PooledFit") -> dict[str, Any]:
    from bctx_fast.pooled.series import calendar_history

    record = {"model": type(fit.model.model).__name__} | panel_record(fit)
    record |= _posterior_record(fit, calendar_history(fit._panel.history))
    record["series"] = fit.to_frame().set_index("unique_id").to_dict("index")
    return record


def _pooled_picture(fit: "PooledFit", kind: str, depth: int | None) -> "Axes":
    from bctx_fast.pooled.series import calendar_history
    from bctx_fast.results.pictures import draw

    return draw(kind, fit._tracker, calendar_history(fit._panel.history), fit._subject, None, depth, None)


def _posterior_record(fit: "bx.Fit | PooledFit", history: "History") -> dict[str, Any]:
    """The evidence, the MAP tree and its estimates, and a forest's questions."""
    from bctx_fast.results.describing import Vocabulary, is_asking
    from bctx_fast.results.trees import parse_state

    tree = fit.map_tree()
    view = fit._tracker.tree()
    vocabulary = Vocabulary(view, history, fit._subject)
    contexts = {state: parse_state(state, view.trie.m) for state in tree.states}
    record = {
        "nobs": fit.nobs,
        "log_evidence": fit.log_evidence,
        "thresholds": fit.thresholds,
        "states": tree.states,
        "posterior": tree.posterior,
        "meanings": {state: vocabulary.meaning(context) for state, context in contexts.items()},
        "params": fit.params(tree).to_dict("index"),
        "settings": fit.settings,
        "unconverged": fit.unconverged,
    }
    if is_asking(view):
        record["conditions"] = {state: vocabulary.conditions(context) for state, context in contexts.items()}
        record["questions"] = fit.questions().to_dict("records")
        record["importance"] = fit.importance().to_dict()
    return record


def command(
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    regimes: RegimeOptions,
    save: Save = None,
    plot_kind: Annotated[
        str,
        typer.Option(
            help="tree, states, spells, volatility, diagnostics, importance or components.", rich_help_panel="Output"
        ),
    ] = "tree",
) -> int:
    """Fit a model and explain its states."""
    out.check(file)
    check_destination(save, file)
    regimes.check()
    if model.pooled:
        checks.one_of("With --pooled, --plot-kind", plot_kind, _POOLED_PICTURES)
    description, loaded = model_and_series(file, model, reading)
    result = fit_loaded(loaded, description, work)
    found = regimes.of_pooled(result) if model.pooled else regimes.of_fits(loaded.by_name(result), loaded)
    if model.pooled:
        picture = partial(_pooled_picture, result, plot_kind, regimes.state_depth)
        out.write(found.table or result.to_frame, picture, index=False)
    elif loaded.many:
        out.write(found.table or result.to_frame, None, index=False)
    else:
        picture = partial(result.plot, plot_kind, depth=regimes.state_depth)
        out.write(found.table or result.params, picture, index=found.table is None)
    if save is not None:
        result.save(save)

    if model.pooled:
        return out.show_panel(
            loaded, lambda: found.added_to(_pooled_record(result)), lambda: found.after(result.summary())
        )
    if loaded.many:
        return out.show_panel(
            loaded,
            lambda: found.added_to({"series": {name: fit_record(fit) for name, fit in result.items()}}),
            lambda: found.after(table_text(result.to_frame(), index=False)),
        )
    return out.show(lambda: found.added_to(fit_record(result)), lambda: found.after(result.summary()))
