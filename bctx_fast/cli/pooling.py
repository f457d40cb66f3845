"""What `--pooled` adds to the commands: the checks of a panel, the default model, and the report on each series."""

from typing import TYPE_CHECKING, Any

import bctx_fast as bx
from bctx_fast.cli.inputs import InputOptions, Loaded
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.rolling import RollingOptions
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn

if TYPE_CHECKING:
    import pandas as pd

    from bctx_fast.joint.fit import JointFit
    from bctx_fast.pooled.fit import PooledFit
    from bctx_fast.pooled.modelled import PanelState

_MOST_NAMED = 10


def model_and_series(
    file: str, model: ModelOptions, reading: InputOptions, rolling: RollingOptions | None = None
) -> "tuple[bx.Model | bx.Pooled, Loaded]":
    """The model that the flags describe, and the series for it. Bad flags are refused before the file is read.

    A backtest gives its `rolling` options, so that a default model depends on the training values alone.
    """
    description = model.build()
    if not model.pooled:
        return description, reading.read(file)
    loaded = read_pooled(file, reading)
    if model.leaves_base_open():
        description = model.build(default_base(loaded, rolling))
    return description, loaded


def read_pooled(file: str, reading: InputOptions) -> Loaded:
    """The series for a pooled model: all those of the file, unless flags choose some."""
    loaded = reading.of_all_series().read(file)
    names = [*loaded.raw, *loaded.errors]
    if len(names) < 2:
        raise InputError(
            f"A pooled model learns from several series, and there is only {names[0]!r}. Repeat --column or --series, "
            "name the keys of a long file with --id-column, or use a model that is not pooled."
        )
    loaded.check_any()
    check_aligned(loaded)
    return loaded


def check_aligned(loaded: Loaded) -> None:
    """Without dates, rows are matched by position. A series that starts late would then show the others its future."""
    from bctx_fast.utils.times import is_dated

    undated = {name: series for name, series in loaded.raw.items() if not is_dated(series.index)}
    name_by_span = {(loaded.first_rows.get(name), len(series)): name for name, series in undated.items()}
    if len(name_by_span) > 1:
        one, other, *_ = name_by_span.values()
        raise InputError(
            f"The file has no dates, and {one!r} and {other!r} start or end in different rows, "
            "so a pooled model cannot align them. Add a column of dates."
        )


def default_base(loaded: Loaded, rolling: RollingOptions | None = None) -> str:
    """The base of the default pooled forest: volatility if most series are returns, and otherwise the mean."""
    from bctx_fast.features.transform import are_returns

    training = list(loaded.raw.values())
    if rolling is not None and loaded.transform is None:
        training = _training_parts(loaded, rolling)
    votes = [are_returns(None, loaded.transform, series.dropna().to_numpy()) for series in training if len(series)]
    if 2 * sum(votes) > len(votes):
        warn("The series are taken as returns, so the pooled model is --model forest --base volatility.")
        return "volatility"
    warn("The series are not taken as returns, so the pooled model is --model forest --base ar.")
    return "ar"


def _training_parts(loaded: Loaded, rolling: RollingOptions) -> "list[pd.Series]":
    """Each series up to the panel's first origin."""
    import numpy as np

    from bctx_fast.data.series import Observed
    from bctx_fast.evaluation.plan import Plan

    first, *others = loaded.raw.values()
    labels = first.index.append([series.index for series in others]).unique().sort_values()
    test_start = rolling.arguments(loaded.date_order)["test_start"]
    with collect_warnings():  # The backtest gives them.
        start = Plan(start=0).placed(test_start, Observed(np.zeros(len(labels)), labels=labels)).start
    return [series[series.index < labels[start]] for series in loaded.raw.values()]


def panel_of(fit: "PooledFit | JointFit") -> "PanelState":
    """What a fit keeps of its panel. A joint fit has it in its margins."""
    from bctx_fast.pooled.fit import PooledFit

    return fit._panel if isinstance(fit, PooledFit) else fit._tracker.margins


def report_series(fit: "PooledFit | JointFit", loaded: Loaded) -> None:
    """Pass on what a fit or an update found in the series that were read.

    A series that waits for more values, as a new listing does, has a note and is no failure.
    """
    from bctx_fast.pooled.notes import waiting

    too_short = waiting(panel_of(fit))
    for name, reason in fit.errors.items():
        if str(name) in loaded.raw and reason != too_short.get(name):
            loaded.errors[str(name)] = reason
    loaded.pass_on(fit.warnings)
    if too_short:
        warn(f"Too few values that vary, so no forecast until --append brings more, for {some_of(list(too_short))}.")


def panel_record(fit: "PooledFit") -> dict[str, Any]:
    """What --json prints of a pooled fit, beside its series."""
    from bctx_fast.pooled.notes import waiting

    return {
        "pooled": True,
        "nobs": fit.nobs,
        "log_evidence": fit.log_evidence,
        "waiting": list(waiting(fit._panel)),
    }


def some_of(names: list[Any]) -> str:
    """The first few names, and the number of the others."""
    shown = ", ".join(map(str, names[:_MOST_NAMED]))
    return f"{shown} and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else shown
