"""What Sphinx adds to the pages, which stay plain Markdown: navigation, the reference, and links into it."""

import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform

from docs.site import public, reference

API = "docs/reference/api"
NAMES = {name for name, _, _ in public.everything()}


def write_reference(app: Sphinx) -> None:
    """Write the pages in a folder beside api.md, in place of the last build's."""
    folder = Path(app.srcdir, API)
    for old in list(folder.rglob("*.myst")):
        old.unlink()
    for name, text in reference.pages().items():
        path = folder / f"{name}.myst"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    trees = []
    if name == app.config.root_doc:
        trees = [reference.toctree(pages, caption) for caption, pages in app.config.navigation.items()]
    elif name == API:
        trees = [reference.toctree(f"api/{page}" for page in reference.pages() if "/" not in page)]
    elif name.endswith("/README"):
        others = sorted(path.stem for path in Path(app.srcdir, name).parent.glob("*.md"))
        trees = [reference.toctree(page for page in others if page != "README")]
    source[0] = "\n\n".join([source[0], *trees])


def public_name(code: str) -> str | None:
    """What `jglmm.fit`, `fit.anova(type=2)` or `Fits` names. A bare word such as `power` may be anything."""
    found = re.fullmatch(r"([\w.]+)(\(.*\))?", code, re.DOTALL)
    if not found or (found[1].isalpha() and found[1].islower()):
        return None
    name = re.sub(r"^fit\.", "Fit.", found[1])
    return next((one for one in (name, f"jglmm.{name}", f"jglmm.core.{name}") if one in NAMES), None)


class LinkNames(SphinxTransform):
    """Link the code in a sentence to the reference, where it is a public name."""

    default_priority = 500

    def apply(self) -> None:
        for code in list(self.document.findall(nodes.literal)):
            name = public_name(code.astext())
            if name and isinstance(code.parent, nodes.paragraph):
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name, refwarn=True)
                code.parent.replace(code, link)
                link += code


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_navigation)
    app.add_transform(LinkNames)
