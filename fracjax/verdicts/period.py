"""The period of a sequence of samples, allowing for noise, slow convergence and the drift of full memory."""

import numpy as np

from fracjax.verdicts.series import Gaps, Series

TOLERANCE = 1e-4  # of the orbit's extent: a tenth of what a diagram can show
ROUNDING = 1e-7  # likewise: the least gap that is surely not rounding
LONGEST = 256
NONE, UNSETTLED = 0, -1
_LONGEST_DRIFTING = 8  # a torus nearly repeats at some long lag, and its slip would pass for drift
_MOST_NOISE = 3e-3  # with more allowed, tori would too often seem to repeat
_NEAR = 0.05  # a converging orbit is this close to its cycle, so that the approach is geometric
_CLOSING, _OPENING = 0.95, 1.2  # ratios of a gap from third to third that noise and drift do not reach
_CONVERGING = 0.93  # a spiral that shrinks more slowly than this has a steady extent, and would pass for a cycle
_DISTINCT = 5  # branches lie this many times further apart than each is wide
_DISTINCT_WHEN_CLOSE = 30  # the same, for branches that are closer than the tolerance


def find_period(series: Series, per_cycle: int = 1) -> np.ndarray:
    """Each period in cycles of `per_cycle` samples; NONE; or UNSETTLED where a cycle is near but not established."""
    period, longest = np.full(len(series), NONE), min(series.count // (2 * per_cycle), LONGEST)
    moving = np.zeros((longest + 1, len(series)), bool)  # by lag: its gap is closing or opening
    nearest = np.full(len(series), np.inf)  # the least gap at any shorter lag
    rows, rest = np.arange(len(series)), series
    for cycles in range(1, longest + 1):
        lag, seen_thrice = cycles * per_cycle, 3 * cycles * per_cycle <= series.count
        drifting = (rest.drift > 0) & (cycles <= _LONGEST_DRIFTING) & seen_thrice
        gaps = Gaps.of(rest.gap_beyond_drift(lag) if drifting.any() else rest.gap(lag), lag)
        moving[cycles, rows] = _branches_move(gaps, rest)
        if (found := _repeats(gaps, rest, cycles, lag, drifting) | _converges(gaps, rest, lag)).any():
            divisors = [shorter for shorter in range(1, cycles) if cycles % shorter == 0]
            apart = nearest[rows] > np.maximum(_DISTINCT * gaps.third, rest.noise)
            clear = ~moving[divisors][:, rows].any(axis=0) & apart & seen_thrice
            period[rows[found]] = np.where(clear[found], cycles, UNSETTLED)
        nearest[rows] = np.minimum(nearest[rows], gaps.third)
        if found.all():
            break
        if found.any():
            rows, rest = rows[~found], rest[~found]
    return _with_close_branches(series, period, per_cycle)


def _repeats(gaps: Gaps, series: Series, cycles: int, lag: int, drifting: np.ndarray) -> np.ndarray:
    """Whether the gap has closed. A torus nearly repeats too, but its small gaps add up over the window."""
    noise = np.minimum(series.noise, _MOST_NOISE)
    closed = gaps.third <= TOLERANCE + noise
    # At a long lag, drift is told from a torus's slip by its slowing down.
    slowing = (gaps.third < _CLOSING * gaps.second) & (gaps.second < _CLOSING * gaps.first)
    drifts = (series.drift > 0) & ~drifting & slowing & (gaps.first < _MOST_NOISE)
    if not closed.any():
        return drifts
    slip = series.gap((series.count - 1) // lag * lag).max(axis=1)
    # Long lags are many, so each gets less room to fit by chance.
    # Increments get none: those of a very slow transient are nearly equal too.
    allowed = np.where(series.steady, 0.0, 10 * TOLERANCE / cycles) + 2 * noise
    return drifts | (closed & (drifting | (gaps.third < gaps.first / 2) | (slip <= allowed)))


def _converges(gaps: Gaps, series: Series, lag: int) -> np.ndarray:
    """Whether the gap is small, and falling geometrically to nothing."""
    falling = (gaps.third < _CONVERGING * gaps.second) & (gaps.second < _CONVERGING * gaps.first)
    to_nothing = np.isfinite(gaps.limit) & (gaps.limit < gaps.third / 4)
    return falling & to_nothing & (gaps.third < _NEAR) & (series.count >= 6 * lag) & ~series.steady


def _branches_move(gaps: Gaps, series: Series) -> np.ndarray:
    """Whether the gap between two branches is still changing, so that they may yet merge or split."""
    fast = (gaps.third < _CLOSING * gaps.second) | (gaps.third > _OPENING * gaps.second)
    least_fall = series.noise + 1e-3 * gaps.third
    falling = (gaps.first - gaps.second > least_fall) & (gaps.second - gaps.third > least_fall)
    return fast | (falling & (gaps.limit < gaps.third / 2) & (series.drift == 0))


def _with_close_branches(series: Series, period: np.ndarray, per_cycle: int) -> np.ndarray:
    """Multiply a period whose samples lie on steady branches that are closer than the tolerance."""
    period, smooth = period.copy(), series.drift == 0
    for cycles in np.unique(period[(period > 0) & smooth]):
        rows = np.flatnonzero((period == cycles) & smooth)
        some, lag = series[rows], cycles * per_cycle
        gaps = Gaps.of(some.gap(lag), lag)
        split = (gaps.third > ROUNDING) & ~_branches_move(gaps, some) & (gaps.first < _OPENING * gaps.third)
        for times in (2, 3, 4):
            if split.any() and 6 * times * lag <= series.count:
                tight = _DISTINCT_WHEN_CLOSE * Gaps.of(some.gap(times * lag), times * lag).third < gaps.third
                # Noise depends on where a sample falls in its step, so it repeats only if that place does.
                steps = some.nodes[:, -1] - some.nodes[:, -1 - times * lag]
                real = split & tight & ((gaps.third > some.noise) | (np.abs(steps - np.round(steps)) > 0.2))
                period[rows[real]] *= times
                split &= ~real
    return period


def period_changes(values: np.ndarray, period: np.ndarray, settled: np.ndarray) -> list[tuple[float, float, int, int]]:
    """(value before, value after, period before, period after) wherever settled neighbours differ. 0 is aperiodic."""
    values, period = values[settled], period[settled]
    return [
        (float(values[i]), float(values[i + 1]), int(period[i]), int(period[i + 1]))
        for i in np.flatnonzero(np.diff(period))
    ]


def cycle_time(times: np.ndarray, samples: int) -> float:
    """How long the last cycle of this many samples took, or NaN."""
    times = times[np.isfinite(times)]
    return float(times[-1] - times[-1 - samples]) if 0 < samples < len(times) else np.nan
