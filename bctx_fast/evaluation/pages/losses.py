"""A chapter on one chosen loss, for the report of a backtest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bctx_fast.evaluation.losses import Loss, loss_name
from bctx_fast.evaluation.pages.wording import loss_words, named_rows
from bctx_fast.evaluation.run import Backtest
from bctx_fast.report.findings import Report
from bctx_fast.report.records import Chapter, Table
from bctx_fast.utils.lazy import pd


def with_mean_losses(report: Report, runs: Mapping[Any, Backtest], loss: Loss, is_of_many: bool) -> Report:
    """The report with each series' mean loss, in a table and among its figures."""
    means = {name: _mean_losses(run, loss) for name, run in runs.items()}
    title = f"Mean {loss_words(loss)}"
    chapter = Chapter(title, tables=[Table("mean_loss", title, named_rows(means, "series"))])
    figures = {"loss": loss_name(loss), "mean_loss": means if is_of_many else next(iter(means.values()))}
    return replace(report, _chapters=[*report._chapters, chapter], _figures=lambda: report._figures() | figures)


def _mean_losses(run: Backtest, loss: Loss) -> dict[str, float]:
    """That of a function, or those of a named loss at the first step, over all the steps, and for their sums."""

    def mean(part: Backtest) -> float:
        return float(pd.Series(part.losses(loss)).mean())

    if callable(loss) or run.horizon == 1:
        return {"mean": mean(run)}
    by_step = [mean(run.step(h)) for h in range(1, run.horizon + 1)]
    means = {"first step": by_step[0], "mean": sum(by_step) / len(by_step)}
    if run._targets.alphabet is None:
        means["sums"] = mean(run.cumulative())
    return means
