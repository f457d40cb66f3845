"""The forecasts of every series of a pooled fit."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.panel.batch import Outcome, attempt, run_batches
from bctx_fast.panel.frames import stack
from bctx_fast.panel.many import ManyForecasts
from bctx_fast.panel.seeds import series_seed
from bctx_fast.pooled.ahead import SeriesAhead, first_steps
from bctx_fast.pooled.series import Pasts
from bctx_fast.pooled.tracker import PanelTracker
from bctx_fast.posterior.protocol import Request
from bctx_fast.results.forecast import Forecast, Origin, forecast_of
from bctx_fast.results.path_statistics import floored
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats


class Asked(NamedTuple):
    """One series' checked request, and the labels of its steps if the user gave them."""

    series: int
    request: Request
    labels: Any


class _Source(NamedTuple):
    """What each series' forecast is made from. It does not change when the fit is updated."""

    tracker: PanelTracker
    pasts: Pasts
    asked: Mapping[Any, Asked]
    # The first steps, in the order of the series' numbers, and each name's place there.
    firsts: Mixture
    places: Mapping[Any, int]
    pits: list[Floats] | None
    level: float

    def forecast(self, name: Any) -> Forecast:
        series, request, labels = self.asked[name]
        seed = series_seed(request.seed, name)
        sorted_pits = None if self.pits is None else np.sort(self.pits[series])
        paths = None
        if request.horizon > 1:
            noise = Noise(request.paths, request.horizon, seed, sorted_pits)
            paths = SeriesAhead(self.tracker, series).paths(request, noise)
        first = self.firsts.only(np.arange(self.firsts.n) == self.places[name])
        is_floored = bool(self.tracker.is_floored[series])
        origin = Origin(self.pasts.of(series), request.paths, seed, labels, is_floored, sorted_pits)
        return forecast_of(first, paths, origin)


class PooledForecasts(ManyForecasts):
    """Forecasts by name. A series' paths are simulated when its forecast is asked for, and are not kept.

    Each series' paths are drawn apart from the others', with the market's features on their expected path. So they
    give each series' own distribution, and say nothing of how the series move together. `Joint` does.
    """

    def __init__(
        self,
        tracker: PanelTracker,
        asked: Mapping[Any, Asked],
        pits: list[Floats] | None,
        level: float,
        workers: tuple[int, Executor | None],
    ) -> None:
        self.errors = {}
        self.warnings = {}
        in_order = sorted(asked, key=lambda name: asked[name].series)
        series = np.array([asked[name].series for name in in_order])
        requests = [asked[name].request for name in in_order]
        firsts = first_steps(tracker, series, [request.future for request in requests], requests[0].use_map)
        places = {name: at for at, name in enumerate(in_order)}
        self._source = _Source(tracker, Pasts(tracker), asked, firsts, places, pits, level)
        self._n_jobs, executor = workers
        # An executor may be closed by the time that the table is asked for.
        self._table = None if executor is None else self._tabulate(executor)

    def __getitem__(self, name: Any) -> Forecast:
        if name in self.errors:
            raise KeyError(f"{name!r} failed: {self.errors[name]}")
        return self._source.forecast(name)

    def __contains__(self, name: object) -> bool:
        return name in self._source.asked

    def __iter__(self) -> Iterator[Any]:
        return iter(self._source.asked)

    def __len__(self) -> int:
        return len(self._source.asked)

    def __repr__(self) -> str:
        return f"PooledForecasts({len(self)} series, {len(self.errors)} errors)"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each series and step: unique_id, ds, and the columns of `Forecast.to_frame`."""
        if self._table is None:
            self._table = self._tabulate(None)
        return self._table.copy()

    def _tabulate(self, executor: Executor | None) -> "pd.DataFrame":
        source = self._source
        asked = source.asked
        _, request, labels = next(iter(asked.values()))
        has_own_labels = any(each.labels is not labels for each in asked.values())
        if request.horizon == 1 and source.pits is None and not source.firsts.family.discrete and not has_own_labels:
            return self._first_step_table()
        sizes = [request.paths * request.horizon] * len(asked)
        names = {name: name for name in asked}
        outcomes = run_batches(_tabulate_each, names, sizes, (source,), "Forecasting", self._n_jobs, executor)
        return stack({name: outcome.result for name, outcome in outcomes.items() if outcome.error is None})

    def _first_step_table(self) -> "pd.DataFrame":
        """All series at once, which spares a daily job thousands of small frames."""
        source = self._source
        mean, variance = source.firsts.moments()
        tail = (1 - source.level) / 2
        is_floored = source.tracker.is_floored[sorted(asked.series for asked in source.asked.values())]
        columns = {"mean": floored(mean, is_floored), "variance": variance, "volatility": np.sqrt(variance)}
        columns["lower"] = floored(source.firsts.quantile(tail), is_floored)
        columns["upper"] = floored(source.firsts.quantile(1 - tail), is_floored)
        places = [source.places[name] for name in self]
        keys = {"unique_id": list(self), "ds": self._first_label().repeat(len(places))}
        return pd.DataFrame(keys | {name: column[places] for name, column in columns.items()})

    def _first_label(self) -> "pd.Index":
        """The label of the next date, which all series share."""
        first = next(iter(self))
        following = self._source.pasts.frontier.future(1)
        if following is None or self._source.asked[first].labels is not None:
            return self[first].index
        return following


def _tabulate_each(shared: tuple[_Source], names: list[Any]) -> list[Outcome]:
    (source,) = shared
    return [attempt(lambda name: source.forecast(name).to_frame(source.level), name) for name in names]
