"""The polynomial through values at 0, 1, 2, ..., in Newton's form."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from jax import Array


class Polynomial(NamedTuple):
    """Σ differences[k] * x (x - 1) ... (x - k + 1) / k!"""

    differences: list[Array]

    @classmethod
    def through(cls, values: Sequence[Array]) -> "Polynomial":
        differences = []
        while values:
            differences.append(values[0])
            values = [after - before for before, after in pairwise(values)]
        return cls(differences)

    def lower(self) -> "Polynomial":
        """Through all the values but the last."""
        return Polynomial(self.differences[:-1])

    def at(self, x: Array) -> Array:
        value = self.differences[-1]
        for k in reversed(range(len(self.differences) - 1)):
            value = self.differences[k] + value * ((x - k) / (k + 1))
        return value

    def with_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The value and the first two derivatives."""
        value = self.differences[-1]
        slope: Any = 0.0
        bend: Any = 0.0
        for k in reversed(range(len(self.differences) - 1)):
            bend = (bend * (x - k) + 2 * slope) / (k + 1)
            slope = (slope * (x - k) + value) / (k + 1)
            value = self.differences[k] + value * ((x - k) / (k + 1))
        return value, slope, bend
