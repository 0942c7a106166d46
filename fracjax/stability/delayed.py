"""Linear stability of an equilibrium with delays: the zeros of det(diag(s^α) - A - Σ B e^(-sτ)) with Re s >= 0."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fracjax.compilers.engines import OnHost
from fracjax.methods.linear import linearise
from fracjax.models.traced.functions import Arguments, ModelFunction
from fracjax.models.traced.model import Model
from fracjax.stability.criteria import change_of_phase, verdict_by_phase

_MOST_ENTRIES = 2**24  # of all the matrices along the imaginary axis


class Linearisation(NamedTuple):
    now: np.ndarray  # (d, d) A
    lagged: np.ndarray  # (delays, d, d) each B
    delays: np.ndarray

    def within(self, free: np.ndarray) -> "Linearisation":
        return Linearisation(self.now[free][:, free], self.lagged[:, free][:, :, free], self.delays)

    def shifted(self, rate: float) -> "Linearisation":
        """At order 1: the system whose modes all grow faster by `rate`."""
        with np.errstate(over="ignore", invalid="ignore"):
            lagged = self.lagged * np.exp(rate * self.delays)[:, None, None]
        return Linearisation(self.now + rate * np.eye(len(self.now)), lagged, self.delays)

    def verdict(self, orders: np.ndarray) -> str:
        size, bound = len(orders), np.abs(self.now) + np.abs(self.lagged).sum(axis=0)
        if not np.isfinite(bound).all():
            return "undecided"
        at_zero = np.abs(np.linalg.eigvals(self.now + self.lagged.sum(axis=0)))
        radius = np.abs(np.linalg.eigvals(bound)).max()
        if at_zero.min() <= 1e-13 * radius:
            return "undecided"
        # Above this frequency s^α outweighs the rest, so the phase only settles, with no further turn.
        with np.errstate(over="ignore"):
            top, bottom = ((1.1 * radius) ** (1 / orders)).max(), ((1e-3 * at_zero.min()) ** (1 / orders)).min()
        even = 4 * size * top * self.delays.max()
        if not (even + 100) * size**2 < _MOST_ENTRIES:
            return "undecided"

        def parts(frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            s = 1j * frequency[:, None]
            return s**orders, self.now + np.tensordot(np.exp(-s * self.delays), self.lagged, 1)

        def phase(frequency: np.ndarray) -> np.ndarray:
            powers, rest = parts(frequency)
            return np.linalg.slogdet(powers[:, None] * np.eye(size) - rest)[0]

        grid = np.union1d(np.geomspace(max(bottom, 1e-300), top, 40), np.linspace(0, top, int(even) + 20))
        (powers,), (rest,) = parts(grid[-1:])
        settling = np.angle(1 - np.linalg.eigvals(rest / powers[:, None])).sum()
        return verdict_by_phase(orders, change_of_phase(phase, grid) - settling)


def linearisations(
    model: Model, on_host: OnHost, states: np.ndarray, params: Mapping[str, Any], delays: np.ndarray
) -> list[Linearisation]:
    """At constant states (n, d), with each parameter (n,) and the delays (delays, n)."""
    count, size = states.shape
    at = Arguments(np.zeros(count), np.tile(states.T, (model.delays + 1, 1)), params)
    blocks = on_host(_jacobian, (model.flow,), at).reshape(size, model.delays + 1, size, count).transpose(3, 1, 0, 2)
    return [Linearisation(each[0], each[1:], lags) for each, lags in zip(blocks, delays.T, strict=True)]


def _jacobian(flow: ModelFunction, at: Arguments) -> Array:
    return linearise(lambda inputs: flow(at.t, inputs, at.params), at.u)[1]
