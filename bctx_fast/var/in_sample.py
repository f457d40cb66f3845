"""The kept frame, beside its states and distributions under the MAP tree."""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.records import Residuals
from bctx_fast.results.in_sample import InSample
from bctx_fast.utils.types import Floats
from bctx_fast.var.history import stacked, unfilled


class FrameInSample(InSample):
    """`values` has the modelled series from row `start`, with NaN where one is missing."""

    def __init__(self, tracker: Tracker, series: list[Observed]) -> None:
        super().__init__(tracker, stacked(series))
        self.names = [each.name for each in series]
        self.values = unfilled(series)[self.start :]

    def residuals(self) -> Floats:
        """Shape (rows, series). Each row's distribution is one normal."""
        parameters = self.mixture.parameters
        deviations = np.sqrt(np.diagonal(parameters["scale"], axis1=1, axis2=2))
        return (self.values - parameters["loc"]) / deviations

    def errors_by_series(self) -> list[Residuals]:
        from scipy.special import ndtr

        present = [residuals[~np.isnan(residuals)] for residuals in self.residuals().T]
        return [Residuals(name, own, ndtr(own)) for name, own in zip(self.names, present, strict=True)]
