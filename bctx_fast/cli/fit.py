"""bctx fit"""

from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, Save, check_destination


def fitted(loaded: Loaded, model: Any, work: WorkOptions) -> Any:
    """A fit, or many, that remember how they were read."""
    from bctx_fast.cli.appending import remember

    options = loaded.options(model)
    with work.workers() as workers:
        result = loaded.run(
            lambda y: bx.fit_many(model, y, **options, **workers) if loaded.many else model.fit(y, **options, **workers)
        )
    for name, fit in (result.fits if loaded.many else dict.fromkeys(loaded.raw, result)).items():
        remember(fit, loaded.raw[name], loaded.sources[name])
    return result


def fit_record(fit: Any) -> dict[str, Any]:
    from bctx_fast.results.describing import Vocabulary, is_asking
    from bctx_fast.results.trees import parse_state

    tree, view = fit.map_tree(), fit._tracker.tree()
    meaning = Vocabulary(view, fit._history).meaning
    return {
        "model": type(fit.model).__name__,
        "nobs": fit.nobs,
        "log_evidence": fit.log_evidence,
        "thresholds": fit.thresholds,
        "states": tree.states,
        "posterior": tree.posterior,
        "meanings": {state: meaning(parse_state(state, view.trie.m)) for state in tree.states},
        "params": fit.params(tree).to_dict("index"),
        "settings": fit.settings,
        "unconverged": fit.unconverged,
    } | (
        {"questions": fit.questions().to_dict("records"), "importance": fit.importance().to_dict()}
        if is_asking(view)
        else {}
    )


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
    description, loaded = model.build(), reading.read(file)
    result = fitted(loaded, description, work)
    if loaded.many:
        out.write(result.to_frame, None, index=False)
    else:
        out.write(result.params, lambda: result.plot(plot_kind))
    if save is not None:
        result.save(save)
    if loaded.many:
        return out.show_many(loaded, lambda: {name: fit_record(fit) for name, fit in result.items()}, result.to_frame)
    return out.show(lambda: fit_record(result), result.summary)
