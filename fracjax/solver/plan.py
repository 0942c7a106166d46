"""What one compiled run is given: a Plan, fixed at compile time, and Lanes, its numbers.

Arrays put the lanes (the points solved side by side) on the last axis. `rows` counts the variables, and their
tangents too when the exponent is asked for. A node is a whole number of steps from t = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from fracjax.solver.exponentials import Ladder

BLOCK = 8  # steps unrolled between two updates of the history


@dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled code."""

    scheme: str  # "adams", "pece", "implicit" or "rk4"
    corrections: int
    history: str  # "soe", "fft", "direct" or "none"
    restart: bool  # the memory starts afresh in each period
    ordinary: tuple[bool, ...]  # which variables have order exactly 1
    sloped: bool = False  # some order is above 1
    ragged: bool = False  # a lane may stop inside a block
    ladder: Ladder | None = None  # the rates of "soe"
    steps: int = 0  # the most steps in a period, where shapes depend on it
    periods: int = 0  # likewise the most periods
    equal_steps: bool = True  # every lane has the same number of steps in a period
    equal_orders: bool = False  # every lane has the same orders
    single_order: bool = False  # every variable has the same order
    renormalise: int = 0  # blocks between rescalings of the tangent; 0 for no tangent
    fixed_length: bool = False  # loops never end early, which reverse differentiation needs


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
    doublings: Array  # (lanes,) the true tangent is tangent * 2**doublings


class Observer(Protocol):
    """A reducer that runs inside the time loop. It keys compiled code, so it is hashable."""

    def __hash__(self) -> int: ...

    def start(self, lanes: Lanes) -> Any: ...

    def observe(self, seen: Any, block: Block, lanes: Lanes) -> Any: ...


def pick(values: Sequence[Array], index: Array) -> Array:
    """values[index], lane by lane. Unlike a gather, this needs no stacked copy and fuses with its neighbours."""
    picked = values[0]
    for i, value in enumerate(values[1:], start=1):
        picked = jnp.where(index >= i, value, picked)
    return picked
