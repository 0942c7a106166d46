"""Well-known models on which a simple rule gives the wrong regime, equilibrium or exponent."""

import numpy as np
import pytest
from corpus import checked, model, peaks
from helpers import labels, linear

import fracjax as fj
from fracjax import Regime

pytestmark = pytest.mark.filterwarnings("ignore::fracjax.FracjaxWarning")


@pytest.mark.ci
def test_event_times_that_jitter_with_the_grid_are_no_dynamics():
    van_der_pol = model("x: y; y: m*(1 - x^2)*y - x", [2, 0], "m")  # one cycle, by Liénard's theorem
    assert set(labels(checked(van_der_pol, {"m": np.linspace(1, 6, 21)}, sampler=peaks("y", 200, 600), dt=0.02))) == {1}
    neuron = model(
        "v: I - (0.5 + v)/2 - 2*w*(0.7 + v) + (1 - v)*(1 + tanh((v + 0.01)/0.15))/2;"
        "w: 0.333*((1 + tanh((v - 0.1)/0.145))/2 - w)*cosh((v - 0.1)/0.29)",
        [0, 0],
        "I",
    )
    result = checked(neuron, {"I": np.arange(61) * 0.005}, sampler=peaks("v", 300, 500), dt=0.05)
    assert labels(result) == ["E"] * 17 + [1] * 32 + ["E"] * 12  # it fires from 0.085 to 0.24


def test_a_variable_that_holds_only_rounding():
    """A damped bob over three magnets, let go on and beside their line of symmetry."""
    magnets = [(1, 0), (-0.5, 3**0.5 / 2), (-0.5, -(3**0.5) / 2)]

    def bob(t, u, p):
        x, y, vx, vy = u
        pulls = [(a - x, b - y, ((x - a) ** 2 + (y - b) ** 2 + 0.09) ** -1.5) for a, b in magnets]
        return vx, vy, sum(a * k for a, _, k in pulls) - x - vx / 5, sum(b * k for _, b, k in pulls) - y - vy / 5

    system = fj.System(bob, ("x", "y", "vx", "vy"), (0.9, 0, 0, 0))
    result = checked(system, {"initial.y": [0, 0.001]}, sampler=peaks("x", 100, 20))
    assert labels(result) == ["E", "E"]
    np.testing.assert_allclose(result.samples[:, 0], [[0.9575, 0, 0, 0]] * 2, atol=1e-4)


@pytest.mark.ci
def test_chuas_hidden_attractor_and_its_slow_spiral():
    """Danca (2017): a bounded orbit is chaotic, with an exponent near 0.13, or spirals into the origin."""
    chua = model(
        "x: 8.4562*(y + 0.1468*x - 0.485*(abs(x + 1) - abs(x - 1))); y: x - y + z; z: -12.0732*y - 0.0052*z", [5, 0, -7]
    )
    over = {"initial.x": np.linspace(-10, 10, 24), "initial.z": np.linspace(-14, 14, 24)}
    result = checked(chua, over, order=0.9998, sampler=fj.Extrema("x", 250, 250, 200, "max"), lyapunov=True)
    counts = np.bincount(result.regime[result.status == fj.Status.OK], minlength=6)
    assert counts[Regime.EQUILIBRIUM] > 40 and counts[Regime.CHAOTIC] > 40 and counts[Regime.UNSETTLED] < 6
    assert not counts[[Regime.PERIODIC, Regime.QUASIPERIODIC]].any()
    assert np.median(result.lyapunov[result.regime == Regime.CHAOTIC]) == pytest.approx(0.13, abs=0.03)


@pytest.mark.ci
def test_a_long_cycle_is_no_torus_and_a_torus_is_seen_from_the_start():
    eaten = {"define": {"herb": "5*x*y/(1 + b*x)", "meat": "0.1*y*z/(1 + 2*y)"}, "nonnegative": True}
    chain = model("x: x*(1 - x) - herb; y: herb - meat - 0.4*y; z: meat - 0.01*z", [0.76, 0.16, 9.9], "b", **eaten)
    assert labels(checked(chain, {"b": [2.96, 3.11]}, sampler=peaks("z", 2e4, 2e4), dt=0.05, lyapunov=True)) == [36, 36]
    henon_heiles = model("x: p; y: q; p: -x*(1 + 2*y); q: y^2 - x^2 - y", [0, 0.1, 0.3, 0])
    section = fj.Poincare("x", duration=3000, keep=600)
    assert labels(checked(henon_heiles, sampler=section, dt=0.02, lyapunov=True)) == ["Q"]


def test_what_only_seems_to_repeat():
    creeping = fj.sweep(model("x: m*(1 - x)", [0], "m"), {"m": [1e-6, 1e-4]}, sampler=fj.Stroboscopic(100, 100, 1))
    assert set(labels(creeping)) <= {"U", "E"}
    # May and Leonard's three competitors cycle at a = 1.5, and above it approach a loop of saddles.
    rivals = model("x: x*(1 - x - a*y - z/2); y: y*(1 - y - a*z - x/2); z: z*(1 - z - a*x - y/2)", [0.3, 0.2, 0.1], "a")
    assert labels(fj.sweep(rivals, {"a": [1.5, 1.6, 1.7]}, sampler=fj.Extrema("x", 300, 700), dt=0.05)) == [1, "U", "U"]


def test_rounding_at_the_edges_of_a_square_wave_is_no_cycle():
    square = model("x: heaviside(a/2 - mod(t, a)) - x", [0], "a")
    result = fj.sweep(square, {"a": [1, 1.3, 0.7, 2.2]}, sampler=fj.Stroboscopic(period="a"))
    assert set(labels(result)) <= {1, "U"}


def test_an_angle_has_each_equilibrium_once():
    found = fj.equilibria(model("a: w; w: -sin(a) - w/10", [1, 0], angles=["a"]))
    np.testing.assert_allclose([each.state for each in found], [(0, 0), (np.pi, 0)], atol=1e-12)


@pytest.mark.ci
def test_a_conserved_total():
    sirs = model("S: R/5 - b*S*I; I: (b*S - 1)*I; R: I - R/5", [0.99, 0.01, 0], "b", nonnegative=True)
    b = np.linspace(1.5, 6, 10)
    result = checked(sirs, {"b": b}, order=0.9, sampler=fj.Extrema("I", 2000, 1000))
    assert set(labels(result)) == {"E"}
    np.testing.assert_allclose(result.samples[:, 0, 1], (1 - 1 / b) / 6)
    endemic, healthy = fj.equilibria(sirs, {"b": 3}, order=0.9)
    np.testing.assert_allclose([endemic.state, healthy.state], [(1 / 3, 1 / 9, 5 / 9), (1, 0, 0)], atol=1e-12)
    np.testing.assert_allclose(healthy.eigenvalues, [-0.2, 2])
    assert (endemic.verdict(), healthy.verdict(), endemic.verdict((0.9, 0.8, 0.7))) == (
        "stable",
        "unstable",
        "undecided",
    )


@pytest.mark.parametrize("angles", [[], ["a"]])
def test_a_rotating_pendulum(angles, tmp_path):
    """Baker and Gollub's driven pendulum turns once in each period, and is chaotic at 1.5."""
    pendulum = model("a: w; w: g*cos(2*t/3) - w/2 - sin(a)", [0, 0], "g", angles=angles)
    result = checked(
        pendulum, {"g": [1.35, 1.45, 1.5]}, sampler=fj.Stroboscopic(period=3 * np.pi), dt=0.02, lyapunov=True
    )
    assert labels(result) == [1, 2, "C"]
    drawn = np.concatenate([line.get_ydata() for line in result.plot(tmp_path / "a.png").axes[0].lines])
    assert (np.abs(drawn).max() <= 3.1416) == bool(angles)
    with pytest.raises(fj.InputError, match="angles: unknown variable 'b'"):
        model("a: 1", [0], angles=["b"])


@pytest.mark.parametrize("scheme", ["adams", "implicit"])
@pytest.mark.ci
def test_a_slope_that_is_infinite_at_zero(scheme):
    dose = {"impulse": {"period": 6, "jump": {"C": "C + 2"}}}
    drug = model("C: -0.3*C; E: 1 - E - E*C^n/(1 + C^n)", [0, 1], "n", **dose)
    result = checked(drug, {"n": [0.8, 1, 1.5]}, sampler=fj.Stroboscopic(20, 40), lyapunov=True, scheme=scheme)
    np.testing.assert_allclose(result.lyapunov, -0.3, atol=1e-5)


def test_a_lost_exponent_is_reported():
    result = fj.sweep(model("x: acos(x)", [1]), sampler=fj.Stroboscopic(0, 3, 1), lyapunov=True)
    assert result.status == fj.Status.OK and "no Lyapunov exponent" in result.warnings()[0]


def test_the_override_for_unsettled_points_settles_them():
    options = {"system": linear(jump=1), "over": {"rate": [-0.03, -0.04]}, "dt": 0.125}
    (advice,) = fj.sweep(sampler=fj.Stroboscopic(5, 20), **options).warnings()
    settings = dict(word.removeprefix("sampler.").split("=") for word in advice.split("Try ")[1].split())
    settled = fj.sweep(sampler=fj.Stroboscopic(**{key: int(value) for key, value in settings.items()}), **options)
    assert advice.startswith("2 of 2 points are unsettled") and labels(settled) == [1, 1]
