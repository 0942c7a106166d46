"""One point of a result, solved again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import JOB, on_the_cycle

import fracjax as fj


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


def test_a_delayed_orbit_is_drawn_smoothly_against_its_past(tmp_path):
    """x' = -x(t - pi/2) has the solution cos t, so its portrait is the unit circle."""
    model = {"equations": {"x": "-x(t - pi/2)"}, "initial": [1], "past": {"x": "cos(t)"}}
    job = {"model": model, "sampler": {"kind": "extrema", "variable": "x", "duration": 20}, "step_check": False}
    orbit = fj.run(job, "solver.dt=0.02").orbit()
    (curve,) = orbit.plot(tmp_path / "a.png").axes[1].lines
    radii = np.hypot(*curve.get_xydata().T)
    assert np.nanmax(np.abs(radii - 1)) < 1e-3 and np.diff(orbit.t).max() < 0.02 / 4
