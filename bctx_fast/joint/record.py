"""A model's one-step joint forecasts of past dates, whose PIT values calibrate its next ones."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bctx_fast.distributions.calibration import WINDOW
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.joint.books import Book, unit_profits
from bctx_fast.joint.protocol import JointModel, JointStep, WalkOptions, modelled_values
from bctx_fast.joint.scenarios import Sampling
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.results.pits import FEWEST_TRAINING_VALUES
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import checkpoint, collect_warnings
from bctx_fast.utils.types import Floats

# The scenarios of a portfolio on each past date. They give its 1% quantile to about 1%.
SCENARIOS_PER_DATE = 1024


class Record(NamedTuple):
    """Forecasts of some dates, each made before that date was learnt, and the values that came."""

    steps: Sequence[JointStep]
    # By date and series, after the transform.
    values: Floats
    transform: str | None
    # The number of each date.
    dates: Sequence[int]

    @classmethod
    def latest(cls, model: JointModel, history: PanelHistory, options: WalkOptions) -> Self:
        """That of the panel's last dates, from a training that has not seen them."""
        n = len(history.kept.labels)
        if not history.keeps_all:
            raise InputError("calibrate=True needs the panel, which this fit did not keep. Fit with keep_data=True.")
        if n < FEWEST_TRAINING_VALUES:
            raise InputError(
                f"calibrate=True needs at least {FEWEST_TRAINING_VALUES} training dates, and there are {n}. "
                "Leave it out."
            )
        count = min(WINDOW, n // 2)
        begin = history.n_dates - count
        with collect_warnings():
            walk = model._walk(history, begin, options)
        return cls(walk.steps, modelled_values(history)[-count:], history.transform, range(begin, history.n_dates))

    def series_pits(self) -> Floats:
        """The PIT values by date and series. NaN where there is no value or no forecast."""
        pits = np.full(self.values.shape, np.nan)
        for date, step in enumerate(self.steps):
            own = self.values[date, step.series]
            if len(own):
                pits[date, step.series] = np.where(np.isnan(own), np.nan, step.margins().cdf(np.nan_to_num(own)))
        return pits

    def book_forecasts(self, amounts: Floats, seed: int) -> tuple[list[Mixture], Floats]:
        """A portfolio's forecast and its profit on each date, for amounts by series, or by date and series.

        Both are of the positions that have a value on that date. If none has, the profit is NaN.
        """
        amounts = np.broadcast_to(amounts, self.values.shape)
        has_value = ~np.isnan(self.values)
        gains = unit_profits(np.nan_to_num(self.values)[None], self.transform)[0]
        forecasts = []
        profits = np.full(len(self.steps), np.nan)
        for date, step in enumerate(self.steps):
            checkpoint()
            book = Book.of(amounts[date], step, self.transform, has_value[date])
            if len(book.places):
                profits[date] = gains[date, step.series[book.places]] @ book.amounts
            else:
                book = Book.of(amounts[date], step, self.transform)
            forecasts.append(book.first_step(step, Sampling(SCENARIOS_PER_DATE, seed, self.dates[date])))
        return forecasts, profits

    def book_pits(self, amounts: Floats, seed: int) -> Floats:
        """The PIT values of a portfolio, on the dates on which it has a profit."""
        forecasts, profits = self.book_forecasts(amounts, seed)
        scored = np.flatnonzero(~np.isnan(profits))
        if not len(scored):
            return np.zeros(0)
        return Mixture.chain([forecasts[date] for date in scored]).cdf(profits[scored])
