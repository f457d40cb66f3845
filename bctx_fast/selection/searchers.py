"""Two ways to score a space of candidates: fitting each one, or for an autoregression, sweeping."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, TypeVar

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.kernels import MIXING
from bctx_fast.bases.ar.sparse_sweep import sweep_evidences
from bctx_fast.bases.ar.sweep import Scorer, SortedSeries, Sweep, SweepJob
from bctx_fast.bases.ar.system import NO_EXOG, build_system, plain_basis
from bctx_fast.bases.ar.units import resolve_prior
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised, cuts_of
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.selection.space import Position, Space
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import run_tasks

Item = TypeVar("Item")

# A search is cut into about this many tasks, whatever the number of workers, so that results do not depend on it.
_TASKS = 8
# In values times candidates: the most work in a task of fits, and the least in a sweep, whose start is costly.
_MAX_FIT_WORK = 200_000
_MIN_SWEEP_WORK = 500_000
# The most sets of thresholds in one sweep.
_LONGEST_SWEEP = 256


def _in_groups(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


class Searcher:
    """Fits each candidate on its own. It serves any model."""

    def __init__(self, space: Space, data: Observed, hold_back: int, alphabet: Alphabet | None) -> None:
        self.space = space
        self.data = data._replace(labels=None)
        self.hold_back = hold_back
        self.alphabet = alphabet
        self._settings_by_order = [self._estimated_settings(order) for order in range(len(space.orders))]

    def _estimated_settings(self, order: int) -> dict[str, Any]:
        """What a fit estimates apart from the tree, such as the errors' shape. Candidates of one order share it."""
        if not self.space.model._estimates_settings:
            return {}
        stump = replace(self.space.candidate(Position(order=order)), depth=0)
        return stump._train(self.data, self.hold_back, self.alphabet).tree().base.settings()

    def evidences(self, n_jobs: int, executor: Any) -> Floats:
        """The log evidence of every candidate, in the shape of the space."""
        positions = self.space.positions(range(math.prod(self.space.shape)))
        size = min(_MAX_FIT_WORK // len(self.data.values), len(positions) // _TASKS)
        parts = run_tasks(_fit_each, self, _in_groups(positions, max(size, 1)), "Searching", n_jobs, executor)
        return np.concatenate(parts).reshape(self.space.shape)

    def trackers(self, positions: Sequence[Position]) -> Iterator[Tracker]:
        """The fit of each of these candidates. Each may be used only until the next is asked for."""
        return map(self._fit, positions)

    def _fit(self, position: Position) -> Tracker:
        checkpoint()
        model = replace(self.space.candidate(position), **self._settings_by_order[position.order])
        return model._train(self.data, self.hold_back, self.alphabet)


def _fit_each(searcher: Searcher, positions: Sequence[Position]) -> list[float]:
    return [tracker.log_evidence for tracker in searcher.trackers(positions)]


class SweepSearcher(Searcher):
    """For autoregressions. It shares statistics between thresholds, and one factorisation between orders."""

    def __init__(self, space: Space, data: Observed, hold_back: int, alphabet: Alphabet | None) -> None:
        super().__init__(space, data, hold_back, alphabet)
        self._cuts = cuts_of(space.grid.tolist(), space.model.ties)
        self._groups = self._scorers_by_units()

    def _scorers_by_units(self) -> list[dict[int, Scorer]]:
        """A scorer for each prior, by its number. Priors in the same units are one group, and share a sweep."""
        data, orders, intercept = self.data, self.space.orders, self.space.model.intercept
        exog = NO_EXOG if data.exog is None else data.exog
        systems = {}
        groups: dict[bytes, dict[int, Scorer]] = {}
        for number, given in enumerate(self.space.priors):
            prior = resolve_prior(given, data.values, data.exog, intercept)
            units = plain_basis(prior, orders[-1], exog.shape[1]).tobytes()
            if units not in groups:
                systems[units] = build_system(prior, orders[-1], intercept, data.values, exog)
                groups[units] = {}
            groups[units][number] = Scorer.of(systems[units], prior, orders, exog.shape[1], intercept)
        return list(groups.values())

    def _series(self) -> SortedSeries:
        return SortedSeries.of(self.data, self._cuts, self.space.orders[-1], self.space.depths[-1], self.hold_back)

    def evidences(self, n_jobs: int, executor: Any) -> Floats:
        space = self.space
        series = self._series()
        tree_priors = list(product(space.depths, space.betas))
        size = max(math.ceil(len(space.choices) / _TASKS), _MIN_SWEEP_WORK // len(self.data.values))
        tasks = _in_groups(space.choices, min(size, _LONGEST_SWEEP))
        found = np.empty(space.shape)
        for group in self._groups:
            job = SweepJob(series, list(group.values()), tree_priors)
            parts = run_tasks(sweep_evidences, job, tasks, "Searching", n_jobs, executor)
            shape = Position(*space.shape)._replace(prior=len(group))
            found[:, :, :, list(group)] = np.concatenate(parts).reshape(shape)
        return found

    def trackers(self, positions: Sequence[Position]) -> Iterator[Tracker]:
        """Each candidate is read off a sweep where that can be done, and is fitted otherwise."""
        space = self.space
        series = self._series()
        # For each prior: its sweep, and its first column there.
        sweeps: dict[int, tuple[Sweep, int]] = {}
        for group in self._groups:
            sweep = Sweep(series, list(group.values()))
            sweeps |= {prior: (sweep, place * len(space.orders)) for place, prior in enumerate(group)}
        blank_bases: dict[tuple[int, int], ARBase] = {}
        for position in positions:
            key = position.prior, position.order
            if key not in blank_bases:
                blank_bases[key] = space.candidate(position)._blank(self.data).base
            base = blank_bases[key]
            sweep, first_column = sweeps[position.prior]
            is_shallower = space.depths[position.depth] < series.depth
            is_whitened = max(len(sweep.basis), len(base.system.basis)) > MIXING
            # A sweep does not hold what missing values leave in a fit.
            if is_shallower or is_whitened or not self.data.is_complete:
                yield self._fit(position)
            else:
                yield self._read_off(sweep, first_column + position.order, copy.copy(base), position)

    def _read_off(self, sweep: Sweep, column: int, base: ARBase, position: Position) -> Tracker:
        """One candidate's fit, made of the sweep's own arrays. `base` is blank, and is given its statistics."""
        space, series = self.space, sweep.series
        beta = space.betas[position.beta]
        sweep.move_to(space.choices[position.choice])
        base.stats = sweep.statistics_of_order(base.order)
        contexts = Quantised(space.thresholds(position.choice), space.model.ties, series.depth)
        tree = TreePosterior(Pipeline(Lags(base.order), contexts), base, beta)
        tree.trie = sweep.scored_trie(column, beta)
        last_values = series.window[len(series.window) - base.order :]
        last_symbols = sweep.symbols[len(sweep.symbols) - series.depth :]
        return Tracker(tree, Cursor(last_values, last_symbols))


def searcher_for(space: Space, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Searcher:
    """The quickest searcher that can score this space."""
    # A full prior covariance does not nest: dropping a lag changes the others' precision.
    can_sweep = space.model._is_autoregression and all(
        prior is None or np.ndim(prior.cov) < 2 for prior in space.priors
    )
    searcher = SweepSearcher if can_sweep else Searcher
    return searcher(space, data, hold_back, alphabet)
