"""Several posteriors, averaged by their evidence."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture, blended_moments
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features.parts import Future
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, State


def normalised(log_weights: Floats) -> Floats:
    """Log probabilities along the first axis."""
    shifted = log_weights - log_weights.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


def _shares(log_weights: Floats, paths: int, noise: Noise) -> list[int]:
    """Each member's number of paths, within 1 of its due."""
    edges = np.minimum(np.floor(paths * np.exp(log_weights).cumsum() + noise.rng.random()), paths)
    edges[-1] = paths
    return np.diff(edges, prepend=0).astype(int).tolist()


def average_forecast(members: Iterable[Posterior], log_joint: Floats, request: Request) -> tuple[Mixture, Paths | None]:
    """Meets each member once, so they may be made one at a time."""
    log_weights, firsts, steps = normalised(log_joint), [], request.horizon
    noise, store = Noise(request.paths if steps > 1 else 0, steps, request.seed), PathStore(steps, request.paths)
    for member, share in zip(members, _shares(log_weights, request.paths, noise), strict=True):
        checkpoint()
        firsts.append(member.next_step(request))
        if share and steps > 1:
            member.simulate(request._replace(paths=share), noise, store)
    return Mixture.blend(firsts, log_weights[:, None]), store.paths if steps > 1 else None


class Average(Posterior):
    """Members score the same values. Each one's log weight is its `log_priors` plus `temper` times its evidence."""

    kind = "average"

    def __init__(self, members: Sequence[Posterior], log_priors: Floats, temper: float = 1.0) -> None:
        self.posteriors, self.log_priors, self.temper = list(members), log_priors, temper

    def to_state(self) -> State:
        return {"members": self.posteriors, "log_priors": self.log_priors, "temper": self.temper}

    def log_joint(self) -> Floats:
        return self.log_priors + self.temper * np.array([member.log_evidence for member in self.posteriors])

    def _ranked(self, member: int | None) -> Posterior:
        order = np.argsort(-self.log_joint(), kind="stable")
        return self.posteriors[order[checks.whole("member", member or 0, 0, len(order) - 1)]]

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_joint()))

    @property
    def nobs(self) -> int:  # type: ignore[override]
        return self.posteriors[0].nobs

    @property
    def rows(self) -> int:  # type: ignore[override]
        return self.posteriors[0].rows

    @property
    def walks(self) -> bool:  # type: ignore[override]
        return all(member.walks for member in self.posteriors)

    @property
    def steps_per_chunk(self) -> int:  # type: ignore[override]
        return max(16, 4 * min(member.steps_per_chunk for member in self.posteriors) // len(self.posteriors))

    @property
    def scores_per_chunk(self) -> int:
        quick = all(member.scores_per_chunk > member.steps_per_chunk for member in self.posteriors)
        return min(member.scores_per_chunk for member in self.posteriors) if quick else self.steps_per_chunk

    def tree(self, member: int | None = None) -> TreeView:
        return self._ranked(member).tree()

    def members(self) -> list[Member]:
        weights = np.exp(normalised(self.log_joint())).tolist()
        lines = [
            line._replace(log_prior=line.log_prior + log_prior, posterior=line.posterior * weight)
            for member, log_prior, weight in zip(self.posteriors, self.log_priors.tolist(), weights, strict=True)
            for line in member.members()
        ]
        return sorted(lines, key=lambda line: -line.posterior)

    def findings(self) -> dict[str, Any]:
        lines = self.members()
        return {"averaging": f"{len(lines)} candidates; this is the likeliest, at {lines[0].posterior:.1%}"}

    def _with(self, members: list[Posterior]) -> Self:
        twin = copy.copy(self)
        twin.posteriors = members
        return twin

    def copy(self) -> Self:
        return self._with([member.copy() for member in self.posteriors])

    def fork(self) -> Self:
        return self._with([member.fork() for member in self.posteriors])

    def check_room(self, data: Observed) -> None:
        for member in self.posteriors:
            member.check_room(data)

    def absorb(self, data: Observed, journal: Journal | None = None) -> None:
        for member in self.posteriors:
            member.absorb(data, journal)

    def next_step(self, request: Request) -> Mixture:
        if request.use_map:
            return self._ranked(None).next_step(request)
        firsts = [member.next_step(request) for member in self.posteriors]
        return Mixture.blend(firsts, normalised(self.log_joint())[:, None])

    def next_context(self, future: Future, member: int) -> tuple[int, ...]:
        return self._ranked(member).next_context(future, 0)

    def simulate(self, request: Request, noise: Noise, store: PathStore) -> None:
        if request.use_map:
            self._ranked(None).simulate(request, noise, store)
            return
        shares = _shares(normalised(self.log_joint()), request.paths, noise)
        for member, share in zip(self.posteriors, shares, strict=True):
            if share:
                member.simulate(request._replace(paths=share), noise, store)

    def walk(self, data: Observed, block: int, use_map: bool, scores_only: bool = False) -> Steps:
        return self._blend([member.walk(data, block, use_map, scores_only) for member in self.posteriors], use_map)

    def foresee(self, data: Observed, use_map: bool) -> Steps:
        return self._blend([member.foresee(data, use_map) for member in self.posteriors], use_map)

    def _blend(self, parts: Sequence[Steps], use_map: bool) -> Steps:
        means, variances, densities, evidences = (np.array([part[field] for part in parts]) for field in range(1, 5))
        log_joint = self.log_priors[:, None] + self.temper * evidences
        log_weights = normalised(log_joint)
        if use_map:
            log_weights = np.where(np.arange(len(parts))[:, None] == log_joint.argmax(axis=0), 0.0, -np.inf)
        mixtures = [part.mixture for part in parts if part.mixture is not None]
        mixture = Mixture.blend(mixtures, log_weights) if len(mixtures) == len(parts) else None
        mean, variance = blended_moments(log_weights, means, variances)
        log_density = np.logaddexp.reduce(log_weights + densities, axis=0)
        return Steps(mixture, mean, variance, log_density, np.logaddexp.reduce(log_joint, axis=0))

    def in_sample(self, data: Observed, member: int | None = None) -> tuple[Ints, Mixture]:
        return self._ranked(member).in_sample(data)
