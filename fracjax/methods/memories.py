"""What an impulse means for the memory. In u(t) = base + J^α f(t), each meaning says what becomes of both terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Jump(NamedTuple):
    """The two sides of an impulse, each (rows, lanes). They are equal in a lane that has none."""

    before: Array
    after: Array
    fires: Array  # (lanes,)
    pushed: Callable[[Array], Array]  # the product of its Jacobian with (rows, lanes)

    @classmethod
    def of(cls, jump: Callable[[Array], Array], before: Array, fires: Array) -> "Jump":
        return cls(before, jump(before), fires, lambda values: jax.jvp(jump, (before,), (values,))[1])


class Memory(ABC):
    restarts: ClassVar[bool] = False  # nothing reaches back past the last impulse
    maps_past: ClassVar[bool] = True  # an impulse changes what is remembered

    @abstractmethod
    def base_after(self, base: Array, jump: Jump) -> Array:
        """The base once the state has jumped."""

    @abstractmethod
    def past_after(self, values: Array, jump: Jump) -> Array:
        """What is left after a jump of past values of f (rows, lanes), or of a sum of them."""


@dataclass(frozen=True)
class Full(Memory):
    """The integral runs from t = 0, and the base collects the jumps."""

    maps_past: ClassVar[bool] = False

    def base_after(self, base: Array, jump: Jump) -> Array:
        return base + (jump.after - jump.before)

    def past_after(self, values: Array, jump: Jump) -> Array:
        return values


@dataclass(frozen=True)
class Restart(Memory):
    """A new initial-value problem begins at each impulse."""

    restarts: ClassVar[bool] = True

    def base_after(self, base: Array, jump: Jump) -> Array:
        return jnp.where(jump.fires, jump.after, base)

    def past_after(self, values: Array, jump: Jump) -> Array:
        return jnp.where(jump.fires, 0.0, values)


@dataclass(frozen=True)
class Carried(Memory):
    """The jump acts on the whole past, through its Jacobian: what it removes takes its share of the memory along."""

    def base_after(self, base: Array, jump: Jump) -> Array:
        return jnp.where(jump.fires, jump.after + jump.pushed(base - jump.before), base)

    def past_after(self, values: Array, jump: Jump) -> Array:
        return jump.pushed(values)


MEMORIES: dict[str, Memory] = {"full": Full(), "restart": Restart(), "carried": Carried()}
