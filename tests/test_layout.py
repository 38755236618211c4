"""Each folder imports and cimports only those before it, so the layers have no cycles."""

import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"gtrs_ext": "gtrs_ext", "gtrs": "src/gtrs"}
ENTRY_POINTS = "gtrs.*"  # the modules that lie directly in src/gtrs, which may use one another
# A layer may use itself and those before it. So gtrs_ext never uses gtrs.
LAYERS = [
    "gtrs_ext",
    "gtrs_ext._core",
    "gtrs_ext._linalg",
    "gtrs_ext._matrix",
    "gtrs_ext._krylov",
    "gtrs_ext._factor",
    "gtrs_ext._gate",
    "gtrs_ext._dense",
    "gtrs_ext._iterative",
    "gtrs_ext._subspace",
    "gtrs_ext._minimax",
    "gtrs_ext.api",
    "gtrs._validation",
    "gtrs._model",
    "gtrs._verify",  # before the engines, so that its proofs cannot rest on them
    "gtrs._engines",
    "gtrs._hull",
    "gtrs._reductions",
    "gtrs._inequalities",
    ENTRY_POINTS,
    "gtrs._minimize",
    "gtrs.paper",
    "gtrs.plot",
    "gtrs",  # its __init__, which thereby cannot load what follows
    "gtrs.cvxpy",
    "gtrs._differentiable",
    "gtrs.torch",
    "gtrs.jax",
    "gtrs.mpi",
]
SUFFIXES = {".py", ".pyi", ".pyx", ".pxd", ".pxi"}
# Python's own parser cannot read Cython.
IMPORT = re.compile(r"^ *(?:from +([\w.]+) +)?c?import +(\([^)]*\)|.*)", re.M)


def imported_by(path, package):
    """The dotted name of everything that a source file imports."""
    source = re.sub(r"#.*|\\\n", "", path.read_text("utf-8"))
    for module, names in IMPORT.findall(source):
        prefix = importlib.util.resolve_name(module, package) + "." if module else ""
        yield from (
            prefix + name.split()[0] for name in names.strip("()").split(",") if name.split()
        )


def layer_of(name, root):
    package, *rest = name.split(".")
    if not rest or rest[0] == "__init__":
        return package
    place = root / FOLDERS[package] / rest[0]
    if package == "gtrs" and place.with_suffix(".py").exists():
        return ENTRY_POINTS
    exists = place.is_dir() or any(place.with_suffix(suffix).exists() for suffix in SUFFIXES)
    return f"{package}.{rest[0]}" if exists else package  # or it is a name from __init__


def faults(root):
    found = set()
    for top, folder in FOLDERS.items():
        for path in (p for p in (root / folder).rglob("*") if p.suffix in SUFFIXES):
            parts = (top, *path.relative_to(root / folder).with_suffix("").parts)
            layer = layer_of(".".join(parts), root)
            if layer not in LAYERS:
                found.add(f"{layer} is not in LAYERS")
                continue
            names = imported_by(path, ".".join(parts[:-1]))
            used = {layer_of(name, root) for name in names if name.split(".")[0] in FOLDERS}
            later = used.intersection(LAYERS[LAYERS.index(layer) + 1 :])
            found |= {f"{path.relative_to(root).as_posix()} uses {each}" for each in later}
    return sorted(found)


def test_every_folder_is_listed_and_uses_only_those_before_it():
    assert faults(ROOT) == []


def test_only_the_rule_of_the_gate_gives_a_status_that_is_a_claim():
    """Elsewhere such a name may be defined, imported or compared with, and nothing more."""
    claim = r"\b(OPTIMAL|INFEASIBLE|UNBOUNDED)\b"
    harmless = re.compile(
        rf"import .*|^ *{claim}( = \S+)?$|[=!]= (\w+\.)*{claim}|(_cp|is gtrs\.Status)\.{claim}",
        re.M,
    )
    writers = [
        path.relative_to(ROOT).as_posix()
        for folder in FOLDERS.values()
        for path in sorted((ROOT / folder).rglob("*"))
        if path.suffix in SUFFIXES and re.search(claim, harmless.sub("", path.read_text("utf-8")))
    ]
    assert writers == ["gtrs_ext/_gate/rule.pxd"]


@pytest.mark.parametrize(
    ("path", "source", "fault"),
    [
        ("gtrs_ext/_core/a.pxd", "from gtrs_ext._dense.b cimport c", "uses gtrs_ext._dense"),
        ("gtrs_ext/_core/a.pyx", "cimport numpy, gtrs_ext._dense.b as b", "uses gtrs_ext._dense"),
        ("gtrs_ext/_core/a.pyi", "from .._dense import b", "uses gtrs_ext._dense"),
        ("gtrs_ext/api.pyx", "def f():\n    import gtrs", "uses gtrs"),
        ("src/gtrs/_model/a.py", "from gtrs import (\n  _model,  # (\n  _solve,\n)", "uses gtrs.*"),
        ("src/gtrs/_trs.py", "from gtrs import Quadratic", "uses gtrs"),
        ("src/gtrs/_new/a.py", "", "gtrs._new is not in LAYERS"),
        ("gtrs_ext/_new/a.pyx", "", "gtrs_ext._new is not in LAYERS"),
    ],
)
def test_each_kind_of_fault_is_found(tmp_path, path, source, fault):
    allowed = {"gtrs_ext/_dense/b.pyx": "cimport gtrs_ext._dense", "src/gtrs/_solve.py": ""}
    for name, text in (allowed | {path: source}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (found,) = faults(tmp_path)
    assert found.endswith(fault)
