"""The points of a sweep: named axes that multiply, numbered in C order."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fracjax import checks, limits
from fracjax.errors import InputError, unknown
from fracjax.models.system import System
from fracjax.storage.schema import DIRECTION


class Grid:
    """The checked `over` argument. Following an axis adds a last one, the direction."""

    def __init__(self, system: System, over: Mapping[str, Any] | None, follow: str | None = None) -> None:
        over = {} if over is None else over
        if not isinstance(over, Mapping):
            raise InputError("over: expected a mapping from names to values, such as {'delta': [1, 2, 3]}.")
        if len(over) > limits.AXES:
            raise InputError(f"over: {len(over)} axes is above the limit of {limits.AXES}.")
        known = [
            *system.params,
            "order",
            *(f"{kind}.{name}" for kind in ("order", "initial") for name in system.variables),
        ]
        self.axes: dict[str, np.ndarray] = {}
        for name, given in over.items():
            if name not in known:
                raise unknown("over", "axis", name, known)
            values = checks.numbers(f"over.{name}", given)
            if values.ndim != 1 or not values.size:
                raise InputError(f"over.{name}: expected a flat list of at least one value.")
            if is_order(name):
                checks.order_range(f"over.{name}", [values.min(), values.max()])
            self.axes[name] = values
        self.followed = None if follow is None else checks.choice("follow", follow, self.axes)
        if follow is not None:
            if follow.lower().startswith("initial."):
                raise InputError(f"follow: each value starts where the last ended, so {follow} cannot be followed.")
            if DIRECTION in system.params:
                raise InputError(f"follow: it adds an axis called {DIRECTION}. Rename the parameter of that name.")
            self.axes[DIRECTION] = np.array([1.0, -1.0])
        self.shape = tuple(len(values) for values in self.axes.values())
        self.size = math.prod(self.shape)
        if self.size > limits.POINTS:
            raise InputError(f"over: {self.size:,} points is above the limit of {limits.POINTS:,}. Use fewer values.")

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each axis's value at these points."""
        positions = np.unravel_index(points, self.shape) if self.shape else ()
        return {name: values[position] for (name, values), position in zip(self.axes.items(), positions, strict=True)}


class Scatter(Grid):
    """Points that are not a product: each axis has a value for each of them."""

    def __init__(self, values: Mapping[str, np.ndarray]) -> None:
        self.axes, self.followed, self.size = dict(values), None, len(next(iter(values.values())))
        self.shape = (self.size,)

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[points] for name, values in self.axes.items()}


def by_variable(kind: str, variables: Iterable[str], base: Iterable[Any], swept: Mapping[str, Any]) -> list[Any]:
    """Each variable's "order" or "initial": its own axis, or else the axis of all orders, or else its base value."""
    return [
        swept.get(f"{kind}.{name}", swept.get("order", value) if kind == "order" else value)
        for name, value in zip(variables, base, strict=True)
    ]


def is_order(axis: str) -> bool:
    return axis.partition(".")[0] == "order"
