"""Variables that are angles."""

import numpy as np

_PAST_THE_CUT = 1e-6


def apart(one: np.ndarray, other: np.ndarray, is_angle: np.ndarray) -> np.ndarray:
    """one - other, by the shorter way round where `is_angle`."""
    difference = one - other
    return np.where(is_angle, (difference + np.pi) % (2 * np.pi) - np.pi, difference)


def as_drawn(angles: np.ndarray) -> np.ndarray:
    """From -π to π. An orbit at rest on the cut is kept to one side of it, and not drawn on both edges."""
    return angles - 2 * np.pi * np.floor((angles + np.pi - _PAST_THE_CUT) / (2 * np.pi))
