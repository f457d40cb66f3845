"""Several context trees averaged by their evidence, behind the interface of one."""

from collections.abc import Iterable, Sequence

import numpy as np

from bctx_fast import _checks
from bctx_fast._core import Core, Outlook, Steps
from bctx_fast._data.series import Observed
from bctx_fast._distributions.mixture import Mixture
from bctx_fast._runtime import checkpoint
from bctx_fast._types import Floats
from bctx_fast.bases.nodes import Paths, join_paths


def normalised(log_weights: Floats) -> Floats:
    """Log probabilities along the first axis."""
    shifted = log_weights - log_weights.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


def average_outlook(members: Iterable[Core], log_joint: Floats, outlook: Outlook) -> tuple[Mixture, Paths | None]:
    """Meets each member once, so they may be made one at a time. Paths are shared out by weight."""
    log_weights, rng = normalised(log_joint), _checks.generator(outlook.seed)
    shares = rng.multinomial(outlook.paths, np.exp(log_weights)).tolist()
    firsts, parts = [], []
    for member, share in zip(members, shares, strict=True):
        checkpoint()
        first, paths = member.look_forward(outlook._replace(paths=share, seed=rng))
        firsts.append(first)
        parts += [paths] if paths else []
    first = Mixture.blend(firsts, log_weights[:, None])
    return first, join_paths(parts, first.family) if parts else None


class Ensemble:
    """Members score the same values. Each one's weight follows its evidence as values arrive."""

    def __init__(self, members: list[Core], log_priors: Floats) -> None:
        self.members, self.log_priors = members, log_priors

    def log_joint(self) -> Floats:
        return self.log_priors + np.array([member.log_evidence for member in self.members])

    @property
    def lead(self) -> Core:
        return self.members[int(self.log_joint().argmax())]

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_joint()))

    @property
    def nobs(self) -> int:
        return self.members[0].nobs

    @property
    def additive(self) -> bool:
        return self.members[0].additive

    @property
    def steps_per_chunk(self) -> int:
        return max(16, 8 * min(member.steps_per_chunk for member in self.members) // len(self.members))

    def copy(self) -> "Ensemble":
        return Ensemble([member.copy() for member in self.members], self.log_priors)

    def scout(self) -> "Ensemble":
        return Ensemble([member.scout() for member in self.members], self.log_priors)

    def check_room(self, data: Observed) -> None:
        for member in self.members:
            member.check_room(data)

    def absorb(self, data: Observed) -> None:
        self.check_room(data)
        for member in self.members:
            member.absorb(data)

    def look_forward(self, outlook: Outlook) -> tuple[Mixture, Paths | None]:
        if outlook.use_map:
            return self.lead.look_forward(outlook)
        return average_outlook(self.members, self.log_joint(), outlook)

    def walk(self, data: Observed, block: int, use_map: bool) -> Steps:
        return self._blend([member.walk(data, block, use_map) for member in self.members], use_map)

    def look_ahead(self, data: Observed, use_map: bool) -> Steps:
        return self._blend([member.look_ahead(data, use_map) for member in self.members], use_map)

    def _blend(self, parts: Sequence[Steps], use_map: bool) -> Steps:
        log_joint = self.log_priors[:, None] + np.array([part.log_evidence for part in parts])
        log_weights = normalised(log_joint)
        if use_map:
            log_weights = np.where(np.arange(len(parts))[:, None] == log_joint.argmax(axis=0), 0.0, -np.inf)
        mixture = Mixture.blend([part.mixture for part in parts], log_weights)
        log_density = np.logaddexp.reduce(log_weights + np.array([part.log_density for part in parts]), axis=0)
        return Steps(mixture, log_density, np.logaddexp.reduce(log_joint, axis=0))
