"""Where a backtest's forecast distributions are kept, or made again."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.calibration import WINDOW, rolling_levels, rolling_pits, tail_levels
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress, checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

# The number of quantiles from which the CRPS of a calibrated forecast is integrated.
_CRPS_LEVELS = 24
# A replay keeps mixtures of up to this many components in all, which is about 20 MB.
_MOST_KEPT_COMPONENTS = 500_000


class Distributions(ABC):
    """The distributions of a backtest's n forecasts. Figures have shape (n,) unless they say otherwise."""

    discrete = False
    calibrated = False

    @abstractmethod
    def pit(self, actual: Floats) -> Floats: ...

    @abstractmethod
    def quantiles(self, levels: Floats) -> Floats:
        """Shape (k, n), for levels of shape (k, 1) or (k, n)."""

    @abstractmethod
    def crps(self, actual: Floats) -> Floats: ...

    def quantile(self, q: float) -> Floats:
        return self.quantiles(np.array([[q]]))[0]

    def tail_mean(self, q: float) -> Floats:
        levels, weights = tail_levels(q)
        return weights @ self.quantiles(levels[:, None])

    def tail(self, q: float) -> tuple[Floats, Floats]:
        """The quantiles at the k `tail_levels` of q, shape (k, n), and the `tail_mean`."""
        levels, _ = tail_levels(q)
        return self.quantiles(levels[:, None]), self.tail_mean(q)

    def probabilities(self, support: Floats) -> Floats:
        raise InputError("Only the first step of a backtest keeps the probability of each symbol. Use step(1).")


class Replay:
    """A walk that can be made again, which takes far less memory than its mixtures.

    Once they are asked for, it keeps them if they turn out to be small.
    """

    def __init__(self, tracker: Tracker, data: Observed, block: int, use_map: bool) -> None:
        self.tracker = tracker
        self.data = data
        self.block = block
        self.use_map = use_map
        self._kept: list[Mixture] | None = None

    def mixtures(self) -> Iterator[Mixture]:
        if self._kept is not None:
            yield from self._kept
            return
        kept = []
        components = 0
        with Progress("Replaying", len(self.data.values)) as progress:
            for steps in self.tracker.copy().walk_forward(self.data, self.block, self.use_map):
                assert steps.mixture is not None
                mixture = steps.mixture.compact()
                components += len(mixture.steps)
                if components <= _MOST_KEPT_COMPONENTS:
                    kept.append(mixture)
                yield mixture
                progress.advance(mixture.n)
        if components <= _MOST_KEPT_COMPONENTS:
            self._kept = kept


class Stretch(NamedTuple):
    """Mixtures in order of time. `kept` says which of their steps are forecasts that the user asked for."""

    mixtures: list[Mixture] | Replay
    kept: Bools | None = None

    def each(self) -> Iterator[Mixture]:
        """The mixtures, with only the steps that are kept."""
        mixtures = self.mixtures.mixtures() if isinstance(self.mixtures, Replay) else self.mixtures
        done = 0
        for mixture in mixtures:
            if self.kept is None:
                yield mixture.compact()
                continue
            kept = self.kept[done : done + mixture.n]
            done += mixture.n
            if kept.any():
                yield mixture.only(kept).compact()


class Mixtures(Distributions):
    """Exact one-step distributions, in a stretch for each training."""

    def __init__(self, parts: list[Stretch], discrete: bool) -> None:
        self.parts = parts
        self.discrete = discrete

    def evaluate(self, figure: Callable[..., Floats], argument: Any = 0.0) -> Floats:
        """Join `figure(mixture, argument)` over the mixtures. Forecasts are the last axis of the result.

        An `argument` with an entry for each forecast on its last axis is cut to match each mixture.
        """
        is_shared = np.ndim(argument) == 0 or argument.shape[-1] == 1
        figures = []
        done = 0
        for mixture in chain.from_iterable(part.each() for part in self.parts):
            checkpoint()
            own = argument if is_shared else argument[..., done : done + mixture.n]
            figures.append(figure(mixture, own))
            done += mixture.n
        return np.concatenate(figures, axis=-1)

    def pit(self, actual: Floats) -> Floats:
        return self.evaluate(Mixture.pit, actual)

    def quantiles(self, levels: Floats) -> Floats:
        def of_mixture(mixture: Mixture, rows: Floats) -> Floats:
            return np.array([mixture.quantile(row if len(row) > 1 else row[0]) for row in rows])

        return self.evaluate(of_mixture, levels)

    def probabilities(self, support: Floats) -> Floats:
        return self.evaluate(lambda mixture, _: mixture.parameters["p"].T).T

    def tail_mean(self, q: float) -> Floats:
        return self.evaluate(Mixture.tail_mean, q)

    def crps(self, actual: Floats) -> Floats:
        return self.evaluate(Mixture.crps, actual)


class SegmentPits(NamedTuple):
    """The PIT values that calibrate a segment."""

    # Those from the end of the training rows, and then those of the segment's own rows.
    values: Floats
    # How many of them come before each of the segment's own rows.
    before: Ints

    @classmethod
    def of(cls, earlier: Floats, own: Floats, scored: Bools) -> "SegmentPits":
        """`scored` says which of the segment's own rows have a PIT value."""
        return cls(np.concatenate((earlier, own)), len(earlier) + np.append(0, np.cumsum(scored)))

    def sorted_at(self, origin: int) -> Floats:
        """The latest of those that are known at this one of the segment's own rows."""
        stop = self.before[origin]
        return np.sort(self.values[max(stop - WINDOW, 0) : stop])


class Calibrated(Distributions):
    """Distributions corrected by earlier PIT values.

    `spans`, shape (n, 2), has the start and the stop in `pits` of those known to each forecast. It uses the latest.
    """

    calibrated = True

    def __init__(self, uncorrected: Distributions, pits: Floats, spans: Ints) -> None:
        self._uncorrected = uncorrected
        self._pits = pits
        self._spans = spans

    def pit(self, actual: Floats) -> Floats:
        return rolling_pits(self._pits, self._spans, self._uncorrected.pit(actual))

    def quantiles(self, levels: Floats) -> Floats:
        return self._uncorrected.quantiles(rolling_levels(self._pits, self._spans, levels[:, 0]).T)

    def tail(self, q: float) -> tuple[Floats, Floats]:
        """The mean comes from the same quantiles, which are costly."""
        levels, weights = tail_levels(q)
        quantiles = self.quantiles(levels[:, None])
        return quantiles, weights @ quantiles

    def crps(self, actual: Floats) -> Floats:
        """Twice the integral of the pinball loss over its level, at Chebyshev nodes, which crowd toward both tails."""
        angles = (np.arange(_CRPS_LEVELS) + 0.5) * np.pi / _CRPS_LEVELS
        levels = (1 - np.cos(angles))[:, None] / 2
        losses = pinball(actual, self.quantiles(levels), levels)
        return 2 * np.average(losses, axis=0, weights=np.sin(angles))


def pinball(actual: Floats, quantile: Floats, q: float | Floats) -> Floats:
    return (actual - quantile) * (q - (actual < quantile))
