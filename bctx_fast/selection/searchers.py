"""Two ways to score a space of candidates: fitting each, or for AR, sweeping."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from bctx_fast.bases.ar.kernels import MIXING
from bctx_fast.bases.ar.sweep import Scorer, SortedSeries, Sweep, sweep_evidences
from bctx_fast.bases.ar.system import NO_EXOG, build_system, plain_basis
from bctx_fast.bases.ar.units import resolve_prior
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised, cuts_of
from bctx_fast.models.ar import BCTAR
from bctx_fast.models.returns import ReturnsModel
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.selection.space import Space
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import run_tasks

Position = tuple[int, ...]
# A task's size, in values times candidates: fitted, or swept.
_FIT_WORK, _SWEEP_WORK = 200_000, 500_000
_SWEEPS, _LONGEST_SWEEP = 8, 256


class Searcher:
    """Fits each candidate on its own."""

    def __init__(self, space: Space, data: Observed, hold_back: int, alphabet: Alphabet | None) -> None:
        self.space, self.data, self.hold_back, self.alphabet = (
            space,
            data._replace(labels=None),
            hold_back,
            alphabet,
        )
        self._settings: dict[int, dict[str, Any]] = {}
        if isinstance(space.model, ReturnsModel):
            # The errors depend on the order alone, so estimate them once for each.
            for order in range(len(space.orders)):
                stump = replace(space.candidate(0, 0, 0, 0, order), depth=0)
                self._settings[order] = stump._train(self.data, hold_back, None).tree().base.settings()

    def evidences(self, n_jobs: int, executor: Any) -> Floats:
        positions = list(np.ndindex(self.space.shape))
        size = max(1, min(_FIT_WORK // len(self.data.values), len(positions) // 8))
        tasks = [positions[start : start + size] for start in range(0, len(positions), size)]
        return np.concatenate(run_tasks(_fit_each, self, tasks, "Searching", n_jobs, executor)).reshape(
            self.space.shape
        )

    def posteriors(self, positions: Sequence[Position]) -> Iterator[Tracker]:
        """The fit of each of these candidates. Each may be used only until the next is asked for."""
        for position in positions:
            checkpoint()
            model = replace(self.space.candidate(*position), **self._settings.get(position[-1], {}))
            yield model._train(self.data, self.hold_back, self.alphabet)


def _fit_each(searcher: Searcher, positions: Sequence[Position]) -> list[float]:
    return [posterior.log_evidence for posterior in searcher.posteriors(positions)]


class SweepSearcher(Searcher):
    """Shares statistics between thresholds, and a factorisation between orders."""

    def __init__(self, space: Space, data: Observed, hold_back: int, alphabet: Alphabet | None) -> None:
        super().__init__(space, data, hold_back, alphabet)
        model, top = space.model, space.orders[-1]
        exog = NO_EXOG if data.exog is None else data.exog
        self._cuts = cuts_of(space.grid.tolist(), model.ties)
        # Priors in the same units share their statistics too.
        self._groups: dict[bytes, dict[int, Scorer]] = {}
        for number, given in enumerate(space.priors):
            prior = resolve_prior(given, data.values, data.exog, model.intercept)
            group = self._groups.setdefault(plain_basis(prior, top, exog.shape[1]).tobytes(), {})
            shared = (
                next(iter(group.values())).system
                if group
                else build_system(prior, top, model.intercept, data.values, exog)
            )
            group[number] = Scorer.of(shared, prior, space.orders, exog.shape[1], model.intercept)

    def _series(self) -> SortedSeries:
        return SortedSeries.of(self.data, self._cuts, self.space.orders[-1], self.space.depths[-1], self.hold_back)

    def evidences(self, n_jobs: int, executor: Any) -> Floats:
        space, series = self.space, self._series()
        shapes, choices = list(product(space.depths, space.betas)), space.choices
        size = min(_LONGEST_SWEEP, max(-(-len(choices) // _SWEEPS), _SWEEP_WORK // len(self.data.values)))
        found = np.empty(space.shape)
        for group in self._groups.values():
            tasks = [choices[i : i + size] for i in range(0, len(choices), size)]
            parts = run_tasks(
                sweep_evidences, (series, list(group.values()), shapes), tasks, "Searching", n_jobs, executor
            )
            found[:, :, :, list(group)] = np.concatenate(parts).reshape(*space.shape[:3], len(group), -1)
        return found

    def posteriors(self, positions: Sequence[Position]) -> Iterator[Tracker]:
        space, series = self.space, self._series()
        # For each prior: its sweep, and its first column there.
        sweeps: dict[int, tuple[Sweep, int]] = {}
        for group in self._groups.values():
            sweep = Sweep(series, list(group.values()))
            sweeps |= {prior: (sweep, place * len(space.orders)) for place, prior in enumerate(group)}
        blanks: dict[tuple[int, int], Any] = {}
        for position in positions:
            choice, depth, beta, prior, order = position
            if (prior, order) not in blanks:
                blanks[prior, order] = space.candidate(*position)._blank(self.data).base
            (sweep, column), base = sweeps[prior], copy.copy(blanks[prior, order])
            if space.depths[depth] < series.depth or max(len(sweep.basis), len(base.system.basis)) > MIXING:
                yield from super().posteriors([position])
                continue
            sweep.move_to(space.choices[choice])
            base.stats = sweep.statistics_of_order(base.order)
            contexts = Quantised(space.thresholds(choice), space.model.ties, series.depth)
            tree = TreePosterior(Pipeline(Lags(base.order), contexts), base, space.betas[beta])
            tree.trie = sweep.scored_trie(column + order, space.betas[beta])
            memory, symbols = series.window[len(series.window) - base.order :], sweep.symbols
            yield Tracker(tree, Cursor(memory, symbols[len(symbols) - series.depth :]))


def searcher_for(space: Space, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Searcher:
    # A full prior covariance does not nest: dropping a lag changes the others' precision.
    nested = all(np.ndim(getattr(prior, "cov", 1.0)) < 2 for prior in space.priors)
    return (SweepSearcher if isinstance(space.model, BCTAR) and nested else Searcher)(space, data, hold_back, alphabet)
