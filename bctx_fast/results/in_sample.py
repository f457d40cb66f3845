"""The kept series, beside its states and distributions under the MAP tree."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bctx_fast.data.series import Observed
from bctx_fast.distributions.atoms import randomised_pits
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.records import Residuals
from bctx_fast.results.regimes import Regimes, state_names
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats


class InSample:
    """`data` has the rows from `start`, which follow those held back, and `mixture` a distribution for each."""

    def __init__(self, tracker: Tracker, series: Observed, member: int | None = None) -> None:
        self._trie = tracker.tree(member).trie
        self._nodes, self.mixture = tracker.in_sample(series, member)
        self.start = len(series.values) - tracker.rows
        self.data = series.part(self.start)

    def states(self, depth: int | None = None) -> NDArray[Any]:
        return state_names(self._trie, self._nodes, depth)

    def regimes(self, skipped: int, depth: int | None = None) -> Regimes:
        """The states of the observed values. `skipped` of the user's rows came before the first that was kept."""
        data = self.data
        rows = data.present(np.arange(len(data.values)))
        labels = pd.Index(skipped + self.start + rows) if data.labels is None else data.labels[rows]
        follows = np.diff(rows, prepend=-np.inf) == 1
        return Regimes(self.states(depth)[rows], labels, follows)

    def residuals(self) -> Floats:
        mean, variance = self.mixture.moments()
        return (self.data.unfilled() - mean) / np.sqrt(variance)

    def errors(self) -> Residuals:
        """The residuals and PIT values of the scored rows. A discrete value's PIT is randomised, with a fixed seed."""
        values = self.data.values
        pit = self.mixture.pit(values)
        atoms = self.mixture.family.at_atoms(values)
        if atoms.any():
            pit = randomised_pits(pit, self.mixture.log_density(values), atoms)
        return Residuals(self.data.name, self.data.present(self.residuals()), self.data.present(pit))

    def labelled(self, values: NDArray[Any], name: str) -> "pd.Series | NDArray[Any]":
        """An entry for each row that the user gave."""
        values = self.data.given(values)
        labels = self.data.given(self.data.labels)
        return values if labels is None else pd.Series(values, labels, name=name)
