"""Adds to the pages what only a site needs, so that they stay plain Markdown in the repository.

That is the sidebar, the generated reference, a page for each source file, and links from public
names to their entries.
"""

import ast
import inspect
import re
import shutil
import textwrap
from pathlib import Path

from docutils import nodes
from numpydoc.docscrape_sphinx import SphinxDocString
from sphinx import addnodes

import gtrs

TOPICS = [
    "least-squares",
    "equalities",
    "inequalities",
    "loops",
    "optimisers",
    "integrations",
    "differentiable",
    "mpi",
    "cython",
    "platforms",
]
INTERNALS = ["routes", "algorithms", "dense", "verify", "paper", "architecture"]
SIDEBAR = {
    "Learn": ["docs/tutorial", "docs/gallery", "docs/guide", "docs/promise", "docs/glossary"],
    "Topics": [f"docs/{name}" for name in TOPICS],
    "Look up": ["docs/reference", "docs/limits", "docs/performance", "CHANGELOG"],
    "How it works": [f"docs/{name}" for name in INTERNALS],
}
CORE = ["Quadratic", "solve", "Solver", "solve_trs", "solve_batch", "Result", "Status"]
ENTRIES = {
    "Problems, solvers and results": [f"gtrs.{name}" for name in CORE],
    "Other libraries": [
        "gtrs.trust_region",
        *(f"gtrs.{name}.solve" for name in ("torch", "jax", "mpi")),
        *(f"gtrs.plot.{name}" for name in gtrs.plot.__all__),
        "gtrs.get_include",
    ],
    "The paper's algorithms": ["gtrs.approx_gtrs", "gtrs.approx_convex", "gtrs.convex_hull"],
    "The paper's subroutines": [f"gtrs.paper.{name}" for name in gtrs.paper.__all__],
}
MEMBERS = {
    "gtrs.Quadratic": "squared_norm, n, A, b, c, __call__, gradient",
    "gtrs.Solver": "solve",
    "gtrs.Result": "success",
}


def sidebar():
    return "".join(
        "\n```{toctree}\n:hidden:\n:caption: " + "\n".join([caption, "", *names, "```"])
        for caption, names in SIDEBAR.items()
    )


def entry(name):
    kind = "class" if name.split(".")[-1][0].isupper() else "function"
    text = f".. auto{kind}:: {name}\n"
    if name in MEMBERS:
        text += f"   :members: {MEMBERS[name]}\n"
    if name == "gtrs.Status":  # its signature is that of Enum's own machinery
        text = f".. autoclass:: {name}()\n"
    return text


def reference():
    text = ""
    for title, names in ENTRIES.items():
        text += f"\n## {title}\n"
        if "gtrs.paper.regularity" in names:
            text += "\n```{eval-rst}\n.. automodule:: gtrs.paper\n```\n"
        text += "".join(f"\n```{{eval-rst}}\n{entry(name)}```\n" for name in names)
    return text + (
        "\n## A convex hull's members\n\nHere `hull` is what `gtrs.convex_hull` returns.\n\n"
        f"```{{eval-rst}}\n.. currentmodule:: None\n\n{hull_members()}```\n"
    )


def hull_members():
    """Its class has no public name for autodoc to show."""
    hull, text = gtrs.convex_hull(gtrs.Quadratic(1), gtrs.Quadratic(1)), ""
    for name in (name for name in dir(hull) if not name.startswith("_")):
        value, doc = getattr(hull, name), inspect.getdoc(getattr(type(hull), name))
        head = f"method:: hull.{name}(x, t)" if callable(value) else f"attribute:: hull.{name}"
        text += f".. {head}\n\n{textwrap.indent(str(SphinxDocString(doc)), '   ')}\n\n"
    return text


def source_page(path, root, code):
    """An example's opening words and picture, and then the file as it is."""
    summary, picture = "", root / "docs" / "images" / f"{path.stem}.png"
    if path.suffix == ".py":
        summary = " ".join(ast.get_docstring(ast.parse(code)).split("\n\n")[0].split())
    if picture.exists():
        summary += f"\n\n![What the example draws](/{picture.relative_to(root).as_posix()})"
    language = "python" if path.suffix == ".py" else "cython"
    return f"---\norphan: true\n---\n\n# {path.name}\n\n{summary}\n\n````{language}\n{code}````\n"


def complete(app, name, source):
    path = Path(app.env.doc2path(name))
    if path.suffix != ".md":
        source[0] = source_page(path, Path(app.srcdir), source[0])
    elif name == app.config.root_doc:
        source[0] += sidebar()
    elif name == "docs/reference":
        source[0] += reference()


def link_public_names(app, document):
    """A name that has no entry stays as it is."""
    for literal in list(document.findall(nodes.literal)):
        name = re.fullmatch(r"(?:gtrs\.)?([\w.]+)(?:\(.*\))?", literal.astext())
        is_free = isinstance(literal.parent, nodes.paragraph)
        if name and is_free:
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"gtrs.{name[1]}")
            literal.replace_self(link)
            link += literal


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete)
    app.connect("doctree-read", link_public_names)
    app.connect("build-finished", write_index)
