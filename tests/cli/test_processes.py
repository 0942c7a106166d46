"""Real processes: kills, Ctrl-C and the local launcher."""

import os
import random
import signal
import subprocess
import time

import pytest
from helpers import COMMAND, SMALL, not_on_windows

import fracjax as fj

LONG = [*SMALL, "over.delta.num=1024", "tile=16", "sampler.skip=100", "sampler.keep=200"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "a.h5"
    subprocess.run([*COMMAND, *LONG, f"output={path}"], check=True)
    return fj.load(path).samples.tobytes()


def parts_in(folder):
    """Each finished part, with what would change if it were written again."""
    try:
        return {
            entry.name: (entry.inode(), entry.stat().st_mtime_ns)
            for entry in os.scandir(folder)
            if entry.name.startswith("part-")
        }
    except FileNotFoundError:
        return {}


def wait_until(process, condition):
    while process.poll() is None and not condition():
        time.sleep(0.001)


@pytest.mark.parametrize("kills", [4, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.ci
def test_kills_lose_nothing(tmp_path, undisturbed, kills):
    command, folder, generator, finished = (
        [*COMMAND, *LONG, f"output={tmp_path}/a.h5"],
        tmp_path / "a.h5.parts",
        random.Random(kills),
        {},
    )
    targets = [*sorted(generator.sample(range(1, 30), kills * 3 // 4)), *[32] * (kills // 4)]  # of 32 parts
    for target in targets:
        stale = set(folder.glob(".*.tmp"))
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            if target < 32:
                wait_until(process, lambda: len(parts_in(folder)) >= target)  # noqa: B023
            else:  # the merge has begun
                wait_until(process, lambda: len(parts_in(folder)) == 32 and set(folder.glob(".*.tmp")) - stale)  # noqa: B023
            time.sleep(generator.uniform(0, 0.03))
            process.kill()
        assert process.returncode == (1 if os.name == "nt" else -signal.SIGKILL)
        now = parts_in(folder)
        assert (tmp_path / "a.h5").exists() or finished.items() <= now.items()
        finished = now
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "Resuming" in printed and os.listdir(tmp_path) == ["a.h5"]
    assert fj.load(tmp_path / "a.h5").samples.tobytes() == undisturbed


@pytest.mark.ci
@not_on_windows("cannot send Ctrl-C to one process")
def test_ctrl_c_keeps_what_is_done(tmp_path, cli):
    # A test run in the background starts with Ctrl-C ignored.
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import fracjax.__main__"
    command = [COMMAND[0], "-c", program, *LONG, "sampler.skip=2000", "output=a.h5"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until(process, lambda: parts_in(tmp_path / "a.h5.parts"))
        process.send_signal(signal.SIGINT)
        message = process.stderr.read()
    assert process.returncode == 130 and "resume" in message and "Traceback" not in message
    assert "UNFINISHED" in cli("info", "a.h5") and "Wrote a.png" in cli("plot", "a.h5")


@pytest.mark.ci
@not_on_windows("lacks the signals that submitit needs")
def test_the_local_launcher_leaves_one_merged_file(tmp_path, undisturbed):
    """The submitter is told to use a backend that does not exist, so it would fail if it started one."""
    words = ["output=a.h5", "cluster=local", "shard.count=3"]
    program = "import jax; jax.config.update('jax_platforms', 'none'); from fracjax.cli.main import run; run()"
    subprocess.run([COMMAND[0], "-c", program, *LONG, *words], cwd=tmp_path, check=True)
    assert os.listdir(tmp_path) == ["a.h5"] and fj.load(tmp_path / "a.h5").samples.tobytes() == undisturbed
