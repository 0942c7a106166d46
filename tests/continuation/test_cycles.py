"""Periodic orbits, against closed forms and values from an independent continuation."""

import csv

import numpy as np
import pytest
from helpers import in_xarray, mittag_leffler
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj
from fracjax.models import from_text


def kinds_and_values(found):
    return [each.kind for each in found.bifurcations], [each.value for each in found.bifurcations]


def first(found, kind):
    return next(each.value for each in found.bifurcations if each.kind == kind)


def as_a_map(jump, initial, params):
    return from_text(dict.fromkeys(jump, "0"), initial, params, impulse={"period": 0.08, "jump": jump})


@pytest.fixture(scope="module")
def release(pests):
    return fj.cycles(pests, {"delta": np.linspace(0.1, 9, 90)})


def test_the_flip_the_invasion_and_the_branch_through_chaos(release):
    assert np.isclose(first(release, "flip"), 3.37737, 1e-5) and np.isclose(first(release, "invasion"), 8.779237, 1e-6)
    with_prey = release.state[..., 0] > 0
    chaotic = (release.values > 4.9) & (release.values < 7)
    assert (with_prey[chaotic].sum(axis=1) == 1).all() and not release.stable[chaotic].any()
    without = release.state[release.state[..., 0] == 0]
    assert np.allclose(without[:, 1], release.values / np.expm1(1.2), 1e-8, 0)


@pytest.mark.parametrize(("gamma", "flip"), [(0.01, 3.80633), (0.03, 5.55278)])
def test_a_flip_does_not_depend_on_the_grid(pests, gamma, flip):
    assert np.isclose(first(fj.cycles(pests, {"delta": [9, 1]}, params={"gamma": gamma}), "flip"), flip, 1e-5)


@pytest.mark.parametrize("options", [{}, {"order": 0.98, "memory": "restart"}])
@pytest.mark.ci
def test_a_stable_cycle_is_what_a_sweep_finds(pests, options):
    over = {"delta": [1, 2]}
    found, swept = fj.cycles(pests, over, **options), fj.sweep(pests, over, spectrum=True, **options)
    assert np.allclose(found.state[found.stable], swept.samples[:, -1], 1e-7, 0)
    assert np.allclose(np.log(np.abs(found.multipliers[found.stable])) / 6, swept.spectrum, 0, 2e-4)


def test_an_orbit_of_two_periods(pests):
    found = fj.cycles(pests, {"delta": [3.45, 3.5]}, period=2)
    swept = fj.sweep(pests, {"delta": [3.45, 3.5]}, sampler=fj.Stroboscopic(1000, 8))
    assert np.allclose(np.sort(found.orbit[found.stable], axis=1), np.sort(swept.samples[:, -2:], axis=1), 1e-6, 0)


def test_the_least_release_that_wipes_out_a_sprayed_pest():
    spray, release = {"x": "0.5*x", "y": "0.9*y"}, {"y": "y + q"}
    impulses = [{"period": 3, "phase": 0.5, "jump": spray}, {"period": 3, "jump": release}]
    system = from_text({"x": "x*(2 - y)", "y": "y*(0.3*x - 0.6)"}, [1, 1], {"q": 1}, impulse=impulses)
    found = fj.cycles(system, {"q": np.linspace(2, 5, 7)})
    assert np.isclose(first(found, "invasion"), 3.343821, 1e-6)
    swept = fj.sweep(system, {"q": [5]})
    assert np.allclose(found.state[-1, found.stable[-1]], swept.samples[0, -1], 1e-7, 1e-20)


@pytest.mark.parametrize("phase", [0, 0.4])
@pytest.mark.ci
def test_a_fractional_invasion(phase):
    system = from_text(
        {"x": "x*(1 - x)"}, [0.5], {"p": 0}, impulse={"period": 1, "phase": phase, "jump": {"x": "(1 - p)*x"}}
    )
    options = {"order": 0.5, "memory": "restart"}
    found = fj.cycles(system, {"p": [0.5, 0.9]}, **options)
    assert kinds_and_values(found) == (["invasion"], [pytest.approx(1 - 1 / mittag_leffler(1, 0.5), 1e-5)])
    assert np.isclose(found.state[0, found.stable[0]], fj.sweep(system, {"p": [0.5]}, **options).samples[0, -1], 1e-8)


def test_the_folds_and_flips_of_henons_map():
    henon = as_a_map({"x": "1 - a*x^2 + y", "y": "0.3*x"}, [0.1, 0.1], {"a": 1})
    with pytest.warns(fj.FracjaxWarning, match="No cycle of period 1 was found at 1 of 14"):
        found = fj.cycles(henon, {"a": np.linspace(-0.13, 1.1, 14)})
    assert kinds_and_values(found) == (["fold", "flip"], pytest.approx([-0.1225, 0.3675], 1e-7))
    assert not found.found[0].any() and not found.stable[0].any()
    with pytest.warns(fj.FracjaxWarning, match="No cycle"):
        doubled = fj.cycles(henon, {"a": np.linspace(0.2, 1.1, 10)}, period=2)
    assert kinds_and_values(doubled) == (["flip"], pytest.approx([0.9125], 1e-7))


def test_a_torus_and_a_pitchfork():
    lagging = as_a_map({"x": "r*x*(1 - y)", "y": "x"}, [0.3, 0.3], {"r": 2})
    assert kinds_and_values(fj.cycles(lagging, {"r": [1.5, 2.3]})) == (["torus"], pytest.approx([2], 1e-7))
    forced = from_text({"x": "(r + cos(t))*x - x^3"}, [0.5], {"r": 1})
    assert kinds_and_values(fj.cycles(forced, {"r": [-0.3, 0.4]}, forcing=2 * np.pi))[1] == pytest.approx([0], abs=1e-7)


def test_a_conserved_total_and_a_disease_that_needs_two_absent_variables():
    equations = {"S": "m*(E + I + R) - 2*S*I", "E": "2*S*I - (1 + m)*E", "I": "E - (0.5 + m)*I", "R": "0.5*I - m*R"}
    impulse = {"period": 2, "jump": {"S": "(1 - p)*S", "R": "R + p*S"}}
    system = from_text(equations, [0.7, 0.1, 0.1, 0.1], {"m": 0.1, "p": 0.1}, impulse=impulse, nonnegative=True)
    found = fj.cycles(system, {"p": np.linspace(0.05, 0.6, 12)})
    assert np.allclose(found.state[found.found].sum(axis=1), 1) and kinds_and_values(found)[0] == ["invasion"]
    either_side = first(found, "invasion") + np.array([-0.02, 0.02])
    late = fj.sweep(system, {"p": either_side}, sampler=fj.Stroboscopic(3000, 4)).samples[:, -1, 2]
    assert late[0] > 1e-4 > 1e-10 > late[1]


def test_impulses_of_two_periods_have_a_boundary_orbit_of_the_longer():
    impulses = [{"period": 1, "phase": 1 / 3, "jump": {"x": "(1 - E)*x"}}, {"period": 2, "jump": {"x": "0.9*x"}}]
    found = fj.cycles(from_text({"x": "x*(1 - x)"}, [0.5], {"E": 0}, impulse=impulses), {"E": [0.2, 0.7]}, period=2)
    assert kinds_and_values(found) == (["invasion"], [pytest.approx(1 - 1 / (np.e * 0.9**0.5), 1e-6)])


def test_an_invader_may_multiply_beyond_any_float():
    system = from_text({"x": "r*x*(1 - x)"}, [0.5], {"r": 1}, impulse={"period": 1, "jump": {"x": "x/2"}})
    found = fj.cycles(system, {"r": [800]}, dt=0.0005)
    assert found.multipliers[found.state == 0] == np.inf and np.allclose(found.state[found.stable], 1)


@settings(max_examples=10)
@given(st.floats(0.2, 2), st.floats(-3, 3), st.floats(0.3, 3))
def test_a_linear_model_has_its_closed_form(rate, gift, period):
    system = from_text({"y": "-k*y"}, [1], {"k": 1, "q": 1, "T": 1}, impulse={"period": "T", "jump": {"y": "y + q"}})
    found = fj.cycles(system, {"T": [period]}, params={"k": rate, "q": gift})
    assert np.allclose(found.state, gift / np.expm1(rate * period), 1e-7, 1e-9)
    assert np.allclose(found.multipliers, np.exp(-rate * period), 1e-7)


def test_no_cycle_is_reported_and_not_drawn(tmp_path):
    with pytest.warns(fj.FracjaxWarning, match="No cycle of period 1 was found at 2 of 2"):
        found = fj.cycles(as_a_map({"x": "x + q + x^2"}, [0], {"q": 1}), {"q": [1, 2]})
    assert (
        found.state.shape == (2, 0, 1) and not found.bifurcations and not found.plot(tmp_path / "a.png").axes[0].lines
    )


def test_they_are_stored_and_exported_with_names(release, tmp_path):
    release.save(tmp_path / "a.h5")
    again = fj.Cycles.load(tmp_path / "a.h5")
    assert np.array_equal(again.multipliers, release.multipliers, equal_nan=True)
    assert kinds_and_values(again) == kinds_and_values(release)
    with in_xarray(tmp_path / "a.h5") as data:
        assert data.orbit.dims == ("delta", "branch", "sample", "variable")
    again.export(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert sum(row["stable"] == "1" for row in csv.DictReader(file)) == 2 * release.stable.sum()
    with pytest.raises(fj.StorageError, match="holds cycles"):
        fj.load(tmp_path / "a.h5")


@pytest.mark.ci
def test_the_commands(cli):
    printed = cli("cycles", "fig1", "order=1", "over.delta.num=40")
    assert "flip at delta = 3.3773" in printed and "(without x)" in printed and "fig1_cycles.png" in printed
    cli("export", "results/fig1_cycles.h5", "a.csv")
    assert "Use order=1 or memory=restart" in cli("cycles", "fig1", code=2)
    short = "order=1", "sampler.skip=20", "sampler.keep=12", "step_check=false"
    assert "flip" in cli(
        "cycles", "fig1", *short, "over.delta.num=8", "over.gamma=[0.001, 0.002, 0.004]", "~params.gamma"
    )
    assert "fig1.png" in cli("sweep", "fig1", *short, "over.delta.num=20", "plot.cycles=true")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("impulsive_bd", {"order": 0.9, "memory": "carried"}, "memory: under carried .* nothing repeats"),
        ("impulsive_bd", {"period": 0}, "period: must be"),
        ("impulsive_bd", {"forcing": 4}, "do not all repeat"),
        ("beddington_deangelis", {"order": 0.9}, "memory: under full .* Use order=1.$"),
        ("beddington_deangelis", {"forcing": 4}, "sampler.period: the model has no timed impulse"),
        ("beddington_deangelis", {"sampler": fj.Stroboscopic()}, "sampler: expected"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.cycles(fj.models.get(model), {"a": [7, 8]}, **options)
