"""Linear stability of an equilibrium of a Caputo system."""

from typing import NamedTuple

import numpy as np

from fracjax.stability.characteristic import UNCOUNTED, Characteristic

_MARGIN = 1e-9
AT_ZERO = "a characteristic root is 0, so the nonlinear terms decide"
ON_BOUNDARY = "a characteristic root lies on the imaginary axis, so the nonlinear terms decide"
TOO_MANY = "the delayed terms outweigh the others over too many waves for the characteristic roots to be counted"


class Verdict(NamedTuple):
    word: str  # "stable", "unstable" or "undecided"
    reason: str = ""  # why it is undecided


def _degenerate(eigenvalues: np.ndarray) -> np.ndarray:
    size = np.abs(eigenvalues)
    return size <= 1e-13 * size.max(axis=-1, keepdims=True)


def critical_order(eigenvalues: np.ndarray) -> np.ndarray:
    """(2/π) min |arg λ|: stable at lower orders and unstable at higher ones (Matignon). A zero λ counts as arg 0."""
    return 2 / np.pi * np.where(_degenerate(eigenvalues), 0.0, np.abs(np.angle(eigenvalues))).min(axis=-1)


def kind(eigenvalues: np.ndarray) -> str:
    """The equilibrium's type, as an ordinary differential equation's."""
    margin = _MARGIN * np.abs(eigenvalues)
    turning, growing = np.abs(eigenvalues.imag) > margin, eigenvalues.real > 0
    if _degenerate(eigenvalues).any():
        return "degenerate"
    if (np.abs(eigenvalues.real) <= margin).any():
        return "centre"
    if growing.any() and not growing.all():
        return "saddle-focus" if turning.any() else "saddle"
    return f"{'unstable' if growing.any() else 'stable'} {'focus' if turning.any() else 'node'}"


def verdict(jacobian: np.ndarray, orders: np.ndarray) -> str:
    """ "stable", "unstable", or "undecided" where the linear part does not settle it."""
    return judged(jacobian, orders).word


def judged(jacobian: np.ndarray, orders: np.ndarray) -> Verdict:
    if np.ptp(orders) > 0:
        return by_count(Characteristic.undelayed(jacobian[None], orders[None]))
    eigenvalues = np.linalg.eigvals(jacobian)
    zero = _degenerate(eigenvalues)
    margin = 2 / np.pi * np.abs(np.angle(eigenvalues[~zero])) - orders[0]
    return _verdict(bool((margin < -_MARGIN).any()), bool(zero.any()), bool((margin <= _MARGIN).any()))


def by_count(one: Characteristic) -> Verdict:
    """For unequal orders or delays."""
    at_zero, count = one.at_zero[0], one.counted()
    if not np.isfinite(at_zero).all():
        return Verdict("undecided", "f has no finite slope there")
    radius = np.abs(np.linalg.eigvals(np.abs(one.now[0]) + np.abs(one.lagged[0]).sum(axis=0))).max()
    is_zero = bool(np.abs(np.linalg.eigvals(at_zero)).min() <= 1e-13 * radius)
    if count.growing[0] != UNCOUNTED:
        return _verdict(bool(count.growing[0]), is_zero, bool(count.on_axis[0]))
    if not is_zero and np.linalg.slogdet(-at_zero)[0] < 0:  # the determinant is positive at a large real s
        return Verdict("unstable")
    return Verdict("undecided", AT_ZERO if is_zero else TOO_MANY)


def _verdict(grows: bool, at_zero: bool, on_boundary: bool) -> Verdict:
    if grows:
        return Verdict("unstable")
    return Verdict("undecided", AT_ZERO if at_zero else ON_BOUNDARY) if at_zero or on_boundary else Verdict("stable")


def decay_rate(jacobian: np.ndarray, orders: np.ndarray) -> float:
    """Of the slowest exponential mode of a stable equilibrium, or inf if it has none or the orders differ.

    An eigenvalue λ gives the mode exp(λ^(1/α) t) if |arg λ| <= απ.
    """
    if np.ptp(orders) > 0:
        return np.inf
    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    modes = eigenvalues[np.abs(np.angle(eigenvalues)) <= orders[0] * np.pi] ** (1 / orders[0])
    return float(np.min(-modes.real, initial=np.inf))
