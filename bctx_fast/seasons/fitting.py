"""Fitting the seasonal family to the training values. docs/seasons.md gives the reasons for its settings."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.bent import log_slope, unbent
from bctx_fast.features.cursor import Cursor
from bctx_fast.posterior.average import normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.seasons import bank as banks
from bctx_fast.seasons.bank import EXOG, FADING, LEVEL, LOWEST, Bank
from bctx_fast.seasons.cycles import Cycle, likely_periods, surprise
from bctx_fast.seasons.indices import Indices, estimate
from bctx_fast.seasons.posterior import Seasonal, no_season
from bctx_fast.utils.types import Floats

_RATES = np.array([1.0, 0.7, 0.45, 0.25, 0.11])
# Prior variances, without a season and with one: of the drift over the noise's, at a rate of 1; and of the first lag.
_DRIFTS, _LAGS, _SECOND_LAG = (0.17, 0.045), (0.01, 0.035), 0.6
_FORGETTING, _PRIOR_DF, _MOST_LAG_SUM, _HUBER, _DAMPING = 0.997, 4.5, 0.98, 2.1, 0.98
_TEMPER = 0.85
# With this many degrees of freedom, the variance is taken to be twice what the few errors so far show.
_DOUBT = 9.0
# The square root is of the value plus this share of the mean.
_SHIFT = 0.1
# A cycle of more slots than this, or one that the calendar does not vouch for, must show that it helps.
_FEW_SLOTS, _BLURS, _LEAST_GAIN = 12, (0.0, 0.7, 1.5, 3.0), 2.0
_JUDGED_ROWS, _SURPRISING = 3000, 3.9


class Found(NamedTuple):
    cycle: Cycle
    indices: Indices


class Trainer:
    """The series on one scale, less any effect of exog."""

    def __init__(self, data: Observed, bend: float) -> None:
        self.data, self.bend, self.values = data, bend, unbent(data.values, bend)
        self.scored = np.ones(len(self.values), bool) if data.scored is None else data.scored
        self.exog = np.zeros((len(self.values), 0)) if data.exog is None else data.exog
        self.slopes = self._slopes(self.values)

    def _slopes(self, values: Floats) -> Floats:
        if not self.exog.size:
            return np.zeros(0)
        moves = np.diff(self.exog, axis=0)
        units = 1 / np.where(moves.any(axis=0), np.sqrt(np.mean(moves**2, axis=0)), np.inf)
        moves = (moves - moves.mean(axis=0)) * units
        return units * np.linalg.solve(moves.T @ moves + 0.01 * np.eye(len(units)), moves.T @ np.diff(values))

    def bank(self, adjusted: Floats, seasonal: bool, first: int = 0) -> tuple[Bank, Floats]:
        """After these rows, and each member's log density of each but the first."""
        adjusted, exog, k = adjusted[first:], self.exog[first:], EXOG + self.exog.shape[1]
        noise = max(
            float(np.diff(adjusted).var()),
            1e-12 * float(np.mean(np.diff(adjusted) ** 2)),
            1e-24 * float(self.values.var()),
        )
        precisions, state = np.ones((len(_RATES), k)), np.zeros((len(_RATES), k))
        precisions[:, 0], precisions[:, 2:EXOG] = (
            _RATES**2 / _DRIFTS[seasonal],
            noise / _LAGS[seasonal] / np.array([1, _SECOND_LAG]),
        )
        precisions[:, EXOG:] = 10 * exog.var(axis=0) + 1e-6 * np.mean(exog**2, axis=0) + 1e-100
        state[:, LEVEL], state[:, FADING], state[:, EXOG:] = adjusted[0], 1 - _RATES, exog[0]
        settings = np.array([_FORGETTING, _PRIOR_DF, noise, _MOST_LAG_SUM, -np.inf, _HUBER, _DAMPING, _DOUBT])
        bank = Bank(_RATES, precisions, np.zeros((len(_RATES), k + 1, k + 1)), state, np.zeros(len(_RATES)), settings)
        out = np.empty((6, len(adjusted) - 1, len(_RATES)))
        values = np.where(self.scored[first + 1 :], adjusted[1:], np.nan)
        banks.walk(bank, no_season(len(values)), values, exog[1:], True, out)
        return bank, out[4]

    def _evidence(self, adjusted: Floats, cycle: Cycle) -> float:
        first = max(len(adjusted) - max(_JUDGED_ROWS, round(4 * cycle.rows)), 0)
        return float(self.bank(adjusted, True, first)[1].sum(axis=0).max())

    def _surprise(self, rest: Floats, cycle: Cycle) -> float:
        return surprise(rest, cycle, cycle.places(0, len(rest), self.data.clock))

    def _tried(self, rest: Floats, cycle: Cycle, sure: bool) -> tuple[float, Found]:
        """The indices that do best where each is told by the other cycles alone, and their gain in nats."""
        places = cycle.places(0, len(rest), self.data.clock)
        smooth = cycle.slots > _FEW_SLOTS and (cycle.fractional or not cycle.by_clock or cycle.rows > 0.9 * cycle.slots)
        options = estimate(rest, self.scored, cycle, places, _BLURS if smooth else _BLURS[:1])
        if sure and len(options) == 1:
            return math.inf, Found(cycle, options[0])
        gains = [self._evidence(rest - indices.left_out, cycle) for indices in options]
        return max(gains) - self._evidence(rest, cycle), Found(cycle, options[int(np.argmax(gains))])

    def seasons(self, cycles: list[Cycle] | None, sure: bool) -> list[Found]:
        """With None, the periods are looked for. `sure` means that the user gave them."""
        rest, found = self.values - self.exog @ self.slopes, list[Found]()
        if cycles is None:
            luck = _LEAST_GAIN + math.log(len(rest))
            candidates = [Cycle.of_rows(period) for period in likely_periods(rest) if 2 * period <= len(rest)]
            tried = [
                self._tried(rest, cycle, False) for cycle in candidates if self._surprise(rest, cycle) > _SURPRISING
            ]
            gain, best = max(tried, key=lambda pair: pair[0] - math.log(pair[1].cycle.rows), default=(0.0, None))
            if best is None or gain < luck:
                return []
            # A multiple of the period fits as well, and may win by luck.
            for _, own in tried:
                if (
                    best.cycle.rows % own.cycle.rows == 0
                    and self._surprise(rest - own.indices.smoothed, best.cycle) < _SURPRISING
                ):
                    best = own
                    break
            # Hours of a day, within a week.
            daily = next((p for p in (24, 48, 96) if best.cycle.rows in (p, 7 * p)), None)
            if daily is None:
                return [best]
            cycles = [Cycle.of_rows(daily), Cycle.of_rows(7 * daily)]
        for cycle in cycles:
            vouched = sure or (cycle.slots <= _FEW_SLOTS and not cycle.by_clock)
            seen = len(rest) >= (1.5 if vouched else 1.9) * cycle.rows and cycle.rows >= 2
            if seen and (vouched or self._surprise(rest, cycle) > _SURPRISING / 2):
                gain, own = self._tried(rest, cycle, vouched)
                if vouched or gain > _LEAST_GAIN:
                    rest, found = rest - own.indices.smoothed, [*found, own]
        return found

    def honest_densities(self, found: list[Found], hold_back: int) -> float:
        """The evidence of the rows from `hold_back` on, with no index that has seen its own row."""
        adjusted = self.values - sum(own.indices.left_out for own in found)
        densities = self.bank(adjusted - self.exog @ self._slopes(adjusted), bool(found))[1][hold_back - 1 :].sum(
            axis=0
        )
        jacobian = log_slope(self.values, self.bend)[hold_back:] @ self.scored[hold_back:]
        return float(np.logaddexp.reduce(densities) - math.log(len(densities)) - jacobian)


def fit_seasonal(data: Observed, hold_back: int, cycles: list[Cycle] | None, given: bool) -> Tracker:
    lowest = float(data.present(data.values).min())
    bend = 1 / (4 * _SHIFT * float(data.present(data.values).mean())) if lowest >= 0 and data.exog is None else 0.0
    trainer = Trainer(data, bend)
    found = trainer.seasons(cycles, given)
    adjusted = trainer.values - sum(own.indices.smoothed for own in found)
    slopes = trainer._slopes(adjusted)
    bank, densities = trainer.bank(adjusted - trainer.exog @ slopes, bool(found))
    bank.log_weights[:] = normalised(_TEMPER * densities.sum(axis=0))
    bank.settings[LOWEST] = 0.0 if bend else -np.inf
    indices = [own.indices for own in found]
    season = np.hstack([np.zeros((3, 0)), *([i.values, i.variances, np.full(len(i.values), i.step)] for i in indices)])
    start = np.append(adjusted[0] - trainer.exog[0] @ slopes, trainer.exog[0])
    chances = [1.0 if given else i.chance for i in indices]
    scored = int(trainer.scored[hold_back:].sum())
    cursor = Cursor(bank.state, position=len(adjusted), floor=float(bank.settings[LOWEST]))
    bank, evidence = bank._replace(state=np.zeros((0, 0))), trainer.honest_densities(found, hold_back)
    family = Seasonal(bank, bend, slopes, [own.cycle for own in found], chances, season, start, scored, evidence)
    return Tracker(family, cursor, len(adjusted) - hold_back)
