"""What a fit remembers of its series: the values, their labels, and which new ones it already holds."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast._data.series import Observed
from bctx_fast._types import Floats

# Without keep_data, this many dated values are kept to recognise repeats and revisions.
_REMEMBERED = 256
_RECENT_LABELS = 64
_LOOSE_PIECES = 1024


class Frontier(NamedTuple):
    """The last labels seen, and how many unlabelled values have come since."""

    labels: Any = None
    unlabelled: int = 0

    def future(self, n: int, guess: bool = True) -> Any:
        if self.labels is None:
            return None
        from bctx_fast._data.dates import continued

        labels = continued(self.labels, self.unlabelled + n, guess)
        return None if labels is None else labels[self.unlabelled :]


class History:
    """Appending never copies what is already held, so an update costs the same at any length."""

    def __init__(self, data: Observed, keep: bool, private: bool = False) -> None:
        """`private` says that nobody else can change `data`, so that it needs no copy."""
        self.name, self.exog_names, self.has_context = data.name, data.exog_names, data.context is not None
        self.complete = keep
        self.dated = self.ticks = False
        if data.labels is not None:
            from bctx_fast._data.dates import is_dated

            self.dated = is_dated(data.labels)
        self.first_label = data.labels[:1].copy() if data.labels is not None else None
        self.frontier = Frontier()
        # Each block has a row for y, for each column of exog, and for the context.
        self.blocks: list[Floats] = []
        self.loose = 0
        self.labels: list[Any] = []
        self.append(data, private)

    def append(self, data: Observed, private: bool = False) -> None:
        labels = data.labels if self.first_label is not None else None
        if labels is not None and self.frontier.labels is not None and not self._continues(labels):
            labels = None
        if labels is None:
            self.frontier = Frontier(self.frontier.labels, self.frontier.unlabelled + len(data.values))
        else:
            self._append_labels(labels)
        if not self.complete and not self.dated:
            return
        kept = data if self.complete else data.part(max(0, len(data.values) - _REMEMBERED))
        self.blocks.append(_block(kept, private))
        self.loose += 1
        if not self.complete:
            self.blocks = [np.concatenate(self.blocks, axis=1)[:, -_REMEMBERED:]]
        elif self.loose > _LOOSE_PIECES:
            self.blocks[-_LOOSE_PIECES:] = [np.concatenate(self.blocks[-_LOOSE_PIECES:], axis=1)]
            self.loose = 0

    def _continues(self, labels: Any) -> bool:
        """Whether these labels carry on from the fit's; a fresh 0, 1, 2 does not."""
        if self.dated or self.first_label.dtype.kind in "iu":  # type: ignore[union-attr]
            from bctx_fast._data.dates import is_dated

            if self.dated:
                return is_dated(labels)
            return labels.dtype.kind in "iu" and labels[0] > self.frontier.labels[-1]
        return True

    def _append_labels(self, labels: Any) -> None:
        recent = labels[-_RECENT_LABELS:]
        if self.frontier.labels is not None:
            if self.dated and not self.ticks:
                self.ticks = labels[0] == self.frontier.labels[-1]
            filler = self._filler()
            self.labels += [filler] if len(filler) else []
            recent = self.frontier.labels.append([filler.dropna(), recent])[-_RECENT_LABELS:]
        self.ticks = bool(self.ticks or (self.dated and not labels.is_unique))
        self.labels.append(labels if self.complete else labels[-_REMEMBERED:].copy(deep=True))
        if not self.complete:
            self.labels = [self.labels[0].append(self.labels[1:])[-_REMEMBERED:]]
        self.frontier = Frontier(recent.copy(deep=True))

    def _filler(self) -> Any:
        """Labels for the values that came without: the next on a regular index, and otherwise missing."""
        import pandas as pd

        labels, n = self.frontier
        if n == 0:
            return labels[:0]
        regular = Frontier(labels).future(n, guess=False)
        return regular if regular is not None else pd.Index([None] * n, dtype=labels.dtype, name=labels.name)

    def held(self) -> Observed:
        """Everything kept, as one series."""
        if len(self.blocks) > 1:
            self.blocks, self.loose = [np.concatenate(self.blocks, axis=1)], 0
        block, labels = self.blocks[0], None
        if self.labels:
            if len(self.labels) > 1:
                self.labels = [self.labels[0].append(self.labels[1:])]
            labels = self.labels[0].append(self._filler()) if self.frontier.unlabelled else self.labels[0]
            labels = labels[len(labels) - block.shape[1] :]
        exog = np.ascontiguousarray(block[1 : 1 + len(self.exog_names)].T) if self.exog_names else None
        return Observed(block[0], exog, block[-1] if self.has_context else None, labels, self.name, self.exog_names)

    def everything(self, needed_by: str) -> Observed:
        if not self.complete:
            raise ValueError(
                f"{needed_by} needs the series, which this fit did not keep (keep_data=False, or a long stream). "
                "Fit an array again with keep_data=True."
            )
        return self.held()

    def unseen(self, data: Observed) -> Observed:
        """The rows of `data` that are new. Dated rows that are already held must not have changed."""
        if not self.dated or data.labels is None or not len(data.values):
            return data
        from bctx_fast._data.dates import is_dated

        if not is_dated(data.labels):
            return data
        data = data._replace(labels=self._in_own_terms(data.labels))
        if not self.frontier.unlabelled and data.labels[0] > self.frontier.labels[-1]:
            return data
        return data.part(self._repeats(data))

    def _in_own_terms(self, labels: Any) -> Any:
        own: Any = self.first_label
        zone, own_zone = getattr(labels, "tz", None), getattr(own, "tz", None)
        periods_differ = own.dtype.kind != "M" and labels.dtype != own.dtype
        if type(labels) is not type(own) or (zone is None) != (own_zone is None) or periods_differ:
            raise ValueError(f"The new dates are {labels.dtype}, but the fit's are {own.dtype}. Convert them first.")
        return labels if zone is None else labels.tz_convert(own_zone)

    def _repeats(self, data: Observed) -> int:
        """How many leading rows are at or before the fit's last, once they are found to agree with it."""
        from bctx_fast._data.dates import show

        held, new = self.held(), data.labels
        dated = np.asarray(held.labels.notna())
        labels, old, block = held.labels[dated], _block(held)[:, dated], _block(data)
        if not len(labels):
            labels = self.frontier.labels
            return int(new.searchsorted(labels[-1], "right"))
        first, stop = (
            int(new.searchsorted(label, side)) for label, side in ((labels[0], "left"), (labels[-1], "right"))
        )
        if new[0] < self.first_label[0] and new[-1] < self.first_label[0]:  # type: ignore[index]
            raise ValueError(
                f"Dates are out of order: {show(new[0])} is before the fit's last, {show(labels[-1])}. "
                "Give later dates, or fit the whole series again."
            )
        if self.ticks and not self.complete and labels[0] < labels[-1]:
            # Only some of the ticks at the oldest time may still be held.
            first = int(new.searchsorted(labels[0], "right"))
        # Ticks that share a time are matched in order. A batch may also start partway through them.
        times = new[first:stop]
        rank = np.arange(len(times)) - times.searchsorted(times, "left")
        at, ends = labels.searchsorted(times, "left") + rank, labels.searchsorted(times, "right")
        known = at < ends
        given, kept = block[:, first:stop], old[:, np.minimum(at, len(labels) - 1)]
        # Transforms of the same prices may differ in their last digits.
        tolerance = 1e-10 * np.ptp(old, axis=1, keepdims=True) + 1e-14 * np.abs(kept)
        same = known & (np.isnan(given) | (np.abs(given - kept) <= tolerance)).all(axis=0)
        if same.all():
            return stop
        row = int(same.argmin())
        if self.ticks and times[row] == labels[-1] and (not known[row] or first + row == 0):
            return first + row
        if not known[row]:
            raise ValueError(
                f"Dates are out of order: {show(times[row])} is not in the fit, which runs to {show(labels[-1])}. "
                "Fit the whole series again to include it."
            )
        raise ValueError(
            f"The value for {show(times[row])} was revised: the fit holds {kept[:, row].tolist()}, and the new data "
            f"has {given[:, row].tolist()}. Fit the revised series again, or give only later dates."
        )


def _block(data: Observed, private: bool = False) -> Floats:
    if data.exog is None and data.context is None:
        return data.values[None] if private else data.values[None].copy()
    return np.vstack([part.T for part in (data.values, data.exog, data.context) if part is not None])
