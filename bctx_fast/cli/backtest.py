"""bctx backtest"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import bctx_fast as bx
from bctx_fast.cli.inputs import File, InputOptions, Loaded, WorkOptions
from bctx_fast.cli.models import ModelOptions
from bctx_fast.cli.outputs import OutputOptions, check_destination
from bctx_fast.cli.pooling import model_and_series
from bctx_fast.cli.rolling import Alpha, Method, RollingOptions
from bctx_fast.report.text import facts_text, table_text
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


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
    from bctx_fast.features.transform import are_returns

    out.check(file)
    check_destination(rolling.report, file)
    checks.probability("--alpha", alpha)
    description, loaded = model_and_series(file, model, reading, rolling)
    if loaded.many and rolling.report is not None:
        raise InputError("--report shows one series. Choose it with a single --column, or use bctx race.")

    with work.workers() as workers:
        options = rolling.arguments(loaded.date_order) | loaded.options(description) | workers
        result = loaded.run(lambda y: bx.backtest(description, y, method=method, **options))
    if loaded.many:
        return _show_many(result, loaded, out, alpha)

    out.write(lambda: _frame(result, alpha), lambda: result.plot(alpha))
    if rolling.report is not None:
        result.report(rolling.report, alpha)
    is_returns = are_returns(description, loaded.transform, result._present(result.actual))
    return out.show(lambda: _record(result, alpha), lambda: backtest_text(result, alpha, is_returns))


def _show_many(runs: "dict[str, bx.Backtest]", loaded: Loaded, out: OutputOptions, alpha: float) -> int:
    import pandas as pd

    from bctx_fast.panel.frames import stack

    out.write(lambda: stack({name: _frame(run, alpha) for name, run in runs.items()}), None, index=False)
    return out.show_many(
        loaded,
        lambda: {name: _record(run, alpha) for name, run in runs.items()},
        lambda: pd.DataFrame([{"unique_id": name} | _scores(run) for name, run in runs.items()]),
    )


def _is_discrete(run: "bx.Backtest") -> bool:
    """Only a backtest of symbols has an accuracy."""
    return hasattr(run, "accuracy")


def _scores(run: Any) -> dict[str, Any]:
    scores = {"n": len(run.actual), "mse": run.mse, "log_score": run.log_score}
    if _is_discrete(run):
        scores |= {"log_loss": run.log_loss, "accuracy": run.accuracy}
    return scores


def _record(run: "bx.Backtest", alpha: float) -> dict[str, Any]:
    """What --json prints."""
    record = _scores(run)
    record["var_test"] = asdict(run.var_test(alpha))
    record["traffic_light"] = asdict(run.traffic_light(alpha))
    if run.horizon > 1:
        record["scores"] = run.scores().reset_index().to_dict("records")
        if not _is_discrete(run):
            record["cumulative_var_test"] = asdict(run.cumulative().var_test(alpha))
    return record


def _frame(run: "bx.Backtest", alpha: float) -> "pd.DataFrame":
    """What --output writes. With several steps, it has each in turn and then their sums."""
    import pandas as pd

    if run.horizon == 1:
        return run.to_frame(alpha=alpha)
    steps: dict[int | str, bx.Backtest] = {step: run.step(step) for step in range(1, run.horizon + 1)}
    if not _is_discrete(run):
        steps["sum"] = run.cumulative()
    return pd.concat([part.to_frame(alpha=alpha).assign(step=step) for step, part in steps.items()])


def backtest_text(run: Any, alpha: float, is_returns: bool = True) -> str:
    """The scores, the tests of the value at risk if the series is of returns, and any table by step."""
    facts = {"test values": len(run.actual), "from, to": [run.index[0], run.index[-1]]}
    if _is_discrete(run):
        facts |= {"log loss": run.log_loss, "accuracy": run.accuracy}
    else:
        facts |= {"mean squared error": run.mse, "log score": run.log_score}
        if is_returns:
            facts |= _risk_facts(run, alpha)
    if run.horizon == 1:
        return facts_text(facts)
    return f"{facts_text(facts)}\n\n{table_text(run.scores())}"


def _risk_facts(run: "bx.Backtest", alpha: float) -> dict[str, Any]:
    """The coverage tests of the value at risk, at one step and over the whole horizon."""
    test = run.var_test(alpha)
    light = run.traffic_light(alpha)
    facts = {
        f"breaches of {100 * alpha:g}% VaR": f"{test.breaches} ({test.expected:.1f} expected)",
        "Kupiec p-value": test.kupiec_p_value,
        "Christoffersen p-value": test.christoffersen_p_value,
        "Basel zone": f"{light.zone} ({light.breaches} in the last {light.n})",
    }
    if run.horizon > 1:
        sums = run.cumulative().var_test(alpha)
        facts[f"breaches over {run.horizon} steps"] = (
            f"{sums.breaches} in {sums.n} non-overlapping spans (Kupiec p-value {sums.kupiec_p_value:.2g})"
        )
    return facts
