"""The checked arguments of `solve` and `sweep`, and the numbers that they give each point."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from fracjax import checks, limits
from fracjax.errors import FracjaxWarning, InputError
from fracjax.method import Method
from fracjax.rules import Model
from fracjax.sampling.base import Sampler
from fracjax.solver.lanes import Lanes
from fracjax.sweeping.grid import Grid
from fracjax.system import System, require_system


@dataclass(frozen=True)
class Problem:
    """Everything that affects the numbers. Under a caller's jit, the base values may be traced."""

    system: System
    model: Model
    grid: Grid
    method: Method
    sampler: Sampler
    order: tuple[Any, ...]
    params: dict[str, Any]
    initial: tuple[Any, ...]
    slope: tuple[Any, ...]
    renormalise: float | None = None  # the time between rescalings of the tangent; None for no exponent
    nudge: float = 0.0  # a relative change to every start, to see how sensitive an orbit is
    automatic: bool = False  # the user asked for dt="auto", which is replaced by a number before any lanes are made

    @classmethod
    def checked(
        cls,
        system: System,
        over: Mapping[str, Any] | None,
        method: Method,
        sampler: Sampler,
        order: Any = None,
        params: Mapping[str, Any] | None = None,
        initial: Any = None,
        slope: Any = None,
        renormalise: float | None = None,
    ) -> "Problem":
        variables, grid = require_system(system).variables, Grid(system, over)
        if not isinstance(sampler, Sampler):
            raise InputError(
                "sampler: expected fracjax.Stroboscopic(...), Poincare(...), Extrema(...) or Trajectory(...)."
            )
        zeros = (0.0,) * len(variables)
        problem = cls(
            system=system,
            model=Model.of(system),
            grid=grid,
            method=method,
            sampler=sampler,
            order=checks.orders(1.0 if order is None else order, variables),
            params=system.with_defaults(params),
            initial=checks.per_variable("initial", {} if initial is None else initial, variables, system.initial),
            slope=checks.per_variable("initial_slope", {} if slope is None else slope, variables, zeros),
            renormalise=renormalise,
            automatic=method.dt == "auto",
        )
        for name in grid.axes:
            if name in (params or {}) or (name == "order" and order is not None):
                warnings.warn(f"{name} is swept, so its single value is not used.", FracjaxWarning, stacklevel=3)
        problem._check_combinations()
        return problem

    @property
    def is_traced(self) -> bool:
        return checks.is_traced(self.order, self.params, self.initial, self.slope)

    def _check_combinations(self) -> None:
        orders = self._by_variable("order", self.order, self.grid.axes)
        starts = self._by_variable("initial", self.initial, self.grid.axes)
        for name, order, start, slope in zip(self.system.variables, orders, starts, self.slope, strict=True):
            if self.system.nonnegative and not checks.is_traced(start) and np.min(start) < 0:
                raise InputError(
                    f"initial.{name}: is {np.min(start):g}, but the model is nonnegative. Start at 0 or above."
                )
            restarts = self.method.memory == "restart" and self.system.impulse is not None
            if restarts and (
                checks.is_traced(slope) or slope != 0 or (not checks.is_traced(order) and np.max(order) > 1)
            ):
                raise InputError(
                    "memory: above order 1 a restart needs a new slope, which the jump does not give. Use full."
                )
            if checks.is_traced(order):
                continue
            if self.method.scheme == "pece" and self.renormalise is not None and np.any(np.equal(order, 1)):
                raise InputError(
                    "lyapunov: at order 1 the predictor of pece never lets a tangent decay. Use scheme adams."
                )
            if np.max(order) <= 1:
                if checks.is_traced(slope) or slope != 0:
                    raise InputError(
                        f"initial_slope.{name}: only an order above 1 takes a slope. Remove it, or raise the order."
                    )
            elif self.method.history == "soe":
                raise InputError("history: soe holds only for orders up to 1. Use auto, fft or direct.")

    def _by_variable(self, kind: str, base: tuple[Any, ...], swept: Mapping[str, Any]) -> list[Any]:
        return [
            swept.get(f"{kind}.{name}", swept.get("order", value) if kind == "order" else value)
            for name, value in zip(self.system.variables, base, strict=True)
        ]

    def lanes(self, points: np.ndarray) -> Lanes:
        """The numbers of these points. Each point's are the same whichever others come with it."""
        swept = self.grid.at(points)

        def column(value: Any) -> Any:
            return (jnp if checks.is_traced(value) else np).full(len(points), value, dtype=float)

        def rows(values: Any) -> Any:
            return (jnp if checks.is_traced(values) else np).stack([column(value) for value in values])

        params = {name: column(swept.get(name, value)) for name, value in self.params.items()}
        period = self._impulse_period(params)
        schedule = self.sampler.schedule(params, period)
        beat = column(schedule.beat if period is None else period)
        with np.errstate(all="ignore"):
            steps = _whole_steps(beat / float(self.method.dt))
            step = beat / steps
            last = _whole_steps(schedule.closes / step)
        if not (np.maximum(last, steps) <= limits.STEPS).all():
            raise InputError(
                f"dt: a point would take {np.fmax(last, steps).max():.3g} steps, above the limit of {limits.STEPS:,}. "
                "Use a larger dt or a shorter run."
            )
        return Lanes(
            params=params,
            initial=rows(self._by_variable("initial", self.initial, swept)) * (1 + self.nudge),
            slope=rows(self.slope),
            order=rows(self._by_variable("order", self.order, swept)),
            step=step,
            steps=(last if period is None else np.minimum(steps, last)).astype(np.int64),
            last=last.astype(np.int64),
            window=schedule.opens / step,
            first=schedule.first / step,
            spacing=schedule.spacing / step,
        )

    def _impulse_period(self, params: Mapping[str, Any]) -> Any:
        if self.system.impulse is None:
            return None
        name = self.system.impulse.period
        if not isinstance(name, str):
            return name
        period = checks.numbers(f"params.{name} (the impulse period, which fixes the number of steps)", params[name])
        if period.min() <= 0:
            raise InputError(f"{name}: the impulse period must be positive, got {period.min():g}.")
        return period


def _whole_steps(ratio: np.ndarray) -> np.ndarray:
    """Round up, unless only rounding error keeps the ratio from being whole."""
    return np.maximum(np.ceil(ratio * (1 - 1e-12)), 1)
