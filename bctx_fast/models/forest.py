"""Trees that learn their questions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bctx_fast.bases.user import BaseModel
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.calendar import ROWS, Calendar
from bctx_fast.features.history import History
from bctx_fast.features.signals import Signal, checked_signals
from bctx_fast.features.terms import Terms
from bctx_fast.forest.likelihoods import BASES
from bctx_fast.forest.training import FEWEST_FOR_QUESTIONS, Given, train_forest
from bctx_fast.forest.user import USER_RECIPE, grow_user_forest
from bctx_fast.models.base import Model
from bctx_fast.models.returns import check_returns
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils import checks
from bctx_fast.utils.runtime import warn

_MOST_TREES = 256
_MOST_DEPTH = 14
_MOST_NODES = 1 << 21
# With fewer values than this, a forest is refused.
_FEWEST = 40
# The automatic features are not learnt from until they have seen this many values.
_WARM_UP = 8


@dataclass(frozen=True)
class BCTForest(Model):
    """Context trees whose levels ask learnt questions about signals, on top of a linear model. For long series.

    base: "ar", "volatility" (for returns), "discrete", or a `BaseModel`.
    trees, depth: at most this many trees, of at most this many questions; None suits the base. Depth 0 is the root.
    signals: what may be asked about, as a list of `Lag`, `Smooth`, `Size`, `Clock` and `Profile`; None is automatic.
    regressors: likewise, what the linear models use.
    seed: for the random subsets that each tree chooses from.
    """

    base: str | BaseModel = "ar"
    trees: int | None = None
    depth: int | None = None
    signals: Sequence[Signal] | None = None
    regressors: Sequence[Signal] | None = None
    seed: int = 0

    _takes_exog = True
    _wide_context = True
    _not_searched = (
        "chooses its questions on the data, so its evidence is in sample and cannot rank candidates. "
        "Compare forests by backtest or race."
    )

    def __post_init__(self) -> None:
        if isinstance(self.base, BaseModel):
            checks.whole("The base model's order", self.base.order, 0, checks.MAX_ORDER)
        else:
            checks.one_of("base, if it is no BaseModel,", self.base, tuple(BASES))
        for name, low, high in (("trees", 1, _MOST_TREES), ("depth", 0, _MOST_DEPTH)):
            if (value := getattr(self, name)) is not None:
                self._set(name, checks.whole(name, value, low, high))
        self._set("seed", checks.whole("seed", self.seed, 0))
        checks.whole("trees times 2^(depth + 1)", (self.trees or 32) * 2 << (self.depth or 7), 0, _MOST_NODES)
        for name in ("signals", "regressors"):
            self._set(name, checked_signals(name, getattr(self, name)))

    @property
    def _models_returns(self) -> bool:  # type: ignore[override]
        return isinstance(self.base, str) and BASES[self.base].least_df_of_returns is not None

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        return BASES[self.base].alphabet_of(parts) if isinstance(self.base, str) else None

    def _reads_clock(self, calendar: Calendar) -> bool:
        return calendar.has_clock

    def _least_hold_back(self, n: int) -> int:
        reaches = [signal._reach() for signal in (*(self.signals or ()), *(self.regressors or ()))]
        return max(
            _WARM_UP * (self.signals is None or self.regressors is None), getattr(self.base, "order", 0), *reaches
        )

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back, _FEWEST - _WARM_UP)
        scored = data.part(hold_back)
        y = scored.present(scored.values)
        check_varies(y)
        if isinstance(self.base, str):
            base = BASES[self.base]
            base.check_values(y)
            if base.least_df_of_returns is not None:
                check_returns(y, 0, base.least_df_of_returns)

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None, calendar: Calendar = ROWS) -> Tracker:
        data = data._replace(labels=None)
        n = len(data.values)
        if n < FEWEST_FOR_QUESTIONS and self.depth != 0:
            warn(
                f"Questions need {FEWEST_FOR_QUESTIONS} values and there are {n}, "
                "so this forest falls back to its linear root."
            )
        given = Given(self.regressors, self.signals, self.trees, self.depth, self.seed)
        if isinstance(self.base, str):
            return train_forest(BASES[self.base], data, hold_back, alphabet, calendar, given)
        return grow_user_forest(self.base, Terms(data, calendar), hold_back, given, given.recipe(USER_RECIPE, n))

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        return self._train(data, self._checked_hold_back(data, hold_back), history.alphabet, history.calendar)
