"""The seasonal family and the trees, averaged."""

import math
from typing import Any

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


class Families(Average):
    """The first member is the seasonal family, and the second the trees' own average."""

    kind = "families"

    def _lines(self) -> list[tuple[Member, int, int]]:
        """Each candidate of either family, best first, with that family's position and its rank there."""
        weights = np.exp(normalised(self.log_joint())).tolist()
        lines = [
            (line._replace(log_prior=line.log_prior + log_prior, posterior=line.posterior * weight), family, rank)
            for family, (log_prior, weight) in enumerate(zip(self.log_priors.tolist(), weights, strict=True))
            for rank, line in enumerate(self.posteriors[family].members())
        ]
        return sorted(lines, key=lambda line: -line[0].posterior)

    def _found(self, member: int | None) -> tuple[int, int]:
        lines = self._lines()
        return lines[checks.whole("member", member or 0, 0, len(lines) - 1)][1:]

    def members(self) -> list[Member]:
        return [line[0] for line in self._lines()]

    def tree(self, member: int | None = None) -> TreeView:
        family, rank = self._found(member)
        return self.posteriors[family].tree(rank)

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        family, rank = self._found(member)
        return self.posteriors[family].next_context(cursor.parts[family], future, rank)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        family, rank = self._found(member)
        return self.posteriors[family].in_sample(series, hold_back, rank)

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        super().simulate(cursor, request, noise, store)
        store.paths.parameters.setdefault("bend", np.zeros((1, 1)))

    @property
    def periods(self) -> tuple[float, ...]:
        return self.posteriors[0].periods

    def never_negative(self, cursor: Cursor) -> bool:
        return self.posteriors[0].never_negative(cursor.parts[0])

    def components(self, series: Observed) -> dict[str, Floats]:
        return self.posteriors[0].components(series)

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        lines, share = self.members(), math.exp(normalised(self.log_joint())[0])
        with_states = sum(line.posterior for line in lines if line.depth)
        found = self.posteriors[0].findings(cursor.parts[0])
        found["scale"] = found["scale"] if share >= 0.5 else "the series' own"
        return (
            found
            | {
                "states": f"candidates that allow them have {with_states:.0%} of the weight" if with_states else "none",
                "families": f"level, trend and season {share:.0%}; autoregressions and trees {1 - share:.0%}",
            }
            | super().findings(cursor)
        )
