"""What the solver needs of a System: its functions as Rules. It is hashable, so that it can key compiled code."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.errors import InputError
from fracjax.models.system import DIRECTIONS, Impulse, System
from fracjax.models.traced import thresholds
from fracjax.models.traced.functions import Rule, index_error
from fracjax.models.traced.switches import Switches


class Pulse(NamedTuple):
    """One impulse. Without `when` it is timed, and the lanes hold its period and phase."""

    jump: Rule
    when: Rule | None
    direction: int
    reads: tuple[int, ...] = ()  # the variables that `when` reads
    is_wall: bool = False  # it has one side, and its jump keeps the state there


class Model(NamedTuple):
    rhs: Rule  # with every delayed state equal to the present one, as at an equilibrium
    flow: Rule  # of the state and then each delayed state; without delays it is `rhs`
    jump: Rule | None  # all the impulses in turn
    pulses: tuple[Pulse, ...]
    switches: Switches | None
    delays: int
    past: Rule | None  # of t and the initial state
    nonnegative: bool
    past_modes: Rule | None = None  # of the switches in the past, as in Switches

    @property
    def rules(self) -> list[Rule]:
        """One for each of the user's functions."""
        rules = [self.flow, self.past, *(rule for pulse in self.pulses for rule in (pulse.jump, pulse.when))]
        return [rule for rule in rules if rule is not None]

    @property
    def captures_tracer(self) -> bool:
        return any(rule.captures_tracer for rule in self.rules)

    @property
    def thresholds(self) -> list[Rule]:
        return [pulse.when for pulse in self.pulses if pulse.when is not None]

    @property
    def has_timed_pulses(self) -> bool:
        return len(self.pulses) > len(self.thresholds)

    @classmethod
    def of(cls, system: System) -> "Model":
        size, delays, impulses = len(system.variables), len(system.delays), system.impulses

        def with_lags(t: Array, inputs: Array, p: Mapping[str, Array]) -> Any:
            return system.rhs(t, inputs[:size], p, inputs[size:].reshape(delays, size))

        def in_turn(t: Array, u: Array, p: Mapping[str, Array]) -> Array:
            for pulse in pulses:
                u = jnp.stack(pulse.jump.as_written(t, u, p))
            return u

        rhs = flow = Rule("rhs", with_lags if delays else system.rhs, system, size, delays * size)
        if delays:
            _refuse_missing_delays(system)
            rhs = Rule("rhs", lambda t, u, p: flow.as_written(t, jnp.tile(u, delays + 1), p), system, size)
        places = ["impulse"] if len(impulses) == 1 else [f"impulse[{i}]" for i in range(len(impulses))]
        pulses = tuple(_pulse(place, impulse, rhs, system) for place, impulse in zip(places, impulses, strict=True))
        jump = pulses[0].jump if pulses else None
        if len(pulses) > 1:
            jump = Rule("impulse.jump", in_turn, system, size)
        past = _past(system)
        steps = past and Switches.of(past, system)
        switches, nonnegative = Switches.of(flow, system), bool(system.nonnegative)
        return cls(rhs, flow, jump, pulses, switches, delays, past, nonnegative, steps.modes if steps else None)


def _pulse(place: str, impulse: Impulse, rhs: Rule, system: System) -> Pulse:
    jump = Rule(f"{place}.jump", lambda t, u, p: impulse.jump(u, p), system, len(system.variables))
    if (level := impulse.when) is None:
        return Pulse(jump, None, 0)
    when = Rule(f"{place}.when", lambda t, u, p: _not_a_truth(place, level(u, p)), system, 1)
    pulse = Pulse(jump, when, DIRECTIONS[str(impulse.direction)])
    if any(rule.captures_tracer for rule in (jump, when, rhs)):  # such a model is refused later, by name
        return pulse
    is_wall = pulse.direction != 0 and thresholds.is_wall(when, pulse.direction, jump, rhs, system)
    return pulse._replace(reads=thresholds.read_by(when, system), is_wall=is_wall)


def _not_a_truth(place: str, level: Any) -> Any:
    if getattr(level, "dtype", None) == np.bool_:
        raise InputError(f"{place}.when: returned true or false. Return a number that crosses 0: x - h, not x > h.")
    return level


def _past(system: System) -> Rule | None:
    def past(t: Array, initial: Array, p: Mapping[str, Array]) -> Any:
        if callable(system.past):
            return system.past(t, p)
        values = [system.past.get(name, start) for name, start in zip(system.variables, initial, strict=True)]
        return [value(t, p) if callable(value) else value for value in values]

    return None if system.past is None else Rule("past", past, system, len(system.variables))


def _refuse_missing_delays(system: System) -> None:
    state, count = np.ones(len(system.variables)), len(system.delays)
    if "list index" in index_error(system.rhs, system, state, [state] * count):
        raise InputError(f"rhs: reads past the end of lagged. There are only {count} delays, counted from 0.")
