"""`cluster=`: what reaches the submitter, what is asked of Slurm, and what is left behind."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from helpers import COMMAND, SMALL, not_on_windows

import fracjax as fj
from fracjax.cli import relay
from fracjax.cli.launchers import LocalShare

needs_submitit = not_on_windows("lacks the signals that submitit needs")
COARSE = [*SMALL, "solver.dt=0.75", "step_check=true"]


def submit(*words, cwd, code=0, **environment):
    done = subprocess.run([*COMMAND, *words], cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
    return done.stdout + done.stderr


def program(folder, name, text):
    """A stand-in for a command. Returns a PATH that finds it."""
    (folder / "bin").mkdir(exist_ok=True)
    (folder / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
    (folder / "bin" / name).chmod(0o755)
    return f"{folder / 'bin'}:{os.environ['PATH']}"


@pytest.mark.parametrize("name", ["Ann's runs, 2", pytest.param("100%j ${x}", marks=pytest.mark.slow)])
@pytest.mark.ci
@needs_submitit
def test_an_unsharded_run_reports_from_a_folder_of_any_name(tmp_path, name):
    folder = tmp_path / name
    folder.mkdir()
    said = submit(*COARSE, "cluster=local", "output=a,b/c.h5", cwd=folder, HOME=str(tmp_path))
    assert said.count("warning: Step check FAILED") == 1 and " OK" in said and "Wrote a,b/c.h5" in said
    assert [str(path.relative_to(folder)) for path in sorted(tmp_path.glob("*/**/*"))] == ["a,b", "a,b/c.h5"]
    assert os.listdir(tmp_path) == [name]


@pytest.mark.ci
@needs_submitit
def test_shards_are_merged_drawn_and_given_their_own_gpus(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, fracjax as fj\n"
        "print('sees', os.environ['CUDA_VISIBLE_DEVICES'])\n"
        "pests = fj.models.get('impulsive_bd')\n"
    )
    words = [*COARSE, f"model={tmp_path}/mine.py:pests", "plot=true", "output=a.h5", "cluster=local", "shard.count=2"]
    said = submit(*words, cwd=tmp_path, CUDA_VISIBLE_DEVICES="5,7", PYTHONDONTWRITEBYTECODE="1")
    assert "sees 5\n" in said and "sees 7\n" in said and said.count("Step check FAILED") == 1
    assert "fracjax merge" not in said and sorted(os.listdir(tmp_path)) == ["a.h5", "a.png", "mine.py"]
    assert (fj.load(tmp_path / "a.h5").status != fj.Status.PENDING).all()


@pytest.mark.ci
@needs_submitit
def test_a_dry_run_is_reported_once(tmp_path):
    said = submit(*SMALL, "cluster=local", "shard.count=3", "dry_run=true", "output=a.h5", cwd=tmp_path)
    assert said.count("estimated time") == 1 and "each of 3 shards" in said and not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("visible", "runs", "shares", "fraction"),
    [
        ("2,3", 1, ["2,3"], None),
        (None, 2, ["A,B", "C,D"], None),
        (None, 3, ["A", "B", "C"], None),
        ("4,6", 3, ["4", "6", "4"], "0.3750"),
        ("", 2, ["", ""], "0.3750"),
    ],
)
def test_local_runs_share_the_gpus(tmp_path, monkeypatch, visible, runs, shares, fraction):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], 0, "A\nB\nC\nD\n"))
    for number, share in enumerate(shares):
        LocalShare(runs, visible).take(number, {})
        assert os.environ["CUDA_VISIBLE_DEVICES"] == share
    assert os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION") == fraction


@needs_submitit
def test_a_job_does_not_inherit_the_memory_of_the_allocation_that_submits_it(cli, tmp_path, monkeypatch):
    inherited = {"SLURM_MEM_PER_CPU": "900", "SLURM_MEM_PER_NODE": "900", "SLURM_MEM_PER_GPU": "900"}
    for name, value in (inherited | {"SBATCH_ACCOUNT": "ours", "SLURM_CONF": "ours"}).items():
        monkeypatch.setenv(name, value)
    program(tmp_path, "srun", "")
    monkeypatch.setenv("PATH", program(tmp_path, "sbatch", f"env > {tmp_path}/passed; exit 1"))
    cli(*SMALL, "cluster=slurm_cpu", "output=a.h5", code=2)
    passed = Path("passed").read_text()
    assert "SLURM_MEM" not in passed and "SBATCH_ACCOUNT=ours" in passed and "SLURM_CONF=ours" in passed
    assert inherited.items() <= os.environ.items()


@needs_submitit
@pytest.mark.parametrize(
    ("preset", "request_", "wanted", "unwanted"),
    [
        ("slurm_cpu", "mem_per_cpu=500M", "--mem-per-cpu=500M", "--mem="),
        ("slurm_gpu", "gres=gpu:a100:2", "--gres=gpu:a100:2", "--gpus-per-node"),
    ],
)
def test_a_request_replaces_the_presets_and_a_refusal_is_quoted(
    cli, tmp_path, monkeypatch, preset, request_, wanted, unwanted
):
    program(tmp_path, "srun", "")
    refusing = f'cp "$1" {tmp_path}/asked; echo "sbatch: error: invalid partition specified" >&2; exit 1'
    monkeypatch.setenv("PATH", program(tmp_path, "sbatch", refusing))
    said = cli(*SMALL, f"cluster={preset}", f"hydra.launcher.{request_}", "output=a.h5", code=2)
    assert "Slurm refused the job: invalid partition specified" in said and "resume" not in said
    assert wanted in Path("asked").read_text() and unwanted not in Path("asked").read_text()
    assert sorted(os.listdir()) == ["asked", "bin"]


@needs_submitit
def test_requests_that_clash_and_a_missing_slurm(cli, monkeypatch):
    both = ["hydra.launcher.mem_gb=2", "hydra.launcher.mem_per_cpu=1G"]
    assert "mem_per_cpu: Slurm does not take it beside mem_gb" in cli(*SMALL, "cluster=slurm_cpu", *both, code=2)
    monkeypatch.setenv("PATH", "")
    assert "login node" in cli(*SMALL, "cluster=slurm_cpu", "output=a.h5", code=2) and not os.listdir()


def test_progress_and_lines_arrive_while_the_runs_go_on(tmp_path, pests, capsys, monkeypatch):
    monkeypatch.setattr(relay, "_POLL_SECONDS", 0.01)
    options = {"sampler": fj.Stroboscopic(0, 2), "tile": 1, "output": tmp_path / "a.h5"}
    fj.sweep(pests, {"delta": [1, 2, 3, 4]}, shard=(0, 2), **options)
    lines = [("output", str(tmp_path / "a.h5"), 0), ("stderr", "warning: look", 0), ("stderr", "warning: look", 1)]
    (tmp_path / "run-0.jsonl").write_text("\n".join(map(json.dumps, lines)) + '\n["stdout", "half a li')
    said, deadline = "", time.monotonic() + 60
    with relay.Relay(tmp_path, 2, None):
        while "2 of 4 points are done" not in said and time.monotonic() < deadline:
            time.sleep(0.01)
            said += "".join(capsys.readouterr())
    said += "".join(capsys.readouterr())
    assert "2 of 4 points are done" in said and said.count("warning: look") == 1


@pytest.mark.parametrize("shards", [1, 2])
@not_on_windows("has no /proc, and itself keeps open files from being deleted")
def test_no_folder_stays_where_open_files_cannot_be_deleted(cli, tmp_path, monkeypatch, shards):
    """As on NFS."""

    def rmtree(folder, ignore_errors):
        held = {os.path.realpath(entry.path) for entry in os.scandir("/proc/self/fd")}
        for path in Path(folder).resolve().iterdir():
            if str(path) not in held:
                path.unlink()
        if not os.listdir(folder):
            os.rmdir(folder)

    monkeypatch.setattr(shutil, "rmtree", rmtree)
    for index in range(shards):
        cli(*SMALL, "output=a.h5", f"shard.count={shards}", f"shard.index={index}")
    if shards > 1:
        cli("merge", "a.h5")
    assert os.listdir() == ["a.h5"]
