"""What fits, searches and backtests ask of a posterior, be it one tree or many."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from bctx_fast.bases.base import Estimate
from bctx_fast.data.series import Observed
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.engine.trie import Trie
from bctx_fast.features.parts import ContextRule, Future
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.parts import Part
from bctx_fast.utils.types import Floats, Ints


class Request(NamedTuple):
    """A checked request for a forecast."""

    horizon: int = 1
    paths: int = 1
    use_map: bool = False
    seed: Any = 0
    future: Future = Future()
    # Whether steps past the first are kept from exploding.
    tame: bool = True
    # Earlier probability transforms, sorted, to correct each step's errors by.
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
        return cls(mixture, *mixture.moments(), log_density, log_evidence)


class Member(NamedTuple):
    """A line of `Fit.candidates()`."""

    base: str
    depth: int
    thresholds: tuple[float, ...]
    log_evidence: float
    log_prior: float
    posterior: float


class Estimator(Protocol):
    """The part of a base model that describes states."""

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
    # The number of values scored, and the number of rows taken in, which counts the missing ones too.
    nobs: int
    rows: int
    # Whether `walk` is there, and how many steps to give it at once.
    walks: bool
    steps_per_chunk: int
    # Whether each forecast has one component, and so is cheaper to keep than to make again.
    is_one_distribution = False

    @property
    @abstractmethod
    def log_evidence(self) -> float: ...

    @property
    def scores_per_chunk(self) -> int:
        """`steps_per_chunk`, where no mixture is kept."""
        return self.steps_per_chunk

    @abstractmethod
    def tree(self, member: int | None = None) -> TreeView:
        """One of the trees; by default the one that matters most."""

    @abstractmethod
    def members(self) -> list[Member]: ...

    @abstractmethod
    def copy(self) -> Self: ...

    def fork(self) -> Self:
        """A view that shares the nodes, and moves its own cursor."""
        return copy.copy(self)

    @abstractmethod
    def check_room(self, data: Observed) -> None: ...

    @abstractmethod
    def absorb(self, data: Observed, journal: Journal | None = None) -> None:
        """Take in these rows. With a journal, the change can be undone."""

    @abstractmethod
    def foresee(self, data: Observed, use_map: bool) -> Steps:
        """Forecast each value from the nodes as they are. Only the cursor moves."""

    def walk(self, data: Observed, block: int, use_map: bool, scores_only: bool = False) -> Steps:
        """Forecast each value, and take them in after every `block`."""
        raise NotImplementedError

    @abstractmethod
    def next_step(self, request: Request) -> Mixture: ...

    @abstractmethod
    def next_context(self, future: Future, member: int) -> tuple[int, ...]:
        """The symbols that lead the next value down one of the trees, from the root."""

    @abstractmethod
    def simulate(self, request: Request, noise: Noise, store: PathStore) -> None:
        """Add `request.paths` paths to the store."""

    @abstractmethod
    def in_sample(self, data: Observed, member: int | None = None) -> tuple[Ints, Mixture]:
        """For the rows of the whole series that were taken in: their MAP nodes, and their distributions there."""

    @property
    def periods(self) -> tuple[float, ...]:
        """Those of the seasons in use, in rows."""
        return ()

    @property
    def never_negative(self) -> bool:
        """Whether its medians must stay at 0 or above."""
        return False

    def components(self, data: Observed) -> dict[str, Floats]:
        raise InputError(
            "Only a fit of AutoBCTAR that this version made has components. Fit one, or plot another kind."
        )

    def findings(self) -> dict[str, Any]:
        """What `summary()` should say of the whole, beside the leading tree."""
        return {}

    def forecast(self, request: Request) -> tuple[Mixture, Paths | None]:
        """The exact next step, and simulated paths if there are more steps."""
        return self.next_step(request), self.paths(request) if request.horizon > 1 else None

    def paths(self, request: Request) -> Paths:
        store = PathStore(request.horizon, request.paths)
        self.simulate(request, Noise(request.paths, request.horizon, request.seed, request.ranked), store)
        return store.paths


def walk_forward(
    posterior: Posterior, data: Observed, block: int, use_map: bool, scores_only: bool = False
) -> Iterator[Steps]:
    """One-step forecasts of `data`, which the posterior takes in after every `block` values."""
    chunk = posterior.scores_per_chunk if scores_only and block == 1 and not use_map else posterior.steps_per_chunk
    if posterior.walks and block <= chunk:
        for part in data.chunks(chunk - chunk % block):
            yield posterior.walk(part, block, use_map, scores_only)
        return
    for rows in data.chunks(block):
        fork = posterior.fork()
        for part in rows.chunks(chunk):
            yield fork.foresee(part, use_map)
        posterior.absorb(rows)


def walk_by_blocks(posterior: Posterior, data: Observed, block: int, use_map: bool) -> Steps:
    """`Posterior.walk`, from `foresee` and `absorb`."""
    parts = []
    for rows in data.chunks(block):
        parts.append(posterior.fork().foresee(rows, use_map))
        posterior.absorb(rows)
    mixtures, *figures = zip(*parts, strict=True)
    return Steps(Mixture.chain(mixtures), *map(np.concatenate, figures))
