"""Periodic orbits as HDF5 and as CSV."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracjax.errors import StorageError
from fracjax.storage.atomic import replacing
from fracjax.storage.export import as_text
from fracjax.storage.hdf5 import check_version, opened
from fracjax.storage.schema import FORMAT_VERSION

_DIMENSIONS = {
    "orbit": ("branch", "sample", "variable"),
    "stable": ("branch",),
    "multipliers_real": ("branch", "multiplier"),
    "multipliers_imag": ("branch", "multiplier"),
}
_OWN_NAMES = {*_DIMENSIONS, "branch", "sample", "variable", "multiplier", "value"}


def _coordinate(axis: str) -> str:
    return f"params.{axis}" if axis in _OWN_NAMES else axis


def holds_cycles(path: Path) -> bool:
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with opened(path) as file:
        return "bifurcations" in file.attrs


def write(cycles: Any, path: Path) -> None:
    if path.exists() and not holds_cycles(path):
        raise StorageError(f"output: {path} holds something other than cycles. Choose another name.")
    *_, branches, samples, size = cycles.orbit.shape
    coordinates = {_coordinate(name): values for name, values in cycles.axes.items()}
    coordinates |= {"branch": np.arange(branches), "sample": np.arange(samples), "multiplier": np.arange(size)}
    coordinates["variable"] = np.array(cycles.variables, h5py.string_dtype())
    arrays = cycles.orbit, cycles.stable.astype("i1"), cycles.multipliers.real, cycles.multipliers.imag
    with h5py.File(image := io.BytesIO(), "w") as file:
        listed = [vars(each) | {"state": each.state.tolist()} for each in cycles.bifurcations]
        file.attrs["format_version"] = FORMAT_VERSION
        for name, value in {"axes": list(cycles.axes), "settings": cycles.attrs, "bifurcations": listed}.items():
            file.attrs[name] = json.dumps(value, ensure_ascii=False)
        for name, values in coordinates.items():
            file.create_dataset(name, data=values).make_scale(name)
        for (name, dimensions), values in zip(_DIMENSIONS.items(), arrays, strict=True):
            scales = [*map(_coordinate, cycles.axes), *dimensions]
            for dimension, scale in zip(file.create_dataset(name, data=values).dims, scales, strict=True):
                dimension.attach_scale(file[scale])
    with replacing(path) as temporary:
        temporary.write_bytes(image.getvalue())


def read(path: Path) -> dict[str, Any]:
    """The fields of a Cycles, with each bifurcation as a mapping."""
    with opened(path) as file:
        check_version(file, path)
        if "bifurcations" not in file.attrs:
            raise StorageError(f"{path} holds a sweep, not cycles. Open it with fracjax.load.")
        axes, settings, listed = (json.loads(file.attrs[name]) for name in ("axes", "settings", "bifurcations"))
        return {
            "axes": {name: file[_coordinate(name)][()] for name in axes},
            "variables": tuple(file["variable"].asstr()[()]),
            "orbit": file["orbit"][()],
            "multipliers": file["multipliers_real"][()] + 1j * file["multipliers_imag"][()],
            "bifurcations": [each | {"state": np.array(each["state"])} for each in listed],
            "attrs": settings,
        }


def export(cycles: Any, path: Path) -> None:
    """A row for each sample and variable of each orbit that was found."""
    parts = [f"multiplier_{number}_{part}" for number in range(len(cycles.variables)) for part in ("real", "imag")]
    stable = cycles.stable
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        names = [as_text(_coordinate(axis)) for axis in cycles.axes]
        writer.writerow([*names, "branch", "sample", "variable", "value", "stable", *parts])
        for index in map(tuple, np.argwhere(cycles.found).tolist()):
            place = [values[at] for values, at in zip(cycles.axes.values(), index, strict=False)]
            end = [int(stable[index]), *np.ascontiguousarray(cycles.multipliers[index]).view(float).tolist()]
            writer.writerows(
                [*place, index[-1], sample, as_text(cycles.variables[column]), value, *end]
                for (sample, column), value in np.ndenumerate(cycles.orbit[index])
            )
