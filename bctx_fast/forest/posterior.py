"""A forest behind the posterior's protocol. Each kind says how its boosters make a predictive."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.families import Categorical, StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.forest import paths
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.training import CHUNK
from bctx_fast.forest.views import view_of
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.simulation import batches, run
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, State

# From a booster, its table and the rows' targets to their forecasts.
Forecaster = Callable[[Booster, Floats, Floats], Floats]
# The same from the rows themselves, for each booster in turn.
Visitor = Callable[[Booster, Observed, Floats], Floats]
IN_SAMPLE = "the evidence is in sample on the training values; compare models by backtest"


class Forest(Posterior):
    walks = is_one_distribution = True
    steps_per_chunk = CHUNK

    def __init__(self, boosters: list[Booster], log_evidence: float = 0.0, nobs: int = 0) -> None:
        self.boosters, self._log_evidence, self.nobs = boosters, log_evidence, nobs

    def to_state(self) -> State:
        return {"boosters": self.boosters, "log_evidence": self._log_evidence, "nobs": self.nobs}

    def start(self) -> Cursor:
        return Cursor(parts=tuple(Cursor(booster.program.start()) for booster in self.boosters))

    @abstractmethod
    def _predictive(self, data: Observed, visit: Visitor) -> Mixture:
        """Visit each booster with the rows that it reads and its targets."""

    @abstractmethod
    def _subjects(self) -> list[tuple[Booster, str]]:
        """The boosters whose trees a reader is shown, and what each forecasts."""

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    def count(self, data: Observed, log_density: Floats) -> Floats:
        """Count these rows as taken in; returns the evidence before each."""
        scored = log_density if data.imputed_variance is None else np.where(data.imputed_variance > 0, 0.0, log_density)
        running = np.concatenate(([self._log_evidence], scored)).cumsum()
        self._log_evidence = float(running[-1])
        self.nobs += len(data.present(scored))
        return running[:-1]

    @cached_property
    def _ranking(self) -> list[tuple[Booster, str, int | None, float]]:
        """Each tree and its share of the gains, greatest first. Without any, the root stands for one."""
        subjects = self._subjects()
        whole = sum(booster.gains.sum() for booster, _ in subjects)
        trees = [(b, name, j, float(gains.sum() / whole)) for b, name in subjects for j, gains in enumerate(b.gains)]
        return sorted(trees, key=lambda tree: -tree[3]) or [(*subjects[0], None, 1.0)]

    def tree(self, member: int | None = None) -> TreeView:
        booster, subject, number, _ = self._ranking[checks.whole("member", member or 0, 0, len(self._ranking) - 1)]
        return view_of(booster, number, subject, self.nobs)

    def members(self) -> list[Member]:
        views = [(self.tree(rank), tree[3]) for rank, tree in enumerate(self._ranking)]
        return [
            Member(v.description, v.trie.depth, v.thresholds, v.trie.log_evidence - v.trie.scores[1, 0], 0.0, share)
            for v, share in views
        ]

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        count = sum(tree[2] is not None for tree in self._ranking)
        found = (
            f"{count} trees; this is the most important"
            if count
            else "no question paid, so only the linear root is used"
        )
        return {"forest": found, "note": IN_SAMPLE}

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.boosters = [booster.copy() for booster in self.boosters]
        vars(twin).pop("_ranking", None)
        return twin

    def _step(self, cursor: Cursor, data: Observed, forecaster: Forecaster) -> tuple[Mixture, Cursor]:
        moved: list[Cursor] = []

        def visit(booster: Booster, rows: Observed, targets: Floats) -> Floats:
            table, after = booster.advance(cursor.parts[len(moved)], rows)
            moved.append(after)
            return forecaster(booster, table, targets)

        return self._predictive(data, visit), Cursor(parts=tuple(moved))

    def _learn(self, cursor: Cursor, data: Observed, journal: Journal | None) -> tuple[Any, Cursor]:
        mixture, cursor = self._step(cursor, data, lambda booster, *rows: booster.walk(*rows, journal))
        log_density = mixture.family.log_density(data.values, mixture.parameters)
        return (mixture, log_density, self.count(data, log_density)), cursor

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        if journal is not None:
            journal.keep(self)
        for number, chunk in enumerate(data.chunks(CHUNK)):
            cursor = self._learn(cursor, chunk, None if number else journal)[1]
        return cursor

    def _foreseen(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Mixture, Cursor]:
        return self._step(cursor, data, lambda booster, table, _: booster.foresee(table, use_map))

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        mixture, cursor = self._foreseen(cursor, data, use_map)
        return Steps.of(mixture, mixture.log_density(data.values), np.full(mixture.n, self.log_evidence)), cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        if block > 1 or use_map:
            return super().walk(cursor, data, block, use_map)
        figures, cursor = self._learn(cursor, data, None)
        return Steps.of(*figures), cursor

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        return self._foreseen(cursor, request.future.first_row(), request.use_map)[0]

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        booster, contexts = self._ranking[member][0], self.tree(member).contexts
        row = booster.advance(cursor.parts[self.boosters.index(booster)], future.first_row())[0]
        return tuple(contexts.of_paths(np.zeros(0, np.uint8), row)[0, ::-1].tolist())

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        view, cursor, states, parts = self.tree(member), self.start(), [], []
        shown = self._ranking[member or 0][0]

        def forecaster(booster: Booster, table: Floats, targets: Floats) -> Floats:
            if booster is shown:
                nodes = view.trie.find_paths(view.contexts.advance(np.zeros(0, np.uint8), targets, table)[0])
                states.append(view.trie.map_states(nodes))
            return booster.foresee(table, False)

        for chunk in series.chunks(CHUNK):
            mixture, cursor = self._step(cursor, chunk, forecaster)
            parts.append(mixture)
        kept = np.arange(len(series.values)) >= hold_back
        return np.concatenate(states)[kept], Mixture.chain(parts).only(kept)


class StudentForest(Forest):
    """The last booster is the log scale of the errors. One before it is the mean, which is otherwise 0."""

    kind = "student forest"

    def _subjects(self) -> list[tuple[Booster, str]]:
        return [(self.boosters[0], "mean" if len(self.boosters) > 1 else "volatility")]

    def _predictive(self, data: Observed, visit: Visitor) -> Mixture:
        loc, errors = np.zeros(len(data.values)), data
        if len(self.boosters) > 1:
            loc = visit(self.boosters[0], data, data.unfilled().copy())
            errors = data._replace(values=data.values - loc)
        return self.mixture(loc, visit(self.boosters[-1], errors, errors.unfilled().copy()))

    def mixture(self, loc: Floats, log_scale: Floats) -> Mixture:
        parameters = {
            "loc": loc,
            "scale": np.exp(log_scale),
            "df": np.array([self.boosters[-1].link.df]).repeat(len(loc)),
        }
        return Mixture.of(StudentT(), np.zeros((len(loc), 1)), parameters)

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        stepper = paths.student_stepper(self.boosters, cursor, request)
        for scores, keys in batches(request, noise):
            loc, scale = run(stepper, scores, keys)
            store.add(Paths(scores, {"loc": loc, "scale": scale, "df": np.full((1, 1), self.boosters[-1].link.df)}))


class SymbolForest(Forest):
    """Booster i gives the odds of symbol `order[i]`, given that it is none of those before."""

    kind = "symbol forest"

    def __init__(
        self, boosters: list[Booster], support: Floats, order: list[int], labels: list[str], **counts: Any
    ) -> None:
        super().__init__(boosters, **counts)
        self.support, self.order, self.labels = support, order, labels

    def to_state(self) -> State:
        return super().to_state() | {"support": self.support, "order": self.order, "labels": self.labels}

    def _subjects(self) -> list[tuple[Booster, str]]:
        labels = [self.labels[symbol] for symbol in self.order]
        names = [
            f"chance of {label}" + f", if not {' or '.join(labels[:i])}" * (i > 0) for i, label in enumerate(labels)
        ]
        return list(zip(self.boosters, names, strict=False))

    def targets(self, data: Observed, number: int) -> Floats:
        ranks = np.argsort(self.order)[np.searchsorted(self.support, data.values).clip(max=len(self.order) - 1)]
        targets = np.where(ranks < number, np.nan, ranks == number)
        return targets if data.imputed_variance is None else np.where(data.imputed_variance > 0, np.nan, targets)

    def _predictive(self, data: Observed, visit: Visitor) -> Mixture:
        return self.mixture([visit(booster, data, self.targets(data, i)) for i, booster in enumerate(self.boosters)])

    def mixture(self, log_odds: list[Floats]) -> Mixture:
        chances, left = np.empty((len(log_odds[0]), len(self.order))), np.ones(len(log_odds[0]))
        for symbol, own in zip(self.order, log_odds, strict=False):
            odds = np.exp(own.clip(-paths.MOST_LOG_ODDS, paths.MOST_LOG_ODDS))
            left = left / (1 + odds)
            chances[:, symbol] = left * odds
        chances[:, self.order[-1]] = left
        return Mixture.of(Categorical(self.support), np.zeros((len(left), 1)), {"p": chances})

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        for scores, _ in batches(request, noise):
            store.add(paths.symbol_paths(self.boosters, cursor, self.support, self.order, request, scores))
