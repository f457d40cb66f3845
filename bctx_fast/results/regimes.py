"""Spells, transitions and durations, from the sequence of states that a series passed through."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bctx_fast.engine.search import context_of
from bctx_fast.engine.trie import Trie
from bctx_fast.report.words import listed, state_label
from bctx_fast.results.trees import state_name
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Bools, Ints


def state_names(trie: Trie, nodes: Ints, depth: int | None = None) -> NDArray[Any]:
    """The name of each node's state, cut to its first `depth` symbols if that is given."""
    if depth is not None:
        depth = checks.whole("depth", depth, 0)
    distinct, codes = np.unique(nodes, return_inverse=True)
    names = [state_name(context_of(trie, node)[:depth], trie.m) for node in distinct.tolist()]
    return np.array(names, object)[codes]


class Regimes(NamedTuple):
    """The state of each observed value of a series. Each field has an entry for each of those, in order."""

    states: NDArray[Any]
    # Dates or other labels, or positions for a series that has none.
    labels: "pd.Index"
    # Whether the value follows the one before with no gap. The first does not.
    follows: Bools

    def _codes(self) -> tuple[Ints, "pd.Index"]:
        """The states that occur, sorted, and each value's place among them."""
        codes, names = pd.factorize(self.states, sort=True)
        return codes, pd.Index(names, name="state")

    def edges(self) -> tuple[Ints, Ints]:
        """The place of each spell's first value, and of the value after its last."""
        codes, _ = self._codes()
        stays = self.follows & (np.diff(codes, prepend=-1) == 0)
        starts = np.flatnonzero(~stays)
        return starts, np.append(starts, len(codes))[1:]

    def spells(self) -> "pd.DataFrame":
        """The table of `Fit.spells`."""
        starts, stops = self.edges()
        follows = np.append(self.follows, False)
        columns = {
            "state": self.states[starts],
            "start": self.labels[starts].to_flat_index(),
            "end": self.labels[stops - 1].to_flat_index(),
            "length": stops - starts,
            "censored": ~(follows[starts] & follows[stops]),
        }
        return pd.DataFrame(columns)

    def transitions(self) -> "pd.DataFrame":
        """The table of `Fit.transitions`."""
        codes, names = self._codes()
        k = len(names)
        pairs = (codes[:-1] * k + codes[1:])[self.follows[1:]]
        counts = np.bincount(pairs, minlength=k * k).reshape(k, k)
        totals = counts.sum(axis=1)
        if not totals.all():
            never_left = listed(map(state_label, names[totals == 0]))
            warn(f"No observed value directly follows one in {never_left}, so the transitions from there are NaN.")
        with np.errstate(invalid="ignore"):
            probabilities = counts / totals[:, None]
        return pd.DataFrame(probabilities, names.rename("from"), names.rename("to"))

    def durations(self) -> "pd.DataFrame":
        """The table of `Fit.durations`."""
        lengths = self.spells().groupby("state")["length"]
        columns = {
            "share": lengths.sum() / len(self.states),
            "spells": lengths.size(),
            "mean": lengths.mean(),
            "longest": lengths.max(),
        }
        return pd.DataFrame(columns)
