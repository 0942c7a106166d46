"""Finding jobs: the user's files first, then those that ship with fracjax."""

import re
from pathlib import Path

from fracjax.errors import InputError, hint

_PACKAGE = Path(__file__).parent.parent
_SUFFIXES = ("", ".yaml", ".yml")
PAPERS = ("alidousti", "rahman", "charif", "deepak", "ghaziani")


def folder(name: str) -> Path:
    """configs or sweeps: inside the package in a wheel, and beside it in a checkout."""
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name


def job_names() -> list[str]:
    names = [path.relative_to(folder("sweeps")).with_suffix("").as_posix() for path in folder("sweeps").rglob("*.yaml")]
    return sorted(names, key=lambda name: ("/" in name, re.sub(r"\d+", lambda digits: digits[0].zfill(3), name)))


def find_job(name: str) -> tuple[Path, str]:
    """A job's file, and the name for its outputs."""
    for suffix in _SUFFIXES:
        if (path := Path(name + suffix).expanduser()).is_file():
            return path, path.stem
    bare = name.removesuffix(".yaml")
    if bare in job_names():
        return folder("sweeps") / f"{bare}.yaml", bare
    raise InputError(f"job: there is no file or shipped job '{name}'. {hint(bare, job_names())}")


def figure_names(paper: str | None) -> list[str]:
    """The jobs behind `fracjax figures PAPER`."""
    names = job_names()
    by_paper = {name: [job for job in names if job.startswith(f"{name}/")] for name in (*PAPERS, "examples")}
    by_paper["alidousti"] = [job for job in names if "/" not in job]
    by_paper["all"] = [job for name in PAPERS for job in by_paper[name]]
    if paper is None:
        return by_paper["alidousti"][:9]
    if paper in by_paper:
        return by_paper[paper]
    if paper in names or any(Path(paper + suffix).is_file() for suffix in _SUFFIXES):
        return [paper]
    raise InputError(f"figures: unknown paper or job '{paper}'. {hint(paper, [*by_paper, *names])}")
