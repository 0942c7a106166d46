"""Whole commands in fresh processes, as a user meets them: imports, compiling, step check and picture included."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

README = Path(__file__).parents[2] / "README.md"


def lorenz_96(size: int) -> str:
    equations = {f"x{i}": f"(x{(i + 1) % size} - x{(i - 2) % size})*x{(i - 1) % size} - x{i} + F" for i in range(size)}
    job = {
        "model": {"equations": equations, "params": {"F": 8}, "initial": [8.01] + [8] * (size - 1)},
        "over": {"F": {"start": 0.2, "stop": 8, "num": 128}},
        "sampler": {"kind": "extrema", "variable": "x0", "which": "max", "transient": 100, "duration": 50},
        "plot": {"variables": ["x0"]},
    }
    return yaml.safe_dump(job, sort_keys=False)


def timed(words: list[str], folder: Path, cache: Path) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    print("Measuring fracjax", *words, file=sys.stderr)
    environment, began = os.environ | {"FRACJAX_CACHE": str(cache)}, time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "fracjax", *words], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"fracjax {' '.join(words)} failed.")
    return time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def rows(quick: bool) -> list[list[str]]:
    jobs = {"pests.yaml": re.findall(r"```yaml\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[0]}
    commands = {
        "The README's job": ["sweep", "pests.yaml", "overwrite=true"],
        "`fracjax info` on its result": ["info", "results/pests.h5"],
        "`fracjax figures`": ["figures", "overwrite=true", *(["points=32"] if quick else [])],
    }
    for size in (10, 100, 200):
        jobs[f"{size}.yaml"] = lorenz_96(size)
        commands[f"Lorenz-96: {size} variables, 128 points, 15,000 steps"] = ["sweep", f"{size}.yaml", "overwrite=true"]
    table = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in jobs.items():
            (folder / file).write_text(text, "utf-8")
        for number, (title, words) in enumerate(commands.items()):
            (cold, memory), (warm, _) = (timed(words, folder, folder / f"cache{number}") for _ in range(2))
            table.append([title, f"{cold:.1f}", f"{warm:.1f}", f"{memory:.0f}"])
    return table
