"""One turn of a cycle in the time loop, with a tangent along each variable."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.codes import Doubt
from fracjax.models.traced.model import Model
from fracjax.sampling.base import Keeper
from fracjax.sampling.states import BeforeJumps, after_impulses
from fracjax.solver.lanes import Lanes, slack
from fracjax.solver.march import march
from fracjax.solver.observers import Block, Observer
from fracjax.solver.plan import Plan

_BRIEF = 1e-4  # of a step: a mode that is held no longer than this is only the error of location


class Turn(NamedTuple):
    """With the lanes last."""

    is_sound: Array
    rows: Array  # the state just after the last impulses, and then its tangents
    samples: Array  # (keep, d, lanes)
    node: Array  # where it ends
    speed: Array  # (d, lanes) of the state there, in a step
    shift: Array  # (d, lanes) how many steps later each tangent makes it end
    piece: Array  # a number that stands for how often each switch turned and each threshold fired
    is_unsure: Array  # events at one instant may have given it no derivative


class _Seen(NamedTuple):
    node: Array  # infinite until it has ended
    rows: Array
    speed: Array
    firing: Array  # (impulses, lanes) at the end
    jumps: Array
    piece: Array
    modes: tuple[Array, Array] | None  # the first that were held, and the latest


@dataclass(frozen=True)
class _Ending(Observer):
    """The turn ends at the last node, or else at the impulse with this `count`."""

    count: int
    impulses: tuple[bool, ...]  # whether each has a threshold
    switches: tuple[bool, ...]  # whether each reads the state

    def start(self, lanes: Lanes) -> _Seen:
        (size, width), zero = lanes.initial.shape, 0.0 * lanes.step
        unknown = jnp.full((len(self.switches), width), jnp.nan)
        rows, firing = jnp.zeros((size * (size + 1), width)), jnp.zeros((len(self.impulses), width), bool)
        return _Seen(
            zero + jnp.inf, rows, rows[:size], firing, zero, zero, (unknown, unknown) if self.switches else None
        )

    def observe(self, seen: _Seen, block: Block, lanes: Lanes) -> _Seen:
        is_open = (seen.node == jnp.inf) & (block.valid > 0)
        jumps = seen.jumps + (is_open & block.before_jump)
        ends = is_open & (
            jumps == self.count if self.count else jnp.abs(block.reached - lanes.last) <= 2 * slack(block.reached)
        )
        rows = jnp.where(ends, jnp.concatenate([block.end, block.tangents]), seen.rows)
        seen = seen._replace(node=jnp.where(ends, block.reached, seen.node), rows=rows, jumps=jumps)
        if block.located is None:
            return seen
        firing, modes, piece = jnp.stack(block.located.firing) & is_open, block.located.modes, seen.piece
        piece += (_weights(self.impulses, np.e) * firing).sum(axis=0)
        if seen.modes and modes is not None:
            (first, latest), counts = seen.modes, is_open & (block.valid > _BRIEF)
            piece += jnp.where(counts, self._changes(latest, modes), 0.0)
            seen = seen._replace(
                modes=(jnp.where(counts & jnp.isnan(first), modes, first), jnp.where(counts, modes, latest))
            )
        speed = jnp.where(ends, block.located.speed, seen.speed)
        return seen._replace(speed=speed, firing=jnp.where(ends, firing, seen.firing), piece=piece)

    def finish(self, seen: _Seen) -> _Seen:
        """A cycle's end is its start, so a switch that turns there is counted once, on whichever side it falls."""
        return seen._replace(piece=seen.piece + self._changes(*seen.modes) if seen.modes else seen.piece, modes=None)

    def _changes(self, before: Array, after: Array) -> Array:
        return (_weights(self.switches, np.pi) * (jnp.abs(after - before) > 0)).sum(axis=0)


def _weights(counted: tuple[bool, ...], offset: float) -> np.ndarray:
    """No two sums of them are equal, and none is rounded."""
    return (np.round(2**20 * np.sqrt(np.arange(len(counted)) + offset)) * np.array(counted, float))[:, None]


def once_round(model: Model, plan: Plan, sampler: Keeper, lanes: Lanes) -> Turn:
    """From just after the impulses at t = 0. BeforeJumps ends it at its last sample, and a Clock at the last node."""
    tangent, switches = plan.tangent, model.switches if plan.timing.locates_events else None
    assert tangent is not None
    on_state = np.bincount(switches.owners, switches.on_state).astype(bool).tolist() if switches else []
    count = sampler.keep if isinstance(sampler, BeforeJumps) else 0
    ending = _Ending(count, tuple(each.when is not None for each in model.impulses), tuple(on_state))
    outcome = march(model, plan, (sampler, ending), lanes)
    (samples, seen), size = outcome.seen, len(lanes.initial)
    is_unsure = (outcome.doubt & int(Doubt.UNSURE_EXPONENT | Doubt.DOUBLE_RESTART)) > 0
    with jax.numpy_rank_promotion("allow"):
        t, speed, shift = seen.node * lanes.step, seen.speed, jnp.zeros_like(seen.speed)
        if count:
            shift = _shift(model, plan, lanes, seen)
            rows = seen.rows + tangent.join(0 * speed, speed * shift[:, None])
            for impulse, fires in zip(model.impulses, seen.firing, strict=True):
                rows = jnp.where(fires, tangent.extend(_on(lanes, impulse.jump, t))(rows), rows)
            is_unsure |= _at_different_thresholds(model, seen.firing)
        else:
            rows = tangent.extend(lambda u: after_impulses(model.impulses, lanes, lanes.last, u))(seen.rows)
            if not plan.timing.locates_events:
                speed = lanes.step * model.rhs(t, seen.rows[:size], lanes.params)
    is_sound = outcome.last_sound >= jnp.floor(seen.node)
    return Turn(is_sound, rows, samples.states, seen.node, speed, shift, seen.piece, is_unsure)


def _on(lanes: Lanes, function: Any, t: Array) -> Any:
    return lambda u: function(t, u, lanes.params, finite_slopes=True)


def _shift(model: Model, plan: Plan, lanes: Lanes, seen: _Seen) -> Array:
    """δs = -∇g·δu / (dg/ds), for the first threshold that fires."""
    assert plan.tangent is not None
    (u, tangents), shift = plan.tangent.split(seen.rows), jnp.zeros_like(seen.speed)
    for impulse, fires in reversed(list(zip(model.impulses, seen.firing, strict=True))):
        level = _on(lanes, impulse.when, seen.node * lanes.step)
        moved, slope = plan.tangent.push(level, (u,), (tangents,))[1], jax.jvp(level, (u,), (seen.speed,))[1]
        shift = jnp.where(fires, -moved[:, 0] / slope, shift)
    return shift


def _at_different_thresholds(model: Model, firing: Array) -> Array:
    fired = {
        when: [f for each, f in zip(model.impulses, firing, strict=True) if each.when == when]
        for when in model.thresholds
    }
    return sum(reduce(jnp.logical_or, each).astype(float) for each in fired.values()) > jnp.ones(firing.shape[1])
