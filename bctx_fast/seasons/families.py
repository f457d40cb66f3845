"""The seasonal family and the trees, averaged."""

import copy
import math
from typing import Any, NamedTuple, cast

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.features.quantizers import Quantised
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.seasons.posterior import ABSORBED_AT_ONCE, Seasonal
from bctx_fast.seasons.screen import Screen
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints

_SEASONAL, _TREES = range(2)


class _Candidate(NamedTuple):
    """A member of either family, with its family's position and its own rank there."""

    member: Member
    family: int
    rank: int


class Families(Average):
    """An average of two posteriors: first the seasonal family, and then the trees' own average.

    Its members are those of both families, ranked together. The seasonal family judges each value, and the trees are
    given the series as its `Screen` leaves it. A surprise counts in the evidence, but does not move the two weights.
    """

    kind = "families"

    @property
    def _seasonal(self) -> Seasonal:
        return cast(Seasonal, self.posteriors[_SEASONAL])

    @property
    def _trees(self) -> Posterior:
        return self.posteriors[_TREES]

    def accepts(self, cursor: Cursor) -> bool:
        """Each family judges its own part, as the seasonal one also takes the shape that format 2 saved."""
        if len(cursor.parts) != len(self.posteriors):
            return False
        return all(member.accepts(own) for member, own in self._with_cursors(cursor))

    # Describing

    def _candidates(self) -> list[_Candidate]:
        """Most probable first."""
        weights = np.exp(normalised(self.log_joint())).tolist()
        candidates = []
        for family, log_prior in enumerate(self.log_priors.tolist()):
            for rank, own in enumerate(self.posteriors[family].members()):
                member = own._replace(log_prior=own.log_prior + log_prior, posterior=own.posterior * weights[family])
                if not member.depth:
                    member = member._replace(thresholds=())
                candidates.append(_Candidate(member, family, rank))
        return sorted(candidates, key=lambda candidate: -candidate.member.posterior)

    def _candidate(self, member: int | None) -> _Candidate:
        candidates = self._candidates()
        return candidates[checks.whole("member", member or 0, 0, len(candidates) - 1)]

    def members(self) -> list[Member]:
        return [candidate.member for candidate in self._candidates()]

    def tree(self, member: int | None = None) -> TreeView:
        line, family, rank = self._candidate(member)
        view = self.posteriors[family].tree(rank)
        # A pipeline needs a threshold, which a tree of depth 0 never reads.
        return view if line.depth else view._replace(contexts=Quantised((), "upper", 0))

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        _, family, rank = self._candidate(member)
        return self.posteriors[family].next_context(cursor.parts[family], future, rank)

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        _, family, rank = self._candidate(member)
        if family == _SEASONAL:
            return self._seasonal.in_sample(series, hold_back, rank)
        screen = self._seasonal.replay(series).screen
        nodes, mixture = self._trees.in_sample(screen.cleaned(series), hold_back, rank)
        return nodes, screen.part(hold_back).restored(mixture)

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

    # Learning

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        """The seasonal family learns first, and the trees then learn from the values as its screen leaves them."""
        if journal is not None:
            journal.keep(self)
        for chunk in data.chunks(ABSORBED_AT_ONCE):
            seasonal = copy.copy(self._seasonal)
            screen, seasonal_cursor = seasonal.learn(cursor.parts[_SEASONAL], chunk)
            if screen.is_quiet:
                self.posteriors = [seasonal, self._trees]
                tree_cursor = self._trees.absorb(cursor.parts[_TREES], screen.cleaned(chunk), journal)
                cursor = Cursor(parts=(seasonal_cursor, tree_cursor))
                continue
            # The weights need each row's density. A walk keeps no journal, so it is given copies.
            self.posteriors = [member.copy() for member in self.posteriors]
            for rows in chunk.chunks(self.steps_per_chunk):
                _, cursor = self.walk(cursor, rows, block=1, use_map=False)
        return cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        """Walk the seasonal family, then the trees on the screened values, and blend the two forecasts."""
        seasonal = copy.copy(self._seasonal)
        if block == 1:
            own, screen, seasonal_cursor = seasonal.steps(cursor.parts[_SEASONAL], data, learn=True, use_map=use_map)
            is_plain = screen.is_quiet
        else:
            own, screen, seasonal_cursor, is_plain = _walk_in_blocks(seasonal, cursor, data, block, use_map)
        if not is_plain and (block > 1 or use_map):
            return Posterior.walk(self, cursor, data, block, use_map)

        log_joint = self.log_joint()
        self.posteriors = [seasonal, self._trees]
        cleaned = screen.cleaned(data)
        trees, tree_cursor = self._trees.walk(cursor.parts[_TREES], cleaned, block, use_map, scores_only and is_plain)
        parts = [own, screen.restored_steps(trees, data)]
        if not is_plain:
            parts = self._reweighed(parts, log_joint, screen, data)
        return self._blend(parts, use_map), Cursor(parts=(seasonal_cursor, tree_cursor))

    def _reweighed(self, parts: list[Steps], log_joint: Floats, screen: Screen, data: Observed) -> list[Steps]:
        """Set the weights after rows with surprises, and return the steps with evidences that give each row's weights.

        `log_joint` is as it was before the rows. Each family gains its own evidence of an ordinary value, or its log
        density where the forecast was widened. For a surprise, both gain the log density of their average.
        """
        densities = np.array([part.log_density for part in parts])
        densities[:, np.isnan(data.unfilled())] = 0.0
        final_evidences = np.array([member.log_evidence for member in self.posteriors])
        evidence_gains = np.diff([part.log_evidence for part in parts], append=final_evidences[:, None])
        own_gains = np.where(screen.extra_variances > 0, densities, evidence_gains)
        own_gains[:, screen.surprises] = 0.0
        log_joints = np.column_stack((log_joint, own_gains)).cumsum(axis=1)
        averaged = np.logaddexp.reduce(normalised(log_joints[:, :-1]) + densities, axis=0)
        log_joints[:, 1:] += np.where(screen.surprises, averaged, 0.0).cumsum()

        self.log_priors = log_joints[:, -1] - final_evidences
        evidences = log_joints[:, :-1] - self.log_priors[:, None]
        return [part._replace(log_evidence=evidence) for part, evidence in zip(parts, evidences, strict=True)]

    # Forecasting

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        own, screen, seasonal_cursor = self._seasonal.steps(cursor.parts[_SEASONAL], data, learn=False, use_map=use_map)
        trees, tree_cursor = self._trees.foresee(cursor.parts[_TREES], screen.cleaned(data), use_map)
        steps = self._blend([own, screen.restored_steps(trees, data)], use_map)
        return steps, Cursor(parts=(seasonal_cursor, tree_cursor))

    def _log_weights(self, use_map: bool) -> Floats:
        log_joint = self.log_joint()
        if use_map:
            return np.where(np.arange(len(log_joint)) == log_joint.argmax(), 0.0, -np.inf)
        return normalised(log_joint)

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        screen = self._seasonal.next_screen(cursor.parts[_SEASONAL], request.future)
        if screen is None:
            return super().next_step(cursor, request)
        own = self._seasonal.next_step(cursor.parts[_SEASONAL], request)
        trees = screen.restored(self._trees.next_step(cursor.parts[_TREES], request))
        return Mixture.blend([own, trees], self._log_weights(request.use_map)[:, None]).above(-np.inf)

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        """Share the paths between the families by their weights, and put shifts back into the trees' paths."""
        screen = self._seasonal.next_screen(cursor.parts[_SEASONAL], request.future)
        if screen is None:
            super().simulate(cursor, request, noise, store)
        else:
            tree_weight = math.exp(self._log_weights(request.use_map)[_TREES])
            tree_paths = min(int(request.paths * tree_weight + noise.rng.random()), request.paths)
            own_paths = request.paths - tree_paths
            if own_paths:
                self._seasonal.simulate(cursor.parts[_SEASONAL], request._replace(paths=own_paths), noise, store)
            if tree_paths:
                tree_store = PathStore(request.horizon, tree_paths)
                self._trees.simulate(cursor.parts[_TREES], request._replace(paths=tree_paths), noise, tree_store)
                store.add(screen.restored_paths(tree_store.paths, noise.rng))
        # The trees may have drawn every path, and they model the series' own scale.
        store.paths.parameters.setdefault("bend", np.zeros((1, 1)))


def _walk_in_blocks(
    seasonal: Seasonal, cursor: Cursor, data: Observed, block: int, use_map: bool
) -> tuple[Steps, Screen, Cursor, bool]:
    """The seasonal family's walk, its screen and its cursor; and whether one screen serves to forecast and to learn."""
    own = cursor.parts[_SEASONAL]
    parts = []
    screens = []
    is_plain = True
    for rows in data.chunks(block):
        steps, foreseen, _ = seasonal.steps(own, rows, learn=False, use_map=use_map)
        screen, own = seasonal.learn(own, rows)
        parts.append(steps)
        screens.append(screen)
        is_plain = is_plain and foreseen.is_quiet and screen.is_quiet
    return Steps.chain(parts), Screen.chain(screens), own, is_plain
