"""Change points: the posterior over the ways to cut a series into segments."""

from bctx_fast.changes.detect import change_points
from bctx_fast.changes.result import ChangePoints

__all__ = ["ChangePoints", "change_points"]
