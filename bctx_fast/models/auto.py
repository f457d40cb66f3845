"""BCT-AR with no settings."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.history import History
from bctx_fast.models.auto_search import TREE_ORDER, Candidates, linear_models, search, shows_states
from bctx_fast.models.base import Model
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.seasons.cycles import Cycle, calendar_cycles, reads_clock
from bctx_fast.seasons.families import Families
from bctx_fast.seasons.fitting import fit_seasonal
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, Ints

_MEMBERS, _LINEAR_MEMBERS = 48, 12
_MOST_LAGS = 26
_VALUES_PER_LAG = 5
# The share of the linear models' posterior whose lags are kept.
_COVERED = 0.98
# No candidate is the truth, and the plain posterior is too sure of itself: weights use this power of it.
_TEMPER = 0.7


# With fewer scored values than these, no autoregression is tried, and no threshold is searched for.
_FEWEST_FOR_LAGS, _FEWEST_FOR_STATES = 12, 50
# The trees are left out below these log odds, unless states that added this many nats a value would lift them.
_HOPELESS_ODDS, _STATES_MAY_ADD = -4.0, 0.3
# Thresholds are searched only if a trial tree has these log odds.
_WORTH_A_SEARCH = -0.5


@dataclass(frozen=True)
class AutoBCTAR(Model):
    """Finds the scale, season, trend, orders and states inside `fit`, and averages its candidates.

    period: the length of the season in rows. None finds it from the index and the data, and 1 means none.

    `fit.candidates()` lists what it kept. Updates reweigh those, and do not search again.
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
        """One more than the largest order, for the differences."""
        least = 1 + min(TREE_ORDER, max(n // _VALUES_PER_LAG, 1))
        return least if n >= least + 6 else 1

    def _checked_hold_back(self, data: Observed, hold_back: int | None) -> int:
        """Long lags cost as many values, so by default keep them only where a linear model wants them."""
        least = super()._checked_hold_back(data, hold_back)
        top = min(_MOST_LAGS, len(data.values) // _VALUES_PER_LAG)
        if hold_back is not None or top < least or least == 1:
            return least
        linear = linear_models(data, top + 1, top, (True,))[1]
        by_order = np.exp(normalised(linear.ravel())).reshape(-1, top + 1).sum(axis=0)
        return max(least, 1 + int(np.searchsorted(by_order.cumsum(), _COVERED)))

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back, 5)
        check_varies(data.values)

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        cycles = calendar_cycles(history.calendar, data.labels)
        if self.period is not None:
            own = [cycle for cycle in cycles or () if abs(cycle.rows - self.period) < 0.01]
            cycles = own or [Cycle.of_rows(self.period)] * (self.period > 1)
            if len(data.values) < 1.5 * self.period:
                warn(f"{len(data.values)} values are too few to see a period of {self.period:g}, so no season is used.")
        return self._train(data, self._checked_hold_back(data, hold_back), None, cycles)

    def _train(
        self, data: Observed, hold_back: int, alphabet: Alphabet | None, cycles: list[Cycle] | None = None
    ) -> Tracker:
        data = data._replace(labels=None)
        seasonal = fit_seasonal(data, hold_back, cycles, self.period is not None)
        if seasonal.nobs < _FEWEST_FOR_LAGS:
            return seasonal
        views, linear = linear_models(data, hold_back, min(hold_back - 1, _MOST_LAGS))
        log_odds = partial(
            _log_odds_of_trees, seasonal, float(np.exp(normalised(linear.ravel())).reshape(2, -1)[0].sum())
        )
        evidence = float(np.logaddexp.reduce(linear.ravel()))
        hopeful = (
            seasonal.nobs >= _FEWEST_FOR_STATES
            and log_odds(evidence + _STATES_MAY_ADD * seasonal.nobs) > _HOPELESS_ODDS
        )
        with_states = hopeful and shows_states(views, linear, lambda found: log_odds(found) > _WORTH_A_SEARCH)
        if not with_states and log_odds(evidence) < _HOPELESS_ODDS:
            return seasonal
        trees = _averaged(list(search(views, linear, with_states)), _MEMBERS if with_states else _LINEAR_MEMBERS)
        first = normalised(np.array([0.0, max(log_odds(trees.log_evidence), _HOPELESS_ODDS)]))
        own = np.array([seasonal.log_evidence, trees.log_evidence])
        return Families.tracking([seasonal, trees], first - own + np.exp(first) @ own)


def _log_odds_of_trees(seasonal: Tracker, in_levels: float, evidence: float) -> float:
    """Evidence judges one step, and flatters lags at many. docs/seasons.md tells how these weights were tested.

    `in_levels` is the linear models' belief that the series needs no differencing.
    """
    lead = evidence - seasonal.log_evidence
    loses_season = bool(seasonal.posterior.periods) and lead < 0.5 * seasonal.nobs
    return min(0.3 * lead, 3.0) + 0.5 + 3 * in_levels - 300 / seasonal.nobs - 9 * loses_season


def _averaged(groups: list[Candidates], most: int) -> Tracker:
    log_joint = np.concatenate([group.log_joint.ravel() for group in groups])
    starts = np.cumsum([0, *(group.log_joint.size for group in groups)])
    log_weights = normalised(_TEMPER * log_joint)
    kept, log_chances = _thin(np.exp(log_weights), most)
    members = []
    for number, place in zip(kept, np.searchsorted(starts, kept, "right") - 1, strict=True):
        group = groups[place]
        choice, column = divmod(int(number - starts[place]), group.log_joint.shape[1])
        members.append(group.view.tree(*group.base(column), group.thresholds[choice], group.depth))
    weights = normalised(log_weights[kept] - log_chances) + np.logaddexp.reduce(log_joint)
    return Average.tracking(members, weights - [member.log_evidence for member in members])


def _thin(weights: Floats, most: int) -> tuple[Ints, Floats]:
    """At most this many candidates, with the log of each one's chance of being kept.

    Heavy ones are certain, and the light ones are sampled systematically to stand for the rest.
    """
    ranked = np.sort(weights)[::-1]
    levels = ranked[::-1].cumsum()[::-1][:most] / np.arange(most, 0, -1)[: len(ranked)]
    chances = np.minimum(weights / max(levels.min(), 1e-6), 1.0)
    kept = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
    return kept, np.log(chances[kept])
