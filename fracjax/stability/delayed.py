"""The linear part of a model with delays at an equilibrium: A u(t) + Σ B u(t - τ)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fracjax.compilers.engines import OnHost
from fracjax.methods.linear import linearise
from fracjax.models.traced.functions import Arguments, ModelFunction
from fracjax.models.traced.model import Model
from fracjax.stability.characteristic import Characteristic
from fracjax.stability.criteria import Verdict, by_count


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
        return self.judged(orders).word

    def judged(self, orders: np.ndarray, pull: np.ndarray | None = None) -> Verdict:
        """`pull` holds the conserved sums."""
        one = Characteristic(self.now[None], self.lagged[None], self.delays[None], orders[None])
        return by_count(one if pull is None else one._replace(pull=pull[None]))


def linearisations(
    model: Model, on_host: OnHost, states: np.ndarray, params: Mapping[str, Any], delays: np.ndarray
) -> list[Linearisation]:
    """At constant states (n, d), with each parameter (n,) and the delays (delays, n)."""
    blocks = jacobian_blocks(model, on_host, states, params)
    return [Linearisation(each[0], each[1:], lags) for each, lags in zip(blocks, delays.T, strict=True)]


def jacobian_blocks(model: Model, on_host: OnHost, states: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
    """(n, 1 + delays, d, d) A, and then each B."""
    count, size = states.shape
    at = Arguments(np.zeros(count), np.tile(states.T, (model.delays + 1, 1)), params)
    return on_host(_jacobian, (model.flow,), at).reshape(size, model.delays + 1, size, count).transpose(3, 1, 0, 2)


def _jacobian(flow: ModelFunction, at: Arguments) -> Array:
    return linearise(lambda inputs: flow(at.t, inputs, at.params), at.u)[1]
