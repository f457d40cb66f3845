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
from bctx_fast.features.parts import Future
from bctx_fast.forest import paths
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.training import CHUNK
from bctx_fast.forest.views import view_of
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView, walk_by_blocks
from bctx_fast.posterior.simulation import batches, run
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, State

# From a booster, its rows and their targets to their forecasts.
Visitor = Callable[[Booster, Observed, Floats], Floats]
IN_SAMPLE = "the evidence is in sample on the training values; compare models by backtest"


class Forest(Posterior):
    walks = is_one_distribution = True
    steps_per_chunk = CHUNK

    def __init__(self, boosters: list[Booster], log_evidence: float = 0.0, nobs: int = 0, rows: int = 0) -> None:
        self.boosters, self._log_evidence, self.nobs, self.rows = boosters, log_evidence, nobs, rows

    def to_state(self) -> State:
        return {"boosters": self.boosters, "log_evidence": self._log_evidence, "nobs": self.nobs, "rows": self.rows}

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
        self._log_evidence, self.rows = float(running[-1]), self.rows + len(scored)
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

    def findings(self) -> dict[str, Any]:
        count = sum(tree[2] is not None for tree in self._ranking)
        found = (
            f"{count} trees; this is the most important"
            if count
            else "no question paid, so only the linear root is used"
        )
        return {"forest": found, "note": IN_SAMPLE}

    def _with(self, duplicate: Callable[[Booster], Booster]) -> Self:
        twin = copy.copy(self)
        twin.boosters = list(map(duplicate, self.boosters))
        vars(twin).pop("_ranking", None)
        return twin

    def copy(self) -> Self:
        return self._with(Booster.copy)

    def fork(self) -> Self:
        return self._with(copy.copy)

    def check_room(self, data: Observed) -> None:
        """Every node was made when its tree was."""

    def _learn(self, data: Observed, journal: Journal | None) -> tuple[Mixture, Floats, Floats]:
        mixture = self._predictive(
            data, lambda booster, rows, targets: booster.walk(booster.advance(rows), targets, journal)
        )
        log_density = mixture.family.log_density(data.values, mixture.parameters)
        return mixture, log_density, self.count(data, log_density)

    def absorb(self, data: Observed, journal: Journal | None = None) -> None:
        if journal is not None:
            for holder in (self, *self.boosters):
                journal.keep(holder)
        for number, chunk in enumerate(data.chunks(CHUNK)):
            self._learn(chunk, None if number else journal)

    def _foreseen(self, data: Observed, use_map: bool) -> Mixture:
        return self._predictive(data, lambda booster, rows, _: booster.foresee(booster.advance(rows), use_map))

    def foresee(self, data: Observed, use_map: bool) -> Steps:
        mixture = self._foreseen(data, use_map)
        return Steps.of(mixture, mixture.log_density(data.values), np.full(mixture.n, self.log_evidence))

    def walk(self, data: Observed, block: int, use_map: bool, scores_only: bool = False) -> Steps:
        if block == 1 and not use_map:
            return Steps.of(*self._learn(data, None))
        return walk_by_blocks(self, data, block, use_map)

    def next_step(self, request: Request) -> Mixture:
        def visit(booster: Booster, rows: Observed, _: Floats) -> Floats:
            return booster.foresee(booster.program.advance(booster.memory, rows)[0], request.use_map)

        return self._predictive(request.future.first_row(), visit)

    def next_context(self, future: Future, member: int) -> tuple[int, ...]:
        booster, contexts = self._ranking[member][0], self.tree(member).contexts
        row = booster.program.advance(booster.memory, future.first_row())[0]
        return tuple(contexts.of_paths(np.zeros(0, np.uint8), row)[0, ::-1].tolist())

    def in_sample(self, data: Observed, member: int | None = None) -> tuple[Ints, Mixture]:
        view, fork, states, parts = self.tree(member), self.fork(), [], []
        shown = fork._ranking[member or 0][0]

        def visit(booster: Booster, rows: Observed, _: Floats) -> Floats:
            table = booster.advance(rows)
            if booster is shown:
                nodes = view.trie.find_paths(view.contexts.advance(np.zeros(0, np.uint8), rows.values, table)[0])
                states.append(view.trie.map_states(nodes))
            return booster.foresee(table, False)

        for booster in fork.boosters:
            booster.memory = booster.program.start()
        parts = [fork._predictive(chunk, visit) for chunk in data.chunks(CHUNK)]
        kept = np.arange(len(data.values)) >= len(data.values) - self.rows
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

    def simulate(self, request: Request, noise: Noise, store: PathStore) -> None:
        stepper = paths.student_stepper(self.boosters, request)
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

    def simulate(self, request: Request, noise: Noise, store: PathStore) -> None:
        for scores, _ in batches(request, noise):
            store.add(paths.symbol_paths(self.boosters, self.support, self.order, request, scores))
