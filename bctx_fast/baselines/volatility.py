"""Baselines for returns."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, quietly, student_steps
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.types import Floats

# Origins that `arch` simulates in one call.
_TOGETHER = 32


@dataclass(frozen=True)
class HistoricalSimulation(Baseline):
    """Draws from the last `window` values. It has no density."""

    window: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("window", self.window, 2)

    def _forecasts(self, span: Span) -> tuple[None, Iterator[Ahead]]:
        def paths(origin: int) -> Ahead:
            past = span.y[max(origin - self.window, 0) : origin]
            copies = 1 if span.horizon == 1 else -(-span.paths // len(past))
            return Ahead(span.rng.permuted(np.tile(past, (span.horizon, copies)), axis=1))

        return None, map(paths, span.origins.tolist())


class _FromArch(Baseline):
    @abstractmethod
    def _build(self, x: Floats) -> Any: ...

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        # Its optimiser works best where the variance is near 1.
        unit = float(span.y[: span.origins[0]].std()) or 1.0
        x = span.y / unit
        with quietly():
            model = self._build(x[: span.origins[0]])
            estimates = model.fit(disp="off", show_warning=False).params.to_numpy()
            # The value at an origin is only a placeholder: its mean and variance are of earlier ones.
            padded = np.append(x[: span.origins[-1]], 0.0)
            filtered = self._build(padded).fix(estimates)
        shape = estimates[len(estimates) - model.distribution.num_params :]
        df, skew = (*shape, 0.0)[:2] if len(shape) else (math.inf, 0.0)
        errors = Errors(float(df), float(skew))
        stretch, shapes = (
            unit / math.sqrt(errors.variance),
            {"df": np.full((1, 1), df)} | ({"skew": np.full((1, 1), skew)} if skew else {}),
        )

        def paths() -> Iterator[Ahead]:
            for origins in np.split(span.origins, np.flatnonzero(np.diff(span.origins // _TOGETHER)) + 1):
                with quietly():
                    fixed = self._build(x[: origins[-1]]).fix(estimates)
                    fixed.model.distribution = type(fixed.model.distribution)(seed=span.rng)
                    options = {
                        "start": origins[0] - 1,
                        "method": "simulation",
                        "simulations": span.paths,
                        "reindex": False,
                    }
                    drawn = fixed.forecast(horizon=span.horizon, **options).simulations
                for row in origins - origins[0]:
                    values, scale = unit * drawn.values[row].T, stretch * np.sqrt(drawn.residual_variances[row].T)
                    loc = values - unit * drawn.residuals[row].T - errors.mean * scale
                    yield Ahead(values, None, StudentT(), {"loc": loc, "scale": scale} | shapes)

        scale = stretch * np.asarray(filtered.conditional_volatility)[span.origins]
        loc = unit * (padded - np.asarray(filtered.resid))[span.origins] - errors.mean * scale
        return student_steps(loc, scale, errors.df, errors.skew), paths()


@dataclass(frozen=True)
class GARCH(_FromArch):
    """By `arch`; o=1 makes it GJR.

    dist: "normal", "t" or "skewt".
    mean: "zero", "constant", or "ar" for one lag.
    vol: "GARCH" or "EGARCH".
    """

    p: int = 1
    o: int = 0
    q: int = 1
    dist: str = "normal"
    mean: str = "zero"
    vol: str = "GARCH"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("p", 1), ("o", 0), ("q", 0)):
            checks.whole(name, getattr(self, name), least, 50)
        for name, choices in (
            ("dist", ("normal", "t", "skewt")),
            ("mean", ("zero", "constant", "ar")),
            ("vol", ("GARCH", "EGARCH")),
        ):
            checks.one_of(name, getattr(self, name), choices)

    @property
    def _fewest(self) -> int:
        return 80

    def _build(self, x: Floats) -> Any:
        from arch import arch_model

        return arch_model(
            x, None, self.mean, int(self.mean == "ar"), self.vol, self.p, self.o, self.q, dist=self.dist, rescale=False
        )


@dataclass(frozen=True)
class EWMA(_FromArch):
    """RiskMetrics, by `arch`: normal errors about 0, whose variance keeps this share of itself at each step."""

    decay: float = 0.94

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("decay", self.decay)

    @property
    def _fewest(self) -> int:
        """`arch` starts the variance from the first 75 values."""
        return 80

    def _build(self, x: Floats) -> Any:
        from arch.univariate import EWMAVariance, ZeroMean

        return ZeroMean(x, volatility=EWMAVariance(self.decay), rescale=False)
