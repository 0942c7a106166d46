"""Opening a result, whether it is one file or still a folder of parts."""

from pathlib import Path

import numpy as np

from fracjax.storage.hdf5 import FileStore
from fracjax.storage.merge import output_of
from fracjax.storage.parts import PartsFolder, PartsStore
from fracjax.storage.schema import MemoryStore, Store

_WHOLE_BYTES = 2**26  # a larger file's arrays are read when they are asked for


def open_store(path: Path) -> Store:
    output = output_of(path)
    folder = PartsFolder.beside(output)
    if (path != output or not output.exists()) and folder.exists():
        unfinished = PartsStore(folder)
        unfinished.add_run_attrs()
        return unfinished
    store = FileStore(output)
    if store.header.bytes > _WHOLE_BYTES:
        return store
    points = np.arange(store.header.size)
    return MemoryStore(store.header, {name: store.take(name, points) for name in store.header.fields})
