"""A System from `file.py:name`. This runs the file."""

import runpy
import sys
import traceback
from dataclasses import replace
from pathlib import Path

from fracjax.errors import FracjaxError, InputError, unknown
from fracjax.models.system import System


def from_file(reference: str, folder: Path) -> System:
    """A relative file is looked for in `folder` (the job file's), then in the working folder."""
    file, _, name = reference.rpartition(":")
    given = Path(file).expanduser()
    path = next((place.resolve() for place in (folder / given, given) if place.is_file()), None)
    if path is None:
        raise InputError(f"model: there is no file {file} beside the job or in the working folder.")
    sys.path.insert(0, str(path.parent))  # it may import its neighbours, as it could if run as a script
    try:
        found = runpy.run_path(str(path), run_name=path.stem + "_model")
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        kind = "" if isinstance(error, FracjaxError) else f"{type(error).__name__}: "
        raise InputError(f"model: {file}{f', line {lines[-1]}' if lines else ''}: {kind}{error}") from error
    finally:
        sys.path.remove(str(path.parent))
    systems = {key: value for key, value in found.items() if isinstance(value, System)}
    if name in found and name not in systems:
        raise InputError(
            f"model: {name} in {file} is not a System. Wrap it: model = fracjax.System({name}, variables, initial)."
        )
    if name not in systems:
        raise unknown(f"model: {file}", "fracjax.System", name, systems)
    return replace(systems[name], name=name, spec=f"{path}:{name}")
