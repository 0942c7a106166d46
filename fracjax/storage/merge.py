"""From a folder of parts to one results file."""

import shutil
from contextlib import suppress
from pathlib import Path

from fracjax.errors import StorageError
from fracjax.storage import hdf5
from fracjax.storage.parts import SUFFIX, PartsFolder, PartsStore


def output_of(path: Path) -> Path:
    """The results file that `path`, itself or its parts folder, stands for."""
    return path.with_suffix("") if path.suffix == SUFFIX else path


def merge(path: Path, overwrite: bool = False) -> bool:
    """Merge the shards of an output. False if that had been done already."""
    output = output_of(path)
    folder = PartsFolder.beside(output)
    if not folder.exists():
        if not output.exists():
            raise StorageError(f"{folder.path} does not exist, so there is nothing to merge. Give the shards' output.")
        folder.remove_leftovers(hdf5.FileStore(output).header.attrs["job_id"])
        return False
    with folder.alone():
        finish(PartsStore(folder), output, overwrite)
    return True


def finish(store: PartsStore, output: Path, overwrite: bool) -> None:
    """Check the parts, write the file, and only then remove them. The caller holds the folder."""
    folder = store.folder
    if overwrite or not hdf5.holds_job(output, store.header.attrs):
        if store.missing:
            raise StorageError(_incomplete(folder, store.missing))
        for stale in folder.path.glob(".*.tmp"):  # left by a merge that was killed
            with suppress(OSError):
                stale.unlink()
        # Samples hardly compress, and the rest nearly vanishes. A disk that fills all the same is caught later.
        needed, free = store.header.size * store.header.point_bytes("samples") // 2, shutil.disk_usage(folder.path).free
        if needed > free:
            raise StorageError(
                f"output: merging {output} needs over {needed / 1e6:,.1f} MB, and the disk has {free / 1e6:,.1f} "
                "MB free. "
                "Free some space and run again: finished work is kept."
            )
        store.add_run_attrs()
        hdf5.write(store, output, folder.path)
    folder.remove()


def _incomplete(folder: PartsFolder, missing: list[int]) -> str:
    count = folder.shard_count()
    unsound = [folder.part_path(number).name for number in missing if folder.part_path(number).exists()]
    text = f"{folder.path}: {len(missing)} of {len(folder.manifest['sizes'])} parts are missing"
    if unsound:
        named = ", ".join(unsound[:5]) + (", ..." if len(unsound) > 5 else "")
        text += f" (damaged or from another job, device or engine: {named})"
    if count == 1:
        return f"{text}. Run the job again to finish it."
    chains = folder.manifest["attrs"].get("strands", count)  # of a followed axis, each of which is one shard's
    shards = ", ".join(map(str, sorted({number % chains % count for number in missing})))
    return f"{text}. Run shard.index={shards} with shard.count={count}, then merge again."
