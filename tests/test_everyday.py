"""Jobs from Python, one point's orbit, and results as a notebook sees them."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, in_xarray, linear
from hydra import compose, initialize
from hypothesis import given
from hypothesis import strategies as st

import fracjax as fj
from fracjax.cli import claims
from fracjax.jobs import shipped
from fracjax.methods.options import Method

MODEL = {"equations": {"y": "-k*y"}, "initial": [1], "impulse": {"period": 1, "jump": {"y": "y + 1"}}}
JOB = {"model": MODEL, "over": {"k": np.array([0.5, 1, 2])}, "sampler": {"skip": 40, "keep": 20}, "step_check": False}


def on_the_cycle(k, t):
    """y' = -k y, with y -> y + 1 at each whole time."""
    return np.exp(-k * (t - np.ceil(t - 1e-9) + 1)) / -np.expm1(-k)


def test_a_job_from_a_mapping_a_file_or_a_name(cli):
    result = fj.run(JOB | {"plot": {"labels": {"y": "amount"}}}, "sampler.keep=9")
    assert result.samples.shape == (3, 9, 1) and not os.listdir()
    np.testing.assert_allclose(result.samples[:, -1, 0], on_the_cycle(result.axes["k"], 1), rtol=1e-7)
    assert result.plot("a.png").axes[0].get_ylabel() == "amount"
    ours = fj.run(JOB | {"model": linear(jump=1), "over": {"rate": (-0.5, -1, -2)}}, "sampler.keep=9")
    np.testing.assert_allclose(ours.samples, result.samples, rtol=1e-12)

    words = ["order=1", "step_check=false", "output=own.h5"]
    fj.run(FIXTURES / "own_model.yaml", *words)
    assert "already holds this job" in cli("sweep", FIXTURES / "own_model.yaml", *words)
    assert fj.run("fig1", "over.delta=[3]", "sampler.skip=0", "sampler.keep=1", "step_check=no").samples.size == 2


def test_a_job_runs_inside_a_hydra_program():
    with initialize(version_base=None):
        assert fj.run(JOB).status.size == 3 and compose(overrides=["+mine=1"]).mine == 1


@pytest.mark.parametrize(
    ("job", "overrides", "message"),
    [
        (3, [], "job: expected"),
        ("fig99", [], "Did you mean"),
        (JOB, ["order=0.8,0.9"], "one result"),
        (JOB, ["cluster=local"], "fracjax sweep"),
        (JOB, ["dry_run=true"], "no result"),
        (JOB, [{"order": 1}], "each is text"),
        (JOB | {"sampler": fj.Stroboscopic()}, [], "sampler: a job holds"),
    ],
)
def test_run_names_the_mistake(job, overrides, message):
    with pytest.raises(fj.InputError, match=message):
        fj.run(job, *overrides)


@given(st.randoms())
def test_choices_in_any_letter_case(random):
    def mixed(word):
        return "".join(random.choice((letter, letter.upper())) for letter in word)

    words = {"dt": "auto", "memory": "restart", "scheme": "pece", "history": "fft", "engine": "xla"}
    assert Method(**{key: mixed(word) for key, word in words.items()}) == Method(**words)
    assert fj.Extrema("x", which=mixed("max")).which == "max" and fj.Poincare("x", 0, mixed("down")).direction == -1
    assert fj.Impulse(abs, when=abs, direction=mixed("both")).direction == "both"
    assert fj.models.get(mixed("lorenz")).name == "lorenz"


def test_a_job_in_capitals_is_the_same_job():
    loud = JOB | {"sampler": JOB["sampler"] | {"kind": "STROBOSCOPIC"}, "device": "CPU", "plot": {"kind": "Diagram"}}
    ours = fj.run(loud, "solver.memory=RESTART", "plot.format=PDF", "lyapunov=FALSE", "sampler=Stroboscopic")
    assert ours.attrs["job_id"] == fj.run(JOB, "solver.memory=restart").attrs["job_id"]


def test_a_refusal_names_what_changed(tmp_path):
    job = JOB | {"output": tmp_path / "a.h5"}
    fj.run(job)
    with pytest.raises(fj.StorageError) as refusal:
        fj.run(job, "sampler.keep=21", "model.equations.y=-2*k*y", "plot.title=New")
    changes = "(model.equations.y was -k*y and is now -2*k*y; sampler.keep was 20 and is now 21)"
    assert changes in str(refusal.value)
    options = {"over": {"rate": [-1, -2]}, "tile": 1, "output": tmp_path / "b.h5", "shard": (0, 2)}
    fj.sweep(linear(jump=1), **options)
    with pytest.raises(fj.StorageError, match=r"params\.jump was 1\.0 and is now 2\.0"):
        fj.sweep(linear(jump=2), **options)
    with pytest.raises(fj.StorageError, match="the model's code has changed"):
        fj.sweep(replace(linear(jump=1), rhs=lambda t, u, p: -u), **options)


def test_an_orbit_is_the_closed_form(cli):
    fj.run(JOB, "output=a.h5")
    orbit = fj.load("a.h5").orbit(at={"k": 1.1})
    assert (orbit.at, orbit.regime, orbit.period) == ({"k": 1}, fj.Regime.PERIODIC, 1)
    assert orbit.lyapunov == pytest.approx(-1) and (orbit.t[0], orbit.t[-1]) == (40, 60)
    np.testing.assert_allclose(orbit.u[:, 0], on_the_cycle(1, orbit.t), rtol=1e-8)
    assert "At k = 2, period 1, largest exponent -2; it repeats after t = 1." in cli(
        "orbit", "a.h5", "at.k=2", "start=0", "log=y"
    )
    assert Path("a_orbit_k=2.png").exists() and "give a value for k" in cli("orbit", "a.h5", code=2)


def test_a_file_never_runs_its_python_model(cli):
    source = (
        "import fracjax as fj\nprint('RAN')\ndecay = fj.System(lambda t, u, p: -p['k'] * u, ['y'], [1], {'k': 1})\n"
    )
    Path("mine.py").write_text(source)
    result = fj.run(JOB | {"model": "mine.py:decay"}, "output=a.h5", "sampler.period=0.1")
    assert result.orbit({"k": 2}).lyapunov == pytest.approx(-2)  # this process has the model
    cli("list")
    said = cli("orbit", "a.h5", "at.k=2", code=2)
    assert "model=file.py:name" in said and "RAN" not in said
    assert "exponent -2" in cli("orbit", "a.h5", "at.k=2", "model=mine.py:decay")
    other = fj.System(lambda t, u, p: -2 * p["k"] * u, ["y"], [1], {"k": 1})
    with pytest.raises(fj.InputError, match="does not compute"):
        pickle.loads(pickle.dumps(result)).orbit({"k": 2}, model=other)


def test_an_orbit_is_refused_once_its_model_has_changed():
    rate = [1.0]
    result = fj.sweep(fj.System(lambda t, u, p: -rate[0] * u, ["y"], [1]), sampler=fj.Stroboscopic(0, 3, 1))
    rate[0] = 2.0
    with pytest.raises(fj.InputError, match="does not compute"):
        result.orbit()


def test_an_orbit_keeps_its_followed_start_and_shows_a_failure():
    wells = {"equations": {"x": "p + x - x^3"}, "initial": [-1]}
    job = {"model": wells, "over": {"p": [-1, 0, 1]}, "follow": "p", "sampler": {"period": 1, "skip": 30, "keep": 9}}
    result = pickle.loads(pickle.dumps(fj.run(job | {"step_check": False})))
    assert [result.orbit({"p": 0, "direction": way}).u[-1, 0] for way in (1, -1)] == pytest.approx([-1, 1])
    orbit = fj.run({**job, "follow": None, "step_check": False}, "model.equations.x=p*x^2").orbit({"p": -1})
    assert str(orbit).startswith("at p = -1, diverged at t = 1.0") and orbit.t[0] == 0 and orbit.t[-1] < 1.1


def test_a_result_in_words_and_in_xarray(tmp_path):
    result = fj.run(JOB, "spectrum=true", f"output={tmp_path}/a.h5")
    assert all(words in str(result) for words in ("axis k: 3 values", "periodic 3", "from -2 to -0.5", "No step check"))
    with in_xarray(tmp_path / "a.h5") as stored:
        assert result.to_xarray().equals(stored)


def test_claims_are_data_that_can_fail():
    every = [claim for name in shipped.PAPERS for claim in claims.paper(name)["claims"]]
    assert {claim["check"] for claim in every} == set(claims.CHECKS)
    assert all(claim["job"].split()[0] in shipped.job_names() for claim in every)
    claim = {
        "where": "Here",
        "says": "{verdict} at {order}",
        "check": "stability",
        "job": "charif/fig6",
        "near": [8, 5],
    }
    stated, finding = claims.examined(**claim, order=0.8, verdict="stable")
    assert stated == "Here: stable at 0.8" and finding.holds and "(7.5, 5)" in finding.computed
    assert not claims.examined(**claim, order=0.82, verdict="stable")[1].holds


def test_a_second_hump_is_not_taken_for_a_doubling(cli):
    """y follows cos t + b cos 2t, which has a second maximum from b = 1/4 on, and always repeats after 2 pi."""
    model = {"equations": {"y": "-sin(t) - 2*b*sin(2*t)"}, "initial": [0]}
    sampler = {"kind": "extrema", "variable": "y", "duration": 200, "keep": 200}
    fj.run({"model": model, "over": {"b": [0.1, 0.5]}, "sampler": sampler, "step_check": False, "output": "a.h5"})
    assert "1 -> 2 between 0.1 and 0.5 (repeating after t = 6.283 -> 6.283, so nothing doubles" in cli("info", "a.h5")
    assert "write at.b=0.5" in cli("orbit", "a.h5", "b=0.5", code=2)


def test_a_delayed_orbit_is_drawn_smoothly_against_its_past(tmp_path):
    """x' = -x(t - pi/2) has the solution cos t, so its portrait is the unit circle."""
    model = {"equations": {"x": "-x(t - pi/2)"}, "initial": [1], "past": {"x": "cos(t)"}}
    job = {"model": model, "sampler": {"kind": "extrema", "variable": "x", "duration": 20}, "step_check": False}
    orbit = fj.run(job, "solver.dt=0.02").orbit()
    (curve,) = orbit.plot(tmp_path / "a.png").axes[1].lines
    radii = np.hypot(*curve.get_xydata().T)
    assert np.nanmax(np.abs(radii - 1)) < 1e-3 and np.diff(orbit.t).max() < 0.02 / 4
