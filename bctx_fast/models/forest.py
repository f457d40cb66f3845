"""Trees that learn their questions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bctx_fast.bases.user import BaseModel
from bctx_fast.data.alphabet import Alphabet, find_alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features import automatic
from bctx_fast.features.calendar import ROWS, Calendar
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.history import History
from bctx_fast.features.signals import Signal, checked_signals
from bctx_fast.features.terms import Terms
from bctx_fast.forest.growing import Recipe
from bctx_fast.forest.kernels import CHANCE_LINK, MEAN_LINK, SCALE_LINK, Link
from bctx_fast.forest.posterior import StudentForest, SymbolForest
from bctx_fast.forest.roots import LEAST_DF
from bctx_fast.forest.training import Given, train_booster
from bctx_fast.forest.user import USER_RECIPE, grow_user_forest
from bctx_fast.models.base import Model
from bctx_fast.models.returns import check_returns
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats

_BASES = ("ar", "volatility", "discrete")
_MOST_TREES, _MOST_DEPTH, _MOST_NODES, _MOST_SYMBOLS = 256, 14, 1 << 21, 16
# Below the first, a forest is refused; below the second, it is only its linear root.
_FEWEST, _FEW = 40, 300
# Below this, trees are cheap and noisy, so twice as many are averaged.
_SHORT = 12_000
_WARM_UP = 8
_STARTING_DF = 6.0
RECIPES = {
    "ar": Recipe(24, 6),
    "errors": Recipe(4, 4),
    "volatility": Recipe(48, 8, per_stage=4, rate=0.6, prior_rows=500.0, share=0.35),
    "discrete": Recipe(16, 6),
}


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
            checks.one_of("base, if it is no BaseModel,", self.base, _BASES)
        for name, low, high in (("trees", 1, _MOST_TREES), ("depth", 0, _MOST_DEPTH)):
            if (value := getattr(self, name)) is not None:
                self._set(name, checks.whole(name, value, low, high))
        self._set("seed", checks.whole("seed", self.seed, 0))
        checks.whole("trees times 2^(depth + 1)", (self.trees or 32) * 2 << (self.depth or 7), 0, _MOST_NODES)
        for name in ("signals", "regressors"):
            self._set(name, checked_signals(name, getattr(self, name)))

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        if self.base != "discrete":
            return None
        if len(labels := find_alphabet(parts)) > _MOST_SYMBOLS:
            raise InputError(
                f"The series has {len(labels)} distinct values, and a discrete forest takes {_MOST_SYMBOLS}. "
                "Group them, as np.sign does, or use base='ar'."
            )
        return Alphabet(labels)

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
        check_varies(y := scored.present(scored.values))
        if self.base == "volatility":
            check_returns(y, 0, LEAST_DF)

    def _recipe(self, name: str, n: int) -> Recipe:
        recipe = RECIPES[name]._replace(seed=self.seed)
        if name == "errors":
            return recipe._replace(depth=0) if n < _FEW or self.depth == 0 else recipe
        if n < _SHORT and name != "volatility" and self.trees is None:
            recipe = recipe._replace(trees=2 * recipe.trees, per_stage=2 * recipe.per_stage)
        depth = min(recipe.depth, (n // 40).bit_length()) if self.depth is None else self.depth
        return recipe._replace(trees=self.trees or recipe.trees, depth=depth * (n >= _FEW))

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None, calendar: Calendar = ROWS) -> Tracker:
        data, n = data._replace(labels=None), len(data.values)
        if n < _FEW and self.depth != 0:
            warn(f"Questions need {_FEW} values and there are {n}, so this forest falls back to its linear root.")
        given, scored = Given(self.regressors, self.signals), data.part(hold_back)  # type: ignore[arg-type]
        if isinstance(self.base, BaseModel):
            recipe = USER_RECIPE._replace(seed=self.seed, trees=self.trees or USER_RECIPE.trees)
            depth = (recipe.depth if self.depth is None else self.depth) * (n >= _FEW)
            return grow_user_forest(self.base, Terms(data, calendar), hold_back, given, recipe._replace(depth=depth))

        def train(name: str, rows: Observed, link: Link, targets: Floats) -> Floats:
            terms, targets = Terms(rows, calendar), np.where(np.arange(n) < hold_back, np.nan, targets)
            if alphabet is not None:
                features = automatic.for_symbols(terms, alphabet)
            else:
                features = automatic.for_mean(terms) if link.kind == MEAN_LINK else automatic.for_scale(terms)
            own = Given() if name == "errors" else given
            booster, cursor, forecasts = train_booster(terms, features, link, targets, own, self._recipe(name, n))
            forest.boosters.append(booster)
            cursors.append(cursor)
            return forecasts

        forest: Any
        cursors: list[Cursor] = []
        if alphabet is not None:
            counts = np.bincount(np.searchsorted(alphabet.support, scored.values), minlength=len(alphabet.support))
            forest = SymbolForest(
                [], alphabet.support, np.argsort(-counts, kind="stable").tolist(), list(map(repr, alphabet.labels))
            )
            steps = range(len(counts) - 1)
            mixture = forest.mixture(
                [train("discrete", data, Link(CHANCE_LINK), forest.targets(data, i))[hold_back:] for i in steps]
            )
        else:
            forest, loc, errors = StudentForest([]), np.zeros(n), data
            if self.base == "ar":
                loc = train("ar", data, Link(MEAN_LINK), data.unfilled())
                errors = data._replace(values=data.values - loc, name="errors")
            name = "errors" if self.base == "ar" else "volatility"
            log_scale = train(name, errors, Link(SCALE_LINK, _STARTING_DF), errors.unfilled())
            mixture = forest.mixture(loc[hold_back:], log_scale[hold_back:])
        forest.count(scored, mixture.log_density(scored.values))
        return Tracker(forest, Cursor(parts=tuple(cursors)), len(scored.values))

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        return self._train(data, self._checked_hold_back(data, hold_back), history.alphabet, history.calendar)
