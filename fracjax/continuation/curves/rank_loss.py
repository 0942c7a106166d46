"""The points of a family at which a matrix loses rank, as a problem for the follower.

With W and V the singular vectors of its least singular values, the conditions are W* M V = 0. They stay regular at
cusps and Bogdanov-Takens points, where an eigenvalue would not. A repeated mode, or a branching, gives more conditions
than there are unknowns, but consistent ones.
"""

from typing import NamedTuple

import numpy as np

from fracjax.continuation.family import At, Family, Mode, with_slopes
from fracjax.continuation.follower.problem import End, Linear, Points, Problem, Signature, Tests, take
from fracjax.stability.winding import in_chunks

_DIFFERENCE = 1e-5
_MODES = {"hopf": Mode.HOPF, "flip": Mode.FLIP, "torus": Mode.TORUS, "invasion": Mode.INVASION}
CODIMENSION_TWO = ("cusp", "bogdanov-takens")  # in the order of the tests' vectors


class Condition(NamedTuple):
    kind: str
    corank: int

    @property
    def has_frequency(self) -> bool:
        return self.kind in ("hopf", "torus")

    def frequency(self, z: np.ndarray) -> np.ndarray:
        """From the unknown z, which is infinite where the two modes become real."""
        if not self.has_frequency:
            return np.full(len(z), np.nan)
        return np.exp(z) if self.kind == "hopf" else 2 * np.arctan(np.exp(z))

    def unknown(self, frequency: float) -> list[float]:
        return [np.log(frequency if self.kind == "hopf" else np.tan(frequency / 2))] * self.has_frequency


class RankLoss(Problem):
    """A point is (the family's unknowns, z if there is a frequency, both values). Its first tag is 0."""

    def __init__(self, family: Family, condition: Condition) -> None:
        self.family, self.condition, self.low, self.high = family, condition, family.axes.low, family.axes.high
        self.tolerance, self.blur, self.spacing = family.tolerance, family.blur, 1 / 128
        self.extra = 2 + condition.has_frequency

    def at(self, points: Points) -> At:
        return At(points.x[:, : -self.extra], points.tag[:, 1:], np.clip(points.x[:, -2:], self.low, self.high))

    def size(self, x: np.ndarray) -> np.ndarray:
        size = np.full(x.shape, 2.0)
        size[:, : -self.extra], size[:, -2:] = self.family.size(x[:, : -self.extra]), self.family.axes.size(x[:, -2:])
        return size

    def linearised(self, x: np.ndarray, tag: np.ndarray, *, along_axes: bool) -> Linear:
        return Linear(*in_chunks(self._linearised, int(x.shape[1] ** 1.5), x, tag))

    def _linearised(self, x: np.ndarray, tag: np.ndarray) -> Linear:
        """The matrix is differentiated by differences. Past the ends of an axis, all goes on in a straight line."""
        (count, width), unknowns, size = x.shape, x.shape[1] - self.extra, self.size(x)
        inside = np.c_[x[:, :-2], np.clip(x[:, -2:], self.low, self.high)]
        moves = _DIFFERENCE * size * np.eye(width)[:, None]
        every = np.concatenate([inside[None], inside + moves, inside - moves])
        every[..., -2:] = np.clip(every[..., -2:], self.low, self.high)
        spans, copies = np.subtract(*np.split(every[1:], 2)).sum(axis=2), np.tile(np.arange(count), len(every))
        places = Points.at(every.reshape(-1, width), tag[copies])
        at = self.at(places)._replace(centre=np.c_[inside[:, :unknowns], inside[:, -2:]][copies])
        linear, matrices = self._matrices(at, places.x[:, -3])
        matrices = matrices.reshape(len(every), count, *matrices.shape[1:])
        left, right = self._null_spaces(matrices[0])
        conditions = (left.conj().swapaxes(1, 2) @ matrices @ right).reshape(len(every), count, -1)
        conditions = conditions.view(float) if self.condition.has_frequency else conditions
        values = np.concatenate([linear.residual.reshape(len(every), count, -1), conditions], axis=2)
        jacobian = (np.subtract(*np.split(values[1:], 2)) / spans[..., None]).transpose(1, 2, 0)
        linear = take(linear, slice(count))
        jacobian[:, :unknowns, :unknowns] = linear.jacobian[:, :, :unknowns]
        residual = values[0] + (jacobian @ (x - inside)[..., None])[..., 0]
        is_small = np.abs(values[0]).max(axis=1) < 1e-4 * np.abs(jacobian * size[:, None]).max(axis=(1, 2))
        is_small |= (x != inside).any(axis=1)
        return Linear(
            residual, jacobian, is_small & (linear.is_small | (x != inside).any(axis=1)), linear.end, linear.leeway
        )

    def _matrices(self, at: At, z: np.ndarray) -> tuple[Linear, np.ndarray]:
        if self.condition.kind != "branching":
            return self.family.critical(at, _MODES.get(self.condition.kind, Mode.ZERO), self.condition.frequency(z))
        linear = with_slopes(self.family, at, [0, 1], 1e-6, central=True)
        return linear, linear.jacobian * np.c_[self.family.size(at.u), self.family.axes.size(at.values)][:, None]

    def _null_spaces(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, _, right = np.linalg.svd(np.nan_to_num(matrices, posinf=0, neginf=0))
        rank = matrices.shape[1] - self.condition.corank
        return left[:, :, rank:], right[:, rank:].conj().swapaxes(1, 2)

    def tests(self, points: Points) -> Tests:
        """A fold curve stops and turns back at a cusp. At a Bogdanov-Takens point W* D V changes sign."""
        label, none = (points.end == End.OUTSIDE)[:, None].astype(float), np.zeros((len(points.x), 0))
        if self.condition.kind != "fold":
            return Tests(label, none[..., None], none, none)
        matrix, lowest_power = self.family.near_zero(self.at(points))
        left, right = self._null_spaces(matrix)
        # With the projectors, the singular vectors' arbitrary signs cancel.
        product = right @ right.swapaxes(1, 2) @ lowest_power.swapaxes(1, 2) @ left @ left.swapaxes(1, 2)
        double = (product @ np.random.default_rng(0).normal(size=(matrix.shape[1], 2))).reshape(len(matrix), -1)
        heading = np.pad((points.tangent / self.size(points.x))[:, -2:], ((0, 0), (0, double.shape[1] - 2)))
        return Tests(label, np.stack([heading, double], axis=1), none, none)

    def joins(self, ends: Points) -> np.ndarray:
        """Where an impulse passes the start of a cycle's map, the unknowns jump though the curve does not."""
        size = self.size(ends.x)[:, -2:]
        heading = ends.tangent[:, -2:] / size / np.linalg.norm(ends.tangent[:, -2:] / size, axis=1, keepdims=True)
        is_level = (np.abs(ends.x[:, None, -2:] - ends.x[:, -2:]) < 1e-3 * size).all(axis=2)
        return super().joins(ends) | (self.family.is_piecewise & is_level & (heading @ heading.T < -0.99))

    def signature(self, points: Points) -> Signature:
        (forms, size), rest = self.family.signature(self.at(points)), slice(-self.extra, None)
        own = np.broadcast_to(points.x[:, None, rest], (*forms.shape[:2], self.extra))
        return Signature(np.concatenate([forms, own], axis=2), np.c_[size, self.size(points.x)[:, rest]])
