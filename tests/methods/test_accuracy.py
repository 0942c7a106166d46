"""The solver against closed forms, converged references and other codes."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear, mittag_leffler, slope
from reference import DIETHELM, IMPULSIVE

import fracjax as fj


@pytest.mark.parametrize(("order", "memory", "params", "expected"), IMPULSIVE)
def test_impulsive_reference(pests, order, memory, params, expected):
    run = fj.solve(pests, order, t_end=36, dt=6 / 2400, memory=memory, params=params)
    np.testing.assert_allclose(run.u[2400::2400], expected, rtol=2e-4)


@pytest.mark.parametrize(
    ("case", "counts", "rate"),
    [(1, (75, 150, 300), 4), (4, (600, 1200, 2400), 1.98), (6, (1200, 2400, 4800), 1.8), (7, (600, 1200, 2400), 1.98)],
)
def test_errors_fall_at_the_expected_order_across_impulses(pests, case, counts, rate):
    """At order 0.8 the h^1.8 and h^2 terms have opposite signs, so coarser steps show a slope nearer 1.6."""
    order, memory, params, expected = IMPULSIVE[case]
    errors = [
        np.abs(fj.solve(pests, order, t_end=36, dt=6 / n, memory=memory, params=params).u[n::n] / expected - 1).max()
        for n in counts
    ]
    assert slope(6 / np.array(counts), errors) == pytest.approx(rate, abs=0.2)


@pytest.mark.parametrize(
    ("system", "options", "expected"),
    [
        (linear(), {"order": 0.8, "t_end": 1}, 0.386948578618977),
        (linear(initial=0, source=1), {"order": 1.8, "t_end": 1}, 0.525775529295544),
        (linear(jump=1), {"order": 0.5, "t_end": 2}, 0.763787578602),
        (linear(jump=1), {"order": 0.5, "t_end": 2, "memory": "restart"}, 0.610411290754),
        (linear(jump=0), {"order": 0.5, "t_end": 2}, 0.336204002446),
        (linear(jump=1), {"order": 1, "t_end": 30}, 0.581976706869),
        (
            linear(),
            {"order": 1.8, "t_end": 1, "initial_slope": [2]},
            mittag_leffler(-1, 1.8) + 2 * mittag_leffler(-1, 1.8, 2),
        ),
        (linear(), {"order": 2, "t_end": 1, "initial_slope": [1]}, math.cos(1) + math.sin(1)),
    ],
)
def test_closed_forms(system, options, expected):
    assert fj.solve(system, dt=2.5e-4, **options).u[-1, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.ci
def test_pece_matches_garrappa_digit_for_digit():
    run = fj.solve(fj.models.get("brusselator"), 0.8, t_end=1, dt=0.01, scheme="pece")
    np.testing.assert_allclose(run.u[-1], (1.2417178703886, 2.4622472297301), rtol=1e-10)
    run = fj.solve(fj.models.get("beddington_deangelis"), 0.98, t_end=60, dt=0.01, scheme="pece")
    np.testing.assert_allclose(run.u[-1], (0.13692556593148, 7.5228986562445), rtol=1e-10)


@pytest.mark.parametrize("column", [0, 6, *(pytest.param(column, marks=pytest.mark.slow) for column in range(1, 6))])
@pytest.mark.ci
def test_diethelm_errors(column):
    def rhs(t, u, p):
        a = p["a"]
        forcing = p["c1"] * t ** (8 - a) - p["c2"] * t ** (4 - a / 2) + p["c3"] + (1.5 * t ** (a / 2) - t**4) ** 3
        return forcing - jnp.abs(u) ** 1.5

    for a, errors in DIETHELM.items():
        params = {
            "a": a,
            "c1": 40320 / math.gamma(9 - a),
            "c2": 3 * math.gamma(5 + a / 2) / math.gamma(5 - a / 2),
            "c3": 9 / 4 * math.gamma(a + 1),
        }
        run = fj.solve(
            fj.System(rhs, ("y",), (0,), params), a, t_end=1, dt=0.1 / 2**column, scheme="pece", history="direct"
        )
        assert 0.25 - run.u[-1, 0] == pytest.approx(errors[column], rel=1e-4)


def test_textbook_scheme_at_order_one_and_with_corrections():
    """Against the textbook formulas, written out for y' = -y."""
    h, rates = 0.1, [-1.0]
    for _ in range(20):
        known, y = 1 + h * (sum(rates) - rates[0] / 2), 1 + h * sum(rates)
        for _ in range(3):
            y = known - h / 2 * y
        rates.append(-y)
    np.testing.assert_allclose(
        fj.solve(linear(), 1, t_end=2, dt=h, scheme="pece", corrections=3).u[:, 0], -np.array(rates), rtol=1e-12
    )


@pytest.mark.ci
def test_implicit_is_bounded_and_converges_on_a_stiff_problem():
    errors = []
    for dt in (1 / 4, 1 / 16, 1 / 64):
        run = fj.solve(linear(-10), 0.6, t_end=2, dt=dt, scheme="implicit")
        assert run.status == fj.Status.OK and np.abs(run.u).max() <= 1
        errors.append(abs(run.u[-1, 0] - mittag_leffler(-10 * 2**0.6, 0.6)))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-4


def test_implicit_meets_the_impulsive_reference(pests):
    order, _, params, expected = IMPULSIVE[4]
    run = fj.solve(pests, order, t_end=36, dt=6 / 2400, params=params, scheme="implicit")
    np.testing.assert_allclose(run.u[2400::2400], expected, rtol=2e-4)


def test_an_order_one_variable_keeps_its_digits_beside_a_fractional_one():
    system = fj.System(lambda t, u, p: -u, ("x", "y"), (1, 1))
    run = fj.solve(system, (1, 0.5), t_end=70, dt=0.005)
    assert run.u[-1, 0] == pytest.approx(math.exp(-70), rel=1e-3, abs=0)
    assert run.u[400, 1] == pytest.approx(0.336204002446, abs=2e-5)


def test_leaving_the_domain_is_reported_not_clipped(pests):
    run = fj.solve(pests, 0.98, t_end=180, params={"delta": 7.9})
    assert run.status is fj.Status.LEFT_DOMAIN and 120 < run.failed_at < 126
    assert np.array_equal(np.isnan(run.u[:, 0]), run.t >= run.failed_at)


@pytest.mark.ci
def test_failures_have_their_own_status():
    assert fj.solve(linear(-10), 0.6, t_end=5, dt=1 / 16, scheme="pece").status is fj.Status.DIVERGED
    assert fj.solve(linear(1), 1, t_end=60, dt=0.05).status is fj.Status.OK  # resolved growth, to 1e26
    rootless = fj.System(lambda t, u, p: 1 + u**2, ("y",), (0,))
    assert fj.solve(rootless, 1, t_end=3, dt=0.5, scheme="implicit").status is fj.Status.NOT_CONVERGED


def test_a_jump_out_of_the_domain_keeps_the_state_before_it():
    system = fj.System(
        lambda t, u, p: 0 * u, ("y",), (1,), impulse=fj.Impulse(lambda u, p: u - 0.75, 1), nonnegative=True
    )
    run = fj.solve(system, t_end=3, dt=0.25)
    assert (run.status, run.failed_at, run.u[8, 0]) == (fj.Status.LEFT_DOMAIN, 2, 0.25) and np.isnan(run.u[9, 0])
    assert fj.solve(system, t_end=2, dt=0.25).status is fj.Status.OK


def test_the_step_is_shortened_to_divide_the_period():
    run = fj.solve(linear(jump=1), t_end=2.5, dt=0.3)
    assert run.dt == 0.25 and run.t[run.jump_index].tolist() == [1, 2]
    np.testing.assert_array_equal(run.after_jump, run.u[run.jump_index] + 1)
