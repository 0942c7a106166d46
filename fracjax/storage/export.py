"""A result as CSV in long form: one row for each point, sample and variable."""

import csv
from pathlib import Path

import numpy as np

from fracjax.codes import Doubt, Regime, Status
from fracjax.storage.atomic import replacing
from fracjax.storage.hdf5 import coordinate_name
from fracjax.storage.schema import Store


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, so such a name gets an apostrophe."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") else name


def _cell(value: float) -> float | str:
    return "" if value != value else value


def export_csv(store: Store, path: Path) -> None:
    """A point with no sample still gets a row for each variable, which carries its status."""
    header = store.header
    numbers = [name for name in ("failed_at", "period", "lyapunov") if name in header.fields]
    names = [as_text("params.value" if axis == "value" else coordinate_name(axis, header)) for axis in header.axes]
    variables = [as_text(name) for name in header.variables]
    extras = [name for name in ("spectrum", "start", "doubt") if name in header.fields]
    later = [f"exponent_{number}" for number in range(header.attrs.get("exponents", 0))]
    later += [name for name in ("start", "doubt") if name in extras]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            [*names, "sample", "time", "variable", "value", "status", "regime", *numbers, "extinct", *later]
        )
        for points in header.batches("samples"):
            positions = np.unravel_index(points, header.shape) if header.axes else ()
            where = [
                values[position].tolist() for values, position in zip(header.axes.values(), positions, strict=True)
            ]
            data = {
                name: store.take(name, points)
                for name in ("samples", "time", "status", "regime", "extinct", *numbers, *extras)
            }
            for i in range(len(points)):
                start = [column[i] for column in where]
                end = [
                    Status(data["status"][i]).name,
                    Regime(data["regime"][i]).name,
                    *(_cell(data[name][i].item()) for name in numbers),
                ]
                times, states, extinct = (data[name][i].tolist() for name in ("time", "samples", "extinct"))
                spectrum = [_cell(each) for each in data["spectrum"][i].tolist()] if "spectrum" in data else []
                doubt = [Doubt(data["doubt"][i].item()).name or ""] if "doubt" in data else []
                last = [
                    [*spectrum, *([_cell(data["start"][i, row].item())] if "start" in data else []), *doubt]
                    for row in range(len(variables))
                ]
                writer.writerows(
                    [
                        *start,
                        sample,
                        _cell(times[sample]),
                        name,
                        _cell(states[sample][row]),
                        *end,
                        extinct[row],
                        *last[row],
                    ]
                    for sample in np.flatnonzero(np.isfinite(times)).tolist() or [0]
                    for row, name in enumerate(variables)
                )
