"""BCT-AR at depth 10, with threshold 0 and the default prior."""

import numpy as np

import bctx_fast as bx

from .common import MILLION, ar2, best_times, extra_megabytes, in_units, over_b, python, ratio

MODEL = bx.BCTAR(thresholds=0.0)


def _fit(model):
    y = ar2(MILLION)
    return over_b(lambda: model.fit(y).map_tree(), model.order)


@in_units("B; target 0.3")
def track_fit_order_2():
    return _fit(MODEL)


@in_units("B; target 0.3")
def track_fit_order_5():
    return _fit(bx.BCTAR(5, thresholds=0.0))


@in_units("B")
def track_fit_median_threshold():
    return _fit(bx.BCTAR())


@in_units("B")
def track_fit_four_symbols():
    return _fit(bx.BCTAR(thresholds=[-0.75, 0.0, 0.75]))


@in_units("B; target 35")
def track_backtest():
    y = ar2(MILLION + 1000)
    return over_b(lambda: bx.backtest(MODEL, y, 1000).log_score, 2, rounds=5)


def _steps_after(n):
    fit, values = MODEL.fit(ar2(n)), ar2(1000, seed=1).tolist()
    return lambda: [fit.update(value).forecast().mean for value in values]


@in_units("after 1e7 over after 1e4; target 1.5")
def track_update_growth():
    return ratio(_steps_after(10 * MILLION), _steps_after(10_000))


@in_units("microseconds; aim 50")
def track_update_and_forecast():
    return 1e3 * best_times([_steps_after(10_000)], 15)[0]


@in_units("1e7 over 1e6; target 12")
def track_fit_growth():
    long, short = ar2(10 * MILLION), ar2(MILLION)
    return ratio(lambda: MODEL.fit(long), lambda: MODEL.fit(short))


def _memory(keep_data):
    setup = "y = bx.simulate('sim1', 10**7, 0); model = bx.BCTAR(thresholds=0); model.fit(y[:1000])"
    return extra_megabytes(setup, f"model.fit(y, keep_data={keep_data})")


@in_units("MB; target 100")
def track_memory_without_data():
    return _memory(False)


@in_units("MB; target 180")
def track_memory_with_data():
    return _memory(True)


@in_units("over importing numba and pandas; target 2")
def track_second_process():
    code = "import numpy as np, bctx_fast as bx; bx.BCTAR().fit(np.random.default_rng(0).normal(size=1000)).map_tree()"
    return ratio(lambda: python(code), lambda: python("import numba, pandas"), rounds=5)


@in_units("times faster on two threads; target 1.6")
def track_threads():
    y = np.tile(ar2(MILLION), 100)
    return ratio(lambda: MODEL.fit(y, n_jobs=1), lambda: MODEL.fit(y, n_jobs=2), 5)


@in_units("reads of the data")
def track_over_one_read(work):
    y = ar2(MILLION)
    return ratio(lambda: _WORK[work](y), y.max, 5)


_WORK = {
    "fit, order 2": lambda y: MODEL.fit(y, keep_data=False),
    "fit, order 5": lambda y: bx.BCTAR(5, thresholds=0.0).fit(y, keep_data=False),
    "fit, four symbols": lambda y: bx.BCTAR(thresholds=[-0.75, 0.0, 0.75]).fit(y),
    "backtest, order 2": lambda y: bx.backtest(MODEL, y, 1000).log_score,
    "backtest, order 5": lambda y: bx.backtest(bx.BCTAR(5, thresholds=0.0), y, 1000).log_score,
    "search": lambda y: bx.select(MODEL, y, grid=1000, n_jobs=1),
}
track_over_one_read.params = [list(_WORK)]
