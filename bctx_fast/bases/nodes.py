"""What the facade asks of a base model: one `Nodes` object for each fit, indexed like the trie."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from bctx_fast._distributions.families import Categorical, Family
from bctx_fast._distributions.mixture import join_parameters
from bctx_fast._engine.routing import sum_children
from bctx_fast._engine.trie import Trie, grown
from bctx_fast._types import Floats, Ints, Parameters, Symbols

T = TypeVar("T")
# A simulated value stops here, so that an explosive path stays finite and so does its square.
CEILING = 1e100


class Journey(NamedTuple):
    """What a simulation needs besides the fit."""

    paths: int
    horizon: int
    use_map: bool
    rng: np.random.Generator
    exog: Floats | None
    cuts: Floats
    # The last `depth` symbols and room for the horizon, already filled where the context is given.
    symbols: Symbols
    given_context: bool

    def keys(self) -> Ints:
        return self.rng.integers(0, 2**64, self.paths, dtype=np.uint64)


class Paths(NamedTuple):
    """Simulated values (paths x horizon), and the distribution that each was drawn from."""

    samples: Floats
    parameters: Parameters


def join_paths(parts: list[Paths], family: Family) -> Paths:
    if len(parts) == 1:
        return parts[0]
    samples = np.concatenate([part.samples for part in parts])
    if isinstance(family, Categorical):  # Its probabilities come already averaged over the paths.
        sizes = [len(part.samples) for part in parts]
        return Paths(samples, {"p": np.average([part.parameters["p"] for part in parts], 0, sizes)})
    return Paths(samples, join_parameters([part.parameters for part in parts]))


class Estimate(NamedTuple):
    value: float
    lower: float
    upper: float


def clone(holder: T) -> T:
    """A copy that shares no array or list with the original."""
    twin = copy.copy(holder)
    for name, value in vars(twin).items():
        if isinstance(value, np.ndarray | list):
            setattr(twin, name, value.copy())
    return twin


class Nodes(ABC):
    """A base model's state: the last values it has met, and what it knows at each node."""

    family: Family
    description: str
    prior: Any = None
    # What is quantised, for a state's meaning in words.
    signal_name = "value"
    bytes_per_node = 1024
    memory: Floats

    @abstractmethod
    def advance(self, y: Floats, exog: Floats | None) -> Any:
        """The regressors of these values, in any form that the other methods take. Replaces `memory`."""

    def upcoming(self, exog: Floats | None) -> Any:
        """The regressors of the next value."""
        memory = self.memory
        rows = self.advance(np.zeros(1), exog)
        self.memory = memory
        return rows

    def rewound(self) -> Self:
        """A view with the same nodes, ready to meet the series from its start."""
        view = copy.copy(self)
        view.memory = np.zeros_like(self.memory)
        return view

    def signal(self, y: Floats, rows: Any) -> Floats:
        """What the quantiser reads."""
        return y

    @abstractmethod
    def add(self, trie: Trie, leaves: Ints, rows: Any) -> None:
        """Give each row to its deepest node."""

    @abstractmethod
    def score(self, trie: Trie, nodes: Ints) -> None:
        """Write log Pe for `nodes` into the trie. They come in ascending order: parents first."""

    @abstractmethod
    def predict(self, paths: Ints, rows: Any, plug_in: bool) -> Parameters:
        """The predictive of each row at each node of its path, flattened."""

    @abstractmethod
    def simulate(self, trie: Trie, journey: Journey) -> Paths: ...

    @abstractmethod
    def count(self, node: int) -> int: ...

    @abstractmethod
    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        """Parameters with credible intervals. `seen` is the node, or its nearest ancestor with data."""

    @abstractmethod
    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        """One posterior draw of the parameters."""

    def notes(self) -> dict[str, Any]:
        """Settings and findings that belong to the whole fit."""
        return {}

    def unconverged(self) -> list[int]:
        return []


class AdditiveNodes(Nodes):
    """The fast path, for statistics that add over children."""

    stats: Floats

    def make_room(self, trie: Trie) -> None:
        if len(self.stats) < trie.size:
            cheap = trie.capacity * self.bytes_per_node < 1 << 28
            self.stats = grown(self.stats, trie.capacity if cheap else min(trie.capacity, 2 * trie.size))

    def score(self, trie: Trie, nodes: Ints) -> None:
        sum_children(trie.children, nodes, self.stats)
        self.score_statistics(trie, nodes)

    @abstractmethod
    def score_statistics(self, trie: Trie, nodes: Ints) -> None: ...

    @abstractmethod
    def walk(self, paths: Ints, rows: Any, block: int, plug_in: bool) -> tuple[Parameters, Floats]:
        """`predict`, taking in the rows after each block; also each row's gain in log Pe at each node."""
