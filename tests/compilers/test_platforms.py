"""Machines on which a kernel cannot be built, and what Windows does differently."""

import functools
import io
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from helpers import COMMAND, linear

import fracjax as fj
from fracjax.compilers import engines
from fracjax.compilers.fused import host, native, trial
from fracjax.environment import grants
from fracjax.storage import locks

ON_LINUX = [[7.308303250884929, 0.7592785464154443], [7.1722391627994355, 0.7291102452551111]]
AT_ONE = {"over": {"rate": [-1, -2]}, "sampler": fj.Stroboscopic(0, 1, 1)}


def fails(*_):
    raise RuntimeError("no room for code")


@pytest.fixture
def new_process(monkeypatch):
    """As far as the kernels are concerned."""
    monkeypatch.setenv("FRACJAX_CACHE", "off")
    monkeypatch.setattr(engines, "_said_unbuildable", threading.Event())
    for name in ("_made", "_fault_of_this_machine"):
        monkeypatch.setattr(engines, name, functools.cache(getattr(engines, name).__wrapped__))


@pytest.mark.parametrize(
    ("module", "name", "after_the_trial"),
    [(native, "load", True), (host, "llvm", False), (native, "machine_code", True), (native, "load", False)],
)
def test_auto_says_once_that_it_takes_xla(new_process, monkeypatch, tmp_path, module, name, after_the_trial):
    assert not (after_the_trial and engines._fault_of_this_machine())
    monkeypatch.setattr(module, name, fails)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = [fj.sweep(linear(), output=output, **AT_ONE) for output in (tmp_path / "a.h5", None)]
        solution = fj.solve(linear(), t_end=1)
    (message,) = [str(each.message) for each in said if "unsettled" not in str(each.message)]
    assert "no room for code" in message and "XLA runs instead" in message
    for result in results:
        assert result.engine == solution.engine == "xla"
        np.testing.assert_allclose(result.samples.ravel(), np.exp([-1, -2]), rtol=1e-7)
    with pytest.raises(fj.FracjaxError, match=r"engine: .*no room for code.*engine=auto"):
        fj.sweep(linear(), engine="fused", **AT_ONE)


def test_a_kernel_that_ends_its_process_is_tried_in_another(new_process, monkeypatch):
    monkeypatch.setattr(trial, "IS_RISKY", True)
    assert not engines._fault_of_this_machine()
    monkeypatch.setattr(trial, "_IN_ANOTHER_PROCESS", "import os; os._exit(134)")
    assert "ended its process with code 134" in engines._fault_of_this_machine.__wrapped__()


@pytest.mark.ci
def test_xla_builds_no_kernel_anywhere(new_process, monkeypatch, cli):
    monkeypatch.setattr(engines, "fused", lambda *_: pytest.fail("it asked for a kernel"))
    model = "model: {equations: {x: r - x}, params: {r: 2}, initial: {x: 0}, impulse: {%s, jump: {x: x/2}}}\n"
    with open("timed.yaml", "w") as timed, open("reset.yaml", "w") as reset:
        timed.write(model % "period: 1" + "over: {r: [1, 2]}\nsampler: {skip: 30, keep: 9}\n")
        reset.write(model % "when: x - 1" + "sampler: {kind: impulses, duration: 9}\n")
    cli("sweep", "timed.yaml", "solver.engine=xla", "plot.branches=true", "step_check=false")
    cli("sweep", "reset.yaml", "solver.engine=xla", "step_check=false", "plot=false")
    cli("cycles", "timed.yaml", "solver.engine=xla", "plot=false")
    cli("stability", "timed.yaml", "solver.engine=xla", "plot=false")
    assert fj.load("results/timed.h5").orbit({"r": 2}).engine == "xla"


def test_a_threshold_model_with_the_c_library_has_the_same_numbers_on_every_system():
    """The time of the fifth impulse and y there, at each order. On Linux both engines give them to 1e-15."""
    equations = {"x": "0.8 + 0.3*sin(2*t) - 0.4*x^1.5 - 0.1*y", "y": "log(1 + x)^0.7 - y*cos(x/2)"}
    system = fj.models.from_text(equations, [0.2, 0.1], impulse={"when": "x - 1", "jump": {"x": "0.3"}})
    result = fj.sweep(system, {"order": [0.8, 0.95]}, sampler=fj.AtImpulses(0, 20), memory="restart", engine="fused")
    np.testing.assert_allclose(np.c_[result.time[:, 4], result.samples[:, 4, 1]], ON_LINUX, rtol=1e-8)


def test_the_machines_memory_is_known():
    assert grants.memory_limits()["machine"] > 2**28


def test_locks_keep_a_run_apart_from_shards(tmp_path):
    with (tmp_path / "lock").open("ab+") as run:
        with (tmp_path / "lock").open("ab+") as one, (tmp_path / "lock").open("ab+") as other:
            assert locks.take(one, shared=True, wait=False) and locks.take(other, shared=True, wait=False)
            assert not locks.take(run, shared=False, wait=False)
        assert locks.take(run, shared=False, wait=True)


def test_greek_names_go_through_a_pipe(tmp_path, monkeypatch):
    system = fj.models.from_text({"ψ": "-δ*ψ"}, [1], {"δ": 1})
    result = fj.sweep(system, {"δ": [1, 2]}, sampler=fj.Stroboscopic(0, 1, 1), output=tmp_path / "a.h5")
    plain = {name: value for name, value in os.environ.items() if name not in ("PYTHONIOENCODING", "PYTHONUTF8")}
    assert "δ" in subprocess.check_output([*COMMAND, "info", tmp_path / "a.h5"], env=plain).decode()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    print(result, flush=True)
    assert b"delta (2)" in pipe.getvalue() and b"psi" in pipe.getvalue()


def test_launchers_are_refused_on_windows(cli, monkeypatch):
    monkeypatch.setattr("fracjax.cli.launchers.sys", type("Windows", (), {"platform": "win32"}))
    assert "need Linux or macOS" in cli("sweep", "fig1", "cluster=local", code=2) and not os.listdir()
