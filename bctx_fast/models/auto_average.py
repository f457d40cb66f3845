"""Reducing `AutoBCTAR`'s thousands of candidate trees to an average of a few."""

import numpy as np

from bctx_fast.models.auto_search import SEARCH, Candidates
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.types import Floats, Ints

# A candidate of less weight than this is sampled even where there is room for all.
_NEGLIGIBLE = 1e-6


def average_of(groups: list[Candidates], max_members: int) -> Tracker:
    """Fit a sample of the candidates, weighted to stand for them all and to have their total evidence."""
    log_joint = np.concatenate([group.log_joint.ravel() for group in groups])
    log_weights = normalised(SEARCH.temper * log_joint)
    kept, log_chances = thin(np.exp(log_weights), max_members)

    group_starts = np.cumsum([0, *(group.log_joint.size for group in groups)])
    owners = np.searchsorted(group_starts, kept, "right") - 1
    members = [groups[owner].fit(int(number - group_starts[owner])) for number, owner in zip(kept, owners, strict=True)]

    member_log_joint = normalised(log_weights[kept] - log_chances) + np.logaddexp.reduce(log_joint)
    return Average.tracking(members, member_log_joint - [member.log_evidence for member in members])


def thin(weights: Floats, max_kept: int) -> tuple[Ints, Floats]:
    """At most `max_kept` candidates, with the log of each one's chance of being kept.

    The chance is min(weight / cutoff, 1), with the cutoff at which the chances sum to `max_kept`. So heavy candidates
    are certain, and the light ones are sampled systematically to stand for the rest.
    """
    # If the j heaviest are certain, the others share their total weight among the places left.
    tail_weights = np.sort(weights).cumsum()[::-1][:max_kept]
    places_left = max_kept - np.arange(len(tail_weights))
    cutoff = max((tail_weights / places_left).min(), _NEGLIGIBLE)
    chances = np.minimum(weights / cutoff, 1.0)
    kept_so_far = np.floor(chances.cumsum() + 0.5)
    kept = np.flatnonzero(np.diff(kept_so_far, prepend=0))
    return kept, np.log(chances[kept])
