"""Bifurcation curves in two parameters, against their closed forms."""

import numpy as np
import pytest
from scipy.special import mathieu_a, mathieu_b

import fracjax as fj
from fracjax.models import from_text

CUSP = from_text({"x": "p + q*x + 3*x^2 - x^3"}, [0], {"p": 0, "q": 0})


def special(found):
    return [(each.kind, each.value) for each in found.bifurcations]


def only(found, kind):
    (curve,) = (each for each in found.curves if each.kind == kind)
    steps = np.abs(np.diff(curve.points, axis=0)) / [np.ptp(values) for values in found.axes.values()]
    assert steps.max() < 0.02, "it cannot be drawn with straight lines"
    return curve.points.T


@pytest.mark.parametrize("order", [1, 0.6])
def test_a_cusp(order):
    found = fj.curves(CUSP, {"p": [-2, 2], "q": [-4, -1]}, order=order)
    p, q = only(found, "fold")
    assert np.allclose(27 * (p + q + 2) ** 2, 4 * (q + 3) ** 3, 0, 1e-9) and (p.min(), q.max()) == (-2, -1)
    assert special(found) == [("cusp", pytest.approx((1, -3)))] and len(found.curves) == 1


def test_a_hopf_curve_ends_at_a_bogdanov_takens_point():
    parts = {"X": "u + v", "Y": "u - v", "G": "p + q - 3 + (q - 2)*X + X^2 - X*Y"}
    system = from_text({"u": "(Y + G)/2", "v": "(Y - G)/2"}, [0, 0], {"p": 0, "q": 0}, parts)
    found = fj.curves(system, {"p": np.linspace(0, 2.5, 3), "q": np.linspace(1, 3, 500)})
    (p, q), hopf = only(found, "fold"), only(found, "hopf")
    assert np.allclose((q - 2) ** 2, 4 * (p + q - 3)) and (q.min(), q.max()) == (1, 3)
    assert np.allclose(hopf.sum(axis=0), 3) and (hopf[1].min(), hopf[1].max()) == pytest.approx((1, 2))
    assert special(found) == [("bogdanov-takens", pytest.approx((1, 2)))]


def test_bazykins_predators():
    equations = {"x": "x - x*y/(1 + a*x) - 0.01*x^2", "y": "-y + x*y/(1 + a*x) - d*y^2"}
    found = fj.curves(
        from_text(equations, [1, 1], {"a": 0.5, "d": 0.1}, nonnegative=True), {"a": [0.4, 0.95], "d": [0.002, 0.25]}
    )
    right = (0.4536243278, 0.1751275930), (0.8607044593, 0.0060587944), (0.9012326919, 0.0035684194)
    assert special(found) == list(zip(["bogdanov-takens"] * 2 + ["cusp"], map(pytest.approx, right), strict=True))


def test_hopf_curves_in_the_order():
    system = from_text({"x": "a - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, [1.2, 2.8], {"a": 1.5, "b": 3})
    b, order = only(fj.curves(system, {"b": [3, 6], "order": [0.5, 1]}), "hopf")
    assert np.allclose(b, 3.25 + 3 * np.cos(order * np.pi / 2), 1e-9) and np.ptp(order) == 0.5
    found = fj.curves(from_text({"x": "-1.2*x(t - tau)"}, [1], {"tau": 1}), {"tau": [1, 2], "order": [0.5, 1]})
    tau, order = only(found, "hopf")
    assert np.allclose(tau, np.pi * (1 - order / 2) / 1.2 ** (1 / order), 1e-9) and np.ptp(order) == 0.5
    assert np.allclose(found.curves[0].frequency, 1.2 ** (1 / order)) and found.curves[0].bounds_stability.all()


@pytest.mark.ci
def test_an_epidemics_threshold_and_twins():
    equations = {"S": "m*(I + R) - b*S*I", "I": "b*S*I - (1 + m)*I", "R": "I - m*R"}
    b, m = only(
        fj.curves(
            from_text(equations, [0.9, 0.1, 0], {"b": 1, "m": 0.1}, nonnegative=True), {"b": [0, 3], "m": [0.01, 1]}
        ),
        "branching",
    )
    assert np.allclose(b, 1 + m) and np.ptp(m) == 0.99
    found = fj.curves(
        from_text({"x": "p + q*x - x^3", "y": "p + q*y - y^3"}, [0, 0], {"p": 0, "q": 0}), {"p": [-1, 1], "q": [-1, 1]}
    )
    assert special(found) == [("cusp", pytest.approx((0, 0), abs=1e-8))] and len(found.curves) == 3


@pytest.mark.ci
def test_the_tongues_of_mathieus_equation():
    mathieu = from_text({"x": "v", "v": "-(a - 2*q*cos(2*t))*x"}, [1, 0], {"a": 0.25, "q": 1})
    found = fj.curves(mathieu, {"a": [-0.2, 2.5], "q": [0.7, 1]}, forcing=np.pi)
    assert [each.kind for each in found.curves] == ["flip", "flip"]
    for a, q in (each.points.T for each in found.curves):
        assert np.allclose(a, (mathieu_a if a[0] > 1 else mathieu_b)(1, q), 0, 1e-6)


@pytest.mark.ci
def test_invasion_and_torus_curves():
    harvest = from_text(
        {"x": "r*x*(1 - x)"}, [0.5], {"r": 1, "E": 0}, impulse={"period": 1, "jump": {"x": "(1 - E)*x"}}
    )
    r, share = only(fj.curves(harvest, {"r": [0.5, 2], "E": [0.1, 0.9]}), "invasion")
    assert np.allclose(share, 1 - np.exp(-r), 1e-6) and np.ptp(r) == 1.5
    jump = {"period": 0.08, "jump": {"x": "r*x*(1 - y) + e", "y": "x"}}
    lagging = from_text({"x": "0", "y": "0"}, [0.3, 0.3], {"r": 2, "e": 0}, impulse=jump)
    found = fj.curves(lagging, {"r": [1.5, 2.5], "e": [0, 0.05]})
    r, e = only(found, "torus")
    assert found.curves[0].frequency[e.argmin()] == pytest.approx(np.pi / 3 / 0.08)
    assert np.allclose(r, 2 / (1 + e))  # the determinant r x is 1


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"p": [0, 1]}, {}, "exactly two axes"),
        ({"p": [0, 1], "q": [1]}, {}, "over.q: a curve needs a range"),
        ({"p": [0, 1], "initial.x": [0, 1]}, {}, "does not depend on the start"),
        ({"p": [0, 1], "q": [0, 1]}, {"period": 2}, "equilibria have none"),
        ({"p": [0, 1], "q": [0, 1]}, {"of": "tori"}, "of: "),
    ],
)
def test_refusals(over, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.curves(CUSP, over, **options)


@pytest.mark.ci
def test_a_curve_along_the_diagonal_and_a_point_on_the_edge():
    b, g = only(
        fj.curves(from_text({"x": "x*(b*(1 - x) - g)"}, [0.5], {"b": 1, "g": 1}), {"b": [0.1, 1], "g": [0.1, 1]}),
        "branching",
    )
    assert np.allclose(b, g) and np.ptp(b) == pytest.approx(0.9)
    klausmeier = from_text({"w": "a - w - w*n^2", "n": "w*n^2 - m*n"}, [1, 1], {"a": 2, "m": 1}, nonnegative=True)
    for box in ({"a": [0, 5], "m": [0.1, 2]}, {"a": [1, 4], "m": [0.5, 2]}):
        found = fj.curves(klausmeier, box)
        a, m = only(found, "fold")
        assert np.allclose(a, 2 * m) and special(found) == [("bogdanov-takens", pytest.approx((4, 2)))]


@pytest.mark.ci
def test_an_endemic_cycle_ends_on_the_invasion_curve_with_no_warning():
    """Pulse vaccination. The infection invades where the mean of 1800 S is 100.02."""
    equations = {"S": "0.02 - 0.02*S - 1800*S*I", "I": "1800*S*I - 100.02*I"}
    pulse = {"period": "T", "jump": {"S": "(1 - p)*S"}}
    system = fj.models.from_text(equations, [0.05, 1e-4], {"p": 0.5, "T": 2}, impulse=pulse, nonnegative=True)
    (curve,) = [each for each in fj.curves(system, {"T": [1, 2.5], "p": [0.2, 0.8]}).curves if each.kind == "invasion"]
    period, share = curve.points.T
    lost = -np.expm1(-0.02 * period)
    mean = 1 - share * lost / (0.02 * period * (share + (1 - share) * lost))
    np.testing.assert_allclose(1800 * mean, 100.02, 1e-5)
