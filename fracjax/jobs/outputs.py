"""The names of the files that a job writes."""

from pathlib import Path

from fracjax.errors import InputError
from fracjax.plotting.view import Options

RESULT_SUFFIXES = (".h5", ".hdf5", ".nc")
_OTHER_FILES = (".png", ".pdf", ".svg", ".csv", ".mat", ".xlsx", ".yaml", ".yml", ".py", ".parts")


def output_path(given: str | None, name: str) -> Path:
    path = Path(f"results/{name}.h5" if given is None else given).expanduser()
    if not path.name or path.suffix.lower() in _OTHER_FILES:
        raise InputError(f"output: '{given}' should name the results file, such as results/{name}.h5.")
    return path


def picture_path(output: Path, options: Options) -> Path:
    stem = output.stem if output.suffix.lower() in RESULT_SUFFIXES else output.name
    return output.with_name(f"{stem}.{options.format}")
