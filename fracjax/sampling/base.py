"""What a sampler is, and how a state between two nodes is found and kept."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax.compilers.lanes import BLOCK, in_any_lane, pick
from fracjax.models.system import System
from fracjax.solver.lanes import Lanes
from fracjax.solver.observers import Block, Observer
from fracjax.storage.identity import samples_per_cycle


class Schedule(NamedTuple):
    """When a sampler looks, in model time. Each entry is a number, or one for each point."""

    opens: Any
    closes: Any
    divided: Any  # the time that the step must divide, unless an impulse period sets that
    first: Any = 0.0  # a timed sampler's samples fall at first + k * spacing
    spacing: Any = 0.0


class Sampler(ABC):
    """What to keep of each trajectory. A new sampler is a frozen dataclass that subclasses this."""

    kind: ClassVar[str]
    timed: ClassVar[bool]  # samples fall at known times, not at events
    keep: int

    @property
    def samples_per_cycle(self) -> int:
        """How many samples a period-1 orbit gives before it repeats; 0 where samples say nothing of a period."""
        return samples_per_cycle(vars(self))

    @abstractmethod
    def schedule(self, params: Mapping[str, Any], impulse_period: Any) -> Schedule: ...

    @abstractmethod
    def observer(self, system: System) -> "Keeper": ...


class Samples(NamedTuple):
    """What a sampler reports."""

    states: Array  # (keep, d, lanes)
    nodes: Array  # (keep, lanes) where they fell, in steps
    met: Array  # (lanes,) how many there were, kept or not
    error: Array | None  # (d, lanes) the largest error of interpolation, where the sampler estimates it


class Kept(NamedTuple):
    """The samples so far. The lanes come first here, because XLA would transpose the whole array for each write."""

    states: Array  # (lanes, keep, d)
    nodes: Array  # (lanes, keep)
    met: Array  # (lanes,)

    def add(self, state: Array, node: Array, wanted: Array, at: Array | None = None) -> "Kept":
        """Keep a state (d, lanes) in the lanes where it is wanted, after the others or `at` a place."""
        slot = jnp.arange(len(wanted)), jnp.where(wanted, self.met if at is None else at, self.nodes.shape[1])
        return Kept(
            self.states.at[slot].set(state.T, mode="drop", unique_indices=True),
            self.nodes.at[slot].set(node, mode="drop", unique_indices=True),
            self.met + wanted,
        )

    def add_rarely(self, state: Array, node: Array, wanted: Array, at: Array | None = None) -> "Kept":
        """The same as a loop of at most one turn, which both engines skip without a copy."""

        def once(carry: tuple[Any, Kept]) -> tuple[Any, Kept]:
            return False, carry[1].add(state, node, wanted, at)

        return lax.while_loop(lambda carry: carry[0], once, (in_any_lane(wanted), self))[1]


class Keeper(Observer):
    """A sampler's part in the time loop. Unless it says otherwise, all that it has seen is a Kept.

    One that evaluates a user's function names it `signal`, so that it counts in the job's identity.
    """

    keep: int

    def start(self, lanes: Lanes) -> Any:
        size, width = lanes.initial.shape
        states, nodes = jnp.full((width, self.keep, size), jnp.nan), jnp.full((width, self.keep), jnp.nan)
        return Kept(states, nodes, jnp.zeros(width, int))

    def finish(self, seen: Any) -> Samples:
        return Samples(jnp.moveaxis(seen.states, 0, -1), seen.nodes.T, seen.met, None)


def state_at(block: Block, position: Array) -> Array:
    """The state (d, lanes) at `position` steps into the block."""
    start = stencil_start(block, jnp.floor(position) - 1, 4)
    values, power_term = stencil(block.states, start, 4), block.located and block.located.power_term
    if not power_term:
        return _cubic(values, position - start)
    smooth = [u - power_term.at(start + k) for k, u in enumerate(values)]
    return _cubic(smooth, position - start) + power_term.at(position)


def stencil_start(block: Block, wanted: Array, count: int) -> Array:
    """States far past an event may have blown up, so they are left out where there are enough others."""
    last = BLOCK if block.located is None else jnp.maximum(block.located.trusted, count - 1)
    return jnp.clip(wanted, 0, last + 1 - count)


def stencil(values: Sequence[Array], start: Array, count: int) -> list[Array]:
    """`count` of a block's BLOCK + 1 values, from `start`."""
    return [pick(values[offset : offset + BLOCK + 2 - count], start) for offset in range(count)]


def _cubic(values: Sequence[Array], x: Array) -> Array:
    """The cubic through values[0:4] at 0, 1, 2, 3. It errs by O(h⁴), which matches the best scheme."""
    weights = (
        (1 - x) * (2 - x) * (3 - x) / 6,
        x * (2 - x) * (3 - x) / 2,
        x * (x - 1) * (3 - x) / 2,
        x * (x - 1) * (x - 2) / 6,
    )
    # On a node, its neighbours must not matter even if they have blown up.
    terms = [
        weight * jnp.where(jnp.isfinite(value) | (weight != 0), value, 0.0)
        for weight, value in zip(weights, values, strict=True)
    ]
    return terms[0] + terms[1] + terms[2] + terms[3]
