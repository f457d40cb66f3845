"""Changes that span different numbers of dates, as after one series' holiday.

Two changes that end on one date, and span g and h dates, share the last min(g, h) of them. With the correlation r on
each date, theirs is r min(g, h) / sqrt(g h). So a hedge does not cover what its other leg has still to catch up.
"""

import numpy as np

from bctx_fast.joint.correlation import Correlation
from bctx_fast.pooled.history import PanelHistory, latest_rows
from bctx_fast.utils.types import Floats, Ints


def spans_by_date(history: PanelHistory) -> Ints:
    """The dates that each series' modelled value would span, on each kept date and on the next.

    Its row is the date less `history.first_row`. Only a change spans more than one date.
    """
    values = history.kept.values
    spans = np.ones((len(values) + 1, values.shape[1]), int)
    if history.transform not in (None, "log"):
        spans[1:] += np.arange(len(values))[:, None] - latest_rows(~np.isnan(values))
    return spans


def stretch_weights(spans: Ints) -> Floats:
    """Each series' weight on each stretch of dates, shape (series, stretches). The squares of a row sum to 1.

    The first stretch is the latest dates, which all series share. Each other reaches back to the next longer span.
    """
    ends = np.unique(spans)
    lengths = np.diff(ends, prepend=0)
    return np.sqrt(np.where(ends <= spans[:, None], lengths / spans[:, None], 0.0))


def over_spans(daily: Correlation, spans: Ints) -> Correlation:
    """The correlation of changes with these spans. Each stretch has its own copy of the factors."""
    if spans.min() == spans.max():
        return daily
    loadings = np.hstack([daily.loadings * weights[:, None] for weights in stretch_weights(spans).T])
    if loadings.shape[1] > len(loadings):
        # These give the same matrix from a factor for each series.
        loadings = np.linalg.qr(loadings.T, mode="r").T  # type: ignore[attr-defined]
    return Correlation(loadings, daily.unique)
