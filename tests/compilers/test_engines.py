"""The two engines on whole runs, the choice between them, and the cache of compiled code."""

import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COMMAND, FIXTURES, FORCED, linear
from scipy.integrate import solve_ivp

import fracjax as fj
from fracjax.compilers import cache, engines
from fracjax.stability.roots import Roots

SAMPLERS = {
    "stroboscopic": fj.Stroboscopic(3, 8, phase=0.3),
    "poincare": fj.Poincare("y", 0.6, "both", 2, 12, 20),
    "extrema": fj.Extrema("x", 2, 12, 20),
    "trajectory": fj.Trajectory(6, 0.37, 1),
}
QUICK = [
    ("adams", "stroboscopic", "full", 0.9),
    ("adams", "extrema", "full", 1),
    ("adams4", "poincare", "full", 0.9),
    ("pece", "poincare", "restart", 0.9),
    ("implicit", "trajectory", "restart", 1),
]
EVERY = itertools.product(("adams", "adams4", "pece", "implicit"), SAMPLERS, ("full", "restart"), (0.9, 1))


@pytest.mark.parametrize(
    ("scheme", "sampler", "memory", "order"),
    [pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow) for case in EVERY],
)
@pytest.mark.ci
def test_the_engines_agree(scheme, sampler, memory, order):
    options = {"scheme": scheme, "sampler": SAMPLERS[sampler], "memory": memory, "history": "soe", "dt": 0.02}
    over = {"k": [0.01, 0.1, 3, -3], "T": [1.5, 1.73]}
    ours, theirs = (
        fj.sweep(FORCED, over, order=order, lyapunov=scheme != "pece", engine=engine, **options)
        for engine in ("fused", "xla")
    )
    assert (ours.engine, theirs.engine) == ("fused", "xla")
    assert (ours.status[:2] == fj.Status.OK).all() and (ours.status[2:] != fj.Status.OK).all()
    assert np.isfinite(ours.samples[:2]).any()
    for name in ours.store.header.fields:
        np.testing.assert_allclose(ours.store.whole(name), theirs.store.whole(name), 1e-10, 1e-12, err_msg=name)


def test_solve_on_both_engines(pests):
    ours, theirs = (fj.solve(pests, (0.9, 1), t_end=20.123, engine=engine) for engine in ("auto", "xla"))
    assert (ours.engine, theirs.engine) == ("fused", "xla")
    np.testing.assert_allclose(ours.u, theirs.u, rtol=1e-10)
    np.testing.assert_allclose(ours.after_jump, theirs.after_jump, rtol=1e-10)


def test_a_model_that_the_kernel_lacks_still_runs():
    system = fj.System(lambda t, u, p: -jnp.sort(u), ("small", "large"), (1, 2))
    result = fj.sweep(system, sampler=fj.Stroboscopic(0, 1, 1))
    assert result.engine == "xla"
    np.testing.assert_allclose(result.samples[0], np.exp(-1) * np.array([1, 2]))
    with pytest.raises(fj.InputError, match=r"engine: .* sort.*engine=auto"):
        fj.solve(system, t_end=1, engine="fused")


def test_a_network_of_booleans():
    links = ~np.eye(3, dtype=bool)
    system = fj.System(lambda t, u, p: links @ (u > 0.5) - u, ["a", "b", "c"], [1.0, 1.0, 1.0])
    np.testing.assert_allclose(fj.solve(system, t_end=0.5, engine="fused").u[-1], 1)


def test_a_model_driven_by_data_runs_on_the_kernel():
    """x' = rain, read in three ways from a table that rises by 1 a day. Work on the table alone needs no kernel."""
    days = np.arange(365.0)

    def rhs(t, u, p):
        seasonal = jnp.interp(t + 365, days[::-1], jnp.cumsum(jnp.ones(365))[::-1] - 1, period=365)
        return (
            seasonal,
            jnp.interp(t, days, days),
            jnp.asarray(days)[jnp.searchsorted(days, t / 99)] * jnp.cumsum(u * 0 + t)[2],
        )

    found = fj.sweep(fj.System(rhs, ["x", "y", "z"], [0, 0, 0]), sampler=fj.Stroboscopic(0, 1, 4), engine="fused")
    np.testing.assert_allclose(found.samples[0], [8, 8, 24])


def test_what_the_kernel_cannot_run_is_refused_by_name():
    with pytest.raises(fj.InputError, match=r"engine: .* history fft"):
        fj.solve(linear(), 0.5, t_end=1, history="fft", engine="fused")
    with pytest.raises(fj.InputError, match="Did you mean 'fused'"):
        fj.solve(linear(), t_end=1, engine="fuse")
    with jax.enable_x64(True), pytest.raises(fj.InputError, match="under jit"):
        jax.grad(lambda y: fj.solve(linear(), t_end=1, initial=[y], engine="fused").u[-1, 0])(1.0)


def test_an_unfinished_run_keeps_its_engine(tmp_path):
    options = {"over": {"rate": [-1, -2]}, "sampler": fj.Stroboscopic(0, 1, 1), "tile": 1, "output": tmp_path / "a.h5"}
    fj.sweep(linear(), shard=(0, 2), **options)
    with pytest.raises(fj.StorageError, match="engine 'fused'"):
        fj.sweep(linear(), engine="xla", **options)
    assert fj.sweep(linear(), **options).engine == "fused"


def test_models_that_differ_only_in_a_derivative_share_no_code():
    def exponent(slope):
        decay = jax.custom_jvp(lambda y: -y)
        decay.defjvp(lambda y, dy: (-y[0], slope * dy[0]))
        system = fj.System(lambda t, u, p: decay(u), ("y",), (1,))
        return fj.sweep(system, sampler=fj.Stroboscopic(0, 4, 1), lyapunov=True).lyapunov

    assert (exponent(-1.0), exponent(-2.0)) == pytest.approx((-1, -2), abs=1e-6)


@pytest.mark.ci
def test_a_hundred_variables(monkeypatch):
    """Lorenz-96 rests at x = F for F below 8/9. Newton's method, whose cost is cubic, is not tried on its chaos."""
    names, searched, find_roots = [f"x{i}" for i in range(100)], [], Roots.find
    monkeypatch.setattr(Roots, "find", lambda *given: searched.append(len(given[1])) or find_roots(*given))
    rates = {x: f"({names[i - 99]} - {names[i - 2]})*{names[i - 1]} - {x} + F" for i, x in enumerate(names)}
    start = np.cos(np.arange(100.0))
    system = fj.models.from_text(rates, start, {"F": 8})
    result = fj.sweep(system, {"F": [0.3, 8]}, sampler=fj.Trajectory(20, 1, 30))
    assert result.engine == "fused" and result.regime[0] == fj.Regime.EQUILIBRIUM and searched == [1]

    def field(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    exact = solve_ivp(field, (0, 1), start, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(fj.solve(system, t_end=1, dt=0.002).u[-1], exact, atol=1e-6)


def test_the_step_check_borrows_the_sweeps_kernel(pests, monkeypatch):
    options = {"over": {"delta": np.linspace(1, 2, 40)}, "sampler": fj.Stroboscopic(9, 7), "lyapunov": True}
    fj.sweep(pests, **options)
    monkeypatch.setattr(engines, "translate", lambda *_: pytest.fail("it compiled again"))
    assert fj.sweep(pests, step_check=True, **options).step_check["passed"]


def test_the_cache_is_used_mended_and_private(tmp_path, monkeypatch):
    monkeypatch.setenv("FRACJAX_CACHE", str(tmp_path))
    translated, translate = [], engines.translate
    monkeypatch.setattr(engines, "translate", lambda *given: translated.append(1) or translate(*given))

    def translations_in_a_new_process():
        engines._made.cache_clear()
        translated.clear()
        assert fj.solve(linear(), t_end=1).u[-1] == pytest.approx(np.exp(-1))
        return len(translated)

    assert [translations_in_a_new_process() for _ in range(2)] == [1, 0]
    entry = max(tmp_path.iterdir(), key=lambda each: each.stat().st_size)  # the other may be a note of the trial
    sound = entry.read_bytes()
    for damaged in (b"", sound[:-9], sound[:999] + bytes([sound[999] ^ 1]) + sound[1000:]):
        entry.write_bytes(damaged)
        assert [translations_in_a_new_process() for _ in range(2)] == [1, 0]
    monkeypatch.setattr(engines.host, "description", lambda: "another processor")
    assert translations_in_a_new_process() == 1
    if sys.platform != "win32":  # where a user's folder is private, and has no such bits
        tmp_path.chmod(0o777)
        assert cache.folder() is None and translations_in_a_new_process() == 1


@pytest.mark.ci
def test_a_damaged_entry_of_jaxs_cache_is_replaced(tmp_path):
    command = [
        *COMMAND,
        "sweep",
        FIXTURES / "own_model.yaml",
        "order=1",
        "engine=xla",
        "step_check=false",
        "plot=false",
    ]
    environment = os.environ | {"FRACJAX_CACHE": str(tmp_path / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    (entry,) = (tmp_path / "cache").glob("jit_march-*-cache")
    entry.write_bytes(b"damaged")
    again = subprocess.run([*command, "overwrite=true"], cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert len(entry.read_bytes()) > 1000 and b"cache" not in again.stderr


@pytest.mark.parametrize("words", [["info", FIXTURES / "format1.h5"], ["list"], ["sweep", "fig1", "ordre=1"]])
def test_commands_that_solve_nothing_import_neither_jax_nor_matplotlib(words):
    program = "import sys; from fracjax.cli.main import main; main(); print({'jax', 'matplotlib'} & set(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True, check=True)
    assert printed.stdout.endswith("set()\n")
