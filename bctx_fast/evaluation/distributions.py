"""Where a backtest's forecast distributions are kept, or made again."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.calibration import WINDOW, corrected_levels, corrected_transform, tail_levels
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress, checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

_CRPS_LEVELS = 24


class Distributions(ABC):
    """One for each forecast. Levels are one number, or one for each."""

    discrete = False

    @abstractmethod
    def pit(self, actual: Floats) -> Floats: ...

    @abstractmethod
    def quantiles(self, levels: Floats) -> Floats:
        """A row for each row of levels, which has one column or one for each forecast."""

    @abstractmethod
    def crps(self, actual: Floats) -> Floats: ...

    def quantile(self, q: float) -> Floats:
        return self.quantiles(np.array([[q]]))[0]

    def tail_mean(self, q: float) -> Floats:
        levels, weights = tail_levels(q)
        return weights @ self.quantiles(levels[:, None])

    def probabilities(self, support: Floats) -> Floats:
        raise InputError("Only the first step of a backtest keeps the probability of each symbol. Use step(1).")


class Replay(NamedTuple):
    """A walk that can be made again, which takes far less memory than its mixtures."""

    start: Tracker
    data: Observed
    block: int
    use_map: bool

    def mixtures(self) -> Iterator[Mixture]:
        with Progress("Replaying", len(self.data.values)) as progress:
            for steps in self.start.copy().walk_forward(self.data, self.block, self.use_map):
                assert steps.mixture is not None
                yield steps.mixture
                progress.advance(steps.mixture.n)


class Stretch(NamedTuple):
    """Mixtures in order of time. `kept` says which of their steps are forecasts that the user asked for."""

    mixtures: list[Mixture] | Replay
    kept: Bools | None = None

    def each(self) -> Iterator[Mixture]:
        done = 0
        for mixture in self.mixtures.mixtures() if isinstance(self.mixtures, Replay) else self.mixtures:
            done += mixture.n
            if self.kept is None or self.kept[done - mixture.n : done].any():
                yield (mixture if self.kept is None else mixture.only(self.kept[done - mixture.n : done])).compact()


class Mixtures(Distributions):
    def __init__(self, parts: list[Stretch], discrete: bool) -> None:
        self.parts, self.discrete = parts, discrete

    def each(self, figure: Callable[..., Floats], given: Any = 0.0) -> Floats:
        """A figure of each mixture in turn, from its share of `given`. The steps are the last axis of both."""
        found, used, shared = [], 0, not np.ndim(given) or given.shape[-1] == 1
        for mixture in chain.from_iterable(part.each() for part in self.parts):
            checkpoint()
            found.append(figure(mixture, given if shared else given[..., used : (used := used + mixture.n)]))
        return np.concatenate(found, axis=-1)

    def pit(self, actual: Floats) -> Floats:
        return self.each(Mixture.cdf, actual)

    def quantiles(self, levels: Floats) -> Floats:
        return self.each(
            lambda mixture, rows: np.array([mixture.quantile(row if len(row) > 1 else row[0]) for row in rows]), levels
        )

    def probabilities(self, support: Floats) -> Floats:
        return self.each(lambda mixture, _: mixture.parameters["p"].T).T

    def tail_mean(self, q: float) -> Floats:
        return self.each(Mixture.tail_mean, q)

    def crps(self, actual: Floats) -> Floats:
        return self.each(Mixture.crps, actual)


class Calibrated(Distributions):
    """Each forecast is corrected by the last transforms of its span: a start and a stop in `pits`."""

    def __init__(self, own: Distributions, pits: Floats, spans: Ints) -> None:
        self._own, self._pits, self._spans = own, pits, spans

    def _windows(self) -> Iterator[Floats]:
        with Progress("Calibrating", len(self._spans)) as progress:
            for start, stop in progress.track(self._spans.tolist()):
                yield np.sort(self._pits[max(stop - WINDOW, start) : stop])

    def pit(self, actual: Floats) -> Floats:
        return np.array(list(map(corrected_transform, self._windows(), self._own.pit(actual))))

    def quantiles(self, levels: Floats) -> Floats:
        return self._own.quantiles(np.array([corrected_levels(ranked, levels[:, 0]) for ranked in self._windows()]).T)

    def crps(self, actual: Floats) -> Floats:
        """Twice the mean pinball loss, at levels that crowd toward both tails."""
        angles = (np.arange(_CRPS_LEVELS) + 0.5) * np.pi / _CRPS_LEVELS
        levels = (1 - np.cos(angles))[:, None] / 2
        return 2 * np.average(pinball(actual, self.quantiles(levels), levels), axis=0, weights=np.sin(angles))


def pinball(actual: Floats, quantile: Floats, q: Any) -> Floats:
    return (actual - quantile) * (q - (actual < quantile))
