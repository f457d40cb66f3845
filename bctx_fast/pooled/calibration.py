"""Each series' latest one-step PIT values, from forecasts that were made before their values were learnt."""

import numpy as np

from bctx_fast.distributions.calibration import WINDOW
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.learner import Pooling, Walk
from bctx_fast.pooled.tracker import Forecasts, train
from bctx_fast.results.pits import FEWEST_TRAINING_VALUES, next_pits
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats


def with_forecasts(pits: list[Floats], count: int, forecasts: list[Forecasts]) -> list[Floats]:
    """The latest PIT values of each of `count` series, once those of these forecasts are added."""
    pits = pits + [np.zeros(0)] * (count - len(pits))
    for block in forecasts:
        is_known = ~np.isnan(block.values)
        series = block.series[is_known]
        new = next_pits(block.mixture, np.nan_to_num(block.values))[is_known]
        ends = np.bincount(series, minlength=count).cumsum()
        by_series = np.split(new[np.argsort(series, kind="stable")], ends[:-1])
        pits = [np.append(earlier, own)[-WINDOW:] for earlier, own in zip(pits, by_series, strict=True)]
    return pits


def _walked(pooling: Pooling, history: PanelHistory, split: int, hold_back: int, pits: list[Floats]) -> list[Floats]:
    """`pits`, and then the PIT values of the dates from `split` on, from a fit of the dates before it."""
    with collect_warnings():
        _, forecasts = train(pooling, history.until(split), hold_back).advance(history, Walk())
    return with_forecasts(pits, len(history.kept.names), forecasts)


def training_pits(pooling: Pooling, history: PanelHistory, hold_back: int) -> list[Floats]:
    """Those of the last training dates, from a fit that has not seen them."""
    n = len(history.kept.labels)
    if n < FEWEST_TRAINING_VALUES:
        raise InputError(
            f"calibrate=True needs at least {FEWEST_TRAINING_VALUES} training dates, and there are {n}. Leave it out."
        )
    return _walked(pooling, history, history.n_dates - min(WINDOW, n // 2), hold_back, [])


def latest_pits(pooling: Pooling, history: PanelHistory, trained: int, hold_back: int) -> list[Floats]:
    """Those that a backtest from the end of the training dates would hold at the end of the panel."""
    if not history.keeps_all:
        raise InputError("calibrate=True needs the panel, which this fit did not keep. Fit again with keep_data=True.")
    pits = training_pits(pooling, history.until(trained), hold_back)
    return pits if trained == history.n_dates else _walked(pooling, history, trained, hold_back, pits)
