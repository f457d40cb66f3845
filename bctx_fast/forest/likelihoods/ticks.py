"""The base "ticks", which asks in turn whether the price moves, which way, and by how many ticks."""

import math
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numba.extending import register_jitable

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.distributions.ticks import Ticks, nearest_ticks, size_above, size_log_probabilities, values_of
from bctx_fast.features.automatic import Features, ticks
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program_paths import LANES
from bctx_fast.features.terms import Terms
from bctx_fast.features.tick_size import find_tick
from bctx_fast.forest.likelihood import Outcomes
from bctx_fast.forest.likelihoods.hurdle import (
    FEWEST_NONZERO,
    HurdleForest,
    LogLink,
    Occurrence,
    RareOdds,
    chance_of,
    sampled,
    share_above,
)
from bctx_fast.forest.paths import Stepped, take_step
from bctx_fast.forest.posterior import Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.stepping import draw_block
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Parameters, State

# The tail index is chosen among these, before this scoring step. Nearer 2, the variance would be all in the far tail.
_TAILS = np.geomspace(3.0, 30.0, 9).tolist()
_STARTING_TAIL = 5.0
_TAIL_STEP = 5
# With each index, these shifts of the forecasts are tried.
_SHIFTS = np.linspace(-0.6, 0.4, 11).tolist()
# At the least log scale, a second tick has a probability below 1e-3 whatever the index.
_LEAST_LOG_SCALE = -4.0
_MOST_LOG_SCALE = 30.0
# The floor bounds the working response of a size that was thought all but impossible.
_LEAST_INFORMATION = 0.05
# The score of a size is below the tail index. With a thin tail, a few wild moves would move the root far.
_MOST_SCORE = 8.0
# The features of a stray price are far outside their usual range, and say most about the next change.
_REGRESSOR_LIMIT = 16.0

# The boosters.
DIRECTION, RISE, FALL, MOVE = range(4)


@register_jitable(error_model="numpy")
def width_of(forecast: Floats, tail: float) -> Floats:
    """The Lomax's width, tail * exp(f), so that f means much the same with any tail. Kernels call it on numbers."""
    return tail * np.exp(np.minimum(np.maximum(forecast, _LEAST_LOG_SCALE), _MOST_LOG_SCALE))


class Move(Occurrence):
    """The log odds that the price moves."""

    kind = "log odds of a move"
    scoring_steps = 7
    regressor_limit = _REGRESSOR_LIMIT

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return ticks.for_move(terms)


class Direction(RareOdds):
    """The log odds that a move is up."""

    kind = "log odds of a rise"
    regressor_limit = _REGRESSOR_LIMIT

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return ticks.for_direction(terms)


class LogSize(LogLink):
    """The number of ticks in a move is a discrete Lomax with the width `width_of`: see distributions/ticks.py."""

    kind = "log size of a move"
    recipe = Recipe(8, 4)
    # The offset carries the large moves, and the exponential of several far regressors would overshoot them.
    regressor_limit = 4.0
    scoring_steps = 9
    path_margins = (0.5, 0.0)
    responses_are_ratios = True

    def __init__(self, side: float, tail: float = _STARTING_TAIL) -> None:
        """`side` is 1 for rises, and -1 for falls."""
        super().__init__(side, tail)

    @property
    def tail(self) -> float:
        return self.nuisance.item(1)

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """With h(k) = a k / (w + k), the derivative of log G(k), and the ratio q = G(y) / G(y - 1), the score is

            (h(y - 1) - q h(y)) / (1 - q)

        The information is that of whether y is above 1, plus that of a continuous Lomax for how far.
        """
        tail = nuisance[1]
        width = width_of(forecast, tail)
        stops = -math.expm1(-tail * math.log1p(1 / (width + target - 1)))
        before = tail * (target - 1) / (width + target - 1)
        after = tail * target / (width + target)
        score = min(after - (after - before) / stops, _MOST_SCORE)

        single = -math.expm1(-tail * math.log1p(1 / width))
        of_first = (tail / (width + 1)) ** 2 / single
        of_rest = (width / (width + 1)) ** 2 * tail / (tail + 2)
        information = max((1 - single) * (of_first + of_rest), _LEAST_INFORMATION)
        return score / information, information, target

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        """A geometric's scale is about its mean less 0.5."""
        sizes, log_widths = sampled(targets, offsets)
        return float(np.mean(np.log(sizes - 0.5) - log_widths))

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        if step != _TAIL_STEP:
            return self, 0.0
        sizes, log_scales = sampled(targets, forecasts)
        fits = []
        for tail in _TAILS:
            for shift in _SHIFTS:
                log_likelihood = size_log_probabilities(sizes, width_of(log_scales + shift, tail), tail).sum()
                fits.append((log_likelihood, tail, shift))
        _, tail, shift = max(fits)
        return type(self)(self.nuisance[0], tail), shift

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        return ticks.for_size(terms, int(self.nuisance[0]))

    def effect(self, outcomes: Outcomes) -> str:
        return f"mean {outcomes.subject}: {outcomes.own:.3g} ticks, usually {outcomes.usual:.3g}"

    def settings(self) -> dict[str, float]:
        return {"tail index": self.tail}


class TickForest(HurdleForest):
    """Price changes on a grid. Every booster reads them in whole ticks, and one off the grid as the nearest."""

    name = "ticks"
    kind = "tick forest"
    family = Ticks()
    warm_up_samples = ("ticks",)
    shared_parameters = ("scale", "up tail", "down tail")
    has_unit = True
    # A few moves may all be of an even number of ticks.
    fewest_moves_for_unit = 24

    def __init__(self, tick: float, has_zeros: bool = True, **learnt: Any) -> None:
        super().__init__(has_zeros, **learnt)
        self.tick = tick

    def to_state(self) -> State:
        return super().to_state() | {"tick": self.tick}

    @classmethod
    def unit_of(cls, y: Floats) -> float:
        return find_tick(y)

    @classmethod
    def untrained(cls, data: Observed, alphabet: Alphabet | None) -> Self:
        changes = data.present(data.values)
        _check_both_ways(changes)
        tick = find_tick(changes)
        whole = nearest_ticks(changes, tick)
        _check_both_ways(whole)
        return cls(tick, has_zeros=not whole.all())

    def quantities(self) -> list[Quantity]:
        return [
            Quantity("chance that a move is up", Direction()),
            Quantity("size of a rise", LogSize(1)),
            Quantity("size of a fall", LogSize(-1)),
            self.occurrence("chance of a move", Move()),
        ]

    def series_for(self, number: int, data: Observed, earlier: list[Floats]) -> Observed:
        return data._replace(values=nearest_ticks(data.values, self.tick))

    def targets(self, number: int, series: Observed) -> Floats:
        if number == MOVE:
            return self.occurrences(series)
        changes = series.unfilled()
        if number == DIRECTION:
            return np.where(np.abs(changes) > 0, changes > 0, np.nan)
        sizes = changes if number == RISE else -changes
        return np.where(sizes > 0, sizes, np.nan)

    def _tail(self, number: int) -> float:
        return cast(LogSize, self.boosters[number].likelihood).tail

    def parameters(self, forecasts: list[Floats]) -> Parameters:
        move = chance_of(forecasts[MOVE])
        up = move * chance_of(forecasts[DIRECTION])
        parameters = {"scale": np.full(len(move), self.tick), "up": up, "down": move - up}
        for side, number in (("up", RISE), ("down", FALL)):
            parameters[f"{side} width"] = width_of(forecasts[number], self._tail(number))
            parameters[f"{side} tail"] = np.full(len(move), self._tail(number))
        return parameters

    def stepper(self, parts: tuple[Stepped, ...]) -> "TickStepper":
        return TickStepper(parts, self._tail(RISE), self._tail(FALL))

    def in_units(self, values: Floats) -> Floats:
        return values_of(values, self.tick)

    def findings(self, cursor: Cursor) -> dict[str, Any]:
        return {"tick": self.tick} | super().findings(cursor)


def _check_both_ways(changes: Floats) -> None:
    rises = np.count_nonzero(changes > 0)
    falls = np.count_nonzero(changes < 0)
    if min(rises, falls) < FEWEST_NONZERO:
        raise InputError(
            f"A 'ticks' forest needs {FEWEST_NONZERO} changes of each sign, and the series has {rises:,} above 0 and "
            f"{falls:,} below. If these are prices, add transform='diff'; if they are counts, use base='counts'."
        )


class TickStepper(NamedTuple):
    """It draws whole numbers of ticks."""

    parts: tuple[Stepped, ...]
    up_tail: float
    down_tail: float


@draw_block.register(TickStepper)
def _draw(stepper: TickStepper, t: int, values: Floats) -> None:
    direction, rise, fall, move = stepper.parts
    for lane in range(LANES):
        moves = chance_of(move.forecasts[lane])
        up = moves * chance_of(direction.forecasts[lane])
        down = moves - up
        above = share_above(values[lane])
        below = share_above(-values[lane])
        if above < up:
            width = width_of(rise.forecasts[lane], stepper.up_tail)
            values[lane] = np.ceil(size_above(above / up, width, stepper.up_tail))
        elif below <= down:
            width = width_of(fall.forecasts[lane], stepper.down_tail)
            values[lane] = -np.floor(size_above(below / down, width, stepper.down_tail)) - 1
        else:
            values[lane] = 0.0
    for part in stepper.parts:
        take_step(part, t, values)
