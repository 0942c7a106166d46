"""Regimes and periods on systems whose answers are known, and under changes that cannot affect them."""

import numpy as np
import pytest
from corpus import CORPUS, peaks
from helpers import labels
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj

pytestmark = pytest.mark.filterwarnings("ignore::fracjax.FracjaxWarning")


@pytest.mark.parametrize("name", CORPUS)
@pytest.mark.ci_after(8)
def test_the_corpus(name):
    assert labels(CORPUS[name].sweep(lyapunov=True)) == list(CORPUS[name].answers.values())


@pytest.mark.slow
@pytest.mark.parametrize("name", CORPUS)
def test_the_corpus_without_the_exponent(name):
    expected = ["A" if answer in ("Q", "C") else answer for answer in CORPUS[name].answers.values()]
    assert labels(CORPUS[name].sweep()) == expected


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ("Duffing", "Rössler") else pytest.mark.slow) for name in CORPUS]
)
def test_at_the_coarsest_step_that_passes_a_verdict_is_right_or_unsettled(name):
    result = CORPUS[name].sweep(lyapunov=True, dt="auto", step_check=True)
    assert result.step_check["passed"]
    assert all(
        found in (right, "U") for found, right in zip(labels(result), CORPUS[name].answers.values(), strict=True)
    )


# Rössler's system at rest, on two cycles and in chaos, in other units (s), from other origins (o) and at speed k.
ROSSLER = {"X": "sx*k*(-y - z)", "Y": "sy*k*(x + a*y)", "Z": "sz*k*(0.2 + z*(x - c))"}
ORIGINAL = {"x": "(X - ox)/sx", "y": "(Y - oy)/sy", "z": "(Z - oz)/sz", "a": "0.2 - 0.3*heaviside(2 - c)"}
VALUES, ANSWERS = [1.5, 2.5, 3.5, 5.7], ["E", 1, 2, "C"]
EXTRAS = {
    "nothing": {},
    "zero": {"W": "k*((x + 0.1) - 0.1 - x - W)"},
    "conserved": {"W": "-sx*k*(-y - z)"},
    "clock": {"W": "1"},
    "total": {"W": "k*x^2"},
}
POWERS = st.tuples(*[st.integers(-5, 5)] * 3)


@pytest.mark.parametrize(("extra", "reverse"), [*((extra, False) for extra in EXTRAS), ("clock", True)])
@given(POWERS, st.tuples(*[st.sampled_from([0, -3, 1e4])] * 3), st.floats(-3, 3), st.sampled_from([1, 0.99]))
@settings(max_examples=8)
@pytest.mark.ci
def test_units_origins_order_and_spare_variables_do_not_matter(extra, reverse, powers, origins, speed, order):
    scales, k = 10.0 ** np.array(powers), 10**speed
    origins = np.array(origins) * scales
    equations = dict(list((ROSSLER | EXTRAS[extra]).items())[:: -1 if reverse else 1])
    initial = dict(zip("XYZ", origins + scales * [1, 1, 0], strict=True)) | dict.fromkeys(EXTRAS[extra], 0)
    params = dict(zip(["sx", "sy", "sz", "ox", "oy", "oz"], [*scales, *origins], strict=True))
    system = fj.models.from_text(equations, initial, params | {"k": k**order, "c": 0}, ORIGINAL)
    result = fj.sweep(
        system, {"c": VALUES}, order=order, dt=0.02 / k, sampler=peaks("X", 500 / k, 600 / k), lyapunov=True
    )
    maxima = result.samples[-1, :, 0][np.isfinite(result.samples[-1, :, 0])]
    # By chance, chaos may follow a cycle just as the window ends. That cannot be told from having fallen onto it.
    ends_on_a_cycle = any(
        np.abs(maxima[lag:] - maxima[:-lag])[-12:].max() < 3e-3 * np.ptp(maxima) for lag in range(1, 13)
    )
    assert labels(result) == [*ANSWERS[:-1], "U" if ends_on_a_cycle else "C"]
