"""Picking a line or a plane out of a result's grid."""

from collections.abc import Mapping

import numpy as np

from fracjax.errors import InputError, unknown
from fracjax.storage.schema import Header


def select(
    header: Header, at: Mapping[str, float] | None
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, float]]:
    """Hold each axis in `at` at its nearest value, and any axis of one value at that.

    Returns the numbers of the points that remain, in the shape of the free axes; the free axes; and the held values.
    """
    held = {name: 0 for name, values in header.axes.items() if len(values) == 1}
    for name, value in (at or {}).items():
        if name not in header.axes:
            raise unknown("at", "axis", name, header.axes)
        values = header.axes[name]
        if not (values.min() <= value <= values.max() or np.isclose(values, value).any()):
            raise InputError(
                f"at.{name}: {value:g} is outside the axis, which runs from {values.min():g} to {values.max():g}."
            )
        held[name] = int(np.abs(values - value).argmin())
    points = np.arange(header.size).reshape(header.shape)[(*(held.get(name, slice(None)) for name in header.axes), ...)]
    free = {name: values for name, values in header.axes.items() if name not in held}
    return points, free, {name: float(header.axes[name][index]) for name, index in held.items()}
