"""A result for other programs: as CSV, with a row for each point, sample and variable; or as xarray's Dataset."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fracjax.codes import Doubt, Regime, Status
from fracjax.errors import FracjaxError
from fracjax.storage.atomic import replacing
from fracjax.storage.hdf5 import CODE_ATTRS, coordinate_name, coordinates, dimensions
from fracjax.storage.schema import Header, Store


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, so such a name gets an apostrophe."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") else name


def _cell(value: float) -> float | str:
    return "" if value != value else value


def export_csv(store: Store, path: Path) -> None:
    """A point with no sample still gets a row for each variable, which carries its status."""
    header = store.header
    numbers: list[str] = [name for name in ("failed_at", "period", "lyapunov") if name in header.fields]
    axes = [as_text("params.value" if axis == "value" else coordinate_name(axis, header)) for axis in header.axes]
    later = [f"exponent_{number}" for number in range(header.attrs.get("exponents", 0))]
    later += [name for name in ("start", "doubt") if name in header.fields]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*axes, "sample", "time", "variable", "value", "status", "regime", *numbers, "extinct", *later])
        places = itertools.product(*(values.tolist() for values in header.axes.values()))
        for points in header.batches("samples"):
            columns = [store.take(name, points).tolist() for name in header.fields]
            for entries in zip(*columns, strict=True):
                writer.writerows(_rows(header, next(places), dict(zip(header.fields, entries, strict=True)), numbers))


def _rows(header: Header, place: tuple[float, ...], point: dict[str, Any], numbers: list[str]) -> Iterator[list[Any]]:
    """Of one point, from its entry in each field."""
    verdict = [Status(point["status"]).name, Regime(point["regime"]).name, *(_cell(point[name]) for name in numbers)]
    doubt, ends = [Doubt(point["doubt"]).name or ""] if "doubt" in point else [], []
    for row in range(len(header.variables)):
        start = [point["start"][row]] if "start" in point else []
        ends.append([*verdict, point["extinct"][row], *map(_cell, [*point.get("spectrum", ()), *start]), *doubt])
    for sample in np.flatnonzero(np.isfinite(point["time"])).tolist() or [0]:
        for name, value, end in zip(header.variables, point["samples"][sample], ends, strict=True):
            yield [*place, sample, _cell(point["time"][sample]), as_text(name), _cell(value), *end]


def as_dataset(store: Store) -> Any:
    """With the names that a file has."""
    try:
        import xarray
    except ImportError:
        raise FracjaxError("to_xarray: it needs xarray. Install that, or fracjax's `notebook` extra.") from None
    header = store.header
    arrays = {name: (dimensions(header, name), store.whole(name)) for name in header.fields}
    return xarray.Dataset(arrays, coordinates(header) | {"variable": list(header.variables)}, header.attrs | CODE_ATTRS)
