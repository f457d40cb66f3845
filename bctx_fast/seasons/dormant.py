"""Dormant regressors: columns of exog that have not moved yet, so that neither their effect nor their unit is known."""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.seasons.bank import EXOG, Bank
from bctx_fast.utils.types import Bools, Floats

# A first move whose residual is within this many scales shows no effect yet.
_CLEAR_EFFECT = 3.0
# The prior precision of a woken column, over its first move squared. Unlike the statistics, it is never forgotten.
_LEAST_PRECISION = 0.1


def _dormant(bank: Bank) -> Bools:
    """For each column of exog, whether its sum of squares is 0. The first member, of rate 1, sees its changes."""
    return bank.stats[0].diagonal()[EXOG:-1] == 0


def held_still(bank: Bank, state: Floats, exog: Floats) -> Floats:
    """`exog`, with each column that is dormant at its constant value."""
    if not exog.size:
        return exog
    return np.where(_dormant(bank), state[0, EXOG:], exog)


def first_move(bank: Bank, state: Floats, data: Observed) -> int | None:
    """The first observed row at which a dormant column moves, if there is one."""
    if data.exog is None:
        return None
    moves = ((data.exog != state[0, EXOG:]) & _dormant(bank)).any(axis=1) & ~np.isnan(data.unfilled())
    return int(moves.argmax()) if moves.any() else None


def wake(bank: Bank, state: Floats, exog: Floats, residual: float, scale: float) -> tuple[Bank, Floats]:
    """A bank that can learn the columns that first move in this row of exog, and what to add to the shared slopes.

    The move gives a column its unit: it counts as one row in which the members' own coefficient was 0. A clear
    residual is put down to the columns that moved, in equal parts.
    """
    moves = np.where(_dormant(bank), exog - state[0, EXOG:], 0.0)
    columns = np.flatnonzero(moves)
    woken = bank.copy()
    woken.stats[:, EXOG + columns, EXOG + columns] = moves[columns] ** 2
    woken.precisions[:, EXOG + columns] = _LEAST_PRECISION * moves[columns] ** 2
    slopes = np.zeros(len(moves))
    if abs(residual) > _CLEAR_EFFECT * scale:
        slopes[columns] = residual / len(columns) / moves[columns]
    return woken, slopes
