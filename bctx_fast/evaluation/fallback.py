"""What a backtest trains on when a model cannot be fitted to the rows that its plan gives."""

from collections.abc import Iterator

import numpy as np

from bctx_fast.evaluation.plan import Segment
from bctx_fast.utils.types import Floats


def is_flat(values: Floats) -> bool:
    """Whether most of these values are missing, or carry on the straight line through the two before them."""
    bends = np.abs(np.diff(values, 2))
    return int(np.count_nonzero(bends > 0)) < len(bends) / 2


def substitutes(segment: Segment, test_start: int) -> Iterator[Segment]:
    """Other trainings for the same origins, in the order to try them. None of them looks ahead.

    The window is doubled until it reaches the first row. Then its end moves back, by distances that double, as far
    as the start of the test; such a fit takes in the later rows as updates.
    """
    first = segment.first
    while first > 0:
        first = max(2 * first - segment.begin, 0)
        yield segment._replace(first=first)
    begin = segment.begin
    distance = segment.end - segment.begin
    while begin > test_start:
        begin = max(segment.begin - distance, test_start)
        yield segment._replace(first=0, begin=begin)
        distance *= 2


def failure_note(failures: list[str]) -> str:
    count = "1 estimation" if len(failures) == 1 else f"{len(failures):,} estimations"
    return f"{count} failed, so a longer window or an earlier fit made those forecasts. The first: {failures[0]}"
