"""The seasonal family and the trees, averaged."""

import math
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.features.parts import Future
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.protocol import Member, Posterior, Request, TreeView
from bctx_fast.utils import checks
from bctx_fast.utils.types import Floats, Ints


class Families(Average):
    """The first member is the seasonal family, and the second the trees' own average."""

    kind = "families"

    def _lines(self) -> list[tuple[Member, Posterior, int]]:
        """Each candidate of either family, best first, with that family and its rank there."""
        weights = np.exp(normalised(self.log_joint())).tolist()
        lines = [
            (line._replace(log_prior=line.log_prior + log_prior, posterior=line.posterior * weight), family, rank)
            for family, log_prior, weight in zip(self.posteriors, self.log_priors.tolist(), weights, strict=True)
            for rank, line in enumerate(family.members())
        ]
        return sorted(lines, key=lambda line: -line[0].posterior)

    def _found(self, member: int | None) -> tuple[Posterior, int]:
        lines = self._lines()
        return lines[checks.whole("member", member or 0, 0, len(lines) - 1)][1:]

    def members(self) -> list[Member]:
        return [line[0] for line in self._lines()]

    def tree(self, member: int | None = None) -> TreeView:
        family, rank = self._found(member)
        return family.tree(rank)

    def next_context(self, future: Future, member: int) -> tuple[int, ...]:
        family, rank = self._found(member)
        return family.next_context(future, rank)

    def in_sample(self, data: Observed, member: int | None = None) -> tuple[Ints, Mixture]:
        family, rank = self._found(member)
        return family.in_sample(data, rank)

    def simulate(self, request: Request, noise: Noise, store: PathStore) -> None:
        super().simulate(request, noise, store)
        store.paths.parameters.setdefault("bend", np.zeros((1, 1)))

    @property
    def periods(self) -> tuple[float, ...]:
        return self.posteriors[0].periods

    @property
    def never_negative(self) -> bool:
        return self.posteriors[0].never_negative

    def components(self, data: Observed) -> dict[str, Floats]:
        return self.posteriors[0].components(data)

    def findings(self) -> dict[str, Any]:
        lines, share = self.members(), math.exp(normalised(self.log_joint())[0])
        with_states = sum(line.posterior for line in lines if line.depth)
        found = self.posteriors[0].findings()
        found["scale"] = found["scale"] if share >= 0.5 else "the series' own"
        return (
            found
            | {
                "states": f"candidates that allow them have {with_states:.0%} of the weight" if with_states else "none",
                "families": f"level, trend and season {share:.0%}; autoregressions and trees {1 - share:.0%}",
            }
            | super().findings()
        )
