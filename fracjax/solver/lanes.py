"""The numbers of a run, and what its observers see of it.

Arrays put the lanes (the points solved side by side) on the last axis, so a formula for one trajectory broadcasts over
them. `rows` counts the variables, and their tangents too when the exponent is asked for. A node is a whole number of
steps from t = 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

BLOCK = 8  # steps between two updates of the history


class Lanes(NamedTuple):
    """The numbers of each lane. A run without impulses is one long period."""

    params: dict[str, Any]  # each (lanes,)
    initial: Any  # (d, lanes)
    slope: Any  # (d, lanes)
    order: Any  # (d, lanes)
    step: Any  # (lanes,) from here on
    steps: Any  # in a period
    last: Any  # the final node
    window: Any  # where the sampling window opens, in steps
    first: Any  # where the first timed sample falls, in steps
    spacing: Any  # between timed samples, in steps


class Block(NamedTuple):
    """What an observer sees: BLOCK steps with no jump among them."""

    node: Array  # (lanes,) where the block starts
    opens_period: Array  # () whether it starts just after a jump, or at t = 0
    nears_window: Array  # () false while no lane has reached its sampling window
    valid: Array  # (lanes,) how many of its steps count
    states: tuple[Array, ...]  # BLOCK + 1 of (d, lanes)
    reached: Array  # (lanes,) the node that the next block starts from; -1 in a lane that is waiting
    end: Array  # (d, lanes) the state there
    tangent: Array  # (d, lanes) there, or (0, lanes)
    doublings: Array | None  # (lanes,) the true tangent is tangent * 2**doublings


class Observer(Protocol):
    """A reducer that runs inside the time loop. It keys compiled code, so it is hashable."""

    def __hash__(self) -> int: ...

    def start(self, lanes: Lanes) -> Any: ...

    def observe(self, seen: Any, block: Block, lanes: Lanes) -> Any: ...

    def finish(self, seen: Any) -> Any:
        """What it reports: arrays with the lanes on their last axis."""


def pick(values: Sequence[Array], index: Array) -> Array:
    """values[index], lane by lane. Unlike a gather, this needs no stacked copy and fuses with its neighbours."""
    picked = values[0]
    for i, value in enumerate(values[1:], start=1):
        picked = jnp.where(index >= i, value, picked)
    return picked


def ceil_div(numerator: Any, denominator: Any) -> Any:
    return -(-numerator // denominator)
