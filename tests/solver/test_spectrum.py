"""Several Lyapunov exponents."""

import csv

import hybrid
import numpy as np
import pytest
from helpers import in_xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import fracjax as fj
from fracjax.cli.report import info
from fracjax.models import from_text

PLANE = from_text({"x": "a*x + b*y", "y": "c*x + d*y"}, [0, 0], {"a": 2, "b": 1, "c": 0, "d": 1})


def test_lorenz(tmp_path):
    options = {"sampler": fj.Extrema("z", 100, 10000, 100, "max"), "spectrum": True}
    with pytest.warns(fj.FracjaxWarning, match="keep"):
        found = fj.sweep(fj.models.get("lorenz"), {"rho": [28]}, output=tmp_path / "a.h5", **options)
    assert np.allclose(found.spectrum, [0.9056, 0, -14.5723], 0, 0.02) and abs(found.spectrum.sum() + 41 / 3) < 1e-3
    assert found.lyapunov == found.spectrum[:, 0] and abs(found.dimension - 2.062) < 0.002 and not found.hyperchaotic
    assert "Kaplan-Yorke dimension: 2.06" in info(found, tmp_path, {})
    with in_xarray(tmp_path / "a.h5") as data:
        assert data.spectrum.dims == ("rho", "exponent")
    found.export(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert float(next(csv.DictReader(file))["exponent_2"]) == found.spectrum[0, 2]


def test_rosslers_hyperchaos():
    system = from_text({"x": "-y - z", "y": "x + y/4 + w", "z": "3 + x*z", "w": "w/20 - z/2"}, [-10, -6, 0, 10])
    found = fj.sweep(system, dt=0.005, sampler=fj.Extrema("y", 200, 5000, 2000, "max"), spectrum=True)
    assert found.hyperchaotic and np.allclose(found.spectrum[:3], [0.112, 0.019, 0], 0, 0.012)


@pytest.mark.parametrize("history", ["soe", pytest.param("direct", marks=pytest.mark.slow)])
def test_the_memory_is_kept_whatever_the_interval(history):
    options = {"order": 0.5, "dt": 0.004, "sampler": fj.Stroboscopic(6, 8, 1.0), "spectrum": 2, "history": history}
    found = fj.sweep(PLANE, **options)
    assert np.allclose(found.spectrum, [4, 1], 1e-3) and np.isnan(found.dimension)
    assert np.array_equal(fj.sweep(PLANE, renormalise=3, **options).spectrum, found.spectrum)


@settings(max_examples=25)
@given(*[st.floats(-3, 3)] * 4)
def test_a_linear_flow_has_the_real_parts_of_its_eigenvalues(a, b, c, d):
    found = fj.sweep(
        PLANE, params={"a": a, "b": b, "c": c, "d": d}, sampler=fj.Stroboscopic(300, 700, 1.0), spectrum=True
    )
    assert np.allclose(found.spectrum, np.sort(np.linalg.eigvals([[a, b], [c, d]]).real)[::-1], 0, 0.01)
    assert np.isclose(found.spectrum.sum(), a + d, 0, 1e-5)


def test_a_delay_has_more_exponents_than_variables():
    system = from_text({"y": "-y(t - 1)"}, [0])
    found = fj.sweep(system, dt=0.005, sampler=fj.Stroboscopic(20, 200, 1.0), spectrum=4)
    assert np.allclose(found.spectrum, lambertw(-1, [0, -1, 1, -2]).real, 0, 2e-3)


def test_through_a_threshold_the_second_exponent_is_the_return_maps():
    found = fj.sweep(hybrid.THRESHOLD, sampler=fj.AtImpulses(0, 400, 400), spectrum=True)
    gaps = np.diff(found.samples[14:17, 1])
    assert np.allclose(found.spectrum, [0, np.log(gaps[1] / gaps[0]) / np.diff(found.time)[16]], 0, 1e-3)


def test_a_direction_that_a_jump_removes_has_no_finite_exponent():
    system = from_text({"x": "y - x", "y": "-y/2"}, [1, 1], impulse={"period": 1, "jump": {"x": "1"}})
    assert fj.sweep(system, sampler=fj.Stroboscopic(10, 100), spectrum=True).spectrum == pytest.approx(
        [-0.5, -np.inf], 1e-3
    )


@pytest.mark.slow
def test_the_engines_agree():
    case = hybrid.CASES["delays and impulses"]
    options = {"dt": 0.05, "sampler": fj.Stroboscopic(5, 20), "spectrum": 3, "memory": "carried"}
    assert np.allclose(*(case.run(engine=engine, **options).spectrum for engine in ("fused", "xla")), 1e-6, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"spectrum": 3}, "spectrum: .* from 0 to 2"), ({"spectrum": 2, "order": 0.5, "history": "fft"}, "history: fft")],
)
def test_refusals(options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.sweep(PLANE, sampler=fj.Trajectory(), **options)
