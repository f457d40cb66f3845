"""BCT-X with a user's base model."""

from dataclasses import dataclass

from bctx_fast import _checks
from bctx_fast._core import Core
from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.series import Observed
from bctx_fast.bases.custom import BaseModel, CustomNodes
from bctx_fast.models.base import Model
from bctx_fast.quantizers import Thresholds, resolve_thresholds


@dataclass(frozen=True)
class BCTX(Model):
    """A context tree with any `BaseModel` in each state. The other settings are as for `BCTAR`."""

    base: BaseModel
    depth: int = 10
    thresholds: Thresholds = None
    beta: float | None = None
    ties: str = "upper"

    _takes_exog = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.base, BaseModel):
            raise ValueError(f"base must be an instance of a BaseModel subclass, not {self.base!r}.")
        _checks.whole("The base model's order", self.base.order, 0, _checks.MAX_ORDER)

    def _least_hold_back(self, n: int) -> int:
        return max(self.depth, self.base.order)

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Core:
        thresholds = resolve_thresholds(self.thresholds, data.signal)
        nodes = CustomNodes(self.base, data.values)
        return Core(nodes, thresholds, self.ties, self.depth, self.beta).train(data, hold_back)
