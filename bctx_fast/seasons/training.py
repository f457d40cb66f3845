"""Training a bank on a series whose season has been taken out."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.sqrt_t import to_sqrt_scale
from bctx_fast.seasons.bank import DRIFT, EXOG, LAG_1, LAG_2, Bank, Season, Settings, Trace
from bctx_fast.seasons.gaps import STATE_SIZE
from bctx_fast.seasons.memory import first_memory
from bctx_fast.seasons.posterior import exog_or_empty
from bctx_fast.seasons.surprises import Watch
from bctx_fast.seasons.tuning import SCREENING, TUNING
from bctx_fast.seasons.walking import walk
from bctx_fast.utils.types import Floats

# Keeps the shared slopes defined when columns of exog are collinear.
_RIDGE = 0.01
# The training values have been cleaned already, so none of them is a surprise.
_NO_GATE = SCREENING.watch._replace(gate=math.inf)


class Trained(NamedTuple):
    bank: Bank
    # The series' state after the last row, its covariances, and its watch's memory.
    state: Floats
    covariances: Floats
    watch: Floats
    # (rows - 1, members): the one-step log density of each row but the first.
    log_densities: Floats


class TrainingSeries:
    """The training rows, on the scale that `bend` gives. The noise variance is taken to be at least `least_noise`."""

    def __init__(self, data: Observed, bend: float, least_noise: float = 0.0) -> None:
        self.bend = bend
        self.least_noise = least_noise
        self.values = to_sqrt_scale(data.values, bend)
        self.clock = data.clock
        self.scored = np.ones(len(self.values), bool) if data.scored is None else data.scored
        self.exog = exog_or_empty(data.exog, len(self.values))

    def slopes(self, values: Floats) -> Floats:
        """The ridge regression of the changes of `values` on those of exog. A constant column gets 0."""
        if not self.exog.size:
            return np.zeros(0)
        changes = np.diff(self.exog, axis=0)
        root_mean_squares = np.sqrt(np.mean(changes**2, axis=0))
        scaling = 1 / np.where(changes.any(axis=0), root_mean_squares, np.inf)
        standardised = (changes - changes.mean(axis=0)) * scaling
        gram = standardised.T @ standardised + _RIDGE * np.eye(len(scaling))
        return scaling * np.linalg.solve(gram, standardised.T @ np.diff(values))

    def without_exog(self, values: Floats) -> Floats:
        return values - self.exog @ self.slopes(values)

    def train(self, adjusted: Floats, has_season: bool, first: int = 0) -> Trained:
        """A new bank that has learnt from row `first` on. `adjusted` is the values less their season and exog."""
        adjusted = adjusted[first:]
        exog = self.exog[first:]
        bank = _prior_bank(self._noise_guess(adjusted), exog, has_season)
        state = bank.first_state(adjusted[0], exog[0])
        later = np.where(self.scored[first + 1 :], adjusted[1:], np.nan)
        trace = Trace.empty(len(later), len(bank.rates))
        covariances = np.zeros((len(bank.rates), STATE_SIZE, STATE_SIZE))
        watch = Watch.of(first_memory(), len(later), rules=_NO_GATE)
        walk(bank, Season.none(len(later)), state, covariances, watch, -math.inf, later, exog[1:], True, trace)
        return Trained(bank, state, covariances, watch.memory, trace.log_density)

    def _noise_guess(self, adjusted: Floats) -> float:
        """The variance of the changes, kept above 0 for an exact line and for an exact season."""
        changes = np.diff(adjusted)
        return float(max(changes.var(), 1e-12 * np.mean(changes**2), 1e-24 * self.values.var(), self.least_noise))


def _prior_bank(noise: float, exog: Floats, has_season: bool) -> Bank:
    """A bank that has seen no rows. `noise` is a guess at the noise variance, and sets the units of the prior."""
    prior = TUNING.prior_with_season if has_season else TUNING.prior_without_season
    rates = np.array(TUNING.rates)
    k = EXOG + exog.shape[1]
    precisions = np.ones((len(rates), k))
    # The level grows by rate * drift, so every member has the same prior on growth.
    precisions[:, DRIFT] = rates**2 / prior.drift
    precisions[:, LAG_1] = noise / prior.first_lag
    precisions[:, LAG_2] = noise / prior.first_lag / TUNING.second_lag_share
    # The small terms keep the precision of a constant column above 0.
    precisions[:, EXOG:] = TUNING.exog_prior_rows * exog.var(axis=0) + 1e-6 * np.mean(exog**2, axis=0) + 1e-100
    settings = Settings(
        forgetting=TUNING.forgetting,
        prior_df=TUNING.prior_df,
        prior_squares=noise,
        max_lag_sum=TUNING.max_lag_sum,
        huber=TUNING.huber,
        damping=TUNING.damping,
        doubling_df=TUNING.doubling_df,
    )
    log_weights = np.full(len(rates), -math.log(len(rates)))
    return Bank(rates, precisions, np.zeros((len(rates), k + 1, k + 1)), log_weights, settings)
