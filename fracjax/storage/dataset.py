"""A result as xarray's Dataset, with the names that a file has."""

from typing import Any

import numpy as np

from fracjax.errors import FracjaxError
from fracjax.storage.hdf5 import CODE_ATTRS, coordinate_name
from fracjax.storage.schema import FIELDS, Store


def as_dataset(store: Store) -> Any:
    try:
        import xarray
    except ImportError:
        raise FracjaxError("to_xarray: it needs xarray. Install that, or fracjax's `notebook` extra.") from None
    header = store.header
    axes = {coordinate_name(name, header): values for name, values in header.axes.items()}
    coordinates = axes | {"sample": np.arange(header.keep), "variable": list(header.variables)}
    if "spectrum" in header.fields:
        coordinates["exponent"] = np.arange(header.point_shape("spectrum")[0])
    arrays = {name: ((*axes, *FIELDS[name].dimensions), store.whole(name)) for name in header.fields}
    return xarray.Dataset(arrays, coordinates, header.attrs | CODE_ATTRS)
