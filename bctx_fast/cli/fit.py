"""bctx fit"""

from functools import partial
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination


def fit_loaded(loaded: Loaded, model: "bx.Model", work: WorkOptions) -> Any:
    """A `Fit`, or `ManyFits`, that remembers how its series was read."""
    from bctx_fast.cli.appending import remember

    options = loaded.options(model)
    fit_series = partial(bx.fit_many, model) if loaded.many else model.fit
    with work.workers() as workers:
        result = loaded.run(lambda y: fit_series(y, **options, **workers))
    for name, fit in loaded.by_name(result).items():
        remember(fit, loaded.raw[name], loaded.sources[name])
    return result


def fit_record(fit: "bx.Fit") -> dict[str, Any]:
    """What --json prints of a fit."""
    from bctx_fast.results.describing import Vocabulary, is_asking
    from bctx_fast.results.trees import parse_state

    tree = fit.map_tree()
    view = fit._tracker.tree()
    vocabulary = Vocabulary(view, fit._history)
    record = {
        "model": type(fit.model).__name__,
        "nobs": fit.nobs,
        "log_evidence": fit.log_evidence,
        "thresholds": fit.thresholds,
        "states": tree.states,
        "posterior": tree.posterior,
        "meanings": {state: vocabulary.meaning(parse_state(state, view.trie.m)) for state in tree.states},
        "params": fit.params(tree).to_dict("index"),
        "settings": fit.settings,
        "unconverged": fit.unconverged,
    }
    if is_asking(view):
        record["questions"] = fit.questions().to_dict("records")
        record["importance"] = fit.importance().to_dict()
    return record


def command(
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    save: Save = None,
    plot_kind: Annotated[
        str,
        typer.Option(help="tree, states, volatility, diagnostics, importance or components.", rich_help_panel="Output"),
    ] = "tree",
) -> int:
    """Fit a model and explain its states."""
    out.check(file)
    check_destination(save, file)
    description = model.build()
    loaded = reading.read(file)
    result = fit_loaded(loaded, description, work)
    if loaded.many:
        out.write(result.to_frame, None, index=False)
    else:
        out.write(result.params, lambda: result.plot(plot_kind))
    if save is not None:
        result.save(save)
    if loaded.many:
        return out.show_many(loaded, lambda: {name: fit_record(fit) for name, fit in result.items()}, result.to_frame)
    return out.show(lambda: fit_record(result), result.summary)
