"""Results as HDF5. docs/file-format.md describes it."""

import io
import itertools
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracjax.codes import Doubt, Regime, Status
from fracjax.errors import FracjaxError, StorageError
from fracjax.storage.atomic import replacing, sync_folder
from fracjax.storage.identity import Attrs, Likeness, differences, likeness
from fracjax.storage.schema import FIELDS, FORMAT_VERSION, Header, Store

_CHUNK_BYTES = 2**20
CODE_ATTRS = {
    "status_codes": "\n".join(f"{code.value}: {code.name} ({code.meaning})" for code in Status),
    "regime_codes": "\n".join(f"{code.value}: {code.name}" for code in Regime),
    "doubt_flags": "\n".join(f"{flag.value}: {flag.name} ({flag.meaning})" for flag in Doubt),
}
_LAYOUT_ATTRS = ("format_version", "axes", *CODE_ATTRS)


def coordinate_name(axis: str, header: Header) -> str:
    """An axis's dataset. A parameter that is named like one of the format's own datasets gets a prefix.

    The datasets that format 1 lacks take their names only in a result that has them.
    """
    taken = [name for name in FIELDS if name in header.fields or name not in ("spectrum", "start", "doubt")]
    if "spectrum" in taken:
        taken.append("exponent")
    return f"params.{axis}" if axis in (*taken, "sample", "variable") else axis


def coordinates(header: Header) -> dict[str, np.ndarray]:
    found = {coordinate_name(name, header): values for name, values in header.axes.items()}
    found |= {"sample": np.arange(header.keep), "variable": np.array(header.variables, h5py.string_dtype())}
    return found | ({"exponent": np.arange(header.attrs["exponents"])} if "spectrum" in header.fields else {})


def dimensions(header: Header, name: str) -> list[str]:
    """The coordinates of a field, in order."""
    return [*(coordinate_name(axis, header) for axis in header.axes), *FIELDS[name].dimensions]


def _box_shape(shape: tuple[int, ...], points: int) -> tuple[int, ...]:
    """The largest box of at most `points` that is one run in C order."""
    box: list[int] = []
    for length in reversed(shape):
        box.insert(0, max(1, min(length, points)))
        points //= length
    return tuple(box)


def _boxes(header: Header, name: str) -> Iterator[tuple[tuple[slice, ...], int, int]]:
    """The chunks of a field, in order: each one's slices, first point, and last point + 1."""
    shape, start = header.shape, 0
    box = _box_shape(shape, _CHUNK_BYTES // header.point_bytes(name))
    for corner in itertools.product(*(range(0, length, side) for length, side in zip(shape, box, strict=True))):
        slices = tuple(slice(at, min(at + side, length)) for at, side, length in zip(corner, box, shape, strict=True))
        stop = start + math.prod(each.stop - each.start for each in slices)
        yield slices, start, stop
        start = stop


class _GuardedFile(io.FileIO):
    """HDF5 crashes after a failed write. So it is never told of one: the error is kept, and raised afterwards."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


def write(store: Store, path: Path, scratch: Path | None = None) -> None:
    """Write a result atomically, a chunk at a time."""
    header = store.header
    with replacing(path, scratch) as temporary, _GuardedFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                _write_header(file, header)
                for name in header.fields:
                    dataset = _create(file, header, name)
                    for slices, start, stop in _boxes(header, name):
                        raw.check()
                        box = tuple(each.stop - each.start for each in slices)
                        dataset[slices] = store.take(name, np.arange(start, stop)).reshape(
                            box + header.point_shape(name)
                        )
        finally:
            raw.check()
    sync_folder(path.parent)


def _write_header(file: h5py.File, header: Header) -> None:
    file.attrs.update(header.attrs)
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["axes"] = json.dumps(list(header.axes), ensure_ascii=False)
    file.attrs.update(CODE_ATTRS)
    for name, values in coordinates(header).items():
        file.create_dataset(name, data=values).make_scale(name)


def _create(file: h5py.File, header: Header, name: str) -> h5py.Dataset:
    field, each = FIELDS[name], header.point_shape(name)
    box = _box_shape(header.shape, _CHUNK_BYTES // header.point_bytes(name)) + _box_shape(each, _CHUNK_BYTES // 8)
    packing = {"chunks": box, "compression": "gzip", "compression_opts": 1, "shuffle": True} if box else {}
    dataset = file.create_dataset(name, header.shape + each, field.dtype, fillvalue=field.fill, **packing)
    for dimension, scale in zip(dataset.dims, dimensions(header, name), strict=True):
        dimension.attach_scale(file[scale])
    return dataset


class FileStore(Store):
    """A results file, opened only while it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with opened(path) as file:
            self.header = _read_header(file, path)

    def take(self, name: str, points: np.ndarray) -> np.ndarray:
        values = self.header.blank(name, len(points))
        with opened(self.path) as file:
            marks = ("job_id", "wall_time") if "unhashed" in self.header.attrs else ("job_id",)  # as in `likeness`
            if any(file.attrs.get(name) != self.header.attrs.get(name) for name in marks):
                raise StorageError(f"{self.path} was replaced by another job's result. Load it again.")
            for slices, start, stop in _boxes(self.header, name):
                low, high = np.searchsorted(points, (start, stop))
                if low < high:
                    values[low:high] = file[name][slices].reshape(-1, *values.shape[1:])[points[low:high] - start]
                if high == len(points):
                    break
        return values


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise StorageError(f"{path}: there is no such results file. Check the name, or run the job first.")
    if path.suffix.lower() in (".yaml", ".yml", ".png", ".pdf", ".svg", ".csv") and not h5py.is_hdf5(path):
        raise StorageError(f"{path} is not a results file. Give the .h5 file that the job wrote.")
    try:
        # Through Python's own file object HDF5 takes no lock. Files are only ever replaced whole, so none is needed.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except FracjaxError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise StorageError(
            f"{path} is damaged, or is not a fracjax result ({error}). Run its job again, with overwrite=true."
        ) from error


def check_version(file: h5py.File, path: Path) -> None:
    if "format_version" not in file.attrs:
        raise StorageError(f"{path} is an HDF5 file, but not a fracjax result: it has no format_version.")
    if (found := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {found}, newer than this fracjax reads ({FORMAT_VERSION}). Upgrade fracjax."
        )


def what_it_holds(file: h5py.File) -> str:
    return str(file.attrs.get("holds", "cycles")) if "bifurcations" in file.attrs else "a sweep"


def wrong_contents(file: h5py.File, path: Path, wanted: str) -> StorageError:
    holds = what_it_holds(file)
    reader = "load" if holds == "a sweep" else f"{holds.capitalize()}.load"
    return StorageError(f"{path} holds {holds}, not {wanted}. Read it with fracjax.{reader}, or `fracjax export`.")


def _read_header(file: h5py.File, path: Path) -> Header:
    check_version(file, path)
    if "bifurcations" in file.attrs:
        raise wrong_contents(file, path, "a sweep")
    attrs = {name: value.item() if isinstance(value, np.generic) else value for name, value in file.attrs.items()}
    datasets = {name: f"params.{name}" if f"params.{name}" in file else name for name in json.loads(attrs["axes"])}
    header = Header(
        {name: file[dataset][()] for name, dataset in datasets.items()},
        tuple(file["variable"].asstr()[()]),
        len(file["sample"]),
        tuple(name for name in FIELDS if name in file and name not in datasets.values()),
        {name: value for name, value in attrs.items() if name not in _LAYOUT_ATTRS},
    )
    for name in {*header.fields, "samples", "time", "status", "failed_at", "period", "regime"}:
        if file[name].shape != header.shape + header.point_shape(name):
            raise ValueError(f"{name} does not fit its axes")
    if missing := {"job", "job_id", "dt"} - attrs.keys():
        raise ValueError(f"it lacks the attribute {missing.pop()}")
    return header


def holds_job(path: Path, attrs: Attrs, confirm: Callable[[Store], bool] = lambda store: False) -> bool:
    """True if `path` is the sound result of the job with these attributes, False if it is free, and else an error.

    `confirm` decides for a result that has the same source code, but another hash.
    """
    try:
        if not path.exists():
            return False
    except OSError:
        return False  # the first write will say what is wrong with this name
    if path.is_dir():
        raise StorageError(f"output: {path} is a folder. Give a file name, such as {path / 'result.h5'}.")
    remedy = "Choose another output, or set overwrite=true to replace it."
    try:
        store = FileStore(path)
    except StorageError as error:
        raise StorageError(
            f"output: {str(error).removesuffix(' Run its job again, with overwrite=true.')} {remedy}"
        ) from error
    found = likeness(store.header.attrs, attrs)
    if found is Likeness.UNKNOWABLE:
        raise StorageError(
            f"output: {path} holds a result, and there is no telling whether it is this model's, since "
            f"{attrs['unhashed']}. {remedy}"
        )
    if found is Likeness.SAME_SOURCE and not confirm(store):
        raise StorageError(
            f"output: {path} holds this job as another version of JAX or fracjax ran it, but the model could not be "
            f"shown to give the same numbers. {remedy}"
        )
    if found is Likeness.DIFFERENT:
        changed = differences(store.header.attrs, attrs)
        raise StorageError(f"output: {path} holds the result of a different job ({changed}). {remedy}")
    return True
