"""Each series' own backtest within a joint one."""

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.evaluation.joint_walks import Followed, Leg, Walks, segment_pits, summary_of_draws
from bctx_fast.evaluation.plan import check_size
from bctx_fast.evaluation.run import Backtest
from bctx_fast.evaluation.samples import WIDTH
from bctx_fast.joint.mixtures import grouped, steps_of
from bctx_fast.utils.types import Floats


def series_backtests(walks: Walks, wanted: list[int]) -> dict[int, Backtest]:
    """The backtests of these series, by number. They are made together, as they share their simulations."""
    check_size(sum(len(leg.segment.origins) for leg in walks.legs) * len(wanted), walks.plan)
    followed = [_followed(walks, leg, wanted) for leg in walks.legs]
    summaries = [_summaries(walks, leg, own) for leg, own in zip(walks.legs, followed, strict=True)]
    return {
        series: walks.backtest(
            walks.history.kept.names[series],
            walks.values[:, series],
            [own[series] for own in followed],
            [own.get(series) for own in summaries],
        )
        for series in wanted
    }


def _followed(walks: Walks, leg: Leg, wanted: list[int]) -> dict[int, Followed]:
    """Each series' origins are those at which it was forecast, up to its last value."""
    segment = leg.segment
    steps = [leg.step(date) for date in segment.origins]
    mixture = Mixture.chain([step.margins() for step in steps])
    series_of_rows = np.concatenate([step.series for step in steps])
    dates_of_rows = np.repeat(segment.origins, [len(step.series) for step in steps])
    if leg.earlier is not None:
        earlier_pits = leg.earlier.series_pits()
        own_pits = walks.record(leg, range(segment.begin, segment.end)).series_pits()

    groups = grouped(mixture, series_of_rows, np.argsort(series_of_rows, kind="stable"))
    forecasts = {series: (dates_of_rows[rows], own) for series, rows, own in groups}
    no_rows = np.zeros(0, int)
    no_forecasts = (no_rows, steps_of(mixture, no_rows))

    followed = {}
    for series in wanted:
        dates, own_mixture = forecasts.get(series, no_forecasts)
        column = walks.values[:, series]
        last = np.flatnonzero(~np.isnan(column))[-1]
        rows = np.flatnonzero(dates <= last)
        origins = dates[rows]
        actual = column[origins[:, None] + np.arange(walks.plan.horizon)]
        pits = None if leg.earlier is None else segment_pits(earlier_pits[:, series], own_pits[:, series])
        followed[series] = Followed(origins, steps_of(own_mixture, rows), actual, pits)
    return followed


def _summaries(walks: Walks, leg: Leg, followed: dict[int, Followed]) -> dict[int, Floats]:
    """For each series, the summaries of its paths: shape (origins, horizon + 1, WIDTH). One step needs none."""
    horizon = walks.plan.horizon
    if horizon == 1:
        return {}
    summaries = {series: np.empty((len(own.origins), horizon + 1, WIDTH)) for series, own in followed.items()}
    for date, paths in walks.simulate(leg):
        for place, series in enumerate(leg.step(date).series.tolist()):
            if series in followed and date in followed[series].origins:
                own = followed[series]
                number = int(np.searchsorted(own.origins, date))
                sorted_pits = None if own.pits is None else own.pits.sorted_at(date - leg.segment.begin)
                summaries[series][number] = summary_of_draws(paths.of(place).samples, own.actual[number], sorted_pits)
    return summaries
