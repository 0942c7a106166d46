"""A family along one axis, as a problem for the follower. Each value of another axis makes a line of its own."""

import numpy as np

from fracjax.continuation.family import At, Family, Modes, with_slopes
from fracjax.continuation.follower.problem import End, Linear, Points, Problem, Signature, Tests

GROWING, PIECE, IS_OUTSIDE, IS_WILD = range(4)  # the labels. The last is NaN unless too many modes grow to watch


class Along(Problem):
    """A point is (unknowns, value). Its first tag is its line, and the others are the family's."""

    def __init__(self, family: Family, axis: int = 0, held: np.ndarray | None = None, spacing: float = 1 / 128) -> None:
        """`held` (lines, axes) has the other axis's value on each line."""
        self.family, self.axis, self.held = family, axis, family.axes.low[None] if held is None else held
        self.low, self.high = family.axes.low[[axis]], family.axes.high[[axis]]
        self.tolerance, self.blur, self.spacing = family.tolerance, family.blur, spacing

    def of(self, family: Family) -> "Along":
        return Along(family, self.axis, self.held, self.spacing)

    def values(self, line: np.ndarray, value: np.ndarray) -> np.ndarray:
        """(n, axes)."""
        values = self.held[line.astype(int)]
        values[:, self.axis] = value
        return values

    def at(self, points: Points) -> At:
        value = np.clip(points.x[:, -1], self.low, self.high)
        return At(points.x[:, :-1], points.tag[:, 1:], self.values(points.tag[:, 0], value))

    def size(self, x: np.ndarray) -> np.ndarray:
        size = np.empty(x.shape)
        size[:, :-1], size[:, -1] = self.family.size(x[:, :-1]), self.family.axes.size(x[:, -1:])[:, self.axis]
        return size

    def linearised(self, x: np.ndarray, tag: np.ndarray, *, along_axes: bool) -> Linear:
        if not along_axes:
            return self.family.linearised(self.at(Points.at(x, tag)))
        at = At(x[:, :-1], tag[:, 1:], self.values(tag[:, 0], x[:, -1]))
        if not self.family.is_periodic or self.family.is_piecewise:  # a located event is noisy
            return with_slopes(self.family, at, [self.axis], 1e-6, central=True)
        return with_slopes(self.family, at, [self.axis], 1e-7, central=False)

    def modes(self, points: Points) -> Modes:
        return self.family.modes(self.at(points))

    def tests(self, points: Points) -> Tests:
        modes = self.modes(points)
        is_wild = modes.growing > self.family.most_growing
        wild = np.where(is_wild, 1.0, np.nan)
        label = np.c_[np.where(is_wild, np.nan, modes.growing), modes.piece, points.end == End.OUTSIDE, wild]
        heading = np.where(points.tangent[:, -1] < 0, -1.0, 1.0)
        return Tests(label, heading[:, None, None], np.where(is_wild[:, None], 1.0, modes.margin), modes.noise)

    def signature(self, points: Points) -> Signature:
        return self.family.signature(self.at(points))

    def joins(self, ends: Points) -> np.ndarray:
        """At a switch, the ends may meet at any angle.

        And where a threshold's impulse passes a stroboscope, the sample jumps though the orbit does not.
        """
        value, heading = ends.x[:, -1], np.sign(ends.tangent[:, -1])
        level = np.abs(value[:, None] - value) < 1e-4 * self.size(ends.x)[:, -1]
        if not self.family.is_piecewise:
            return level & super().joins(ends)
        modes = self.modes(ends._replace(x=ends.x - 1e-4 * ends.tangent))  # clear of what stopped them
        meets = level & (self.signature(ends).distances() < 1e-3)
        alike = (np.abs(modes.margin[:, None] - modes.margin) < 1e-2).all(axis=2) & (
            modes.piece[:, None] == modes.piece
        )
        is_free = meets.sum(axis=1) <= 1
        goes_on = level & alike & (heading[:, None] != heading) & is_free & is_free[:, None]
        return meets | (goes_on & self.family.is_periodic)
