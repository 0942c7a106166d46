"""What `cycles` returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.environment.printing import printable
from fracjax.storage import cycle_files as files

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """Where a multiplier crosses the unit circle.

    At a "fold" two orbits meet and end. A "flip" doubles the period, a "torus" has a complex pair, and at an "invasion"
    an absent species can begin to grow. At a "branching" a multiplier passes 1 on an orbit that goes on.
    """

    kind: str
    value: float  # of the first axis
    state: np.ndarray
    branch: int  # -1 if that lies between two values of the axis
    at: dict[str, float]  # the second axis's value, if there is one


@dataclass(frozen=True, eq=False)
class Cycles:
    """Arrays of (axes..., branch, ...), NaN where a branch does not exist or was not found."""

    axes: dict[str, np.ndarray]
    variables: tuple[str, ...]
    orbit: np.ndarray  # (axes..., branch, sample, variable) a sample for each period
    multipliers: np.ndarray  # (axes..., branch, variable) complex, largest first
    bifurcations: list[Bifurcation]
    attrs: dict[str, Any]  # the model's name, the fixed parameters, the order, the memory and the step

    def __repr__(self) -> str:
        axes = " × ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        return printable(f"<Cycles: {axes}; {self.found.shape[-1]} branches, {len(self.bifurcations)} bifurcations>")

    @property
    def axis(self) -> str:
        return next(iter(self.axes))

    @property
    def values(self) -> np.ndarray:
        return self.axes[self.axis]

    @property
    def period(self) -> int:
        return self.orbit.shape[-2]

    @property
    def state(self) -> np.ndarray:
        """(axes..., branch, variable) one sample of each orbit."""
        return self.orbit[..., -1, :]

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.state[..., 0])

    @property
    def stable(self) -> np.ndarray:
        """False also where there is no orbit."""
        return np.abs(self.multipliers[..., 0]) < 1

    def warnings(self) -> list[str]:
        empty = ~self.found.any(axis=-1)
        if not empty.any():
            return []
        lacking = self.values[empty.reshape(len(self.values), -1).any(axis=1)]
        return [
            f"No cycle of period {self.period} was found at {empty.sum():,} of {empty.size:,} points ({self.axis} from "
            f"{lacking.min():g} to {lacking.max():g}). There is none there, or Newton's method failed to reach it: "
            "try more `starts`, or another initial state."
        ]

    def plot(self, path: PathLike | None = None, **options: Any) -> Any:
        """Draw the branches, or with two axes the bifurcation curves. It takes `title`, `labels`, `variables`, `ax`."""
        from fracjax.plotting.curves import draw_cycles

        return draw_cycles(self, path, **options)

    def save(self, path: PathLike) -> None:
        """Write HDF5, atomically. `Cycles.load` reads it."""
        files.write(self, Path(path).expanduser())

    def export(self, path: PathLike) -> None:
        """Write CSV in long form."""
        files.export(self, Path(path).expanduser())

    @classmethod
    def load(cls, path: PathLike) -> "Cycles":
        stored = files.read(Path(path).expanduser())
        stored["bifurcations"] = [Bifurcation(**each) for each in stored["bifurcations"]]
        return cls(**stored)
