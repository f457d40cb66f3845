"""The paper's experiments, each as a table with any pictures."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bctx_fast.baselines.linear import ARIMA, ETS
from bctx_fast.evaluation.backtest import backtest
from bctx_fast.evaluation.compare import compare
from bctx_fast.evaluation.race import race
from bctx_fast.models.arch import BCTARCH
from bctx_fast.models.auto import AutoBCTAR
from bctx_fast.models.processes import PROCESSES, simulate
from bctx_fast.models.volatility import BCTVolatility
from bctx_fast.report.canvas import COLOURS, axes, legend, rendered
from bctx_fast.report.words import state_label
from bctx_fast.reproduce import peers
from bctx_fast.reproduce.published import ARCH_TREES, OTHER_TREES, PROCESS_A, TABLE_1, TEST_DAYS
from bctx_fast.selection.select import select
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats

Data = dict[str, Floats]
_LENGTHS = (250, 500, 1000, 2500, 5000, 10_000)
_DRAWS = 20


class Section(NamedTuple):
    name: str
    title: str
    note: str
    table: Any
    # PNG files.
    pictures: list[bytes]


def _by_series(rows: dict[str, dict[str, Any]]) -> Any:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")


def trees(short: Data, indices: Data) -> Section:
    cases: list[tuple[Any, ...]] = [(name, short[name], e.model, "", np.nan) for name, e in TABLE_1.items()]
    cases += [(f"{name}, as drawn", short[name], *paper) for name, paper in OTHER_TREES.items()]
    cases += [(name, indices[name], BCTARCH(), *paper) for name, paper in ARCH_TREES.items()]
    rows, pictures = {}, []
    for name, y, model, states, posterior in cases:
        fit = model.fit(pd.Series(y, name=name))
        tree = fit.map_tree()
        ours = {
            "log evidence": fit.log_evidence,
            "states": " ".join(map(state_label, tree.states)),
            "posterior": tree.posterior,
        }
        rows[name] = {"thresholds": fit.thresholds} | ours | {"paper: states": states, "paper: posterior": posterior}
        pictures += [rendered(fit.plot(), "png")] if tree.depth else []
    note = (
        "MAP trees of the whole series. The paper draws unemp with tau = lam = 0.1 and ibm with thresholds -7.5 and "
        "7.5, not the settings of its forecasts, so both are shown. "
        "ARCH posteriors depend on the Laplace approximation."
    )
    return Section("trees", "Trees and their posteriors", note, _by_series(rows), pictures)


def evidence_search(short: Data) -> Section:
    found = select(TABLE_1["sim1"].model, short["sim1"], grid=[-0.1, -0.05, 0, 0.05, 0.1])
    table = found.table.assign(threshold=found.table["thresholds"].str[0])
    table = table.pivot(index="threshold", columns="order", values="log_evidence").add_prefix("order ")
    note = (
        f"The peak is at order {found.best.order} and threshold {found.best.thresholds[0]:g}; the paper's is at "
        "order 2 and threshold 0. Its absolute values do not reproduce."
    )
    return Section("evidence_search", "Log evidence of sim1", note, table, [rendered(found.plot(), "png")])


def table_1(short: Data) -> Section:
    rows = {}
    with Progress("Table 1", len(TABLE_1)) as progress:
        for name, (model, start, *paper) in progress.track(TABLE_1.items()):
            y = short[name]
            row = {f"BCT-AR, {method}": backtest(model, y, start, method).mse for method in ("map", "average")}
            others = {
                "AutoBCTAR": AutoBCTAR(),
                "ARIMA": ARIMA(reestimate_every=len(y)),
                "ETS": ETS(reestimate_every=len(y)),
                "SETAR": peers.SETAR(),
            }
            row |= {peer: run.mse for peer, run in race(others, y, start).runs.items()}
            rows[name] = row | dict(zip(("paper: BCT-AR", "paper: ARIMA", "paper: SETAR"), paper, strict=True))
    note = (
        "One-step forecasts of the last half. BCT-AR has the paper's settings, which differ for each series; AutoBCTAR "
        "and the peers choose theirs from the training half. On ibm the authors' program leaves out the last four "
        "values but divides by all 184."
    )
    return Section("table1", "Table 1: mean squared error", note, _by_series(rows), [])


def volatility_tables(indices: Data, published: Any, peer_refit: int) -> Iterator[Section]:
    rows = {}
    with Progress("Tables 2 and 3", len(indices)) as progress:
        for name, y in progress.track(indices.items()):
            start = len(y) - TEST_DAYS
            rows[name] = {"BCT-ARCH": backtest(BCTARCH(), y, start, "map").log_score}
            others = peers.garch_family(peer_refit) | {"BCTVolatility": BCTVolatility()}
            rows[name] |= {
                peer: run.log_score for peer, run in race(others, y, start, refit_every=peer_refit).runs.items()
            }
    ours = _by_series(rows)
    both = ours if published is None else ours.join(published.add_prefix("paper: "))
    note = (
        f"The last {TEST_DAYS} days. BCT-ARCH is updated daily, and the others every {peer_refit} days. "
        "The authors' program estimates its parameters on the whole series, test days included, so its scores are a "
        "little higher. "
        "BCTVolatility has skewed t errors and a mean; the others have neither. MSGARCH is quoted, not run."
    )
    yield Section("table2", "Table 2: summed log density, four indices", note, both.loc[list(ARCH_TREES)], [])
    yield Section("table3", "Table 3: summed log density, all indices", "As for Table 2.", both, [])
    scores = {"ours": ours.drop(columns="BCTVolatility")} | ({} if published is None else {"paper": published})
    results = {source: compare(table, higher_is_better=True) for source, table in scores.items()}
    ranks = pd.DataFrame({source: result.ranks for source, result in results.items()}).rename_axis("method")
    note = " ".join(f"Friedman test, {s}: {r.statistic:.2f}, p = {r.p_value:.2g}." for s, r in results.items())
    pictures = []
    for source, result in results.items():
        ax = result.plot()
        ax.figure.suptitle("Our runs" if source == "ours" else "The paper's Table 3")
        pictures.append(rendered(ax, "png"))
    yield Section("ranks", "Mean ranks (1 is best)", note, ranks, pictures)


def true_tree() -> Section:
    models = {"sim1": TABLE_1["sim1"].model, "arch_a": BCTARCH(2), "arch_b": BCTARCH(2)}
    columns, ax = {}, axes(None)
    for (name, model), colour in zip(models.items(), COLOURS, strict=False):
        draws = [simulate(name, _LENGTHS[-1], seed) for seed in range(_DRAWS)]
        posteriors = [[model.fit(y[:n]).tree_posterior(list(PROCESSES[name][1])) for n in _LENGTHS] for y in draws]
        low, columns[name], high = np.quantile(posteriors, [0.25, 0.5, 0.75], axis=0)
        ax.plot(_LENGTHS, columns[name], "o-", color=colour, label=name)
        ax.fill_between(_LENGTHS, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.plot(list(PROCESS_A), list(PROCESS_A.values()), "kx", label="paper: arch_a, one draw")
    ax.set(xscale="log", xlabel="values", ylabel="posterior of the true tree")
    legend(ax, bbox_to_anchor=(0.5, -0.16))
    table = pd.DataFrame(columns, pd.Index(_LENGTHS, name="n")).assign(**{"paper: arch_a": pd.Series(PROCESS_A)})
    note = f"The median of {_DRAWS} simulated series, with the middle half shaded."
    return Section("true_tree", "The posterior of the true tree", note, table, [rendered(ax, "png")])
