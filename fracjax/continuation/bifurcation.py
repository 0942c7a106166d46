"""The records that every result of continuation holds."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# As MatCont abbreviates them, where it has the kind.
CODES = {
    "fold": "LP",
    "hopf": "H",
    "branching": "BP",
    "flip": "PD",
    "torus": "NS",
    "invasion": "INV",
    "border": "BC",
    "cusp": "CP",
    "bogdanov-takens": "BT",
}


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """Where a mode crosses the boundary of stability.

    At a "fold" two solutions meet and end, and at a "branching" one goes on through another. At a "hopf" point an
    equilibrium starts to oscillate. A cycle doubles at a "flip", and gains a second frequency at a "torus". At an
    "invasion" an absent species can begin to grow, and at a "border" the solution meets a switch or a threshold.
    """

    kind: str
    value: Any  # of the first axis; in `curves`, a pair
    state: np.ndarray
    branch: int  # -1 if that lies between two values of the axis; in `curves`, the curve
    at: dict[str, float] = field(default_factory=dict)  # the second axis's value, if cycles have one
    frequency: float | None = None  # of a Hopf point, in radians for each unit of time
    cycle_time: float | None = None
    growing: tuple[int, int] | None = None  # how many modes grow below and above it, or on two branches that meet
    turns: bool = False  # two branches meet there and end
    label: str = ""  # in tables and pictures

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Bifurcation":
        pairs = {key: tuple(value) for key, value in stored.items() if key != "state" and isinstance(value, list)}
        fields: dict[str, Any] = stored | pairs | {"state": np.array(stored["state"])}
        return cls(**fields)


class Line(NamedTuple):
    """A stretch of a branch with one verdict, in steps that are fine enough to draw, whatever the grid."""

    verdict: str
    branch: int
    values: np.ndarray  # (n,)
    states: np.ndarray  # (n, samples, variable)
    multiplier: np.ndarray | None = None  # (n,) the size of a cycle's largest, or 0.001 if it is less


def labels(kinds: list[str]) -> list[str]:
    """Such as H1, LP, H2: a kind is numbered if it occurs more than once."""
    numbers = [kinds[: at + 1].count(kind) if kinds.count(kind) > 1 else "" for at, kind in enumerate(kinds)]
    return [f"{CODES.get(kind, '')}{number}" for kind, number in zip(kinds, numbers, strict=True)]


def restored(stored: dict[str, Any]) -> dict[str, Any]:
    """A result's fields as a file holds them, with its records made again."""
    made: dict[str, Any] = {"lines": [Line(*each) for each in stored["lines"]]} if "lines" in stored else {}
    return stored | made | {"bifurcations": [Bifurcation.from_stored(each) for each in stored["bifurcations"]]}
