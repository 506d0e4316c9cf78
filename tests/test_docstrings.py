"""Every public name is in the site's reference with a description, and the docstrings' examples hold."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import jglmm
from docs.site import public, reference
from docs.site.docstrings import markdown, parse
from jglmm.core.families.links import LINKS
from jglmm.core.families.registry import FAMILIES
from tests.test_docs import ROOT, session

EVERYTHING = list(public.everything())
DOCSTRINGS = {name: inspect.getdoc(value) or "" for name, value, _ in EVERYTHING if value is not public.FIELD}
# The arguments of these are plain from the signature, or are those of a function that they name.
SELF_EVIDENT = {"formula", "data", "family", "params", "design", "key"}
REFERS = re.compile(r"(arguments|options)[\w\s]* are\s+those\s+of|^(As )?`Fit\.\w+`")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "jglmm.fit" else pytest.mark.exhaustive)
        for name, text in DOCSTRINGS.items()
        if ">>>" in text
    ],
)
def test_the_example_holds(name, tmp_path):
    variables, report = {"jglmm": jglmm, "np": np, "pd": pd}, []
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], variables, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    with session(tmp_path):
        failed, attempted = runner.run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)


def test_every_public_name_is_in_the_reference():
    listed, module, owner = [], "", ""
    text = "\n".join(reference.pages().values())
    for fence, role, name in re.findall(r"^([`:]+)\{py:(\w+)\} ([\w.]+)", text, re.MULTILINE):
        if role in ("module", "currentmodule"):
            module = "" if name == "None" else f"{name}."
        elif fence == reference.OUTER:
            listed.append(owner := module + name)
        else:
            listed.append(f"{owner}.{name}")
    assert sorted(listed) == sorted(name for name, _, _ in EVERYTHING)
    assert {"jglmm.mixture", "jglmm.Fit.emmeans", "jglmm.Fit.aic", "jglmm.Posterior.prior"} <= set(listed)


def test_every_public_name_is_described():
    fields = {
        f"{name}.{field}": text
        for name, value in public.top_level().items()
        for field, text in reference.fields(value).items()
    }
    assert [name for name, text in (DOCSTRINGS | fields).items() if not text] == []


def test_every_argument_is_mentioned():
    missing = [
        f"{name}({argument})"
        for name, _, signature in EVERYTHING
        if signature is not None and not REFERS.search(text := DOCSTRINGS[name].partition(">>>")[0])
        for argument in set(signature.parameters) - SELF_EVIDENT
        if not re.search(
            rf"`{argument}\b|^(\w+, )*{argument}(, \w+)*:|`\w+\({argument}\)", text, re.MULTILINE
        )
    ]
    assert missing == []


def test_fit_names_every_family_and_link():
    assert [name for name in (*FAMILIES, *LINKS) if f'"{name}"' not in jglmm.fit.__doc__] == []


def test_the_pages_that_the_package_names_exist():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "jglmm").rglob("*.py"))
    pages = {page for text in sources for page in re.findall(r"docs/[\w/]+\.md", text)}
    assert pages
    assert [page for page in pages if not (ROOT / page).exists()] == []


def test_arguments_become_a_list_and_prose_stays_prose():
    docstring = (
        "Draw, for one\nreason: to see.\n\n"
        'kind:\n    "qq": a line\n        that goes on.\nn, seed: as in `f("x")`.\n\n'
        "Examples:\n    >>> 1 + 1\n    2"
    )
    assert markdown(parse(docstring, ["kind", "n", "seed"])) == (
        "Draw, for one\nreason: to see.\n\n"
        '**kind**\n: - `"qq"`: a line that goes on.\n\n**n**, **seed**\n: as in `f("x")`.\n\n'
        "```{rubric} Example\n```\n```pycon\n>>> 1 + 1\n2\n```"
    )


def test_the_citation_is_of_this_release():
    assert f"\nversion: {jglmm.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
