"""What an impulse means for the memory. In u(t) = base + J^α f(t), each meaning says what becomes of both terms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array


class Memory(ABC):
    restarts: ClassVar[bool]  # nothing reaches back past the last impulse

    @abstractmethod
    def base_after(self, base: Array, before: Array, after: Array) -> Array:
        """The base once the state has jumped from `before` to `after`."""

    @abstractmethod
    def past_after(self, values: Array) -> Array:
        """What is left after a jump of past values of f, or of a sum of them."""


@dataclass(frozen=True)
class Full(Memory):
    """The integral runs from t = 0, and the base collects the jumps."""

    restarts: ClassVar[bool] = False

    def base_after(self, base: Array, before: Array, after: Array) -> Array:
        return base + (after - before)

    def past_after(self, values: Array) -> Array:
        return values


@dataclass(frozen=True)
class Restart(Memory):
    """A new initial-value problem begins at each impulse."""

    restarts: ClassVar[bool] = True

    def base_after(self, base: Array, before: Array, after: Array) -> Array:
        return after

    def past_after(self, values: Array) -> Array:
        return jnp.zeros_like(values)


MEMORIES: dict[str, Memory] = {"full": Full(), "restart": Restart()}
