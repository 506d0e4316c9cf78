"""R's dot notation for changing a formula."""

import pytest

from jglmm import InputError
from jglmm.formula.language.editing import updated

OLD = "y ~ a * x + offset(log(t)) + (x | g)"
REST = "offset(log(t)) + (x | g)"


@pytest.mark.parametrize(
    ("old", "change", "expected"),
    [
        (OLD, ". ~ .", OLD),
        (OLD, "~ . + z", f"y ~ a + x + z + a:x + {REST}"),
        (OLD, ". ~ . - x:a", f"y ~ a + x + {REST}"),
        (OLD, ". ~ . - a * x", f"y ~ 1 + {REST}"),
        (OLD, ". ~ . - 1", f"y ~ 0 + a + x + a:x + {REST}"),
        (OLD, ". ~ 0 + .", f"y ~ 0 + a + x + a:x + {REST}"),
        (OLD, ". ~ . - offset(log(t)) - (1 + x | g) + (1 | g)", "y ~ a + x + a:x + (1 | g)"),
        (OLD, ". ~ . + (1 + x | g) + a", f"y ~ a + x + a:x + {REST}"),
        (OLD, "z ~ x", "z ~ x"),
        ("y ~ 0 + a", ". ~ . + x", "y ~ 0 + a + x"),
        ("y ~ 0 + a", ". ~ . + 1", "y ~ a"),
        ("y ~ a + b + (1 | g)", ". ~ .^2", "y ~ a + b + a:b + (1 | g)"),
        ("y ~ 0 + a + (1 | g)", ". ~ . * z", "y ~ 0 + a + z + a:z + (1 | g)"),
        ("y ~ a + (1 | g)", ". ~ . - (1 | g) + .:z", "y ~ a + a:z"),
        ("y ~ a + x", ". ~ . + (. || g)", "y ~ a + x + (a + x || g)"),
        ("y ~ a + (1 | g)", ". ~ (. + (1 | h))", "y ~ a + (1 | g) + (1 | h)"),
        ("y ~ a + (1 | g)", ". ~ (. + (1 | h)) + x", "y ~ a + x + (1 | g) + (1 | h)"),
        ("y ~ 0 + a + (1 | g)", ". ~ (. - (1 | g) + 1)", "y ~ a"),
        ("y ~ a + (1 | g)", ". ~ (. | h)", "y ~ 1 + (a | h)"),
        ("y ~ (1 | a/b)", ". ~ . - (1 | b:a)", "y ~ 1 + (1 | a)"),
        ("y ~ rr(0 + f | g, d=3) + spatial(u, v)", ". ~ . - rr(0 + f | g)", "y ~ 1 + spatial(u, v)"),
        ("y ~ diag(x | g)", ". ~ . - (x || g) + ar1(0 + f | g)", "y ~ 1 + ar1(0 + f | g)"),
        ("y ~ x", "log(.) ~ .", "log(y) ~ x"),
        ("a - b ~ x", "I(2 * .) ~ .", "I(2 * (a - b)) ~ x"),
        ("`a b` ~ `c.d e` + x.1", "sqrt(.) ~ . - x.1", "sqrt(`a b`) ~ `c.d e`"),
    ],
)
def test_a_dot_stands_for_the_same_side(old, change, expected):
    assert updated(old, change) == expected


def test_the_right_side_of_a_curve_is_an_expression():
    assert updated("y ~ a - b * x", ". ~ c * .", curve=True) == "y ~ c * (a - b * x)"


@pytest.mark.parametrize("change", [". ~ . - z", ". ~ . - (1 | g)", ". ~ . - (x || g)", ". ~ . - offset(t)"])
def test_subtracting_what_is_not_there_is_refused(change):
    with pytest.raises(InputError, match="removes nothing: the terms are a") as caught:
        updated(OLD, change)
    assert str(caught.value).count("(x | g)") == 1
