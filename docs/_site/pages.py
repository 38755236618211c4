"""Adds to the pages what only a site needs, so that they stay plain Markdown in the repository.

That is the sidebar, the generated reference, a page for each source file, and links from public
names to their entries.
"""

import ast
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import gtrs

# Every other page in docs/ goes under "Topics".
SIDEBAR = {
    "Learn": ["docs/tutorial", "docs/gallery", "docs/guide", "docs/glossary"],
    "Topics": [],
    "Look up": ["docs/reference", "docs/performance", "CHANGELOG"],
    "How it works": ["docs/algorithms", "docs/dense", "docs/paper", "docs/architecture"],
}
CORE = ["Quadratic", "solve", "Solver", "solve_trs", "solve_batch", "Result", "Status"]
HULL = "gtrs._hull.hull._ConvexHull"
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


def sidebar(documents):
    placed = {name for names in SIDEBAR.values() for name in names}
    topics = sorted(name for name in documents - placed if name.startswith("docs/"))
    return "".join(
        "\n```{toctree}\n:hidden:\n:caption: " + "\n".join([caption, "", *(names or topics), "```"])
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
        f"\n## A convex hull's members\n\n```{{eval-rst}}\n.. autoclass:: {HULL}()\n"
        "   :members: gamma_minus, gamma_plus, contains, decompose\n```\n"
    )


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
        source[0] += sidebar(app.env.found_docs)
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
