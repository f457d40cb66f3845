"""Several backtests of the same values, side by side."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.evaluation.compare import equal_losses_test
from bctx_fast.evaluation.run import LOSSES, Backtest
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

# None is the mean over the steps, a number one step, and "sum" the sums over the horizon.
Step = int | str | None


def at_step(run: Backtest, step: Step) -> list[Backtest]:
    if isinstance(step, str):
        checks.one_of("step, if it is no number,", step, ("sum",))
        return [run.cumulative()]
    return [run, *run._later] if step is None else [run.step(step)]


def score_table(runs: Mapping[Any, Backtest], step: Step) -> "pd.DataFrame":
    rows = [pd.DataFrame([each._scores() for each in at_step(run, step)]).mean(skipna=False) for run in runs.values()]
    return pd.DataFrame(rows, pd.Index(list(runs), name="model", tupleize_cols=False))


class Losses(NamedTuple):
    """A column for each model that has this loss, and a row for each origin whose values are all known."""

    table: "pd.DataFrame"
    overlap: int

    @classmethod
    def of(cls, runs: Mapping[Any, Backtest], loss: str, step: Step, q: float | None) -> "Losses":
        checks.one_of("loss", loss, LOSSES)
        chosen = {name: at_step(run, step) for name, run in runs.items()}
        chosen = {name: steps for name, steps in chosen.items() if all(each._has(loss) for each in steps)}
        if not chosen:
            raise InputError(f"No model here has the {loss} loss. Use 'squared' or 'absolute'.")
        columns = {name: np.mean([each.losses(loss, q=q) for each in steps], axis=0) for name, steps in chosen.items()}
        return cls(pd.DataFrame(columns).dropna(), next(iter(chosen.values()))[-1]._targets.overlap)

    def against_best(self) -> "pd.DataFrame":
        means = self.table.mean().sort_values(kind="stable")
        best, rows = self.table[means.index[0]].to_numpy(), []
        for rank, (name, mean) in enumerate(means.items()):
            testable = rank and np.isfinite(mean) and len(best) >= 2 * self.overlap + 2
            test = equal_losses_test(self.table[name].to_numpy(), best, self.overlap) if testable else None
            rows.append((mean, *((test.statistic, test.p_value) if test else (math.nan, math.nan))))
        return pd.DataFrame(rows, means.index.rename("model"), ["mean_loss", "statistic", "p_value"])

    def confidence_set(self, level: float) -> list[Any]:
        from arch.bootstrap import MCS

        finite = self.table.loc[:, np.isfinite(self.table).all()]
        if len(finite) < 2 * self.overlap + 10:
            raise InputError(
                f"A confidence set needs {2 * self.overlap + 10} origins, and there are {len(finite)}. Start earlier."
            )
        # Models with the same losses stand or fall together, and would divide the test by zero.
        twins = {name: next(other for other in finite if finite[other].equals(finite[name])) for name in finite}
        kept = distinct = list(dict.fromkeys(twins.values()))
        if len(distinct) > 1:
            block = min(max(math.isqrt(len(finite)), 2 * (self.overlap + 1)), len(finite) // 2)
            search = MCS(finite[distinct].to_numpy(), 1 - level, block_size=block, seed=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                search.compute()
            kept = [distinct[j] for j in search.included]
        return [name for name in finite.mean().sort_values(kind="stable").index if twins[name] in kept]


def usual_loss(runs: Mapping[Any, Backtest]) -> str:
    """The CRPS, unless some model has no distribution."""
    return (
        "crps" if all(run._has("crps") and at_step(run, None)[-1]._has("crps") for run in runs.values()) else "squared"
    )
