"""Wrong entries in regressors. Least squares gives one such value so much leverage that its column loses its effect."""

import numpy as np

from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.automatic.cleaning import without_wild_exog
from bctx_fast.features.doubts import doubtful_rows, in_series, place_of
from bctx_fast.features.screening import is_ordinary
from bctx_fast.features.wild import is_mostly_still


def exog_doubts(data: Observed) -> list[str]:
    """A warning for each moving column of exog that has doubtful values, by the rules for a series."""
    if data.exog is None:
        return []
    notes = []
    for number, column in enumerate(data.exog.T):
        values = read_only(np.ascontiguousarray(column))
        if len(values) < 2 or is_ordinary(values) or is_mostly_still(values):
            continue
        rows = doubtful_rows(values)
        if len(rows):
            others = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            notes.append(
                f"{in_series(data.name)}exog {data.exog_names[number]!r} has a doubtful value: {values[rows[0]]:g} at "
                f"{place_of(data, int(rows[0]))}{others}. A wrong entry can hide a regressor's effect. "
                "If it is one, correct it or set it to NaN."
            )
    return notes


def with_exog_mended(data: Observed) -> Observed:
    """Training data with the median in place of wild values of exog, unless the series responded to those values."""
    mended, is_wild = without_wild_exog(data)
    if is_wild.any() and _residual_squares(mended) < _residual_squares(data):
        return mended
    return data


def _residual_squares(data: Observed) -> float:
    """The sum of squared residuals, in the regression of the changes of the values on those of exog."""
    assert data.exog is not None
    changes = np.diff(data.exog, axis=0)
    lengths = np.linalg.norm(changes, axis=0)
    design = changes / np.where(lengths > 0, lengths, 1.0)
    response = np.diff(data.values)
    coefficients, *_ = np.linalg.lstsq(design, response)
    return float(np.sum((response - design @ coefficients) ** 2))
