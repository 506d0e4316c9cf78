"""The site that `make docs` builds. Its source is the repository's root, so that links work as in a clone."""

import sys
from pathlib import Path

from jglmm import __version__

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project = "jglmm"
author = "the jglmm authors"
release = __version__

extensions = ["myst_parser", "sphinx_copybutton", "docs.site.extension"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]
exclude_patterns = [".*", "build"]
source_suffix = {".md": "markdown", ".myst": "markdown"}
myst_enable_extensions = ["colon_fence", "deflist"]
myst_heading_anchors = 6
smartquotes = False
nitpicky = True
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_title = f"jglmm {release}"
html_extra_path = ["site/index.html"]
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False
html_domain_indices = False


def pages(folder: str, names: str) -> list[str]:
    return [f"{folder}/{name}" for name in names.split()]


# A page that is missing here fails the build.
navigation = {
    "Tutorial": ["About jglmm </README>", "tutorial"],
    "Guides: worked analyses": pages(
        "guides", "repeated_measures clinical_trial counts_with_zeros ratings animal_model many_genes power"
    ),
    "Guides: models": pages(
        "guides",
        "fitting families structures residuals pedigrees multivariate mixtures selection bayes methods",
    ),
    "Guides: after the fit": pages(
        "guides", "inference marginal_means intervals prediction influence simulation"
    ),
    "Guides: R, Python and JAX": pages("guides", "from_lme4 from_statsmodels core devices"),
    "Reference": [
        *pages("reference", "api formulas datasets saving calibration performance hard_fits"),
        "/CHANGELOG",
    ],
    "Internals": [*pages("internals", "architecture file_format papers/README"), "/CONTRIBUTING"],
}
