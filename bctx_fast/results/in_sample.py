"""The kept series, beside its states and distributions under the MAP tree."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bctx_fast.data.series import Observed
from bctx_fast.engine.search import context_of
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.records import Residuals
from bctx_fast.results.trees import state_name
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats


class InSample:
    """`data` has the rows from `start`, which follow those held back, and `mixture` a distribution for each."""

    def __init__(self, tracker: Tracker, series: Observed, member: int | None = None) -> None:
        self._trie = tracker.tree(member).trie
        self._nodes, self.mixture = tracker.in_sample(series, member)
        self.start = len(series.values) - tracker.rows
        self.data = series.part(self.start)

    def states(self) -> NDArray[Any]:
        distinct, codes = np.unique(self._nodes, return_inverse=True)
        names = [state_name(context_of(self._trie, node), self._trie.m) for node in distinct.tolist()]
        return np.array(names, object)[codes]

    def residuals(self) -> Floats:
        mean, variance = self.mixture.moments()
        return (self.data.unfilled() - mean) / np.sqrt(variance)

    def errors(self) -> Residuals:
        """The residuals and PIT values of the scored rows. A discrete value's PIT is randomised, with a fixed seed."""
        values = self.data.values
        pit = self.mixture.cdf(values)
        if self.mixture.family.discrete:
            pit = pit - np.random.default_rng(0).random(len(pit)) * np.exp(self.mixture.log_density(values))
        return Residuals(self.data.name, self.data.present(self.residuals()), self.data.present(pit))

    def labelled(self, values: NDArray[Any], name: str) -> "pd.Series | NDArray[Any]":
        """An entry for each row that the user gave."""
        values = self.data.given(values)
        labels = self.data.given(self.data.labels)
        return values if labels is None else pd.Series(values, labels, name=name)
