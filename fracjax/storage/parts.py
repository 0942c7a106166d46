"""An unfinished run: a folder with a manifest and immutable parts, each checksummed and written atomically."""

import io
import json
import logging
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.errors import FracjaxError, StorageError
from fracjax.storage import locks
from fracjax.storage.atomic import cannot_write, remove_folder, replacing
from fracjax.storage.identity import Likeness, differences, likeness, part_label
from fracjax.storage.schema import FORMAT_VERSION, Header, MemoryStore, Store

log = logging.getLogger("fracjax")
_HELD_BYTES = 2**25  # a result this small is kept as its parts are checked, and not read again for each field
SUFFIX = ".parts"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


class PartsFolder:
    """OUTPUT.parts: `manifest.json`, and for each finished part `part-N.npz` with its points and their fields."""

    def __init__(self, path: Path) -> None:
        self.path, self._removed = path, False

    @classmethod
    def beside(cls, output: Path) -> "PartsFolder":
        if not output.name:
            raise StorageError(f"output: '{output}' is not a file name. Give one, such as result.h5.")
        return cls(output.with_name(output.name + SUFFIX))

    def exists(self) -> bool:
        return (self.path / "manifest.json").is_file()

    def has_parts(self) -> bool:
        return any(self.path.glob("part-*.npz"))

    @cached_property
    def manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / "manifest.json").read_bytes())
            newer, _ = manifest["format_version"] > FORMAT_VERSION, (manifest["attrs"]["job_id"], manifest["sizes"])
        except (*_DAMAGE, TypeError) as error:
            raise StorageError(
                f"{self.path}: its manifest cannot be read ({error}). Run the job again to mend it."
            ) from error
        if newer:
            raise StorageError(f"{self.path} has a format newer than this fracjax reads. Upgrade fracjax.")
        return manifest

    def header(self) -> Header:
        saved = self.manifest
        axes = {name: np.array(values, float) for name, values in saved["axes"].items()}
        return Header(axes, tuple(saved["variables"]), saved["keep"], tuple(saved["fields"]), dict(saved["attrs"]))

    @contextmanager
    def _lock(self, name: str, *, shared: bool = False, wait: bool = False) -> Iterator[None]:
        """Keeps runs from repeating each other's work. Where locks fail, atomic writes still keep results right."""
        try:
            file = (self.path / f".{name}.lock").open("ab+")
        except OSError as error:
            raise cannot_write(self.path, error) from error
        with file:
            if not locks.take(file, shared=shared, wait=wait):
                raise StorageError(
                    f"output: another run is working on {self.path.with_suffix('')}. "
                    "Wait for it, or choose another output."
                )
            yield
        if self._removed and not self.exists():  # on NFS and Windows, the lock was in the way while it was open
            remove_folder(self.path)

    def alone(self) -> Any:
        """A context in which no run or shard is at work here."""
        return self._lock("run")

    @contextmanager
    def claim(
        self, header: Header, sizes: list[int], shard: tuple[int, int], overwrite: bool, output: Path
    ) -> Iterator[None]:
        """Make or join the folder of this job, as one shard of it."""
        if output.is_dir():
            raise StorageError(f"output: {output} is a folder. Give a file name.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(output, error) from error
        index, count = shard
        with ExitStack() as held:
            with self._lock("setup", wait=True):
                if count == 1 or not self._is_for(header, sizes):
                    held.enter_context(self.alone() if count == 1 else self._alone_to_change(header))
                    self._set_up(header, sizes, overwrite)
                if count > 1:
                    held.close()
                    held.enter_context(self._lock("run", shared=True))
                    held.enter_context(self._lock(f"shard-{index}-of-{count}"))
                    self._write("shards.json", json.dumps({"count": count}).encode())
            yield

    @contextmanager
    def _alone_to_change(self, header: Header) -> Iterator[None]:
        """For a shard that finds the folder set up otherwise. If others are at work, what differs is the error."""
        with ExitStack() as held:
            try:
                held.enter_context(self.alone())
            except StorageError as error:
                if not self.attrs_of_same_job(header):
                    raise
                raise StorageError(f"output: other shards are working on {self._obstacle(header)}.") from error
            yield

    def _is_for(self, header: Header, sizes: list[int]) -> bool:
        try:
            attrs = self.manifest["attrs"]
            alike = part_label(attrs) == part_label(header.attrs) and attrs["device"] == header.attrs["device"]
            return alike and self.manifest["sizes"] == sizes
        except StorageError:
            return False

    def attrs(self) -> dict[str, Any]:
        """Those that work was begun with here, if any was."""
        try:
            return dict(self.manifest["attrs"])
        except StorageError:
            return {}

    def attrs_of_same_job(self, header: Header) -> dict[str, Any]:
        attrs = self.attrs()
        return attrs if attrs and likeness(attrs, header.attrs) is not Likeness.DIFFERENT else {}

    def is_from_another_version(self, header: Header) -> bool:
        """Whether this is the same job, begun by a version whose numbers must not be mixed with ours."""
        attrs = self.attrs_of_same_job(header)
        return bool(attrs) and attrs.get("numerics") != header.attrs["numerics"]

    def _set_up(self, header: Header, sizes: list[int], overwrite: bool) -> None:
        if self._is_for(header, sizes):
            return
        if self.is_from_another_version(header):
            log.info(f"{self.path} was begun by another version, whose rounding differs, so every part is solved anew.")
            overwrite = True
        if self.has_parts() and not overwrite and (obstacle := self._obstacle(header)):
            raise StorageError(f"output: {self.path} holds {obstacle}, or set overwrite=true to discard it.")
        if overwrite:
            for stale in self.path.glob("part-*.npz"):
                stale.unlink()
        for name in ("shards.json", "step-check.json"):
            (self.path / name).unlink(missing_ok=True)
        axes = {name: values.tolist() for name, values in header.axes.items()}
        self.manifest = {"format_version": FORMAT_VERSION, **vars(header), "axes": axes, "sizes": sizes}
        self.manifest["attrs"] = dict(header.attrs)  # they label the parts, whatever becomes of the header
        self._write("manifest.json", json.dumps(self.manifest).encode())

    def _obstacle(self, header: Header) -> str | None:
        """Why the parts here must not be written over. A lost manifest is none: each part names its job."""
        try:
            same_job = self.manifest["attrs"]["job_id"] == header.attrs["job_id"]
        except StorageError as error:
            return None if error.__cause__ else "work in a newer format. Upgrade fracjax"
        if same_job and (device := self.manifest["attrs"]["device"]) != header.attrs["device"]:
            return f"this job as the device '{device}' began it, and this is '{header.attrs['device']}'. Use that kind"
        if same_job and (engine := self.manifest["attrs"].get("engine")) != header.attrs["engine"]:
            return f"this job as the engine '{engine}' began it. Use the same engine and device as before"
        if same_job and self.manifest["attrs"].get("chosen_dt") != header.attrs.get("chosen_dt"):
            return "this job at the step that another shard chose first. Run this one again"
        if same_job:
            return "this job cut into other tiles. Use the same device, tile and memory_budget as before"
        changed = differences(self.manifest["attrs"], header.attrs)
        return f"the unfinished work of a different job ({changed}). Choose another output"

    def _write(self, name: str, data: bytes) -> None:
        with replacing(self.path / name, self.path) as temporary:
            temporary.write_bytes(data)

    def part_path(self, number: int) -> Path:
        return self.path / f"part-{number:06d}.npz"

    def write(self, number: int, points: np.ndarray, fields: dict[str, np.ndarray], seconds: float) -> None:
        buffer = io.BytesIO()
        labels: dict[str, Any] = {
            "job_id": part_label(self.manifest["attrs"]),
            "number": number,
            "seconds": seconds,
            **fields,
        }
        np.savez(buffer, points=points, **labels)
        self._write(self.part_path(number).name, buffer.getvalue())

    def read(self, number: int, *names: str) -> list[np.ndarray] | None:
        """Some arrays of a part, or None if it is missing, damaged, or not this job's part of that number."""
        try:
            with zipfile.ZipFile(self.part_path(number)) as archive:
                # Reading a member whole checks its CRC before NumPy parses a byte of it.
                label, found, *arrays = (
                    np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in ("job_id", "number", *names)
                )
        except _DAMAGE:
            return None
        return arrays if label == part_label(self.manifest["attrs"]) and found == number else None

    def inspect(self, number: int) -> list[np.ndarray] | None:
        """A part's points, the seconds that it took and each field, if all of it is sound."""
        arrays = self.read(number, "points", "seconds", *self.manifest["fields"])
        return arrays if arrays and len(arrays[0]) == self.manifest["sizes"][number] else None

    def holds(self, number: int, points: np.ndarray) -> bool:
        found = self.inspect(number)
        sound = found is not None and np.array_equal(found[0], points)
        if not sound and self.part_path(number).exists():
            log.info(
                f"{self.part_path(number)} is damaged or from another job, device or engine, and is computed again."
            )
        return sound

    def discard(self, numbers: Iterable[int], *, with_step_check: bool) -> None:
        for number in numbers:
            self.part_path(number).unlink(missing_ok=True)
        if with_step_check:
            (self.path / "step-check.json").unlink(missing_ok=True)

    def progress(self) -> tuple[int, int] | None:
        """The points that have a part, and all the points; or None if no run is under way. No part is checked."""
        try:
            sizes, present = self.manifest["sizes"], {path.name for path in self.path.iterdir()}
        except (StorageError, OSError):
            return None
        return sum(size for number, size in enumerate(sizes) if self.part_path(number).name in present), sum(sizes)

    def _small_file(self, name: str) -> Any:
        with suppress(*_DAMAGE):
            return json.loads((self.path / name).read_bytes())

    def shard_count(self) -> int:
        return int((self._small_file("shards.json") or {}).get("count", 1))

    def step_check(self) -> str | None:
        report = self._small_file("step-check.json")
        return report and json.dumps(report)

    def write_step_check(self, report: str) -> None:
        self._write("step-check.json", report.encode())

    def remove(self) -> None:
        """The caller holds a lock. What that keeps from going is removed on its release."""
        shutil.rmtree(self.path, ignore_errors=True)
        self._removed = True

    def remove_leftovers(self, job_id: str) -> None:
        """Finish the clean-up of a run that was killed after it had merged."""
        with suppress(FracjaxError):
            if self.path.is_dir() and (not self.exists() or self.manifest["attrs"]["job_id"] == job_id):
                with self.alone():
                    self.remove()


class PartsStore(Store):
    """The sound parts of a folder as a result. The other points are PENDING."""

    def __init__(self, folder: PartsFolder) -> None:
        self.folder, self.header = folder, folder.header()
        self._read = lru_cache(maxsize=4)(folder.read)
        self._held = MemoryStore.blank(self.header) if self.header.bytes <= _HELD_BYTES else None

    @cached_property
    def _survey(self) -> tuple[np.ndarray, list[int], float]:
        part_of, missing, seconds = np.full(self.header.size, -1, np.int32), [], 0.0
        for number in range(len(self.folder.manifest["sizes"])):
            if (found := self.folder.inspect(number)) is None:
                missing.append(number)
            else:
                points, took, *arrays = found
                part_of[points] = number
                seconds += float(took)
                if self._held is not None:
                    self._held.put(points, dict(zip(self.header.fields, arrays, strict=True)))
        return part_of, missing, seconds

    @property
    def missing(self) -> list[int]:
        return self._survey[1]

    def add_run_attrs(self) -> None:
        """Add what is known only after solving."""
        self.header.attrs["wall_time"] = self._survey[2]
        if (report := self.folder.step_check()) is not None:
            self.header.attrs["step_check"] = report

    def take(self, name: str, points: np.ndarray) -> np.ndarray:
        values, part_of = self.header.blank(name, len(points)), self._survey[0][points]
        if self._held is not None:
            return self._held.take(name, points)
        for number in np.unique(part_of[part_of >= 0]).tolist():
            if (arrays := self._read(number, "points", name)) is None:
                raise StorageError(f"{self.folder.part_path(number)} changed while it was read. Try again.")
            wanted = part_of == number
            values[wanted] = arrays[1][np.searchsorted(arrays[0], points[wanted])]
        return values
