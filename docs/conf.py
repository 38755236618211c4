"""Sphinx's settings. The source folder is the repository's root, so its links work unchanged."""

import sys
from pathlib import Path

import gtrs

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project, release = "gtrs", gtrs.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "pages"]

root_doc = "README"
# `pages` turns each source file into Markdown.
source_suffix = dict.fromkeys([".md", ".py", ".pyx", ".pxd"], "markdown")
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "examples/*.py",
    "examples/cython/downstream.pyx",
    "gtrs_ext/api.pxd",
]
exclude_patterns = [".*", "benchmarks", "build", "src", "tests"]  # so that they are not searched
highlight_language = "none"
smartquotes = False  # x' is a transpose
myst_heading_anchors = 3

default_role = "literal"
autodoc_mock_imports = ["jax", "mpi4py", "petsc4py", "torch"]
autodoc_typehints = "none"  # the docstrings say it in words
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "domain"

html_theme = "furo"
html_title = f"gtrs {release}"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
