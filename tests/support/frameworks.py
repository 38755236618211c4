"""Which heavy optional packages a piece of code needs, for the `needs` marker of conftest.py."""

import re

import pytest

PACKAGE_OF = {name: name for name in ("torch", "jax", "mpi4py", "petsc4py")}
PACKAGE_OF |= {"gtrs.torch": "torch", "gtrs.jax": "jax", "gtrs.mpi": "mpi4py"}


def marks_for(source):
    """The marks for a test that runs this source: none unless it imports such a package."""
    imported = re.findall(r"^\s*(?:import|from) (gtrs\.\w+|\w+)", source, re.M)
    packages = sorted({PACKAGE_OF[name] for name in imported if name in PACKAGE_OF})
    return [pytest.mark.needs(*packages)] if packages else []
