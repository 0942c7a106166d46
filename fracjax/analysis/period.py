"""The period of a sequence of samples, allowing for slow convergence and for the drift of full memory."""

import numpy as np

TOLERANCE = 1e-4  # of the orbit's extent
LONGEST = 32
LONGEST_DRIFTING = 8  # a torus nearly repeats at some long lag, and its slip would pass for drift
NONE, UNSETTLED = 0, -1


def find_period(samples: np.ndarray, elapsed: np.ndarray, drifts: np.ndarray, stride: int = 1) -> np.ndarray:
    """The period of each row in cycles, NONE, or UNSETTLED if it is still on its way to a cycle.

    samples: (n, count, d), in units of the orbit's extent. elapsed: (n,) the samples since t = 0.
    drifts: (n,) whether memory makes the orbit drift. stride: samples in one cycle.
    """
    points, count, _ = samples.shape
    period = np.full(points, NONE)
    longest = min(count // (3 * stride), LONGEST)
    changing, sliding = np.zeros((longest + 1, points), bool), np.zeros(points, bool)
    for cycles in range(1, longest + 1):
        rows = np.flatnonzero(period == NONE)
        if not rows.size:
            break
        lag = cycles * stride
        gap = _gaps(samples[rows], lag, elapsed[rows], drifts[rows] & (cycles <= LONGEST_DRIFTING))
        span = max(lag, gap.shape[1] // 3)
        middle = (gap.shape[1] - span) // 2
        first, second, third = (gap[:, at : at + span].max(axis=1) for at in (0, middle, gap.shape[1] - span))
        # Aitken's limit of the three gaps is near zero if they fall geometrically.
        converging = (
            (third < 0.05)
            & (third < 0.93 * second)
            & (second < 0.93 * first)
            & (first * third - second**2 < 0.25 * third * (first - 2 * second + third))
        )
        changing[cycles, rows] = (third < 0.95 * second) | (third > 1.2 * second)
        if count >= 10 * lag:
            sliding[rows] |= _slides(samples[rows], lag)
        found = rows[(third < TOLERANCE) | converging]
        divisors = [shorter for shorter in range(1, cycles) if cycles % shorter == 0]
        period[found] = np.where(changing[divisors][:, found].any(axis=0), UNSETTLED, cycles)
    return np.where(sliding & (period == NONE), UNSETTLED, period)


def _slides(samples: np.ndarray, lag: int) -> np.ndarray:
    """Whether every lag-th sample moves one way, turning at most twice: a slow transient, not a wandering orbit."""
    change = samples[:, lag:] - samples[:, :-lag]
    return (change[:, lag:] * change[:, :-lag] < 0).sum(axis=1).max(axis=1) <= 2 * lag


def _gaps(samples: np.ndarray, lag: int, elapsed: np.ndarray, drifts: np.ndarray) -> np.ndarray:
    """(n, count - 2 lag): how far each sample is from repeating the one `lag` before."""
    change = samples[:, lag:] - samples[:, :-lag]
    gap = np.abs(change[:, lag:]).max(axis=2)
    if drifts.any():
        # A drift like a power of t is slow (|x'| < 1/t) and nearly straight (|x''| < 3 |x'| / t): remove that much.
        # Over the window it must stay under half the extent, or the orbit is only growing.
        share = (lag / elapsed)[:, None]
        bend = np.abs(change[:, lag:] - change[:, :-lag]).max(axis=2)
        beyond_drift = np.maximum(
            np.maximum(bend - 3 * np.minimum(share, 0.1) * gap, 0) / 2,
            gap - np.minimum(share, lag / (2 * samples.shape[1])),
        )
        gap = np.where(drifts[:, None], beyond_drift, gap)
    return gap


def period_changes(values: np.ndarray, period: np.ndarray, settled: np.ndarray) -> list[tuple[float, float, int, int]]:
    """(value before, value after, period before, period after) wherever settled neighbours differ. 0 is aperiodic."""
    values, period = values[settled], period[settled]
    return [
        (float(values[i]), float(values[i + 1]), int(period[i]), int(period[i + 1]))
        for i in np.flatnonzero(np.diff(period))
    ]
