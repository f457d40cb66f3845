"""Several posteriors, averaged by their evidence."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture, blended_moments
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import FEWEST_STEPS_PER_CHUNK, Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, State

# A chunk of an average's forecasts may take as much memory as this many chunks of one member's.
_MEMBER_CHUNKS = 4


def normalised(log_weights: Floats) -> Floats:
    """Log probabilities along the first axis."""
    shifted = log_weights - log_weights.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


def path_shares(log_weights: Floats, paths: int, noise: Noise) -> list[int]:
    """Each member's number of paths, by systematic sampling: within 1 of `paths` times its weight."""
    due = paths * np.exp(log_weights).cumsum()
    edges = np.minimum(np.floor(due + noise.rng.random()), paths)
    edges[-1] = paths
    return np.diff(edges, prepend=0).astype(int).tolist()


def average_forecast(members: Iterable[Tracker], log_joint: Floats, request: Request) -> tuple[Mixture, Paths | None]:
    """`Tracker.forecast` for an average. Each member is used once, so they may be made one at a time."""
    log_weights = normalised(log_joint)
    simulates = request.horizon > 1
    noise = Noise(request.paths if simulates else 0, request.horizon, request.seed)
    store = PathStore(request.horizon, request.paths)
    first_steps = []
    for member, share in zip(members, path_shares(log_weights, request.paths, noise), strict=True):
        checkpoint()
        first_steps.append(member.next_step(request))
        if simulates and share:
            member.simulate(request._replace(paths=share), noise, store)
    paths = store.paths if simulates else None
    return Mixture.blend(first_steps, log_weights[:, None]), paths


class Average(Posterior):
    """Members score the same values. Each one's log weight is its `log_priors` plus `temper` times its evidence."""

    kind = "average"

    def __init__(self, members: Sequence[Posterior], log_priors: Floats, temper: float = 1.0) -> None:
        self.posteriors = list(members)
        self.log_priors = log_priors
        self.temper = temper

    def to_state(self) -> State:
        return {"members": self.posteriors, "log_priors": self.log_priors, "temper": self.temper}

    def log_joint(self) -> Floats:
        """Each member's log weight, before normalising."""
        return self.log_priors + self.temper * np.array([member.log_evidence for member in self.posteriors])

    @classmethod
    def tracking(cls, members: Sequence[Tracker], *weights: Any) -> Tracker:
        """The average of posteriors that have taken in the same series. `weights` go to the constructor."""
        average = cls([member.posterior for member in members], *weights)
        cursor = Cursor(parts=tuple(member.cursor for member in members))
        return Tracker(average, cursor, members[0].rows)

    def start(self) -> Cursor:
        return Cursor(parts=tuple(member.start() for member in self.posteriors))

    def accepts(self, cursor: Cursor) -> bool:
        return super().accepts(cursor) and all(member.accepts(own) for member, own in self._with_cursors(cursor))

    def _with_cursors(self, cursor: Cursor) -> list[tuple[Posterior, Cursor]]:
        return list(zip(self.posteriors, cursor.parts, strict=True))

    def _position_of(self, rank: int | None) -> int:
        """Where the member of this rank by weight stands in `posteriors`."""
        order = np.argsort(-self.log_joint(), kind="stable")
        rank = checks.whole("member", rank or 0, 0, len(order) - 1)
        return int(order[rank])

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_joint()))

    @property
    def nobs(self) -> int:  # type: ignore[override]
        return self.posteriors[0].nobs

    @property
    def walks(self) -> bool:  # type: ignore[override]
        return all(member.walks for member in self.posteriors)

    @property
    def steps_per_chunk(self) -> int:  # type: ignore[override]
        smallest = min(member.steps_per_chunk for member in self.posteriors)
        return max(FEWEST_STEPS_PER_CHUNK, _MEMBER_CHUNKS * smallest // len(self.posteriors))

    @property
    def scores_per_chunk(self) -> int:
        all_skip_mixtures = all(member.scores_per_chunk > member.steps_per_chunk for member in self.posteriors)
        if all_skip_mixtures:
            return min(member.scores_per_chunk for member in self.posteriors)
        return self.steps_per_chunk

    def tree(self, member: int | None = None) -> TreeView:
        return self.posteriors[self._position_of(member)].tree()

    def members(self) -> list[Member]:
        weights = np.exp(normalised(self.log_joint())).tolist()
        lines = [
            line._replace(log_prior=line.log_prior + log_prior, posterior=line.posterior * weight)
            for member, log_prior, weight in zip(self.posteriors, self.log_priors.tolist(), weights, strict=True)
            for line in member.members()
        ]
        return sorted(lines, key=lambda line: -line.posterior)

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        lines = self.members()
        return {"averaging": f"{len(lines)} candidates; this is the likeliest, at {lines[0].posterior:.1%}"}

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.posteriors = [member.copy() for member in self.posteriors]
        return twin

    def check_room(self, cursor: Cursor, data: Observed) -> None:
        for member, own in self._with_cursors(cursor):
            member.check_room(own, data)

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        return Cursor(parts=tuple(member.absorb(own, data, journal) for member, own in self._with_cursors(cursor)))

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        if request.use_map:
            best = self._position_of(None)
            return self.posteriors[best].next_step(cursor.parts[best], request)
        firsts = [member.next_step(own, request) for member, own in self._with_cursors(cursor)]
        return Mixture.blend(firsts, normalised(self.log_joint())[:, None])

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        position = self._position_of(member)
        return self.posteriors[position].next_context(cursor.parts[position], future, 0)

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        if request.use_map:
            best = self._position_of(None)
            self.posteriors[best].simulate(cursor.parts[best], request, noise, store)
            return
        shares = path_shares(normalised(self.log_joint()), request.paths, noise)
        for (member, own), share in zip(self._with_cursors(cursor), shares, strict=True):
            if share:
                member.simulate(own, request._replace(paths=share), noise, store)

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        walks = [member.walk(own, data, block, use_map, scores_only) for member, own in self._with_cursors(cursor)]
        steps, cursors = zip(*walks, strict=True)
        return self._blend(steps, use_map), Cursor(parts=cursors)

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        walks = [member.foresee(own, data, use_map) for member, own in self._with_cursors(cursor)]
        steps, cursors = zip(*walks, strict=True)
        return self._blend(steps, use_map), Cursor(parts=cursors)

    def _blend(self, parts: Sequence[Steps], use_map: bool) -> Steps:
        """Weigh the members' forecasts of the same steps. The arrays here have shape (members, steps)."""
        means = np.array([part.mean for part in parts])
        variances = np.array([part.variance for part in parts])
        densities = np.array([part.log_density for part in parts])
        evidences = np.array([part.log_evidence for part in parts])

        log_joint = self.log_priors[:, None] + self.temper * evidences
        if use_map:
            is_best = np.arange(len(parts))[:, None] == log_joint.argmax(axis=0)
            log_weights = np.where(is_best, 0.0, -np.inf)
        else:
            log_weights = normalised(log_joint)

        mixtures = [part.mixture for part in parts if part.mixture is not None]
        mixture = Mixture.blend(mixtures, log_weights) if len(mixtures) == len(parts) else None
        mean, variance = blended_moments(log_weights, means, variances)
        log_density = np.logaddexp.reduce(log_weights + densities, axis=0)
        return Steps(mixture, mean, variance, log_density, np.logaddexp.reduce(log_joint, axis=0))

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        return self.posteriors[self._position_of(member)].in_sample(series, hold_back)
