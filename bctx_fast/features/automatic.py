"""The regressors and signals that a forest gets with no settings. docs/forest.md lists them."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.features.signals import USUAL_ROWS, clock_column, lag_name, series_name, slot_seconds
from bctx_fast.features.terms import Column, Term, Terms
from bctx_fast.utils.types import Floats

# A profile needs this many of its cycles in the training data.
_LEAST_CYCLES = 5


class Features(NamedTuple):
    # What the linear fit is added to.
    offset: Term
    regressors: list[Column]
    # Asked about, as the regressors are, but no part of any linear fit.
    signals: list[Column]


class Cycle(NamedTuple):
    slots: tuple[Term, int]
    name: str
    rows: float


def cycles(terms: Terms) -> list[Cycle]:
    """Those that the training data shows often enough, the day or else the week first."""
    clock, step, found = terms.data.clock, slot_seconds(terms.calendar), []
    if clock is None:
        return []
    days, weeks = (1 + np.count_nonzero(np.diff(clock // length)) for length in (86_400, 7 * 86_400))
    if len(clock) >= 1.5 * days and days >= _LEAST_CYCLES:
        found.append(Cycle(terms.slots(step, round(86_400 / step)), "day", len(clock) / days))
    if len(clock) >= 1.5 * weeks and weeks >= _LEAST_CYCLES:
        coarse = max(step, 1800)
        found.append(Cycle(terms.slots(coarse, math.ceil(7 * 86_400 / coarse)), "week", len(clock) / weeks))
    if len(clock) < 1.5 * days and (years := (clock[-1] - clock[0]) / (365.25 * 86_400)) >= _LEAST_CYCLES:
        found.append(Cycle(terms.months(), "year", len(clock) / years))
    if found and found[0].name == "day" and step <= 900 and terms.calendar.is_regular:
        found.append(Cycle(terms.slots(step, round(3600 / step)), "hour", 3600 / step))
    return [cycle for cycle in found if cycle.rows > 1.5]


def clock_signals(terms: Terms) -> list[Column]:
    if (clock := terms.data.clock) is None:
        return []
    hourly = not (clock % 3600).any()
    columns = [clock_column(terms, "hour" if hourly else "minute"), clock_column(terms, "weekday")]
    if not hourly:
        columns += [
            Column(terms.slots(60, 30)[0], "minute of the half hour"),
            Column(terms.slots(60, 60)[0], "minute of the hour"),
        ]
    # Within one year, a month is only a stretch of time that will not come again soon.
    return columns + [clock_column(terms, "month")] * bool(clock[-1] - clock[0] > 3 * 365 * 86_400)


def _spread(values: Floats) -> float:
    return float(np.abs(values - values.mean()).mean()) or 1.0


def _per_slot(cycle: Cycle) -> float:
    return max(cycle.rows / cycle.slots[1], 1.0)


def _of_context(terms: Terms, seasons: list[Cycle], scale: Term | None = None) -> Features:
    """Each column less its own profile, on a log scale if it is positive and skewed."""
    regressors, signals = [], []
    for (name, raw), values in zip(
        terms.context.items(), () if terms.data.context is None else terms.data.context.T, strict=True
    ):
        term, first, called = raw, values[0], name
        if values.min() >= 0 and np.mean((values - values.mean()) ** 3) > 1.5 * values.std() ** 3 > 0:
            floor = 0.1 * values.mean()
            term, values, called = terms.log(raw, floor), np.log(values + floor), f"log {name}"
        start, spread = float(values[:100].mean()), _spread(values)

        def usual(own: Term, start: float = start) -> Term:
            level = terms.smooth(own, 512, start, 1)
            if not seasons:
                return level
            return terms.plus(
                level, terms.profile(terms.minus(own, level), seasons[0].slots, 20 * _per_slot(seasons[0]), 0, 1)
            )

        term = terms.filled(
            term, lambda own: terms.plus(usual(own), terms.smooth(terms.minus(own, usual(own)), USUAL_ROWS))
        )
        excess = terms.clipped(terms.minus(term, usual(term)), 12 * spread)
        surprise = terms.minus(excess, terms.smooth(excess, USUAL_ROWS))
        regressors += [
            Column(terms.lag(excess), f"last {called} less its usual"),
            Column(terms.lag(excess, 2), f"{called} 2 steps ago less its usual"),
            Column(terms.lag(terms.size(surprise)), f"size of the last surprise in {called}", "size"),
            *(Column(terms.smooth(excess, h), f"{called} less its usual (half-life {h})") for h in (2, 8, 32, 128)),
        ]
        if called != name and scale is not None:
            regressors.append(
                Column(
                    terms.minus(terms.smooth(term, 16, start, 1), scale),
                    f"{name} over the series' own size",
                    "log level",
                )
            )
        if seasons:
            level = terms.smooth(term, 512, start, 1)
            regressors.append(
                Column(terms.minus(usual(term), level), f"usual excess of {called} at this time of {seasons[0].name}")
            )
        plain = terms.filled(raw, lambda own, first=first: terms.smooth(own, USUAL_ROWS, first))  # type: ignore[misc]
        signals += [
            Column(terms.lag(plain, 1, first), f"last {name}"),
            Column(terms.smooth(plain, 5, first), f"average {name} (half-life 5)"),
        ]
    regressors += [Column(term, name) for name, term in terms.exog.items()]
    return Features(terms.zero, regressors, signals + clock_signals(terms))


def is_persistent(values: Floats) -> bool:
    """Whether the last value is a better guess than the mean."""
    return bool(np.diff(values).var() < values.var())


def for_mean(terms: Terms) -> Features:
    """Levels are measured from the last value where the series is persistent, so that they never leave their range."""
    y, name, values, seasons = terms.value, series_name(terms), terms.data.values, cycles(terms)
    persistent = is_persistent(values)
    start = float(values[0] if persistent else values.mean())
    last = terms.lag(y, 1, start)
    offset, less = (last, " less the last") if persistent else (terms.zero, "")
    change, (_, regressors, signals) = terms.minus(y, last), _of_context(terms, seasons)

    def level(term: Term, called: str) -> Column:
        return Column(terms.minus(term, offset), called + less)

    own = [Column(last, lag_name(name, 1), "level" if persistent else "value")]
    own += [level(terms.lag(y, k, start), lag_name(name, k)) for k in (2, 3, 4)]
    own += [level(terms.smooth(y, h, start), f"average {name} (half-life {h})") for h in (2, 8, 32, 128, 512)]
    own += [
        Column(terms.minus(term, terms.lag(term, 1, x)), f"change of {called}")
        for (called, term), x in zip(terms.exog.items(), _first_exog(terms), strict=True)
    ]
    for cycle in seasons:
        slots, per_slot, when = cycle.slots, _per_slot(cycle), f"at this time of {cycle.name}"
        excess = terms.minus(y, terms.smooth(y, max(cycle.rows / 2, 2), start))
        for memory in (3, 20) if cycle is seasons[0] else (200,) if cycle.name == "hour" else (8,):
            usual = terms.profile(excess, slots, memory * per_slot, 0, 1)
            own += [
                Column(
                    terms.profile(change, slots, memory * per_slot, 0, 1), f"usual change {when} (half-life {memory})"
                ),
                Column(usual, f"usual excess of {name} {when} (half-life {memory})"),
                Column(
                    terms.lag(usual), f"usual excess one step before this time of {cycle.name} (half-life {memory})"
                ),
            ]
            unusual = terms.minus(excess, usual)
            own += [Column(terms.smooth(unusual, 3), f"recent {name} less its usual {when} (half-life {memory})")]
        if per_slot == 1 and cycle.name != "hour" and terms.calendar.is_regular:
            earlier, earlier_change = terms.profile(y, slots, 0, start), terms.profile(change, slots, 0)
            own += [
                Column(earlier_change, f"change a {cycle.name} ago"),
                Column(terms.lag(terms.minus(y, earlier)), f"last {name} less that of a {cycle.name} before"),
                Column(
                    terms.lag(terms.minus(change, earlier_change)), f"last change less that of a {cycle.name} before"
                ),
            ]
            if cycle.slots[1] * 0.99 < cycle.rows and cycle is seasons[0] and cycle.slots[1] > 4:
                own.append(Column(terms.lag(change, cycle.slots[1] - 1), f"next change a {cycle.name} ago"))
    moved, noun = (change, "change") if persistent else (y, name)
    own += [Column(terms.last_sign(moved), f"sign of the last {noun} that was not 0")] * bool(
        np.mean(np.diff(values) == 0) > 0.02
    )
    signals += [Column(terms.lag(change), "last change")] * (not persistent)
    signals += [
        Column(terms.lag(terms.size(moved), k), f"size of {'the ' * (k == 1)}{lag_name(noun, k)}", "size")
        for k in (1, 2)
    ]
    return Features(offset, own + regressors, signals)


def _first_exog(terms: Terms) -> list[float]:
    return [] if terms.data.exog is None else terms.data.exog[0].tolist()


def of_residuals(terms: Terms, residual: Term, spread: float) -> tuple[Features, Term]:
    """What the linear fit has lately missed, and the size to expect of its next miss."""
    size = terms.size(residual)
    regressors = [Column(terms.lag(residual, k), lag_name("residual", k)) for k in (1, 2)]
    averages = {h: terms.smooth(size, h, spread, 1) for h in (1, 5, 50)}
    signals = [Column(term, f"size of residuals (half-life {h})", "size") for h, term in averages.items()]
    expected = terms.plus(terms.plus(terms.zero, averages[5], 0.5), averages[50], 0.5)
    for cycle in cycles(terms)[:1]:
        when, per_slot = f"at this time of {cycle.name}", _per_slot(cycle)
        regressors.append(Column(terms.profile(residual, cycle.slots, 4 * per_slot, 0, 1), f"usual residual {when}"))
        share = terms.profile(terms.over(size, averages[50], 0.05 * spread), cycle.slots, 20 * per_slot, 1, 4)
        signals.append(Column(share, f"usual size of residuals {when}", "size"))
        expected = terms.times(expected, share)
    return Features(terms.zero, regressors, signals), expected


def for_scale(terms: Terms) -> Features:
    """Logs of average sizes, measured from one of them, so that a change of scale carries through."""
    y, name, seasons = terms.value, series_name(terms), cycles(terms)
    spread = float(np.abs(terms.data.values).mean())
    own, size, floor = [], terms.size(y), 0.02 * spread
    flat, offset = y, terms.zero
    if seasons:
        relative = terms.clipped(terms.over(size, terms.smooth(size, max(seasons[0].rows, 20), spread, 10), floor), 6)
        for cycle in seasons:
            memory = {"day": 30, "hour": 300}.get(cycle.name, 12) * _per_slot(cycle)
            profile = terms.profile(relative, cycle.slots, memory, 1, 4)
            own.append(Column(terms.log(profile, 0.05), f"usual relative size at this time of {cycle.name}", "log"))
            if cycle is seasons[0] and cycle.name == "day":
                flat = terms.over(y, profile, 0.05)
                own += [
                    Column(
                        terms.smooth(own[-1].term, h),
                        f"usual relative size just before this time (half-life {h})",
                        "log",
                    )
                    for h in (1, 6)
                ]
    size = terms.size(flat)
    usual = terms.smooth(size, 16, spread, 2)
    offset = terms.log(usual, floor)
    _, regressors, signals = _of_context(terms, seasons, offset)
    own.append(
        Column(
            offset,
            f"size of {name} for the time of day (half-life 16)" if flat != y else f"size of {name} (half-life 16)",
            "log level",
        )
    )
    for h in (1, 4, 64, 256, 1024):
        own.append(
            Column(
                terms.minus(
                    terms.log(terms.plus(terms.smooth(size, h, spread, 2), usual, 0.15 * (h < 4)), floor), offset
                ),
                f"{h}-step over 16-step size of {name}",
                "log",
            )
        )
    standard = terms.clipped(terms.over(flat, usual, floor), 6)
    own.append(Column(terms.lag(terms.size(standard)), f"size of the last {name} over recent ones", "size"))
    for h in (1, 4, 16, 128):
        drift = terms.smooth(standard, h, 0, h)
        own += [
            Column(drift, f"drift of {name} (half-life {h})"),
            Column(terms.size(drift), f"size of the drift (half-life {h})", "size"),
        ]
    signals += [
        Column(terms.smooth(terms.size(y), h, spread, 1), f"size of {name} (half-life {h})", "size") for h in (5, 50)
    ]
    return Features(offset, own + regressors, [Column(terms.lag(y), lag_name(name, 1)), *signals])


def for_symbols(terms: Terms, alphabet: Alphabet) -> Features:
    y, seasons = terms.value, cycles(terms)
    _, regressors, signals = _of_context(terms, seasons)
    shares = [float(np.mean(terms.data.values == value)) for value in alphabet.support]
    own, usual = [], alphabet.support[int(np.argmax(shares))]
    for label, value, share in zip(alphabet.labels, alphabet.support, shares, strict=True):
        hit = terms.equals(y, value)
        own += [Column(terms.lag(hit, k), f"{lag_name('symbol', k)} was {label!r}", "flag") for k in (1, 2, 3, 4)]
        own += [Column(terms.smooth(hit, h, share, 1), f"share of {label!r} (half-life {h})") for h in (3, 12, 100)]
        own += [
            Column(
                terms.profile(hit, c.slots, 20 * _per_slot(c), share, 4),
                f"usual share of {label!r} at this time of {c.name}",
            )
            for c in seasons
        ]
    away = terms.shifted(y, -usual)
    side = terms.last_sign(away)
    own += [
        Column(side, "side of the last unusual symbol"),
        Column(terms.last_sign(terms.times(terms.times(away, away), side)), "side of the unusual symbol before"),
    ]
    signals += [Column(terms.smooth(away, h), f"average symbol (half-life {h})") for h in (2, 8, 32)]
    return Features(terms.zero, own + regressors, signals)
