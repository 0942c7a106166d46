"""The change of a determinant's phase along many lines of the complex plane, for the argument principle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracjax.stability.matrices import solved

Matrices = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (owners, z) -> M(z) and dM/dz
_ROUNDS, _PIECES = 26, 4
_CHUNK = 2**18  # entries of the matrices that are held at once


class Contour(NamedTuple):
    """Nodes in order along each owner's line, and the owners in order."""

    owner: np.ndarray
    z: np.ndarray
    phase: np.ndarray  # det M / |det M|
    slope: np.ndarray  # of log det M. Near a zero of multiplicity k it is k / (z - zero)

    def at(self, nodes: np.ndarray) -> "Contour":
        return Contour(*(each[nodes] for each in self))

    def turns(self) -> tuple[np.ndarray, np.ndarray]:
        """The change of phase from each node to the next, and where that is in doubt.

        The phase alone would miss a double zero near the line, which turns it by 2π. The slope does not.
        """
        step, same = np.diff(self.z), np.diff(self.owner) == 0
        expected = ((self.slope[1:] + self.slope[:-1]) * step / 2).imag
        surprise = np.angle(self.phase[1:] * self.phase[:-1].conj() * np.exp(-1j * expected))
        is_sure = (np.abs(np.diff(self.slope) * step) < 0.5) & (np.abs(surprise) < 0.1)
        return np.where(same, np.where(is_sure, expected + surprise, np.nan), 0.0), same & ~is_sure

    def change(self, owners: int) -> np.ndarray:
        """(owners,) from end to end. NaN where a zero lies on the line."""
        return np.bincount(self.owner[1:], self.turns()[0], owners)


def in_chunks(function: Callable[..., tuple[np.ndarray, ...]], size: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """function(*arrays), where each row makes a matrix of this size."""
    rows = max(1, _CHUNK // size**2)
    parts = [function(*(each[at : at + rows] for each in arrays)) for at in range(0, max(len(arrays[0]), 1), rows)]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def resolved(matrices: Matrices, size: int, owner: np.ndarray, z: np.ndarray) -> Contour:
    """These nodes, and more between them until no turn of the phase can be missed."""

    def measure(owner: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix, change = matrices(owner, z)
        return np.linalg.slogdet(matrix)[0], np.einsum("nii->n", solved(matrix, change))

    contour, shares = Contour(owner, z, *in_chunks(measure, size, owner, z)), np.arange(1, _PIECES) / _PIECES
    for _ in range(_ROUNDS):
        step = np.diff(contour.z)
        finite = np.isfinite(contour.slope)
        cells = np.flatnonzero(contour.turns()[1] & (np.abs(step) > 1e-12) & (finite[1:] | finite[:-1]))
        if not cells.size:
            break
        before = np.repeat(cells + 1, len(shares))
        owner, z = contour.owner[before], (contour.z[cells, None] + step[cells, None] * shares).ravel()
        added = owner, z, *in_chunks(measure, size, owner, z)
        contour = Contour(*(np.insert(old, before, new) for old, new in zip(contour, added, strict=True)))
    return contour
