"""The zeros of det(diag(s^α) - A - Σ B e^(-sτ)): how many have Re s > 0, and which lie nearest the imaginary axis.

All is done in z = log s, where s^α is entire and the axis is the line Im z = π/2. By the argument principle there are
Σα/2 - Δ/π such zeros. Δ is the change of phase from a small real s, round to the axis, and up it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fracjax.stability.matrices import eigenvalues, radius_bound, solved
from fracjax.stability.winding import Contour, Matrices, in_chunks, resolved

ON_AXIS = 1e-9  # in radians: a zero this near the imaginary axis is on it
UNCOUNTED = -1
_AXIS = 1j * (np.pi / 2 - ON_AXIS)
_QUIET = 0.8  # where the delayed terms have a smaller gain than this, they cannot turn the phase round
_MOST_NODES, _MOST_ENTRIES = 2**19, 2**26  # along the axis, for one equilibrium
_NODES, _MANY_WAVES = 24, 200
FAR = 0.5  # in radians: zeros further from the axis are not looked for


class Count(NamedTuple):
    growing: np.ndarray  # (n,) UNCOUNTED where there are too many to count
    contour: Contour  # the nodes on the axis

    @property
    def on_axis(self) -> np.ndarray:
        """(n,) whether some zero is."""
        sharp = ~(np.abs(self.contour.slope) < 0.2 / ON_AXIS)
        return np.bincount(self.contour.owner, sharp, len(self.growing)) > 0


class Characteristic(NamedTuple):
    """Of n equilibria.

    A conserved sum gives a zero at s = 0. With its `pull` P (see conserved.py), M becomes M + P M / s^α, which has
    the other zeros alone.
    """

    now: np.ndarray  # (n, d, d) A
    lagged: np.ndarray  # (n, delays, d, d) each B
    delays: np.ndarray  # (n, delays)
    orders: np.ndarray  # (n, d)
    pull: np.ndarray | None = None  # (n, d, d)

    @classmethod
    def undelayed(cls, jacobians: np.ndarray, orders: np.ndarray) -> "Characteristic":
        count, size = orders.shape
        return cls(jacobians, np.zeros((count, 0, size, size)), np.zeros((count, 0)), orders)

    @property
    def size(self) -> int:
        return self.orders.shape[1]

    @property
    def at_zero(self) -> np.ndarray:
        """-M(0), which is singular at a fold or a branching."""
        total = self.now + self.lagged.sum(axis=1)
        if self.pull is None:
            return total
        transit = np.einsum("nk,nkij->nij", self.delays, self.lagged) * (self.orders[..., None] == 1)
        return total - self.pull - self.pull @ transit

    def matrices(self, owner: np.ndarray, z: np.ndarray, *, delayed: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """M and dM/dz. Each row of both is divided by its |s^α| where that is huge, which moves no zero."""
        shape, orders = (len(z), self.size, self.size), self.orders[owner]
        if delayed and self.delays.size:
            matrix, change = self._delayed_terms(owner, z)
        else:
            matrix, change = np.zeros(shape, complex), np.zeros(shape, complex)
        matrix.real -= (self.now if self.pull is None else self.now - self.pull)[owner]
        excess = self._excess(owner, z)
        if excess.any():
            matrix, change = (each * np.exp(-excess)[..., None] for each in (matrix, change))
        power, diagonal = np.exp(orders * z[:, None] - excess), np.arange(self.size)
        matrix[:, diagonal, diagonal] += power
        change[:, diagonal, diagonal] += orders * power
        return matrix, change

    def _excess(self, owner: np.ndarray, z: np.ndarray) -> np.ndarray:
        """(n, d) the logarithm of what each row is divided by."""
        return np.maximum(self.orders[owner] * z.real[:, None] - 100, 0)

    def _delayed_terms(self, owner: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lags, lagged = np.exp(z)[:, None] * self.delays[owner], self.lagged[owner]
        terms, change = (np.einsum("nk,nkij->nij", each * np.exp(-lags), lagged) for each in (-1, lags))
        if self.pull is not None:
            orders = self.orders[owner][..., None]
            inverse = np.exp(-orders * z[:, None, None])
            transit = inverse * np.einsum("nk,nkij->nij", -np.expm1(-lags), lagged)
            terms += self.pull[owner] @ transit
            change += self.pull[owner] @ (inverse * change - orders * transit)
        return terms, change

    def counted(self, most_nodes: int = _MOST_NODES) -> Count:
        with np.errstate(all="ignore"):
            low, high = self._span()
            usable = np.flatnonzero(np.isfinite(low + high))
            plain = self._swept(partial(self.matrices, delayed=False), usable, low, high, 0 * high)
            change = -self._left_to_turn(usable, high)
            if self.delays.any():
                contour, change = self._with_delays(plain, low, change, most_nodes)
            else:
                contour, change = plain, change + plain.change(len(low))
            growing = self.orders.sum(axis=1) / 2 - change / np.pi
        is_whole = np.abs(growing - np.round(growing)) < 0.1
        return Count(np.where(is_whole, np.round(growing), UNCOUNTED).astype(int), contour.at(contour.z.imag > 1.57))

    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        """log |s| below which M is nearly M(0), and above which s^α outweighs the rest."""
        pull = 0 * self.now if self.pull is None else np.abs(self.pull)
        lagged = np.abs(self.lagged).sum(axis=1)
        bound = np.abs(self.now) + lagged + pull
        radius = np.where(np.isfinite(bound).all(axis=(1, 2)), radius_bound(bound), np.nan)
        radius = np.where(radius < 1e-100, 1.0, radius)
        inverse = solved(self.at_zero, np.broadcast_to(np.eye(self.size), self.now.shape))
        least = np.fmax(1 / radius_bound(np.abs(inverse)), 1e-11 * radius)
        low = (np.log(1e-2 * least)[:, None] / self.orders).min(axis=1)
        low = np.minimum(low, np.log(1e-2 * least / radius / self.delays.max(axis=1, initial=0)))
        return low, (np.log(4 * radius)[:, None] / self.orders).max(axis=1)

    def _swept(
        self, matrices: Matrices, owners: np.ndarray, low: np.ndarray, high: np.ndarray, lag: np.ndarray
    ) -> Contour:
        """Round the arc at `low`, and up the axis to `high`, with a node for each radian of e^(-s lag)."""
        even = np.linspace(low[owners], high[owners], _NODES, axis=1)
        counts = np.where(lag[owners] > 0, np.exp(high[owners]) * lag[owners], 0).astype(int)
        waving = np.repeat(owners, counts)
        radians = np.arange(len(waving)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
        owner = np.r_[np.repeat(owners, _NODES + 1), waving]
        z = np.r_[np.c_[even[:, 0], even + _AXIS].ravel(), np.log(radians / lag[waving]) + _AXIS]
        order = np.lexsort((z.imag, z.real, owner))
        return resolved(matrices, self.size, owner[order], z[order])

    def _left_to_turn(self, owners: np.ndarray, high: np.ndarray) -> np.ndarray:
        """How far the phase without delays is from that of det diag(s^α) at `high`. NaN but for the `owners`."""
        matrix, change = self.matrices(owners, high[owners] + _AXIS, delayed=False)
        left = np.full(len(high), np.nan)
        ratio = matrix * (self.orders[owners] / np.einsum("nii->ni", change))[..., None]
        left[owners] = np.angle(eigenvalues(ratio)).sum(axis=1)
        return left

    def _with_delays(
        self, plain: Contour, low: np.ndarray, change: np.ndarray, most_nodes: int
    ) -> tuple[Contour, np.ndarray]:
        """M = P (I - K), where P has no delay. Above the `top`, K is small, so only P can still wind."""
        lag, (top, cells) = self.delays.max(axis=1), self._top(plain, low)
        cells = cells[(np.exp(top) * lag > _MANY_WAVES)[plain.owner[cells]]]
        if cells.size:  # at a low order one cell spans many waves, so the last loud one is divided
            z = plain.z[cells - 1, None] + (plain.z[cells] - plain.z[cells - 1])[:, None] * np.arange(1, 16) / 16
            at, matrices = cells.repeat(z.shape[1]), partial(self.matrices, delayed=False)
            plain = resolved(
                matrices, self.size, np.insert(plain.owner, at, plain.owner[at]), np.insert(plain.z, at, z.ravel())
            )
            top, _ = self._top(plain, low)
        nodes = np.where(lag > 0, np.exp(top) * lag, 0)
        owners = np.flatnonzero((nodes < min(most_nodes, _MOST_ENTRIES / self.size**2)) & np.isfinite(change))
        below = self._swept(self.matrices, owners, low, top, lag)
        above = plain.at((plain.z.real >= top[plain.owner]) & (plain.z.imag > 0))
        at_top = owners, top[owners] + _AXIS
        left = np.full(len(top), np.nan)
        ratio = solved(self.matrices(*at_top, delayed=False)[0], self.matrices(*at_top)[0])
        left[owners] = np.angle(eigenvalues(ratio)).sum(axis=1)
        both = Contour(*map(np.concatenate, zip(below, above, strict=True)))
        change = change + below.change(len(top)) + above.change(len(top)) - left
        return both.at(np.argsort(both.owner, kind="stable")), change

    def _top(self, plain: Contour, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |s| at the node after each owner's last loud one; and those nodes."""
        (gain,) = in_chunks(self._gain, self.size, plain.owner, plain.z)
        follows_loud, top = np.r_[False, ~(gain[:-1] < _QUIET) & (np.diff(plain.owner) == 0)], low.copy()
        np.maximum.at(top, plain.owner[follows_loud], plain.z.real[follows_loud])
        return top, np.flatnonzero(follows_loud & (plain.z.real == top[plain.owner]))

    def _gain(self, owner: np.ndarray, z: np.ndarray) -> tuple[np.ndarray]:
        """A bound on the spectral radius of K, whatever the phases of its delays."""
        shrink = np.exp(-self._excess(owner, z))[..., None] * np.eye(self.size)
        inverse = solved(self.matrices(owner, z, delayed=False)[0], shrink)[:, None]
        bound = np.abs(inverse @ self.lagged[owner]).sum(axis=1)
        if self.pull is not None:
            reach = np.minimum(np.exp(z.real)[:, None] * self.delays[owner], 2)[..., None, None]
            transit = reach * np.exp(-self.orders[owner] * z.real[:, None])[:, None, :, None] * self.lagged[owner]
            bound += np.abs(inverse @ self.pull[owner][:, None] @ transit).sum(axis=1)
        return (np.where(np.isfinite(bound).all(axis=(1, 2)), radius_bound(bound), np.inf),)

    def nearest_zeros(self, count: Count, wanted: int) -> np.ndarray:
        """(n, wanted) z of the zeros nearest the axis, nearest first, and NaN where there are no more."""
        nodes, tries = count.contour, wanted + 2
        height = np.abs(nodes.slope - self.orders.sum(axis=1)[nodes.owner] / 2)
        is_peak = np.r_[False, (height[1:-1] >= height[:-2]) & (height[1:-1] > height[2:]), False][: len(height)]
        peaks = np.flatnonzero(is_peak & (height > 1 / FAR))
        peaks = peaks[np.lexsort((-height[peaks], nodes.owner[peaks]))]
        rank = np.arange(len(peaks)) - np.searchsorted(nodes.owner[peaks], nodes.owner[peaks])
        peaks, rank = peaks[rank < tries], rank[rank < tries]
        zeros = np.full((len(self.now), tries), np.nan, complex)
        with np.errstate(all="ignore"):
            (zeros[nodes.owner[peaks], rank],) = in_chunks(
                self._polished, self.size, nodes.owner[peaks], nodes.z[peaks]
            )
        zeros[np.tril(np.abs(zeros[..., None] - zeros[:, None]) < 1e-7, -1).any(axis=2)] = np.nan
        order = np.argsort(np.where(np.isnan(zeros), np.inf, np.abs(zeros.imag - np.pi / 2)), axis=1)
        return np.take_along_axis(zeros, order, 1)[:, :wanted]

    def _polished(self, owner: np.ndarray, z: np.ndarray) -> tuple[np.ndarray]:
        """Newton's method on the nearest eigenvalue of the pencil (M, M'), which a repeated zero does not slow."""
        z, found, rows = z.copy(), np.full(len(z), np.nan, complex), np.arange(len(z))
        for _ in range(16):
            if not rows.size:
                break
            inverses = eigenvalues(solved(*self.matrices(owner[rows], z[rows])))
            step = 1 / inverses[np.arange(len(rows)), np.abs(inverses).argmax(axis=1)]
            z[rows] -= np.nan_to_num(step)  # M is singular at an exact zero
            off = np.abs(z[rows].imag - np.pi / 2)
            done = ~(np.abs(step) > 1e-5 * off + 1e-12) & (off < FAR)
            found[rows[done]] = z[rows[done]]
            rows = rows[~done & (off < 2 * FAR) & np.isfinite(step)]
        return (found,)
