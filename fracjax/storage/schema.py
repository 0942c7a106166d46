"""The arrays of a result, and the one way to read them wherever they are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fracjax.codes import Regime, Status

FORMAT_VERSION = 3
DIRECTION = "direction"  # the last axis of a result that follows another
Fields = dict[str, np.ndarray]  # some points' entries in each field, with the points on the first axis


class Field(NamedTuple):
    """One array: the sweep's axes, then `dimensions`."""

    dtype: str
    dimensions: tuple[str, ...]
    fill: float  # where a point is not computed


FIELDS = {
    "samples": Field("f8", ("sample", "variable"), np.nan),
    "time": Field("f8", ("sample",), np.nan),
    "status": Field("i1", (), Status.PENDING),
    "failed_at": Field("f8", (), np.nan),
    "step": Field("f8", (), np.nan),
    "period": Field("i4", (), 0),
    "regime": Field("i1", (), Regime.PENDING),
    "extinct": Field("i1", ("variable",), 0),
    "events": Field("i8", (), 0),
    "lyapunov": Field("f8", (), np.nan),
    "after_jump": Field("f8", ("sample", "variable"), np.nan),
    "spectrum": Field("f8", ("exponent",), np.nan),
    "start": Field("f8", ("variable",), np.nan),
    "doubt": Field("i4", (), 0),
}


@dataclass
class Header:
    """A result's layout and attributes."""

    axes: dict[str, np.ndarray]
    variables: tuple[str, ...]
    keep: int
    fields: tuple[str, ...]
    attrs: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def with_attrs(self, **more: Any) -> "Header":
        return replace(self, attrs=self.attrs | more)

    def point_shape(self, name: str) -> tuple[int, ...]:
        """The shape of one point's entry in a field."""
        lengths = {"sample": self.keep, "variable": len(self.variables), "exponent": self.attrs.get("exponents", 0)}
        return tuple(lengths[dimension] for dimension in FIELDS[name].dimensions)

    def point_bytes(self, name: str) -> int:
        return math.prod(self.point_shape(name)) * np.dtype(FIELDS[name].dtype).itemsize

    @property
    def bytes(self) -> int:
        """The size of all the arrays, uncompressed."""
        return self.size * sum(self.point_bytes(name) for name in self.fields)

    def blank(self, name: str, count: int) -> np.ndarray:
        return np.full((count, *self.point_shape(name)), FIELDS[name].fill, FIELDS[name].dtype)

    def batches(self, name: str, points: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The points (by default all) in runs whose entries in a field take about 16 MB."""
        size, count = max(1, 2**24 // self.point_bytes(name)), self.size if points is None else len(points)
        for at in range(0, count, size):
            yield np.arange(at, min(at + size, count)) if points is None else points[at : at + size]


class Store:
    """A result's arrays. Here every point is pending; subclasses hold them in memory, in a file, or in parts."""

    def __init__(self, header: Header) -> None:
        self.header = header

    def take(self, name: str, points: np.ndarray) -> np.ndarray:
        """A field's entries at these points, which are numbered in C order and ascending."""
        return self.header.blank(name, len(points))

    def whole(self, name: str) -> np.ndarray:
        """A field in its full shape."""
        values = self.header.blank(name, self.header.size)
        for points in self.header.batches(name):
            values[points] = self.take(name, points)
        return values.reshape(self.header.shape + self.header.point_shape(name))


class MemoryStore(Store):
    """Arrays in memory, with the points on one axis."""

    def __init__(self, header: Header, arrays: dict[str, np.ndarray]) -> None:
        self.header, self.arrays = header, arrays

    @classmethod
    def blank(cls, header: Header) -> "MemoryStore":
        return cls(header, {name: header.blank(name, header.size) for name in header.fields})

    def put(self, points: np.ndarray, fields: dict[str, np.ndarray]) -> None:
        for name in self.header.fields:
            self.arrays[name][points] = fields[name]

    def take(self, name: str, points: np.ndarray) -> np.ndarray:
        return self.arrays[name][points]

    def whole(self, name: str) -> np.ndarray:
        return self.arrays[name].reshape(self.header.shape + self.header.point_shape(name))
