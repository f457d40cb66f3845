"""The seasonal family and the trees, averaged."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.protocol import Member, Request, TreeView
from bctx_fast.utils import checks
from bctx_fast.utils.types import Floats, Ints

_SEASONAL = 0


class _Candidate(NamedTuple):
    """A member of either family, with its family's position and its own rank there."""

    member: Member
    family: int
    rank: int


class Families(Average):
    """An average of two posteriors: first the seasonal family, and then the trees' own average.

    Its members are those of both families, ranked together.
    """

    kind = "families"

    def _candidates(self) -> list[_Candidate]:
        """Most probable first."""
        weights = np.exp(normalised(self.log_joint())).tolist()
        candidates = []
        for family, log_prior in enumerate(self.log_priors.tolist()):
            for rank, own in enumerate(self.posteriors[family].members()):
                member = own._replace(log_prior=own.log_prior + log_prior, posterior=own.posterior * weights[family])
                candidates.append(_Candidate(member, family, rank))
        return sorted(candidates, key=lambda candidate: -candidate.member.posterior)

    def _candidate(self, member: int | None) -> _Candidate:
        candidates = self._candidates()
        return candidates[checks.whole("member", member or 0, 0, len(candidates) - 1)]

    def members(self) -> list[Member]:
        return [candidate.member for candidate in self._candidates()]

    def tree(self, member: int | None = None) -> TreeView:
        _, family, rank = self._candidate(member)
        return self.posteriors[family].tree(rank)

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        _, family, rank = self._candidate(member)
        return self.posteriors[family].next_context(cursor.parts[family], future, rank)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        _, family, rank = self._candidate(member)
        return self.posteriors[family].in_sample(series, hold_back, rank)

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        super().simulate(cursor, request, noise, store)
        # The trees may have drawn every path, and they model the series' own scale.
        store.paths.parameters.setdefault("bend", np.zeros((1, 1)))

    @property
    def periods(self) -> tuple[float, ...]:
        return self.posteriors[_SEASONAL].periods

    def never_negative(self, cursor: Cursor) -> bool:
        return self.posteriors[_SEASONAL].never_negative(cursor.parts[_SEASONAL])

    def components(self, series: Observed) -> dict[str, Floats]:
        return self.posteriors[_SEASONAL].components(series)

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        found = self.posteriors[_SEASONAL].findings(cursor.parts[_SEASONAL])
        share = math.exp(normalised(self.log_joint())[_SEASONAL])
        if share < 0.5:
            found["scale"] = "the series' own"
        with_states = sum(member.posterior for member in self.members() if member.depth)
        if with_states:
            found["states"] = f"candidates that allow them have {with_states:.0%} of the weight"
        found["families"] = f"level, trend and season {share:.0%}; autoregressions and trees {1 - share:.0%}"
        return found | super().findings(cursor)
