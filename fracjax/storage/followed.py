"""What the files of branches, cycles and curves share: named arrays, records of bifurcations, and lines."""

import csv
import io
import json
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracjax.errors import StorageError
from fracjax.storage.atomic import replacing
from fracjax.storage.export import as_text
from fracjax.storage.hdf5 import check_version, opened, what_it_holds, wrong_contents
from fracjax.storage.schema import FORMAT_VERSION

_LINE = ("values", "states", "multiplier")
Arrays = Mapping[str, tuple[np.ndarray, Sequence[str]]]  # each with the names of its dimensions


def contents(path: Path) -> str:
    """ "branches", "cycles", "curves", "a sweep", or "" if it is no HDF5 file."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return ""
    with opened(path) as file:
        return what_it_holds(file)


def coordinate(axis: str, taken: Container[str]) -> str:
    """An axis's name in a file, where the arrays or columns have `taken` some."""
    return f"params.{axis}" if axis in taken else axis


def write(
    path: Path, holds: str, result: Any, axes: Sequence[str], coordinates: Mapping[str, Any], arrays: Arrays
) -> None:
    if path.exists() and contents(path) != holds:
        raise StorageError(f"output: {path} holds something other than {holds}. Choose another name.")
    listed = [vars(each) | {"state": each.state.tolist()} for each in result.bifurcations]
    with h5py.File(image := io.BytesIO(), "w") as file:
        file.attrs["format_version"], file.attrs["holds"] = FORMAT_VERSION, holds
        for name, value in {"axes": list(axes), "settings": result.attrs, "bifurcations": listed}.items():
            file.attrs[name] = json.dumps(value, ensure_ascii=False)
        for name, values in {**coordinates, "variable": np.array(result.variables)}.items():
            file.create_dataset(name, data=_storable(values)).make_scale(name)
        for name, (values, scales) in arrays.items():
            for dimension, scale in zip(file.create_dataset(name, data=_storable(values)).dims, scales, strict=True):
                dimension.attach_scale(file[scale])
        for number, line in enumerate(getattr(result, "lines", ())):
            group = file.create_group(f"lines/{number}")
            group["values"], group["states"] = line.values, line.states
            if line.multiplier is not None:
                group["multiplier"] = line.multiplier
            group.attrs.update(verdict=line.verdict, branch=line.branch)
    with replacing(path) as temporary:
        temporary.write_bytes(image.getvalue())


def _storable(values: np.ndarray) -> np.ndarray:
    return values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values


@contextmanager
def reading(path: Path, holds: str) -> Iterator[tuple[h5py.File, list[str], dict[str, Any]]]:
    """The file, its axes' names, and the fields that every such result has."""
    with opened(path) as file:
        check_version(file, path)
        if what_it_holds(file) != holds:
            raise wrong_contents(file, path, holds)
        axes, settings, listed = (json.loads(file.attrs[name]) for name in ("axes", "settings", "bifurcations"))
        yield file, axes, {"variables": tuple(file["variable"].asstr()[()]), "bifurcations": listed, "attrs": settings}


def read_lines(file: h5py.File) -> list[tuple[Any, ...]]:
    groups = [file[f"lines/{number}"] for number in range(len(file.get("lines", ())))]
    return [
        (each.attrs["verdict"], int(each.attrs["branch"]), *(each[name][()] for name in _LINE if name in each))
        for each in groups
    ]


def export(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], result: Any, axes: Sequence[str]) -> None:
    """These rows, and beside them a row for each bifurcation."""
    names = ["label", "kind", *axes, "branch", "frequency", "cycle_time", *(f"state.{x}" for x in result.variables)]
    listed = [
        [
            e.label,
            e.kind,
            *np.atleast_1d(e.value).tolist(),
            *e.at.values(),
            e.branch,
            e.frequency,
            e.cycle_time,
            *e.state.tolist(),
        ]
        for e in result.bifurcations
    ]
    for name, first, rest in ((path, header, rows), (bifurcations_beside(path), names, listed)):
        with replacing(name) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(as_text, first))
            writer.writerows(rest)


def bifurcations_beside(path: Path) -> Path:
    return path.with_stem(f"{path.stem}_bifurcations")
