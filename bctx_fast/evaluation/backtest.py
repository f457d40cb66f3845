"""Walk-forward evaluation: forecast each value from the earlier ones alone."""

import numbers
from typing import Any

import numpy as np

from bctx_fast._data.labels import comparable
from bctx_fast._data.series import Observed, Shape, observe
from bctx_fast._data.streams import join
from bctx_fast._distributions.mixture import Mixture
from bctx_fast._utils import checks
from bctx_fast._utils.errors import InputError
from bctx_fast._utils.runtime import Progress, collect_warnings, warn
from bctx_fast._utils.times import is_dated
from bctx_fast._utils.workers import Spreading
from bctx_fast.evaluation.distributions import Mixtures, Replay
from bctx_fast.evaluation.run import Forecasts, Targets, backtest_of
from bctx_fast.models.base import Model, checked_model
from bctx_fast.panel.batch import is_many, run_many
from bctx_fast.posterior.protocol import Posterior, walk_forward
from bctx_fast.results.requests import METHODS

# Longer walks keep no mixtures.
_KEPT_CHUNKS = 4


def backtest(
    model: Model,
    y: Any,
    test_start: Any = None,
    method: str = "average",
    refit_every: int = 1,
    *,
    exog: Any = None,
    context: Any = None,
    hold_back: int | None = None,
    transform: str | None = None,
    n_jobs: int = -1,
    executor: Any = None,
) -> Any:
    """Fit on the values before `test_start`, then forecast each later one in turn.

    test_start: a position (from the end if negative) or a date; by default the middle.
    refit_every: how often the nodes take in new values. Contexts and lags advance at every step.

    Thresholds, the prior's scale and any candidates are fixed from the training values.
    Returns a `Backtest`, or for many series (as in `fit_many`) their `Results`.
    """
    checked_model(model)
    use_map = checks.one_of("method", method, METHODS) == "map"
    refit_every = checks.whole("refit_every", refit_every, 1)
    if is_many(y):
        options = {
            "test_start": test_start,
            "method": method,
            "refit_every": refit_every,
            "hold_back": hold_back,
            "transform": transform,
        }
        return run_many(backtest, model, y, exog, context, options, n_jobs, executor)
    data, alphabet = model._observe(y, exog, context)
    start = _position(test_start, data)
    if alphabet is not None:
        # An alphabet, like any default, may come from the training values alone.
        training = data.values[:start]
        alphabet = model._alphabet([alphabet.decode(training[~np.isnan(training)])])
        data = observe(y, exog, context, Shape(alphabet, None, model._wide_context))
    with collect_warnings() as notes, Spreading(n_jobs, executor):
        history, admitted = model._begin(data.part(0, start), alphabet, False, transform)
        posterior = model._fit_rows(history, admitted._replace(notes=()), hold_back)._posterior
    test, _, test_notes = history.prepare(data.part(start))
    index = range(test.skipped, test.skipped + len(data.values) - start) if data.labels is None else data.labels[start:]
    targets = Targets(test.given(test.unfilled()).copy(), index, data.name, alphabet=alphabet)
    for note in (*notes, *admitted.notes, *test_notes):
        warn(note)
    return backtest_of(model, targets, one_step(posterior, test, refit_every, use_map))


def _position(test_start: Any, data: Observed) -> int:
    n = len(data.values)
    if test_start is None:
        start = n // 2
    elif isinstance(test_start, numbers.Real):
        given = checks.whole("test_start", test_start, -n)
        start = n + given if given < 0 else given - data.skipped
    else:
        if not is_dated(data.labels):
            raise InputError(f"test_start is {test_start!r}, but the series has no dates. Give a position.")
        start = int(data.labels.searchsorted(comparable(test_start, data.labels)))
    if not 0 < start < n:
        raise InputError(
            f"test_start={test_start!r} leaves no {'training' if start <= 0 else 'test'} values among these {n:,}. "
            "Choose a point inside the series."
        )
    return start


def one_step(posterior: Posterior, test: Observed, refit_every: int, use_map: bool) -> Forecasts:
    """A long walk keeps only its scores, and is made again when quantiles are asked for."""
    n, bare = len(test.values), test._replace(labels=None)
    posterior.check_room(test)
    replay = None
    if posterior.walks and n > _KEPT_CHUNKS * posterior.steps_per_chunk:
        replay = Replay(posterior.copy(), join([bare]), refit_every, use_map)
    figures, mixtures, done = np.empty((3, n)), [], 0
    with Progress("Backtesting", n) as progress:
        for steps in walk_forward(posterior, bare, refit_every, use_map, scores_only=replay is not None):
            rows = slice(done, done := done + len(steps.mean))
            figures[0, rows], figures[1, rows], figures[2, rows] = steps.mean, steps.variance, steps.log_density
            if replay is None and steps.mixture is not None:
                mixtures.append(steps.mixture.compact())
            progress.advance(len(steps.mean))
    parts = [Mixture.chain(mixtures[at : at + 512]) for at in range(0, len(mixtures), 512)]
    distributions = Mixtures(replay or parts, None if test.absent is None else ~test.absent)
    return Forecasts(test.given(figures[0]), test.given(figures[1]), test.given(figures[2]), distributions)
