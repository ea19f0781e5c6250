"""The manual's site. It reads the repository's Markdown files where they lie, so that their links work in both."""

import shutil
from pathlib import Path
from typing import Any

project, copyright = "cellreg", "The cellreg maintainers"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "vignettes/*.md", "data/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "sphinx-mathjax-offline"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"
autodoc_typehints, autodoc_member_order, napoleon_use_ivar, napoleon_use_rtype = "none", "bysource", True, False
html_theme, html_title = "furo", "cellreg"
html_static_path, html_css_files, html_copy_source = ["static"], ["manual.css"], False

NAVIGATION = {
    "Start": ["vignettes/quickstart", "docs/reporting", "vignettes/analysis", "vignettes/omics", "vignettes/spectra"],
    "Guides": [
        "docs/formulas",
        "docs/targets",
        "docs/diagnostics",
        "docs/new-rows",
        "docs/inference",
        "docs/mixed",
        "docs/wide",
        "docs/parallel",
    ],
    "Methods": ["docs/method", "docs/refinement", "docs/benchmarks"],
    "The paper's studies": ["vignettes/genomics", "vignettes/simulation", "vignettes/influence"],
    "Reference": ["docs/api", "docs/reference", "data/README"],
    "Project": ["CONTRIBUTING", "docs/architecture"],
}


def add_navigation(_: Any, name: str, source: list[str]) -> None:
    """Here and not in the README, where it would show in the repository."""
    if name == root_doc:
        for caption, pages in NAVIGATION.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def add_index(app: Any, failure: Exception | None) -> None:
    if failure is None:
        shutil.copy(Path(app.outdir) / f"{root_doc}.html", Path(app.outdir) / "index.html")


def setup(app: Any) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
