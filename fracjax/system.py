"""A model as a value: right-hand side, names, defaults and impulse."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fracjax import checks, limits
from fracjax.errors import InputError, unknown


@dataclass(frozen=True)
class Impulse:
    """A jump at t = T, 2T, ...: `jump(u, p)` is the state after it, and `period` a number or a parameter's name."""

    jump: Callable[..., Any]
    period: float | str

    def __post_init__(self) -> None:
        if not callable(self.jump):
            raise InputError("impulse.jump: expected a function jump(u, p) that returns the state after the jump.")
        if not isinstance(self.period, str):
            object.__setattr__(self, "period", checks.positive("impulse.period", self.period))


@dataclass(frozen=True, eq=False)
class System:
    """The equations D^order u = rhs(t, u, p) of one trajectory, with their default values.

    `u` has one entry per variable and `p` maps parameter names to scalars. With `nonnegative`, a trajectory that
    turns negative stops with `Status.LEFT_DOMAIN`. `angles` names variables that are compared and drawn modulo 2π.
    `source` says where the model was published, and `spec` is how a job file names it.
    """

    rhs: Callable[..., Any]
    variables: Sequence[str]
    initial: Any
    params: Mapping[str, float] = field(default_factory=dict)
    impulse: Impulse | None = None
    nonnegative: bool = False
    name: str = "custom"
    source: str = ""
    spec: str | Mapping[str, Any] | None = field(default=None, repr=False)
    angles: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not callable(self.rhs):
            raise InputError("rhs: expected a function rhs(t, u, p).")
        variables = (self.variables,) if isinstance(self.variables, str) else tuple(self.variables)
        if not 1 <= len(variables) <= limits.VARIABLES:
            raise InputError(f"variables: give from 1 to {limits.VARIABLES} names, got {len(variables)}.")
        params = {name: checks.scalar(f"params.{name}", value) for name, value in _mapping(self.params).items()}
        _check_names(variables, params)
        object.__setattr__(self, "variables", variables)
        object.__setattr__(self, "params", params)
        object.__setattr__(self, "initial", checks.per_variable("initial", self.initial, variables))
        object.__setattr__(self, "angles", _checked_angles(self.angles, variables))
        if self.impulse is not None:
            if not isinstance(self.impulse, Impulse):
                raise InputError("impulse: expected fracjax.Impulse(jump, period).")
            if isinstance(self.impulse.period, str) and self.impulse.period not in params:
                raise unknown("impulse.period", "parameter", self.impulse.period, params)

    def with_defaults(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        """Every parameter's value: those given, and the defaults for the rest."""
        values = dict(self.params)
        for name, value in _mapping(params).items():
            if name not in values:
                raise unknown("params", "parameter", name, values)
            values[name] = checks.scalar(f"params.{name}", value)
        return values


def require_system(system: Any) -> System:
    """The argument itself, if it is a System."""
    if not isinstance(system, System):
        raise InputError(f"system: expected a fracjax.System or fracjax.models.get(name), got {system!r:.60}.")
    return system


def _mapping(params: Any) -> Mapping[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise InputError(f"params: expected a mapping from names to numbers, got {params!r:.60}.")
    return params or {}


def _checked_angles(angles: Any, variables: Sequence[str]) -> tuple[str, ...]:
    names = [angles] if isinstance(angles, str) else angles
    if not isinstance(names, Collection):
        raise InputError(f"angles: expected a list of variables' names, got {angles!r:.60}.")
    for name in names:
        if name not in variables:
            raise unknown("angles", "variable", name, variables)
    return tuple(name for name in variables if name in names)


def _check_names(variables: Sequence[str], params: Mapping[str, Any]) -> None:
    names = [*variables, *params]
    for name in names:
        if not isinstance(name, str) or not name or not name.isprintable() or set(name) & set("./"):
            raise InputError(f"variables and params: {name!r} cannot be a name. Use text without '.' or '/'.")
        if names.count(name) > 1:
            raise InputError(f"variables and params: '{name}' is used twice. Rename one.")
    if "order" in params:
        raise InputError("params: 'order' is the name of the derivative's order. Rename the parameter.")
