"""The seasonal family's tuned constants."""

from typing import NamedTuple


class Prior(NamedTuple):
    """Prior variances of a member's coefficients."""

    # Of the drift, over the noise variance, for the member whose rate is 1.
    drift: float
    # Of the coefficient of the first lag.
    first_lag: float


class Tuning(NamedTuple):
    """Each constant, with what it is for.

    M3 and Tourism were used to tune the model (docs/seasons.md), and profiling/competition_study.py scores a change.
    Kernels take these values as arguments, because a cached kernel would not see a change to this file.
    """

    # The scale.
    # The square root is of the value plus this share of the mean, so that its slope is finite at 0.
    root_shift: float = 0.1

    # The members.
    # Smoothing rates of the level, from a random walk to a slow average.
    rates: tuple[float, ...] = (1.0, 0.7, 0.45, 0.25, 0.11)
    prior_without_season: Prior = Prior(drift=0.17, first_lag=0.01)
    prior_with_season: Prior = Prior(drift=0.045, first_lag=0.035)
    # The second lag's prior variance, over the first's.
    second_lag_share: float = 0.6
    # The prior on an exog coefficient weighs as much as this many rows.
    exog_prior_rows: float = 10.0
    # Degrees of freedom of the prior on the noise variance.
    prior_df: float = 4.5
    # With this many degrees of freedom, the variance is taken to be twice what the few residuals so far show.
    doubling_df: float = 9.0
    # The discount of the statistics at each row, which gives a memory of about 330 rows.
    forgetting: float = 0.997
    # Below 1, so that the two lags are stationary.
    max_lag_sum: float = 0.98
    # The level takes a residual at no more than this many scales, so that it does not follow an outlier.
    huber: float = 2.1
    # The statistics take a residual at no more than this many times the size that the level does.
    statistics_clip: float = 1.6
    # The first weights are the members' likelihoods to this power.
    member_temper: float = 0.85

    # Simulated paths.
    # The drift is multiplied by this at each step ahead.
    damping: float = 0.98
    # Errors widen at each step by this over the count squared: short series change in ways that their past hides.
    widening: float = 115.0
    # They widen by at most this share of the one-step deviation.
    max_widening: float = 1.0

    # Seasonal indices.
    # The variances tried, over that of the noise: of an index at first, and of its step from one cycle to the next.
    first_variances: tuple[float, ...] = (0.1, 0.4, 1.5, 6.0, 30.0, 300.0, 1e4)
    step_variances: tuple[float, ...] = (0.0, 0.01, 0.04, 0.15, 0.5, 1.5)
    # Neighbouring values are not independent, so their likelihood is raised to this power.
    index_temper: float = 0.7
    # The weight of a row near either end of the series, where the trend is only extrapolated.
    weight_at_ends: float = 0.6
    # Widths, in slots, of the low-pass filters that are tried on the indices of a long cycle.
    blurs: tuple[float, ...] = (0.0, 0.7, 1.5, 3.0)

    # Choosing cycles.
    # A cycle of more slots than this, or one that the calendar does not vouch for, must show that it helps.
    few_slots: int = 12
    # The nats that it must then gain.
    min_gain: float = 2.0
    # The normal score that a period found in the data needs to be tried. A period from the calendar needs half.
    min_score: float = 3.9
    # How many times the series must cover a cycle that is vouched for, and any other.
    min_vouched_cycles: float = 1.5
    min_cycles: float = 1.9
    # A cycle is judged on this many of the latest rows, or on this many cycles if that is more.
    judged_rows: int = 3000
    judged_cycles: int = 4


TUNING = Tuning()


class WatchRules(NamedTuple):
    """How a new value is judged. `surprises.judge` has the formulas."""

    # A residual of more scales than this is a surprise.
    gate: float = 6.0
    # It must also exceed this multiple of the largest ordinary residual, as some states are far noisier than others.
    over_largest: float = 2.0
    # That largest residual is multiplied by this at each row.
    largest_decay: float = 0.997
    # Two surprises are the same shift if they differ by less than this share of the larger.
    agreement: float = 0.4
    # After this many surprises in a row that disagree, the next is followed all the same.
    most_held: int = 2
    # The rate of the EWMA of squared residuals. Each surprise about doubles it.
    rate: float = 0.02
    # A surprise adds a deviation of at most this many scales, whose variance is multiplied by `decay` at each row.
    most_extra: float = 10.0
    decay: float = 0.6


class Screening(NamedTuple):
    """What counts as an outlier or a level shift. The gates were checked on M3 and Tourism, and on simulated faults."""

    watch: WatchRules = WatchRules()

    # In training, a change is suspect at this multiple of the others' root mean square.
    training_gate: float = 6.0
    # With n changes the multiple grows by the share (this / n)^2, as a short series has not shown what it can do.
    doubling_changes: float = 24.0
    # At most this share of the changes are suspect, or this many if that is more. An outlier makes two.
    outlying_share: float = 0.02
    few_changes: int = 8
    # The local scale is that of this many changes on either side.
    neighbours: int = 6
    # A run of more rows than this at another level is two shifts.
    longest_excursion: int = 12
    # A series with more shifts than this moves by jumps, and they are left in it.
    most_shifts: int = 4
    # A change of this share of another is of like size. An outlier's echo in a season is at most half of it.
    similar_size: float = 0.55
    # A change below this share of the range of the season and exog may be an error in their estimates.
    pattern_error: float = 0.01
    # The season is estimated again after cleaning, at most this many times.
    rounds: int = 3
    # A break among this many last rows is judged as in an update, so that it still widens the forecast.
    late_rows: int = 8


SCREENING = Screening()
