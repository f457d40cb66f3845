"""`change_points`."""

from numpy.typing import ArrayLike

from bctx_fast.changes.dynamics import Dynamics, checked_model
from bctx_fast.changes.regressions import LEAST_LENGTH
from bctx_fast.changes.result import ChangePoints
from bctx_fast.changes.segmenter import Segmenter
from bctx_fast.changes.series import Series
from bctx_fast.changes.shapes import SEGMENT_MODEL, Shapes
from bctx_fast.models.base import Model
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError


def change_points(
    y: ArrayLike,
    model: Model | None = None,
    *,
    exog: ArrayLike | None = None,
    context: ArrayLike | None = None,
    transform: str | None = None,
    period: float | None = None,
    penalty: float | None = None,
    min_length: int = LEAST_LENGTH,
) -> ChangePoints:
    """Find where a series changed: the posterior over all ways to cut it into independent segments.

    It looks back over the whole series, so it is no forecast. It is exact for up to 1,000 values, or with a model 200.

    Parameters
    ----------
    y : array-like
        The series, as `Model.fit` takes it. It may have dates and missing values.
    model : BCTAR, BCT or BCTX, optional
        The model of each segment, whose evidence is averaged over all trees. Its base must be additive. With no
        model, the changes are those of level, trend, variance and persistence, apart from seasons and wild values.
    exog, context : array-like, optional
        As in `Model.fit`. They need a model.
    transform : {"diff", "log", "logreturn", "return"}, optional
        Look for changes in this transform of y. Positions still count the values of y.
    period : float, optional
        With no model, the length in rows of the season to take out, or 1 for none. By default it is looked for.
    penalty : float, optional
        The cost of a change in nats: minus the log of its prior odds at each value. A larger one finds fewer. By
        default it is log n, lowered if changes prove frequent, and with no model raised if the tails are heavy.
    min_length : int, default 3
        The fewest observed values in a segment. With no model it is at least 3.

    Returns
    -------
    ChangePoints

    Raises
    ------
    InputError
        If the data or the arguments are unsuitable, or the model cannot be segmented. The message gives the reason.
    """
    min_length = checks.whole("min_length", min_length, LEAST_LENGTH if model is None else 1)
    if penalty is not None:
        penalty = checks.positive("penalty", penalty)
    segmenter: Segmenter
    if model is None:
        if exog is not None or context is not None:
            raise InputError("exog and context need a model. Give one, such as BCTAR(order=1, depth=0).")
        period = _checked_period(period)
        segmenter = Shapes(Series(SEGMENT_MODEL, y, None, None, transform), period)
    else:
        model = checked_model(model)
        if period is not None:
            raise InputError("period goes with no model. With one, give seasonal terms as exog, or leave it out.")
        segmenter = Dynamics(model, Series(model, y, exog, context, transform))

    scored = len(segmenter.places)
    if scored < min_length:
        raise InputError(f"The series has {scored} values to score, and a segment needs {min_length}. Give more.")
    posterior = segmenter.search(penalty, min_length)
    segmenter.series.warn_of_input()
    return ChangePoints(segmenter, posterior)


def _checked_period(period: float | None) -> float | None:
    if period is None:
        return None
    period = checks.positive("period", period)
    if period != 1 and period < 2:
        raise InputError(f"period must be at least 2 rows, or 1 for no season, not {period:g}.")
    return period
