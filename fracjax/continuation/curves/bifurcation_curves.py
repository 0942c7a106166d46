"""What `curves` returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.continuation import tables
from fracjax.continuation.bifurcation import Bifurcation, restored
from fracjax.environment.printing import printable
from fracjax.storage import branch_files as files

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Curve:
    """Bifurcations of one kind, in order along their curve."""

    kind: str
    points: np.ndarray  # (n, 2) in the order of the axes
    states: np.ndarray  # (n, variable)
    frequency: np.ndarray  # (n,) ω on a Hopf or a torus curve, and else NaN
    bounds_stability: np.ndarray  # (n,) no other mode grows, so the solution is stable on one side


@dataclass(frozen=True, eq=False)
class Curves:
    axes: dict[str, np.ndarray]  # the two ends of each
    variables: tuple[str, ...]
    curves: list[Curve]
    bifurcations: list[Bifurcation]  # cusps and Bogdanov-Takens points
    attrs: dict[str, Any]  # the model's name, the fixed parameters, the order, whose curves they are, and warnings

    def __repr__(self) -> str:
        return printable(
            f"<Curves: {' × '.join(self.axes)}; {len(self.curves)} curves, {len(self.bifurcations)} bifurcations>"
        )

    def table(self) -> str:
        """Each curve's ends, and the special points, as text."""
        if not self.curves:
            return "No bifurcation curve was found."
        listed = [tables.of_curve(number, each, list(self.axes)) for number, each in enumerate(self.curves)]
        special = (
            [tables.of_bifurcations(self.bifurcations, list(self.axes), self.variables)] if self.bifurcations else []
        )
        return "\n".join(listed + special)

    def warnings(self) -> list[str]:
        return list(self.attrs["warnings"])

    def plot(self, path: PathLike | None = None, **options: Any) -> Any:
        """Draw the curves. It takes the options of `Branches.plot`; `variables` are the two axes, or any two names."""
        from fracjax.plotting.curves import draw_curves

        return draw_curves(self, path, **options)

    def save(self, path: PathLike) -> None:
        """Write HDF5, atomically. `Curves.load` reads it."""
        files.write_curves(self, Path(path).expanduser())

    def export(self, path: PathLike) -> None:
        """Write CSV with a row for each point, and the special points to NAME_bifurcations.csv beside it."""
        files.export_curves(self, Path(path).expanduser())

    @classmethod
    def load(cls, path: PathLike) -> "Curves":
        stored = restored(files.read_curves(Path(path).expanduser()))
        stored["curves"] = [Curve(*each) for each in stored["curves"]]
        return cls(**stored)
