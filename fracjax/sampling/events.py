"""Samplers that keep the state at events: crossings of a section, turning points, and impulses."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from fracjax import checks, limits
from fracjax.errors import InputError, unknown
from fracjax.models.system import DIRECTIONS, System
from fracjax.models.traced.functions import ModelFunction
from fracjax.sampling.base import Sampler, Schedule
from fracjax.sampling.sign_changes import SignChanges
from fracjax.sampling.states import BeforeJumps

Signal = str | Callable[..., Any]
_TURNS = {"max": -1, "min": 1, "both": 0}


class _EventSampler(Sampler):
    timed: ClassVar[bool] = False
    transient: float
    duration: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "transient", checks.positive("sampler.transient", self.transient, or_zero=True))
        object.__setattr__(self, "duration", checks.positive("sampler.duration", self.duration))
        object.__setattr__(self, "keep", checks.whole("sampler.keep", self.keep, 1, limits.STEPS))

    def schedule(self, params: Mapping[str, Any], impulse_period: Any) -> Schedule:
        closes = self.transient + self.duration
        return Schedule(self.transient, closes, closes)


def _as_function(signal: Signal, system: System) -> ModelFunction:
    if not callable(signal):
        if signal not in system.variables:
            raise unknown("sampler.variable", "variable", signal, system.variables)
        row = system.variables.index(signal)
        return ModelFunction("sampler.variable", lambda t, u, p: u[row], system, 1)
    needed = sum(each.default is each.empty for each in inspect.signature(signal).parameters.values())
    arguments = {1: slice(1, 2), 2: slice(1, 3)}.get(needed, slice(3))
    return ModelFunction("sampler.variable", lambda *all_three: signal(*all_three[arguments]), system, 1)


@dataclass(frozen=True)
class Poincare(_EventSampler):
    """The first `keep` states after `transient` at which `variable` crosses `level`, NaN-padded.

    `variable` is a name, or a function of (u), (u, p) or (t, u, p).
    `direction` is 1 or "up", -1 or "down", 0 or "both".
    """

    kind: ClassVar[str] = "poincare"
    variable: Signal
    level: float = 0.0
    direction: int | str = 1
    transient: float = 0.0
    duration: float = 100.0
    keep: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        direction = DIRECTIONS.get(self.direction.lower()) if isinstance(self.direction, str) else self.direction
        if direction not in (1, -1, 0):
            raise InputError(f"sampler.direction: expected up (1), down (-1) or both (0), got {self.direction!r}.")
        object.__setattr__(self, "direction", int(direction))
        object.__setattr__(self, "level", checks.number("sampler.level", self.level))

    def observer(self, system: System) -> SignChanges:
        return SignChanges(_as_function(self.variable, system), self.level, int(self.direction), False, self.keep)


@dataclass(frozen=True)
class Extrema(_EventSampler):
    """The first `keep` states after `transient` at which `variable` turns, NaN-padded.

    `variable` is as for Poincare. `which` is "both", "max" or "min".
    """

    kind: ClassVar[str] = "extrema"
    variable: Signal
    transient: float = 0.0
    duration: float = 100.0
    keep: int = 100
    which: str = "both"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "which", checks.choice("sampler.which", self.which, _TURNS))

    def observer(self, system: System) -> SignChanges:
        signal = _as_function(self.variable, system)
        return SignChanges(signal, 0.0, _TURNS[self.which], True, self.keep, beside_jumps=bool(system.impulses))


@dataclass(frozen=True)
class AtImpulses(_EventSampler):
    """The states just before the first `keep` impulses after `transient`, NaN-padded. Those at one instant are one."""

    kind: ClassVar[str] = "impulses"
    transient: float = 0.0
    duration: float = 100.0
    keep: int = 100

    def observer(self, system: System) -> BeforeJumps:
        if not system.impulses:
            raise InputError("sampler.kind: the model has no impulse. Use the sampler extrema or poincare.")
        return BeforeJumps(self.keep)
