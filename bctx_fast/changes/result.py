"""The result of `change_points`."""

import os
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from bctx_fast.changes.search import Segmentations
from bctx_fast.changes.segmenter import Description, Segmenter, Span
from bctx_fast.features.transform import NAMES
from bctx_fast.results.fit import Fit
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.types import Floats, Ints

if TYPE_CHECKING:
    from bctx_fast.changes.pictures import Picture
    from bctx_fast.report.findings import Report

# `count` stops at the last number of changes that has this probability.
_LEAST_COUNT_PROBABILITY = 1e-15
# The repr lists this many positions.
_MOST_LISTED = 10


class ChangePoints:
    """The posterior over the segmentations of a series. Made by `change_points`."""

    def __init__(self, segmenter: Segmenter, posterior: Segmentations) -> None:
        self._segmenter = segmenter
        self._series = segmenter.series
        self._posterior = posterior
        self._rows = segmenter.places[posterior.changes]

    def __repr__(self) -> str:
        listed = ", ".join(map(str, self.positions[:_MOST_LISTED].tolist()))
        if len(self._rows) > _MOST_LISTED:
            listed += f", ... {len(self._rows):,} in all"
        return f"ChangePoints(positions=[{listed}])"

    @property
    def positions(self) -> Ints:
        """The position in y of the first value of each new segment, in the most probable segmentation."""
        return self._series.positions(self._rows)

    @property
    def labels(self) -> "pd.Index":
        """The labels of y at `positions`, such as dates. For a series with none, the positions."""
        return self._series.labels(self.positions)

    @property
    def probability(self) -> "pd.Series | Floats":
        """For each value of y, the probability that a new segment starts there: a Series if y was one."""
        labels = self._series.given_labels
        probability = self._by_position.copy()
        return probability if labels is None else pd.Series(probability, labels, name="probability")

    @property
    def count(self) -> "pd.Series":
        """The posterior probability of each number of changes, from 0."""
        return pd.Series(self._count, name="probability", copy=True).rename_axis("changes")

    @cached_property
    def fits(self) -> list[Fit]:
        """A `Fit` of each segment, made when first asked for. With no model, each is an AR(1)."""
        return [self._segmenter.fit(span) for span in self._spans]

    @property
    def penalty(self) -> float:
        """The cost of a change in nats, as given or estimated."""
        return self._posterior.penalty

    @property
    def is_exact(self) -> bool:
        """Whether every segmentation was counted. On a long series the improbable ones are left out."""
        return self._posterior.is_exact

    @property
    def periods(self) -> tuple[float, ...]:
        """The length in rows of each season that was taken out. With a model there is none."""
        return self._segmenter.periods

    @property
    def outliers(self) -> Ints:
        """The positions of the wild values that were set aside. With a model there is none."""
        return self._series.positions(self._segmenter.wild_rows)

    def to_frame(self) -> "pd.DataFrame":
        """The most probable segmentation.

        Returns
        -------
        DataFrame
            A row for each segment. `start` and `end` are the labels of its first and last values, `position` is that
            of the first, and `length` counts its values. `probability` is as in `intervals`. Then come
            its figures, its `description`, and in `change` how it differs from the segment before.
        """
        edges = self._series.edges(self._rows)
        starts = edges[:-1]
        stops = edges[1:]
        frame = pd.DataFrame(
            {
                "start": self._series.labels(starts),
                "end": self._series.labels(stops - 1),
                "position": starts,
                "length": stops - starts,
                "probability": [np.nan, *(interval.probability for interval in self._posterior.intervals)],
            }
        )
        frame = frame.join(pd.DataFrame([description.figures for description in self._descriptions]))
        frame["description"] = [description.words for description in self._descriptions]
        frame["change"] = [description.change for description in self._descriptions]
        return frame.rename_axis("segment")

    def intervals(self) -> "pd.DataFrame":
        """How sure each change is, and when it may have been.

        Returns
        -------
        DataFrame
            A row for each change, by its label. `earliest` and `latest` are the labels of its 95% credible interval,
            given the changes beside it. `probability` is that of a change in that interval, over all segmentations.
        """
        intervals = self._posterior.intervals
        by_row = self._series.positions(self._segmenter.places)
        columns = {
            "position": self.positions,
            "earliest": self._series.labels(by_row[[interval.earliest for interval in intervals]]),
            "latest": self._series.labels(by_row[[interval.latest for interval in intervals]]),
            "probability": np.array([interval.probability for interval in intervals]),
        }
        return pd.DataFrame(columns).set_axis(self.labels.to_flat_index().rename("change"))

    def summary(self) -> "Report":
        """The changes and the segments, in words and tables.

        Returns
        -------
        Report
            Print it, or export its tables.
        """
        from bctx_fast.changes.reporting import Findings, report_of

        findings = Findings(
            name=self._series.data.name,
            segments=self.to_frame(),
            intervals=self.intervals(),
            counts=self.count,
            tables=self._segmenter.tables(self._spans),
            periods=self.periods,
            outlier_labels=self._series.labels(self.outliers).tolist(),
            warnings=self._series.notes,
            settings=self._settings(),
            picture=self._picture,
            figures=self._figures,
        )
        return report_of(findings)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary and its charts as one self-contained HTML page.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        self.summary().write_page(path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the series with its segments, and below it the probability of a change at each value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the series alone, or two Axes for both panels.

        Returns
        -------
        matplotlib.axes.Axes
            The panel with the series.
        """
        from bctx_fast.changes.pictures import plot_changes

        return plot_changes(self._picture(), ax)

    @cached_property
    def _by_position(self) -> Floats:
        probability = np.zeros(self._series.length)
        probability[self._series.positions(self._segmenter.places)] = self._posterior.probability()
        return probability

    @cached_property
    def _count(self) -> Floats:
        count = self._posterior.count()
        most = max(np.flatnonzero(count >= _LEAST_COUNT_PROBABILITY)[-1], len(self._rows))
        return count[: most + 1]

    @cached_property
    def _spans(self) -> list[Span]:
        return list(pairwise([0, *self._rows.tolist(), len(self._series.data.values)]))

    @cached_property
    def _descriptions(self) -> list[Description]:
        return self._segmenter.describe(self._spans)

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"values": self._series.length}
        if self._series.history.transform is not None:
            settings["modelled as"] = NAMES[self._series.history.transform.name]
        settings |= self._segmenter.settings()
        settings["penalty in nats"] = self.penalty
        settings["posterior"] = "exact" if self.is_exact else "over the probable segmentations"
        return settings

    def _figures(self) -> dict[str, Any]:
        """The keys of the JSON that mirror the attributes."""
        return {
            "positions": self.positions,
            "labels": self.labels.tolist(),
            "probability": self._by_position,
            "count": self.count.to_dict(),
            "segments": self.to_frame().to_dict("records"),
            "penalty": self.penalty,
            "is_exact": self.is_exact,
            "periods": self.periods,
            "outliers": self.outliers,
        }

    def _picture(self) -> "Picture":
        from bctx_fast.changes.pictures import Picture

        series = self._series
        values = np.full(series.length, np.nan)
        edges = series.edges(self._rows)
        values[edges[0] : edges[-1]] = series.data.given(series.data.unfilled())
        alphabet = series.history.alphabet
        return Picture(
            name=series.data.name,
            values=values,
            labels=series.given_labels,
            symbols={} if alphabet is None else dict(zip(alphabet.support.tolist(), alphabet.labels, strict=True)),
            probability=self._by_position,
            edges=edges,
            lines=[description.line for description in self._descriptions],
            outliers=self.outliers,
        )
