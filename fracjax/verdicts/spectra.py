"""What Lyapunov exponents say. Growth is exponent × the window's length."""

import numpy as np

# Neighbours on a torus part in proportion to t, which can look like a growth of up to 3.
CHAOTIC_GROWTH = 5.0
NEUTRAL_GROWTH = 2.0  # what the swing of the tangent's length along an orbit can add or take
EXPONENT_TOLERANCE = 0.02  # of an exponent's size


def fitting_error(blocks: np.ndarray) -> np.ndarray:
    """The growth by which two fits along one orbit may differ. Each block gives one point, which may lie in a dip."""
    return 1 + 30 / np.maximum(blocks, 1)


def shear(opens: np.ndarray, closes: np.ndarray) -> np.ndarray:
    """The growth that a least-squares line finds in log t."""
    x = np.linspace(-0.5, 0.5, 201)[1::2, None]
    return (x * np.log((opens + closes) / 2 + x * (closes - opens))).sum(axis=0) / (x * x).sum()


def kaplan_yorke(spectrum: np.ndarray, window: np.ndarray) -> np.ndarray:
    """j + (λ1 + ... + λj) / |λ(j+1)| for the last j whose sum is not negative. NaN if there is no λ(j+1)."""
    growth = spectrum * window[..., None]
    growth = np.where((growth > -NEUTRAL_GROWTH) & (growth < CHAOTIC_GROWTH), 0.0, growth)  # as good as 0
    sums = np.cumsum(growth, axis=-1)
    whole = (sums >= 0).sum(axis=-1, keepdims=True)
    last = np.minimum(whole, spectrum.shape[-1] - 1)
    before = np.where(whole > 0, np.take_along_axis(sums, np.maximum(whole - 1, 0), -1), 0.0)
    with np.errstate(all="ignore"):
        dimension = whole + before / np.abs(np.take_along_axis(growth, last, -1))
    return np.where(whole == last, dimension, np.nan)[..., 0]
