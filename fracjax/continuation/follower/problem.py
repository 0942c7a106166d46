"""What the follower asks of a problem, and the points that it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

Rows = TypeVar("Rows", bound=tuple[Any, ...])


class End(IntEnum):
    """Why a path goes no further. The follower finds the first five, and the problem the others."""

    NONE = 0
    EDGE = 1  # of an axis
    STALLED = 2  # no step is short enough
    STILL = 3  # the unknowns run on while the axes stand still
    TANGLED = 4  # it runs into another path, or never ends
    OUTSIDE = 5  # of the box of states
    SHRUNK = 6  # a cycle has become an equilibrium
    SOONER = 7  # a cycle repeats in a part of its time
    SLOW = 8  # a cycle's time has grown very long
    SENSITIVE = 9  # a cycle magnifies errors too much


class Points(NamedTuple):
    x: np.ndarray  # (n, m) the unknowns, and then the axes
    tag: np.ndarray  # (n, tags) constant along a path. Paths whose first tags differ never meet
    tangent: np.ndarray  # (n, m) of length 1, in units of the problem's `size`
    end: np.ndarray  # (n,) an End

    @classmethod
    def at(cls, x: np.ndarray, tag: np.ndarray) -> "Points":
        return cls(x, tag, np.zeros(x.shape), np.zeros(len(x), int))

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.x).all(axis=1)


class Linear(NamedTuple):
    """The equations at n points. There are m - 1, or more that are consistent."""

    residual: np.ndarray  # (n, equations)
    jacobian: np.ndarray  # (n, equations, m), or without the axes' columns
    is_small: np.ndarray  # (n,) the residual is small enough for a solution
    end: np.ndarray  # (n,) an End, if a solution here is its path's last
    leeway: np.ndarray  # (n,) how far the unknowns may move in a step, in units of `size`


class Tests(NamedTuple):
    """What tells of a special point between two others."""

    label: np.ndarray  # (n, labels) it changes there. NaN where it is not known
    vector: np.ndarray  # (n, vectors, entries) it reverses
    margin: np.ndarray  # (n, margins) it reaches 0
    noise: np.ndarray  # (n, margins) a margin within this counts as 0

    @property
    def gap(self) -> np.ndarray:
        return np.maximum(np.abs(self.margin) - self.noise, 0)


class Problem(ABC):
    """Equations whose solutions are curves. Lengths are measured in units of `size`."""

    low: np.ndarray  # (axes,) the range of each
    high: np.ndarray
    tolerance: float  # of Newton's last step
    blur: float  # two paths that pass closer than this may be taken to cross
    spacing: float  # the longest segment of a finished path, along the axes

    @abstractmethod
    def size(self, x: np.ndarray) -> np.ndarray:
        """(n, m) a large change in each coordinate."""

    @abstractmethod
    def linearised(self, x: np.ndarray, tag: np.ndarray, *, along_axes: bool) -> Linear: ...

    @abstractmethod
    def tests(self, points: Points) -> Tests: ...

    @abstractmethod
    def signature(self, points: Points) -> "Signature": ...

    def joins(self, ends: Points) -> np.ndarray:
        """(n, n) which of these stalled ends are one point of one path. Their tangents point outwards."""
        direction = ends.tangent / self.size(ends.x)
        return (self.signature(ends).distances() < 10 * self.blur) & (direction @ direction.T < -0.99)


class Signature(NamedTuple):
    """What tells solutions apart, where one solution can be written in several ways."""

    forms: np.ndarray  # (n, ways, features)
    size: np.ndarray  # (n, features)

    def distances(self, others: "Signature | None" = None) -> np.ndarray:
        """(n, others), infinite where one is unknown."""
        gaps = np.abs(self.forms[:, None, :1] - (others or self).forms) / self.size[:, None, None]
        return np.where(np.isnan(gaps), np.inf, gaps).max(axis=3).min(axis=2)

    def distinct(self, within: float) -> np.ndarray:
        """The first row of each set that is one solution."""
        left, kept = np.flatnonzero(np.isfinite(self.forms).all(axis=(1, 2))), []
        while left.size:
            kept.append(left[0])
            left = left[take(self, left[:1]).distances(take(self, left))[0] > within]
        return np.array(kept, int)


def take(rows: Rows, chosen: Any) -> Rows:
    """Of a named tuple of arrays, or of such tuples."""
    return type(rows)(*(take(each, chosen) if isinstance(each, tuple) else each[chosen] for each in rows))


def joined(parts: Sequence[Rows]) -> Rows:
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(joined(each) if isinstance(each[0], tuple) else np.concatenate(each) for each in fields))


def put(rows: Rows, chosen: Any, values: Rows) -> None:
    for whole, part in zip(rows, values, strict=True):
        whole[chosen] = part


def groups(*keys: np.ndarray) -> list[np.ndarray]:
    """The rows that share their keys, each in order."""
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if order.size else []
