"""What fits, searches and backtests ask of a posterior, be it one tree or many."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from bctx_fast.bases.base import Estimate
from bctx_fast.data.series import Observed
from bctx_fast.distributions.asinh_t import Asinh
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.engine.trie import Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import ContextRule, Future
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints

# However large each forecast is, a chunk has this many, to spread Python's share.
FEWEST_STEPS_PER_CHUNK = 16


class Request(NamedTuple):
    """A checked request for a forecast."""

    horizon: int = 1
    paths: int = 1
    use_map: bool = False
    seed: Any = 0
    future: Future = Future()
    # Whether steps past the first are kept from exploding.
    tame: bool = True
    # Earlier PIT values, sorted, to correct each step's errors by.
    ranked: Floats | None = None


class Steps(NamedTuple):
    """One-step forecasts of some values. `mixture` is None where only the scores were asked for."""

    mixture: Mixture | None
    mean: Floats
    variance: Floats
    log_density: Floats
    # The evidence of what had been taken in before each step.
    log_evidence: Floats

    @classmethod
    def of(cls, mixture: Mixture, log_density: Floats, log_evidence: Floats) -> "Steps":
        mean, variance = mixture.moments()
        return cls(mixture, mean, variance, log_density, log_evidence)

    @classmethod
    def chain(cls, parts: Sequence["Steps"]) -> "Steps":
        """Consecutive runs of steps as one. It has a mixture only if they all do."""
        mixtures = [part.mixture for part in parts if part.mixture is not None]
        return cls(
            Mixture.chain(mixtures) if len(mixtures) == len(parts) else None,
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.variance for part in parts]),
            np.concatenate([part.log_density for part in parts]),
            np.concatenate([part.log_evidence for part in parts]),
        )


class Member(NamedTuple):
    """A line of `Fit.candidates()`."""

    base: str
    depth: int
    thresholds: tuple[float, ...]
    log_evidence: float
    log_prior: float
    posterior: float


class Estimator(Protocol):
    """The part of a base model that describes states. `Base` documents each member."""

    @property
    def description(self) -> str: ...

    @property
    def prior(self) -> Any: ...

    def count(self, node: int) -> int: ...

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]: ...

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]: ...

    def settings(self) -> dict[str, Any]: ...

    def unconverged(self) -> list[int]: ...


class TreeView(NamedTuple):
    """One tree, for reading."""

    trie: Trie
    base: Estimator
    contexts: ContextRule
    description: str
    signal_name: str = "value"

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.contexts.thresholds


class Posterior(Part):
    """What was learnt: nodes, questions and roots. It holds nothing of any one series.

    A series' state is a `Cursor`, which is passed in. Methods that move along the series return the next cursor, so
    one posterior can serve any number of series.
    """

    # The number of values scored.
    nobs: int
    # Whether `walk` is quicker than calling `foresee` and `absorb` in turn.
    walks: bool
    # How many steps to give `walk` or `foresee` at once.
    steps_per_chunk: int
    # Whether each forecast has one component, and so is cheaper to keep than to make again.
    is_one_distribution = False
    # The scale on which it sees a spiky series, by which its thresholds are put in the series' units.
    warp: Asinh | None = None

    @property
    @abstractmethod
    def log_evidence(self) -> float:
        """The log marginal likelihood of the values scored."""

    @property
    def scores_per_chunk(self) -> int:
        """`steps_per_chunk`, where no mixture is kept."""
        return self.steps_per_chunk

    @property
    def can_shard(self) -> bool:
        """Whether it is one tree, to which workers can add parts of a series separately."""
        return False

    @abstractmethod
    def start(self) -> Cursor:
        """The cursor before the first value of the training series."""

    def accepts(self, cursor: Cursor) -> bool:
        """Whether a loaded cursor is safe to step: kernels trust their indices."""
        return cursor.has_shape_of(self.start())

    @abstractmethod
    def tree(self, member: int | None = None) -> TreeView:
        """One of the trees; by default the one that matters most."""

    @abstractmethod
    def members(self) -> list[Member]:
        """A line for each tree, in the order of `tree`'s numbers."""

    @abstractmethod
    def copy(self) -> Self:
        """A posterior that can learn without changing this one."""

    def check_room(self, cursor: Cursor, data: Observed) -> None:
        """Refuse rows that would take the posterior past its limits. One of fixed size has none."""
        return

    @abstractmethod
    def absorb(self, cursor: Cursor, data: Observed, journal: Journal | None = None) -> Cursor:
        """Learn from these rows. With a journal, the change can be undone."""

    @abstractmethod
    def foresee(self, cursor: Cursor, data: Observed, use_map: bool) -> tuple[Steps, Cursor]:
        """Forecast each value one step ahead, and learn nothing."""

    def walk(
        self, cursor: Cursor, data: Observed, block: int, use_map: bool, scores_only: bool = False
    ) -> tuple[Steps, Cursor]:
        """Forecast each value one step ahead, and learn after every `block` of them.

        `scores_only` allows a posterior to leave out the mixtures, and give only their moments and log densities.
        """
        parts = []
        for rows in data.chunks(block):
            steps, _ = self.foresee(cursor, rows, use_map)
            parts.append(steps)
            cursor = self.absorb(cursor, rows)
        return Steps.chain(parts), cursor

    @abstractmethod
    def next_step(self, cursor: Cursor, request: Request) -> Mixture:
        """The exact predictive of the value after the cursor."""

    @abstractmethod
    def next_context(self, cursor: Cursor, future: Future, member: int) -> tuple[int, ...]:
        """The symbols that lead the next value down one of the trees, from the root."""

    @abstractmethod
    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        """Add `request.paths` paths to the store."""

    @abstractmethod
    def in_sample(self, series: Observed, hold_back: int, member: int | None = None) -> tuple[Ints, Mixture]:
        """For each row of the whole series after `hold_back`: its MAP node, and its distribution there."""

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasonal periods in use, in rows."""
        return ()

    def never_negative(self, cursor: Cursor) -> bool:
        """Whether the cursor has a floor at 0. See `Tracker.never_negative`."""
        return cursor.floor == 0

    def components(self, series: Observed) -> dict[str, Floats]:
        """The series as a sum of named parts, such as level and season."""
        raise InputError(
            "Only a fit of AutoBCTAR that this version made has components. Fit one, or plot another kind."
        )

    def unused_symbols(self, cursor: Cursor) -> list[int]:
        """The symbols of a single tree's thresholds that no value has had."""
        return []

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        """What `summary()` should say of the whole, beside the leading tree."""
        return {}
