"""What the models of returns share."""

import math
from abc import abstractmethod

import numpy as np

from bctx_fast import _checks
from bctx_fast._core import Core
from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.series import Observed, check_length, check_varies
from bctx_fast._runtime import warn
from bctx_fast._types import Floats
from bctx_fast.bases.variance.errors import estimate_errors
from bctx_fast.bases.variance.nodes import VarianceNodes
from bctx_fast.models.base import Model
from bctx_fast.quantizers import Thresholds, resolve_thresholds

_LEAST_MOVES = 5
_MANY_ZEROS = 0.3
# Many zeros would pull an estimate of df to its floor, and the variance down with it.
_DF_WITH_ZEROS = 20.0
# Errors are estimated from at most this many of the latest training values, which is ample for a few numbers.
_ERROR_SAMPLE = 200_000
_STARTING_DF = 7.0


class ReturnsModel(Model):
    depth: int
    thresholds: Thresholds
    beta: float | None
    ties: str
    dist: str
    df: float | None
    scale: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            self._set("scale", _checks.positive("scale", self.scale))
        if self.df is not None:
            self._set("df", _checks.real("df", self.df))
            if self.dist == "normal" or self.df <= 2:
                raise ValueError(f"df={self.df:g} must be above 2, and goes with dist='t'.")

    @abstractmethod
    def _blank_nodes(self, unit: float, df: float) -> tuple[VarianceNodes, tuple[bool, bool]]:
        """Nodes with the errors as given, and whether their skew and location are to be estimated."""

    def _check_data(self, data: Observed, hold_back: int) -> None:
        y = data.values
        check_length(len(y), hold_back, _LEAST_MOVES)
        check_varies(y)
        moves = np.count_nonzero(y[hold_back:])
        if moves < _LEAST_MOVES:
            raise ValueError(
                f"Only {moves} of the scored returns are not zero, and a variance needs {_LEAST_MOVES}. "
                "Give a longer or more active series."
            )
        zeros, df = 1 - moves / (len(y) - hold_back), self._fixed_df(y[hold_back:])
        found = f"{zeros:.0%} of the returns are exactly zero"
        remedy = "Drop the times with no trade, or use longer periods"
        # A t likelihood peaks at zero variance once the share of zeros reaches df / (df + 1).
        if df is not None and self.dist != "normal" and zeros > 0.8 * df / (df + 1):
            raise ValueError(f"{found}, and t errors would shrink the variance to nothing. {remedy}, or dist='normal'.")
        if zeros > _MANY_ZEROS:
            warn(f"{found}, which no density describes well. {remedy}.")
        # The moves of a price are small beside its spread; those of a return are larger than it.
        if y.min() > 0 or (len(y) > 30 and np.diff(y).var() < 0.2 * y.var()):
            warn(
                "These look like prices, and a volatility model needs returns. "
                "Use np.log(y).diff(), or --transform logreturn."
            )

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Core:
        df = self._fixed_df(data.values[hold_back:])
        nodes, estimated = self._blank_nodes(self._unit(data), df or _STARTING_DF)
        free = (df is None, *estimated)
        if any(free):
            rows, used = (
                nodes.rewound().advance(data.values, None),
                slice(max(hold_back, len(data.values) - _ERROR_SAMPLE), None),
            )
            table, locators = rows.table[:, used].copy(), rows.locators[:, used].copy()
            nodes.errors = estimate_errors(table, data.values[used] / nodes.unit, locators, nodes.errors, free)
        thresholds = (
            self.thresholds
            if isinstance(self.thresholds, tuple)
            else resolve_thresholds(self.thresholds, self._signal(data))
        )
        return Core(nodes, thresholds, self.ties, self.depth, self.beta).train(data, hold_back)

    def _fixed_df(self, scored: Floats) -> float | None:
        """None if it is to be estimated."""
        if self.dist == "normal":
            return math.inf
        return self.df or (_DF_WITH_ZEROS if np.mean(scored == 0) > _MANY_ZEROS else None)

    def _unit(self, data: Observed) -> float:
        return self.scale or float(data.values.std())

    def _signal(self, data: Observed) -> Floats:
        if data.context is not None:
            return data.context
        return self._blank_nodes(self._unit(data), _STARTING_DF)[0].advance(data.values, None).signal

    def _review(self, core: Core) -> None:
        super()._review(core)
        if stalled := core.nodes.unconverged():
            warn(
                f"The estimate did not converge at {len(stalled)} nodes; see fit.unconverged. "
                "Try a smaller depth or order."
            )
