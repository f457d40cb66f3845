"""A program's code serves any series: what belongs to one series is in its starting memory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bctx_fast as bx
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed
from bctx_fast.features import automatic
from bctx_fast.features import program as ops
from bctx_fast.features.builder import Column, Parameter, TermBuilder
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.signals import columns_of
from bctx_fast.features.terms import Terms

ROWS = 1200
HOURS = pd.date_range("2024-01-01", periods=ROWS, freq="h")
TICKS = HOURS + pd.to_timedelta(np.random.default_rng(0).integers(0, 3000, ROWS), "s")
SIGNALS = [bx.Lag(2), bx.Smooth(4, "volume"), bx.Size(3), bx.Lag(1, "price"), bx.Profile("day"), bx.Profile(5)]


def _terms(values, index, scale, seed):
    rng = np.random.default_rng(seed)
    exog = scale * rng.normal(size=(ROWS, 1))
    context = scale * np.column_stack([rng.lognormal(size=ROWS), rng.normal(size=ROWS)])
    calendar = Calendar.of(index)
    names = {"exog_names": ("price",), "context_names": ("volume", "spread")}
    return Terms(Observed(values, exog, context, clock=calendar.clock(index), **names), calendar)


def _written(kind, index, scale, seed):
    """The terms and the program of one kind of features. The series of seed 0 starts at 0, as plain lags do."""
    noise = np.random.default_rng(seed).normal(size=ROWS)
    noise[0] = seed
    values = {"walk": scale * noise.cumsum(), "symbols": np.digitize(noise + seed, [-0.5, 0.5]) * 1.0}
    terms = _terms(values.get(kind, scale * noise), index, scale, seed)
    if kind == "symbols":
        features = automatic.for_symbols(terms, Alphabet((0, 1, 2)))
    else:
        features = automatic.for_scale(terms) if kind == "scale" else automatic.for_mean(terms)
    residuals, expected = automatic.of_residuals(terms, terms.minus(terms.value, features.offset), scale, 9 * scale)
    columns = [*features.regressors, *features.signals, *residuals.regressors, *residuals.signals]
    columns += [Column(expected, "expected"), *columns_of(SIGNALS, terms, kind == "scale")]
    return terms, terms.program(columns)


@pytest.mark.parametrize("index", [HOURS, TICKS], ids=["hours", "ticks"])
@pytest.mark.parametrize("kind", ["noise", "walk", "scale", "symbols"])
def test_series_of_different_scale_differ_only_in_their_starting_memory(kind, index):
    small_terms, small = _written(kind, index, 0.01, seed=0)
    large_terms, large = _written(kind, index + pd.Timedelta(weeks=1), 5000.0, seed=1)
    for one, other in zip(small.code, large.code, strict=True):
        assert_array_equal(one, other)
    assert small.names == large.names
    assert not np.array_equal(small.start(), large.start())

    memory = small_terms.starting_memory(large_terms.parameters)
    assert_array_equal(memory, large.start())
    table, _, _ = small.advance(memory, large_terms.data)
    assert_array_equal(table, large.run(large_terms.data, 0)[0])


def test_a_program_written_with_no_series_steps_many(rng):
    terms = TermBuilder()
    start, floor = Parameter("start"), Parameter("floor")
    clipped = terms.clipped(terms.value, Parameter("bound"))
    level = terms.smooth(terms.size(clipped), 4, start, weight=1)
    relative = terms.over(terms.lag(clipped, 2, start), level, floor)
    program = terms.program([Column(terms.log(level, floor), "log level"), Column(relative, "relative")])
    scales = np.array([1e-3, 1.0, 1e4])
    memories = terms.starting_memory({"start": scales, "floor": 0.1 * scales, "bound": 1.5 * scales})

    for scale, memory in zip(scales, memories, strict=True):
        y = scale * rng.normal(size=50)
        padded = pd.Series([scale, *y.clip(-1.5 * scale, 1.5 * scale)])
        floored = padded.abs().ewm(halflife=4).mean() + 0.1 * scale
        expected = np.column_stack([np.log(floored), padded.shift(fill_value=scale) / floored])
        table, _, _ = program.advance(memory, Observed(y))
        assert_allclose(table, expected[:-1], rtol=1e-10)


def test_floors_and_bounds_in_the_constants_run_as_format_2_saved_them():
    exog, zero = ops.COLUMNS, ops.COLUMNS + 1
    codes = [ops.LOG, ops.CLIP, ops.EQUALS, ops.OVER]
    outputs = np.arange(zero + 1, zero + 5, dtype=np.int32)
    rows = [[code, out, exog, zero, out + 1, 0, 0] for code, out in zip(codes, outputs, strict=True)]
    code = ops.Code(np.array(rows, np.int32), np.array([0.5, 2.0, 3.0, 4.0]), 4, 4, outputs, 1)
    x = np.array([-5.0, 1.0, 3.0])
    table, _ = ops.Program(code, np.zeros(zero + 5), [], []).run(Observed(np.zeros(3), x[:, None].copy()), 0)
    assert_allclose(table.T, [np.log([0.5, 1.5, 3.5]), [-2, 1, 2], [0, 0, 1], x / 4])


@pytest.mark.parametrize("kind", ["noise", "walk", "scale", "symbols"])
def test_default_features_have_distinct_names(kind):
    _, program = _written(kind, HOURS, 1.0, seed=1)
    names = program.names[: -len(SIGNALS)]
    assert len(set(names)) == len(names)
    assert "EWMA of volume (half-life 5 rows)" in names
