"""Right-hand sides that jump."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import labels, mittag_leffler, slope

import fracjax as fj
from fracjax.models import from_text

ESCAPEMENT = from_text({"x": "y", "y": "-x - 0.4*y + sign(y)"}, [0, 1])


@pytest.mark.ci
def test_an_escapement_has_a_simple_neutral_cycle():
    found = fj.sweep(ESCAPEMENT, {}, sampler=fj.Extrema("x", 100, 500, which="max"), lyapunov=True, step_check=True)
    assert labels(found) == [1] and abs(found.lyapunov) < 1e-4 and found.step_check["passed"]
    assert np.allclose(found.samples[: found.events, 0], 1 / np.tanh(0.1 * np.pi / np.sqrt(0.96)), 1e-8, 0)


def test_a_section_on_the_switch_itself_is_crossed_once_a_cycle():
    found = fj.sweep(ESCAPEMENT, {}, dt=0.03, sampler=fj.Poincare("y", 0, "down", 100, 500))
    assert np.allclose(np.diff(found.time[: found.events]), 2 * np.pi / np.sqrt(0.96), 1e-7, 0) and found.events > 70


def test_the_exponents_of_a_forced_relay():
    relay = from_text({"x": "y", "y": "-0.25*y - x + sign(x) + F*cos(t)"}, [0.01, 1], {"F": 0.5})
    found = fj.sweep(relay, {"F": [0.4, 0.6]}, sampler=fj.Stroboscopic(80, 800, 2 * np.pi), lyapunov=True)
    assert np.allclose(found.lyapunov, [-0.022, -0.03], 0, 0.002)


@pytest.mark.parametrize("scheme", ["adams", "implicit"])
@pytest.mark.ci_after(1)
def test_an_orbit_slides_to_rest_on_a_harvest_threshold(scheme):
    equations = {"x1": "-2*x1 + 3*x2/(1 + x2)", "x2": "x1 - x2 - heaviside(x2 - p)*x2"}
    options = {"sampler": fj.Extrema("x2", 200, 100), "lyapunov": True, "dt": 0.02, "scheme": scheme}
    found = fj.sweep(from_text(equations, [1, 1], {"p": 0.3}), {}, **options)
    assert labels(found) == ["E"] and np.allclose(found.samples[0], [0.45 / 1.3, 0.3], 1e-9, 0)
    assert np.isclose(found.lyapunov, -2, 1e-3)


def test_dry_friction_stops_where_it_should():
    # Each half swing loses twice the friction, until the spring cannot overcome it.
    system = from_text({"x": "v", "v": "-x - sign(v)"}, [1, 0])
    found = fj.sweep(system, {"initial.x": [0.5, 2.5, 4.2, 6.9]}, sampler=fj.Extrema("x", 20, 20))
    assert labels(found) == ["E"] * 4 and np.allclose(found.samples[:, 0, 0], [0.5, -0.5, 0.2, -0.9], 0, 1e-7)


@pytest.mark.ci
def test_an_orbit_leaves_a_switch_when_the_force_outgrows_it():
    system = from_text({"v": "t/2 - sign(v)"}, [0.75])  # stuck from t = 1 to t = 2
    found = fj.solve(system, t_end=4, dt=0.013)
    exact = np.select([found.t < 1, found.t < 2], [0.75 - found.t + found.t**2 / 4, 0], (found.t - 2) ** 2 / 4)
    assert np.abs(found.u[:, 0] - exact).max() < 2e-5
    merged = fj.sweep(from_text({"v": "-sign(v)"}, [1]), {}, sampler=fj.Extrema("v", 5, 5), lyapunov=True)
    assert merged.lyapunov == -np.inf


@pytest.mark.ci
def test_a_fractional_orbit_slides_too():
    found = fj.solve(from_text({"x": "-sign(x)"}, [1]), 0.5, t_end=3)
    assert found.status == fj.Status.OK
    assert np.abs(found.u[:, 0] - np.maximum(1 - 2 * np.sqrt(found.t / np.pi), 0)).max() < 1e-5


@pytest.mark.parametrize(
    ("formula", "integral"),
    [
        ("floor(t)", 3 + 3 * 0.3),
        ("ceil(2*t)", 10.5 + 7 * 0.3),
        ("mod(t, 0.7)", 4 * 0.245 + 0.125),
        ("heaviside(0.001 - mod(t, 1))", 0.004),
        ("sign(cos(pi*t))", -0.3),
        ("heaviside(2 - floor(t)) + floor(floor(t))", 3 + 3.9),
        ("heaviside(mod(t, 1) - 1) + sign(mod(t, 1))", 3.3),
        ("sign(floor(2*t) - 3)*mod(floor(t), 2)", -0.5 + 0.3),
        ("1 + floor(y)", 14 + 15 * (3.3 - sum(1 / k for k in range(1, 15)))),
    ],
)
@pytest.mark.ci_after(2)
def test_steps_of_every_kind_are_integrated_exactly(formula, integral):
    found = fj.solve(from_text({"y": formula}, [0]), t_end=3.3, dt=0.037)
    assert np.isclose(found.u[-1, 0], integral, 1e-8, 1e-9)


@pytest.mark.ci
def test_python_models_have_switches_too():
    def rhs(t, u, p):
        return jnp.where(u > 1, jnp.sqrt(u - 1) * 0 + 3.0, 1.0) + jnp.fmod(t, 1.0) * 0 + t // 2

    found = fj.solve(fj.System(rhs, ["a", "b"], [0, 0.55]), t_end=2.5, dt=0.037)
    assert np.allclose(found.u[-1], [1 + 3 * 1.5 + 0.5, 1 + 3 * 2.05 + 0.5], 1e-3, 0)


@pytest.mark.ci
def test_a_look_up_in_a_table_is_a_switch():
    supply, days = np.array([1.0, 5, 2, 7]), np.array([0.31, 1.7, 2.2])

    def rhs(t, u, p):
        table = jnp.asarray(supply)
        return table[t.astype(int)], table[jnp.floor(t).astype(int)], table[jnp.searchsorted(days, t)]

    found = fj.solve(fj.System(rhs, list("abc"), [0, 0, 0]), t_end=3.3, dt=0.037)
    assert found.engine == "fused" and np.allclose(
        found.u[-1], [10.1, 10.1, supply @ np.diff([0, *days, 3.3])], 1e-8, 0
    )


@pytest.mark.ci
def test_with_memory_orbits_that_stick_for_a_while_part_again():
    system = from_text({"v": "F*sin(t) - v - sign(v)"}, [0.3], {"F": 1.5})
    found = fj.sweep(system, {"F": [0.5, 1.5]}, order=0.8, sampler=fj.Stroboscopic(20, 20, 2 * np.pi), lyapunov=True)
    assert found.lyapunov[0] == -np.inf and -0.02 < found.lyapunov[1] < 0  # like a power of t
    assert found.regime.tolist() == [fj.Regime.EQUILIBRIUM, fj.Regime.PERIODIC]


@pytest.mark.ci
def test_a_fractional_step_response_converges_at_the_full_rate():
    system, steps = from_text({"y": "heaviside(t - 0.7071) - y"}, [0]), [0.02, 0.013, 0.007, 0.003]
    exact = 1 - mittag_leffler(-((2 - 0.7071) ** 0.7), 0.7)
    assert slope(steps, [abs(fj.solve(system, 0.7, t_end=2, dt=dt).u[-1, 0] - exact) for dt in steps]) > 1.6


@pytest.mark.ci
def test_a_method_that_cannot_locate_a_switch_says_so_and_gives_no_exponent():
    options = {"order": 0.9, "sampler": fj.Stroboscopic(0, 3, 1.0), "lyapunov": True}
    with pytest.warns(fj.FracjaxWarning) as warned:
        on_grid = fj.sweep(ESCAPEMENT, {}, history="direct", **options)
    assert "cannot locate the model's switches" in str(warned[0].message) and np.isnan(on_grid.lyapunov)
    assert np.allclose(on_grid.samples, fj.sweep(ESCAPEMENT, {}, **options).samples, 0, 0.05)


def test_two_switches_hold_an_orbit_at_once():
    found = fj.solve(from_text({"x": "-sign(x)", "y": "-sign(y)"}, [1, 2]), t_end=5)
    np.testing.assert_allclose(found.u, np.maximum([1, 2] - found.t[:, None], 0), atol=1e-9)
