"""Everything public has a numpydoc docstring that fits its signature, and an example that runs."""

import doctest
import inspect
import pkgutil
import typing

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import gtrs

HULL = "gtrs._hull.hull._ConvexHull"
MEMBERS = [
    *(f"{m.__name__}.{name}" for m in (gtrs, gtrs.paper, gtrs.plot) for name in m.__all__),
    *(f"gtrs.Quadratic.{name}" for name in ("squared_norm", "gradient", "__call__")),
    "gtrs.Solver.solve",
    f"{HULL}.contains",
    f"{HULL}.decompose",
]
CALLABLES = [name for name in MEMBERS if callable(pkgutil.resolve_name(name))]
# Their examples run in tests/integrations.
OPTIONAL = [
    pytest.param(f"gtrs.{module}.solve", marks=pytest.mark.needs(package))
    for module, package in {"torch": "torch", "jax": "jax", "mpi": "mpi4py"}.items()
]
RECORDS = (gtrs.Result, gtrs.Status)  # which callers read, and do not build


def described(section):
    """The names in a section of a docstring that come with a description."""
    return {name.strip(" *") for entry in section if entry.desc for name in entry.name.split(",")}


@pytest.mark.parametrize("name", CALLABLES + OPTIONAL)
def test_a_docstring_describes_every_parameter_and_the_result(name):
    member = pkgutil.resolve_name(name)
    doc = NumpyDocString(inspect.getdoc(member))
    if member in RECORDS:
        fields = getattr(member, "__members__", None) or member.__annotations__
        assert described(doc["Attributes"]) == set(fields)
    else:
        parameters = inspect.signature(member).parameters.keys() - {"self"}
        assert described(doc["Parameters"]) == parameters
        assert inspect.isclass(member) or doc["Returns"]


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_has_an_example_that_prints_what_it_says(name):
    plt.switch_backend("agg")
    text = inspect.getdoc(pkgutil.resolve_name(name))
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, name, "", 0)
    )
    plt.close("all")
    assert outcome.attempted > 0 and outcome.failed == 0


@pytest.mark.parametrize("name", CALLABLES)
def test_inspect_finds_the_source(name):
    member = pkgutil.resolve_name(name)
    keyword = "class" if inspect.isclass(member) else "def"
    assert f"{keyword} {member.__name__}(" in inspect.getsource(member)


@pytest.mark.parametrize("method", ["dense", "subspace", "minimax"])
@pytest.mark.parametrize("equalities", [{}, {"A_eq": [1, 1, 1], "b_eq": 1}])
@pytest.mark.parametrize("ub", [1, -1])
def test_the_fields_of_a_result_have_their_declared_types(method, equalities, ub):
    norm = gtrs.Quadratic.squared_norm
    result = gtrs.solve(norm(y=[3, 4, 0]), norm(), ub=ub, method=method, **equalities)
    for field, declared in typing.get_type_hints(gtrs.Result).items():
        value = getattr(result, field)
        if isinstance(value, np.ndarray):
            assert "ndarray" in str(declared) or "NDArray" in str(declared), field
        else:
            types = declared, typing.get_origin(declared), *typing.get_args(declared)
            assert type(value) in types, field
    assert type(result.success) is bool
