"""The report of a calibrated backtest of 10,000 origins, over that backtest with its test of the shortfall."""

import tempfile
from pathlib import Path

import bctx_fast as bx

from .common import in_units, ratio

_TRAINING = 2000
_ORIGINS = 10_000


def _over_the_backtest(work):
    returns = bx.simulate("arch_b", _TRAINING + _ORIGINS, seed=0)

    def backtest():
        return bx.backtest(bx.BCTVolatility(), returns, _TRAINING, calibrate=True)

    return ratio(lambda: work(backtest()), lambda: backtest().es_test(), rounds=2)


@in_units("over the backtest and one test of its shortfall")
def track_printed_summary():
    return _over_the_backtest(lambda run: repr(run.summary()))


@in_units("over the backtest and one test of its shortfall")
def track_page():
    with tempfile.TemporaryDirectory() as folder:
        return _over_the_backtest(lambda run: run.report(Path(folder, "page.html")))
