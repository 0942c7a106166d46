"""Linear stability of an equilibrium of a Caputo system."""

from collections.abc import Callable

import numpy as np

_MARGIN = 1e-9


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
    eigenvalues = np.linalg.eigvals(jacobian)
    zero = _degenerate(eigenvalues)
    if np.ptp(orders) > 0:
        return "undecided" if zero.any() or orders.max() > 1 else _count_growing_modes(jacobian, orders)
    margin = 2 / np.pi * np.abs(np.angle(eigenvalues[~zero])) - orders[0]
    if (margin < -_MARGIN).any():
        return "unstable"
    return "undecided" if zero.any() or (margin <= _MARGIN).any() else "stable"


def decay_rate(jacobian: np.ndarray, orders: np.ndarray) -> float:
    """Of the slowest exponential mode of a stable equilibrium, or inf if it has none or the orders differ.

    An eigenvalue λ gives the mode exp(λ^(1/α) t) if |arg λ| <= απ.
    """
    if np.ptp(orders) > 0:
        return np.inf
    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    modes = eigenvalues[np.abs(np.angle(eigenvalues)) <= orders[0] * np.pi] ** (1 / orders[0])
    return float(np.min(-modes.real, initial=np.inf))


def _count_growing_modes(jacobian: np.ndarray, orders: np.ndarray) -> str:
    """For unequal orders up to 1: stable if det(diag(s^α) - J) has no zero with Re s >= 0."""

    def phase(log_frequency: np.ndarray) -> np.ndarray:
        power = orders * log_frequency[:, None]
        shrink = np.maximum(power, 0)  # scaling a row by a positive number keeps the phase, and avoids overflow
        diagonal = np.exp(power - shrink + 0.5j * np.pi * orders)
        return np.linalg.slogdet(diagonal[:, None] * np.eye(len(orders)) - np.exp(-shrink)[..., None] * jacobian)[0]

    sizes = np.log(np.linalg.svd(jacobian, compute_uv=False))
    ends = np.array([min(sizes[-1], 0) - 10, max(sizes[0], 0) + 10]) / orders.min()
    grid = np.sinh(np.linspace(np.arcsinh(ends[0]), np.arcsinh(ends[1]), 2000))
    return verdict_by_phase(orders, change_of_phase(phase, grid))


def change_of_phase(phase: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    """Along a grid that is refined until no turn can be missed. NaN where that fails, as it does at a zero."""
    for _ in range(30):
        values = phase(grid)
        turns = np.angle(values[1:] * values[:-1].conj())
        coarse = np.abs(turns) > np.pi / 8
        if not coarse.any():
            return float(turns.sum())
        grid = np.sort(np.r_[grid, (grid[1:] + grid[:-1])[coarse] / 2])
    return np.nan


def verdict_by_phase(orders: np.ndarray, change: float) -> str:
    """By the argument principle Σα/2 - Δ/π zeros have Re s >= 0, where Δ is the change of phase from s = 0 to i∞."""
    if np.isnan(change):  # a zero lies on the imaginary axis
        return "undecided"
    return "unstable" if round(orders.sum() / 2 - change / np.pi) else "stable"
