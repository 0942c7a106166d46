"""What the loop cannot vouch for at events. Each function gives flags of codes.Doubt, (lanes,)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.codes import Doubt
from fracjax.solver.blocks import State
from fracjax.solver.events import saltation
from fracjax.solver.events.guards import Guards
from fracjax.solver.events.instants import Instant, Settling
from fracjax.solver.events.location import Progress
from fracjax.solver.lanes import INSTANT, slack


def of_start(guards: Guards, start: State, end: Progress) -> Array:
    """Where the orbit began on a threshold, went beyond it, and neither fired it nor came back."""
    flow, count = guards.flow, len(guards.thresholds)
    margins = guards.margins(flow.place(0 * end.node, start.point.u, start.lagged), None)
    one_way = np.array([bool(flow.model.impulses[n].direction) for n, *_ in guards.thresholds], bool)
    unfired = (end.tally.fired_at[:count] == -jnp.inf) & (end.margins[:count] < 0)
    return jnp.where((one_way[:, None] & (margins == 0) & unfired).any(axis=0), int(Doubt.STARTED_ON_THRESHOLD), 0)


def with_threshold_ahead(guards: Guards, doubt: Array, margins: list[Array], active: Array) -> Array:
    """Set where a threshold lay ahead when the orbit was last finite. It is kept only if the orbit then blows up."""
    if not guards.thresholds:
        return doubt
    ahead = (~guards.is_switch & (margins[0] >= 0) & (margins[1] < margins[0])).any(axis=0)
    flag, is_finite = int(Doubt.UNSURE_BLOW_UP), active & jnp.isfinite(margins[1]).all(axis=0)
    return jnp.where(is_finite, jnp.where(ahead, doubt | flag, doubt & ~flag), doubt)


def of_instant(instant: Instant, before: State, now: Settling) -> Array:
    flow, plan, event, taken = instant.flow, instant.plan, instant.event, instant.progress.taken
    doubt = jnp.where(now.jumped & (event.node < flow.lanes.last - slack(event.node)), int(Doubt.JUMPED_THRESHOLD), 0)
    if plan.tangent and flow.has_memory and taken:
        # Each short step adds a bias to the tangent's growth. Under half a step, the step check cannot see that.
        doubt |= jnp.where(now.guards.fired & (taken.length < 0.5), int(Doubt.UNSURE_EXPONENT), 0)
    if plan.tangent and instant.guards.thresholds and len(flow.model.impulses) > 1:
        # A nearby orbit meets these impulses δt apart. It may miss a threshold, or move by δt^α between two restarts.
        flag = jnp.where(now.diverted, int(Doubt.UNSURE_EXPONENT), 0)
        if plan.memory.restarts and flow.has_memory:
            flag = jnp.full_like(flag, int(Doubt.DOUBLE_RESTART))
        on_time = instant.locator.next_timed(instant.progress.timed_done) <= event.node + INSTANT
        doubt |= jnp.where(saltation.pulls_apart(instant.guards, before, event, on_time), flag, 0)
    return doubt
