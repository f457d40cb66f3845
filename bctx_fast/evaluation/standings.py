"""Several backtests of the same values, side by side."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.evaluation.atoms import with_fewer_atoms
from bctx_fast.evaluation.compare import at_step, equal_losses_test, fewest_losses, losses_at
from bctx_fast.evaluation.frames import Step
from bctx_fast.evaluation.losses import LackingFigureError, Loss, LossAtStep, checked_loss, loss_name
from bctx_fast.evaluation.run import Backtest
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

# Beyond twice their overlap, the origins that the bootstrap of a confidence set needs.
_FEWEST_ORIGINS = 10


def scored_by_densities(runs: Mapping[Any, Backtest], step: Step = None) -> list[Any]:
    """The models whose log scores are left out, as they have a density where another model has a probability."""
    with_log_scores = {name: run for name, run in runs.items() if run._has("log")}
    counts = {name: sum(each._atom_count for each in at_step(run, step)) for name, run in with_log_scores.items()}
    return with_fewer_atoms(counts)


def score_table(runs: Mapping[Any, Backtest], step: Step) -> "pd.DataFrame":
    """A row for each model: the columns of `Backtest.scores`, as means over the steps."""
    rows = []
    left_out = scored_by_densities(runs, step)
    for name, run in runs.items():
        by_step = pd.DataFrame([each._scores() for each in at_step(run, step)])
        if name in left_out:
            by_step["log_score"] = math.nan
        rows.append(by_step.mean(skipna=False))
    return pd.DataFrame(rows, pd.Index(list(runs), name="model", tupleize_cols=False))


class Losses(NamedTuple):
    """A column for each model that has this loss, and a row for each origin whose values are all known."""

    table: "pd.DataFrame"
    # How many earlier rows share an innovation with each.
    overlap: int

    @classmethod
    def of(cls, runs: Mapping[Any, Backtest], loss: Loss, step: Step = None, q: float | None = None) -> "Losses":
        if isinstance(loss, LossAtStep):
            return cls.of(runs, loss.loss, loss.step, q)
        checked_loss(loss)
        columns = {}
        overlap = 0
        left_out = scored_by_densities(runs, step) if loss == "log" else []
        for name, run in runs.items():
            if name in left_out:
                continue
            with suppress(LackingFigureError):
                _, columns[name], overlap = losses_at(run, loss, q, step)
        if not columns:
            raise InputError(f"No model here has the {loss_name(loss)} loss. Use 'squared' or 'absolute'.")
        return cls(pd.DataFrame(columns).dropna(), overlap)

    def against_best(self) -> "pd.DataFrame":
        """Each model's mean loss, best first, and its Diebold-Mariano test against the best: NaN if there is none."""
        means = self.table.mean().sort_values(kind="stable")
        best = self.table[means.index[0]].to_numpy()
        has_enough_rows = len(best) >= fewest_losses(self.overlap)
        rows = []
        for rank, (name, mean) in enumerate(means.items()):
            if rank > 0 and np.isfinite(mean) and has_enough_rows:
                test = equal_losses_test(self.table[name].to_numpy(), best, self.overlap)
                rows.append((mean, test.statistic, test.p_value))
            else:
                rows.append((mean, math.nan, math.nan))
        return pd.DataFrame(rows, means.index.rename("model"), ["mean_loss", "statistic", "p_value"])

    def confidence_set(self, level: float) -> list[Any]:
        """The model confidence set of Hansen, Lunde and Nason, best first. A model with an infinite loss is out."""
        from arch.bootstrap import MCS

        finite = self.table.loc[:, np.isfinite(self.table).all()]
        n = len(finite)
        needed = 2 * self.overlap + _FEWEST_ORIGINS
        if n < needed:
            raise InputError(f"A confidence set needs {needed} origins, and there are {n}. Start earlier.")
        # Models with the same losses would divide the test by zero, so the first of them stands for all.
        first_equal = {name: next(other for other in finite if finite[other].equals(finite[name])) for name in finite}
        kept = list(dict.fromkeys(first_equal.values()))
        if len(kept) > 1:
            # Blocks of about sqrt(n) rows, but long enough to hold the overlap.
            block_size = min(max(math.isqrt(n), 2 * (self.overlap + 1)), n // 2)
            search = MCS(finite[kept].to_numpy(), 1 - level, block_size=block_size, seed=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                search.compute()
            kept = [kept[column] for column in search.included]
        return [name for name in finite.mean().sort_values(kind="stable").index if first_equal[name] in kept]


def usual_loss(runs: Mapping[Any, Backtest]) -> str:
    """The CRPS, unless some model has no distribution."""
    all_have_crps = all(run._has("crps") and run.step(run.horizon)._has("crps") for run in runs.values())
    return "crps" if all_have_crps else "squared"
