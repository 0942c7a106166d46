"""Equations as text, and the messages for models in Python."""

import contextlib
import math
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fracjax as fj
from fracjax.models.text.expression import Expression, constant

VALUES = {"x": 0.7, "y": 1.9, "lambda": 0.3, "gamma": 2.5, "E": 4.0, "I": 5.0, "N": 6.0, "α": 0.2, "μ": 3.0, "t": 2.0}


def value(text):
    return float(Expression("f", text, VALUES)(VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.49),
        ("2**3^2", 512),
        ("2^-1", 0.5),
        ("8/4/2", 1),
        ("1 − x·y", 1 - 0.7 * 1.9),
        ("x² + y⁻¹", 0.49 + 1 / 1.9),
        ("lambda*gamma + E*I/N", 0.75 + 20 / 6),
        ("α*\u00b5", 0.6),
        ("[1 + x]*(t - .5e1)", -5.1),
        ("sin(pi/2) + ln(exp(2))", 3),
        ("max(x, y) - heaviside(-x)", 1.9),
        ("x +\n  y", 2.6),
    ],
)
def test_what_people_type(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "column", "advice"),
    [
        ("1 + 2x", 6, "write 2*x"),
        ("x(1 - y)", 2, "write x*("),
        ("gama*x", 1, "Did you mean 'gamma'"),
        ("xy", 1, "write x*y"),
        ("x*(1 - y", 3, "never closed"),
        ("x)", 2, "closes nothing"),
        ("0,98*x", 2, "write 0.98"),
        ("e^x", 1, "exp(x)"),
        ("x(t)", 2, "not x(t)"),
        ("x *", 4, "missing"),
        ("sine(x)", 1, "Did you mean 'sin'"),
        ("x.*y", 2, "without a dot"),
        ("__import__('os')", 12, "unexpected"),
        ("(" * 200 + "x" + ")" * 200, 101, "nested"),
    ],
)
def test_mistakes_are_pointed_at(text, column, advice):
    with pytest.raises(fj.InputError, match=rf"column {column}: .*{re.escape(advice)}"):
        value(text)


def combine(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(["+", " - ", "*", "/", "**"]), parts).map("".join),
        st.tuples(st.sampled_from(["", "-", "sin", "exp", "tanh", "abs"]), parts).map(
            lambda pair: f"{pair[0]}({pair[1]})"
        ),
        parts.map("-{}".format),
    )


@given(
    st.recursive(st.sampled_from(["x", "y", "t", "2.0", "0.5", "1e-1", "3."]), combine, max_leaves=12), st.booleans()
)
@settings(max_examples=400)
def test_the_parser_agrees_with_python(text, carets):
    try:
        expected = eval(text, {"sin": math.sin, "exp": math.exp, "tanh": math.tanh, "abs": math.fabs}, VALUES)
    except (ArithmeticError, TypeError):
        expected = None
    assume(isinstance(expected, float) and abs(expected) < 1e6)
    assert value(text.replace("**", "^") if carets else text) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@given(st.one_of(st.text(max_size=20), st.text("xy0.e+-*/^()[], sin²−", max_size=30)))
@settings(max_examples=1000)
@pytest.mark.ci
def test_any_text_gives_a_number_or_a_clear_error(text):
    with contextlib.suppress(fj.InputError):
        assert isinstance(value(text), float)
    with contextlib.suppress(fj.InputError):
        assert math.isfinite(constant("f", text))


def test_a_long_sum_needs_no_recursion():
    assert value("+".join(["x"] * 4000)) == pytest.approx(2800)


def test_model_12_as_text_matches_the_catalogue(pests):
    typed = fj.models.from_text(
        {"x": "x*(a - b*x - beta*y/F)", "y": "y*(-sigma + xi*x/F)"},
        pests.initial,
        pests.params,
        define={"F": "mu + crowding", "crowding": "eta*x + gamma*y"},
        impulse={"period": "T", "jump": {"x": "(1 - p)*x", "y": "y + delta"}},
    )
    ours, theirs = (fj.solve(model, 0.98, t_end=300, params={"delta": 2}).u for model in (typed, pests))
    np.testing.assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ({"dx/dt": "1"}, {}, "x, not dx/dt"),
        ({"t": "1"}, {}, "already the time"),
        ({"x": "x"}, {"params": {"x": 1}}, "already a name under equations"),
        ({"x": "order"}, {"params": {"order": 1}}, "derivative's order"),
        ({"x": "a"}, {"define": {"a": "b", "b": "a"}}, "circle"),
        ({"x": "1"}, {"impulse": {"period": 1, "jump": {"z": "0"}}}, "unknown variable 'z'"),
    ],
)
def test_bad_models(equations, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.models.from_text(equations, [1], **options)


def test_an_unused_parameter_is_mentioned():
    with pytest.warns(fj.FracjaxWarning, match="no equation uses k"):
        fj.models.from_text({"x": "-x"}, [1], {"k": 1})


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, u, p: np.exp(u), r"test_text_models.py, line \d+\): uses `numpy`.*jnp"),
        (lambda t, u, p: [math.sin(u[0]), 1], "uses `math`"),
        (lambda t, u, p: u if u[0] > 0 else -u, "uses `if`.*where"),
        (lambda t, u, p: (1, 2, 3), "returned 3 values, but must return 2"),
        (lambda t, u, p: p["K"] * u, "unknown parameter 'K'. Did you mean 'k'"),
        (lambda t, u, p: (u[0], u[2]), "only 2 variables"),
        (lambda t, u, p: None, "returned nothing"),
        (lambda u, p: u, "TypeError"),
    ],
)
def test_a_python_model_is_told_what_to_write(rhs, message):
    with pytest.raises(fj.InputError, match=message):
        fj.solve(fj.System(rhs, ("x", "y"), (1, 1), {"k": 1}), t_end=1)
