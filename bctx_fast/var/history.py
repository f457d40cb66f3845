"""What a fit knows of its series: an ordinary `History` for each, all moved along together."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.imputation import filled
from bctx_fast.features.revision import revised
from bctx_fast.features.transform import Transform, checked_transform
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats
from bctx_fast.var.columns import Columns
from bctx_fast.var.frames import Frame, Names, naming

# One transform for all series, or one for each by name. A series that is not named has none.
TransformSetting = str | Mapping[Any, str | None] | None
Transforms = list[Transform | None]


def checked_transforms(setting: TransformSetting, names: Names) -> Transforms:
    if not isinstance(setting, Mapping):
        return [checked_transform(setting)] * len(names)
    if unknown := [name for name in setting if name not in names]:
        raise InputError(f"transform names {unknown[0]!r}, which is no column. Use some of {list(names)!r:.200}.")
    return [checked_transform(setting.get(name)) for name in names]


def _loses_first_row(transform: Transform | None) -> bool:
    return transform is not None and transform.takes_differences and math.isnan(transform.last)


def trimmed(frame: Frame, transforms: Transforms, keeps_end: bool = False) -> Frame:
    """From the row at which every series has a modelled value and, unless it `keeps_end`, to the last that has any."""
    # A first change needs two rows.
    started = frame.from_complete_rows(2 if any(map(_loses_first_row, transforms)) else 1)
    return started if keeps_end else started.until_last_value()


def stacked(series: Sequence[Observed]) -> Observed:
    """Series with the same rows as one, whose values have shape (rows, series). A row that lacks any is not scored."""
    # Each series stays contiguous, for the passes that take its centre, scale and quantiles.
    values = np.array([each.values for each in series]).T
    variances = [each.imputed_variance for each in series if each.imputed_variance is not None]
    variance = np.max(variances, axis=0) if variances else None
    first = series[0]
    return Observed(values, labels=first.labels, skipped=first.skipped, imputed_variance=variance, absent=first.absent)


def unfilled(series: Sequence[Observed]) -> Floats:
    """Shape (rows, series), with NaN for each missing value."""
    return np.column_stack([each.unfilled() for each in series])


class NewRows(NamedTuple):
    """Rows that are ready for a posterior, series by series."""

    parts: list[Admitted]

    @property
    def series(self) -> list[Observed]:
        return [part.data for part in self.parts]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for part in self.parts for note in part.notes))

    def of(self, positions: Sequence[int]) -> Observed:
        """These series, stacked."""
        return stacked([self.parts[j].data for j in positions])


class FrameHistory(NamedTuple):
    """It is replaced and never changed, so a failed update leaves it as it was."""

    names: Names
    histories: list[History]

    @classmethod
    def begin(cls, frame: Frame, keep: bool, transforms: Transforms) -> tuple[Self, NewRows]:
        """The history of a `trimmed` frame, and its rows: placed on the calendar, transformed and imputed."""
        any_loses_first_row = any(map(_loses_first_row, transforms))
        histories = []
        parts = []
        for series, transform in zip(frame.series, transforms, strict=True):
            if any_loses_first_row and not _loses_first_row(transform):
                series = series.part(1)
            with naming(series.name):
                history, admitted = History.begin(series, keep, None, transform, lambda _: False)
            histories.append(history)
            parts.append(admitted)
        rows = _in_step(parts)
        return cls(frame.names, histories).appended(rows), rows

    def admit(self, frame: Frame) -> NewRows:
        """The rows of an update that are new."""
        parts = []
        for history, series in zip(self.histories, frame.series, strict=True):
            is_one_number = series.labels is None and len(series.values) == 1 and not math.isnan(series.values[0])
            with naming(series.name):
                parts.append(history.admit_one(series.values.item()) if is_one_number else history.admit(series, True))
        return _in_step(parts)

    def prepare(self, frame: Frame) -> NewRows:
        """Rows that are known to be new, such as a backtest's."""
        parts = []
        for history, series in zip(self.histories, frame.series, strict=True):
            with naming(series.name):
                parts.append(history.prepare(series))
        return _in_step(parts)

    def appended(self, rows: NewRows) -> Self:
        histories = [copy.copy(history) for history in self.histories]
        for history, admitted in zip(histories, rows.parts, strict=True):
            history.append(admitted)
        return self._replace(histories=histories)

    @property
    def transform(self) -> str | dict[Hashable, str | None] | None:
        """The name of the transform that all series have, or else each one's."""
        own = [history.transform and history.transform.name for history in self.histories]
        return own[0] if len(set(own)) == 1 else dict(zip(self.names, own, strict=True))

    @property
    def shared_transform(self) -> str | None:
        """The name of the transform, if all series have the same."""
        transform = self.transform
        return None if isinstance(transform, dict) else transform

    def everything(self, needed_by: str) -> list[Observed]:
        """Each whole series, as the posterior met it."""
        return [history.everything(needed_by) for history in self.histories]

    def imputed_variances(self, positions: Sequence[int], order: int, later: Floats) -> Floats:
        """The variance of each imputed value of these series, in the last `order` rows and then in some later ones.

        `later` has shape (rows, series), with NaN for a missing value. An observed value has the variance 0.
        """
        variances = np.zeros((order + len(later), len(positions)))
        for column, j in enumerate(positions):
            recent = self.histories[j].recent
            values = np.concatenate((recent, later[:, column]))
            if len(variances) and np.isnan(values[-len(variances) :]).any():
                variances[:, column] = _variances_over_gaps(values, recent)[-len(variances) :]
        return variances

    def revised(self, given: Frame) -> tuple[Frame, Transforms]:
        """The kept frame with these raw rows laid over it, `trimmed`, and the transforms that it starts from."""
        columns = []
        transforms = []
        for history, series in zip(self.histories, given.series, strict=True):
            with naming(series.name):
                revision = revised(history, series, True)
            data = revision.data
            rows = pd.RangeIndex(data.skipped, data.skipped + len(data.values))
            columns.append(pd.Series(data.values, rows if data.labels is None else data.labels))
            transforms.append(revision.transform)
        table = pd.concat(columns, axis=1, sort=not all(column.index.equals(columns[0].index) for column in columns))
        labels = None if data.labels is None else table.index
        frame = Frame.of(self.names, list(table.to_numpy().T), labels)
        if frame.part(0, 1).is_missing().any():
            transforms = [transform and Transform(transform.name) for transform in transforms]
        return trimmed(frame, transforms), transforms


class Training(NamedTuple):
    """What a fit is made from: a history that has taken in its rows, those of its modelled series, and warnings."""

    history: FrameHistory
    columns: Columns
    data: Observed
    notes: list[str]


def _in_step(parts: list[Admitted]) -> NewRows:
    if len({len(part.data.values) for part in parts}) > 1:
        raise InputError("These rows repeat the fit's last time in some columns and not in others. Give only new rows.")
    return NewRows(parts)


def _variances_over_gaps(values: Floats, recent: Floats) -> Floats:
    """The variance of each value's imputation, which grows along a gap until it is that of the `recent` values."""
    _, one_step = filled(np.zeros(0), values, False)
    rows = np.arange(len(values))
    steps_into_gap = rows - np.maximum.accumulate(np.where(np.isnan(values), -1, rows))
    return np.minimum(steps_into_gap * one_step, np.maximum(one_step, np.nanvar(recent)))
