"""Trees that learn their questions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

from bctx_fast.bases.base import AdditiveBase
from bctx_fast.bases.user import BaseModel
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.calendar import ROWS, Calendar
from bctx_fast.features.history import History
from bctx_fast.features.lags import Lags
from bctx_fast.features.signals import Signal, checked_signals
from bctx_fast.features.terms import Terms
from bctx_fast.forest.likelihoods import BASES
from bctx_fast.forest.posterior import Forest
from bctx_fast.forest.training import FEWEST_FOR_QUESTIONS, Given, train_forest
from bctx_fast.forest.user import grow_lagged_forest, grow_user_forest
from bctx_fast.models import registry
from bctx_fast.models.base import Model
from bctx_fast.models.returns import check_returns
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_MOST_TREES = 256
_MOST_DEPTH = 14
_MOST_NODES = 1 << 21
# With fewer values than this, a forest is refused.
_FEWEST = 40
# The automatic features are not learnt from until they have seen this many values.
_WARM_UP = 8
# What the check of the number of nodes takes where the trees or the depth are left to the base.
_TYPICAL_TREES = 32
_TYPICAL_DEPTH = 7


@dataclass(frozen=True)
class BCTForest(Model):
    """Context trees whose levels ask learnt questions about signals, on top of a linear model. For long series.

    Parameters
    ----------
    base : str, BaseModel or Model, default "ar"
        These boost trees on top of a linear root: "ar", "volatility" (for returns), "discrete" (for symbols), "ticks"
        (for price changes on a grid), "counts" (for whole numbers from 0) and "positive" (for amounts from 0).
        With a `BaseModel`, ordinary trees of it are averaged. So are those of a tree model whose base has sufficient
        statistics, such as `BCTAR(3)`, or the name of a registered one; its own depth, thresholds and beta are not
        used.
    trees : int, optional
        At most this many trees. The default suits the base.
    depth : int, optional
        At most this many questions in a tree. The default suits the base, and 0 leaves only the root.
    signals : sequence of Lag, Smooth, Size, Clock and Profile, optional
        What may be asked about. The default is automatic.
    regressors : sequence of Lag, Smooth, Size, Clock and Profile, optional
        What the linear models use. The default is automatic.
    seed : int, default 0
        For the random subsets of signals that each tree chooses from.
    """

    base: str | BaseModel | Model = "ar"
    trees: int | None = None
    depth: int | None = None  # type: ignore[assignment]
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
        self._check_base()
        if self.trees is not None:
            self._set("trees", checks.whole("trees", self.trees, 1, _MOST_TREES))
        if self.depth is not None:
            self._set("depth", checks.whole("depth", self.depth, 0, _MOST_DEPTH))
        checks.whole("trees times 2^(depth + 1)", self._nodes_per_booster, 0, _MOST_NODES)
        self._set("seed", checks.whole("seed", self.seed, 0))
        self._set("signals", checked_signals("signals", self.signals))
        self._set("regressors", checked_signals("regressors", self.regressors))

    def _check_base(self) -> None:
        if isinstance(self.base, BaseModel):
            checks.whole("The base model's order", self.base.order, 0, checks.MAX_ORDER)
        elif not isinstance(self.base, Model):
            is_registered = isinstance(self.base, str) and self.base in registry.MODELS
            if not is_registered:
                checks.one_of("base, if it is no BaseModel or tree model,", self.base, tuple(BASES))
        if self._tree_model is not None and self.regressors is not None:
            raise InputError("A tree model as the base has its own regressors. Leave out regressors, or give exog.")

    @property
    def _nodes_per_booster(self) -> int:
        depth = _TYPICAL_DEPTH if self.depth is None else self.depth
        return (self.trees or _TYPICAL_TREES) * (2 << depth)

    def _check_size(self, alphabet: Alphabet) -> None:
        """Each symbol but one has its own trees."""
        symbols = len(alphabet.labels)
        nodes = (symbols - 1) * self._nodes_per_booster
        if nodes > _MOST_NODES:
            raise InputError(
                f"A forest of {symbols} symbols has trees for {symbols - 1} of them, which makes {nodes:,} nodes, "
                f"and the limit is {_MOST_NODES:,}. Use fewer trees, a smaller depth or fewer symbols."
            )

    @property
    def _named_base(self) -> type[Forest] | None:
        return BASES.get(self.base) if isinstance(self.base, str) else None

    @property
    def _tree_model(self) -> Model | None:
        """The model whose base the trees use, if `base` is or names one."""
        if isinstance(self.base, str) and self.base not in BASES:
            return registry.find(self.base).build({})
        return self.base if isinstance(self.base, Model) else None

    @property
    def _models_returns(self) -> bool:  # type: ignore[override]
        return self._named_base is not None and self._named_base.least_df_of_returns is not None

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        if self._named_base is not None:
            return self._named_base.alphabet_of(parts)
        return None if self._tree_model is None else self._tree_model._alphabet(parts)

    def _reads_clock(self, calendar: Calendar) -> bool:
        return calendar.has_clock

    def _least_hold_back(self, n: int) -> int:
        given = [*(self.signals or ()), *(self.regressors or ())]
        needs = [signal._reach() for signal in given]
        if self.signals is None or self.regressors is None:
            needs.append(_WARM_UP)
        if isinstance(self.base, BaseModel):
            needs.append(self.base.order)
        if self._tree_model is not None:
            needs.append(self._tree_model._least_hold_back(n))
        return max(needs, default=0)

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back, _FEWEST - _WARM_UP)
        scored = data.part(hold_back)
        y = scored.present(scored.values)
        check_varies(y)
        base = self._named_base
        if base is not None:
            base.check_values(y)
            if base.least_df_of_returns is not None:
                check_returns(y, 0, base.least_df_of_returns)

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        tracker = self._train(data, self._checked_hold_back(data, hold_back), history.alphabet, history.calendar)
        if history.alphabet is None:
            tracker.floor_at_zero(data)
        return tracker

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None, calendar: Calendar = ROWS) -> Tracker:
        """Boost trees for a named base, or average ordinary trees of a `BaseModel` or of a tree model's base."""
        data = data._replace(labels=None)
        n = len(data.values)
        if n < FEWEST_FOR_QUESTIONS and self.depth != 0:
            fallback = "its base model alone" if self._named_base is None else "its linear root"
            warn(
                f"Questions need {FEWEST_FOR_QUESTIONS} values and there are {n}, "
                f"so this forest falls back to {fallback}."
            )
        given = Given(self.regressors, self.signals, self.trees, self.depth, self.seed)
        if self._named_base is not None:
            if alphabet is not None:
                self._check_size(alphabet)
            form = self._named_base.suited_to(data.part(hold_back))
            return train_forest(form, data, hold_back, alphabet, calendar, given)
        terms = Terms(data, calendar)
        if self._tree_model is None:
            return grow_user_forest(cast(BaseModel, self.base), terms, hold_back, given)
        base, order = _base_of(self._tree_model, data, hold_back, alphabet)
        return grow_lagged_forest(base, order, terms, alphabet, hold_back, given)


def _base_of(model: Model, data: Observed, hold_back: int, alphabet: Alphabet | None) -> tuple[AdditiveBase, int]:
    """The base that a tree model makes for this series, and the number of lags that it reads."""
    plain = data._replace(context=None, context_names=())
    tree = model._train(plain, model._checked_hold_back(plain, hold_back), alphabet).posterior
    if isinstance(tree, TreePosterior) and isinstance(tree.base, AdditiveBase):
        regressors = tree.pipeline.regressors
        if isinstance(regressors, Lags) and not tree.pipeline.differenced:
            return tree.base, regressors.order
    raise InputError(
        f"{type(model).__name__} cannot be the base of a forest, which needs one tree on the series' lags, "
        f"with sufficient statistics. Use a model such as BCTAR(), or one of {', '.join(map(repr, BASES))}."
    )
