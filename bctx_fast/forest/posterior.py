"""A forest as a posterior. Each named base is a subclass, which composes boosters into a predictive."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.distributions.families import Family
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import CEILING, Paths, PathStore
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.features.program import Program
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.gaps import GapModel, narrowed, widened
from bctx_fast.forest.kernels import PRECISION
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.paths import PathBatch, Stepped, stepped
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.views import view_of
from bctx_fast.posterior.protocol import Member, Posterior, Request, Steps, TreeView
from bctx_fast.posterior.simulation import batches
from bctx_fast.utils import checks
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Rows in one table.
CHUNK = 4096
IN_SAMPLE = "the evidence is in sample on the training values; compare models by backtest"
# Questions read only the table, and no earlier symbols.
_NO_SYMBOLS = np.zeros(0, np.uint8)
# From a booster, its table and the rows' targets to their forecasts.
Forecaster = Callable[[Booster, Floats, Floats], Floats]


class Quantity(NamedTuple):
    """What one booster of a base learns."""

    # Its name in summaries, such as "mean".
    subject: str
    # With the nuisance parameters that its fit starts from.
    likelihood: Likelihood
    # The recipe of a booster that only assists the others. Its trees are not shown, and the user's settings skip it.
    auxiliary: Recipe | None = None


class _Ranked(NamedTuple):
    booster: int
    subject: str
    # None stands for the root.
    tree: int | None
    share_of_gain: float


class Forest(Posterior):
    """Boosters, and for each the program that makes its tables. A cursor has a part with each program's memory.

    With a `GapModel`, the cursor's own memory is that model's state.

    A base sets `name`, `kind` and `family`, and writes `quantities` and `parameters`. The other methods under the
    heading below have defaults. `forest.likelihoods.register` makes it known.
    """

    # What `BCTForest(base=...)` calls it.
    name: ClassVar[str]
    family: Family
    # For a base of returns, the fewest degrees of freedom of its errors. The model then checks that it has returns.
    least_df_of_returns: ClassVar[float | None] = None
    # The simulated series that `bctx compile` fits it to, which must pass `check_values`. See `registry.Sample`.
    warm_up_samples: ClassVar[tuple[str, ...]] = ("regimes",)
    # Whether its boosters are a mean and the log scale of its errors, so that a `GapModel` applies.
    widens_after_gaps: ClassVar[bool] = False
    # Whether each series of a panel has its own `unit_of`, and how often it must have changed before that is fixed,
    # if that is more than a panel asks of any series.
    has_unit: ClassVar[bool] = False
    fewest_moves_for_unit: ClassVar[int] = 0
    walks = True
    is_one_distribution = True
    steps_per_chunk = CHUNK

    def __init__(
        self,
        boosters: Sequence[Booster] = (),
        programs: Sequence[Program] = (),
        log_evidence: float = 0.0,
        nobs: int = 0,
        gaps: tuple[Floats, float] | None = None,
    ) -> None:
        self.boosters = list(boosters)
        self.programs = list(programs)
        self._log_evidence = log_evidence
        self.nobs = nobs
        self.gaps = None if gaps is None else GapModel(*gaps)

    # What a base defines.

    @classmethod
    def alphabet_of(cls, parts: list[Any]) -> Alphabet | None:
        """For a base of symbols, their alphabet, from the raw parts of the series."""
        return None

    @classmethod
    def check_values(cls, y: Floats) -> None:
        """Refuse values that this base cannot have, with an `InputError`.

        It sees the values of training and of every update, but no missing ones, so `y` may be short or empty.
        """
        return

    @classmethod
    def unit_of(cls, y: Floats) -> float:
        """What a series with these values is divided by in a panel. The family's `scale` is then multiplied by it.

        Only a base with `has_unit` is asked.
        """
        return 1.0

    @classmethod
    def suited_to(cls, data: Observed) -> "type[Forest]":
        """The form of this base that suits one series' training rows. It may warn that another base suits better."""
        return cls

    @classmethod
    def untrained(cls, data: Observed, alphabet: Alphabet | None) -> Self:
        """A forest with no boosters yet, and with whatever else it takes from the training rows."""
        return cls()

    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """One for each booster, in the order in which they are trained and stepped."""

    def series_for(self, number: int, data: Observed, earlier: list[Floats]) -> Observed:
        """The series that this booster's features are made from, given the forecasts of the boosters before it."""
        return data

    def targets(self, number: int, series: Observed) -> Floats:
        """What this booster learns from each row of its series, or NaN for nothing."""
        return series.unfilled()

    @abstractmethod
    def parameters(self, forecasts: list[Floats]) -> Parameters:
        """The parameters of `family` for each row, from each booster's forecasts."""

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        """Step all paths together, drawing by the family's quantiles. A base may compile its own stepper instead."""
        from scipy.special import ndtr

        parts = self.stepped(cursor, request)
        for values, _ in batches(request, noise):
            boosters = [PathBatch(part, values.shape[1]) for part in parts]
            steps = []
            for t in range(request.horizon):
                checkpoint()
                forecasts = [booster.forecast(t) for booster in boosters]
                steps.append(self.parameters(forecasts))
                # The quantiles at 0 and 1 may be infinite.
                levels = ndtr(values[t]).clip(1e-300, 1 - 1e-16)
                values[t] = self.family.quantile(levels, steps[t]).clip(-CEILING, CEILING)
                for number, booster in enumerate(boosters):
                    booster.take(t, self.series_for(number, Observed(values[t]), forecasts[:number]).values)
            store.add(Paths(values, {name: np.array([step[name] for step in steps]) for name in steps[0]}))

    # Saving and copying.

    def to_state(self) -> State:
        return {
            "boosters": self.boosters,
            "programs": self.programs,
            "log_evidence": self._log_evidence,
            "nobs": self.nobs,
            "gaps": None if self.gaps is None else tuple(self.gaps),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        forest = cls(**state)
        widths = [program.width for program in forest.programs]
        if widths != [len(booster.names) for booster in forest.boosters] or len(widths) != len(forest.quantities()):
            raise TypeError("its forest is inconsistent")
        return forest

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.boosters = [booster.copy() for booster in self.boosters]
        return twin

    # Moving along a series.

    def start(self) -> Cursor:
        parts = tuple(Cursor(program.start()) for program in self.programs)
        return Cursor(np.zeros(0 if self.gaps is None else 1), parts=parts)

    def widening(self, cursor: Cursor, data: Observed) -> tuple[Floats | None, Floats]:
        """The factor that missing values put on each row's scale, or None, and the cursor's memory after the rows."""
        return (None, cursor.memory) if self.gaps is None else self.gaps.widening(cursor.memory, data)

    def stepped(self, cursor: Cursor, request: Request) -> list[Stepped]:
        """Each booster, ready to be stepped along paths from this cursor."""
        parts = zip(self.boosters, self.programs, cursor.parts, strict=True)
        return [stepped(booster, program, own.memory, request) for booster, program, own in parts]

    def mixture(self, forecasts: list[Floats]) -> Mixture:
        """The predictive of each row, as a mixture of one."""
        return Mixture.of(self.family, np.zeros((len(forecasts[0]), 1)), self.parameters(forecasts))

    def _advance(self, cursor: Cursor, data: Observed, forecaster: Forecaster) -> tuple[Mixture, Cursor]:
        """The predictive of each row, and the cursor after them. `forecaster` decides whether the boosters learn."""
        forecasts: list[Floats] = []
        moved = []
        widening, gap_state = self.widening(cursor, data)
        for number, booster in enumerate(self.boosters):
            series = self.series_for(number, data, forecasts)
            if number > 0:
                series = narrowed(series, widening)
            table, _, memory = self.programs[number].advance(cursor.parts[number].memory, series)
            if number == 0 and widening is not None:
                table[:, PRECISION] /= widening**2
            # A read-only array would compile the kernels again.
            targets = np.array(self.targets(number, series), np.float64)
            forecasts.append(forecaster(booster, table, targets))
            moved.append(Cursor(memory))
        return self.mixture(widened(forecasts, widening)), Cursor(gap_state, parts=tuple(moved))

    def _learn(self, cursor: Cursor, data: Observed, journal: Journal | None) -> tuple[Mixture, Floats, Cursor]:
        """Forecast each row and then learn from it. Returns the predictives, their log densities, and the cursor."""
        self.check_values(data.present(data.values))
        mixture, cursor = self._advance(cursor, data, lambda booster, table, y: booster.walk(table, y, journal))
        return mixture, mixture.family.log_density(data.values, mixture.parameters), cursor

    def _predict(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Mixture, Cursor]:
        return self._advance(cursor, data, lambda booster, table, _: booster.foresee(table, use_map))

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    def count(self, data: Observed, log_density: Floats) -> Floats:
        """Add these rows to `nobs` and to the evidence. Returns the evidence before each."""
        if data.imputed_variance is not None:
            log_density = np.where(data.imputed_variance > 0, 0.0, log_density)
        running = np.concatenate(([self._log_evidence], log_density)).cumsum()
        self._log_evidence = float(running[-1])
        self.nobs += len(data.present(log_density))
        return running[:-1]

    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        if journal is not None:
            journal.keep(self)
        for chunk in data.chunks(CHUNK):
            _, log_density, cursor = self._learn(cursor, chunk, journal)
            self.count(chunk, log_density)
            # If there is a second chunk, the first was long enough for the journal to keep every node.
            journal = None
        return cursor

    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        mixture, cursor = self._predict(cursor, data, use_map)
        return Steps.of(mixture, mixture.log_density(data.values), np.full(mixture.n, self.log_evidence)), cursor

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        if block > 1 or use_map:
            return super().walk(cursor, data, block, use_map)
        mixture, log_density, cursor = self._learn(cursor, data, None)
        evidence = self.count(data, log_density)
        return Steps.of(mixture, log_density, evidence), cursor

    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        mixture, _ = self._predict(cursor, request.future.first_row(), request.use_map)
        return mixture

    # Reading the trees.

    @cached_property
    def _ranking(self) -> list[_Ranked]:
        """The trees that are shown, greatest gain first. Without any, the first booster's root stands for one."""
        shown = {number: each.subject for number, each in enumerate(self.quantities()) if each.auxiliary is None}
        total = sum(self.boosters[number].gains.sum() for number in shown)
        trees = []
        for number, subject in shown.items():
            for tree, gains in enumerate(self.boosters[number].gains):
                trees.append(_Ranked(number, subject, tree, float(gains.sum() / total)))
        if not trees:
            return [_Ranked(min(shown), shown[min(shown)], None, 1.0)]
        return sorted(trees, key=lambda ranked: -ranked.share_of_gain)

    def _ranked(self, member: int | None) -> _Ranked:
        return self._ranking[checks.whole("member", member or 0, 0, len(self._ranking) - 1)]

    def tree(self, member: int | None = None) -> TreeView:
        ranked = self._ranked(member)
        return view_of(self.boosters[ranked.booster], ranked.tree, ranked.subject, self.nobs)

    def members(self) -> list[Member]:
        """A line's evidence is over that of its tree's root node, and its `posterior` is its share of the gains."""
        lines = []
        for rank, ranked in enumerate(self._ranking):
            view = self.tree(rank)
            evidence = view.trie.log_evidence - view.trie.scores[ROOT, PE]
            lines.append(
                Member(view.description, view.trie.depth, view.thresholds, evidence, 0.0, ranked.share_of_gain)
            )
        return lines

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        if self._ranking[0].tree is None:
            return {"forest": "no question paid, so only the linear root is used", "note": IN_SAMPLE}
        return {"forest": f"{len(self._ranking)} trees; this is the most important", "note": IN_SAMPLE}

    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        number = self._ranked(member).booster
        table, _, _ = self.programs[number].advance(cursor.parts[number].memory, future.first_row())
        deepest_first = self.tree(member).contexts.of_paths(_NO_SYMBOLS, table)[0]
        return tuple(reversed(deepest_first.tolist()))

    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        """Replay the series without learning: each row's MAP state in this tree, and the whole forest's predictive."""
        view = self.tree(member)
        shown = self.boosters[self._ranked(member).booster]
        states = []

        def note_states(booster: Booster, table: Floats, targets: Floats) -> Floats:
            if booster is shown:
                contexts, _ = view.contexts.advance(_NO_SYMBOLS, targets, table)
                states.append(view.trie.map_states(view.trie.find_paths(contexts)))
            return booster.foresee(table)

        cursor = self.start()
        mixtures = []
        for chunk in series.chunks(CHUNK):
            mixture, cursor = self._advance(cursor, chunk, note_states)
            mixtures.append(mixture)
        is_kept = np.arange(len(series.values)) >= hold_back
        return np.concatenate(states)[is_kept], Mixture.chain(mixtures).only(is_kept)
