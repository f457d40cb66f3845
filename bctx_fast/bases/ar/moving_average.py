"""The ARMA base: an AR base whose last columns of exog are earlier one-step residuals (`features.residuals`)."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.priors import KnownVariance, Prior
from bctx_fast.bases.ar.sampling import ARSampler
from bctx_fast.bases.base import Drawing, Visit, draw_value
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.utils.types import Floats, State


def with_residual_columns(prior: Prior, n_exog: int, ma: int) -> Prior:
    """A resolved prior, in which the residuals are about 0 and have the series' own scale."""
    if isinstance(prior, KnownVariance):
        return prior
    assert prior.scale is not None
    centers = prior.exog_center or (0.0,) * n_exog
    scales = prior.exog_scale or (1.0,) * n_exog
    # The prior of an earlier fit has them already.
    if len(centers) == n_exog:
        centers += (0.0,) * ma
    if len(scales) == n_exog:
        scales += (prior.scale,) * ma
    return replace(prior, exog_center=centers, exog_scale=scales)


def column_names(exog_names: tuple[str, ...], ma: int) -> list[str]:
    """The user's exog and then the residuals. A column that clashes with one of those gets a prefix."""
    residuals = [f"ma{lag}" for lag in range(1, ma + 1)]
    return [*(f"exog_{name}" if name in residuals else name for name in exog_names), *residuals]


class ARMASampler(NamedTuple):
    # Its exog is a table of its own, into which each step's residuals are written.
    linear: ARSampler
    order: int
    ma: int


class ARMABase(ARBase):
    """Its pipeline fills in missing values and widens the forecasts after them, so it needs no bridge."""

    kind = "arma"
    has_bridge = False
    gains_are_densities = False
    walks_scores = False

    def __init__(self, ma: int, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.ma = ma

    def to_state(self) -> State:
        return {"ma": self.ma} | super().to_state()

    def fuses_with(self, pipeline: Pipeline) -> bool:
        return False

    def sampler(self, trie: Trie, drawing: Drawing) -> Any:
        exog = np.zeros((drawing.horizon, len(self.exog_names)))
        if drawing.exog is not None:
            exog[:, : -self.ma] = drawing.exog[: drawing.horizon]
        return ARMASampler(super().sampler(trie, drawing._replace(exog=exog)), self.order, self.ma)

    @property
    def description(self) -> str:  # type: ignore[override]
        name = f"ARMA({self.order}, {self.ma})"
        return name if self.intercept else f"{name} without intercept"


@draw_value.register(ARMASampler)
def _draw_value(sampler: ARMASampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    exog = sampler.linear.exog
    for lag in range(sampler.ma):
        exog[visit.step, exog.shape[1] - sampler.ma + lag] = row[sampler.order + lag]
    widening = row[-1]
    value, loc, scale = draw_value(sampler.linear, visit, row[: sampler.order], widening * score)
    return value, loc, widening * scale
