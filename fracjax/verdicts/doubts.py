"""Facts that every right answer obeys, and the Doubt on a point where one fails. docs/regimes.md states them."""

import numpy as np

from fracjax.codes import Doubt
from fracjax.compilers.lanes import BLOCK
from fracjax.verdicts.evidence import Orbits
from fracjax.verdicts.spectra import EXPONENT_TOLERANCE, NEUTRAL_GROWTH, fitting_error, shear

_SWING = 10  # the growth that the swing of the tangent's length may feign in a window of one cycle
_SLIP = 1e-3  # of the multiplier 1, in each cycle
_ABOVE_STEP_ERROR, _ABOVE_ROUNDING = 8, 2
_SIGMAS = 4
_LAST_DIGITS, _ACROSS = 1e-12, 1e-9  # of a variable


def of_period(orbits: Orbits, periodic: np.ndarray, step_error: np.ndarray, ignored: np.ndarray) -> np.ndarray:
    """The motion is larger than its noise, in some variable. `step_error` (n, d) is what one step may err by."""
    motion = np.fmax(orbits.extent, np.fmax.reduce(orbits.samples, 1) - np.fmin.reduce(orbits.samples, 1))
    distinct = motion > _ABOVE_STEP_ERROR * step_error + _ABOVE_ROUNDING * orbits.rounding
    return np.where(periodic & ~(distinct & ~ignored).any(axis=1), Doubt.NOISY_PERIOD.value, 0)


def of_cycle(orbits: Orbits, periodic: np.ndarray, exponents: np.ndarray, per_cycle: int) -> np.ndarray:
    """A shift along a cycle of an autonomous model neither grows nor fades, so one of its exponents is 0.

    `exponents` (2, k, n) are the largest, over the window and over its second half. If all are positive, the 0 may
    come after them.
    """
    length = orbits.window[1] - orbits.window[0]
    span = np.fmax.reduce(orbits.time, 1) - np.fmin.reduce(orbits.time, 1)
    cycles = (np.isfinite(orbits.time).sum(axis=1) - 1) / max(per_cycle, 1) * length / span
    allowed = NEUTRAL_GROWTH + shear(*orbits.window) + _SWING / cycles + _SLIP * cycles
    growth = exponents * length
    missing = (np.abs(growth) > allowed).all(axis=1) & (growth[:, -1] < 0)
    return np.where(periodic & missing.all(axis=0), Doubt.NO_ZERO_EXPONENT.value, 0)


def of_rest(orbits: Orbits, at_rest: np.ndarray) -> np.ndarray:
    """An orbit that rests on a threshold no longer fires it. Its neighbours do, which the tangent does not see."""
    on, rows = np.zeros(len(at_rest), bool), np.flatnonzero(at_rest)
    final = orbits.final[rows]
    blur = (_LAST_DIGITS * np.abs(final) + orbits.late[rows]) * (2 + np.cos(np.arange(final.shape[1])))
    blur = np.minimum(blur, np.abs(final) / 2)  # about 0, numbers resolve a motion however small
    for when in orbits.model.thresholds if rows.size else ():
        above, below = (each[:, 0] for each in orbits.values(when, rows, final + blur, final - blur))
        on[rows] |= np.sign(above) * np.sign(below) <= 0
    if orbits.model.switches and rows.size:  # so does one on a switch that it does not slide on, where f jumps
        near = _ACROSS * np.where(final == 0, 1, np.abs(final)) * (2 + np.cos(np.arange(final.shape[1])))
        rates = orbits.values(orbits.model.rhs, rows, *(final + times * near for times in (1, -1, 4, -4)))
        narrow, wide = np.abs(rates[0] - rates[1]), np.abs(rates[2] - rates[3])
        on[rows] |= ((narrow > 0.9 * wide) & (narrow > 0)).any(axis=1) & ~orbits.eventful[rows]
    return np.where(on, Doubt.UNSURE_EXPONENT.value, 0)


def of_spectrum(orbits: Orbits, spectrum: np.ndarray, divergence: np.ndarray) -> np.ndarray:
    """Liouville: at order 1 all the exponents (d, n) sum to the mean trace of the Jacobian.

    `divergence` (2, n) is that mean and its standard error.
    """
    (mean, error), length = divergence, orbits.window[1] - orbits.window[0]
    blocks, size = length / (BLOCK * orbits.step), np.abs(spectrum).sum(axis=0, where=np.isfinite(spectrum))
    # The fit and the mean weigh the ends of the window alike only to within a block.
    allowed = (EXPONENT_TOLERANCE + 2 / blocks) * size + _SIGMAS * error + fitting_error(blocks) / length
    wrong = (np.abs(spectrum.sum(axis=0) - mean) > allowed) & (orbits.order == 1).all(axis=1)
    return np.where(wrong, Doubt.EXPONENT_SUM.value, 0)
