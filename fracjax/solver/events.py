"""The event that opens a period: the start of the run, or an impulse."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax.solver.memories import Memory
from fracjax.solver.schemes import Field, Point


class Event(NamedTuple):
    """The two sides of a jump. Each is (rows, lanes)."""

    before: Array
    after: Array
    rate: Array  # f just after it
    kick: Array  # the f that the step before it ended on, minus `rate`


def cross(point: Point, t: Array, fires: Array, jump: Field | None, field: Field, memory: Memory) -> Event:
    """Jump in the lanes where it `fires`. At the start of a run `point.rate` is 0, so the kick opens the integral."""
    after = point.u if jump is None else jnp.where(fires, jump(t, point.u), point.u)
    rate = field(t, after)
    return Event(point.u, after, rate, memory.past_after(point.rate) - rate)
