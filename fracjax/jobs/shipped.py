"""Finding jobs: the user's files first, then those that ship with fracjax."""

import re
from pathlib import Path

from fracjax.errors import InputError, hint

_PACKAGE = Path(__file__).parent.parent
_SUFFIXES = ("", ".yaml", ".yml")
CLAIMS = "claims.yaml"  # beside each paper's jobs
PAPERS = ("alidousti", "rahman", "charif", "deepak", "ghaziani")


def folder(name: str) -> Path:
    """configs or sweeps: inside the package in a wheel, and beside it in a checkout."""
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name


def paper_folder(paper: str) -> Path:
    """The main paper's jobs are at the top, so that their names are short."""
    return folder("sweeps") if paper == PAPERS[0] else folder("sweeps") / paper


def job_names() -> list[str]:
    files = [path for path in folder("sweeps").rglob("*.yaml") if path.name != CLAIMS]
    names = [path.relative_to(folder("sweeps")).with_suffix("").as_posix() for path in files]
    return sorted(names, key=lambda name: ("/" in name, re.sub(r"\d+", lambda digits: digits[0].zfill(3), name)))


def users_file(name: str) -> Path | None:
    return next((path for suffix in _SUFFIXES if (path := Path(name + suffix).expanduser()).is_file()), None)


def find_job(name: str) -> tuple[Path, str]:
    """A job's file, and the name for its outputs."""
    if path := users_file(name):
        return path, path.stem
    bare = name.lower().removesuffix(".yaml")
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
    if paper.lower() in by_paper:
        return by_paper[paper.lower()]
    if paper.lower() in names or users_file(paper):
        return [paper]
    raise InputError(f"figures: unknown paper or job '{paper}'. {hint(paper, [*by_paper, *names])}")
