"""bctx backtest"""

from dataclasses import asdict
from typing import Any

import bctx_fast as bx
from bctx_fast.cli.forecast import Alpha, Method
from bctx_fast.cli.inputs import File, InputOptions, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, check_destination
from bctx_fast.cli.rolling import RollingOptions
from bctx_fast.report.text import facts_text, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


def backtest_text(run: Any, alpha: float, is_returns: bool = True) -> str:
    facts = {"test values": len(run.actual), "from, to": [run.index[0], run.index[-1]]}
    if hasattr(run, "accuracy"):
        facts |= {"log loss": run.log_loss, "accuracy": run.accuracy}
    else:
        facts |= {"mean squared error": run.mse, "log score": run.log_score}
    if is_returns and not hasattr(run, "accuracy"):
        test, light = run.var_test(alpha), run.traffic_light(alpha)
        facts |= {
            f"breaches of {100 * alpha:g}% VaR": f"{test.breaches} ({test.expected:.1f} expected)",
            "Kupiec p-value": test.kupiec_p_value,
            "Christoffersen p-value": test.christoffersen_p_value,
            "Basel zone": f"{light.zone} ({light.breaches} in the last {light.n})",
        }
        if run.horizon > 1:
            sums = run.cumulative().var_test(alpha)
            facts[f"breaches over {run.horizon} steps"] = (
                f"{sums.breaches} in {sums.n} separate spans (Kupiec p-value {sums.kupiec_p_value:.2g})"
            )
    return facts_text(facts) + (f"\n\n{table_text(run.scores())}" if run.horizon > 1 else "")


def _frame(run: Any, alpha: float) -> Any:
    """With several steps, each in turn and then their sums."""
    import pandas as pd

    if run.horizon == 1:
        return run.to_frame(alpha=alpha)
    steps = {h: run.step(h) for h in range(1, run.horizon + 1)} | (
        {} if hasattr(run, "accuracy") else {"sum": run.cumulative()}
    )
    return pd.concat([each.to_frame(alpha=alpha).assign(step=h) for h, each in steps.items()])


def command(
    file: File,
    model: ModelOptions,
    reading: InputOptions,
    out: OutputOptions,
    work: WorkOptions,
    rolling: RollingOptions,
    method: Method = "average",
    alpha: Alpha = 0.01,
) -> int:
    """Score forecasts from rolling origins, each made from earlier values alone."""
    import pandas as pd

    from bctx_fast.features.transform import are_returns
    from bctx_fast.panel.batch import stack

    out.check(file)
    check_destination(rolling.report, file)
    checks.probability("--alpha", alpha)
    description, loaded = model.build(), reading.read(file)
    if loaded.many and rolling.report is not None:
        raise InputError("--report shows one series. Choose it with a single --column, or use bctx race.")
    with work.workers() as workers:
        options = rolling.arguments() | loaded.options(description) | workers
        result = loaded.run(lambda y: bx.backtest(description, y, method=method, **options))

    def scores(run: Any) -> dict[str, Any]:
        symbols = {"log_loss": run.log_loss, "accuracy": run.accuracy} if hasattr(run, "accuracy") else {}
        return {"n": len(run.actual), "mse": run.mse, "log_score": run.log_score} | symbols

    def record(run: Any) -> dict[str, Any]:
        found = scores(run) | {
            "var_test": asdict(run.var_test(alpha)),
            "traffic_light": asdict(run.traffic_light(alpha)),
        }
        if run.horizon > 1:
            found["scores"] = run.scores().reset_index().to_dict("records")
            found |= (
                {} if hasattr(run, "accuracy") else {"cumulative_var_test": asdict(run.cumulative().var_test(alpha))}
            )
        return found

    if loaded.many:
        out.write(lambda: stack({name: _frame(run, alpha) for name, run in result.items()}), None, index=False)
        table = pd.DataFrame([{"unique_id": name} | scores(run) for name, run in result.items()])
        return out.show_many(loaded, lambda: {name: record(run) for name, run in result.items()}, lambda: table)
    out.write(lambda: _frame(result, alpha), lambda: result.plot(alpha))
    if rolling.report is not None:
        result.report(rolling.report, alpha)
    is_returns = are_returns(description, loaded.transform, result._present(result.actual))
    return out.show(lambda: record(result), lambda: backtest_text(result, alpha, is_returns))
