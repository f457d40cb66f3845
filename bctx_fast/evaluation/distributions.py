"""Where a backtest's forecast distributions are kept, or made again."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bctx_fast._data.series import Observed
from bctx_fast._distributions.mixture import Mixture
from bctx_fast._utils.runtime import Progress
from bctx_fast._utils.types import Bools, Floats
from bctx_fast.posterior.protocol import Posterior, walk_forward


class Distributions(ABC):
    """One for each forecast. Levels are one number, or one for each."""

    @abstractmethod
    def pit(self, actual: Floats) -> Floats: ...

    @abstractmethod
    def quantile(self, q: Any) -> Floats: ...

    @abstractmethod
    def tail_mean(self, q: float) -> Floats: ...

    @abstractmethod
    def crps(self, actual: Floats) -> Floats: ...

    def probabilities(self, support: Floats) -> Floats:
        return np.diff([self.pit(np.array(value)) for value in support], axis=0, prepend=0.0).T

    def quantiles(self, levels: Floats) -> Floats:
        """`quantile` for each row of levels."""
        return np.array([self.quantile(row) for row in levels])


class Replay(NamedTuple):
    """A walk that can be made again, which takes far less memory than its mixtures."""

    start: Posterior
    data: Observed
    block: int
    use_map: bool

    def mixtures(self) -> Iterator[Mixture]:
        with Progress("Replaying", len(self.data.values)) as progress:
            for steps in walk_forward(self.start.copy(), self.data, self.block, self.use_map):
                assert steps.mixture is not None
                yield steps.mixture
                progress.advance(steps.mixture.n)


class Mixtures(Distributions):
    """`kept` says which of their steps are forecasts that the user asked for."""

    def __init__(self, parts: list[Mixture] | Replay, kept: Bools | None = None) -> None:
        self._parts, self._kept = parts, kept

    def each(self, figure: Callable[..., Floats], given: Any = 0.0) -> Floats:
        """A figure of each mixture in turn, from its share of `given`. The steps are the last axis of both."""
        found, done, used = [], 0, 0
        for mixture in self._parts.mixtures() if isinstance(self._parts, Replay) else self._parts:
            done += mixture.n
            if self._kept is not None:
                mixture = mixture.only(self._kept[done - mixture.n : done])
            if mixture.n:
                used += mixture.n
                found.append(
                    figure(mixture.compact(), given[..., used - mixture.n : used] if np.ndim(given) else given)
                )
        return np.concatenate(found, axis=-1)

    def pit(self, actual: Floats) -> Floats:
        return self.each(Mixture.cdf, actual)

    def quantile(self, q: Any) -> Floats:
        return self.each(Mixture.quantile, q)

    def quantiles(self, levels: Floats) -> Floats:
        return self.each(lambda mixture, rows: np.array([mixture.quantile(row) for row in rows]), levels)

    def probabilities(self, support: Floats) -> Floats:
        return self.each(lambda mixture, _: mixture.parameters["p"].T).T

    def tail_mean(self, q: float) -> Floats:
        return self.each(Mixture.tail_mean, q)

    def crps(self, actual: Floats) -> Floats:
        return self.each(Mixture.crps, actual)
