"""The one time loop: for each block of steps, recall the past, step, observe, and add the block to the past.

blocks.py does a block's work. fixed_grid.py drives it where every event falls on a node, and events/driver.py where
events are located inside steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fracjax.codes import Doubt, Status
from fracjax.models.traced.model import Model
from fracjax.solver import failure
from fracjax.solver.blocks import Stepper
from fracjax.solver.events.driver import EventDriven
from fracjax.solver.fixed_grid import FixedGrid
from fracjax.solver.lanes import Lanes
from fracjax.solver.plan import Plan


class Outcome(NamedTuple):
    """The end of a run."""

    status: Array
    failed_node: Array
    last_sound: Array  # nothing observed after this node counts
    seen: Any  # each observer's report, in that observer's place
    doubt: Array  # flags of codes.Doubt


def march(model: Model, plan: Plan, observers: Any, lanes: Lanes) -> Outcome:
    """Solve every lane to its last node. `observers` is one Observer, or a tuple of them, which may have names."""
    with jax.numpy_rank_promotion("allow"):
        stepper = Stepper(model, plan, observers, lanes)
        state, doubt = (EventDriven if plan.timing.locates_events else FixedGrid)(stepper).solve()
        seen = jax.tree.map(lambda observer, seen: observer.finish(seen), observers, state.seen)
        status, failed_node, last_sound = failure.first_failure(state.failures, lanes.last)
        doubt = jnp.where(status == Status.DIVERGED, doubt, doubt & ~int(Doubt.UNSURE_BLOW_UP))
        return Outcome(status, failed_node, last_sound, seen, doubt)
