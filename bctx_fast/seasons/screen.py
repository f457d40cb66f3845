"""Shielding the trees from outliers and level shifts, by the seasonal family's verdicts.

The trees see the series less its offset, the sum of the shifts since training, and they see a surprise as a missing
value. Their forecasts get the offset back, and the extra variance that recent surprises have left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed, as_vector
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Paths
from bctx_fast.distributions.sqrt_t import from_sqrt_scale, log_slope
from bctx_fast.posterior.protocol import Steps
from bctx_fast.seasons.memory import LAST_OFFSET, OFFSET
from bctx_fast.seasons.surprises import REVERSAL, Watch
from bctx_fast.seasons.tuning import SCREENING
from bctx_fast.utils.types import Bools, Floats


class Screen(NamedTuple):
    """The verdicts on some rows. Each array has an entry for each row."""

    bend: float
    # In the series' units: the offset before the row.
    offsets: Floats
    # The rest are those of a `Watch`, on the seasonal family's scale.
    verdicts: Floats
    shifts: Floats
    locs: Floats
    variances: Floats
    extra_variances: Floats
    seasons: Floats

    @classmethod
    def of(cls, watch: Watch, data: Observed) -> "Screen":
        """From a watch that has passed these rows. The offset in its memory is moved past them too."""
        memory = watch.memory
        offsets = np.full(len(watch.shifts), memory[OFFSET])
        for t in watch.shifts.nonzero()[0]:
            if watch.verdicts[t] == REVERSAL:
                memory[LAST_OFFSET] *= -1
            else:
                memory[LAST_OFFSET] = data.values[t] - from_sqrt_scale(watch.locs[t], watch.bend)
            memory[OFFSET] += memory[LAST_OFFSET]
            offsets[t + 1 :] = memory[OFFSET]
        return cls(
            watch.bend,
            offsets,
            watch.verdicts,
            watch.shifts,
            watch.locs,
            watch.variances,
            watch.extra_variances,
            watch.seasons,
        )

    @classmethod
    def chain(cls, parts: Sequence["Screen"]) -> "Screen":
        bends, *columns = zip(*parts, strict=True)
        return cls(bends[0], *map(np.concatenate, columns))

    def part(self, start: int) -> "Screen":
        """The rows from `start` on."""
        _, *columns = self
        return Screen(self.bend, *(np.asarray(column)[start:] for column in columns))

    @property
    def surprises(self) -> Bools:
        return self.verdicts != 0

    @property
    def is_quiet(self) -> bool:
        """Whether no row is a surprise, or is widened by one."""
        return not np.count_nonzero(self.verdicts) and not np.count_nonzero(self.extra_variances)

    def shifts_so_far(self) -> Floats:
        """The sum of the shifts up to each row, on the seasonal family's scale."""
        return self.shifts.cumsum()

    def _in_units(self, variances: Floats) -> Floats:
        """Variances on the seasonal family's scale, in the series' units by the delta method."""
        return variances * np.exp(2 * log_slope(self.locs, self.bend))

    def cleaned(self, data: Observed) -> Observed:
        """The rows as the trees see them. A surprise is imputed by the seasonal family's forecast."""
        if data.is_complete and not np.count_nonzero(self.verdicts):
            return data._replace(values=as_vector(data.values - self.offsets)) if self.offsets[0] else data
        expected = from_sqrt_scale(self.locs, self.bend)
        variances = self._in_units(self.variances)
        # A missing value was imputed from the raw values before it, which may hold an outlier.
        is_far = np.abs(data.values - expected) > SCREENING.watch.gate * np.sqrt(variances)
        replaced = self.surprises | (np.isnan(data.unfilled()) & is_far)
        given_variances = 0.0 if data.imputed_variance is None else data.imputed_variance
        return data._replace(
            values=as_vector(np.where(replaced, expected, data.values) - self.offsets),
            imputed_variance=np.where(replaced, variances, given_variances),
        )

    def restored(self, mixture: Mixture) -> Mixture:
        """The trees' forecasts of the cleaned rows, as forecasts of the series."""
        extra_deviations = np.sqrt(self._in_units(self.extra_variances))
        moved = {
            "loc": mixture.parameters["loc"] + self.offsets[mixture.steps],
            "scale": np.hypot(mixture.parameters["scale"], extra_deviations[mixture.steps]),
        }
        return mixture._replace(parameters=mixture.parameters | moved)

    def restored_steps(self, steps: Steps, data: Observed) -> Steps:
        """Likewise, with the densities of the series' own values. Unless the rows are quiet, it needs the mixture."""
        if self.is_quiet and not self.offsets[0]:
            return steps
        mixture = None if steps.mixture is None else self.restored(steps.mixture)
        if self.is_quiet:
            return steps._replace(mixture=mixture, mean=steps.mean + self.offsets)
        assert mixture is not None
        return Steps.of(mixture, mixture.log_density(data.values), steps.log_evidence)

    def restored_paths(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Likewise for paths that start at the first row. The extra variance decays along them."""
        samples = paths.samples + self.offsets[0]
        moved = {"loc": paths.parameters["loc"] + self.offsets[0]}
        if self.extra_variances[0]:
            decays = SCREENING.watch.decay ** np.arange(len(samples))
            deviations = np.sqrt(self._in_units(self.extra_variances)[0] * decays)[:, None]
            samples += deviations * rng.standard_normal(samples.shape)
            scales = np.hypot(paths.parameters["scale"], deviations)
            moved["scale"] = np.broadcast_to(scales, moved["loc"].shape).copy()
        return Paths(samples, paths.parameters | moved)
