"""The right side of a nonlinear model: its values, its derivatives, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jglmm.errors import InputError
from jglmm.formula.language.curves import read_curve
from jglmm.formula.language.syntax import parse_sides

A, B, X = np.array([0.7, 1.9, 2.5]), np.array([0.3, 1.2, 0.6]), np.array([0.5, 1.0, 3.0])


def read(text, env=None):
    return read_curve(parse_sides(f"~ {text}")[1], ["a", "b"], ["x", "g", "a"], env)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - b - x / a / b", A - B - X / A / B),
        ("-a^2 + b ** -a * x", -(A**2) + B**-A * X),
        ("a^b^x", A ** (B**X)),
        ("a * plogis((x - b) / 2) + pi * c", A / (1 + np.exp((B - X) / 2)) + 3 * np.pi),
        ("log(a, base=2) * np.sqrt(I(b + x))", np.log2(A) * np.sqrt(B + X)),
        ("ifelse(x < a & b > 0.4, a, pmax(b, x))", [0.5, 1.9, 3.0]),
        ("clip(a, b, x) + (a >= x)", [1.5, 2.0, 2.5]),
        ("own(a, x, by=b)", A * X + B),
    ],
)
def test_values(text, expected):
    curve = read(text, {"c": 3, "own": lambda u, v, by: jnp.multiply(u, v) + by})
    assert curve.covariates == ("x",)
    np.testing.assert_allclose(curve.expression([A, B, X]), expected, rtol=1e-14)


def test_parts_that_read_only_data_are_left_to_the_formula_language():
    curve = read("a * (g == 'u') + b * log(scale(x) + 3) + (g == 'u')")
    assert curve.covariates == ("g == 'u'", "log(scale(x) + 3)")


def test_equal_formulas_give_one_expression():
    assert len({read(text).expression for text in ("a*x^b", "(a) * x ** b", "a * power(x, b)")}) == 1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "text", ["a / (1 + (b / x)^a)", "(x / b)^a", "sqrt(a * b * x)", "a / (1 + exp(b / x))"]
)
def test_a_curve_that_is_flat_at_zero_has_derivatives_there(text):
    def value(p, x):
        return read(text).expression([p[0], p[1], x])

    with jax.enable_x64(True):
        point, third = jnp.array([0.6, 1.3]), jax.jit(jax.jacfwd(jax.hessian(value)))
        assert value(point, 0.0) == 0
        assert not np.asarray(third(point, 0.0)).any()
        step = np.array([0, 1e-6])
        slope = (value(np.asarray(point) + step, 2.0) - value(np.asarray(point) - step, 2.0)) / 2e-6
        assert jax.grad(value)(point, 2.0)[1] == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + b * z", "'z', which is neither a column nor a parameter"),
        ("a * x", "does not use the parameter 'b'"),
        ("a + b * x + (1 | g)", "goes into a parameter's formula"),
        ("eval(a + b)", r"eval\(\), which is not allowed"),
        ("a + floor(b)", "cannot be applied to the parameter 'b'"),
        ("a + poly(b, 2)", "cannot be applied to the parameter 'b'"),
        ("a:b", "cannot be applied to the parameter 'a'"),
        ("exp(a, b)", "takes 1 unnamed"),
        ("SSmicmen(x, a, b)", r"Vm \* x / \(K \+ x\)"),
        ("a + b" + " + x * a" * 100, "more than 200 parts"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
