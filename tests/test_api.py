"""What has been released keeps working: every name, and every way to call it.

`python -m tests.test_api` records today's names and arguments in released_api.txt. Run it for a release.
"""

import ast
from pathlib import Path

import pytest

import jglmm
from docs.site import public
from jglmm.models.multivariate import MultivariateFit

RELEASED = Path(__file__).with_name("released_api.txt")


def current():
    return [f"{name}{'' if signature is None else signature}" for name, _, signature in public.everything()]


def arguments(line):
    """The names that may be given by position, and the default of each name; None where one is required."""
    found = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    positional = [one.arg for one in (*found.posonlyargs, *found.args)]
    defaults = [*[None] * (len(positional) - len(found.defaults)), *found.defaults, *found.kw_defaults]
    names = [*positional, *(one.arg for one in found.kwonlyargs)]
    values = {name: default and ast.unparse(default) for name, default in zip(names, defaults, strict=True)}
    rest = {stars: "any" for stars, one in (("*", found.vararg), ("**", found.kwarg)) if one}
    return positional, values | rest


def keeps(old, new):
    """Whether each use of `old` means the same with `new`."""
    if "(" not in old or "(" not in new:
        return old == new
    (old_order, before), (new_order, after) = arguments(old), arguments(new)
    return (
        old_order == (new_order if "*" in before else new_order[: len(old_order)])
        and all(name in after and default in (None, after[name]) for name, default in before.items())
        and all(default is not None for name, default in after.items() if name not in before)
    )


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("f(a, b=1, *, c=2)", True),
        ("f(a=0, b=1, c=2, d=3, *, e=4)", True),
        ("f(a, d=3, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(x, b=1, *, c=2)", False),
        ("f(a, b=2, *, c=2)", False),
        ("f(a, b, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f", False),
    ],
)
def test_a_change_that_breaks_a_call_is_seen(new, expected):
    assert keeps("f(a, b=1, *, c=2)", new) == expected


def test_released_names_and_signatures_hold():
    today = {line.partition("(")[0]: line for line in current()}
    released = {line: today.get(line.partition("(")[0], "") for line in RELEASED.read_text().splitlines()}
    assert released
    assert {old: new for old, new in released.items() if not keeps(old, new)} == {}


def test_a_multivariate_fit_has_the_members_of_any_fit():
    assert {name for name in vars(MultivariateFit) if not name.startswith("_")} <= set(dir(jglmm.Fit))


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in current()))
