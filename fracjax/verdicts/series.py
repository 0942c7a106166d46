"""Sequences of samples, and how nearly each repeats at a lag."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np


class Gaps(NamedTuple):
    """The farthest that a sample is from the one a lag before it, in each third of the window."""

    first: np.ndarray
    second: np.ndarray
    third: np.ndarray

    @classmethod
    def of(cls, gap: np.ndarray, lag: int) -> "Gaps":
        """From (n, count). Each third holds a whole cycle, even if they then overlap."""
        count = gap.shape[1]
        span = min(max(lag, count // 3), count)
        return cls(*(gap[:, at : at + span].max(axis=1) for at in (0, (count - span) // 2, count - span)))

    @property
    def limit(self) -> np.ndarray:
        """Where they would end if they went on falling geometrically (Aitken), or -inf if they are not slowing."""
        bend = self.first - 2 * self.second + self.third
        return np.where(bend > 0, self.third - (self.second - self.third) ** 2 / np.where(bend > 0, bend, 1), -np.inf)


@dataclass(frozen=True)
class Series:
    """n sequences of equal length, in units of their orbits' extents."""

    values: np.ndarray  # (n, d, count)
    turn: np.ndarray  # (n, d) a whole turn of an angle; 0 for other variables
    noise: np.ndarray  # (n,) the gap that the step and the interpolation alone may cause
    nodes: np.ndarray  # (n, count) the samples' times in steps
    drift: np.ndarray  # (n,) how far memory may move the orbit while t grows by a factor of e; 0 without memory
    steady: np.ndarray  # (n,) whether it holds increments, which prove nothing by converging

    def __getitem__(self, rows: np.ndarray) -> "Series":
        return replace(self, **{each.name: getattr(self, each.name)[rows] for each in fields(self)})

    def __len__(self) -> int:
        return len(self.values)

    @property
    def count(self) -> int:
        return self.values.shape[2]

    def change(self, lag: int) -> np.ndarray:
        """(n, d, count - lag), with angles taken the short way round."""
        change = self.values[..., lag:] - self.values[..., :-lag]
        if self.turn.any():
            turn = self.turn[..., None]
            change -= turn * np.round(change / np.where(turn > 0, turn, 1))
        return change

    def gap(self, lag: int) -> np.ndarray:
        """(n, count - lag)."""
        return np.abs(self.change(lag)).max(axis=1)

    def gap_beyond_drift(self, lag: int) -> np.ndarray:
        """(n, count - 2 lag). A drift like a power of t is slow (|x'| < 1/t) and nearly straight (|x''| < 3 |x'| / t).

        That much is removed. Over the window it must stay under half the extent, or the orbit is only growing.
        """
        change = self.change(lag)
        gap = np.abs(change[..., lag:]).max(axis=1)
        bend = np.abs(change[..., lag:] - change[..., :-lag]).max(axis=1)
        spacing = (self.nodes[:, -1] - self.nodes[:, 0]) / (self.count - 1)
        share = (lag * spacing / np.maximum(self.nodes[:, 0], spacing))[:, None]  # of the time since t = 0
        too_bent = np.maximum(bend - 3 * np.minimum(share, 0.1) * gap, 0) / 2
        too_fast = gap - self.drift[:, None] * np.minimum(share, lag / (2 * self.count))
        return np.where(self.drift[:, None] > 0, np.maximum(too_bent, too_fast), gap)
