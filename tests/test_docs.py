"""The manual's examples run and print what it shows, and its links lead somewhere.

The `python` blocks of a page run in order, as one script. A `text` block directly below one is its output.
A block that needs more than one ordinary machine says so in its first line, as in
`# Not run by the tests: it needs several hosts.`, and is only compiled. One that gives a
`DataWarning` says so in a comment that begins with that word.

`python tests/test_docs.py` remakes docs/images from the pages' code.
"""

import contextlib
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import jax
import matplotlib.pyplot as plt
import pytest

import jglmm

ROOT = Path(__file__).resolve().parents[1]
README, IMAGES = ROOT / "README.md", ROOT / "docs" / "images"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
FIRST_READ = [README, ROOT / "docs" / "tutorial.md"]

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\s*```text\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LEFT_OUT = re.compile(r"# Not run by the tests: it needs \w")


class Example(NamedTuple):
    line: int
    code: str
    output: str | None


def read(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples(text):
    found = []
    for block in FENCE.finditer(text):
        if block[1] == "python":
            output = OUTPUT.match(text, block.end())
            found.append(Example(text.count("\n", 0, block.start(2)) + 1, block[2], output and output[1]))
    return found


def links(text):
    """The relative targets of links and pictures."""
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", text))
    return [unquote(to) for to in re.findall(r"\]\(([^)\s]+)\)", prose) if not re.match(r"\w+:", to)]


def anchors(text):
    """Those of the headings, as GitHub spells them."""
    titles = re.findall(r"^#+ (.+)$", FENCE.sub("", text), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{slug}-{copy}" if copy else slug for slug, count in counts.items() for copy in range(count)}


def target(page, link):
    path = link.partition("#")[0]
    return (page.parent / path).resolve() if path else page


def broken_links(page):
    def resolves(link):
        file, anchor = target(page, link), link.partition("#")[2]
        return file.exists() and (not anchor or anchor in anchors(read(file)))

    return [link for link in links(read(page)) if not resolves(link)]


def pictures(page):
    return {Path(link).name for link in links(read(page)) if target(page, link).parent == IMAGES}


@contextlib.contextmanager
def session(folder):
    """Work in `folder` without a display, and leave no figure or JAX setting behind."""
    before = dict(jax.config.values)
    plt.switch_backend("agg")
    try:
        with contextlib.chdir(folder), plt.rc_context():
            yield
    finally:
        plt.close("all")
        for option, value in before.items():
            if jax.config.values[option] != value:
                jax.config.update(option, value)


def run(page, folder):
    variables = {"__name__": "__main__"}
    with session(folder):
        for line, code, output in examples(read(page)):
            # The blank lines make a traceback point into the page.
            program = compile("\n" * (line - 1) + code, str(page), "exec")
            if LEFT_OUT.match(code):
                continue
            warned = pytest.warns(jglmm.DataWarning) if "# DataWarning" in code else contextlib.nullcontext()
            with warned, contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(program, variables)
            printed = stream.getvalue()
            assert output is None or printed.split() == output.split(), f"{page}:{line} prints\n{printed}"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name(page), marks=() if page in FIRST_READ else pytest.mark.exhaustive)
        for page in PAGES
        if examples(read(page))
    ],
)
def test_the_examples_run(page, tmp_path):
    run(page, tmp_path)
    assert pictures(page) <= {file.name for file in tmp_path.iterdir()}


def test_every_link_resolves():
    assert {name(page): broken for page in PAGES if (broken := broken_links(page))} == {}


def test_every_page_and_picture_is_linked():
    indexes = [page for page in PAGES if page.name in ("README.md", "index.md")]
    listed = {README, *(target(index, link) for index in indexes for link in links(read(index)))}
    assert [name(page) for page in PAGES if page not in listed] == []
    assert {file.name for file in IMAGES.iterdir()} == set().union(*map(pictures, PAGES))


def test_no_example_escapes_by_its_fence():
    fences = {line for page in PAGES for line in read(page).splitlines() if line.lstrip().startswith("```")}
    assert fences <= {"```", "```python", "```text", "```sh", "```r"}


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    good = "[a](#whats-new-in-fit) [b](page.md#whats-new-in-fit) [c](https://example.org) `x[i](y)`"
    page.write_text(f"# What's new in `fit`?\n{good} [d](#old) [e](gone.md)\n```sh\n# old\n```\n")
    assert broken_links(page) == ["#old", "gone.md"]


def test_a_page_is_one_script_whose_output_is_checked(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport jax\njax.config.update('jax_enable_x64', True)\nx = 1\n```\n\n"
        "```python\n# Not run by the tests: it needs a GPU.\nx = 2\n```\n\n"
        "```python\nprint(x)\n```\n\n```text\n2\n```\n"
    )
    with pytest.raises(AssertionError, match=r"page\.md:13 prints\s+1"):
        run(page, tmp_path)
    assert not jax.config.jax_enable_x64


if __name__ == "__main__":
    for illustrated in filter(pictures, PAGES):
        run(illustrated, IMAGES)
