"""Series from the paper's processes, or from a user's tree."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bctx_fast.engine.draws import symbol_of
from bctx_fast.features.quantizers import checked_thresholds, cuts_of
from bctx_fast.results.trees import parse_state, parse_tree
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Seed

_CALM, _NOISY = {"ar": [0.99], "variance": 0.005**2}, {"variance": 0.25}
PROCESSES: dict[str, tuple[list[float], dict[str, dict[str, Any]]]] = {
    "sim1": (
        [0.0],
        {
            "1": {"ar": [0.7, -0.3], "variance": 0.15},
            "01": {"ar": [-0.3, -0.2], "variance": 0.10},
            "00": {"ar": [0.5], "variance": 0.05},
        },
    ),
    "sim2": ([-0.5, 0.5], {"00": _CALM, "22": _CALM} | dict.fromkeys(["1", "01", "02", "20", "21"], _NOISY)),
    # The paper prints 0.9 and 0.9 for state "1", which explodes; 0.5 and 0.4 are estimates from its data.
    "sim3": (
        [-0.2],
        {"1": {"const": -0.1, "ar": [0.5, 0.4, 0, 0, -0.2]}, "0": {"const": 0.2, "ar": [0.1, 0, 0, 0, 0.9]}},
    ),
    "arch_a": ([0.0], {"0": {"variance": 0.1, "arch": [0.2, 0.2]}, "1": {"variance": 0.1, "arch": [0.2]}}),
    "arch_b": (
        [0.0],
        {
            "00": {"variance": 0.2, "arch": [0.3, 0.1]},
            "01": {"variance": 0.1, "arch": [0.2, 0.1]},
            "1": {"variance": 0.1, "arch": [0.2]},
        },
    ),
}
_TERMS = ("const", "ar", "variance", "arch")


def simulate(
    process: str | Mapping[str, Mapping[str, Any]],
    n: int = 1000,
    seed: Seed = None,
    *,
    thresholds: float | Sequence[float] | None = None,
    ties: str = "upper",
    burn_in: int = 200,
) -> Floats:
    """n values of "sim1", "sim2", "sim3", "arch_a" or "arch_b", or of a tree of your own.

    A tree maps each state to its terms, any of const (0), ar, variance (1) and arch:
    x = const + sum(ar[j] * x[-1-j]) + normal noise of variance + sum(arch[j] * x[-1-j]^2).
    Its `thresholds` default to 0. The first `burn_in` values, started from zeros, are dropped.
    """
    if isinstance(process, str):
        own, process = PROCESSES[checks.one_of("process", process, PROCESSES)]
        thresholds = own if thresholds is None else thresholds
    if not isinstance(process, Mapping):
        raise InputError(f"process must be a name or a dict from states to their terms, not {process!r:.60}.")
    checked = checked_thresholds(0.0 if thresholds is None else thresholds)
    if not isinstance(checked, tuple):
        raise InputError("A simulation has no data to take quantiles from. Give thresholds as numbers.")
    cuts = cuts_of(checked, checks.one_of("ties", ties, ("upper", "lower")))
    n, burn_in = checks.whole("n", n, 1), checks.whole("burn_in", burn_in, 0)
    checks.simulation_size(1, n + burn_in)
    values = checks.generator(seed).standard_normal(n + burn_in)
    if _run(_links(list(process), len(cuts) + 1), cuts, *_coefficients(process), values) < len(values):
        raise InputError("This process explodes. Use smaller coefficients.")
    return values[burn_in:]


def _links(states: list[str], m: int) -> Ints:
    """A trie whose entry is the next inner node, or -1 - i for state i. Row 0 leads to the root."""
    parse_tree(states, (m,) * checks.MAX_DEPTH)
    links = [[0] * m]
    for number, state in enumerate(states):
        node, symbol = 0, 0
        for following in parse_state(state, m):
            if not links[node][symbol]:
                links[node][symbol] = len(links)
                links.append([0] * m)
            node, symbol = links[node][symbol], following
        links[node][symbol] = -1 - number
    return np.array(links)


def _coefficients(process: Mapping[str, Mapping[str, Any]]) -> tuple[Floats, Floats]:
    """Each state's constant and lag weights, for the mean and for the variance."""
    rows = []
    for state, terms in process.items():
        if not isinstance(terms, Mapping) or set(terms) - set(_TERMS):
            raise InputError(f"State {state!r} must be a dict with keys among {', '.join(_TERMS)}, not {terms!r}.")
        ar, arch = ([checks.real(name, x) for x in np.ravel(terms.get(name, [])).tolist()] for name in ("ar", "arch"))
        if min(arch, default=0) < 0:
            raise InputError(f"State {state!r} has a negative arch weight. Each must be 0 or more.")
        rows.append([checks.real("const", terms.get("const", 0.0)), *ar])
        rows.append([checks.positive("variance", terms.get("variance", 1.0)), *arch])
    width = max(map(len, rows))
    table = np.array([row + [0.0] * (width - len(row)) for row in rows])
    return table[0::2].copy(), table[1::2].copy()


@jit(scalar=True)
def _run(links: Ints, cuts: Floats, means: Floats, variances: Floats, values: Floats) -> int:
    """Turn standard normals into the series; returns how many stayed finite."""
    for t in range(len(values)):
        link, back = links[0, 0], 1
        while link > 0:
            link = links[link, symbol_of(cuts, values[t - back] if back <= t else 0.0)]
            back += 1
        mean, variance = means[-1 - link, 0], variances[-1 - link, 0]
        for lag in range(1, min(means.shape[1], t + 1)):
            mean += means[-1 - link, lag] * values[t - lag]
            variance += variances[-1 - link, lag] * values[t - lag] ** 2
        values[t] = mean + math.sqrt(variance) * values[t]
        if not abs(values[t]) < 1e60:
            return t
    return len(values)
