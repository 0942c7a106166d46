"""The states of a cycle that a picture shows."""

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import Timer
from fracjax.continuation.family import At
from fracjax.continuation.follower.problem import Points
from fracjax.models.traced.functions import Arguments
from fracjax.sampling import Extrema, Poincare

_MOST_SAMPLES = 16


def drawn_states(family: Orbits, problem: Along, sampler: Extrema | Poincare | None, points: Points) -> np.ndarray:
    """(n, samples, d), NaN-padded. Of a free cycle: the sampler's, or else each variable's least and greatest."""
    at = problem.at(points)
    if family.map.timer is not Timer.FREE:
        return family.samples(at)

    def read(series: np.ndarray, some: At) -> np.ndarray:
        if sampler is None:
            goes_round = family.coordinates.angles & (np.ptp(series, axis=1) > 6)
            extremes = np.stack([series.min(axis=1), series.max(axis=1)], axis=1)
            return np.where(goes_round[:, None], np.array([[-3.14], [3.14]]), extremes)
        return _sampled(family, sampler, series, some.values)

    states = family.of_series(at, read)
    return states[:, : max(1, np.isfinite(states[..., 0]).sum(axis=1).max())]


def _sampled(family: Orbits, sampler: Extrema | Poincare, series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By straight lines between the series' states, which is enough to draw."""
    problem, (count, length, size) = family.map.problem, series.shape
    watched, params = sampler.observer(problem.system), family.map.lanes(values).params
    params = {name: column.repeat(length) for name, column in params.items()}
    arguments = Arguments(np.zeros(count * length), series.reshape(-1, size).T, params)
    signal = problem.on_host.values(watched.signal, arguments).reshape(count, length) - watched.level
    if isinstance(sampler, Extrema):
        signal = np.roll(signal, -1, axis=1) - np.roll(signal, 1, axis=1)
    after = np.roll(signal, -1, axis=1)
    row, at = np.nonzero(((signal < 0) != (after < 0)) & (watched.direction * (after - signal) >= 0))
    share, slot = (signal / (signal - after))[row, at, None], np.arange(len(row)) - np.searchsorted(row, row)
    between = (1 - share) * series[row, at] + share * series[row, (at + 1) % length]
    samples, kept = np.full((count, _MOST_SAMPLES, size), np.nan), slot < _MOST_SAMPLES
    samples[row[kept], slot[kept]] = between[kept]
    return samples
