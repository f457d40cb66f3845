"""The base "ar", which takes one of three forms to suit a series: plain, on an asinh scale, or for tied values."""

from typing import Any, Self

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, read_only
from bctx_fast.distributions.asinh_t import Asinh, AsinhT
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import PathStore
from bctx_fast.features import automatic
from bctx_fast.features.automatic import Features
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.terms import Terms
from bctx_fast.forest.likelihoods.deviation import MatchedScale
from bctx_fast.forest.likelihoods.mean import Mean, MeanForest
from bctx_fast.forest.posterior import Forest, Quantity
from bctx_fast.forest.spikes import asinh_scale
from bctx_fast.forest.ties import ties_of
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, State

# A step of a spiky series must be this many times larger than that of another to count as wild. Otherwise a record
# spike of two rows would be taken for a level shift.
_SPIKE_TOLERANCE = 3.0


class AutoMeanForest(MeanForest):
    """What `BCTForest("ar")` names. A pooled forest always takes the plain form."""

    warm_up_samples = ("regimes", "counts")

    @classmethod
    def suited_to(cls, data: Observed) -> type[Forest]:
        ties = ties_of(data.present(data.values))
        if ties is not None:
            warn(ties.warning)
            return TiedForest
        return MeanForest if asinh_scale(data) is None else AsinhForest


class TiedForest(MeanForest):
    """For ticks, counts and intermittent series. Its t has the variance of the errors."""

    kind = "tied forest"

    def quantities(self) -> list[Quantity]:
        mean, scale = super().quantities()
        return [mean, scale._replace(likelihood=MatchedScale())]

    @property
    def _df(self) -> Floats:
        return super()._df[:1]


class CompressedMean(Mean):
    """The mean of a spiky series on its asinh scale."""

    kind = "compressed mean"
    # Tuned on hourly power prices.
    recipe = Mean.recipe._replace(prior_rows=100.0)

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return automatic.for_mean(terms, _SPIKE_TOLERANCE)


class AsinhForest(MeanForest):
    """For spiky series. Its boosters see the values on an asinh scale, and its forecasts are of the values."""

    kind = "asinh forest"
    warp: Asinh

    def __init__(self, warp: tuple[float, float, float], **state: Any) -> None:
        super().__init__(**state)
        self.warp = Asinh(*warp)
        self.family = AsinhT(self.warp)

    @classmethod
    def untrained(cls, data: Observed, alphabet: Alphabet | None) -> Self:
        warp = asinh_scale(data)
        assert warp is not None
        return cls(warp)

    def to_state(self) -> State:
        return super().to_state() | {"warp": tuple(self.warp)}

    def quantities(self) -> list[Quantity]:
        mean, scale = super().quantities()
        return [mean._replace(likelihood=CompressedMean()), scale]

    def series_for(self, number: int, data: Observed, earlier: list[Floats]) -> Observed:
        compressed = data._replace(values=read_only(self.warp.compressed(data.values)))
        return super().series_for(number, compressed, earlier)

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        own = PathStore(request.horizon, request.paths)
        super().simulate(cursor, request, noise, own)
        # A step at a time, so that memory stays near that of the paths.
        for step in own.paths.samples:
            np.copyto(step, self.warp.expanded(step))
        store.add(own.paths)

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        scale = f"asinh about {self.warp.centre:.4g} with width {self.warp.width:.3g}, since the series is spiky"
        return {"scale": scale} | super().findings(cursor)
