"""Series from the paper's processes, or from a user's tree."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bctx_fast.engine.draws import symbol_of
from bctx_fast.features.quantizers import checked_thresholds, cuts_of
from bctx_fast.results.trees import parse_state, parse_tree
from bctx_fast.utils import checks
from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Seed

_CALM = {"ar": [0.99], "variance": 0.005**2}
_NOISY = {"variance": 0.25}
# Each process's thresholds, and the terms of each of its states.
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
    """Simulate a series from one of the paper's processes, or from a context tree of your own.

    The state at time t is the leaf that matches the quantised past, newest value first. With that state's terms,

        x[t] = const + sum_j ar[j] * x[t-1-j] + e[t]
        e[t] ~ Normal(0, variance + sum_j arch[j] * x[t-1-j]^2)

    Parameters
    ----------
    process : str or dict
        "sim1", "sim2", "sim3", "arch_a" or "arch_b". Or a dict from each state, such as "01", to a dict with any of
        the terms "const" (default 0), "ar", "variance" (default 1) and "arch".
    n : int, default 1000
        The number of values.
    seed : int or numpy.random.Generator, optional
    thresholds : float or sequence of float, optional
        Those that quantise values into symbols. The default is a named process's own, and 0 for a dict.
    ties : {"upper", "lower"}, default "upper"
        Which symbol a value gets that equals a threshold.
    burn_in : int, default 200
        The number of values to draw first and drop. The series starts from zeros.

    Returns
    -------
    numpy.ndarray of shape (n,)

    Raises
    ------
    InputError
        If the states do not form a complete tree, a term is invalid, or the process explodes.

    Examples
    --------
    >>> simulate({"0": {"ar": [0.5]}, "1": {"ar": [-0.3], "variance": 2}}, n=500, seed=0).shape
    (500,)
    """
    if isinstance(process, str):
        own_thresholds, process = PROCESSES[checks.one_of("process", process, PROCESSES)]
        if thresholds is None:
            thresholds = own_thresholds
    if not isinstance(process, Mapping):
        raise InputError(f"process must be a name or a dict from states to their terms, not {process!r:.60}.")
    checked = checked_thresholds(0.0 if thresholds is None else thresholds)
    if not isinstance(checked, tuple):
        raise InputError("A simulation has no data to take quantiles from. Give thresholds as numbers.")
    cuts = cuts_of(checked, checks.one_of("ties", ties, ("upper", "lower")))
    n = checks.whole("n", n, 1)
    burn_in = checks.whole("burn_in", burn_in, 0)
    checks.simulation_size(1, n + burn_in)

    values = checks.generator(seed).standard_normal(n + burn_in)
    links = _links(list(process), len(cuts) + 1)
    means, variances = _coefficients(process)
    if _run(links, cuts, means, variances, values) < len(values):
        raise InputError("This process explodes. Use smaller coefficients.")
    return values[burn_in:]


def _links(states: list[str], m: int) -> Ints:
    """The tree as a table of shape (1 + inner nodes, m).

    links[node, symbol] is the next inner node, or -1 - i for state i. links[0, 0] leads to the root.
    """
    parse_tree(states, (m,) * checks.MAX_DEPTH)  # Refuses states that are not the leaves of a complete tree.
    links = [[0] * m]
    for number, state in enumerate(states):
        node = 0
        symbol = 0
        for next_symbol in parse_state(state, m):
            if not links[node][symbol]:
                links[node][symbol] = len(links)
                links.append([0] * m)
            node = links[node][symbol]
            symbol = next_symbol
        links[node][symbol] = -1 - number
    return np.array(links)


def _coefficients(process: Mapping[str, Mapping[str, Any]]) -> tuple[Floats, Floats]:
    """Tables for the mean and for the variance, of one shape. A state's row is its constant, then its lag weights."""
    means = []
    variances = []
    for state, terms in process.items():
        if not isinstance(terms, Mapping) or set(terms) - set(_TERMS):
            raise InputError(f"State {state!r} must be a dict with keys among {', '.join(_TERMS)}, not {terms!r}.")
        ar = _lag_weights(terms, "ar")
        arch = _lag_weights(terms, "arch")
        if min(arch, default=0) < 0:
            raise InputError(f"State {state!r} has a negative arch weight. Each must be 0 or more.")
        means.append([checks.real("const", terms.get("const", 0.0)), *ar])
        variances.append([checks.positive("variance", terms.get("variance", 1.0)), *arch])
    width = max(len(row) for row in means + variances)
    return _padded_table(means, width), _padded_table(variances, width)


def _lag_weights(terms: Mapping[str, Any], name: str) -> list[float]:
    return [checks.real(name, weight) for weight in np.ravel(terms.get(name, [])).tolist()]


def _padded_table(rows: list[list[float]], width: int) -> Floats:
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


@jit(scalar=True)
def _run(links: Ints, cuts: Floats, means: Floats, variances: Floats, values: Floats) -> int:
    """Turn standard normals into the series, in place. Returns how many values were made before any exploded."""
    for t in range(len(values)):
        link = links[0, 0]
        back = 1
        while link > 0:
            earlier = values[t - back] if back <= t else 0.0
            link = links[link, symbol_of(cuts, earlier)]
            back += 1
        state = -1 - link
        mean = means[state, 0]
        variance = variances[state, 0]
        for lag in range(1, min(means.shape[1], t + 1)):
            mean += means[state, lag] * values[t - lag]
            variance += variances[state, lag] * values[t - lag] ** 2
        values[t] = mean + math.sqrt(variance) * values[t]
        if not abs(values[t]) < MAX_MAGNITUDE:
            return t
    return len(values)
