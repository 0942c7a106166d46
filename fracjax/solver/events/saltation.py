"""How events move in time with a tangent.

A tangent δu makes the event of a guard g late by δs = -∇g·δu / (dg/ds) steps. For that long the nearby orbit still has
the old f. So at order 1 the tangent jumps to J δu + (J f⁻ - f⁺) δt, its saltation, where J is the jump's Jacobian.
With memory, the second term is a Dirac pulse in the tangent's own f. instants.py applies both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fracjax.solver.blocks import State
from fracjax.solver.events.guards import Guards
from fracjax.solver.events.location import EventLocation
from fracjax.solver.flow import Flow
from fracjax.solver.sliding import Place

_CANCELLED = 1e-5  # of a tangent's entry: what a sliding switch leaves of it is the error of location
_ALIKE = 1e-6  # of two shifts


def time_shifts(
    flow: Flow, margin: Callable[[Place], Array], state: State, node: Array, speeds: Any
) -> tuple[Array, Array]:
    """δs for each tangent, and dg/ds, which is negative where the orbit approaches the guard.

    `speeds` are those of the rows and of the delayed rows.
    """
    assert flow.tangent is not None
    at = flow.place(node, state.point.u, state.lagged)
    slope = jax.jvp(margin, (at,), (Place(flow.lanes.step, *flow.states(speeds)),))[1]
    moved = flow.tangent.push(
        lambda *rows: margin(Place(at.t, *rows)), *flow.tangent.split((state.point.u, state.lagged))
    )
    return -moved[1] / slope, slope


def pulls_apart(guards: Guards, state: State, event: EventLocation, on_time: Array) -> Array:
    """(lanes,) whether a tangent shifts the impulses of one instant unequally. One that is `on_time` never shifts."""
    shifts, slope = time_shifts(guards.flow, partial(guards.margins, sides=None), state, event.node, event.speed)
    due = event.crossed[: len(slope)] & (slope < 0)
    latest, earliest = (
        jnp.maximum(jnp.where(due, each, -jnp.inf).max(axis=1), jnp.where(on_time, 0.0, -jnp.inf))
        for each in (shifts, -shifts)
    )
    return event.happens & (latest + earliest > _ALIKE * (jnp.abs(latest) + jnp.abs(earliest))).any(axis=0)


def merged(guards: Guards, old: State, new: State, u: Array) -> Array:
    """At order 1, nearby orbits that start to slide on a switch merge across it. Only an exact 0 in `u` shows that."""
    if not guards.locates_leaving:
        return u
    enters = (guards.leads(new.sides) & ~guards.leads(old.sides)).any(axis=0)
    return jnp.where(enters & (jnp.abs(u) < _CANCELLED * jnp.abs(old.point.u)), 0.0, u)
