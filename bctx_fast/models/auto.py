"""BCT-AR with no settings: the seasonal family and the trees, and how they are weighed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.exog_doubts import with_exog_mended
from bctx_fast.features.history import History
from bctx_fast.models.auto_average import average_of
from bctx_fast.models.auto_search import SEARCH, linear_models, search, shows_states
from bctx_fast.models.base import Model
from bctx_fast.posterior.average import normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.seasons.cycles import calendar_cycles, reads_clock
from bctx_fast.seasons.families import Families
from bctx_fast.seasons.fitting import cleaned, fit_seasonal
from bctx_fast.seasons.tuning import TUNING
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

# A fit needs this many values after those held back.
_MIN_SCORED = 5
# A stated period within this many rows of one of the calendar's is that one.
_SAME_PERIOD = 0.01


class TreeOdds(NamedTuple):
    """The terms of the log odds of the trees against the seasonal family.

    The marginal likelihood scores one-step forecasts, so it overrates AR terms at long horizons. These terms were tuned
    for errors over the whole horizon on M3 and Tourism, and for one-step errors on simulated linear and threshold
    series (docs/seasons.md).
    """

    # The share of the trees' lead in log evidence that counts, and the most that it can add.
    lead_share: float = 0.3
    max_from_lead: float = 3.0
    constant: float = 0.5
    # Times the probability that the series needs no differencing.
    stationary_bonus: float = 3.0
    # Over the number of scored values, so that short series favour the seasonal family.
    short_penalty: float = 300.0
    # The trees have no season. Where one was found, they pay this unless they lead by so many nats a value.
    season_penalty: float = 9.0
    lead_despite_season: float = 0.5

    # The trees are left out below these log odds, unless states that added this many nats a value would lift them.
    hopeless: float = -4.0
    states_may_add: float = 0.3
    # Thresholds are searched only if a trial tree has these log odds.
    worth_a_search: float = -0.5


_ODDS = TreeOdds()


@dataclass(frozen=True)
class AutoBCTAR(Model):
    """A model that finds the scale, season, trend, orders and states inside `fit`, and averages its candidates.

    It averages two families: short regressions about a smoothed level and a season, and context trees with an
    autoregression in each state. Six values are enough.

    Parameters
    ----------
    period : float, optional
        The length of the season in rows, at least 2; or 1 for no season. By default it is found from the index and
        the values.

    See Also
    --------
    select : Search the thresholds and the order of one model.

    Notes
    -----
    Outliers are not learnt from, and a level shift is followed from its second value. Either widens the next forecasts.

    `fit.candidates()` lists what was kept. Updates reweigh those candidates, and do not search again.
    `method="map"` forecasts from the most probable member of the more probable family.

    Examples
    --------
    >>> fit = AutoBCTAR(period=4).fit([10, 14, 8, 25, 11, 15, 9, 27, 12, 17, 10, 28])
    >>> fit.period
    4
    """

    period: float | None = None

    _takes_exog = True
    _not_searched = "searches inside its own fit. Call fit, or select with BCTAR."

    def __post_init__(self) -> None:
        if self.period is not None and checks.real("period", self.period) != 1 and self.period < 2:
            raise InputError(f"period must be 1, for no season, or at least 2; not {self.period:g}.")

    def _reads_clock(self, calendar: Calendar) -> bool:
        return reads_clock(calendar)

    def _least_hold_back(self, n: int) -> int:
        """One more than the trees' largest order, for the differences. A very short series holds back one value."""
        order = min(SEARCH.max_tree_order, max(n // SEARCH.values_per_lag, 1))
        least = order + 1
        return least if n - least > _MIN_SCORED else 1

    def _checked_hold_back(self, data: Observed, hold_back: int | None) -> int:
        """Each lag costs a scored value, so by default keep long lags only where a linear model wants them."""
        least = super()._checked_hold_back(data, hold_back)
        max_order = min(SEARCH.max_order, len(data.values) // SEARCH.values_per_lag)
        if hold_back is not None or max_order < least or least == 1:
            return least
        cleaning = cleaned(with_exog_mended(data), fewest_rows=len(data.values))
        if cleaning.least_noise:
            return least
        linear = linear_models(cleaning.data, max_order + 1, max_order, intercepts=(True,))
        return max(least, 1 + linear.order_quantile(SEARCH.orders_covered))

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back, _MIN_SCORED)
        check_varies(data.values)

    def _cycles(self, calendar: Calendar, data: Observed) -> list[Cycle] | None:
        """The cycles to consider. None means that the period must be found in the values."""
        cycles = calendar_cycles(calendar, data.labels)
        if self.period is None:
            return cycles
        if len(data.values) < TUNING.min_vouched_cycles * self.period:
            warn(f"{len(data.values)} values are too few to see a period of {self.period:g}, so no season is used.")
        if self.period == 1:
            return []
        matching = [cycle for cycle in cycles or () if abs(cycle.rows - self.period) < _SAME_PERIOD]
        return matching or [Cycle.of_rows(self.period)]

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        cycles = self._cycles(history.calendar, data)
        return self._train(data, self._checked_hold_back(data, hold_back), None, cycles)

    def _train(
        self, data: Observed, hold_back: int, alphabet: Alphabet | None, cycles: list[Cycle] | None = None
    ) -> Tracker:
        """Fit both families to the cleaned series, and then take in any last rows that the cleaning left to judge."""
        data = with_exog_mended(data)
        cleaning = cleaned(data._replace(labels=None), hold_back + _MIN_SCORED, cycles)
        tracker = fit_seasonal(cleaning, hold_back, cycles, given=self.period is not None)
        if tracker.nobs >= SEARCH.min_values_for_lags and not cleaning.least_noise:
            tracker = self._with_trees(tracker, cleaning.data, hold_back)
        if cleaning.rest is not None:
            tracker.absorb(cleaning.rest)
        tracker.floor_at_zero(data)
        return tracker

    @staticmethod
    def _with_trees(seasonal: Tracker, data: Observed, hold_back: int) -> Tracker:
        """The average of both families; or the seasonal family alone, if the trees would get no weight."""
        linear = linear_models(data, hold_back, min(hold_back - 1, SEARCH.max_order))
        stationary = linear.probability_of_levels()

        def log_odds(log_evidence: float) -> float:
            return _log_odds_of_trees(log_evidence, seasonal, stationary)

        best_case = linear.log_evidence + _ODDS.states_may_add * seasonal.nobs
        with_states = (
            seasonal.nobs >= SEARCH.min_values_for_states
            and log_odds(best_case) > _ODDS.hopeless
            and shows_states(linear, lambda log_evidence: log_odds(log_evidence) > _ODDS.worth_a_search)
        )
        if not with_states and log_odds(linear.log_evidence) < _ODDS.hopeless:
            return seasonal
        max_members = SEARCH.max_members if with_states else SEARCH.max_linear_members
        trees = average_of(list(search(linear, with_states)), max_members)
        return _both_families(seasonal, trees, max(log_odds(trees.log_evidence), _ODDS.hopeless))


def _log_odds_of_trees(log_evidence: float, seasonal: Tracker, stationary: float) -> float:
    """For trees of this evidence. `stationary` is the probability that the series needs no differencing."""
    lead = log_evidence - seasonal.log_evidence
    log_odds = min(_ODDS.lead_share * lead, _ODDS.max_from_lead) + _ODDS.constant
    log_odds += _ODDS.stationary_bonus * stationary
    log_odds -= _ODDS.short_penalty / seasonal.nobs
    if seasonal.posterior.periods and lead < _ODDS.lead_despite_season * seasonal.nobs:
        log_odds -= _ODDS.season_penalty
    return log_odds


def _both_families(seasonal: Tracker, trees: Tracker, log_odds: float) -> Tracker:
    """An average that starts at these log odds of the trees, and whose log evidence is the weighted mean of theirs."""
    log_weights = normalised(np.array([0.0, log_odds]))
    log_evidences = np.array([seasonal.log_evidence, trees.log_evidence])
    log_priors = log_weights - log_evidences + np.exp(log_weights) @ log_evidences
    return Families.tracking([seasonal, trees], log_priors)
