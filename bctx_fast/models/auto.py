"""BCT-AR with no settings."""

from dataclasses import dataclass

import numpy as np

from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.series import Observed, check_length, check_varies
from bctx_fast._utils.types import Floats, Ints
from bctx_fast.models.auto_search import TREE_ORDER, linear_models, search
from bctx_fast.models.base import Model
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.tree import TreePosterior

_MEMBERS = 48
_MOST_LAGS = 26
_VALUES_PER_LAG = 5
# The share of the linear models' posterior whose lags are kept.
_COVERED = 0.98
# No candidate is the truth, and the plain posterior is too sure of itself: weights use this power of it.
_TEMPER = 0.7


@dataclass(frozen=True)
class AutoBCTAR(Model):
    """Searches orders, thresholds, priors and differencing inside `fit`, and averages by evidence.

    `fit.candidates()` lists what it kept. Updates reweigh those, and do not search again.
    """

    _takes_exog = True
    _not_searched = "searches inside its own fit. Call fit, or select with BCTAR."

    def _least_hold_back(self, n: int) -> int:
        """One more than the largest order, for the differences."""
        return 1 + min(TREE_ORDER, max(n // _VALUES_PER_LAG, 1))

    def _checked_hold_back(self, data: Observed, hold_back: int | None) -> int:
        """Long lags cost as many values, so by default keep them only where a linear model wants them."""
        least, top = (
            super()._checked_hold_back(data, hold_back),
            min(_MOST_LAGS, len(data.values) // _VALUES_PER_LAG),
        )
        if hold_back is not None or top < least:
            return least
        by_order = np.exp(normalised(linear_models(data, top + 1, top)[1].ravel())).reshape(-1, top + 1).sum(axis=0)
        return max(least, 1 + int(np.searchsorted(by_order.cumsum(), _COVERED)))

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back, 6)
        check_varies(data.values)

    def _review(self, tree: TreePosterior) -> None:
        """The thresholds are not the user's, so there is nothing to warn them of."""

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Average:
        groups = list(search(data._replace(labels=None), hold_back, min(hold_back - 1, _MOST_LAGS)))
        log_joint = np.concatenate([group.log_joint.ravel() for group in groups])
        starts = np.cumsum([0, *(group.log_joint.size for group in groups)])
        log_weights = normalised(_TEMPER * log_joint)
        kept, log_chances = _thin(np.exp(log_weights), _MEMBERS)
        members = []
        for number, place in zip(kept, np.searchsorted(starts, kept, "right") - 1, strict=True):
            group = groups[place]
            choice, column = divmod(int(number - starts[place]), group.log_joint.shape[1])
            members.append(group.view.tree(*group.base(column), group.thresholds[choice], group.depth))
        weights = normalised(log_weights[kept] - log_chances) + np.logaddexp.reduce(log_joint)
        return Average(members, weights - [member.log_evidence for member in members])


def _thin(weights: Floats, most: int) -> tuple[Ints, Floats]:
    """At most this many candidates, with the log of each one's chance of being kept.

    Heavy ones are certain, and the light ones are sampled systematically to stand for the rest.
    """
    ranked = np.sort(weights)[::-1]
    levels = ranked[::-1].cumsum()[::-1][:most] / np.arange(most, 0, -1)[: len(ranked)]
    chances = np.minimum(weights / max(levels.min(), 1e-6), 1.0)
    kept = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
    return kept, np.log(chances[kept])
