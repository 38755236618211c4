"""Calls the C functions of a compiled module, which Python cannot import, and of our headers."""

import ctypes
import os
import shutil
from pathlib import Path

import pytest

HEADERS = Path(__file__).parents[2] / "gtrs_ext" / "_core"
# Set by make test-arm and make test-windows, where the tools on the path serve another system.
IS_EMULATED = os.environ.get("GTRS_EMULATED") == "1"


def needs_compiler(name):
    is_missing = IS_EMULATED or shutil.which(name) is None
    return pytest.mark.skipif(is_missing, reason=f"needs {name} for this system")


def exported(module, name, *types):
    """From the table that Cython keeps for cimport. The first type is the result's."""
    capsule = module.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(*types)(address)
