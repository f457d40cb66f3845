"""The paper's experiments, each as a table with any pictures."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bctx_fast.baselines.state_space import ARIMA, ETS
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

# Series by name. `short` holds those of Table 1, and `indices` the stock indices of Table 3.
Data = dict[str, Floats]

# The lengths at which the true tree's posterior is shown, and the number of simulated series.
_LENGTHS = (250, 500, 1000, 2500, 5000, 10_000)
_DRAWS = 20


class Section(NamedTuple):
    """The results of one experiment. `name` is that of its CSV file."""

    name: str
    title: str
    note: str
    table: pd.DataFrame
    # PNG files.
    pictures: list[bytes]


def _by_series(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")


def trees(short: Data, indices: Data) -> Section:
    """The MAP tree of each series, beside the paper's where it gives one."""
    # Each case is a name, a series, a model, and the paper's states and posterior.
    cases: list[tuple[Any, ...]] = []
    for name, experiment in TABLE_1.items():
        cases.append((name, short[name], experiment.model, "", np.nan))
    for name, (drawn_model, states, posterior) in OTHER_TREES.items():
        cases.append((f"{name}, as drawn", short[name], drawn_model, states, posterior))
    for name, (states, posterior) in ARCH_TREES.items():
        cases.append((name, indices[name], BCTARCH(), states, posterior))

    rows = {}
    pictures = []
    for name, y, model, states, posterior in cases:
        fit = model.fit(pd.Series(y, name=name))
        tree = fit.map_tree()
        rows[name] = {
            "thresholds": fit.thresholds,
            "log evidence": fit.log_evidence,
            "states": " ".join(map(state_label, tree.states)),
            "posterior": tree.posterior,
            "paper: states": states,
            "paper: posterior": posterior,
        }
        if tree.depth > 0:
            pictures.append(rendered(fit.plot(), "png"))
    note = (
        "MAP trees of the whole series. The paper draws unemp with tau = lam = 0.1 and ibm with thresholds -7.5 and "
        "7.5, not the settings of its forecasts, so both are shown. "
        "ARCH posteriors depend on the Laplace approximation."
    )
    return Section("trees", "Trees and their posteriors", note, _by_series(rows), pictures)


def evidence_search(short: Data) -> Section:
    """The log evidence of sim1 over a grid of orders and thresholds."""
    found = select(TABLE_1["sim1"].model, short["sim1"], grid=[-0.1, -0.05, 0, 0.05, 0.1])
    table = found.table.assign(threshold=found.table["thresholds"].str[0])
    table = table.pivot(index="threshold", columns="order", values="log_evidence").add_prefix("order ")
    note = (
        f"The peak is at order {found.best.order} and threshold {found.fit.thresholds[0]:g}; the paper's is at "
        "order 2 and threshold 0. Its absolute values do not reproduce."
    )
    return Section("evidence_search", "Log evidence of sim1", note, table, [rendered(found.plot(), "png")])


def table_1(short: Data) -> Section:
    """The mean squared error of one-step forecasts, by BCT-AR and its peers."""
    rows = {}
    with Progress("Table 1", len(TABLE_1)) as progress:
        for name, experiment in progress.track(TABLE_1.items()):
            y = short[name]
            row = {}
            for method in ("map", "average"):
                row[f"BCT-AR, {method}"] = backtest(experiment.model, y, experiment.test_start, method).mse
            others = {
                "AutoBCTAR": AutoBCTAR(),
                "ARIMA": ARIMA(reestimate_every=len(y)),
                "ETS": ETS(reestimate_every=len(y)),
                "SETAR": peers.SETAR(),
            }
            for peer, run in race(others, y, experiment.test_start).runs.items():
                row[peer] = run.mse
            row["paper: BCT-AR"] = experiment.bct_ar
            row["paper: ARIMA"] = experiment.arima
            row["paper: SETAR"] = experiment.setar
            rows[name] = row
    note = (
        "One-step forecasts of the last half. BCT-AR has the paper's settings, which differ for each series; AutoBCTAR "
        "and the peers choose theirs from the training half. On ibm the authors' program leaves out the last four "
        "values but divides by all 184."
    )
    return Section("table1", "Table 1: mean squared error", note, _by_series(rows), [])


def _log_scores(y: Floats, peer_refit: int) -> dict[str, float]:
    """Each volatility model's summed log density over the test days."""
    start = len(y) - TEST_DAYS
    scores = {"BCT-ARCH": backtest(BCTARCH(), y, start, "map").log_score}
    others = {**peers.garch_family(peer_refit), "BCTVolatility": BCTVolatility()}
    for peer, run in race(others, y, start, refit_every=peer_refit).runs.items():
        scores[peer] = run.log_score
    return scores


def volatility_tables(indices: Data, published: pd.DataFrame | None, peer_refit: int) -> Iterator[Section]:
    """Tables 2 and 3, and the methods' mean ranks. `published` is the paper's Table 3."""
    with Progress("Tables 2 and 3", len(indices)) as progress:
        ours = _by_series({name: _log_scores(y, peer_refit) for name, y in progress.track(indices.items())})
    both = ours if published is None else ours.join(published.add_prefix("paper: "))
    note = (
        f"The last {TEST_DAYS} days. BCT-ARCH is updated daily, and the others every {peer_refit} days. "
        "The authors' program estimates its parameters on the whole series, test days included, so its scores are a "
        "little higher. "
        "BCTVolatility has skewed t errors and a mean; the others have neither. MSGARCH is quoted, not run."
    )
    yield Section("table2", "Table 2: summed log density, four indices", note, both.loc[list(ARCH_TREES)], [])
    yield Section("table3", "Table 3: summed log density, all indices", "As for Table 2.", both, [])
    yield _mean_ranks(ours.drop(columns="BCTVolatility"), published)


def _mean_ranks(ours: pd.DataFrame, published: pd.DataFrame | None) -> Section:
    """The Friedman test and the methods' mean ranks, from our scores and from the paper's."""
    results = {"ours": compare(ours, higher_is_better=True)}
    if published is not None:
        results["paper"] = compare(published, higher_is_better=True)
    ranks = pd.DataFrame({source: result.ranks for source, result in results.items()}).rename_axis("method")
    note = " ".join(
        f"Friedman test, {source}: {result.statistic:.2f}, p = {result.p_value:.2g}."
        for source, result in results.items()
    )
    pictures = []
    for source, result in results.items():
        ax = result.plot()
        ax.figure.suptitle("Our runs" if source == "ours" else "The paper's Table 3")
        pictures.append(rendered(ax, "png"))
    return Section("ranks", "Mean ranks (1 is best)", note, ranks, pictures)


def true_tree() -> Section:
    """How the posterior of the tree that made a simulated series grows with the series' length."""
    models = {"sim1": TABLE_1["sim1"].model, "arch_a": BCTARCH(2), "arch_b": BCTARCH(2)}
    medians = {}
    ax = axes(None)
    for (name, model), colour in zip(models.items(), COLOURS, strict=False):
        draws = [simulate(name, _LENGTHS[-1], seed) for seed in range(_DRAWS)]
        _, terms = PROCESSES[name]
        true_states = list(terms)
        posteriors = [[model.fit(y[:n]).tree_posterior(true_states) for n in _LENGTHS] for y in draws]
        low, median, high = np.quantile(posteriors, [0.25, 0.5, 0.75], axis=0)
        medians[name] = median
        ax.plot(_LENGTHS, median, "o-", color=colour, label=name)
        ax.fill_between(_LENGTHS, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.plot(list(PROCESS_A), list(PROCESS_A.values()), "kx", label="paper: arch_a, one draw")
    ax.set(xscale="log", xlabel="values", ylabel="posterior of the true tree")
    legend(ax, bbox_to_anchor=(0.5, -0.16))
    table = pd.DataFrame(medians, pd.Index(_LENGTHS, name="n"))
    table["paper: arch_a"] = pd.Series(PROCESS_A)
    note = f"The median of {_DRAWS} simulated series, with the middle half shaded."
    return Section("true_tree", "The posterior of the true tree", note, table, [rendered(ax, "png")])
