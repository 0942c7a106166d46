"""Branches of equilibria, and bifurcation curves, as HDF5 and as CSV."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.storage import followed
from fracjax.storage.export import as_text

_NUMBERS, _WORDS = ("critical_order", "hopf_order"), ("verdict", "reason")
_CURVE_ARRAYS = {
    "points": ("point", "axis"),
    "states": ("point", "variable"),
    "frequency": ("point",),
    "bounds_stability": ("point",),
}
_OWN_NAMES = {
    *_NUMBERS,
    *_WORDS,
    "state",
    "branch",
    "variable",
    "value",
    "lines",
    "label",
    "kind",
    "curve",
    "frequency",
}
_coordinate = partial(followed.coordinate, taken=_OWN_NAMES)


def write_branches(branches: Any, path: Path) -> None:
    axis = _coordinate(branches.axis)
    arrays = {name: (getattr(branches, name), (axis, "branch")) for name in (*_NUMBERS, *_WORDS)}
    arrays = {name: each for name, each in arrays.items() if each[0] is not None}
    coordinates = {axis: branches.values, "branch": np.arange(branches.state.shape[1])}
    states = {"state": (branches.state, (axis, "branch", "variable"))}
    followed.write(path, "branches", branches, [branches.axis], coordinates, {**arrays, **states})


def read_branches(path: Path) -> dict[str, Any]:
    with followed.reading(path, "branches") as (file, (axis,), shared):
        arrays = {name: file[name][()] for name in ("state", *_NUMBERS)}
        arrays |= {name: file[name].asstr()[()].astype(str) for name in _WORDS if name in file}
        return (
            shared | arrays | {"axis": axis, "values": file[_coordinate(axis)][()], "lines": followed.read_lines(file)}
        )


def export_branches(branches: Any, path: Path) -> None:
    """A row for each variable of each equilibrium."""
    axis = _coordinate(branches.axis)
    rows = (
        [
            branches.values[at],
            branch,
            as_text(name),
            value,
            branches.verdict[at, branch],
            branches.critical_order[at, branch],
        ]
        for at, branch in np.argwhere(branches.verdict != "").tolist()
        for name, value in zip(branches.variables, branches.state[at, branch].tolist(), strict=True)
    )
    followed.export(path, [axis, "branch", "variable", "value", "verdict", "critical_order"], rows, branches, [axis])


def write_curves(curves: Any, path: Path) -> None:
    """The points of all the curves, one after another."""
    number = np.repeat(np.arange(len(curves.curves)), [len(each.points) for each in curves.curves])
    coordinates = {"point": np.arange(len(number)), "axis": np.array(list(curves.axes)), "end": np.arange(2)}
    coordinates["curve"] = np.arange(len(curves.curves))
    empty = {"points": np.zeros((0, 2)), "states": np.zeros((0, len(curves.variables))), "frequency": np.zeros(0)}
    empty["bounds_stability"] = np.zeros(0, "i1")
    arrays = {
        name: (np.concatenate([empty[name], *(getattr(each, name) for each in curves.curves)]), dimensions)
        for name, dimensions in _CURVE_ARRAYS.items()
    }
    arrays["on_curve"] = number, ("point",)
    arrays["kind"] = np.array([each.kind for each in curves.curves], str), ("curve",)
    arrays["box"] = np.array([[values.min(), values.max()] for values in curves.axes.values()]), ("axis", "end")
    followed.write(path, "curves", curves, list(curves.axes), coordinates, arrays)


def read_curves(path: Path) -> dict[str, Any]:
    with followed.reading(path, "curves") as (file, axes, shared):
        number, arrays = file["on_curve"][()], [file[name][()] for name in _CURVE_ARRAYS]
        arrays[-1] = arrays[-1] > 0
        kinds = file["kind"].asstr()[()].tolist()
        listed = [(kind, *(each[number == own] for each in arrays)) for own, kind in enumerate(kinds)]
        return shared | {"axes": dict(zip(axes, file["box"][()], strict=True)), "curves": listed}


def export_curves(curves: Any, path: Path) -> None:
    """A row for each point of each curve, in order."""
    axes = [_coordinate(axis) for axis in curves.axes]
    rows = (
        [number, curve.kind, *values]
        for number, curve in enumerate(curves.curves)
        for values in np.c_[curve.points, curve.frequency, curve.bounds_stability, curve.states].tolist()
    )
    header = ["curve", "kind", *axes, "frequency", "bounds_stability", *(f"state.{name}" for name in curves.variables)]
    followed.export(path, header, rows, curves, axes)
