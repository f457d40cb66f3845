"""bctx backtest"""

from dataclasses import asdict
from typing import Annotated, Any

import typer

import bctx_fast as bx
from bctx_fast.cli.forecast import Alpha, Method
from bctx_fast.cli.inputs import File, InputOptions, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions
from bctx_fast.report.text import facts_text


def backtest_text(run: Any, alpha: float) -> str:
    if hasattr(run, "accuracy"):
        return facts_text({"test values": len(run.actual), "log loss": run.log_loss, "accuracy": run.accuracy})
    test = run.var_test(alpha)
    return facts_text(
        {
            "test values": len(run.actual),
            "from, to": [run.index[0], run.index[-1]],
            "mean squared error": run.mse,
            "log score": run.log_score,
            f"breaches of {100 * alpha:g}% VaR": f"{test.breaches} ({test.expected:.1f} expected)",
            "Kupiec p-value": test.kupiec_p_value,
            "Christoffersen p-value": test.christoffersen_p_value,
        }
    )


def command(
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    test_start: Annotated[
        str | None, typer.Option(help="A position (negative: from the end) or a date. Default: the middle.")
    ] = None,
    method: Method = "average",
    refit_every: Annotated[int, typer.Option(help="How often the nodes take in new values.")] = 1,
    alpha: Alpha = 0.01,
) -> int:
    """Score one-step forecasts, each made from earlier values alone."""
    import pandas as pd

    out.check(file)
    start = int(test_start) if test_start and test_start.removeprefix("-").isdecimal() else test_start
    description, loaded = model.build(), reading.read(file)
    with work.workers() as workers:
        result = loaded.run(
            lambda y: bx.backtest(description, y, start, method, refit_every, **loaded.options(description), **workers)
        )

    def scores(run: Any) -> dict[str, Any]:
        symbols = {"log_loss": run.log_loss, "accuracy": run.accuracy} if hasattr(run, "accuracy") else {}
        return {"n": len(run.actual), "mse": run.mse, "log_score": run.log_score} | symbols

    def record(run: Any) -> dict[str, Any]:
        return scores(run) | {"var_test": asdict(run.var_test(alpha))}

    if loaded.many:
        out.write(result.to_frame, None, index=False)
        table = pd.DataFrame([{"unique_id": name} | scores(run) for name, run in result.items()])
        return out.show_many(loaded, lambda: {name: record(run) for name, run in result.items()}, lambda: table)
    out.write(result.to_frame, lambda: result.plot(alpha))
    return out.show(lambda: record(result), lambda: backtest_text(result, alpha))
