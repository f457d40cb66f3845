"""Simulated paths of a forest. The signals step along each path, and the roots and nodes stand still."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.categorical import pick_symbol
from bctx_fast.distributions.paths import CHANCES, Paths
from bctx_fast.distributions.scores import error_at, error_table
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program import COLUMNS, Running, take_value, write_row
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.kernels import CENTER, REGRESSORS, UNIT, Frozen, frozen_forecast
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import copy_into, rewind, run, step
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

MOST_LOG_ODDS = 15.0
# A path's regressors stay within this many training deviations of their centres, or as far out as they are now.
_REACH = 6.0


class Stepped(NamedTuple):
    booster: Frozen
    signals: Running
    start: Floats
    memory: Floats
    row: Floats


def _stepped(booster: Booster, cursor: Cursor, request: Request) -> Stepped:
    signals, frozen = booster.program.compiled(request.future), booster.frozen(request.use_map)
    stepped = Stepped(frozen, signals, cursor.memory, cursor.memory.copy(), np.empty(booster.program.width))
    _first_row(stepped)
    size = len(booster.limits)
    now = (stepped.row[REGRESSORS:][: size - 1] - booster.root[CENTER, 1:size]) * booster.root[UNIT, 1:size]
    # Given exog may be anywhere, and cannot feed back.
    is_exog = booster.program.code.outputs[REGRESSORS:][: size - 1] < COLUMNS + booster.program.code.exog_width
    reach = np.append(1.0, np.where(is_exog, np.inf, np.maximum(np.abs(now), _REACH)))
    return stepped._replace(booster=frozen._replace(limits=np.minimum(booster.limits, reach)))


@jit()
def _first_row(part: Stepped) -> None:
    write_row(part.signals, part.memory, 0, part.row)


@jit(inline=True)
def _forecast(part: Stepped, t: int) -> float:
    write_row(part.signals, part.memory, t, part.row)
    return frozen_forecast(part.booster, part.row)


class StudentStepper(NamedTuple):
    has_mean: bool
    mean: Stepped
    scale: Stepped
    errors: Floats
    # Log scales stay between these, so that no path explodes or dies.
    lowest: float
    highest: float


def student_stepper(boosters: list[Booster], cursor: Cursor, request: Request) -> StudentStepper:
    parts, (lowest, highest) = (
        [_stepped(*pair, request) for pair in zip(boosters, cursor.parts, strict=True)],
        boosters[-1].span,
    )
    now = frozen_forecast(parts[-1].booster, parts[-1].row)
    span = min(lowest, now) - 0.5, max(highest, now) + 0.3
    return StudentStepper(len(parts) > 1, parts[0], parts[-1], error_table(boosters[-1].link.df), *span)


@rewind.register(StudentStepper)
def _rewind(stepper: StudentStepper) -> None:
    copy_into(stepper.scale.memory, stepper.scale.start)
    if stepper.has_mean:
        copy_into(stepper.mean.memory, stepper.mean.start)


@step.register(StudentStepper)
def _step(stepper: StudentStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    loc = _forecast(stepper.mean, t) if stepper.has_mean else 0.0
    scale = math.exp(min(max(_forecast(stepper.scale, t), stepper.lowest), stepper.highest))
    error = scale * error_at(stepper.errors, score)
    take_value(stepper.scale.signals, stepper.scale.memory, t, error, False)
    if stepper.has_mean:
        take_value(stepper.mean.signals, stepper.mean.memory, t, loc + error, False)
    return loc + error, loc, scale


class SymbolStepper(NamedTuple):
    parts: tuple[Stepped, ...]
    support: Floats
    order: Ints
    chances: Floats
    # Each step's probabilities, summed over the paths.
    totals: Floats


def symbol_paths(
    boosters: list[Booster], cursor: Cursor, support: Floats, order: list[int], request: Request, scores: Floats
) -> Paths:
    parts, totals = (
        tuple(_stepped(*pair, request) for pair in zip(boosters, cursor.parts, strict=True)),
        np.zeros((len(scores), len(support))),
    )
    run(
        SymbolStepper(parts, support, np.array(order), np.empty(len(support)), totals),
        scores,
        np.zeros(scores.shape[1], np.uint64),
    )
    return Paths(scores, {CHANCES: totals / scores.shape[1]})


@rewind.register(SymbolStepper)
def _rewind_symbols(stepper: SymbolStepper) -> None:
    for part in stepper.parts:
        copy_into(part.memory, part.start)


@step.register(SymbolStepper)
def _step_symbols(stepper: SymbolStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    left = 1.0
    for number in range(len(stepper.parts)):
        odds = math.exp(min(max(_forecast(stepper.parts[number], t), -MOST_LOG_ODDS), MOST_LOG_ODDS))
        left /= 1 + odds
        stepper.chances[stepper.order[number]] = left * odds
    stepper.chances[stepper.order[-1]] = left
    value = float(stepper.support[pick_symbol(stepper.chances, 1.0, score, stepper.totals[t])])
    for part in stepper.parts:
        take_value(part.signals, part.memory, t, value, False)
    return value, 0.0, 0.0
