"""What each orbit does in the sampling window. docs/regimes.md states these rules."""

from typing import NamedTuple

import numpy as np

from fracjax.analysis import period as periods
from fracjax.analysis.roots import find_roots
from fracjax.analysis.stability import verdict
from fracjax.codes import Regime
from fracjax.engines import Helper
from fracjax.rules import Model, Moment, applied

_CHAOTIC_GROWTH = 5.0  # exponent × window: neighbours part by e^5 or more
_NEUTRAL_GROWTH = 2.0  # a torus's shear alone gives up to about this
_AT_REST = 1e-8


class Orbits(NamedTuple):
    """What the loop saw of n points that did not fail."""

    samples: np.ndarray  # (n, keep, d), NaN-padded
    time: np.ndarray  # (n, keep)
    high: np.ndarray  # (2, n, d) in the first and second half of the window
    low: np.ndarray
    final: np.ndarray  # (n, d)
    window: np.ndarray  # (2, n) when it opens and closes
    initial: np.ndarray  # (n, d)
    order: np.ndarray  # (n, d)
    params: dict[str, np.ndarray]
    exponent: np.ndarray  # (n,) NaN if not computed

    @property
    def size(self) -> np.ndarray:
        """(n, d) each variable's typical magnitude."""
        size = np.maximum(np.abs(self.initial), np.abs(self.final))
        return np.where(size > 0, size, np.maximum(size.max(axis=1, keepdims=True), 1e-300))


def resting_state(orbits: Orbits, model: Model, eventless: np.ndarray, helper: Helper) -> np.ndarray:
    """(n, d) the equilibrium that each orbit settles to, or NaN."""
    # A rare species that is still multiplying is leaving a saddle, however small it is.
    invaded = (
        (orbits.low[0] > 0) & (orbits.low[1] > orbits.high[0] * 0.999) & (orbits.high[1] > 2 * orbits.low[0])
    ).any(axis=1)
    still = ~invaded & (orbits.high[1] - orbits.low[1] <= _AT_REST * orbits.size).all(axis=1)
    if still.any():  # the envelope sees every eighth step only, so the model must confirm it
        motion = _motion(model, Moment(orbits.window[1], orbits.final.T, orbits.params), helper).T
        still &= (motion <= 100 * _AT_REST * orbits.size).all(axis=1)
    rest = np.where(still[:, None], orbits.final, np.nan)
    if model.jump is not None or model.rhs.uses_time:
        return rest
    # Memory makes the approach a power law, which no window sees out: find the equilibrium, and test it.
    # That costs d³, so it is tried only for orbits whose whole extent could lie within `reach` of one point.
    reach, at_zero = np.where(eventless, 0.5, 0.05), orbits.initial == 0
    widest = (2 * reach / (1 - reach))[:, None] * _with_floor(orbits.size, at_zero)
    tried = np.flatnonzero(~invaded & (orbits.high[1] - orbits.low[1] <= widest).all(axis=1))
    if not tried.size:
        return rest
    params = {name: values[tried] for name, values in orbits.params.items()}
    roots, jacobians, _ = find_roots(model.rhs, orbits.final[tried], orbits.size[tried], params, helper)
    size = _with_floor(np.maximum(orbits.size[tried], np.abs(roots)), at_zero[tried])
    early, late = (np.maximum(orbits.high[:, tried] - roots, roots - orbits.low[:, tried]) / size).max(axis=2)
    settles = late <= 100 * _AT_REST
    for i in np.flatnonzero(~settles & (late < 0.995 * early) & (late < reach[tried])):
        settles[i] = verdict(jacobians[i], orbits.order[tried[i]]) == "stable"
    rest[tried[settles]] = roots[settles]
    return rest


def _with_floor(size: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
    """A variable that starts at 0 has no size of its own, so it gets at least a tenth of the largest."""
    return np.maximum(size, 0.1 * size.max(axis=1, keepdims=True) * at_zero)


def _motion(model: Model, moment: Moment, helper: Helper) -> np.ndarray:
    """(d, n) how far the flow in unit time, and the jump, would move each state."""
    moved = 0 if model.jump is None else np.abs(helper(applied, (model.jump,), moment) - moment.u)
    return np.abs(helper(applied, (model.rhs,), moment)) + moved


def died_out(orbits: Orbits, rest: np.ndarray, full_memory: bool) -> np.ndarray:
    """(n, d) by the peaks between samples, since a species may be tiny at every sample and still recover."""
    early, late = orbits.high
    start = np.where(orbits.initial > 0, orbits.initial, np.maximum(early, 0))
    gone = (late <= 1e-6 * start) & (late <= early)
    # With full memory a dying species falls only like t^(-α).
    with np.errstate(all="ignore"):
        fall = (orbits.window[0] / orbits.window.mean(axis=0))[:, None] ** (0.9 * orbits.order)
    fading = full_memory & (orbits.order < 1) & (late < 0.01 * start) & (late < fall * early)
    return np.where(np.isnan(rest), gone | fading, np.abs(rest) <= 1e-6 * start)


def classify(
    orbits: Orbits, rest: np.ndarray, extinct: np.ndarray, full_memory: bool, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """The period (0 if none) and the Regime of each orbit."""
    extent = np.maximum(orbits.high - orbits.low, 0) + 1e-6 * orbits.size
    counts = np.isfinite(orbits.time).sum(axis=1)
    period = np.zeros(len(counts), int)
    drifts = full_memory & (orbits.order != 1).any(axis=1)
    scaled = orbits.samples / np.where(extinct, np.inf, extent.max(axis=0))[:, None]
    for count in np.unique(counts[counts >= 3]) if stride else ():
        rows = np.flatnonzero(counts == count)
        first, last = orbits.time[rows, 0], orbits.time[rows, count - 1]
        elapsed = np.maximum(first * (count - 1) / np.maximum(last - first, 1e-300), 1.0)
        period[rows] = periods.find_period(scaled[rows, :count], elapsed, drifts[rows], stride)

    # How much the orbit's extent changed from one half of the window to the next, as a log ratio.
    swelling = np.abs(np.where(extinct, 0.0, np.log(extent[1] / extent[0]))).max(axis=1)
    growth = orbits.exponent * np.diff(orbits.window, axis=0)[0]
    wanders = (period == periods.NONE) & (counts >= 12 * max(stride, 1)) & (stride > 0)
    wanders[wanders] = _keeps_wandering(scaled[wanders], counts[wanders])
    regime = np.select(
        [
            np.isfinite(rest).all(axis=1),
            (period > 0) & (swelling < 0.1),
            wanders & (growth > _CHAOTIC_GROWTH),
            wanders & (np.abs(growth) < _NEUTRAL_GROWTH) & (swelling < 0.05),
            wanders & (np.isnan(growth) | (growth >= _NEUTRAL_GROWTH)),
        ],
        [Regime.EQUILIBRIUM, Regime.PERIODIC, Regime.CHAOTIC, Regime.QUASIPERIODIC, Regime.APERIODIC],
        Regime.UNSETTLED,
    )
    return np.where(regime == Regime.PERIODIC, period, 0), regime


def _keeps_wandering(samples: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether the samples go on visiting the same range, where a transient would shrink or grow."""
    fifth = 5 * np.arange(samples.shape[1]) // np.maximum(counts, 1)[:, None]
    parts = [(fifth == k)[..., None] for k in range(5)]
    high = np.stack([samples.max(axis=1, where=part, initial=-np.inf) for part in parts])
    low = np.stack([samples.min(axis=1, where=part, initial=np.inf) for part in parts])
    with np.errstate(all="ignore"):
        spread = (high - low).max(axis=2)
        ratio = spread[1:] / spread[:-1]
        fading = (ratio < 1).all(axis=0) & (spread[-1] < 0.8 * spread[0])
        growing = (ratio > 1).all(axis=0) & (spread[0] < 0.8 * spread[-1])
        return ~fading & ~growing & (spread[-1] > 0.02 * spread.max(axis=0))
